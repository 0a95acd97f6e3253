"""An archetype under a user's rules: its A-step, its pricing and its bound."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.errors import InputError
from aa_cvx.backends import Backend, Work
from aa_cvx.backends.column_generation import generate_columns
from aa_cvx.model.rules import Rule
from aa_cvx.model.steps.archetype import Archetype
from aa_cvx.model.steps.quadratic import PROXIMAL_CURVATURE
from aa_cvx.model.steps.ruled_step import RuledAnswer, approach, lower_bound, solve_step
from aa_cvx.qp.certificate import FEASIBILITY_TOL

_ACCURACIES = (1e-9, 1e-11, 1e-7)
# Interior-point solvers leave weights like these on the rows that they do not use.
_STRAY_WEIGHT = 1e-11


@dataclass(slots=True)
class RuledArchetype(Archetype):
    """An archetype whose block is h(a) = curvature·‖a − target‖² + penalty(a), under constraints.

    For any y, min_a [h(a) − y·a] + min_i y·x_i is a lower bound on h over the hull. The multiplier
    of a = Xᵀw makes it tight, so that is the direction for pricing.

    Attributes
    ----------
    backend : CvxpyBackend
    multiplier : ndarray of shape (d,), or None
        None while the rule does not bind, and the plain direction serves.
    """

    rule: Rule = field(kw_only=True)
    backend: Any = field(kw_only=True)
    violation: float = 0.0
    multiplier: Floats | None = None

    @classmethod
    def near(
        cls, start: Archetype, rule: Rule, backend: Backend, price: Callable[..., Any]
    ) -> "RuledArchetype":
        """Put an archetype under its rule, and move it to a point of the hull that meets it.

        While the working set has no such point, `price` adds rows that come nearer to the allowed
        set. If none does, no point of the whole hull meets the rule.
        """

        def solve(_: int, a: RuledArchetype) -> RuledArchetype:
            return a if a.is_allowed else a._at(approach(rule, a.rows.dense()))

        def extend(_: list[int], sets: list[RuledArchetype]) -> list[RuledArchetype]:
            return sets if sets[0].is_allowed else price(sets, start.point[None], [1e-10])[0]

        first = cls(*start.parts(), *rule.value(start.point), rule=rule, backend=backend)
        (archetype,) = generate_columns([first], solve, extend)
        if not archetype.is_allowed:
            raise InputError(
                f"No point of the data's hull meets the rules of archetype {rule.index}. Loosen "
                "them, or inflate the hull with relax."
            )
        return archetype

    @property
    def is_allowed(self) -> bool:
        """Whether the point meets the constraints and has a finite penalty."""
        return self.violation <= FEASIBILITY_TOL and self.penalty < np.inf

    def stepped(
        self, target: Floats, curvature: float, backend: Backend, tolerance: float
    ) -> tuple[Archetype, Work]:
        if self.multiplier is None and not self.rule.has_penalty:
            free, work = Archetype.stepped(self, target, curvature, self.backend, tolerance)
            violation = self.rule.value(free.point)[1]
            if violation <= FEASIBILITY_TOL / 100:
                moved = replace(self, weights=free.weights, point=free.point, violation=violation)
                return moved, work

        value, rows = self._value(target, curvature), self.rows.dense()
        for accuracy in _ACCURACIES:
            answer = solve_step(self.rule, rows, target, curvature, self.backend, accuracy)
            if answer is None:
                continue
            moved = self._at(answer)
            if moved.is_allowed and moved._value(target, curvature) <= value + 1e-9:
                difference = moved.direction(target) - Archetype.direction(moved, target)
                binds = self.rule.has_penalty or np.abs(difference).max() > 1e-6
                return (moved if binds else replace(moved, multiplier=None)), Work(solved=1)
        return self, Work(failed=1)

    def direction(self, target: Floats) -> Floats:
        return Archetype.direction(self, target) if self.multiplier is None else self.multiplier

    def excess(self, target: Floats, curvature: float, gap: float) -> float:
        if self.multiplier is None and not self.rule.has_penalty:
            return curvature * gap  # The bound without the constraints holds with them too.
        y, unit = self.direction(target), curvature or PROXIMAL_CURVATURE
        least = lower_bound(self.rule, target, curvature, unit * y) + unit * (y @ self.point - gap)
        return curvature * float(np.square(self.point - target).sum()) + self.penalty - float(least)

    def reseeded(self, seed: Archetype) -> Archetype:
        penalty, violation = self.rule.value(seed.point)
        if violation > FEASIBILITY_TOL or penalty > self.penalty:
            return self
        terms: dict[str, Any] = {"rule": self.rule, "backend": self.backend}
        return RuledArchetype(*seed.parts(), penalty, violation, **terms)

    def infeasibility(self) -> float:
        return max(Archetype.infeasibility(self), self.violation)

    def _value(self, target: Floats, curvature: float) -> float:
        return float(np.square(self.point - target).sum()) + self.penalty / curvature

    def _at(self, answer: RuledAnswer) -> "RuledArchetype":
        weights = np.where(answer.weights > _STRAY_WEIGHT, answer.weights, 0)
        weights /= weights.sum()
        point = self.rows.mix(weights)
        penalty, violation = self.rule.value(point)
        return replace(
            self,
            weights=weights,
            point=point,
            penalty=penalty,
            violation=violation,
            multiplier=answer.multiplier,
        )
