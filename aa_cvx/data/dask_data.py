"""Data in a Dask array. Chunks and their coefficients stay on the workers.

Each pass is a small graph of its own over the persisted chunks, so nothing grows with the
iterations. Coefficients are kept beside a chunk as a cache: after a worker's death, Dask loads the
chunk again and the last update is repeated on it.
"""

import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np

from aa_cvx._util.checks import Floats, Indices, unmasked
from aa_cvx._util.errors import InputError
from aa_cvx.data.entry_weights import EntryWeights, of_rows, require_counted_rows
from aa_cvx.data.interface import Candidates, Data, Loss, Misses, Term
from aa_cvx.data.local import LocalData, as_shares, measure
from aa_cvx.data.units import Units

_FAN_IN = 16


@dataclass(frozen=True, eq=False)
class _LastUpdate:
    """A run's latest update, and its number."""

    key: Hashable
    number: int
    k: int
    term: Term
    threaded: bool


class _Partition(LocalData):
    """One chunk, on its worker."""

    def __init__(
        self, chunk: Any, units: Units, shares: Any, entry_weights: Any, first_row: int, n_rows: int
    ) -> None:
        super().__init__(chunk, units, shares, False, n_rows, entry_weights, None, first_row)
        self._numbers: dict[Hashable, int] = {}

    def __sizeof__(self) -> int:  # Tells the scheduler that this is costly to move.
        return self.source.nbytes + sum(weights.nbytes for weights in self._coefficients.values())

    def take_step(self, step: _LastUpdate) -> Any:
        sums = self.update(step.key, step.k, step.term, step.threaded)
        self._numbers[step.key] = step.number
        return sums

    def after(self, step: _LastUpdate) -> "_Partition":
        """Make sure that the coefficients here are those of this step."""
        if self._numbers.get(step.key) != step.number or step.key not in self._coefficients:
            self.take_step(step)
        return self

    def in_whole(self, candidates: Candidates) -> Candidates:
        return Candidates(candidates.index + self.first_row, candidates.score)


class DaskData(Data):
    """A Dask array with whole rows in each chunk, computed by the current Dask client."""

    def __init__(
        self,
        array: Any,
        weights: Floats | None,
        standardize: bool,
        entry_weights: Floats | None = None,
    ) -> None:
        self.shape, self.shares = array.shape, as_shares(weights)
        entries = EntryWeights.of(entry_weights, self.shares)
        require_counted_rows(entries.relative, self.shares)
        self.entry_weights = entries.relative
        self._row_chunks = array.chunks[0]
        ends = np.cumsum([0, *self._row_chunks])
        self._starts = ends[:-1]
        chunks = array.persist().to_delayed(optimize_graph=False).ravel()
        spans = [
            (chunk, *span) for chunk, span in zip(chunks, pairwise(ends.tolist()), strict=True)
        ]

        def shares(start: int, stop: int) -> Floats | None:
            return None if self.shares is None else self.shares[start:stop]

        moments = [dask.delayed(measure)(chunk, shares(a, b), a) for chunk, a, b in spans]
        self.units = _reduced(moments, _total).units(standardize, entries.columns)
        load = dask.delayed(partial(_Partition, n_rows=self.shape[0]))
        units = dask.delayed(self.units, traverse=False)
        parts = [
            load(chunk, units, shares(a, b), of_rows(entries.relative, slice(a, b)), a)
            for chunk, a, b in spans
        ]
        self._parts = dask.persist(*parts)
        self.variance = self._pass(lambda part: part.variance, _total)
        self._last: dict[Hashable, _LastUpdate] = {}

    def update(self, key: Hashable, k: int, term: Term, threaded: bool = True) -> Any:
        number = self._last[key].number + 1 if key in self._last else 0
        self._last[key] = step = _LastUpdate(key, number, k, term, threaded)
        return self._pass(lambda part: part.take_step(step), _total)

    def total(self, key: Hashable, term: Term) -> Any:
        step = self._last.get(key)
        return self._pass(
            lambda part: (part.after(step) if step else part).total(key, term), _total
        )

    def price(self, directions: Floats, count: int, curvature: float = 0.0) -> Candidates:
        return self._pass(
            lambda part: part.in_whole(part.price(directions, count, curvature)),
            partial(Candidates.merge, count=count),
        )

    def worst_rows(self, key: Hashable, archetypes: Floats, count: int) -> Candidates:
        step = self._last[key]
        return self._pass(
            lambda part: part.in_whole(part.after(step).worst_rows(key, archetypes, count)),
            partial(Candidates.merge, count=count),
        )

    def raw_rows(self, index: Indices) -> Any:
        return self._fetch(_Partition.raw_rows, index)

    def coefficients_of(self, key: Hashable, index: Indices) -> Floats:
        step = self._last[key]
        return self._fetch(lambda part, rows: part.after(step).coefficients_of(key, rows), index)

    def distinct_rows(self, most: int) -> Indices:
        found = self._pass(lambda part: part.first_row + part.distinct_rows(most), np.concatenate)
        for index in found[: 4 * most], found:  # The first few are nearly always enough.
            index = index[LocalData(self.raw_rows(index), self.units).distinct_rows(most)]
            if len(index) == most:
                break
        return index

    def covariance_times(self, vectors: Floats | None) -> Floats:
        return self._pass(lambda part: part.covariance_times(vectors), _total)

    def row_errors(self, key: Hashable, archetypes: Floats, then: Callable[[Any], Any]) -> Any:
        step = self._last[key]
        return self._for_each_row(
            lambda part: part.after(step).row_errors(key, archetypes, then), ()
        )

    def misses(self, key: Hashable, archetypes: Floats, loss: Loss | None) -> Misses:
        step = self._last[key]
        return self._pass(lambda part: part.after(step).misses(key, archetypes, loss), _total)

    def coefficients(self, key: Hashable, order: Indices) -> Any:
        step = self._last.pop(key)
        return self._for_each_row(
            lambda part: part.after(step).weights(key, len(order)).take(order, axis=1), order.shape
        )

    def forget(self, key: Hashable) -> None:
        self._last.pop(key, None)
        self._pass(lambda part: part.forget(key), len)

    def _fetch(self, take: Callable[[_Partition, Indices], Any], index: Indices) -> Any:
        owners = np.searchsorted(self._starts, index, side="right") - 1
        fetches = [
            dask.delayed(take, pure=False)(
                self._parts[owner], index[owners == owner] - self._starts[owner]
            )
            for owner in np.unique(owners)
        ]
        by_owner = np.concatenate(dask.compute(*fetches))
        return by_owner[np.argsort(np.argsort(owners, kind="stable"))]

    def _tasks(self, function: Callable[[_Partition], Any]) -> list[Any]:
        return [dask.delayed(function, pure=False)(part) for part in self._parts]

    def _pass(self, function: Callable[[_Partition], Any], merge: Callable[[Any], Any]) -> Any:
        return _reduced(self._tasks(function), merge)

    def _for_each_row(
        self, function: Callable[[_Partition], Floats], shape: tuple[int, ...]
    ) -> Any:
        """Leave a result for each row on the workers, chunked as the data is."""
        tasks = zip(self._tasks(function), self._row_chunks, strict=True)
        chunks = [da.from_delayed(task, (size, *shape), float) for task, size in tasks]
        return da.concatenate(chunks).persist()


def as_row_chunks(X: Any) -> Any:
    """Return a Dask array or DataFrame as an array of dense, non-empty chunks of whole rows."""
    array = X.to_dask_array(lengths=True) if hasattr(X, "to_dask_array") else X
    if not isinstance(array, da.Array) or array.ndim != 2:
        raise InputError(f"X must be a 2-D Dask array with one sample in each row, but is {X!r}.")
    if (
        not isinstance(da.utils.meta_from_array(array), np.ndarray)
        or array.dtype.kind not in "fiub"
    ):
        raise InputError(
            "A Dask array must have dense chunks of real numbers. Pass sparse data as one SciPy "
            "matrix, and convert text with astype(float)."
        )
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    if 0 in array.shape:
        raise InputError(f"X is empty (shape {array.shape}); give at least one value.")
    # Any chunk may be masked, whatever the array says of itself.
    array = array.map_blocks(unmasked, meta=np.empty((0, 0), array.dtype))
    return array.rechunk((tuple(size for size in array.chunks[0] if size), -1))


def _total(parts: list[Any]) -> Any:
    return reduce(operator.add, parts)


def _reduced(tasks: list[Any], merge: Callable[[Any], Any]) -> Any:
    """Merge on the workers, in a fixed order, until few enough results are left to fetch."""
    while len(tasks) > _FAN_IN:
        groups = (tasks[first : first + _FAN_IN] for first in range(0, len(tasks), _FAN_IN))
        tasks = [dask.delayed(merge)(group) for group in groups]
    return merge(list(dask.compute(*tasks, optimize_graph=False)))
