"""The objective as a function of the archetypes alone, which is all that the A-steps see."""

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.data import Sums
from aa_cvx.model.variance import VariancePenalty

# An archetype that no row uses has no curvature. This proximal term stands in for it, so that the
# step is still a nearest-point problem and follows any penalty of the user's.
PROXIMAL_CURVATURE = 1e-3


class Quadratic:
    """f(Z) for the coefficients of a B-step that was taken at `origin`, without users' penalties.

    With D = Z − origin, S the rows' shares, R the residuals and V the variance penalty's matrix,

        f(Z) = f(origin) − 2⟨D, WᵀSR − V·origin⟩ + ⟨D, QD⟩,    Q = WᵀSW + V.

    In one archetype this is Q_ll·‖u − z_l‖² plus a constant, and u is that archetype's target. If
    the loss reweights the rows, f is an upper bound that is exact at `origin`.
    """

    def __init__(self, origin: Floats, sums: Sums, variance: VariancePenalty) -> None:
        self.origin, self.sums, self._variance = origin, sums, variance
        self.Q, self.descent = sums.gram, sums.residuals
        if variance.alpha:
            self.Q, self.descent = self.Q + variance.matrix, self.descent - variance.matrix @ origin
        self.curvatures = self.Q.diagonal()
        self.unused = [j for j, value in enumerate(self.curvatures.tolist()) if not value]
        if self.unused:
            self.curvatures = np.where(self.curvatures, self.curvatures, PROXIMAL_CURVATURE)

    def value(self, Z: Floats) -> float:
        """Return f(Z)."""
        moves, sums = Z - self.origin, self.sums
        change = np.vdot(moves, sums.gram.dot(moves) - 2 * sums.residuals)
        return max(sums.loss + float(change), 0.0) + self._variance.value(Z)

    def target(self, Z: Floats, index: int) -> Floats:
        """Return the best place for one archetype if the hull did not bind, the rest being at Z."""
        descent = self.descent[index] - self.Q[index].dot(Z - self.origin)
        return Z[index] + descent / self.curvatures[index]

    def targets(self) -> Floats:
        """Return each archetype's target, the rest being at the origin."""
        return self.origin + self.descent / self.curvatures[:, None]

    def gains(self, points: Floats) -> Floats:
        """Return what each archetype gains by moving alone from the origin to its point."""
        moves = points - self.origin
        return np.einsum("ij,ij->i", moves, 2 * self.descent - self.Q.diagonal()[:, None] * moves)
