"""The A-step on a working set too large for a Gram matrix.

In very wide data an archetype can mix thousands of rows. Any mix of rows lies in the hull, so it
can serve as a candidate just as a row can. Projected gradient steps propose such mixes, and the
backend finds the best combination of the last few.
"""

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.backends import Work
from aa_cvx.backends.assistance import Solver
from aa_cvx.backends.projected_gradient import project_onto_simplex
from aa_cvx.data import Rows
from aa_cvx.qp.gram import GramQP

_MOST_ROUNDS = 50
_MIXES_KEPT = 6
_STEP_FACTORS = np.array([[1.0], [8.0]])


def improve_by_mixed_columns(
    solver: Solver, rows: Rows, target: Floats, weights: Floats, tolerance: float
) -> Work:
    """Bring the gap of `weights`, of shape (q,), towards `tolerance`, in place."""
    point = rows.mix(weights)
    mixes, points = np.empty((0, len(weights))), np.empty((0, len(point)))
    step, work = None, Work()
    for _ in range(_MOST_ROUNDS):
        gradient = 2 * rows.dot(point - target)
        gap = weights @ (gradient - gradient.min())
        if gap <= tolerance:
            break
        step = step or 0.5 / float(weights @ rows.squared_norms())
        proposed = project_onto_simplex(weights - step * _STEP_FACTORS * gradient)
        mixes = np.concatenate([weights[None], proposed, mixes])[: _MIXES_KEPT + 3]
        points = np.concatenate([point[None], rows.mix(proposed), points])[: len(mixes)]

        # Seen from the current point, nearby mixes keep their digits.
        offsets = points - point
        radius = float(np.linalg.norm(offsets, axis=1).max())
        if radius == 0:
            break
        qp = GramQP.of(offsets / radius, (target - point)[None] / radius)
        shares = np.eye(1, len(mixes))
        work += solver.improve(qp, shares, 1e-9)
        move, shift = shares[0] @ (mixes - weights), shares[0] @ offsets
        if not shift.any():
            step /= 8
            continue
        weights[:], point = shares[0] @ mixes, point + shift
        step = 0.5 * float(move @ move / (shift @ shift))  # One over the curvature just seen.
    return work
