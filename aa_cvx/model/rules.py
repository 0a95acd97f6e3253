"""Users' own convex constraints and penalties, on one archetype at a time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.errors import InputError
from aa_cvx.backends import CvxpyBackend
from aa_cvx.backends.cvxpy_backend import exclusive_cvxpy
from aa_cvx.data import Data, Units
from aa_cvx.data.sampling import spread_rows
from aa_cvx.model.unit_atoms import with_unit_atoms

RuleFunction = Callable[[Any, int], Any]

# Bounds and questions of feasibility need many digits, so they go to an interior-point solver.
ACCURATE_SOLVER = CvxpyBackend("clarabel")
_ACCURACIES = (1e-11, 1e-9, 1e-8, 1e-7, 1e-6)
_PROBE_ROWS = 16
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Rules:
    """Σ_j penalty(z_j, j), subject to constraints(z_j, j), for archetypes in the data's units."""

    constraints: RuleFunction | None
    penalty: RuleFunction | None

    def __post_init__(self) -> None:
        for name, example in ("constraints", "[a[0] >= 0]"), ("penalty", "cp.norm1(a - prior[j])"):
            if (rule := getattr(self, name)) is not None and not callable(rule):
                raise InputError(
                    f"{name} must be a function of the archetype a and its number j, such as "
                    f"lambda a, j: {example}, but is {rule!r}."
                )

    def __bool__(self) -> bool:
        return bool(self.constraints or self.penalty)

    def expression(self, a: Any, index: int) -> tuple[Any, list[Any]]:
        """Return the penalty and the constraints of archetype `index`, given in CVXPY as `a`."""
        constraints = _as_constraints(self.constraints and self.constraints(a, index), index)
        return _as_penalty(self.penalty and self.penalty(a, index), index), constraints

    def on(self, data: Data, indices: Iterable[int], relax: float) -> dict[int, "Rule"]:
        """Write the rules in the data's normalised units, for those archetypes that have any."""
        if not self:
            return {}
        farthest = data.farthest_rows(1)
        probes = data.rows(np.union1d(spread_rows(data, _PROBE_ROWS)[0], farthest.index)).dense()
        # A row of share s is at most 1/√s deviations from the mean, in any column.
        least_share = (
            1 / data.shape[0] if data.shares is None else data.shares[data.present()].min()
        )
        reach = (1 + relax) * np.array([-farthest.score[0, 0], 1 / least_share]) ** 0.5
        rules = [Rule(self, index, data.units, probes, reach) for index in indices]
        owners: dict[int, int] = {}
        for rule in rules:
            for variable in rule.position, *rule.auxiliary:
                if owners.setdefault(variable.id, rule.index) != rule.index:
                    raise InputError(
                        f"The rules of archetypes {owners[variable.id]} and {rule.index} share the "
                        f"CVXPY variable {variable.name()}, but a rule can bind only one "
                        "archetype. Create helper variables inside the function."
                    )
        return {rule.index: rule for rule in rules if rule.constraints or rule.has_penalty}


class Rule:
    """The rules of one archetype, in normalised units.

    Parameters
    ----------
    probes : ndarray of shape (m, d)
        Some normalised rows, which show how large each constraint's values are.
    reach : ndarray of shape (2,)
        No point of the hull is farther from the origin, or more deviations from it in any column.

    Attributes
    ----------
    position : cvxpy.Variable of shape (d,)
        The archetype in multiples of `widths`, the columns' deviations, so that a solver sees a
        narrow column as well as a wide one. `penalty` and `constraints` are expressions of it.
    point : cvxpy.Expression of shape (d,)
        The archetype itself.
    box : ndarray of shape (d,)
        A bound on the size of `position` within the hull.
    compiled : dict
        Its A-steps with CVXPY parameters, by the size of the working set.
    trouble : str
        Which solver last failed on them, and why.
    """

    def __init__(
        self, rules: Rules, index: int, units: Units, probes: Floats, reach: Floats
    ) -> None:
        import cvxpy as cp

        self.index = index
        self.compiled: dict[int, Any] = {}
        self.trouble = ""
        unit = units.column_scale * units.scale
        widths = units.deviation / unit
        self.widths = np.maximum(widths, np.min(widths, initial=1.0, where=units.varies))
        self.box = np.minimum(reach[0] / self.widths, reach[1])
        self._data_size = float(unit.min())
        with exclusive_cvxpy():
            self.position = cp.Variable(len(units.mean), name=f"archetype_{index}")
            self.point = cp.multiply(self.widths, self.position)
            a = units.mean + cp.multiply(unit * self.widths, self.position)
            penalty, written = rules.expression(a, index)
            self.has_penalty = not (penalty.is_constant() and penalty.value == 0)
            variables = cp.Problem(cp.Minimize(penalty), written).variables()
            self.auxiliary = [v for v in variables if v is not self.position]
            if any(v.attributes["integer"] or v.attributes["boolean"] for v in self.auxiliary):
                raise InputError(
                    f"The rules of archetype {index} use integer variables, so they are not "
                    "convex. Use continuous ones."
                )
            # Outside its domain an atom such as inv_pos still evaluates, to a wrong number.
            parts = [penalty, *(side for constraint in written for side in constraint.args)]
            domain = [limit for part in parts for limit in part.domain if limit.is_dcp()]
            self._probes = probes / self.widths
            self.penalty = with_unit_atoms(penalty, self._probed) / units.scale**2
            self.constraints = [self._of_unit_size(c) for c in written + domain]

    def value(self, point: Floats) -> tuple[float, float]:
        """Return the penalty at a point, and its worst violation as a share of the data's range."""
        import cvxpy as cp

        with exclusive_cvxpy():
            if self.auxiliary:
                distance = cp.norm(self.position - point / self.widths, "inf")
                violation = self.least(distance)[0]
                if violation == np.inf:
                    return np.inf, np.inf
                return self.least(self.penalty, distance <= violation + 1e-10)[0], violation
            self.position.value = point / self.widths
            violations = [np.max(constraint.violation()) for constraint in self.constraints]
            penalty, violation = np.nan_to_num(
                [self.penalty.value, np.max([0.0, *violations])], nan=np.inf, posinf=np.inf
            )
        return float(penalty), float(violation)

    def least(self, cost: Any, *more: Any) -> tuple[float, float]:
        """Minimise `cost` under the constraints and `more`; return the value and its accuracy.

        Both are infinite if the solver reaches no accuracy at all.
        """
        import cvxpy as cp

        problem = cp.Problem(cp.Minimize(cost), [*self.constraints, *more])
        for accuracy in _ACCURACIES:
            status = ACCURATE_SOLVER.run(problem, self.position, accuracy).status
            if status == "optimal":
                return float(problem.value), accuracy / 10 * (1 + abs(problem.value))
        self.trouble = (
            f"Clarabel could not bound the rules of archetype {self.index}: its status was "
            f"{status!r}. Write them with numbers of similar size."
        )
        return np.inf, np.inf

    def _probed(self, expression: Any) -> np.ma.MaskedArray:
        """Evaluate an expression at each probe, and mask what is not finite."""
        for variable in self.auxiliary:
            variable.value = variable.project(np.zeros(variable.shape))
        values = []
        for probe in self._probes:
            self.position.value = probe
            values.append(expression.value)
        return np.ma.masked_invalid(values)

    def _of_unit_size(self, constraint: Any) -> Any:
        """Divide a constraint by its range over the data, so that tolerances ignore its units."""
        import cvxpy as cp
        from cvxpy.constraints import Equality, Inequality

        if not isinstance(constraint, Equality | Inequality):
            return constraint
        spread = np.ma.filled(self._probed(constraint.expr).ptp(axis=0), 0)
        sides = (np.ma.filled(abs(self._probed(side)).max(axis=0), 0) for side in constraint.args)
        magnitude = np.maximum(*sides)
        # A quantity that is constant over the data, such as a total of shares, varies by rounding.
        noise = _ROUNDING * np.maximum(magnitude, self._data_size)
        size = np.where(
            spread > noise, spread, np.where(magnitude > noise, magnitude, self._data_size)
        )
        scaled = cp.multiply(1 / size, with_unit_atoms(constraint.expr, self._probed))
        return scaled == 0 if isinstance(constraint, Equality) else scaled <= 0


def _as_constraints(written: Any, index: int) -> list[Any]:
    import cvxpy as cp

    if written is None:
        return []
    constraints = list(written) if hasattr(written, "__iter__") else [written]
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise InputError(
                f"constraints(a, {index}) must return a list of CVXPY constraints on archetype "
                f"{index}, such as [a[0] >= 0], but it holds {constraint!r}."
            )
        if not constraint.is_dcp():
            raise InputError(
                f"A constraint on archetype {index} is not convex by CVXPY's rules (DCP). Write "
                "it as convex <= concave, or as affine == affine."
            )
    return constraints


def _as_penalty(written: Any, index: int) -> Any:
    import cvxpy as cp

    if written is None or isinstance(written, int | float):
        return cp.Constant(written or 0.0)
    if not (isinstance(written, cp.Expression) and written.is_scalar()):
        raise InputError(
            f"penalty(a, {index}) must return one number for archetype {index}, as a CVXPY "
            "expression such as cp.norm1(a - prior). Add up a vector with cp.sum."
        )
    if not written.is_convex():
        raise InputError(
            f"The penalty on archetype {index} is not convex by CVXPY's rules (DCP). Build it from "
            "convex atoms with non-negative factors."
        )
    return cp.sum(written)
