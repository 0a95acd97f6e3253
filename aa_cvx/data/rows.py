"""Some rows of the normalised data, dense or sparse, and the products that a fit needs of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.qp.certificate import squared_lengths
from aa_cvx.qp.gram import GramQP

_VECTORS_AT_A_TIME = 32


class Rows:
    """Dense rows R, of shape (m, d). On small arrays ``dot`` has less overhead than ``@``."""

    __slots__ = ("matrix",)

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def dot(self, vectors: Floats) -> Floats:
        """Return R·Vᵀ, of shape (m, k), for V of shape (k, d)."""
        return self.matrix.dot(vectors.T)

    def along(self, vectors: Floats) -> Floats:
        """Return V·Rᵀ, of shape (k, m): the same products, laid out for a search along the rows."""
        return vectors.dot(self.matrix.T)

    def mix(self, weights: Floats) -> Floats:
        """Return W·R, of shape (k, d), for W of shape (k, m)."""
        return weights.dot(self.matrix)

    def inner(self, other: "Rows") -> Floats:
        """Return the inner product of each of these rows with each of the others."""
        return self.matrix.dot(other.matrix.T)

    def scatter(self, shares: Floats | float) -> Floats:
        """Return Σ share·rrᵀ, of shape (d, d)."""
        if isinstance(shares, float):
            return shares * (self.matrix.T @ self.matrix)
        return (self.matrix.T * shares) @ self.matrix

    def squared_norms(self) -> Floats:
        """Return ‖r‖² for each row."""
        return squared_lengths(self.matrix)

    def dense(self) -> Floats:
        """Return the rows as an array; of sparse rows, ask for a few only."""
        return self.matrix

    def take(self, index: Indices | slice) -> "Rows":
        """Select rows."""
        return Rows(self.matrix[index])

    def scaled(self, factor: Floats | float, offset: Floats | float = 0.0) -> "Rows":
        """Return factor·r + offset for every row r; each is a number, or one for each column."""
        return Rows(self.matrix * factor + offset)

    def extended(self, others: Sequence["Rows"]) -> "Rows":
        """Append more rows."""
        return Rows(np.concatenate([self.matrix, *(other.matrix for other in others)]))

    def as_targets(self, points: Floats, gram: Floats) -> GramQP:
        """Pose the QP that mixes `points` to come near each of these rows."""
        return GramQP(gram, self.dot(points), points, self.matrix)

    def as_points(self, gram: Floats, target: Floats) -> GramQP:
        """Pose the QP that mixes these rows to come near `target`."""
        return GramQP(gram, self.matrix.dot(target)[None], self.matrix, target[None])


class SparseRows(Rows):
    """R = S − 1·shiftᵀ for a CSR array S. The subtraction is never carried out."""

    __slots__ = ("shift",)

    def __init__(self, matrix: Any, shift: Floats) -> None:
        self.matrix, self.shift = matrix, shift

    def dot(self, vectors: Floats) -> Floats:
        if vectors.ndim == 1:
            return self.matrix @ vectors - vectors @ self.shift
        return self._products(vectors, np.empty((len(self), len(vectors))))

    def along(self, vectors: Floats) -> Floats:
        return self._products(vectors, np.empty((len(vectors), len(self))).T).T

    def mix(self, weights: Floats) -> Floats:
        matrix = self.matrix
        if weights.ndim == 1:  # On a few rows, SciPy's overhead would be most of the time.
            terms = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
            return np.bincount(matrix.indices, terms, len(self.shift)) - weights.sum() * self.shift
        is_used = weights.T != 0
        if 8 * np.count_nonzero(is_used) < weights.size:  # Each row uses few of many archetypes.
            rows, mixes = np.divmod(np.flatnonzero(is_used), len(weights))
            used = sparse.csr_array((weights[mixes, rows], (mixes, rows)), shape=weights.shape)
            mixed = (used @ matrix).toarray()
        else:
            mixed = weights @ matrix
        for each, total in zip(mixed, weights.sum(axis=1), strict=True):
            each -= total * self.shift
        return mixed

    def inner(self, other: Rows) -> Floats:
        products = (self.matrix @ other.matrix.T).toarray(order="C")
        return products - other.matrix @ self.shift - self.dot(self.shift)[:, None]

    def scatter(self, shares: Floats | float) -> Floats:
        each = np.broadcast_to(shares, len(self))
        products = (self.matrix.T @ (self.matrix * each[:, None])).toarray()
        products -= np.outer(each @ self.matrix, self.shift)
        return products - np.outer(self.shift, self.mix(each))

    def squared_norms(self) -> Floats:
        squares = self.matrix.power(2).sum(axis=1)
        return np.maximum(squares - 2 * self.matrix @ self.shift + self.shift @ self.shift, 0)

    def dense(self) -> Floats:
        return self.matrix.toarray() - self.shift

    def take(self, index: Indices | slice) -> Rows:
        return SparseRows(self.matrix[index], self.shift)

    def scaled(self, factor: Floats | float, offset: Floats | float = 0.0) -> Rows:
        return SparseRows((self.matrix * factor).tocsr(), self.shift * factor - offset)

    def extended(self, others: Sequence[Rows]) -> Rows:
        matrices = [self.matrix, *(other.matrix for other in others)]
        return SparseRows(sparse.vstack(matrices, format="csr"), self.shift)

    def as_targets(self, points: Floats, gram: Floats) -> GramQP:
        return GramQP(gram, self.dot(points))

    def as_points(self, gram: Floats, target: Floats) -> GramQP:
        return GramQP(gram, self.dot(target)[None])

    def _products(self, vectors: Floats, out: Floats) -> Floats:
        """Fill `out` with R·Vᵀ. The entries of a few vectors at a time stay in the cache."""
        for first in range(0, len(vectors), _VECTORS_AT_A_TIME):
            some = slice(first, first + _VECTORS_AT_A_TIME)
            out[:, some] = self.matrix @ vectors[some].T - vectors[some] @ self.shift
        return out
