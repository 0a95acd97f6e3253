"""How long to search: briefly when the starts agree, and on while swaps still gain."""

from dataclasses import dataclass, field

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.fitting.look_ahead import iteration_time

# Starts agree once this many have come to the best place; on a subsample it takes one more.
_AGREEING_STARTS = 3
# There are more optima for more archetypes. On a subsample starts are cheap, and chance is at play.
_STARTS_FOR_EACH_ARCHETYPE, _MOST_STARTS_ON_ALL_ROWS = 3, 12
_SAMPLED_STARTS_FOR_EACH_ARCHETYPE, MOST_STARTS = 4, 24
_STARTS_TIME = 20_000  # For one iteration of them all, in the units of `iteration_time`.
# The swaps end when each archetype has been moved in vain so often. Once is enough if the starts
# agreed, if this share of the swaps lead back, and on the larger subsample, where they are dear.
_LAPS, _RETURNING_SHARE = 3, 0.4
_MOST_FAILURES, _MOST_SWAPS = 36, 72
# Arithmetic for one iteration of all contenders on a level; at least two race if memory allows.
_BUDGET = 3e7
_MOST_COEFFICIENTS_TO_RACE = 2**22


@dataclass(frozen=True, eq=False)
class Progress:
    """How far a race has come. With the contenders, it is all that a checkpoint needs."""

    stage: int = 0
    level: int = 0
    n_starts: int = 0
    n_agreeing: int = 0  # How many of them came to the best place.
    n_swaps: int = 0
    n_failures: int = 0  # How many swaps in a row have gained nothing.
    n_returns: int = 0  # How many of those led back to the best place.
    optima: tuple[float, ...] = ()  # The objectives at which starts and swaps came to a new place.
    n_given_up: int = 0
    needed_rows: Indices = field(default_factory=lambda: np.empty(0, np.intp))  # By every level.
    found: float | None = None  # The objective at which the search ended.
    n_refills: int = 0
    gap_values: Floats | None = None  # Those of the last refill.


def most_starts(progress: Progress, k: int, shape: tuple[int, int], sampled: bool) -> int:
    """Return how many starts to draw on data of this shape, which may be a subsample."""
    if progress.n_agreeing >= _AGREEING_STARTS + sampled:
        return progress.n_starts
    if not sampled:
        return min(_STARTS_FOR_EACH_ARCHETYPE * k, _MOST_STARTS_ON_ALL_ROWS)
    paid = max(_MOST_STARTS_ON_ALL_ROWS, int(_STARTS_TIME / iteration_time(*shape, k)))
    return min(_SAMPLED_STARTS_FOR_EACH_ARCHETYPE * k, MOST_STARTS, paid)


def wants_a_swap(progress: Progress, k: int) -> bool:
    """Say whether to try another swap."""
    agreed = progress.n_agreeing >= _AGREEING_STARTS and progress.n_failures == progress.n_swaps
    agreed = agreed or progress.n_returns >= _RETURNING_SHARE * progress.n_failures
    patience = k if agreed or progress.level else min(k * min(max(k - 1, 1), _LAPS), _MOST_FAILURES)
    return progress.n_failures < patience and progress.n_swaps < _MOST_SWAPS


def affordable(n: int, d: int, k: int) -> int:
    """Return how many contenders may race on n rows."""
    if n * k > _MOST_COEFFICIENTS_TO_RACE:
        return 1
    return max(2, int(_BUDGET / (n * (d * k + 100))))
