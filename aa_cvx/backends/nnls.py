"""An exact solver of small simplex QPs for `verify`, which needs neither compiling nor CVXPY."""

import numpy as np
from scipy.optimize import nnls

from aa_cvx._util.checks import Floats
from aa_cvx.backends.interface import Answer, Backend
from aa_cvx.qp import SimplexQP


def _nearest_mix(offsets: Floats) -> Floats:
    """Return the convex weights that bring `offsets`, of shape (q, d), nearest to the origin.

    The minimiser of ‖Dᵀv‖² + (1 − Σv)² over v ≥ 0 is a multiple of them. No inner products are
    formed, so distances keep all their digits. The weights are NaN if the solver gives up.
    """
    q, d = offsets.shape
    system, right = np.ones((d + 1, q)), np.zeros(d + 1)
    system[:d], right[d] = offsets.T / (np.abs(offsets).max() or 1.0), 1.0
    try:
        weights = nnls(system, right, maxiter=30 * q)[0]
    except RuntimeError:
        return np.full(q, np.nan)
    return weights / weights.sum()


class Nnls(Backend):
    """SciPy's non-negative least squares, one target at a time."""

    name = "nnls"

    def solve(
        self,
        qp: SimplexQP,
        *,
        accuracy: float,
        time_limit: float | None = None,
        start: Floats | None = None,
    ) -> Answer:
        """Solve exactly, in the points' own span."""
        unit = qp.normalized()
        axes = np.linalg.qr(unit.points.T)[0]
        points = unit.points @ axes
        return Answer(np.array([_nearest_mix(points - target) for target in unit.targets @ axes]))
