"""Simplex QPs that each have a Gram matrix of their own, because each row weighs its columns."""

from dataclasses import dataclass

import numpy as np

from aa_cvx._util.checks import EPSILON, Floats, Indices
from aa_cvx.qp.certificate import row_minima, row_sums
from aa_cvx.qp.gram import GramQP


@dataclass(slots=True)
class RowwiseQP(GramQP):
    """Minimise wᵀG_i·w − 2c_i·w over the simplex for each row i, with `gram` of shape (m, q, q).

    `about` brings every row to unit size, so that one tolerance suits them all.
    """

    @classmethod
    def about(cls, weights: Floats, gram: Floats, descent: Floats) -> tuple["RowwiseQP", Floats]:
        """Pose ΔᵀGΔ − 2·descent·Δ for the moves Δ from `weights`; also return the rows' sizes."""
        linear = times(gram, weights) + descent
        sizes = -row_minima(-np.einsum("mii->mi", gram) - np.abs(linear))
        divisors = np.where(sizes > 0, sizes, 1.0)[:, None]
        return cls(gram / divisors[:, None], linear / divisors), sizes

    def subset(self, rows: Indices) -> "RowwiseQP":
        return RowwiseQP(self.gram[rows], self.linear[rows])

    def gradient(self, weights: Floats) -> Floats:
        return 2 * (times(self.gram, weights) - self.linear)

    def values(self, weights: Floats) -> Floats:
        return row_sums(weights * (times(self.gram, weights) - 2 * self.linear))

    def rounding_error(self) -> float:
        return 32 * EPSILON

    def row(self, index: int) -> GramQP:
        """Return one row's problem."""
        return GramQP(self.gram[index], self.linear[index][None])


def times(grams: Floats, weights: Floats) -> Floats:
    """Multiply each row of weights by its own matrix."""
    return np.einsum("mij,mj->mi", grams, weights)
