"""The distinct optima that a search has met, and what it reports of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from aa_cvx._util.arrays import squared_distances
from aa_cvx._util.text import counted
from aa_cvx.fitting.descent import Descent
from aa_cvx.fitting.state import State

# Objectives this close are a tie, which the earlier descent wins, so that rounding never decides.
_TIE = 1e-6
# Descents whose archetypes are this close, in normalised units, are bound for the same optimum.
_SAME_PLACE = 0.05
# An optimum may have a flat floor, so they may be farther apart if their objectives nearly agree.
_SAME_HEIGHT, _WIDER = 1.5e-3, 6
# A descent that gains more than this share in an iteration may be passing through.
_SLOWED_DOWN = 0.03
# What is left to gain rarely exceeds so many of the last falls, and of Newton's predictions.
_FALLS_LEFT, _PREDICTIONS_LEFT = 10, 3
_EXACT = 1e-14  # Normalised objectives below this are all zero.
_FEWEST_ITERATIONS = 3  # Before a new descent is judged.


@dataclass(frozen=True)
class Leg:
    """One descent on the way to the search's best fit.

    Attributes
    ----------
    kind : {"start", "swap", "more rows", "refill"}
        What it began with.
    n_rows : int
        On a subsample, its objectives are those of the subsample.
    objectives : tuple of float
        The objective after each of its iterations.
    """

    kind: str
    n_rows: int
    objectives: tuple[float, ...]


@dataclass(frozen=True)
class Search:
    """How the start of a fit was chosen.

    Attributes
    ----------
    solver : str
        What solved the search's steps: a backend's name, or several joined by "and".
    n_starts, n_swaps : int
        How many descents began at drawn rows, and at a good fit with some archetypes moved.
    n_optima : int
        At how many distinct optima they came to rest. Two count as one if they are at the same
        place, or if their objectives agree to about 0.3%.
    n_best : int
        How many of them reached the best one.
    n_given_up : int
        How many were stopped on their way, because they could no longer win.
    objective : float
        Where the search ended, and the fit's own descent began. Archetypoids end higher.
    legs : tuple of Leg
        The descents that led there, one from the other. Those that lost are not among them.
    """

    solver: str
    n_starts: int
    n_swaps: int
    n_optima: int
    n_best: int
    n_given_up: int
    objective: float
    legs: tuple[Leg, ...] = field(default=(), repr=False)

    def __str__(self) -> str:
        optima = "1 optimum" if self.n_optima == 1 else f"{self.n_optima} distinct optima"
        return (
            f"The search, by {self.solver}, tried {counted(self.n_starts, 'start')} and "
            f"{counted(self.n_swaps, 'swap')}. It met {optima}, and the best "
            f"{'once' if self.n_best == 1 else f'{self.n_best} times'}."
        )


@dataclass(eq=False)
class Contender:
    """A descent, how many descents have come to the same place, and how it came about."""

    descent: Descent
    hits: int = 1
    kind: str = "start"  # Of the leg that the descent is on.
    earlier: tuple[Leg, ...] = ()
    n_swaps: int = 0  # How many have begun at this place.

    @property
    def legs(self) -> tuple[Leg, ...]:
        """Its whole way so far, in the objective's own units."""
        problem, history = self.descent.steps.problem, self.descent.state.history
        objectives = tuple(float(step.objective * problem.unit) for step in history)
        latest = Leg(self.kind, problem.data.n_present, objectives)
        return (*self.earlier, latest) if objectives else self.earlier

    def go_on(self, descent: Descent, kind: str) -> None:
        """Begin a new leg."""
        self.earlier, self.descent, self.kind = self.legs, descent, kind

    @property
    def objective(self) -> float:
        """The descent's objective so far."""
        return self.descent.state.objective


def ranked(contenders: list[Contender]) -> list[Contender]:
    """Sort from the best, and merge those that are at the same place as a better one."""
    waiting: list[Contender] = list(contenders)
    kept: list[Contender] = []
    while waiting:
        lowest = min(waiting, key=lambda contender: contender.objective)
        limit = lowest.objective + lowest.descent.threshold(_TIE)
        best = next(contender for contender in waiting if contender.objective <= limit)
        waiting.remove(best)
        if twin := twin_of(best.descent, kept):
            twin.hits += best.hits
            twin.n_swaps += best.n_swaps
        else:
            kept.append(best)
    return kept


def cannot_reach(descent: Descent, contenders: list[Contender], margin: float) -> bool:
    """Say whether a descent is too slow to come within the share `margin` of the leader."""
    state = descent.state
    is_new = all(contender.descent is not descent for contender in contenders)
    if not contenders or state.n_iter < (_FEWEST_ITERATIONS if is_new else 1):
        return False
    lead, hope = min(contender.objective for contender in contenders), _FALLS_LEFT * state.last_fall
    if state.forecast and state.has_forecast:
        hope += _PREDICTIONS_LEFT * state.forecast
    return descent.settings.accelerate and state.objective - hope > lead + margin * abs(lead)


def n_distinct(objectives: Sequence[float], share: float) -> int:
    """Count the values, taking neighbours that differ by less than a share for one."""
    values = np.sort(objectives)
    return 1 + int(np.count_nonzero(np.diff(values) > share * np.abs(values[1:]) + _EXACT))


def twin_of(
    descent: Descent, contenders: list[Contender], in_passing: bool = False
) -> Contender | None:
    """Find a contender that is at the same place as a descent, which may be still under way."""
    state = descent.state
    if in_passing and (state.n_iter < 2 or state.last_fall > _SLOWED_DOWN * abs(state.objective)):
        return None
    by_position = descent.steps.order_matters
    alike = (c for c in contenders if _are_alike(state, c.descent.state, by_position))
    return next(alike, None)


def _are_alike(state: State, other: State, by_position: bool) -> bool:
    """Say whether each archetype of either state has one of the other's close by."""
    # Distances matter on the scale of the residual, which is tiny when one column dominates.
    limit = _SAME_PLACE**2 * min(1.0, 10 * abs(state.objective))
    if abs(state.objective - other.objective) <= _SAME_HEIGHT * abs(state.objective):
        limit *= _WIDER**2
    squares = squared_distances(state.Z, other.Z)
    if by_position:
        return bool(squares.diagonal().max() <= limit)
    return bool(squares.min(axis=0).max() <= limit and squares.min(axis=1).max() <= limit)
