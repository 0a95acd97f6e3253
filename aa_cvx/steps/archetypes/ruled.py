"""An archetype under a user's rules: its A-step, its pricing and its bound."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.cvxpy_lock import exclusive_cvxpy
from aa_cvx._util.errors import InputError
from aa_cvx.backends import Backend, CvxpyBackend, Work
from aa_cvx.backends.assistance import Solver
from aa_cvx.backends.column_generation import generate_columns
from aa_cvx.qp.certificate import FEASIBILITY_TOL
from aa_cvx.qp.support import Mask
from aa_cvx.steps.hull.archetype import Archetype
from aa_cvx.steps.quadratic import PROXIMAL_CURVATURE
from aa_cvx.steps.rules.program import (
    attempts,
    backend_for_rules,
    note_trouble,
    without_strays,
    zoom_for,
)
from aa_cvx.steps.rules.rule import ACCURATE_BACKEND, Rule

# CVXPY's memory grows too fast beyond this many parameter entries.
_MOST_PARAMETER_ENTRIES = 4000
_SIZE_STEP = 32
_GAIN_FROM_WARM_STARTS = ("osqp", "scs")
_NARROW = 1e-2


@dataclass(frozen=True, eq=False)
class RuledAnswer:
    """A solver's weights, and its multiplier y of the constraint a = Xᵀw."""

    weights: Floats
    multiplier: Floats


@dataclass(slots=True)
class ConstrainedArchetype(Archetype):
    """An archetype under rules, whether they are its own or shared with the others.

    Attributes
    ----------
    violation : float
        By how much the constraints are missed.
    has_stalled : bool
        Whether its last step gained nothing.
    """

    violation: float = 0.0
    has_stalled: bool = False

    def forgotten(self) -> Self:
        return self  # CVXPY solves the step from scratch anyway.

    def worth_keeping(self, named: Mask) -> Indices:
        # At a kink the multiplier is not unique, and a row of weight zero may be what pins it down.
        # Dropping rows only after a gain makes column generation end.
        return np.arange(len(named)) if self.has_stalled else Archetype.worth_keeping(self, named)

    def infeasibility(self) -> float:
        return max(Archetype.infeasibility(self), self.violation)


@dataclass(slots=True)
class RuledArchetype(ConstrainedArchetype):
    """An archetype whose block is h(a) = curvature·‖a − target‖² + penalty(a), under constraints.

    For any y, min_a [h(a) − y·a] + min_i y·x_i is a lower bound on h over the hull. The multiplier
    of a = Xᵀw makes it tight, so that is the direction for pricing.

    Attributes
    ----------
    multiplier : ndarray of shape (d,), or None
        None while the rule does not bind, and the plain direction serves.
    in_proof : bool
        Whether its steps are the certifier's, which go to the accurate solver.
    """

    rule: Rule = field(kw_only=True)
    multiplier: Floats | None = None
    in_proof: bool = False

    @classmethod
    def near(
        cls, start: Archetype, rule: Rule, price: Callable[..., Any], backend: Backend
    ) -> "RuledArchetype":
        """Put an archetype under its rule, and move it to a point of the hull that meets it.

        While the working set has no such point, `price` adds rows that come nearer to the allowed
        set. If none does, no point of the whole hull meets the rule.
        """

        def solve(_: int, a: RuledArchetype) -> RuledArchetype:
            return a if a.is_allowed else a._at(_approach(rule, a.rows.dense()))

        def solve_quickly(_: int, a: RuledArchetype) -> RuledArchetype:
            answer = None if a.is_allowed else a._by_least_squares(start.point, 1.0)
            return a._at(answer) if answer else a

        def extend(_: list[int], sets: list[RuledArchetype]) -> list[RuledArchetype]:
            return sets if sets[0].is_allowed else price(sets, start.point[None], [1e-10])[0]

        first = cls(*start.parts(), *rule.value(start.point), rule=rule)
        if rule.quick_form(backend):
            (first,) = generate_columns([first], solve_quickly, extend)
        (archetype,) = generate_columns([first], solve, extend)
        if not archetype.is_allowed:
            raise InputError(
                f"No point of the data's hull meets the rules of {rule.name}. Loosen "
                "them, or inflate the hull with relax."
            )
        return archetype

    @property
    def is_allowed(self) -> bool:
        """Whether the point meets the constraints and has a finite penalty."""
        return self.violation <= FEASIBILITY_TOL and self.penalty < np.inf

    def stepped(
        self, target: Floats, curvature: float, solver: Solver, tolerance: float
    ) -> tuple[Archetype, Work]:
        if self.multiplier is None and not self.rule.has_penalty:
            free, work = Archetype.stepped(self, target, curvature, solver, tolerance)
            violation = self.rule.value(free.point)[1]
            if violation <= FEASIBILITY_TOL / 100:
                moved = replace(self, weights=free.weights, point=free.point, dual=free.dual)
                return replace(moved, violation=violation, has_stalled=False, target=target), work

        backend = ACCURATE_BACKEND if self.in_proof else solver.backend
        value, best = self._value(target, curvature), None
        for answer, status in self._answers(target, curvature, tolerance, backend, self.in_proof):
            if answer is None:
                continue
            moved = self._at(answer)
            gain = value - moved._value(target, curvature)
            if moved.is_allowed and gain >= -min(1e-9, tolerance):
                best = replace(moved, has_stalled=gain <= tolerance)
            elif status == "optimal" and gain <= tolerance:
                # The archetype is optimal already, within the slack that constraints are given.
                best = replace(self, multiplier=answer.multiplier, dual=None, has_stalled=True)
            if best and status == "optimal":
                break
        if best is None:
            if not self.rule.quick_form(backend):
                note_trouble(self.rule, backend_for_rules(backend), status)
            return replace(self, has_stalled=True, target=target), Work(failed=1)
        difference = best.direction(target) - Archetype.direction(best, target)
        binds = self.rule.has_penalty or np.abs(difference).max() > 1e-2 * tolerance**0.5
        best = replace(best, multiplier=best.multiplier if binds else None, target=target)
        return best, Work(solved=0 if self.in_proof else 1)

    def gain_of(self, backend: CvxpyBackend, curvature: float, tolerance: float) -> float:
        """Return what a backend's own answer to the last step gains, in squared distance."""
        target = self.target
        assert target is not None
        for answer, status in self._answers(target, curvature, tolerance, backend, is_cold=True):
            if answer is None or status != "optimal":
                continue
            if (moved := self._at(answer)).is_allowed:
                return self._value(target, curvature) - moved._value(target, curvature)
        return np.nan

    def for_proof(self) -> Archetype:
        return replace(self, in_proof=True)

    def direction(self, target: Floats) -> Floats:
        return Archetype.direction(self, target) if self.multiplier is None else self.multiplier

    def excess(self, target: Floats, curvature: float, gap: float, tolerance: float) -> float:
        if self.multiplier is None and not self.rule.has_penalty:
            # The bound without the constraints holds with them too.
            return Archetype.excess(self, target, curvature, gap, tolerance)
        return self._bound(target, curvature, curvature, gap, tolerance)

    def tangent_excess(
        self, target: Floats, curvature: float, gap: float, tolerance: float
    ) -> float:
        if self.multiplier is None and not self.rule.has_penalty:
            return curvature * gap
        return self._bound(target, curvature, 0.0, gap, tolerance)

    def _bound(
        self, target: Floats, curvature: float, certain: float, gap: float, tolerance: float
    ) -> float:
        """Bound the excess of a block of whose curvature only a `certain` part can be relied on."""
        unit = curvature or PROXIMAL_CURVATURE
        slope = 2 * curvature * (self.point - target) - unit * self.direction(target)
        least = _lower_bound(self.rule, self.point, slope, certain, self.penalty, tolerance)
        if least == -np.inf and certain:  # A tiny curvature magnifies the rest past any solver.
            least = _lower_bound(self.rule, self.point, slope, 0.0, self.penalty, tolerance)
        return unit * gap - least

    def reseeded(self, seed: Archetype) -> Archetype:
        penalty, violation = self.rule.value(seed.point)
        if violation > FEASIBILITY_TOL or penalty > self.penalty:
            return self
        return RuledArchetype(*seed.parts(), penalty, violation, rule=self.rule)

    def _answers(
        self,
        target: Floats,
        curvature: float,
        tolerance: float,
        backend: Backend,
        is_cold: bool = False,
    ) -> Iterator[tuple[RuledAnswer | None, str]]:
        """Yield each attempt at the step: its answer if it has one, and its status."""
        if self.rule.quick_form(backend):
            answer = self._by_least_squares(target, curvature)
            yield answer, "optimal" if answer else "failed"
            return
        backend = backend_for_rules(backend)
        step = partial(_solve_step, self.rule, self.rows.dense(), self.point, target, curvature)
        for number, (accuracy, options) in enumerate(attempts(backend)):
            yield step(tolerance, backend, accuracy, is_cold or number > 0, **options)

    def _by_least_squares(self, target: Floats, curvature: float) -> RuledAnswer | None:
        form, point = self.rule.least_squares, self.point[None]
        assert form
        Q, descent = np.full((1, 1), curvature), curvature * (target - point)
        found = form.solve([self.rows.dense() - point], point, Q, descent)
        return found and RuledAnswer(found[0][0], found[1][0] / curvature)

    def _value(self, target: Floats, curvature: float) -> float:
        return float(np.square(self.point - target).sum()) + self.penalty / curvature

    def _at(self, answer: RuledAnswer) -> "RuledArchetype":
        weights = without_strays(answer.weights)
        point = self.rows.mix(weights)
        penalty, violation = self.rule.value(point)
        return replace(
            self,
            weights=weights,
            point=point,
            penalty=penalty,
            violation=violation,
            multiplier=answer.multiplier,
            dual=None,
        )


def _solve_step(
    rule: Rule,
    rows: Floats,
    start: Floats,
    target: Floats,
    curvature: float,
    tolerance: float,
    backend: CvxpyBackend,
    accuracy: float,
    is_cold: bool,
    **options: Any,
) -> tuple[RuledAnswer | None, str]:
    """Minimise ‖a − target‖² + penalty(a)/curvature under the rule, with a = rowsᵀw.

    The solver sees it from the point `start`, magnified if `tolerance` is below its accuracy.
    Unless `is_cold`, it gets a compiled problem, and starts from its own last answer to that.
    Returns the answer, or None if there is none, and the solver's status.
    """
    import cvxpy as cp

    # Some rows come twice, so that working sets of many sizes share one compiled problem.
    copies = np.resize(np.arange(len(rows)), -(-len(rows) // _SIZE_STEP) * _SIZE_STEP)
    rows, zoom = rows[copies], zoom_for(tolerance)
    q, d = rows.shape
    numbers = (
        zoom * (rows - start) / rule.widths,
        zoom * (target - start),
        zoom * start / rule.widths,
        zoom,
        zoom**2 / curvature,
    )
    with exclusive_cvxpy():
        if is_cold or q * d > _MOST_PARAMETER_ENTRIES:
            problem, w = _form(rule, *numbers)
        else:
            if (q, backend.solver) not in rule.compiled:
                inputs = [cp.Parameter(np.shape(n), nonneg=np.ndim(n) == 0) for n in numbers]
                rule.compiled[q, backend.solver] = (*_form(rule, *inputs), inputs)
            problem, w, inputs = rule.compiled[q, backend.solver]
            for parameter, value in zip(inputs, numbers, strict=True):
                parameter.value = value
            options["warm_start"] = backend.solver in _GAIN_FROM_WARM_STARTS
        answer = backend.run(problem, w, accuracy, general=True, **options)
        multiplier = problem.constraints[2].dual_value
    weights = np.bincount(copies, np.maximum(answer.weights[0], 0))
    if not (np.isfinite(weights).all() and weights.sum() > 0 and multiplier is not None):
        return None, answer.account
    multiplier = np.ravel(multiplier) / rule.widths / zoom
    return RuledAnswer(weights / weights.sum(), multiplier), answer.status


def _approach(rule: Rule, rows: Floats) -> RuledAnswer:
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


def _lower_bound(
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
