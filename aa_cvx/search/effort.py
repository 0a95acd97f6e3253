"""How long to search: briefly when the starts agree, and on while swaps still gain."""

from dataclasses import dataclass, field

import numpy as np

from aa_cvx._util.checks import Indices

# Starts agree once this many have come to the best place; on a subsample it takes one more.
_AGREEING_STARTS = 3
# There are more optima for more archetypes. On a subsample starts are cheap, and chance is at play.
_STARTS_FOR_EACH_ARCHETYPE, _MOST_STARTS_ON_ALL_ROWS = 3, 12
_SAMPLED_STARTS_FOR_EACH_ARCHETYPE, MOST_STARTS = 4, 24
# The swaps end when each archetype has been moved in vain so often. Once is enough if the starts
# agreed, and on the larger subsample, where swaps are dear.
_LAPS = 3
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
    optima: tuple[float, ...] = ()  # The objectives at which starts and swaps came to a new place.
    n_given_up: int = 0
    needed_rows: Indices = field(default_factory=lambda: np.empty(0, np.intp))  # By every level.
    found: float | None = None  # The objective at which the search ended.


def wants_a_start(progress: Progress, k: int, sampled: bool) -> bool:
    """Say whether to draw another start."""
    most = min(_STARTS_FOR_EACH_ARCHETYPE * k, _MOST_STARTS_ON_ALL_ROWS)
    if sampled:
        most = min(_SAMPLED_STARTS_FOR_EACH_ARCHETYPE * k, MOST_STARTS)
    return progress.n_starts < most and progress.n_agreeing < _AGREEING_STARTS + sampled


def wants_a_swap(progress: Progress, k: int) -> bool:
    """Say whether to try another swap."""
    agreed = progress.n_agreeing >= _AGREEING_STARTS and progress.n_failures == progress.n_swaps
    patience = k if agreed or progress.level else min(k * min(max(k - 1, 1), _LAPS), _MOST_FAILURES)
    return progress.n_failures < patience and progress.n_swaps < _MOST_SWAPS


def affordable(n: int, d: int, k: int) -> int:
    """Return how many contenders may race on n rows."""
    if n * k > _MOST_COEFFICIENTS_TO_RACE:
        return 1
    return max(2, int(_BUDGET / (n * (d * k + 100))))
