"""One block of the objective, written in CVXPY from the model's terms, in the data's units."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.model.entry_losses import Loss
from aa_cvx.model.problem import Problem


def written_out(
    problem: Problem,
    Z: Floats,
    W: Any = None,
    moved: Sequence[int] = (),
    rows: Indices | None = None,
) -> tuple[Any, Any]:
    """Write the objective over W, or, if W is given, over some archetypes' weights on `rows`."""
    import cvxpy as cp

    model, data, units = problem.model, problem.data, problem.data.units
    everything = np.arange(data.shape[0])
    X, shares = data.raw_rows(everything), data.shares_of(everything)
    archetypes, cost = [cp.Constant(point) for point in Z], 0.0
    if rows is None:
        W = w = cp.Variable((len(X), model.k), name="w")
        constraints = [w >= 0, cp.sum(w, axis=1) == 1]
    else:
        mixes, w, constraints = model.hull.expression(X[rows], units.mean, len(moved))
        for place, index in enumerate(moved):
            archetypes[index] = mixes[place]
    Z_written = model.fixed.expression(cp.vstack(archetypes))

    weights = units.column_weights * (1.0 if data.entry_weights is None else data.entry_weights)
    weights, Y = np.broadcast_to(weights, X.shape), W @ Z_written
    if isinstance(model.loss, Loss):
        cost += shares @ cp.sum(cp.multiply(weights, model.loss.expression(X, Y)), axis=1)
    else:
        factors = np.sqrt(weights) / units.standard_scale
        cost += shares @ model.loss.expression(cp.multiply(factors, X - Y))
    cost += model.variance.expression(cp.multiply(Z_written, 1 / units.standard_scale[None]))

    # Rules on what is held fixed add a constant.
    for index, rule in problem.rules.items():
        if index in moved:
            penalty, rules = model.rules.expression(archetypes[index], index)
            cost, constraints = cost + penalty, constraints + rules
        else:
            cost += rule.value(units.normalize(Z[index]))[0] * problem.unit
    if problem.joint_rule and moved:
        penalty, rules = model.rules.on_archetypes(Z_written, len(model.fixed))
        cost, constraints = cost + penalty, constraints + rules
    elif problem.joint_rule:
        cost += problem.joint_rule.value(units.normalize(Z))[0] * problem.unit
    if problem.coefficient_rule and moved:
        cost += problem.coefficient_rule.mean_penalty(W) * problem.unit
    elif problem.coefficient_rule:
        constraints += model.rules.on_coefficients(W, everything)[1]
        for share in np.unique(shares) if problem.coefficient_rule.has_penalty else []:
            group = np.flatnonzero(shares == share)
            cost += share * model.rules.on_coefficients(W[group], group)[0]
    return cp.Problem(cp.Minimize(cost), constraints), w
