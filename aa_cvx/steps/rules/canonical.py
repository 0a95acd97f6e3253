"""A rule as the matrices that CVXPY would hand to a QP solver."""

from typing import Any

import numpy as np

from aa_cvx._util.checks import Indices


def canonical_qp(
    block: Any, penalty: Any, constraints: list[Any]
) -> tuple[dict[str, Any], Indices, Indices] | None:
    """Write a rule as ½xᵀPx + q·x under Ax = b and Fx ≤ G; None unless it is a finite QP.

    Returns those arrays by name, the places in x of the block's entries, listed row by row, and
    the places of all other variables.
    """
    import cvxpy as cp

    # The last term keeps the block in the problem, whatever the rule mentions.
    problem = cp.Problem(cp.Minimize(penalty + 0 * cp.sum(block)), constraints)
    try:
        data = problem.get_problem_data("OSQP", ignore_dpp=True)[0]
    except cp.SolverError:
        return None
    if not all(np.isfinite(data[name]).all() for name in ("q", "b", "G")):
        return None
    first = data["param_prob"].var_id_to_col[block.id]
    ours = first + np.arange(block.size).reshape(block.shape, order="F").ravel()
    return data, ours, np.setdiff1d(np.arange(len(data["q"])), ours)
