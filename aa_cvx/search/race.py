"""Several starts, raced so that the losers stop early, down to one finished descent."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from aa_cvx._util.errors import DataWarning, warn
from aa_cvx.data import LocalData
from aa_cvx.fitting.loop import Descent
from aa_cvx.fitting.settings import Settings
from aa_cvx.fitting.state import State
from aa_cvx.model.problem import Problem
from aa_cvx.model.steps.archetype import Archetype
from aa_cvx.model.steps.ruled_step import require_support
from aa_cvx.model.steps.solver import StepSolver
from aa_cvx.search.starts import Starts
from aa_cvx.search.subsamples import Level, nested_levels

_AUTOMATIC_STARTS = 12
# From this k on there are many local optima, so starts are doubled if subsamples are used.
_MANY_ARCHETYPES = 5
# In each round, descents go on until an iteration gains less than this share of the objective.
_ROUGH, _FAIR, _FINE = 3e-3, 3e-4, 3e-6
# Objectives this close are a tie, which the earlier start wins, so that rounding never decides.
_TIE = 1e-6
# Descents whose archetypes are this close, in normalised units, are bound for the same optimum.
_SAME_PLACE = 0.05
# On m rows, a descent this many times 1/√m behind the leader is not there by the luck of the draw.
_SAMPLING_NOISE = 5.0
# Arithmetic for one iteration of all descents on a level; at least two race if memory allows.
_BUDGET = 3e7
_MOST_COEFFICIENTS_TO_RACE = 2**22


@dataclass(frozen=True)
class Round:
    """Advance every descent on a level to a tolerance, then keep at most so many."""

    level: Level
    tol: float
    keep: int


class Race:
    """The descents of one fit. Iterating over it advances them, one iteration at a time.

    Attributes
    ----------
    descents : list of Descent
        Those still in the race; in the end, the finished winner alone.
    levels : list of Level
        Growing subsamples, and then the whole data. The descents are on `level`.
    rounds : list of Round
    round : int
        How many of them are over.
    """

    def __init__(
        self, problem: Problem, settings: Settings, seed: int, subsamples: bool = True
    ) -> None:
        for rule in problem.rules.values():
            require_support(settings.backend, rule)
        self._problem, self._settings = problem.relaxed(), settings
        data, k = problem.data, problem.model.k
        self.seed, self.round = seed, 0
        self.rounds: list[Round] = []
        self.level = self.whole = Level(data)
        self.levels = [self.whole]
        distinct = data.original.distinct_rows(k + 1)
        if len(distinct) < problem.n_learned:
            message = (
                f"n_archetypes is {k}, but X has only {len(distinct)} distinct rows "
                f"(n_samples={data.shape[0]}), so some archetypes are redundant. Use fewer."
            )
            warn(message, DataWarning)
        if not isinstance(settings.init, str):
            # A given start may lie outside the hull, so it is where the first B-step is taken.
            solver, start = self.solver(), problem.fixed.value(data.units.normalize(settings.init))
            self.descents = [self.begin(solver, solver.nearest_to(start), look_ahead=start)]
        elif len(distinct) <= problem.n_learned or not problem.n_learned:
            solver = self.solver()
            self.descents = [self.begin(solver, solver.at_rows(np.resize(distinct, k)[::-1]))]
        else:
            self._draw_starts(settings.init, np.random.default_rng(seed), subsamples)

    def __iter__(self) -> Iterator[Descent]:
        while self.round < len(self.rounds):
            stage = self.rounds[self.round]
            self._move_to(stage.level)
            if len(self.descents) > 1 or stage.level is not self.whole:
                for descent in self.descents:
                    for _ in descent.iterations(max(stage.tol, self._settings.tol)):
                        yield descent
                self._drop_losers(stage.keep)
            self.round += 1
        self._move_to(self.whole)
        (winner,) = self.descents
        for _ in winner.iterations():
            yield winner

    def solver(self) -> StepSolver:
        """Make a solver for a new descent on the present level."""
        return StepSolver(replace(self._problem, data=self.level.data), self._settings.backend)

    def begin(self, solver: StepSolver, plain: Sequence[Archetype], **state: Any) -> Descent:
        """Begin a descent at some mixes of rows, with any other fields of its state."""
        return Descent(solver, self._settings, State(solver.under_terms(plain), **state))

    def _draw_starts(self, method: str, rng: np.random.Generator, subsamples: bool) -> None:
        problem, settings, k = self._problem, self._settings, self._problem.model.k
        levels = [*(nested_levels(problem.data, k, rng) if subsamples else []), self.whole]
        first = levels[0]
        assert isinstance(first.data, LocalData)
        # A subsample's hull may have no point that meets a rule.
        if problem.rules or not settings.accelerate or first.holds_all_of(problem.data):
            levels = levels[-1:]
        doubled = len(levels) > 1 and k >= _MANY_ARCHETYPES
        n_starts = 1 if k == 1 else settings.n_init or _AUTOMATIC_STARTS * (2 if doubled else 1)
        self.levels, self.level, self.descents = levels, levels[0], []
        self.rounds = _schedule(levels, n_starts, k)
        starts = Starts(first.data, problem, settings.backend)
        for _ in range(n_starts):
            solver, rows = self.solver(), self.level.own(first.in_whole(starts.draw(method, rng)))
            self.descents.append(self.begin(solver, solver.at_rows(rows)))

    def _move_to(self, level: Level) -> None:
        if level is not self.level:
            problem = replace(self._problem, data=level.data)
            self.descents, self.level = (
                [
                    self.begin(
                        replace(descent.solver, problem=problem),
                        [
                            self.level.carry(archetype, level)
                            for archetype in descent.state.archetypes
                        ],
                    )
                    for descent in self.descents
                ],
                level,
            )

    def _drop_losers(self, keep: int) -> None:
        """Keep the best descents that differ from each other, in the order of their starts."""
        margin = _SAMPLING_NOISE / np.sqrt(self.level.data.shape[0])
        waiting: list[Descent] = list(self.descents)
        kept: list[Descent] = []
        while waiting and len(kept) < keep:
            lowest = min(descent.state.objective for descent in waiting)
            best = next(
                d for d in waiting if d.state.objective <= lowest + d.threshold(d.state, _TIE)
            )
            waiting.remove(best)
            is_behind = kept and lowest > kept[0].state.objective * (1 + margin)
            if is_behind and self.level is not self.whole:
                break
            if not any(_are_alike(best.state, d.state, bool(self._problem.rules)) for d in kept):
                kept.append(best)
        for descent in self.descents:
            if descent not in kept:
                self.level.data.forget(descent.solver.key)
        self.descents = [descent for descent in self.descents if descent in kept]


def _schedule(levels: list[Level], n_starts: int, k: int) -> list[Round]:
    if len(levels) == 1:
        # A rough objective says little about the final one, so at first only repeats drop out.
        halvings = (_ROUGH, n_starts), (_FAIR, -(-n_starts // 2)), (_FAIR / 10, 2), (_FINE, 1)
        return [Round(levels[0], tol, keep) for tol, keep in halvings]
    rounds = [Round(levels[0], _ROUGH, -(-n_starts * 3 // 4))]
    for level, larger in pairwise(levels):
        n, d = larger.data.shape
        affordable = max(2, int(_BUDGET / (n * (d * k + 100))))
        rounds.append(Round(level, _FAIR, 1 if n * k > _MOST_COEFFICIENTS_TO_RACE else affordable))
    return [*rounds, Round(levels[-1], _FAIR, 3), Round(levels[-1], _FINE, 1)]


def _are_alike(state: State, other: State, by_position: bool) -> bool:
    """Say whether each archetype of either state has one of the other's close by."""
    a, b = state.Z, other.Z
    squares = np.square(a).sum(axis=1)[:, None] + np.square(b).sum(axis=1) - 2 * a @ b.T
    if by_position:  # Rules tell the archetypes apart.
        farthest = squares.diagonal().max()
    else:
        farthest = max(squares.min(axis=0).max(), squares.min(axis=1).max())
    # Distances matter on the scale of the residual, which is tiny when one column dominates.
    return bool(farthest < _SAME_PLACE**2 * min(1.0, 10 * abs(state.objective)))
