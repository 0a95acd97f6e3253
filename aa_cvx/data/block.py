"""One block of rows, and its part in each pass."""

import operator
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from aa_cvx._util.checks import EPSILON, Floats, dense_floats
from aa_cvx.data.entry_weights import of_rows
from aa_cvx.data.interface import Candidates, Loss, Misses
from aa_cvx.data.rows import Rows, SparseRows
from aa_cvx.data.units import Units, refuse_infinite_squares
from aa_cvx.qp.certificate import squared_lengths

# Sparse rows are made dense only where their residuals are needed, this many values at a time.
_MOST_DENSE_VALUES = 2**19


class Block:
    """Consecutive rows of the data, kept normalised or normalised anew for each pass."""

    def __init__(
        self,
        source: Any,
        span: slice,
        units: Units,
        shares: Floats | float,
        keep: bool,
        entry_weights: Floats | None,
        first_row: int,
    ) -> None:
        self.first_row = first_row + span.start  # In the whole data set, for messages.
        self.span, self.shares, self.entry_weights = span, shares, entry_weights
        self._source, self._units, self.n_columns = source, units, source.shape[1]
        self._absent = None if isinstance(shares, float) else np.flatnonzero(shares == 0)
        self._kept = units.rows(source[span]) if keep else None
        self._norms: tuple[float, float] | None = None

    def variance(self) -> float:
        """Return Σ share·‖x‖²."""
        return (self._norms or self._measure(self.rows()))[0]

    def farthest(self, rows: Rows) -> float:
        """Return the largest ‖x‖², given the block's `rows`."""
        return (self._norms or self._measure(rows))[1]

    def rows(self) -> Rows:
        """Return the normalised rows."""
        return self._units.rows(self._source[self.span]) if self._kept is None else self._kept

    def raw(self, span: slice) -> Floats:
        """Return some of the rows in the data's own units, dense. They must not be changed."""
        whole = range(self.span.start, self.span.stop)[span]
        return dense_floats(self._source[whole.start : whole.stop])

    def normalized(self, span: slice) -> Floats:
        """Return the same, normalised."""
        is_kept = self._kept is not None and not isinstance(self._kept, SparseRows)
        return self.rows().matrix[span] if is_kept else self._units.normalize(self.raw(span))

    def shares_of(self, span: slice) -> Floats | float:
        """Return some rows' shares, or the one that they all have."""
        return self.shares if isinstance(self.shares, float) else self.shares[span]

    def dense_spans(self, values: int = _MOST_DENSE_VALUES) -> list[slice]:
        """Split the block evenly into spans of at most about so many values."""
        n_rows = self.span.stop - self.span.start
        count = -(-n_rows // (1 + values // self.n_columns))
        size = -(-n_rows // (count + count % 2 * (count > 1)))
        return [slice(i, min(i + size, n_rows)) for i in range(0, n_rows, size)]

    def misses(self, weights: Floats, archetypes: Floats, loss: Loss | None) -> Misses:
        """Measure the residuals from archetypes in the data's own units."""
        parts = []
        for span in self.dense_spans():
            residuals, shares, W = self.raw(span).copy(), self.shares_of(span), weights[span]
            # Seen from its main archetype, a row keeps its digits beside offsets and far values.
            main, errors = W.argmax(axis=1), np.empty_like(residuals)
            for index, origin in enumerate(archetypes):
                own, edges = main == index, archetypes - origin
                residuals[own] = residuals[own] - origin - W[own] @ edges
                errors[own] = 2 * EPSILON * W[own] @ np.abs(edges)  # Far archetypes can cancel.
            unit = self._units.lengths
            residuals /= unit
            if self.entry_weights is not None:
                residuals *= of_rows(self.entry_weights, span) > 0
            squares = squared_lengths(residuals)
            present = np.broadcast_to(shares, len(residuals)) > 0
            losses = loss.value(squares) if loss else squares
            largest = (np.abs(residuals) + errors / unit)[present].max(axis=0, initial=0)
            parts.append(Misses(largest, mean_of(losses, shares), mean_of(squares, shares)))
        return reduce(operator.add, parts)

    def price(self, directions: Floats, count: int, curvature: float) -> Candidates:
        """Find the rows with the lowest y·x + curvature·‖x‖²."""
        rows = self.rows()
        scores = rows.along(directions)
        if curvature:
            scores += curvature * rows.squared_norms()
        return self.lowest(scores, count)

    def lowest(self, scores: Floats, count: int) -> Candidates:
        """Pick by scores of shape (scores, rows), which this spoils; weightless rows never win."""
        if self._absent is not None:
            scores[:, self._absent] = np.inf
        return Candidates.lowest(scores, count, self.span.start)

    def covariance_times(self, vectors: Floats | None) -> Floats:
        """Return this block's term of V·XᵀSX, or of XᵀSX."""
        rows = self.rows()
        if vectors is None:
            return rows.scatter(self.shares)
        return rows.mix(rows.dot(vectors).T * self.shares)

    def collect_distinct(self, found: dict[bytes, int], most: int) -> None:
        """Add rows that are not yet in `found`, until it holds `most`."""
        matrix = self._source[self.span]
        present = np.flatnonzero(np.broadcast_to(self.shares, matrix.shape[0]))
        if sparse.issparse(matrix):
            for row in present:
                entries = slice(*matrix.indptr[row : row + 2])
                columns, values = matrix.indices[entries], matrix.data[entries]
                key = columns[values != 0].tobytes() + values[values != 0].tobytes()
                found.setdefault(key, self.span.start + row)
                if len(found) == most:
                    return
            return
        for batch in present[: 2 * most], present[2 * most :]:  # The first is nearly always enough.
            values = np.add(matrix[batch], 0.0, dtype=np.float64, order="C")  # Makes −0 into 0.
            keys = values.view(f"V{8 * values.shape[1]}").ravel()
            for row in np.sort(np.unique(keys, return_index=True)[1]):
                found.setdefault(keys[row].tobytes(), self.span.start + batch[row])
                if len(found) == most:
                    return

    def _measure(self, rows: Rows) -> tuple[float, float]:
        """Note Σ share·‖x‖² and the largest ‖x‖², and refuse NaN and infinity."""
        with np.errstate(invalid="ignore", over="ignore"):
            squares = rows.squared_norms()
            variance = mean_of(squares, self.shares)
        if not np.isfinite(variance):
            refuse_infinite_squares(self._source[self.span], self.first_row)
        self._norms = variance, float(squares.max())
        return self._norms


def mean_of(values: Floats, shares: Floats | float) -> float:
    """Return Σ share·value."""
    return shares * float(values.sum()) if isinstance(shares, float) else float(shares @ values)


def squared_residuals(rows: Rows, weights: Floats, archetypes: Floats) -> Floats:
    """Return ‖x − Zᵀw‖² for each row."""
    if isinstance(rows, SparseRows):
        values = rows.as_targets(archetypes, archetypes @ archetypes.T).values(weights)
        return np.maximum(rows.squared_norms() + values, 0)
    residuals = weights @ archetypes
    residuals -= rows.matrix
    return squared_lengths(residuals)
