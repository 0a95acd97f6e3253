"""Data on this machine: a dense array, a memory-mapped one, or a sparse matrix."""

import mmap
import operator
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.threads import map_in_threads
from aa_cvx.data.block import Block, squared_residuals
from aa_cvx.data.entry_weights import EntryWeights, of_rows, require_counted_rows
from aa_cvx.data.interface import Candidates, Data, Loss, Misses, Term
from aa_cvx.data.missing import with_means
from aa_cvx.data.rows import Rows
from aa_cvx.data.units import Moments, Units

Result = TypeVar("Result")

# Blocks depend on the data alone, never on the number of cores, so results have the same bits.
_BLOCK_VALUES = 2**18
_BLOCK_ROWS = 256, 20_000
_FEWEST_ROWS_TO_SPLIT = 8000
_MOST_VALUES_KEPT = 2**28
_BLOCKS_AT_A_TIME = 64


class LocalData(Data):
    """An array or CSR matrix, in row blocks that threads work through.

    Parameters
    ----------
    source : ndarray or scipy.sparse.csr_array
        It is never changed. Mapped or very large arrays are never copied either.
    units : Units
    shares : ndarray of shape (n,) or None
    keep : bool
        Whether a normalised copy may be kept; that pays from the second pass on.
    n_rows_in_all : int, optional
        The n of the shares 1/n, if these rows are a part of a larger data set.
    entry_weights, gaps : ndarray, optional
        As in `Data`.
    first_row : int
        Where these rows begin in a larger data set.
    """

    def __init__(
        self,
        source: Any,
        units: Units,
        shares: Floats | None = None,
        keep: bool = True,
        n_rows_in_all: int | None = None,
        entry_weights: Floats | None = None,
        gaps: Any = None,
        first_row: int = 0,
    ) -> None:
        units = units.for_source(source)
        self.source, self.units, self.shares = source, units, shares
        self.shape, self.entry_weights, self.gaps = source.shape, entry_weights, gaps
        keep = keep and source.size <= _MOST_VALUES_KEPT and not is_memory_mapped(source)

        def load(span: slice) -> Block:
            share = 1 / (n_rows_in_all or self.shape[0]) if shares is None else shares[span]
            return Block(source, span, units, share, keep, of_rows(entry_weights, span), first_row)

        self._blocks = map_in_threads(load, _spans(source))
        self.first_row = first_row
        self._coefficients: dict[Hashable, Floats] = {}

    @classmethod
    def of(
        cls,
        source: Any,
        weights: Floats | None,
        standardize: bool = False,
        entry_weights: Floats | None = None,
        gaps: Any = None,
    ) -> "LocalData":
        """Measure the data, and load it in the units that this gives, with means in its gaps."""
        shares = as_shares(weights)
        source, moments = filled_and_measured(source, shares, gaps)
        entries = EntryWeights.of(entry_weights, shares, gaps)
        require_counted_rows(entries.relative, shares)
        units = moments.units(standardize, entries.columns)
        return cls(source, units, shares, entry_weights=entries.relative, gaps=gaps)

    def fitted_gaps(self, key: Hashable, archetypes: Floats) -> Floats:
        """Return a run's values for the gaps, row by row, from archetypes in the data's units."""
        weights = self._coefficients[key]
        return self.join(lambda block: (weights[block.span] @ archetypes)[self.gaps[block.span]])

    def refilled(self, values: Floats) -> "LocalData":
        """Return the data with other values in its gaps, listed row by row, in the same units."""
        source = self.source.copy()
        source[self.gaps] = values
        return LocalData(
            source, self.units, self.shares, entry_weights=self.entry_weights, gaps=self.gaps
        )

    @cached_property
    def variance(self) -> float:  # type: ignore[override]
        return self._sum(Block.variance)

    def update(self, key: Hashable, k: int, term: Term, threaded: bool = True) -> Any:
        weights = self.weights(key, k)
        if threaded and len(self._blocks) > 1:
            return self.total(key, term)
        return reduce(
            operator.add, map(term, self._blocks, [weights[b.span] for b in self._blocks])
        )

    def total(self, key: Hashable, term: Term) -> Any:
        if key is None:
            return self._sum(lambda block: term(block, None))
        weights = self._coefficients[key]
        return self._sum(lambda block: term(block, weights[block.span]))

    def price(self, directions: Floats, count: int, curvature: float = 0.0) -> Candidates:
        return self._lowest(lambda block: block.price(directions, count, curvature), count)

    def worst_rows(self, key: Hashable, archetypes: Floats, count: int) -> Candidates:
        def worst(block: Block) -> Candidates:
            return block.lowest(-self._squared_residuals(block, key, archetypes)[None], count)

        return self._lowest(worst, count)

    def row_errors(self, key: Hashable, archetypes: Floats, then: Callable[[Any], Any]) -> Floats:
        return self.join(lambda block: then(self._squared_residuals(block, key, archetypes)))

    def misses(self, key: Hashable, archetypes: Floats, loss: Loss | None) -> Misses:
        weights = self._coefficients[key]
        return self._sum(lambda block: block.misses(weights[block.span], archetypes, loss))

    def join(self, function: Callable[[Block], Any], threaded: bool = True) -> Any:
        """Concatenate what `function` gives for each block."""
        each: Any = map_in_threads if threaded else map
        return np.concatenate(list(each(function, self._blocks)))

    def raw_rows(self, index: Indices) -> Any:
        return self.source[index]

    def all_rows(self) -> Rows:
        """Return every normalised row at once; only for data known to be small."""
        first, *others = (block.rows() for block in self._blocks)
        return first.extended(others) if others else first

    def distinct_rows(self, most: int) -> Indices:
        found: dict[bytes, int] = {}
        for block in self._blocks:
            block.collect_distinct(found, most)
            if len(found) == most:
                break
        return np.array(list(found.values()), dtype=np.intp)

    def covariance_times(self, vectors: Floats | None) -> Floats:
        return self._sum(lambda block: block.covariance_times(vectors), at_a_time=8)

    def weights(self, key: Hashable, k: int) -> Floats:
        """Return a run's coefficients to read or set; zeros, meaning no start, at first."""
        if key not in self._coefficients:
            self._coefficients[key] = np.zeros((self.shape[0], k))
        return self._coefficients[key]

    def coefficients_of(self, key: Hashable, index: Indices) -> Floats:
        return self._coefficients[key][index]

    def coefficients(self, key: Hashable, order: Indices) -> Floats:
        weights = self._coefficients.pop(key)
        for block in self._blocks:
            weights[block.span] = weights[block.span].take(order, axis=1)
        return weights

    def forget(self, key: Hashable) -> None:
        self._coefficients.pop(key, None)

    def _squared_residuals(self, block: Block, key: Hashable, archetypes: Floats) -> Floats:
        return squared_residuals(block.rows(), self._coefficients[key][block.span], archetypes)

    def _lowest(self, pick: Callable[[Block], Candidates], count: int) -> Candidates:
        best: list[Candidates] = []
        for batch in self._batches(_BLOCKS_AT_A_TIME):
            best = [Candidates.merge(best + map_in_threads(pick, batch), count)]
        return best[0]

    def _sum(self, term: Callable[[Block], Result], at_a_time: int = _BLOCKS_AT_A_TIME) -> Result:
        """Add up the blocks' terms in order, holding only so many at once."""
        if len(self._blocks) == 1:
            return term(self._blocks[0])
        parts = (part for batch in self._batches(at_a_time) for part in map_in_threads(term, batch))
        return reduce(operator.add, parts)

    def _batches(self, size: int) -> list[list[Block]]:
        return [self._blocks[first : first + size] for first in range(0, len(self._blocks), size)]


def as_shares(weights: Floats | None) -> Floats | None:
    """Divide sample weights by their sum; equal weights become None."""
    if weights is None or weights.min() == weights.max():
        return None
    relative = weights / weights.max()
    return relative / relative.sum()


def measure(source: Any, weights: Floats | None, first_row: int = 0) -> Moments:
    """Take the columns' moments in one pass, refusing NaN and infinity."""

    def of_block(span: slice) -> Moments:
        block_weights = None if weights is None else weights[span]
        return Moments.of(source[span], block_weights, first_row + span.start)

    return reduce(operator.add, map_in_threads(of_block, _spans(source)))


def filled_and_measured(source: Any, weights: Floats | None, gaps: Any) -> tuple[Any, Moments]:
    """Return the data with means in any gaps, and the moments of its observed entries."""
    if gaps is None:
        return source, measure(source, weights)
    source, observed = with_means(source, gaps, weights)
    moments = measure(source, weights)
    return source, replace(moments, squares=moments.squares / observed)


def is_memory_mapped(array: Any) -> bool:
    """Say whether an array is a view of a mapped file."""
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def _spans(source: Any) -> list[slice]:
    """Split the rows evenly into blocks that fit the cache, an even number of them."""
    n_rows = source.shape[0]
    values = source.nnz // 4 if sparse.issparse(source) else source.size
    fewest, most = _BLOCK_ROWS
    count = max(min(-(-values // _BLOCK_VALUES), n_rows // fewest), -(-n_rows // most), 1)
    if count > 1 or n_rows >= _FEWEST_ROWS_TO_SPLIT:
        count += count % 2
    return [slice(*ends) for ends in pairwise(n_rows * i // count for i in range(count + 1))]
