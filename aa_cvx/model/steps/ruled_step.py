"""The convex programs behind an A-step under rules: the step, a way in, and a lower bound."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.errors import InputError
from aa_cvx.backends import Backend, CvxpyBackend
from aa_cvx.backends.cvxpy_backend import exclusive_cvxpy
from aa_cvx.model.rules import Rule

# CVXPY's memory grows too fast beyond this many parameter entries.
_MOST_PARAMETER_ENTRIES = 4000
# Working sets repeat rows up to a multiple of this, so that few sizes need compiling.
_SIZE_STEP = 16


@dataclass(frozen=True, eq=False)
class RuledAnswer:
    """A solver's weights, and its multiplier y of the constraint a = Xᵀw."""

    weights: Floats
    multiplier: Floats


def require_support(backend: Backend, rule: Rule) -> None:
    """Refuse a backend that cannot solve this archetype's A-step."""
    import cvxpy as cp

    remedy = "Use backend='clarabel', which takes every convex rule."
    if not isinstance(backend, CvxpyBackend):
        raise InputError(
            f"Backend {backend.name!r} solves plain simplex QPs only, but archetype "
            f"{rule.index} has constraints or a penalty. {remedy}"
        )
    with exclusive_cvxpy():
        origin = np.zeros(rule.point.shape)
        try:
            _form(rule, origin[None], origin, 1.0)[0].get_problem_data(backend.solver.upper())
        except cp.SolverError:
            raise InputError(
                f"Backend {backend.name!r} cannot take the cones that the rules of archetype "
                f"{rule.index} need. {remedy}"
            ) from None


def solve_step(
    rule: Rule,
    rows: Floats,
    target: Floats,
    curvature: float,
    backend: CvxpyBackend,
    accuracy: float,
) -> RuledAnswer | None:
    """Minimise ‖a − target‖² + penalty(a)/curvature under the rule, with a = rowsᵀw."""
    import cvxpy as cp

    (q, d), size = rows.shape, -(-len(rows) // _SIZE_STEP) * _SIZE_STEP
    with exclusive_cvxpy():
        if size * d > _MOST_PARAMETER_ENTRIES:
            problem, w = _form(rule, rows, target, 1 / curvature)
        else:
            if size not in rule.compiled:
                inputs = cp.Parameter((size, d)), cp.Parameter(d), cp.Parameter(nonneg=True)
                rule.compiled[size] = (*_form(rule, *inputs), inputs)
            problem, w, inputs = rule.compiled[size]
            values = np.resize(rows, (size, d)), target, 1 / curvature
            for parameter, value in zip(inputs, values, strict=True):
                parameter.value = value
        weights = backend.run(problem, w, accuracy, general=True).weights[0]
        multiplier = problem.constraints[2].dual_value
    weights = np.bincount(np.arange(len(weights)) % q, np.maximum(weights, 0))
    if not (np.isfinite(weights).all() and weights.sum() > 0 and multiplier is not None):
        return None
    return RuledAnswer(weights / weights.sum(), np.array(multiplier).reshape(-1))


def approach(rule: Rule, rows: Floats) -> RuledAnswer:
    """Find the mix of `rows` nearest to the allowed set; y is the unit vector away from it."""
    import cvxpy as cp

    with exclusive_cvxpy():
        w, offset = cp.Variable(len(rows)), cp.Variable(rows.shape[1])
        link = rows.T @ w == rule.point + offset
        rule.least(cp.norm(offset), link, w >= 0, cp.sum(w) == 1)
    if w.value is None:
        raise InputError(
            f"No point at all meets the constraints of archetype {rule.index}: they contradict "
            "each other. Loosen them."
        )
    weights = np.maximum(w.value, 0)
    return RuledAnswer(weights / weights.sum(), np.array(link.dual_value).reshape(-1))


def lower_bound(rule: Rule, target: Floats, curvature: float, multiplier: Floats) -> float:
    """Return the least curvature·‖a − target‖² + penalty(a) − y·a under the rule alone."""
    import cvxpy as cp

    with exclusive_cvxpy():
        a = rule.point
        cost = rule.penalty - multiplier @ a
        if curvature:
            least = rule.least(cp.sum_squares(a - target) + cost / curvature)
        else:  # A box around the hull keeps the bound finite.
            least = rule.least(cost, cp.abs(a) <= rule.reach)
    return -np.inf if least is None else least * (curvature or 1.0)


def _form(rule: Rule, rows: Any, target: Any, factor: Any) -> tuple[Any, Any]:
    from aa_cvx.qp import forms

    return forms.with_rules(rows, target, rule.point, factor * rule.penalty, rule.constraints)
