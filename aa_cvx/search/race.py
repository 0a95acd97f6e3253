"""The way to one finished descent: starts, swaps, a race over growing subsamples, a hand-over."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.errors import DataWarning, warn
from aa_cvx.data import LocalData
from aa_cvx.fitting.loop import Descent
from aa_cvx.fitting.settings import Settings
from aa_cvx.fitting.state import Ahead, State
from aa_cvx.model.problem import Problem
from aa_cvx.model.steps.archetype import Archetype, points_of
from aa_cvx.model.steps.ruled_program import require_support
from aa_cvx.model.steps.solver import StepSolver
from aa_cvx.search import effort, gaps
from aa_cvx.search.arranging import in_best_order
from aa_cvx.search.optima import Contender, Search, cannot_reach, n_distinct, ranked, twin_of
from aa_cvx.search.starts import Starts
from aa_cvx.search.subsamples import Level, Subsamples
from aa_cvx.search.swaps import swapped

# Descents go on until an iteration gains less than this share of the objective.
_FAIR, _FINE = 3e-4, 3e-6
# On m rows, a descent this many times 1/√m behind the leader is not there by the luck of the draw.
_SAMPLING_NOISE = 5.0
_GAINS_IN_THE_NOISE = 100  # A descent there pauses once so many iterations would gain no more.
_FINALISTS = 3

Stage = Callable[[], Iterable[Descent] | None]


class Race:
    """The descents of one fit. Iterating over it advances them, one iteration at a time.

    The compiled solver runs the search, unless there are rules, which it cannot follow, or the
    settings forbid it. The fit's own backend makes the last descent.

    Attributes
    ----------
    contenders : list of Contender
        The descents that are still in the race; in the end, the finished winner alone.
    level : Level
        The rows that they are on.
    progress : Progress
    """

    def __init__(self, problem: Problem, settings: Settings, seed: int) -> None:
        for rule in problem.all_rules:
            require_support(settings.backend, rule)
        self._problem, self._settings, self.seed = problem.relaxed(), settings, seed
        data, k = problem.data, problem.model.k
        self._distinct = data.original.distinct_rows(k + 1)
        if len(self._distinct) < problem.n_learned:
            message = (
                f"n_archetypes is {k}, but X has only {len(self._distinct)} distinct rows "
                f"(n_samples={data.shape[0]}), so some archetypes are redundant. Use fewer."
            )
            warn(message, DataWarning)
        self._draws = isinstance(settings.init, str) and 0 < problem.n_learned < len(self._distinct)
        self._searches = searches = self._draws and settings.n_init != 1 and k > 1
        self._swaps = searches and not problem.all_rules
        self._searching = settings.for_search(bool(problem.all_rules)) if searches else settings

        self._rng, self._whole = np.random.default_rng(seed), Level(data)
        self._subsamples = (
            Subsamples(data, k, self._rng, bool(problem.entry_loss)) if self._draws else None
        )
        # A subsample's hull may have no point that meets a rule.
        samples = self._subsamples and self._searching.accelerate and not problem.all_rules
        self._sizes = self._subsamples.sizes if self._subsamples and samples else []
        self._stages = self._search() if searches else self._one_start()
        self._stages += [*[self._refill] * (data.gaps is not None), self._finish]
        self.contenders: list[Contender] = []
        self.resume(effort.Progress())

    def __iter__(self) -> Iterator[Descent]:
        while self.progress.stage < len(self._stages):
            yield from self._stages[self.progress.stage]() or ()
            self._record(stage=self.progress.stage + 1)

    @property
    def winner(self) -> Descent:
        """The leading descent."""
        return self.contenders[0].descent

    def summary(self) -> Search | None:
        """Describe the search, if there was one."""
        progress = self.progress
        if progress.found is None:
            return None
        return Search(
            solver=self._searching.backend.name,
            n_starts=progress.n_starts,
            n_swaps=progress.n_swaps,
            n_optima=n_distinct(progress.optima, 3 * _FAIR),
            n_best=self.contenders[0].hits,
            n_given_up=progress.n_given_up,
            objective=progress.found * self._problem.unit,
        )

    def only_start(self) -> Descent:
        """Begin one descent on all rows, without advancing it."""
        self.level = self._whole
        self._begin_once()
        return self.winner

    # What a checkpoint needs.

    def resume(self, progress: effort.Progress) -> None:
        """Go to a point of the race. The caller then fills in the contenders."""
        self.progress = progress
        if progress.gap_values is not None:
            self._use(self._problem.local.refilled(progress.gap_values))
        self.level = (
            self._whole if self._is_finishing or progress.n_refills else self._level(progress.level)
        )

    def after_starts(self, level: int, n_contenders: int) -> effort.Progress:
        """Return the point of the race at which so many descents are under way on a level."""
        level = min(level, len(self._sizes))
        stage = len(self._stages) - 1
        if level < len(self._sizes) or n_contenders > 1:
            rounds = [s.args[0] if isinstance(s, partial) else None for s in self._stages]
            stage = rounds.index(level)
        return effort.Progress(stage, level, n_starts=n_contenders)

    def solver(self) -> StepSolver:
        """Make a solver for a new descent on the present level."""
        return StepSolver(replace(self._problem, data=self.level.data), self._in_force.backend)

    def begin(self, solver: StepSolver, plain: Sequence[Archetype], **state: Any) -> Descent:
        """Begin a descent at some mixes of rows, with any other fields of its state."""
        return Descent(solver, self._in_force, State.at(solver.under_terms(plain), **state))

    # The plans.

    def _one_start(self) -> list[Stage]:
        rounds = [partial(self._race, level, _FAIR, 1) for level in range(len(self._sizes))]
        return [self._begin_once, *rounds]

    def _search(self) -> list[Stage]:
        (n, d), k, last = self._problem.data.shape, self._problem.model.k, len(self._sizes)
        stages: list[Stage] = [self._try_starts, *[self._add_worst_rows] * bool(self._sizes)]
        for level, rows in enumerate([*self._sizes, n][1:]):
            stages.append(partial(self._race, level, _FAIR, effort.affordable(rows, d, k)))
        if self._swaps:  # On the second subsample, if any: the first is mostly noise to them.
            stages.insert(len(stages) - max(last - 2, 0), self._try_swaps)
        stages.append(partial(self._race, last, _FAIR, _FINALISTS))
        return [*stages, partial(self._race, last, _FINE, 1)]

    # The stages. Each can be entered again, wherever a checkpoint left it.

    def _begin_once(self) -> None:
        problem, init, solver = self._problem, self._settings.init, self.solver()
        if self._draws:
            descent = self._drawn(self._starts(), self._rng)
        elif isinstance(init, str):
            rows = np.resize(self._distinct, problem.model.k)[::-1]
            descent = self.begin(solver, solver.at_rows(rows))
        else:  # A given start may lie outside the hull, so it is where the first B-step is taken.
            start = problem.fixed.value(problem.data.units.normalize(init))
            nearest = solver.nearest_to(start)
            start = problem.within_domain(start, problem.fixed.value(points_of(nearest)))
            descent = self.begin(solver, nearest, ahead=Ahead(start))
        self.contenders = [Contender(descent)]

    def _try_starts(self) -> Iterator[Descent]:
        wanted, starts = self._settings.n_init, self._starts()
        task = self._problem.n_learned, self.level.data.shape, bool(self._sizes)
        while self.progress.n_starts < (wanted or effort.most_starts(self.progress, *task)):
            rng = np.random.default_rng([self.seed, 0, self.progress.n_starts])
            if self._problem.all_rules and not self.progress.n_starts:
                start = self._from_the_fit_without_rules()
            else:
                start = self._drawn(starts, rng)
            yield from self._try(start, self._luck())
            self._record(n_starts=self.progress.n_starts + 1, n_agreeing=self.contenders[0].hits)

    def _add_worst_rows(self) -> None:
        """Put the rows of the whole data that the leader fits worst into every subsample."""
        data, Z = self._problem.data, self.winner.state.Z
        solver = StepSolver(self._problem, self._searching.backend)
        solver.b_step(Z, self.winner.threshold(self.winner.state, _FAIR))
        worst = data.worst_rows(solver.key, Z, self._sizes[0] // 5).index[0]
        data.forget(solver.key)
        self._record(needed_rows=worst)
        self._move_to(self._level(0))

    def _try_swaps(self) -> Iterator[Descent]:
        leader = None
        while effort.wants_a_swap(self.progress, self._problem.n_learned):
            progress, solver = self.progress, self.solver()
            if leader is not self.contenders[0]:  # Its last B-step was at a look-ahead.
                leader, state = self.contenders[0], self.winner.state
                self.winner.solver.b_step(state.Z, self.winner.threshold(state))
            rng = np.random.default_rng([self.seed, 1, progress.n_swaps])
            descent = self.begin(solver, swapped(self.winner, progress.n_failures, solver, rng))
            hits = leader.hits
            yield from self._try(descent, 0.0)
            gain = leader.objective - self.contenders[0].objective
            failed = gain <= self._tolerance(_FAIR) * abs(leader.objective)
            self._record(
                n_swaps=progress.n_swaps + 1,
                n_failures=(progress.n_failures + 1) * failed,
                n_returns=(progress.n_returns + (self.contenders[0].hits > hits)) * failed,
            )

    def _race(self, level: int, tol: float, keep: int) -> Iterator[Descent]:
        """Advance the contenders on a level to a tolerance, and then keep at most so many."""
        if level != self.progress.level:
            self._record(level=level)
            self._move_to(self._level(level))
        luck = self._luck() or 10 * tol
        if len(self.contenders) > 1 or level < len(self._sizes) or tol == _FINE:
            for contender in self.contenders:
                steps = contender.descent.iterations(self._tolerance(tol))
                while not cannot_reach(contender.descent, self.contenders, luck) and next(steps, 0):
                    yield contender.descent
            self.contenders = ranked(self.contenders)
            limit = self.contenders[0].objective + luck * abs(self.contenders[0].objective)
            self._keep(min(keep, sum(c.objective <= limit for c in self.contenders)))

    def _refill(self) -> Iterator[Descent]:
        """Fill the hull's gaps from the leader and descend again, until that changes little."""
        self._record(level=len(self._sizes))
        if self.level is not self._whole:
            self._move_to(self._whole)
        while True:
            for _ in self.winner.iterations(self._tolerance(_FINE)):
                yield self.winner
            if (descent := gaps.on_refilled(self.winner, self.progress.n_refills)) is None:
                return
            self.contenders[0].descent = descent
            self._use(data := descent.solver.problem.local)
            self._record(n_refills=self.progress.n_refills + 1, gap_values=data.source[data.gaps])

    def _finish(self) -> Iterator[Descent]:
        """Hand the winner over to the fit's own backend, on all rows, and let it descend."""
        if self.progress.optima and self.progress.found is None:
            self._record(found=self.contenders[0].objective)
            old, new = self._searching, self._settings
            is_other = (old.backend, old.accelerate) != (new.backend, new.accelerate)
            self._move_to(self._whole, is_handed_over=is_other)
        elif self.level is not self._whole or self.winner.settings is not self._settings:
            self._move_to(self._whole)
        for _ in self.winner.iterations():
            yield self.winner

    # Their parts.

    def _try(self, descent: Descent, luck: float) -> Iterator[Descent]:
        """Descend until it rests, meets a contender, or falls too far behind, and then rank it."""
        twin, rests = None, True
        for _ in descent.iterations(self._tolerance(_FAIR)):
            yield descent
            twin = twin_of(descent, self.contenders[:_FINALISTS], in_passing=True)
            if twin or cannot_reach(descent, self.contenders, luck):
                rests = False
                break
        newcomer = Contender(descent)
        if twin:
            twin.hits += 1
        elif rests:
            self.contenders = ranked([*self.contenders, newcomer])
            if newcomer in self.contenders:
                self._record(optima=(*self.progress.optima, newcomer.objective))
            if not luck and newcomer in self.contenders[1:] and self._sizes:
                self.contenders.remove(newcomer)  # Its like would crowd out the other starts.
            self._keep(effort.MOST_STARTS if self._sizes else _FINALISTS)
        else:
            self._record(n_given_up=self.progress.n_given_up + 1)
        if newcomer not in self.contenders:
            self.level.data.forget(descent.solver.key)

    def _starts(self) -> tuple[Starts, Level]:
        assert self._subsamples
        first = self.level if self._sizes and self.level.index is not None else None
        first = first or self._subsamples.level(0, self.progress.needed_rows)
        return Starts(first.local, self._problem, self._searching.backend), first

    def _drawn(self, source: tuple[Starts, Level], rng: np.random.Generator) -> Descent:
        (starts, first), solver = source, self.solver()
        rows = first.in_whole(starts.draw(str(self._settings.init), rng))
        plain = solver.at_rows(self.level.own(rows))
        return self.begin(solver, self._arranged(plain))

    def _from_the_fit_without_rules(self) -> Descent:
        """Begin at the best plain fit, which is quickly found. Mild rules move it only a little."""
        unruled, solver = self._problem.without_rules(), self.solver()
        settings = replace(
            self._settings.for_search(False), n_init=None, tol=self._tolerance(_FINE)
        )
        deque(race := Race(unruled, settings, self.seed), maxlen=0)
        found = race.winner.solver
        plain = [solver.mix_of(a.index, a.weights) for a in race.winner.state.archetypes]
        W = None
        if self._problem.coefficient_rule:
            W = found.problem.local.weights(found.key, len(plain))
        found.problem.data.forget(found.key)
        return self.begin(solver, self._arranged(plain, W))

    def _arranged(self, plain: list[Archetype], W: Floats | None = None) -> list[Archetype]:
        return in_best_order(self._problem, plain, W) if self._problem.all_rules else plain

    def _level(self, number: int) -> Level:
        """Return a subsample, or all rows. The search takes a small table into memory."""
        if number < len(self._sizes) or (self._swaps and not self._sizes):
            assert self._subsamples
            level = self._subsamples.level(number, self.progress.needed_rows)
            return self._whole if level.index is None else level
        return self._whole

    def _move_to(self, larger: Level, **state: Any) -> None:
        smaller, self.level = self.level, larger
        for contender in self.contenders:
            descent = contender.descent
            solver = replace(self.solver(), key=descent.solver.key)
            archetypes = [smaller.carry(a, larger) for a in descent.state.archetypes]
            contender.descent = self.begin(solver, archetypes, **state)

    def _use(self, refilled: LocalData) -> None:
        self._problem = replace(self._problem, data=refilled)
        self.level = self._whole = Level(refilled)

    def _keep(self, count: int) -> None:
        for contender in self.contenders[max(count, 1) :]:
            self.level.data.forget(contender.descent.solver.key)
        del self.contenders[max(count, 1) :]

    def _luck(self) -> float:
        """Return the share of the objective by which the present level may misjudge a descent."""
        is_sample = self.progress.level < len(self._sizes)
        return _SAMPLING_NOISE / self.level.data.shape[0] ** 0.5 if is_sample else 0.0

    def _tolerance(self, wanted: float) -> float:
        """Return where descents pause. Led on by a subsample's noise, starts would merge."""
        return max(wanted, self._settings.tol, self._searches * self._luck() / _GAINS_IN_THE_NOISE)

    def _record(self, **changes: Any) -> None:
        self.progress = replace(self.progress, **changes)

    @property
    def _is_finishing(self) -> bool:
        return self.progress.stage >= len(self._stages) - 1

    @property
    def _in_force(self) -> Settings:
        return self._settings if self._is_finishing else self._searching
