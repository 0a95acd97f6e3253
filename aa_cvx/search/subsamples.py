"""Nested subsamples that keep the extreme rows, on which starts get cheaply near their goal."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.data import Data, LocalData
from aa_cvx.data.units import NormalizedUnits
from aa_cvx.model.steps.archetype import Archetype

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

    def carry(self, archetype: Archetype, larger: "Level") -> Archetype:
        """Renumber an archetype's rows for a level that contains this one."""
        return replace(archetype, index=larger.own(self.in_whole(archetype.index)))

    def holds_all_of(self, data: Data) -> bool:
        """Say whether no row that has weight is missing."""
        return self.data.shape[0] == data.n_present


def nested_levels(data: Data, k: int, rng: np.random.Generator) -> list[Level]:
    """Return growing subsamples in local memory; of small data, just one with all its rows.

    Rows are drawn by weight. The rows farthest from the mean, and the outermost rows in their
    directions, are always included, each with its own weight.
    """
    n, d = data.shape
    n_present = data.n_present
    sizes: list[int] = []
    size = max(_FEWEST_ROWS, _ROWS_FOR_EACH_ARCHETYPE * k)
    while size * _LEAST_SAVING <= n_present and (not sizes or size * d <= _MOST_VALUES):
        sizes.append(size)
        size *= _GROWTH
    if not sizes:
        if isinstance(data, LocalData) and n_present == n:
            return [Level(data)]
        index = data.present()
        return [_level(data, index, data.shares_of(index))]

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
        shares[np.searchsorted(index, extreme)] = data.shares_of(extreme)
        rest = max(1 - shares.sum(), 0.0)
        shares[np.searchsorted(index, ordinary)] += counts * (rest / max(counts.sum(), 1))
        levels.append(_level(data, index, shares))
    return levels


def _level(data: Data, index: Indices, shares: Floats) -> Level:
    rows, units = data.raw_rows(index), data.units
    if not sparse.issparse(rows):
        rows, units = units.normalize(rows), NormalizedUnits.of(data.shape[1], units.scale)
    return Level(LocalData(rows, units, shares), index)
