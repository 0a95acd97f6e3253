"""Every way in which the simplex QP is written in CVXPY. Users read these, and solvers run them.

Each form returns the problem and its weights. The data may be arrays or CVXPY parameters.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from aa_cvx._util.checks import Floats


def least_squares(
    points: Floats, targets: Floats, factors: Floats, c: Floats | None = None
) -> tuple[cp.Problem, Any]:
    """Minimise Σ factor·‖u − Pᵀw‖² over the targets u, less any 2c·w. Its size grows as q·d."""
    w = cp.Variable((len(targets), len(points)), name="w")
    residuals = targets - w @ points
    if (factors == 1).all():
        cost = cp.sum_squares(residuals)
    else:
        cost = factors @ cp.sum(cp.square(residuals), axis=1)
    if c is not None:
        cost -= 2 * cp.sum(cp.multiply(c, w))
    return cp.Problem(cp.Minimize(cost), [w >= 0, cp.sum(w, axis=1) == 1]), w


def gram(G: Any, c: Any, constant: Any, shape: tuple[int, int]) -> tuple[cp.Problem, Any]:
    """Minimise wᵀGw − 2c·w + constant, for the numbers of `gram_data`. Its size grows as q²."""
    flat = cp.Variable(shape[0] * shape[1], name="w")  # Of a matrix, CVXPY would make a copy.
    w = cp.reshape(flat, shape, order="C")
    cost = cp.quad_form(flat, G, assume_PSD=True) - 2 * c @ flat + constant
    return cp.Problem(cp.Minimize(cost), [w >= 0, cp.sum(w, axis=1) == 1]), w


def gram_data(points: Floats, targets: Floats, factors: Floats) -> tuple[Any, Floats, float]:
    """Expand the squares: G has a block factor·PPᵀ for each target, and c a part factor·Pu."""
    G = block_diagonal(factors[:, None, None] * (points @ points.T))
    c = factors[:, None] * (targets @ points.T)
    return G, c.ravel(), float(factors @ np.square(targets).sum(axis=1))


def block_diagonal(blocks: Floats) -> Any:
    """Join symmetric blocks of shape (m, q, q). SciPy's own ways take longer than a small solve."""
    m, q, _ = blocks.shape
    rows = np.arange(m * q, dtype=np.int32).reshape(m, q).repeat(q, axis=0)
    firsts = np.arange(0, blocks.size + 1, q, dtype=np.int32 if blocks.size < 2**31 else np.int64)
    return sparse.csc_array((blocks.ravel(), rows.ravel(), firsts), shape=(m * q, m * q))


def with_rules(
    points: Any, target: Any, a: Any, penalty: Any, rules: list[Any], units: Any = None
) -> tuple[cp.Problem, Any]:
    """Minimise ‖a − u‖² + penalty for one target, under rules on the mixed point a = Pᵀw.

    With `units`, each column of P and a is given in multiples of its own unit.
    """
    w = cp.Variable((1, points.shape[0]), name="w")
    constraints = [w >= 0, cp.sum(w) == 1, w[0] @ points == a, *rules]
    miss = (a if units is None else cp.multiply(units, a)) - target
    return cp.Problem(cp.Minimize(cp.sum_squares(miss) + penalty), constraints), w
