"""One block of rows, and its part in each pass."""

from typing import Any

import numpy as np
from scipy import sparse

from aa_cvx._util.checks import Floats, require_finite
from aa_cvx._util.errors import InputError
from aa_cvx.backends import Work
from aa_cvx.backends.refine import improve
from aa_cvx.data.interface import BStep, Candidates, Loss, Sums
from aa_cvx.data.rows import Rows, SparseRows
from aa_cvx.data.units import Units
from aa_cvx.qp.certificate import infeasibility

# A loss below this share of the variance has lost digits in the sums, and is computed again.
_NEARLY_EXACT = 1e-4


class Block:
    """Consecutive rows of the data, kept normalised or normalised anew for each pass."""

    def __init__(
        self, source: Any, span: slice, units: Units, shares: Floats | float, keep: bool
    ) -> None:
        self.span, self.shares = span, shares
        self._source, self._units = source, units
        self._absent = None if isinstance(shares, float) else np.flatnonzero(shares == 0)
        self._kept = units.rows(source[span]) if keep else None
        self._variance: float | None = None

    def variance(self, rows: Rows | None = None) -> float:
        """Return Σ share·‖x‖². The first call refuses NaN and infinity; `rows` saves a load."""
        if self._variance is None:
            with np.errstate(invalid="ignore", over="ignore"):
                variance = self._mean((self.rows() if rows is None else rows).squared_norms())
            if not np.isfinite(variance):
                require_finite(self._source[self.span], "X", self.span.start)
                raise InputError("X has values so large that their squares overflow. Rescale it.")
            self._variance = variance
        return self._variance

    def rows(self) -> Rows:
        """Return the normalised rows."""
        return self._units.rows(self._source[self.span]) if self._kept is None else self._kept

    def b_step(self, weights: Floats, task: BStep, gram: Floats) -> Sums:
        """Improve `weights` in place, and sum them up while the rows are in the cache."""
        rows, Z, shares = self.rows(), task.archetypes, self.shares
        variance = self.variance(rows)
        qp = rows.as_targets(Z, gram)
        work = improve(task.backend, qp, weights, task.tolerance) if task.backend else Work()
        if task.loss:
            squares = squared_residuals(rows, weights, Z)
            shares = shares * task.loss.weight(squares)
        if isinstance(shares, float):
            products, moments = shares * weights.T.dot(weights), shares * rows.mix(weights.T)
        else:
            shared = weights.T * shares
            products, moments = shared @ weights, rows.mix(shared)
        residuals = moments - products.dot(Z)

        if task.loss:
            loss, error = self._mean(task.loss.value(squares)), self._mean(squares)
        else:
            loss = error = float(variance - np.vdot(moments + residuals, Z))
            if task.audit and loss < _NEARLY_EXACT * variance:
                loss = error = self._mean(squared_residuals(rows, weights, Z))
        if not task.audit:
            return Sums(products, residuals, loss, error, work)
        gap = self._mean(row_gaps(rows, weights, Z, task.loss))
        return Sums(products, residuals, loss, error, work, gap, infeasibility(weights))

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

    def _mean(self, values: Floats) -> float:
        if isinstance(self.shares, float):
            return self.shares * float(values.sum())
        return float(self.shares @ values)


def squared_residuals(rows: Rows, weights: Floats, archetypes: Floats) -> Floats:
    """Return ‖x − Zᵀw‖² for each row."""
    if isinstance(rows, SparseRows):
        values = rows.as_targets(archetypes, archetypes @ archetypes.T).values(weights)
        return np.maximum(rows.squared_norms() + values, 0)
    residuals = weights @ archetypes
    residuals -= rows.matrix
    return np.einsum("ij,ij->i", residuals, residuals)


def row_gaps(rows: Rows, weights: Floats, archetypes: Floats, loss: Loss | None) -> Floats:
    """Bound what better coefficients could take off each row's loss."""
    gaps = rows.as_targets(archetypes, archetypes @ archetypes.T).gaps(weights)
    if loss:  # It is concave in the squared distance, so it is steepest at the least one.
        gaps *= loss.weight(np.maximum(squared_residuals(rows, weights, archetypes) - gaps, 0))
    return gaps
