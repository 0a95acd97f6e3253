"""Nested subsamples that keep the extreme rows, on which starts get cheaply near their goal."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.data import Data, LocalData
from aa_cvx.data.entry_weights import of_rows
from aa_cvx.data.sampling import draw_indices
from aa_cvx.data.units import NormalizedUnits
from aa_cvx.fitting.look_ahead import iteration_time
from aa_cvx.steps.hull.archetype import Archetype

_FEWEST_ROWS = 1000
_ROWS_FOR_EACH_ARCHETYPE = 50
_GROWTH = 5
# A subsample pays only if the data is this many times larger, and its iterations so much slower.
_LEAST_SAVING, _LEAST_SPEED_UP = 3, 2.5
_MOST_VALUES = 2**23
_EXTREME_SHARE = 0.2
_DIRECTIONS = 16


@dataclass(frozen=True, eq=False)
class Level:
    """A data set to fit, which is a subsample or has all the rows.

    Attributes
    ----------
    size : int
        How many rows were drawn for it; n if it has them all.
    index : ndarray or None
        The sorted positions of its rows in the whole data; None if it is the whole data.
    """

    data: Data
    size: int
    index: Indices | None = None

    @property
    def local(self) -> LocalData:
        """The data of a level that `Subsamples` made."""
        assert isinstance(self.data, LocalData)
        return self.data

    def in_whole(self, index: Indices) -> Indices:
        """Turn positions in this level into positions in the whole data."""
        return index if self.index is None else self.index[index]

    def own(self, index: Indices) -> Indices:
        """Turn positions in the whole data into positions in this level, which holds them."""
        return index if self.index is None else np.searchsorted(self.index, index)

    def holds(self, index: Indices) -> bool:
        """Say whether these rows of the whole data are all in this level."""
        return self.index is None or bool(np.isin(index, self.index).all())

    def carry(self, archetype: Archetype, larger: "Level") -> Archetype:
        """Renumber an archetype's rows for a level that has them all."""
        return replace(archetype, index=larger.own(self.in_whole(archetype.index)))


class Subsamples:
    """Growing samples of the rows, in local memory.

    Rows are drawn by weight. The rows farthest from the mean, and the outermost rows in some
    directions, are always included, each with its own weight.

    Attributes
    ----------
    sizes : list of int
        How many rows are drawn for each; empty if the data is small.
    """

    def __init__(
        self, data: Data, k: int, rng: np.random.Generator, needs_raw_rows: bool = False
    ) -> None:
        self._data, self._needs_raw_rows, (n, d) = data, needs_raw_rows, data.shape
        sizes, on_all_rows = subsample_sizes(data, k), iteration_time(data.n_present, d, k)
        pays = sizes and on_all_rows >= _LEAST_SPEED_UP * iteration_time(sizes[0], d, k)
        self.sizes = sizes if pays else []
        if not self.sizes:
            return
        most = self.sizes[-1]
        self._farthest = data.farthest_rows(int(_EXTREME_SHARE * most)).index[0]
        if data.shares is None:
            self._drawn = rng.choice(n, most, replace=False)
        else:
            self._drawn = draw_indices(data.shares, most, rng)
        directions = -data.rows(self._drawn[:_DIRECTIONS]).dense()
        self._outermost = data.price(directions, 1).index.ravel()

    def level(self, size: int, also: Indices) -> Level:
        """Make a subsample that has the rows in `also` among its extreme ones.

        Of small data, it holds all the rows that have weight.
        """
        data = self._data
        if not self.sizes:
            if isinstance(data, LocalData) and data.n_present == data.shape[0]:
                return Level(data, size)
            return self._of_rows(size, data.present(), data.shares_of(data.present()))
        farthest = self._farthest[: int(_EXTREME_SHARE * size)]
        extreme = np.concatenate([farthest, self._outermost, also])
        index, positions = np.unique(np.r_[extreme, self._drawn[:size]], return_inverse=True)
        counts = np.bincount(positions[len(extreme) :], minlength=len(index))
        shares, own = np.zeros(len(index)), positions[: len(extreme)]
        counts[own], shares[own] = 0, data.shares_of(extreme)
        shares += counts * (max(1 - shares.sum(), 0.0) / max(counts.sum(), 1))
        return self._of_rows(size, index, shares)

    def _of_rows(self, size: int, index: Indices, shares: Floats) -> Level:
        data = self._data
        rows, units = data.raw_rows(index), data.units
        if not (sparse.issparse(rows) or self._needs_raw_rows):
            rows, units = units.normalize(rows), NormalizedUnits.of(data.shape[1], units.scale)
        entry_weights = of_rows(data.entry_weights, index)
        return Level(LocalData(rows, units, shares, entry_weights=entry_weights), size, index)


def subsample_sizes(data: Data, k: int) -> list[int]:
    """Return the numbers of rows that are much fewer than the data's, and fit in memory."""
    sizes: list[int] = []
    size, d = max(_FEWEST_ROWS, _ROWS_FOR_EACH_ARCHETYPE * k), data.shape[1]
    while size * _LEAST_SAVING <= data.n_present and (not sizes or size * d <= _MOST_VALUES):
        sizes.append(size)
        size *= _GROWTH
    return sizes
