"""Nested subsamples that keep the extreme rows, on which starts get cheaply near their goal."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from aa_cvx.fitting.data import Data, LocalData
from aa_cvx.fitting.data.units import NormalizedUnits
from aa_cvx.fitting.working_set import WorkingSet
from aa_cvx.qp.checks import Floats, Indices

_FEWEST_ROWS = 1000
_ROWS_FOR_EACH_ARCHETYPE = 50
_GROWTH = 5
# A subsample pays only if the data is this many times larger.
_LEAST_SAVING = 3
_MOST_VALUES = 2**23
_EXTREME_SHARE = 0.2
_DIRECTIONS = 16


@dataclass(frozen=True, eq=False)
class Level:
    """A data set to fit, and the sorted positions of its rows in the whole; None for the whole."""

    data: Data
    index: Indices | None = None

    def in_whole(self, index: Indices) -> Indices:
        """Turn positions in this level into positions in the whole data."""
        return index if self.index is None else self.index[index]

    def own(self, index: Indices) -> Indices:
        """Turn positions in the whole data into positions in this level, which holds them."""
        return index if self.index is None else np.searchsorted(self.index, index)

    def carry(self, archetype: WorkingSet, larger: "Level") -> WorkingSet:
        """Renumber an archetype's rows for a level that contains this one."""
        return replace(archetype, index=larger.own(self.in_whole(archetype.index)))

    def holds_all_of(self, data: Data) -> bool:
        """Say whether no row that has weight is missing."""
        return self.data.shape[0] == _count_present(data)


def nested_levels(data: Data, k: int, rng: np.random.Generator) -> list[Level]:
    """Return growing subsamples in local memory; of small data, just one with all its rows.

    Rows are drawn by weight. The rows farthest from the mean, and the outermost rows in their
    directions, are always included, each with its own weight.
    """
    n, d = data.shape
    n_present = _count_present(data)
    sizes: list[int] = []
    size = max(_FEWEST_ROWS, _ROWS_FOR_EACH_ARCHETYPE * k)
    while size * _LEAST_SAVING <= n_present and (not sizes or size * d <= _MOST_VALUES):
        sizes.append(size)
        size *= _GROWTH
    if not sizes:
        if isinstance(data, LocalData) and n_present == n:
            return [Level(data)]
        index = np.arange(n) if data.shares is None else np.flatnonzero(data.shares)
        return [_level(data, index, _shares_of(data, index))]

    farthest = data.farthest_rows(int(_EXTREME_SHARE * sizes[-1])).index[0]
    if data.shares is None:
        drawn = rng.choice(n, sizes[-1], replace=False)
    else:
        ends = np.cumsum(data.shares)
        drawn = np.searchsorted(ends, rng.random(sizes[-1]) * ends[-1], side="right")
    outermost = data.price(-data.rows(drawn[:_DIRECTIONS]).dense(), 1).index.ravel()

    levels = []
    for size in sizes:
        extreme = np.union1d(farthest[: int(_EXTREME_SHARE * size)], outermost)
        ordinary, counts = np.unique(drawn[:size], return_counts=True)
        counts[np.isin(ordinary, extreme)] = 0
        index = np.union1d(extreme, ordinary)
        shares = np.zeros(len(index))
        shares[np.searchsorted(index, extreme)] = _shares_of(data, extreme)
        rest = max(1 - shares.sum(), 0.0)
        shares[np.searchsorted(index, ordinary)] += counts * (rest / max(counts.sum(), 1))
        levels.append(_level(data, index, shares))
    return levels


def spread_rows(data: Data, size: int) -> tuple[Indices, Floats]:
    """Pick up to `size` rows evenly through the data, with the weight that each stands for."""
    if _count_present(data) <= size:
        index = np.arange(data.shape[0]) if data.shares is None else np.flatnonzero(data.shares)
        return index, _shares_of(data, index)
    if data.shares is not None:
        return systematic_sample(data.shares, size, 0.5)
    # Golden-ratio steps do not fall in with a period of the data.
    index = np.unique((np.arange(size) * (5**0.5 - 1) / 2 % 1 * data.shape[0]).astype(np.intp))
    return index, np.ones(len(index))


def systematic_sample(shares: Floats, size: int, offset: float) -> tuple[Indices, Floats]:
    """Take `size` evenly spaced draws along the cumulative shares; return rows and counts."""
    ends = np.cumsum(shares)
    drawn = np.searchsorted(ends, (np.arange(size) + offset) * (ends[-1] / size), side="right")
    rows, counts = np.unique(np.minimum(drawn, np.flatnonzero(shares)[-1]), return_counts=True)
    return rows, counts.astype(np.float64)


def _count_present(data: Data) -> int:
    return data.shape[0] if data.shares is None else int(np.count_nonzero(data.shares))


def _shares_of(data: Data, index: Indices) -> Floats:
    return np.full(len(index), 1 / data.shape[0]) if data.shares is None else data.shares[index]


def _level(data: Data, index: Indices, shares: Floats) -> Level:
    rows, units = data.raw_rows(index), data.units
    if not sparse.issparse(rows):
        rows, units = units.normalize(rows), NormalizedUnits.of(data.shape[1], units.scale)
    return Level(LocalData(rows, units, shares), index)
