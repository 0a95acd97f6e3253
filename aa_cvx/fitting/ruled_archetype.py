"""An archetype under a user's rules: its A-step, its pricing and its bound."""

from dataclasses import dataclass, field, replace

import numpy as np

from aa_cvx.backends import Backend, CvxpyBackend, Work
from aa_cvx.fitting.hull import Hull
from aa_cvx.fitting.rules import Rule, RuledAnswer
from aa_cvx.fitting.working_set import TOKEN_CURVATURE, WorkingSet
from aa_cvx.qp.certificate import FEASIBILITY_TOL
from aa_cvx.qp.checks import Floats

_ACCURACIES = (1e-9, 1e-11, 1e-7)
_MOST_ROUNDS = 200
# Interior-point solvers leave weights like these on the rows that they do not use.
_STRAY_WEIGHT = 1e-11


@dataclass(slots=True)
class RuledArchetype(WorkingSet):
    """A working set whose block is h(a) = curvature·‖a − target‖² + penalty(a), under constraints.

    For any y, min_a [h(a) − y·a] + min_i y·x_i is a lower bound on h over the hull. The multiplier
    of a = Xᵀw makes it tight, so that is the direction for pricing.

    Attributes
    ----------
    rule : Rule
    violation : float
    multiplier : ndarray of shape (d,), or None
        None while the rule does not bind, and the plain direction serves.
    """

    rule: Rule = field(kw_only=True)
    violation: float = 0.0
    multiplier: Floats | None = None

    @classmethod
    def near(cls, start: WorkingSet, rule: Rule, hull: Hull) -> "RuledArchetype":
        """Put an archetype under its rule, and move it to a point of the hull that meets it.

        While the working set has no such point, rows are added that come nearer to the allowed
        set. If none does, no point of the whole hull meets the rule.
        """
        cost, violation = rule.assess(start.point)
        archetype = cls(
            start.index,
            start.rows,
            start.gram,
            start.weights,
            start.point,
            cost,
            violation,
            rule=rule,
        )
        for _ in range(_MOST_ROUNDS):
            if archetype.is_allowed:
                return archetype
            nearest = archetype._at(rule.approach(archetype.rows.dense()))
            archetype = hull.price([nearest], start.point[None], np.array([1e-10]))[0][0]  # type: ignore[assignment]
            if archetype is nearest and not archetype.is_allowed:
                break
        raise ValueError(
            f"No point of the data's hull meets the rules of archetype {rule.index}. Loosen them, "
            "or inflate the hull with relax."
        )

    @property
    def is_allowed(self) -> bool:
        """Whether the point meets the constraints and has a finite penalty."""
        return self.violation <= FEASIBILITY_TOL and self.cost < np.inf

    def stepped(  # noqa: D102
        self, target: Floats, curvature: float, backend: Backend, tolerance: float
    ) -> tuple[WorkingSet, Work]:
        assert isinstance(backend, CvxpyBackend)
        if self.multiplier is None and not self.rule.has_penalty:
            free, work = WorkingSet.stepped(self, target, curvature, backend, tolerance)
            violation = self.rule.assess(free.point)[1]
            if violation <= FEASIBILITY_TOL / 100:
                return replace(
                    self, weights=free.weights, point=free.point, violation=violation
                ), work

        value = self._value(target, curvature)
        for accuracy in _ACCURACIES:
            answer = self.rule.solve(self.rows.dense(), target, curvature, backend, accuracy)
            moved = None if answer is None else self._at(answer)
            if moved and moved.is_allowed and moved._value(target, curvature) <= value + 1e-9:
                plain = WorkingSet.direction(moved, target)
                binds = (
                    self.rule.has_penalty or np.abs(moved.direction(target) - plain).max() > 1e-6
                )
                return (moved if binds else replace(moved, multiplier=None)), Work(solved=1)
        return self, Work(failed=1)

    def direction(self, target: Floats) -> Floats:  # noqa: D102
        return WorkingSet.direction(self, target) if self.multiplier is None else self.multiplier

    def excess(self, target: Floats, curvature: float, gap: float) -> float:  # noqa: D102
        if self.multiplier is None and not self.rule.has_penalty:
            return curvature * gap  # The bound without the constraints holds with them too.
        y, unit = self.direction(target), curvature or TOKEN_CURVATURE
        least = self.rule.lower_bound(target, curvature, unit * y) + unit * (y @ self.point - gap)
        return curvature * float(np.square(self.point - target).sum()) + self.cost - float(least)

    def reseeded(self, seed: WorkingSet) -> WorkingSet:  # noqa: D102
        cost, violation = self.rule.assess(seed.point)
        if violation > FEASIBILITY_TOL or cost > self.cost:
            return self
        parts = seed.index, seed.rows, seed.gram, seed.weights, seed.point
        return RuledArchetype(*parts, cost, violation, rule=self.rule)

    def infeasibility(self) -> float:  # noqa: D102
        return max(WorkingSet.infeasibility(self), self.violation)

    def _value(self, target: Floats, curvature: float) -> float:
        return float(np.square(self.point - target).sum()) + self.cost / curvature

    def _at(self, answer: RuledAnswer) -> "RuledArchetype":
        weights = np.where(answer.weights > _STRAY_WEIGHT, answer.weights, 0)
        weights /= weights.sum()
        point = self.rows.mix(weights)
        cost, violation = self.rule.assess(point)
        return replace(
            self,
            weights=weights,
            point=point,
            cost=cost,
            violation=violation,
            multiplier=answer.multiplier,
        )
