"""The descents that compete in one fit, the rows that they are on, and the counts so far."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.errors import DataWarning, warn
from aa_cvx._util.messages import parameter, worded
from aa_cvx.backends import ActiveSet
from aa_cvx.fitting.descent import Descent
from aa_cvx.fitting.settings import Settings
from aa_cvx.fitting.state import State
from aa_cvx.model.problem import Problem
from aa_cvx.search.optima import Contender, Search, cannot_reach, n_distinct, ranked, twin_of
from aa_cvx.search.subsamples import Level, Subsamples
from aa_cvx.steps.choice import Steps
from aa_cvx.steps.hull.archetype import Archetype
from aa_cvx.steps.rules import by_least_squares
from aa_cvx.steps.rules.program import require_support

# Descents go on until an iteration gains less than this share of the objective.
FAIR, FINE = 3e-4, 3e-6
# So many descents stay in the race: to the end, for the swaps on all rows, and on a subsample.
FINALISTS, _MOST_KEPT, MOST_CONTENDERS = 3, 8, 24
MOST_VALUES_TO_RACE = 2**22  # In their coefficients and archetypes, for the sake of memory.
# On m rows, a descent this many times 1/√m behind the leader is not there by the luck of the draw.
_SAMPLING_NOISE = 5.0
_GAINS_IN_THE_NOISE = 100  # A descent there pauses once so many iterations would gain no more.


@dataclass(frozen=True, eq=False)
class Tally:
    """What a race has counted and found. With the contenders, it is all that a checkpoint needs."""

    n_starts: int = 0
    n_agreeing: int = 0  # How many of them came to the best place.
    n_swaps: int = 0
    n_failures: int = 0  # How many swaps in a row have gained nothing.
    n_returns: int = 0  # How many of those led back to the best place.
    optima: tuple[float, ...] = ()  # The objectives at which starts and swaps came to a new place.
    n_given_up: int = 0
    needed_rows: Indices = field(default_factory=lambda: np.empty(0, np.intp))  # By every level.
    has_worst_rows: bool = False  # Whether those that the leader fitted worst are among them.
    found: float | None = None  # The objective at which the search ended.
    solvers: tuple[str, ...] = ()  # The names of those that have solved the search's steps.
    cut_short_at: int = 0  # The max_iter in force, if that or a failing solver stopped a descent.
    n_refills: int = 0
    gap_values: Floats | None = None  # Those of the last refill.


class Race:
    """The state of a search, and what can be done to it. `search.fit` says in which order.

    Attributes
    ----------
    steps : Steps
        On all rows, with the solver of the search.
    settings : Settings
        Those of the search. The compiled solver runs it, unless a rule needs CVXPY,
        or the fit's own settings forbid it.
    draws, searches : bool
        Whether starts are drawn at random, and whether there are several.
    is_quick : bool
        Whether no step goes to CVXPY under a rule, so that many descents can be afforded.
    sizes : list of int
        Those of the subsamples; empty if the race is run on all rows.
    contenders : list of Contender
        The descents that are still in the race, the best first.
    level : Level
        The rows that they are on.
    on_iteration : callable
        It gets each descent after each of its iterations.
    """

    def __init__(self, problem: Problem, settings: Settings, seed: int) -> None:
        data, k, self.seed = problem.data, problem.model.k, seed
        steps = Steps.of(problem.relaxed(), settings.solver)
        for rule in steps.rules:
            require_support(settings.backend, rule)
        self.distinct = data.original.distinct_rows(k + 1)
        if len(self.distinct) < problem.n_learned:
            n_samples = worded(f" (n_samples={data.shape[0]})", "")  # scikit-learn looks for it.
            message = (
                f"{parameter('n_archetypes')} is {k}, but {parameter('X')} has only "
                f"{len(self.distinct)} distinct rows{n_samples}, so some archetypes are redundant. "
                "Use fewer."
            )
            warn(message, DataWarning)
        self.draws = isinstance(settings.init, str) and 0 < problem.n_learned < len(self.distinct)
        self.searches = self.draws and settings.n_init != 1 and k > 1
        needs_cvxpy = not steps.are_quick_with(ActiveSet())
        self.settings = settings.for_search(needs_cvxpy) if self.searches else settings
        self.is_quick = steps.are_quick_with(self.settings.backend)
        self.steps = steps.on(data, self.settings.solver)

        self.rng, self.sizes = np.random.default_rng(seed), []
        if self.draws:
            self.subsamples = Subsamples(data, k, self.rng, bool(problem.entry_loss))
            if self.settings.accelerate and self._takes_any_rows:
                self.sizes = self.subsamples.sizes
        self.tally, self.contenders = Tally(), list[Contender]()
        self.whole = Level(data, data.shape[0])
        self.level = self.level_of([*self.sizes, data.shape[0]][0])
        self.on_iteration: Callable[[Descent], None] = lambda descent: None

    @property
    def leader(self) -> Descent:
        """The best descent so far."""
        return self.contenders[0].descent

    @property
    def is_hopeless(self) -> bool:
        """Whether the solver misses on most steps, so that more descents would tell nothing."""
        return bool(self.contenders) and self.leader.steps.are_failing

    @property
    def is_sampled(self) -> bool:
        """Whether the contenders are on a subsample now."""
        return self.level.size < self.whole.size

    @property
    def luck(self) -> float:
        """The share of the objective by which the present level may misjudge a descent."""
        return _SAMPLING_NOISE / self.level.data.shape[0] ** 0.5 if self.is_sampled else 0.0

    def tolerance(self, wanted: float) -> float:
        """Return where descents pause. Led on by a subsample's noise, starts would merge."""
        noise = self.luck / _GAINS_IN_THE_NOISE if self.searches else 0.0
        return max(wanted, self.settings.tol, noise)

    def count(self, **changes: Any) -> None:
        """Change the tally."""
        self.tally = replace(self.tally, **changes)

    def credit(self, solver: str) -> None:
        """Note that a solver has done some of the search."""
        if solver not in self.tally.solvers:
            self.count(solvers=(*self.tally.solvers, solver))

    def level_of(self, size: int) -> Level:
        """Return a subsample, or all rows. For the swaps, a small table is taken into memory."""
        is_small = self.searches and self._takes_any_rows and not self.sizes
        if size == self.whole.size and not is_small:
            return self.whole
        level = self.subsamples.level(size, self.tally.needed_rows)
        return self.whole if level.index is None else level

    def new_steps(self) -> Steps:
        """Make the steps for a new descent on the present level."""
        return self.steps.on(self.level.data)

    def begin(self, steps: Steps, plain: Sequence[Archetype], **state: Any) -> Descent:
        """Begin a descent at some mixes of rows, with any other fields of its state."""
        return Descent.at(steps, self.settings, plain, **state)

    def advance(
        self, descent: Descent, tol: float, gives_up: Callable[[], Any] = lambda: False
    ) -> bool:
        """Descend until it rests at a tolerance, or `gives_up` says so; say whether it rests."""
        for event in descent.run(tol):
            if isinstance(event, State):
                self.credit(self.settings.backend.name)
                if self.steps.rules and self.is_quick:
                    self.credit(by_least_squares.NAME)
                if event.n_iter >= self.settings.max_iter or descent.steps.are_failing:
                    self.count(cut_short_at=self.settings.max_iter)
                self.on_iteration(descent)
                if gives_up():
                    return False
        return True

    def enter(self, newcomer: Contender, margin: float, tol: float = FAIR) -> None:
        """Descend until it rests, meets a contender, or falls behind by a margin; then rank it."""
        descent = newcomer.descent

        def twin() -> Contender | None:  # It can only be on its way to a lower place.
            lower = [c for c in self.contenders if c.objective <= descent.state.objective]
            return twin_of(descent, lower[:_MOST_KEPT], in_passing=True)

        if self.advance(
            descent,
            self.tolerance(tol),
            lambda: twin() or cannot_reach(descent, self.contenders, margin),
        ):
            self.contenders = ranked([*self.contenders, newcomer])
            if newcomer in self.contenders:
                self.count(optima=(*self.tally.optima, newcomer.objective))
            if newcomer.kind == "swap" and newcomer in self.contenders[1:] and self.is_sampled:
                self.contenders.remove(newcomer)  # Its like would crowd out the other starts.
            self._keep(MOST_CONTENDERS if self.is_sampled else self._n_kept)
        elif met := twin():
            met.hits += 1
        else:
            self.count(n_given_up=self.tally.n_given_up + 1)
        if newcomer not in self.contenders:
            descent.steps.coefficients.forget()

    def run_on(self, size: int, tol: float, keep: int) -> None:
        """Advance the contenders to a tolerance on so many rows, and then keep at most so many.

        A race that was resumed on more rows than that is past this round.
        """
        if size < self.level.size:
            return
        if size > self.level.size:
            self.move_to(self.level_of(size))
        luck = self.luck or 10 * tol
        for descent in [contender.descent for contender in self.contenders]:
            is_out = partial(cannot_reach, descent, self.contenders, luck)
            if not is_out():
                self.advance(descent, self.tolerance(tol), is_out)
        self.contenders = ranked(self.contenders)
        lead = self.contenders[0].objective
        self._keep(min(keep, sum(c.objective <= lead + luck * abs(lead) for c in self.contenders)))

    def move_to(self, larger: Level) -> None:
        """Begin each contender anew, on a level that has all the rows of the present one."""
        smaller, self.level = self.level, larger
        for contender in self.contenders:
            descent = contender.descent
            steps = self.steps.on(larger.data, key=descent.steps.coefficients.key)
            archetypes = [
                smaller.carry(archetype, larger) for archetype in descent.state.archetypes
            ]
            contender.go_on(self.begin(steps, archetypes), "more rows")

    def refill(self, steps: Steps) -> None:
        """Go on with the steps on a table whose gaps have other values."""
        self.steps = steps
        self.level = self.whole = Level(steps.problem.data, self.whole.size)

    def summary(self) -> Search | None:
        """Describe the search, if there was one."""
        tally = self.tally
        if tally.found is None:
            return None
        return Search(
            solver=" and ".join(tally.solvers) or self.settings.backend.name,
            n_starts=tally.n_starts,
            n_swaps=tally.n_swaps,
            n_optima=n_distinct(tally.optima, 10 * FAIR),
            n_best=self.contenders[0].hits,
            n_given_up=tally.n_given_up,
            objective=tally.found * self.steps.problem.unit,
            legs=self.contenders[0].earlier,
        )

    @property
    def _takes_any_rows(self) -> bool:
        return self.is_quick and self.steps.coefficients.is_same_for_all_rows

    @property
    def _n_kept(self) -> int:
        size = sum(self.whole.data.shape) * self.steps.problem.model.k
        return min(MOST_VALUES_TO_RACE // size, _MOST_KEPT)

    def _keep(self, count: int) -> None:
        for contender in self.contenders[max(count, 1) :]:
            contender.descent.steps.coefficients.forget()
        del self.contenders[max(count, 1) :]
