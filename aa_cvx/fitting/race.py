"""Several starts, raced so that the losers stop early, down to one finished run."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from aa_cvx.fitting.data import Data, LocalData
from aa_cvx.fitting.loop import Run
from aa_cvx.fitting.model import Model
from aa_cvx.fitting.starts import Starts
from aa_cvx.fitting.subsamples import Level, nested_levels
from aa_cvx.qp.checks import Floats, Indices

_AUTOMATIC_STARTS = 12
# From this k on there are many local optima, so starts are doubled if subsamples are used.
_MANY_ARCHETYPES = 5
# In each round, runs go on until an iteration gains less than this share of the objective.
_ROUGH, _FAIR, _FINE = 3e-3, 3e-4, 3e-6
# Objectives this close are a tie, which the earlier start wins, so that rounding never decides.
_TIE = 1e-6
# Runs whose archetypes are this close, in normalised units, are bound for the same optimum.
_SAME_PLACE = 0.05
# On m rows, a run this many times 1/√m behind the leader is not there by the luck of the draw.
_SAMPLING_NOISE = 5.0
# Arithmetic for one iteration of all the runs on a level; at least two race if memory allows.
_BUDGET = 3e7
_MOST_COEFFICIENTS_TO_RACE = 2**22


@dataclass(frozen=True)
class Round:
    """Advance every run on a level to a tolerance, then keep at most so many."""

    level: Level
    tol: float
    keep: int


class Race:
    """The runs of one fit. Iterating over it advances them, one iteration at a time.

    Parameters
    ----------
    data : Data
    model : Model
    distinct : ndarray
        k + 1 different rows, or all that there are.
    seed : int

    Attributes
    ----------
    runs : list of Run
        Those still in the race; in the end, the finished winner alone.
    levels : list of Level
        Growing subsamples, and then the whole data. The runs are on `level`.
    rounds : list of Round
    round : int
        How many of them are over.
    """

    def __init__(self, data: Data, model: Model, distinct: Indices, seed: int) -> None:
        self.seed, self.round, self.rounds = seed, 0, []
        self.level = self.whole = Level(data)
        self.levels = [self.whole]
        settings, rng = model.settings, np.random.default_rng(seed)
        if not isinstance(settings.init, str):
            self.runs = [run_from(data, model, data.units.normalize(settings.init))]
        elif len(distinct) <= model.n_learned or not model.n_learned:
            rows = np.resize(distinct, settings.k)[::-1]
            self.runs = [Run(data, model, model.hull(data).at_rows(rows))]
        else:
            levels = [*nested_levels(data, settings.k, rng), self.whole]
            first = levels[0]
            assert isinstance(first.data, LocalData)
            # A subsample's hull may have no point that meets a rule.
            if model.rules or not settings.accelerate or first.holds_all_of(data):
                levels = levels[-1:]
            doubled = len(levels) > 1 and settings.k >= _MANY_ARCHETYPES
            n_starts = settings.n_init or _AUTOMATIC_STARTS * (2 if doubled else 1)
            n_starts = 1 if settings.k == 1 else n_starts
            starts = Starts(first.data, model, data.generic_direction())
            drawn = [first.in_whole(starts.draw(settings.init, rng)) for _ in range(n_starts)]
            self.levels, self.level = levels, levels[0]
            level = self.level
            hull = model.hull(level.data)
            self.runs = [Run(level.data, model, hull.at_rows(level.own(rows))) for rows in drawn]
            self.rounds = _schedule(levels, n_starts, settings.k)

    def __iter__(self) -> Iterator[Run]:
        while self.round < len(self.rounds):
            stage = self.rounds[self.round]
            self._move_to(stage.level)
            if len(self.runs) > 1 or stage.level is not self.whole:
                for run in self.runs:
                    tol = max(stage.tol, run.settings.tol)
                    while run.n_iter < run.settings.max_iter and not run.has_settled(tol):
                        run.iterate()
                        yield run
                self._drop_losers(stage.keep)
            self.round += 1
        self._move_to(self.whole)
        (winner,) = self.runs
        while not winner.is_finished():
            winner.iterate()
            yield winner

    def _move_to(self, level: Level) -> None:
        if level is self.level:
            return
        moved = []
        for run in self.runs:
            moved.append(Run(level.data, run.model, [self.level.carry(a, level) for a in run.sets]))
            moved[-1].b_step_work, moved[-1].hull.work = run.b_step_work, run.hull.work
        self.runs, self.level = moved, level

    def _drop_losers(self, keep: int) -> None:
        """Keep the best runs that differ from each other, in the order of their starts."""
        margin = _SAMPLING_NOISE / np.sqrt(self.level.data.shape[0])
        waiting: list[Run] = list(self.runs)
        kept: list[Run] = []
        while waiting and len(kept) < keep:
            lowest = min(run.objective for run in waiting)
            run = next(run for run in waiting if run.objective <= lowest + run.threshold(_TIE))
            waiting.remove(run)
            if kept and self.level is not self.whole and lowest > kept[0].objective * (1 + margin):
                break
            if not any(_are_alike(run, other) for other in kept):
                kept.append(run)
        for run in self.runs:
            if run not in kept:
                run.data.forget(run.key)
        self.runs = [run for run in self.runs if run in kept]


def run_from(data: Data, model: Model, start: Floats) -> Run:
    """Begin a run at given normalised archetypes, which need not lie in the hull."""
    start = np.concatenate([model.fixed, start[len(model.fixed) :]])
    return Run(data, model, model.hull(data).nearest_to(start), first_b_step_at=start)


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


def _are_alike(run: Run, other: Run) -> bool:
    """Say whether each archetype of either run has one of the other's close by."""
    a, b = run.archetypes, other.archetypes
    squares = np.square(a).sum(axis=1)[:, None] + np.square(b).sum(axis=1) - 2 * a @ b.T
    if run.model.rules:  # The rules tell the archetypes apart.
        farthest = squares.diagonal().max()
    else:
        farthest = max(squares.min(axis=0).max(), squares.min(axis=1).max())
    # Distances matter on the scale of the residual, which is tiny when one column dominates.
    return bool(farthest < _SAME_PLACE**2 * min(1.0, 10 * abs(run.objective)))
