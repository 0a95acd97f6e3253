"""Solvers with one planted bug each. Their answers look plausible, and all claim an optimum."""

import numpy as np
from scipy.optimize import nnls

from aa_cvx.backends import Answer
from aa_cvx.backends.projected_gradient import project_onto_simplex


def exact_weights(points, targets):
    """Solve without a bug. The best v ≥ 0 for ‖(P − u)ᵀv‖² + (Σv − 1)² is a multiple of w."""
    right_side = np.append(np.zeros(points.shape[1]), 1.0)
    weights = np.empty((len(targets), len(points)))
    for row, target in zip(weights, targets, strict=True):
        matrix = np.column_stack([points - target, np.ones(len(points))]).T
        multiple, _ = nnls(matrix, right_side, maxiter=100 * len(points))
        row[:] = multiple / multiple.sum()
    return weights


def stray_ridge(qp):
    """Add ‖w‖²/400 to the cost, in units of the points' radius, as one might for stability."""
    unit, (m, q) = qp.normalized(), qp.shape
    points = np.column_stack([unit.points, np.eye(q) / 20])
    targets = np.column_stack([unit.targets, np.zeros((m, q))])
    return Answer(exact_weights(points, targets), "optimal")


def shrunken_targets(qp):
    """Move every target 1% of the way to the points' mean."""
    unit = qp.normalized()
    return Answer(exact_weights(unit.points, 0.99 * unit.targets), "optimal")


def too_few_iterations(qp):
    """Take 30 steps of projected gradient from equal weights, and never test for convergence."""
    unit = qp.normalized()
    step = 0.5 / max(np.linalg.norm(unit.points, 2) ** 2, 1.0)
    weights = np.full(qp.shape, 1 / qp.shape[1])
    for _ in range(30):
        weights = project_onto_simplex(weights - step * unit.gradient(weights))
    return Answer(weights, "optimal")


def dropped_constraint(qp):
    """Forget w ≥ 0, which makes no difference for a target in the midst of the points."""
    unit = qp.normalized()
    # The points are centred, so the shortest solution sums to zero.
    shifts = unit.targets @ np.linalg.pinv(unit.points, rcond=1e-10)
    return Answer(shifts + 1 / qp.shape[1], "optimal")


FAULTY = {
    backend.__name__: backend
    for backend in (stray_ridge, shrunken_targets, too_few_iterations, dropped_constraint)
}
