"""A user's constraints and penalty for one archetype, as CVXPY problems in normalised units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from aa_cvx.backends import Backend, CvxpyBackend
from aa_cvx.backends.cvxpy_backend import cvxpy_turn
from aa_cvx.fitting.data import Units
from aa_cvx.qp.checks import Floats

RuleFunction = Callable[[Any, int], Any]

# Bounds and questions of feasibility go to an interior-point solver, whatever the backend is.
_REFEREE = CvxpyBackend("clarabel")
_REFEREE_ACCURACIES = (1e-11, 1e-9, 1e-8)
# CVXPY's memory grows too fast beyond this many parameter entries.
_MOST_PARAMETER_ENTRIES = 4000
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class RuledAnswer:
    """A solver's weights, and its multiplier y of the constraint a = Xᵀw."""

    weights: Floats
    multiplier: Floats


class Rule:
    """The constraints and the penalty of archetype `index`.

    Parameters
    ----------
    index : int
    constraints, penalty : callable or None
        The user's functions of (a, j), with `a` in the data's units.
    units : Units
    probes : ndarray of shape (m, d)
        Some normalised rows, which show how large each constraint's values are.
    reach : float
        No point of the hull is farther from the origin.
    """

    def __init__(
        self,
        index: int,
        constraints: RuleFunction | None,
        penalty: RuleFunction | None,
        units: Units,
        probes: Floats,
        reach: float,
    ) -> None:
        import cvxpy as cp

        self.index, self._reach = index, reach
        self._data_size = float(units.scale * units.column_scale.min())
        self._compiled: dict[int, Any] = {}
        with cvxpy_turn():
            self._point = cp.Variable(len(units.mean), name=f"archetype_{index}")
            a = units.mean + cp.multiply(units.column_scale * units.scale, self._point)
            written = _as_constraints(constraints(a, index) if constraints else None, index)
            cost = _as_penalty(penalty(a, index) if penalty else None, index)
            self._cost = cost / units.scale**2
            variables = cp.Problem(cp.Minimize(cost), written).variables()
            self._auxiliary = [v for v in variables if v is not self._point]
            if any(v.attributes["integer"] or v.attributes["boolean"] for v in self._auxiliary):
                raise ValueError(
                    f"The rules of archetype {index} use integer variables, so they are not "
                    "convex. Use continuous ones."
                )
            # Outside its domain an atom such as inv_pos still evaluates, to a wrong number.
            parts = [cost, *(side for constraint in written for side in constraint.args)]
            domain = [limit for part in parts for limit in part.domain if limit.is_dcp()]
            self._constraints = [self._of_unit_size(c, probes) for c in written + domain]
            self.has_penalty = not (cost.is_constant() and cost.value == 0)
            self.is_empty = not (written or self.has_penalty)

    def require_support_from(self, backend: Backend) -> None:
        """Refuse a backend that cannot solve this archetype's A-step."""
        import cvxpy as cp

        remedy = "Use backend='clarabel', which takes every convex rule."
        if not isinstance(backend, CvxpyBackend):
            raise ValueError(
                f"Backend {backend.name!r} solves plain simplex QPs only, but archetype "
                f"{self.index} has constraints or a penalty. {remedy}"
            )
        with cvxpy_turn():
            cost = cp.sum_squares(self._point) + self._cost
            try:
                cp.Problem(cp.Minimize(cost), self._constraints).get_problem_data(
                    backend.solver.upper()
                )
            except cp.SolverError:
                raise ValueError(
                    f"Backend {backend.name!r} cannot take the cones that the rules of archetype "
                    f"{self.index} need. {remedy}"
                ) from None

    def solve(
        self, rows: Floats, target: Floats, curvature: float, backend: CvxpyBackend, accuracy: float
    ) -> RuledAnswer | None:
        """Minimise ‖a − target‖² + penalty(a)/curvature under the rules, with a = rowsᵀw."""
        import cvxpy as cp

        q, size = len(rows), -(-len(rows) // 16) * 16
        with cvxpy_turn():
            if size * rows.shape[1] > _MOST_PARAMETER_ENTRIES:
                problem, w = self._step_problem(rows, target, 1 / curvature)
            else:
                if size not in self._compiled:
                    inputs = (
                        cp.Parameter((size, rows.shape[1])),
                        cp.Parameter(rows.shape[1]),
                        cp.Parameter(nonneg=True),
                    )
                    self._compiled[size] = (*self._step_problem(*inputs), inputs)
                problem, w, inputs = self._compiled[size]
                values = np.resize(rows, inputs[0].shape), target, 1 / curvature  # Rows repeat.
                for parameter, value in zip(inputs, values, strict=True):
                    parameter.value = value
            weights = backend.run(problem, w, accuracy, general=True).weights
            multiplier = problem.constraints[0].dual_value
        weights = np.maximum(weights, 0) @ np.resize(np.eye(q), (len(weights), q))
        if not (np.isfinite(weights).all() and weights.sum() > 0 and multiplier is not None):
            return None
        return RuledAnswer(weights / weights.sum(), np.array(multiplier).reshape(-1))

    def approach(self, rows: Floats) -> RuledAnswer:
        """Find the mix of `rows` nearest to the allowed set; y is the unit vector away from it."""
        import cvxpy as cp

        with cvxpy_turn():
            w = cp.Variable(len(rows))
            offset = cp.Variable(rows.shape[1])
            link = rows.T @ w == self._point + offset
            constraints = [link, w >= 0, cp.sum(w) == 1, *self._constraints]
            problem = cp.Problem(cp.Minimize(cp.norm(offset)), constraints)
            for accuracy in _REFEREE_ACCURACIES:
                weights = np.maximum(_REFEREE.run(problem, w, accuracy).weights, 0)
                if np.isfinite(weights).all():
                    break
            else:
                raise ValueError(
                    f"No point at all meets the constraints of archetype {self.index}: they "
                    "contradict each other. Loosen them."
                )
            return RuledAnswer(weights / weights.sum(), np.array(link.dual_value).reshape(-1))

    def lower_bound(self, target: Floats, curvature: float, multiplier: Floats) -> float:
        """Return the least curvature·‖a − target‖² + penalty(a) − y·a under the rules alone."""
        import cvxpy as cp

        with cvxpy_turn():
            a = self._point
            cost, constraints = self._cost - multiplier @ a, self._constraints
            if curvature:
                least = self._refereed(cp.sum_squares(a - target) + cost / curvature, constraints)
            else:  # A box around the hull keeps the bound finite.
                least = self._refereed(cost, [*constraints, cp.abs(a) <= self._reach])
        return -np.inf if least is None else least * (curvature or 1.0)

    def assess(self, point: Floats) -> tuple[float, float]:
        """Return the penalty at a point, and its worst violation as a share of the data's range."""
        import cvxpy as cp

        with cvxpy_turn():
            if self._auxiliary:
                distance = cp.norm(self._point - point, "inf")
                violation = self._refereed(distance, self._constraints)
                if violation is None:
                    return np.inf, np.inf
                cost = self._refereed(
                    self._cost, [*self._constraints, distance <= violation + 1e-10]
                )
                return np.inf if cost is None else cost, violation
            self._point.value = point
            violations = [np.max(constraint.violation()) for constraint in self._constraints]
            cost, violation = np.nan_to_num(
                [self._cost.value, np.max([0.0, *violations])], nan=np.inf, posinf=np.inf
            )
        return float(cost), float(violation)

    def _step_problem(self, rows: Any, target: Any, weight: Any) -> tuple[Any, Any]:
        import cvxpy as cp

        a, w = self._point, cp.Variable(rows.shape[0])
        cost = cp.sum_squares(a - target) + weight * self._cost
        constraints = [rows.T @ w == a, w >= 0, cp.sum(w) == 1, *self._constraints]
        return cp.Problem(cp.Minimize(cost), constraints), w

    def _refereed(self, cost: Any, constraints: list[Any]) -> float | None:
        """Return the least cost, or None unless the referee reaches full accuracy."""
        import cvxpy as cp

        problem = cp.Problem(cp.Minimize(cost), constraints)
        for accuracy in _REFEREE_ACCURACIES:
            if _REFEREE.run(problem, self._point, accuracy).status == "optimal":
                return float(problem.value)
        return None

    def _of_unit_size(self, constraint: Any, probes: Floats) -> Any:
        """Divide a constraint by its range over the data, so that tolerances ignore its units."""
        import cvxpy as cp
        from cvxpy.constraints import Equality, Inequality

        if not isinstance(constraint, Equality | Inequality):
            return constraint
        for variable in self._auxiliary:
            variable.save_value(np.zeros(variable.shape))
        values, sides = [], []
        for probe in probes:
            self._point.value = probe
            values.append(constraint.expr.value)
            sides.append(np.maximum(*(np.abs(side.value) for side in constraint.args)))
        spread = np.ma.filled(np.ma.masked_invalid(values).ptp(axis=0), 0)
        magnitude = np.ma.filled(np.ma.masked_invalid(sides).max(axis=0), 0)
        # A quantity that is constant over the data, such as a total of shares, varies by rounding.
        noise = _ROUNDING * np.maximum(magnitude, self._data_size)
        size = np.where(
            spread > noise, spread, np.where(magnitude > noise, magnitude, self._data_size)
        )
        scaled = cp.multiply(1 / size, constraint.expr)
        return scaled == 0 if isinstance(constraint, Equality) else scaled <= 0


def _as_constraints(written: Any, index: int) -> list[Any]:
    import cvxpy as cp

    if written is None:
        return []
    constraints = list(written) if hasattr(written, "__iter__") else [written]
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise ValueError(
                f"constraints(a, {index}) must return a list of CVXPY constraints on archetype "
                f"{index}, such as [a[0] >= 0], but it holds {constraint!r}."
            )
        if not constraint.is_dcp():
            raise ValueError(
                f"A constraint on archetype {index} is not convex by CVXPY's rules (DCP). Write "
                "it as convex <= concave, or as affine == affine."
            )
    return constraints


def _as_penalty(written: Any, index: int) -> Any:
    import cvxpy as cp

    if written is None or isinstance(written, int | float):
        return cp.Constant(written or 0.0)
    if not (isinstance(written, cp.Expression) and written.is_scalar()):
        raise ValueError(
            f"penalty(a, {index}) must return one number for archetype {index}, as a CVXPY "
            "expression such as cp.norm1(a - prior). Add up a vector with cp.sum."
        )
    if not written.is_convex():
        raise ValueError(
            f"The penalty on archetype {index} is not convex by CVXPY's rules (DCP). Build it from "
            "convex atoms with non-negative factors."
        )
    return cp.sum(written)
