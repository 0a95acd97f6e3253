"""The simplex QP in inner products, the form in which a fit holds it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aa_cvx._util.checks import EPSILON, Floats, Indices
from aa_cvx.qp.certificate import duality_gaps, row_sums
from aa_cvx.qp.problem import SimplexQP
from aa_cvx.qp.support import solve_on_support


@dataclass(slots=True)
class GramQP:
    """Minimise wᵀGw − 2c·w over the simplex, with G = PPᵀ and c = Pu for each target u.

    The size of this form does not depend on d. `points` and `targets` are None when the data is
    sparse and must not be made dense.
    """

    gram: Floats
    linear: Floats
    points: Floats | None = None
    targets: Floats | None = None

    @classmethod
    def of(cls, points: Floats, targets: Floats) -> Self:
        """Form the inner products of dense points and targets."""
        return cls(points @ points.T, targets @ points.T, points, targets)

    def subset(self, rows: Indices) -> "GramQP":
        """Keep some of the targets, in inner products only."""
        return GramQP(self.gram, self.linear[rows])

    def gradient(self, weights: Floats) -> Floats:
        """Return 2(Gw − c) for each target."""
        return 2 * (weights @ self.gram - self.linear)

    def gaps(self, weights: Floats) -> Floats:
        """Return the certificate's gap for each target."""
        return duality_gaps(self.gradient(weights), weights)

    def values(self, weights: Floats) -> Floats:
        """Return ‖u − Pᵀw‖² for each target, less a constant."""
        return row_sums(weights * (weights @ self.gram - 2 * self.linear))

    def rounding_error(self) -> float:
        """Return the size below which a gap is rounding error, for the farthest target."""
        return 16 * EPSILON * float(self.gram.diagonal().max() + np.abs(self.linear).max(initial=0))

    def limits(self, weights: Floats, tolerance: float) -> Floats | float:
        """Return the gap that each target can be held to."""
        return max(tolerance, self.rounding_error())

    def solve_on_support(
        self, weights: Floats, tolerance: float, corrections: int = 0
    ) -> tuple[Floats, Floats]:
        """Minimise over the points that feasible `weights` already use; return weights and gaps.

        A row whose step would turn a weight negative stops at the boundary and goes on without that
        point, so the result is feasible and no worse. `corrections` is how often a row may take in
        the point that its gap names.
        """
        return solve_on_support(self, weights, max(tolerance, self.rounding_error()), corrections)

    def pose(self, rows: Indices) -> SimplexQP:
        """Pose some of the targets for a backend, in q stand-in coordinates if need be."""
        if self.points is not None and self.targets is not None:
            return SimplexQP(self.points, self.targets[rows])
        eigenvalues, axes = np.linalg.eigh(self.gram)
        lengths = np.sqrt(np.maximum(eigenvalues, 16 * EPSILON * (eigenvalues[-1] or 1.0)))
        return SimplexQP(axes * lengths, self.linear[rows] @ axes / lengths)
