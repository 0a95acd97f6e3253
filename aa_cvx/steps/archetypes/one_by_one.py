"""The paper's A-steps: each archetype in turn goes to the hull's point nearest to its target."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from aa_cvx._util.checks import EPSILON, Floats
from aa_cvx.backends import CvxpyBackend
from aa_cvx.backends.column_generation import FEWEST_ADDED
from aa_cvx.qp import SimplexQP
from aa_cvx.qp.certificate import FEASIBILITY_TOL
from aa_cvx.qp.support import Mask
from aa_cvx.steps.archetypes.ruled import RuledArchetype
from aa_cvx.steps.hull.archetype import (
    Archetype,
    FixedArchetype,
    StretchedArchetype,
    penalties_of,
    points_of,
)
from aa_cvx.steps.hull.working_sets import at_nearest_rows, at_rows, at_worst_rows, price
from aa_cvx.steps.interfaces import Accuracy, ArchetypeStep, Claim, Moves, Posed
from aa_cvx.steps.quadratic import Quadratic, Sweep
from aa_cvx.steps.rules.rule import Rule


@dataclass
class OneByOne(ArchetypeStep):
    """The A-steps of an objective that is quadratic in each archetype.

    `rule_of` holds the rule of each learned archetype that has one.
    """

    rule_of: dict[int, Rule]

    @cached_property
    def blocks(self) -> list[slice]:  # type: ignore[override]
        return [slice(j, j + 1) for j in range(self.problem.model.k)]

    def solve(
        self, block: slice, sweep: Sweep, starts: list[Archetype], accuracy: Accuracy
    ) -> list[Archetype]:
        j, (start,), quadratic = block.start, starts, sweep.quadratic
        target = start.point if j in quadratic.unused else sweep.target(j)
        curvature = quadratic.curvatures.item(j)
        tolerance = accuracy.of_a_steps / len(sweep.Z) / curvature
        if accuracy.pricing == "always":
            return self.onto_the_hull(
                starts, target[None], np.array([tolerance]), np.array([curvature])
            )[0]
        moved, work = start.stepped(target, curvature, self.solver, tolerance)
        self.work += work
        return [moved]

    def bound(self, claim: Claim, starts: Sequence[Archetype]) -> Moves:
        separate, moves = claim.held, None
        targets, tolerances = separate.targets(), claim.gap / separate.curvatures
        for attempt in self._attempts(starts, targets):
            proving = [archetype.for_proof() for archetype in separate.measured(attempt)]
            solved, gaps = self.onto_the_hull(proving, targets, tolerances, separate.curvatures)
            gains = separate.gains(points_of(solved)) + claim.penalties - penalties_of(solved)
            each = zip(solved, targets, separate.own_curvatures, gaps, tolerances, strict=True)
            bounds = gains + [archetype.excess(*rest) for archetype, *rest in each]
            if moves is None:
                moves = Moves(solved, gains, bounds)
            elif max(archetype.infeasibility() for archetype in solved) <= FEASIBILITY_TOL:
                moves = replace(moves, bounds=np.fmin(moves.bounds, bounds))
            if not moves.gains.max() <= claim.limit / 2 < claim.limit < moves.bounds.max():
                break
        assert moves
        return moves

    def admitted(self, plain: Sequence[Archetype]) -> list[Archetype]:
        archetypes = super().admitted(plain)
        for index, rule in self.rule_of.items():
            archetypes[index] = RuledArchetype.near(
                plain[index], rule, partial(price, self.problem), self.solver.backend
            )
        return archetypes

    def warm_starts(
        self, archetypes: Sequence[Archetype], quadratic: Quadratic, accuracy: Accuracy
    ) -> list[Archetype]:
        starts = quadratic.measured(archetypes)
        if accuracy.pricing == "first":
            tolerances = _tolerances(quadratic, accuracy)
            starts = price(self.problem, starts, quadratic.targets(), tolerances)[0]
        if unused := quadratic.unused:  # These have no target, so they go where the fit is worst.
            seeds = at_worst_rows(
                self.problem, quadratic.key, quadratic.origin, len(unused), accuracy.noise
            )
            for index, seed in zip(unused, seeds, strict=False):
                starts[index] = starts[index].reseeded(seed)
        return starts

    def priced(
        self, archetypes: Sequence[Archetype], quadratic: Quadratic, accuracy: Accuracy
    ) -> tuple[list[Archetype], float]:
        targets = [a.point if a.target is None else a.target for a in archetypes]
        renewed, gaps = price(self.problem, archetypes, targets, _tolerances(quadratic, accuracy))
        return renewed, float(quadratic.curvatures @ gaps)

    def judged(self, Z: Floats) -> tuple[Floats, Floats]:
        penalties, violations = np.zeros((2, len(Z)))
        for index, rule in self.rule_of.items():
            penalties[index], violations[index] = rule.value(Z[index])
        return penalties, violations

    def cost_of_orders(self, points: Floats) -> Callable[[list[int]], Floats]:
        places = [place for place, rule in self.rule_of.items() if not rule.auxiliary]

        @cache
        def cost(place: int, point: int) -> Floats:
            return np.array(self.rule_of[place].value(points[point], total=True))

        return lambda order: sum((cost(place, order[place]) for place in places), np.zeros(2))

    def posed(self, block: slice, archetypes: Sequence[Archetype]) -> Posed:
        archetype, data = archetypes[block.start], self.problem.data
        assert archetype.target is not None
        units, rows, scale = data.units, archetype.index.copy(), data.units.column_scale
        if isinstance(archetype, StretchedArchetype):
            scale = scale / np.maximum(archetype.stretch, 1e-100)
        points = self.problem.model.hull.value(data.raw_rows(rows), units.mean)
        qp = SimplexQP(points / scale, units.restore(archetype.target) / scale)
        return Posed(
            qp, np.array([archetype.weights]), rows, scale, block.start not in self.rule_of
        )

    def gain_of(
        self,
        backend: CvxpyBackend,
        block: slice,
        quadratic: Quadratic,
        archetypes: Sequence[Archetype],
        tolerance: float,
    ) -> float:
        archetype, curvature = archetypes[block.start], quadratic.curvatures.item(block.start)
        assert isinstance(archetype, RuledArchetype)
        return curvature * archetype.gain_of(backend, curvature, tolerance / curvature)

    def with_rules(self, block: slice, qp: SimplexQP, quadratic: Quadratic) -> tuple[Any, Any]:
        import cvxpy as cp

        from aa_cvx.qp import forms

        j, scale = block.start, self.problem.data.units.column_scale
        a = cp.Variable(qp.points.shape[1], name="a")
        penalty, constraints = self.problem.model.rules.expression(cp.multiply(scale, a), j)
        penalty = penalty / quadratic.curvatures[j]
        return forms.with_rules(qp.points, qp.targets[0], a, penalty, constraints)

    @property
    def rules(self) -> list[Rule]:
        return list(dict.fromkeys(self.rule_of.values()))

    @property
    def order_matters(self) -> bool:
        return len(self.rules) > 1 or 0 < len(self.rule_of) < self.problem.n_learned

    @property
    def is_simplex_qp(self) -> Mask:
        places = np.arange(self.problem.model.k)
        return (places >= len(self.problem.fixed)) & ~np.isin(places, list(self.rule_of))

    def _attempts(
        self, starts: Sequence[Archetype], targets: Floats
    ) -> Iterator[Sequence[Archetype]]:
        """On thin data a solver can stall next to the optimum, and yet find it from elsewhere."""
        yield starts
        yield self.admitted([archetype.pruned() for archetype in starts])
        yield self.admitted(at_nearest_rows(self.problem, targets))

    def _rule_of(self, block: slice) -> Rule | None:
        return self.rule_of.get(block.start)

    def _written_rules(self, block: slice, Z: Any) -> tuple[Any, list[Any]]:
        j = block.start
        return self.problem.model.rules.expression(Z[j], j) if j in self.rule_of else (0.0, [])


@dataclass
class SingleRows(OneByOne):
    """The A-steps of archetypoids: each goes to the one row that is nearest to its target."""

    def onto_the_hull(
        self, starts: Sequence[Archetype], targets: Floats, tolerances: Floats, curvatures: Floats
    ) -> tuple[list[Archetype], Floats]:
        # Rows are shortlisted by inner products, and chosen by their true distances.
        best, solved = self.problem.data.nearest_rows(targets, FEWEST_ADDED), list(starts)
        gaps = np.zeros(len(solved))
        for j, (index, scores, u) in enumerate(zip(best.index, best.score, targets, strict=True)):
            if not isinstance(solved[j], FixedArchetype):
                squares = np.square(self.problem.hull_rows(index).dense() - u).sum(axis=1)
                (solved[j],) = at_rows(self.problem, index[[squares.argmin()]])
                if len(index) == FEWEST_ADDED:  # No other row's score is below the last one's.
                    others = scores[-1] + u @ u - 16 * EPSILON * (u @ u + squares.max())
                    gaps[j] = max(squares.min() - max(others, 0), 0)
        return solved, gaps

    def accepts(self, weights: Floats) -> bool:
        return np.count_nonzero(weights) == 1

    @property
    def is_simplex_qp(self) -> Mask:
        return np.zeros(self.problem.model.k, dtype=bool)


def _tolerances(quadratic: Quadratic, accuracy: Accuracy) -> Floats:
    """Share out what the A-steps may leave, as a squared distance for each."""
    return accuracy.of_a_steps / len(quadratic.curvatures) / quadratic.curvatures
