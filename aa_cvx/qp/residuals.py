"""The simplex QP worked from its residuals, for tolerances that inner products cannot resolve.

Inner products square the data's range, so they leave a gap of ε·‖p‖² however good the answer is.
Here each face is factorised itself, and the error falls to ε·‖p‖·‖r‖ for the residual r.
"""

from dataclasses import dataclass

import numpy as np

from aa_cvx._util.checks import EPSILON, Floats, Indices
from aa_cvx.qp.certificate import duality_gaps, squared_lengths
from aa_cvx.qp.faces import face_slots, orthonormal_faces
from aa_cvx.qp.gram import GramQP
from aa_cvx.qp.support import Mask, advance, group_supports

# Rounding may raise the limit on a gain above tol × objective, but only to this share of it.
COARSEST_SHARE = 1e-4
_MOST_VALUES_AT_A_TIME = 2**21


def needs_residuals(tolerance: float, farthest_point: float, farthest_target: float) -> bool:
    """Say whether inner products are too coarse, given the largest squared norms."""
    size = farthest_point + (farthest_point * farthest_target) ** 0.5
    return tolerance < 16 * EPSILON * size


def rounding_noise(reach: float, distance: float | Floats) -> float | Floats:
    """Bound the rounding error of a squared distance between points within `reach` of the origin.

    Centring, scaling and mixing each cost a unit or two in the last place of a coordinate.
    """
    error = 8 * EPSILON * reach
    return error * (2 * distance + error)


@dataclass(slots=True)
class ResidualQP(GramQP):
    """A `GramQP` that judges and polishes weights by r = Pᵀw − u.

    For any y, duality gives f(w) − f* ≤ ‖r − y‖² + 2(y·Pᵀw − min_j y·p_j). The usual gap takes
    y = r. Taking r without its part along the face removes the rounding error of w as well.
    """

    points: Floats
    targets: Floats

    def subset(self, rows: Indices) -> "ResidualQP":
        return ResidualQP(self.gram, self.linear[rows], self.points, self.targets[rows])

    def values(self, weights: Floats) -> Floats:
        return squared_lengths(weights @ self.points - self.targets)

    def duals(self, weights: Floats) -> Floats:
        """Return the y of the bound for each target."""
        return self._split(weights @ self.points - self.targets, weights > 0)[1]

    def gaps(self, weights: Floats) -> Floats:
        residuals = weights @ self.points - self.targets
        bounds = [
            squared_lengths(residuals - y) + duality_gaps(2 * y @ self.points.T, weights)
            for y in (self.duals(weights), residuals)
        ]
        return np.minimum.reduce([*bounds, squared_lengths(residuals)])

    def limits(self, weights: Floats, tolerance: float) -> Floats:
        reach = self.gram.diagonal().max() ** 0.5
        noise = rounding_noise(reach, np.sqrt(self.values(weights)))
        return np.maximum(tolerance, noise / 2)

    def solve_on_support(
        self, weights: Floats, tolerance: float, corrections: int = 0
    ) -> tuple[Floats, Floats]:
        weights, support = weights.copy(), weights > 0
        rows, qp = np.arange(len(weights)), self
        # A solver's answer says little about the narrow directions, so these may change freely.
        additions = np.full(len(rows), corrections and corrections + 4 * len(self.points))
        while len(rows):
            steps, duals = qp._split(weights[rows] @ qp.points - qp.targets, support)
            moved, blocked = advance(weights[rows], steps)
            weights[rows], support = moved, moved > 0
            gradient = 2 * duals @ qp.points.T
            gaps = np.minimum(duality_gaps(gradient, moved), squared_lengths(duals))
            steepest = np.arange(len(rows)), gradient.argmin(axis=1)
            grows = ~(blocked | support[steepest]) & (additions > 0)
            grows &= gaps > qp.limits(moved, tolerance) / 2
            support[steepest] |= grows
            left = np.flatnonzero(blocked | grows)
            rows, support, additions = rows[left], support[left], (additions - grows)[left]
            qp = qp.subset(left)
        return weights, self.gaps(weights)

    def _split(self, residuals: Floats, support: Mask) -> tuple[Floats, Floats]:
        """Return the steps in w that cancel each residual along its face, and what is left."""
        steps, rest = np.zeros(support.shape), residuals.copy()
        width = max(1, int(np.count_nonzero(support, axis=1).max(initial=0)))
        size = 1 + _MOST_VALUES_AT_A_TIME // (width * self.points.shape[1])
        for first in range(0, len(support) if width > 1 else 0, size):
            rows = slice(first, first + size)
            distinct, group = group_supports(support[rows])
            slots, used = face_slots(distinct)
            directions, moves, _ = (a[group] for a in orthonormal_faces(self.points[slots], used))
            along = np.zeros(directions.shape[:2])
            for _ in range(2):  # The second pass removes the rounding error of the first.
                part = np.einsum("rtd,rd->rt", directions, rest[rows])
                rest[rows] -= np.einsum("rtd,rt->rd", directions, part)
                along += part
            np.put_along_axis(steps[rows], slots[group], np.einsum("rts,rt->rs", moves, -along), 1)
        return steps, rest
