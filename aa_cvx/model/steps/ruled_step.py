"""The convex programs behind an A-step under rules: the step, a way in, and a lower bound."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.errors import InputError
from aa_cvx.backends import CvxpyBackend
from aa_cvx.backends.cvxpy_backend import exclusive_cvxpy
from aa_cvx.model.rule import Rule
from aa_cvx.model.steps.ruled_program import zoom_for

# CVXPY's memory grows too fast beyond this many parameter entries.
_MOST_PARAMETER_ENTRIES = 4000
_NARROW = 1e-2


@dataclass(frozen=True, eq=False)
class RuledAnswer:
    """A solver's weights, and its multiplier y of the constraint a = Xᵀw."""

    weights: Floats
    multiplier: Floats
    status: str = "optimal"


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

    (q, d), zoom = rows.shape, zoom_for(tolerance)
    numbers = (
        zoom * (rows - start) / rule.widths,
        zoom * (target - start),
        zoom * start / rule.widths,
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
        return answer.account
    multiplier = np.ravel(multiplier) / rule.widths / zoom
    return RuledAnswer(weights / weights.sum(), multiplier, answer.status)


def approach(rule: Rule, rows: Floats) -> RuledAnswer:
    """Find the mix of `rows` nearest to the allowed set; y points away from it."""
    import cvxpy as cp

    with exclusive_cvxpy():
        w, offset = cp.Variable(len(rows)), cp.Variable(rows.shape[1])
        link = (rows / rule.widths).T @ w == rule.position + offset
        rule.least(cp.norm(offset), link, w >= 0, cp.sum(w) == 1)
    if w.value is None:
        raise InputError(
            f"No point at all meets the constraints of {rule.name}: they contradict "
            "each other. Loosen them."
        )
    weights = np.maximum(w.value, 0)
    return RuledAnswer(weights / weights.sum(), np.ravel(link.dual_value) / rule.widths)


def lower_bound(
    rule: Rule, start: Floats, slope: Floats, curvature: float, penalty: float, tolerance: float
) -> float:
    """Bound curvature·‖a − start‖² + slope·(a − start) + penalty(a) − `penalty` under the rule.

    Seen from a good `start`, the least value is near zero, so a relative tolerance costs nothing.
    """
    import cvxpy as cp

    unit, zoom = curvature or 1.0, zoom_for(tolerance)
    with exclusive_cvxpy():
        move = zoom * (rule.point - start)
        cost = (zoom * slope @ move + zoom**2 * (rule.penalty - penalty)) / unit
        # A box around the hull keeps the bound finite. In a narrow column it also keeps the noise
        # in the multiplier from pulling the minimiser far away.
        boxed = np.flatnonzero(rule.widths < (_NARROW if curvature else np.inf))
        box = [cp.abs(rule.position[boxed]) <= rule.box[boxed]] if len(boxed) else []
        least, error = rule.least(cp.sum_squares(move) + cost if curvature else cost, *box)
    return (least - error) * unit / zoom**2 if error < np.inf else -np.inf


def _form(
    rule: Rule, rows: Any, target: Any, start: Any, zoom: Any, factor: Any
) -> tuple[Any, Any]:
    from aa_cvx.qp import forms

    a = zoom * rule.position - start
    return forms.with_rules(rows, target, a, factor * rule.penalty, rule.constraints, rule.widths)
