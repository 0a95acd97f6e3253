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
# Solvers' tolerances are absolute, and they reach about this one on a problem of unit size.
_SOLVER_REACH = 1e-8
_MOST_ZOOM = 1e4


@dataclass(frozen=True, eq=False)
class RuledAnswer:
    """A solver's weights, and its multiplier y of the constraint a = Xᵀw."""

    weights: Floats
    multiplier: Floats
    status: str = "optimal"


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
            _form(rule, origin[None], origin, origin, 1.0, 1.0)[0].get_problem_data(
                backend.solver.upper()
            )
        except cp.SolverError:
            raise InputError(
                f"Backend {backend.name!r} cannot take the cones that the rules of archetype "
                f"{rule.index} need. {remedy}"
            ) from None


def solve_step(
    rule: Rule,
    rows: Floats,
    start: Floats,
    target: Floats,
    curvature: float,
    tolerance: float,
    backend: CvxpyBackend,
    accuracy: float,
    **options: Any,
) -> RuledAnswer | str:
    """Minimise ‖a − target‖² + penalty(a)/curvature under the rule, with a = rowsᵀw.

    The solver sees it from the point `start`, magnified if `tolerance` is below its accuracy. If
    it has no answer, this returns its status.
    """
    import cvxpy as cp

    (q, d), zoom = rows.shape, _zoom(tolerance)
    numbers = (
        zoom * (rows - start),
        zoom * (target - start),
        zoom * start,
        zoom,
        zoom**2 / curvature,
    )
    with exclusive_cvxpy():
        if q * d > _MOST_PARAMETER_ENTRIES:
            problem, w = _form(rule, *numbers)
        else:
            if q not in rule.compiled:
                inputs = [cp.Parameter(np.shape(n), nonneg=np.ndim(n) == 0) for n in numbers]
                rule.compiled[q] = (*_form(rule, *inputs), inputs)
            problem, w, inputs = rule.compiled[q]
            for parameter, value in zip(inputs, numbers, strict=True):
                parameter.value = value
        answer = backend.run(problem, w, accuracy, general=True, **options)
        multiplier = problem.constraints[2].dual_value
    weights = np.maximum(answer.weights[0], 0)
    if not (np.isfinite(weights).all() and weights.sum() > 0 and multiplier is not None):
        return answer.status
    return RuledAnswer(weights / weights.sum(), np.ravel(multiplier) / zoom, answer.status)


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


def lower_bound(
    rule: Rule, start: Floats, slope: Floats, curvature: float, penalty: float, tolerance: float
) -> float:
    """Bound curvature·‖a − start‖² + slope·(a − start) + penalty(a) − `penalty` under the rule.

    Seen from a good `start`, the least value is near zero, so a relative tolerance costs nothing.
    """
    import cvxpy as cp

    unit, zoom = curvature or 1.0, _zoom(tolerance)
    with exclusive_cvxpy():
        move = zoom * (rule.point - start)
        cost = (zoom * slope @ move + zoom**2 * (rule.penalty - penalty)) / unit
        if curvature:
            least, error = rule.least(cp.sum_squares(move) + cost)
        else:  # A box around the hull keeps the bound finite.
            least, error = rule.least(cost, cp.abs(rule.point) <= rule.reach)
    return (least - error) * unit / zoom**2 if error < np.inf else -np.inf


def _zoom(tolerance: float) -> float:
    """Return the factor on lengths that brings a tolerance within a solver's reach."""
    return float(np.sqrt(np.clip(_SOLVER_REACH / max(tolerance, 1e-300), 1, _MOST_ZOOM**2)))


def _form(
    rule: Rule, rows: Any, target: Any, start: Any, zoom: Any, factor: Any
) -> tuple[Any, Any]:
    from aa_cvx.qp import forms

    a = zoom * rule.point - start
    return forms.with_rules(rows, target, a, factor * rule.penalty, rule.constraints)
