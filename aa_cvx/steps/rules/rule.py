"""Users' rules on one block of variables, rewritten in the normalised units that solvers see."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.cvxpy_lock import exclusive_cvxpy
from aa_cvx._util.errors import InputError
from aa_cvx.backends import Backend, CvxpyBackend
from aa_cvx.backends.interface import InPlaceBackend
from aa_cvx.data import Data
from aa_cvx.data.sampling import spread_rows
from aa_cvx.model.rounded_rules import StoredRows
from aa_cvx.model.rules import Rules, Written
from aa_cvx.steps.rules.by_least_squares import LeastSquaresForm

# Bounds and questions of feasibility need many digits, so they go to an interior-point solver.
ACCURATE_BACKEND = CvxpyBackend("clarabel")
_ACCURACIES = (1e-11, 1e-9, 1e-8, 1e-7, 1e-6)
# Steps under users' rules are as accurate as a solver's tolerance, in normalised units.
RULE_ACCURACY = 1e-10
PROBES = 16
_ROUNDING = 1e-13
# The atoms with f(s·x) = s·f(x) for s > 0, by the names of their classes.
_HOMOGENEOUS = (
    *("abs", "norm1", "norm_inf", "Pnorm", "PnormApprox"),
    *("maximum", "minimum", "max", "min", "sum_largest"),
)


@dataclass(frozen=True, eq=False)
class Frame:
    """How a block's normalised values v relate to what the user sees: mean + lengths·v.

    Attributes
    ----------
    widths : ndarray
        The spread of each entry of v. It has the block's shape.
    probes : ndarray
        Some values of v, which show how large each constraint's values are.
    objective_unit : float
    box : ndarray, optional
        A bound on the size of v / widths within the hull.
    stored : StoredRows, optional
        The rows that v is a mix of, whose rounding a constraint must allow for.
    """

    mean: Floats | float
    lengths: Floats | float
    widths: Floats
    probes: Floats
    objective_unit: float
    box: Any = None
    stored: StoredRows | None = None

    @classmethod
    def of_an_archetype(cls, data: Data, inflation: float, objective_unit: float) -> "Frame":
        """Measure the frame of one archetype, in a hull that is so much wider than the data's."""
        units, farthest = data.units, data.farthest_rows(1)
        probes = data.rows(np.union1d(spread_rows(data, PROBES)[0], farthest.index)).dense()
        # A row of share s is at most 1/√s deviations from the mean, in any column.
        least_share = data.shares_of(data.present()).min()
        distance, deviations = inflation * np.sqrt([-farthest.score[0, 0], 1 / least_share])
        widths = units.deviation / units.lengths
        widths = np.maximum(widths, np.min(widths, initial=1.0, where=units.varies))
        box = np.minimum(distance / widths, deviations)
        stored = StoredRows(data, inflation)
        return cls(units.mean, units.lengths, widths, probes, objective_unit, box, stored)

    def repeated(self, k: int) -> "Frame":
        """Return the frame of k such blocks, one in each row."""
        picks = np.random.default_rng(0).integers(len(self.probes), size=(2 * PROBES, k))
        return replace(self, widths=np.tile(self.widths, (k, 1)), probes=self.probes[picks])


def options_for_rows(backend: CvxpyBackend, accuracy: float, n_rows: int) -> dict[str, Any]:
    """Let Clarabel's gap, which is a sum, grow with the rows. Past its reach it only crawls."""
    if backend.solver != "clarabel" or n_rows == 1:
        return {}
    return {"tol_gap_abs": n_rows * accuracy / 10, "max_iter": 50 if accuracy < 1e-8 else 200}


def rules_of_each(rules: Rules, frame: Frame, indices: Iterable[int]) -> dict[int, "Rule"]:
    """Write the rules on single archetypes, for those that have any."""
    each = {
        index: Rule(f"archetype {index}", partial(rules.expression, index=index), frame)
        for index in indices
    }
    owners: dict[int, int] = {}
    for index, rule in each.items():
        for variable in rule.auxiliary:
            if owners.setdefault(variable.id, index) != index:
                raise InputError(
                    f"The rules of archetypes {owners[variable.id]} and {index} share the CVXPY "
                    f"variable {variable.name()}, but a rule can bind only one archetype. Create "
                    "helper variables inside the function, or use archetype_rules."
                )
    return {index: rule for index, rule in each.items() if rule}


class Rule:
    """The penalty and the constraints that `write` puts on a block. It is false if there are none.

    Attributes
    ----------
    name : str
        What messages call the block.
    position : cvxpy.Variable
        The block in multiples of `widths`, so that a solver sees a narrow column as well as a wide
        one. `penalty` and `constraints` are expressions of it.
    point : cvxpy.Expression
        The block's normalised value.
    compiled : dict
        Its steps with CVXPY parameters, by the size of the working set and the solver.
    trouble : str
        Which solver last failed on them, and why.
    """

    def __init__(self, name: str, write: Callable[[Any], Written], frame: Frame) -> None:
        import cvxpy as cp

        self.name, self.widths, self.box = name, frame.widths, frame.box
        self.compiled: dict[tuple[int, str], Any] = {}
        self.trouble = ""
        self._data_size = float(np.min(frame.lengths))
        with exclusive_cvxpy():
            self.position = cp.Variable(self.widths.shape, name=name.replace(" ", "_"))
            self.point = cp.multiply(self.widths, self.position)
            mean = np.broadcast_to(frame.mean, self.widths.shape)
            penalty, written = write(mean + cp.multiply(frame.lengths * self.widths, self.position))
            self.has_penalty = not (penalty.is_constant() and penalty.value == 0)
            variables = cp.Problem(cp.Minimize(penalty), written).variables()
            self.auxiliary = [v for v in variables if v is not self.position]
            if any(v.attributes["integer"] or v.attributes["boolean"] for v in self.auxiliary):
                raise InputError(
                    f"The rules of {name} use integer variables, so they are not convex. Use "
                    "continuous ones."
                )
            # Outside its domain an atom such as inv_pos still evaluates, to a wrong number.
            parts = [penalty, *(side for constraint in written for side in constraint.args)]
            domain = [limit for part in parts for limit in part.domain if limit.is_dcp()]
            self._probes = frame.probes
            self.penalty = with_unit_atoms(penalty, self._probed) / frame.objective_unit
            self.constraints = [part for c in written for part in self._scaled(c, frame.stored)]
            self.constraints += [part for c in domain for part in self._scaled(c)]

    @cached_property
    def least_squares(self) -> LeastSquaresForm | None:
        """The form in which the search solves steps under this rule, if it has one."""
        with exclusive_cvxpy():
            return LeastSquaresForm.of(self.position, self.penalty, self.constraints, self.widths)

    @cached_property
    def limits(self) -> tuple[Floats, Floats] | None:
        """G and h, if all that the rule says is ⟨G_i, point⟩ ≤ h_i."""
        is_linear = not (self.has_penalty or self.auxiliary)
        return self.least_squares.limits() if is_linear and self.least_squares else None

    def quick_form(self, backend: Backend) -> LeastSquaresForm | None:
        """Return that form for the compiled solver, which cannot follow a rule by itself."""
        return self.least_squares if isinstance(backend, InPlaceBackend) else None

    def __bool__(self) -> bool:
        return bool(self.constraints) or self.has_penalty

    def value(self, point: Floats, total: bool = False) -> tuple[float, float]:
        """Return a point's penalty, and its worst or `total` violation as a share of the range."""
        import cvxpy as cp

        if self.limits:  # One product takes a small part of the time that CVXPY's expressions do.
            G, h = self.limits
            misses = np.maximum(G.reshape(len(h), point.size) @ point.ravel() - h, 0)
            return 0.0, _or_infinite(float(misses.sum() if total else misses.max(initial=0)))
        with exclusive_cvxpy():
            if self.auxiliary:
                distance = cp.max(cp.abs(self.position - point / self.widths))
                violation = self.least(distance)[0]
                if violation == np.inf:
                    return np.inf, np.inf
                return self.least(self.penalty, distance <= violation + 1e-10)[0], violation
            self.position.save_value(point / self.widths)  # Setting `value` would check it slowly.
            penalty = float(self.penalty.value) if self.has_penalty else 0.0
            misses = np.concatenate([[0.0], *(np.ravel(c.violation()) for c in self.constraints)])
        violation = float(misses.sum() if total else misses.max())
        return _or_infinite(penalty), _or_infinite(violation)

    def least(
        self, cost: Any, *more: Any, first: float | None = None, n_rows: int = 1
    ) -> tuple[float, float]:
        """Minimise `cost` under the constraints and `more`; return the value and its accuracy.

        Both are infinite if the solver reaches no accuracy at all. It tries none finer than
        `first`, which is for each of `n_rows` independent rows.
        """
        import cvxpy as cp

        problem = cp.Problem(cp.Minimize(cost), [*self.constraints, *more])
        accuracies = list(_ACCURACIES)
        if first is not None:
            accuracies = [first, *(a for a in _ACCURACIES if a > first)]
        for accuracy in accuracies:
            options = options_for_rows(ACCURATE_BACKEND, accuracy, n_rows)
            status = ACCURATE_BACKEND.run(problem, self.position, accuracy, **options).account
            if status == "optimal":
                # `problem.value` would be infinite a hair outside the domain of an atom.
                least = float(problem.solution.opt_val)
                return least, accuracy / 10 * (n_rows + abs(least))
        self.trouble = (
            f"Clarabel could not bound the rules of {self.name}: its status was "
            f"{status!r}. Write them with numbers of similar size."
        )
        return np.inf, np.inf

    def is_contradicted(self, *more: Any) -> bool:
        """Say whether the accurate solver proves that nothing meets the constraints and `more`."""
        import cvxpy as cp

        problem = cp.Problem(cp.Minimize(0), [*self.constraints, *more])
        return "infeasible" in ACCURATE_BACKEND.run(problem, self.position, 1e-7).status

    def _probed(self, expression: Any, points: Iterable[Floats] | None = None) -> np.ma.MaskedArray:
        """Evaluate an expression at each probe, or at other points, and mask what is not finite."""
        for variable in self.auxiliary:
            variable.value = variable.project(np.zeros(variable.shape))
        values = []
        for point in self._probes if points is None else points:
            self.position.value = point / self.widths
            values.append(expression.value)
        return np.ma.masked_invalid(values)

    def _scaled(self, constraint: Any, stored: StoredRows | None = None) -> list[Any]:
        """Divide a constraint by its range over the data, so that tolerances ignore its units.

        Where the `stored` rows meet it but for their rounding, it gets that much slack.
        """
        import cvxpy as cp
        from cvxpy.constraints import Equality, Inequality

        if not isinstance(constraint, Equality | Inequality):
            return [constraint]
        spread = np.ma.filled(self._probed(constraint.expr).ptp(axis=0), 0)
        sides = (np.ma.filled(abs(self._probed(side)).max(axis=0), 0) for side in constraint.args)
        magnitude = np.maximum(*sides)
        # A quantity that is constant over the data, such as a total of shares, varies by rounding.
        noise = _ROUNDING * np.maximum(magnitude, self._data_size)
        size = np.where(
            spread > noise, spread, np.where(magnitude > noise, magnitude, self._data_size)
        )

        def misses(points: Iterable[Floats]) -> Floats:
            return self._probed(constraint.expr, points).filled(np.nan)

        slack = np.zeros(constraint.shape)
        if stored and (allowance := stored.allowance(misses, self.widths.shape)):
            slack, size = allowance[0], np.where(allowance[1] > 0, allowance[1], size)
        scaled = cp.multiply(1 / size, with_unit_atoms(constraint.expr, self._probed))
        if isinstance(constraint, Inequality):
            return [scaled <= slack / size]
        if not slack.any():
            return [scaled == 0]
        scaled, band = cp.vec(scaled, order="C"), np.ravel(slack / size)
        loose, exact = np.flatnonzero(band), np.flatnonzero(band == 0)
        limits = [scaled[loose] <= band[loose], -scaled[loose] <= band[loose]]
        return [*limits, scaled[exact] == 0] if len(exact) else limits


def _or_infinite(value: float) -> float:
    return np.inf if np.isnan(value) else value


def with_unit_atoms(expression: Any, probed: Callable[[Any], Any]) -> Any:
    """Write each f(x) of degree p as s^p·f(x/s), where s is the largest x that `probed` gives.

    CVXPY gives each atom a hidden variable as large as its argument, and solvers measure their
    tolerances against the largest variable. In the data's units, that one could swamp the weights.
    """
    if not expression.args or expression.is_affine():
        return expression
    arguments = [with_unit_atoms(argument, probed) for argument in expression.args]
    degree, count = _degree(expression)
    size = max((np.ma.filled(abs(probed(a)), 0).max() for a in arguments[:count]), default=0)
    if not 1e-100 < size < 1e100:
        return expression.copy(arguments)
    scaled = [argument / size for argument in arguments[:count]]
    return size**degree * expression.copy(scaled + arguments[count:])


def _degree(atom: Any) -> tuple[float, int]:
    """Return an atom's degree, and in how many of its first arguments it has that degree."""
    name = type(atom).__name__
    if name in _HOMOGENEOUS:
        return 1, len(atom.args)
    if name in ("quad_over_lin", "QuadForm"):
        return 2, 1
    if name in ("power", "Power", "PowerApprox") and abs(atom.p.value) <= 2:
        return float(atom.p.value), 1
    return 1, 0
