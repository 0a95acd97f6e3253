"""One A-step for all archetypes together, since single steps would jam on a rule that they share.

Each archetype keeps its own working set. For any multipliers y_l of z_l = Xᵀw_l, a row can lower
the optimum by no more than y_l·(z_l − x). So pricing with them is exact, as for a single step.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.errors import InputError
from aa_cvx.backends import Backend, Work
from aa_cvx.backends.column_generation import generate_columns
from aa_cvx.backends.cvxpy_backend import exclusive_cvxpy
from aa_cvx.model.rule import Rule
from aa_cvx.model.steps.archetype import Archetype, FixedArchetype, points_of
from aa_cvx.model.steps.quadratic import Quadratic
from aa_cvx.model.steps.ruled_program import (
    RuledProgram,
    note_trouble,
    solver_for_rules,
    without_strays,
)
from aa_cvx.qp.certificate import FEASIBILITY_TOL
from aa_cvx.qp.support import Mask

Archetypes = list[Archetype]
Pricing = Callable[[Sequence[Archetype], Floats, Floats], tuple[Archetypes, Floats]]

# In the search for a first allowed point, a row must come so much nearer to the allowed set.
_LEAST_APPROACH = 1e-10


@dataclass(slots=True)
class JointArchetype(Archetype):
    """An archetype that moves only with the others. `dual` is half its multiplier."""

    violation: float = 0.0
    has_stalled: bool = False

    def stretched(self, stretch: Floats) -> Archetype:
        return self

    def worth_keeping(self, named: Mask) -> Indices:
        # Multipliers are not unique, so only dropping rows after a gain makes the pricing end.
        return np.arange(len(named)) if self.has_stalled else Archetype.worth_keeping(self, named)

    def infeasibility(self) -> float:
        return max(Archetype.infeasibility(self), self.violation)


class JointSteps:
    """The joint A-steps under one rule. The last archetype carries the whole penalty."""

    def __init__(self, rule: Rule, price: Pricing) -> None:
        self._rule, self._price = rule, price

    def allowed(self, archetypes: Sequence[Archetype]) -> Archetypes:
        """Put archetypes under the rule, and move them to points of the hull that meet it."""
        import cvxpy as cp

        def approach(current: Archetypes) -> Archetypes:
            if _is_allowed(current):
                return current
            with exclusive_cvxpy():
                offset = cp.Variable(self._rule.position.size)
                hull = _Hulls(self._rule, current, 1.0)
                start = (points_of(current) / self._rule.widths).ravel()
                links = hull.reaching(cp.vec(self._rule.position, order="C") - start + offset)
                self._rule.least(cp.norm(offset), *links)
            if hull.weights.value is None:
                raise InputError(
                    "No archetypes at all meet the rules on them: the constraints contradict each "
                    "other. Loosen them."
                )
            return self._judged(hull.archetypes(hull.weights.value))

        first = [
            a if isinstance(a, FixedArchetype) else JointArchetype(*a.parts()) for a in archetypes
        ]
        found, _ = self._generate(self._judged(first), approach, _LEAST_APPROACH, _is_allowed)
        if not _is_allowed(found):
            has_fixed = isinstance(found[0], FixedArchetype)
            raise InputError(
                "No points of the data's hull meet the rules on the archetypes. Loosen them, or "
                "inflate the hull with relax."
                + " The fixed archetypes are the first rows of Z, and must meet them too."
                * has_fixed
            )
        return found

    def solve(
        self,
        archetypes: Archetypes,
        quadratic: Quadratic,
        backend: Backend,
        tolerance: float,
        enough: float,
    ) -> tuple[Archetypes, Work]:
        """Solve the step to `tolerance`, adding rows while they could gain more than `enough`."""
        solver, work = solver_for_rules(backend), Work()

        def step(current: Archetypes) -> Archetypes:
            nonlocal work
            value = _value(quadratic, current)
            program, hull = self._program(current, quadratic, tolerance)
            for answer in program.answers(solver, hull.weights):
                moved = hull.archetypes(answer.weights)
                if answer.status != "optimal" or not np.isfinite(points_of(moved)).all():
                    continue
                moved = self._judged(moved)
                gain = value - _value(quadratic, moved)
                is_better = _is_allowed(moved) and gain >= -min(1e-9, tolerance)
                # If nothing is gained, `current` is optimal within the constraints' slack.
                if is_better or gain <= tolerance:
                    work += Work(solved=1)
                    kept = moved if is_better else hull.with_multipliers(current)
                    return _stalled(kept, gain <= tolerance)
            note_trouble(self._rule, solver, answer.account)
            work += Work(failed=1)
            return _stalled(current, True)

        return self._generate(archetypes, step, enough)[0], work

    def least_change(
        self, archetypes: Archetypes, quadratic: Quadratic, tolerance: float, tangent: bool = False
    ) -> float:
        """Bound the quadratic's change plus the penalty from below, over the whole hull.

        With `tangent` it has no curvature, and the archetypes must be at its origin.
        """
        bounds: list[float] = []
        change = quadratic.change(points_of(archetypes))

        def step(current: Archetypes) -> Archetypes:
            program, hull = self._program(current, quadratic, tolerance, tangent)
            bounds.append(program.lower_bound(current[-1].penalty))
            return _stalled(hull.with_multipliers(current), True)

        # The points stay put, so each gap is counted from the best candidate instead.
        _, gaps = self._generate(archetypes, step, tolerance, from_candidates=True)
        return change + bounds[-1] - float(gaps.sum())

    def _generate(
        self,
        start: Archetypes,
        step: Callable[[Archetypes], Archetypes],
        tolerance: float,
        is_done: Callable[[Archetypes], bool] = lambda _: False,
        from_candidates: bool = False,
    ) -> tuple[Archetypes, Floats]:
        """Alternate a step with pricing; return the archetypes, and the gaps of the last step."""
        gaps = np.zeros(len(start))

        def price(_: list[int], sets: list[Archetypes]) -> list[Archetypes]:
            (current,) = sets
            if is_done(current):
                return sets
            slack = np.array([_slack(a) if from_candidates else 0.0 for a in current])
            renewed, found = self._price(
                current, points_of(current), slack + tolerance / len(start)
            )
            gaps[:] = np.maximum(found - slack, 0)
            return sets if all(a is b for a, b in zip(renewed, current, strict=True)) else [renewed]

        return generate_columns([start], lambda _, current: step(current), price)[0], gaps

    def _program(
        self, archetypes: Archetypes, quadratic: Quadratic, tolerance: float, tangent: bool = False
    ) -> tuple[RuledProgram, "_Hulls"]:
        Z, matrix = points_of(archetypes), None if tangent else quadratic.matrix()
        with exclusive_cvxpy():
            program = RuledProgram(self._rule, Z, matrix, quadratic.descent_at(Z), tolerance)
            hull = _Hulls(self._rule, archetypes, program.zoom)
            program.links += hull.reaching(program.move)
        return program, hull

    def _judged(self, archetypes: Sequence[Archetype]) -> Archetypes:
        penalty, violation = self._rule.value(points_of(archetypes))
        *others, last = (
            replace(a, penalty=0.0, violation=violation) if isinstance(a, JointArchetype) else a
            for a in archetypes
        )
        return [*others, replace(last, penalty=penalty)]


class _Hulls:
    """The weights of all archetypes on their working sets, as one CVXPY variable."""

    def __init__(self, rule: Rule, archetypes: Archetypes, zoom: float) -> None:
        import cvxpy as cp

        self._archetypes, self._unit = archetypes, rule.widths[0] / zoom
        self._factor = 1 / (rule.widths[0] * zoom)  # The cost is magnified by the square of zoom.
        self._sizes = [len(a.index) for a in archetypes]
        self.weights = cp.Variable(sum(self._sizes), name="w")

    def reaching(self, move: Any) -> list[Any]:
        """Return the constraints under which the weights make this move, listed row by row."""
        edges = [
            ((a.rows.dense() - a.point) / self._unit * isinstance(a, JointArchetype)).T
            for a in self._archetypes
        ]
        sums = sparse.block_diag([np.ones((1, size)) for size in self._sizes], format="csr")
        self._link = sparse.block_diag(edges, format="csr") @ self.weights == move
        return [self._link, self.weights >= 0, sums @ self.weights == 1]

    def archetypes(self, weights: Floats) -> Archetypes:
        """Return the archetypes at a solver's weights, with its multipliers."""
        parts = map(without_strays, np.split(weights, np.cumsum(self._sizes)[:-1]))
        return self.with_multipliers(
            [
                replace(a, weights=w, point=a.rows.mix(w)) if isinstance(a, JointArchetype) else a
                for a, w in zip(self._archetypes, parts, strict=True)
            ]
        )

    def with_multipliers(self, archetypes: Archetypes) -> Archetypes:
        """Give archetypes the last solve's multipliers, in normalised units."""
        if self._link.dual_value is None:
            return archetypes
        multipliers = np.reshape(self._link.dual_value, (len(archetypes), -1)) * self._factor
        return [
            replace(a, dual=y / 2) if isinstance(a, JointArchetype) else a
            for a, y in zip(archetypes, multipliers, strict=True)
        ]


def _slack(archetype: Archetype) -> float:
    """Return by how much the best candidate is priced below the archetype's point."""
    if archetype.dual is None:
        return 0.0
    return 2 * float(archetype.dual @ archetype.point - archetype.rows.dot(archetype.dual).min())


def _value(quadratic: Quadratic, archetypes: Archetypes) -> float:
    return quadratic.change(points_of(archetypes)) + archetypes[-1].penalty


def _is_allowed(archetypes: Archetypes) -> bool:
    return archetypes[-1].infeasibility() <= FEASIBILITY_TOL and archetypes[-1].penalty < np.inf


def _stalled(archetypes: Archetypes, stalled: bool) -> Archetypes:
    return [
        replace(a, has_stalled=stalled) if isinstance(a, JointArchetype) else a for a in archetypes
    ]
