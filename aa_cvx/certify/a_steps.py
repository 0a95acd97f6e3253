"""Bounds on what the A-steps could take off the true objective, in normalised units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.model.rule import ACCURATE_SOLVER
from aa_cvx.model.steps.alone import FIRM_SHARE, Alone, moved_alone
from aa_cvx.model.steps.archetype import Archetype, penalties_of, points_of
from aa_cvx.model.steps.quadratic import STIFFER, Blocks, Quadratic
from aa_cvx.model.steps.solver import StepSolver
from aa_cvx.qp.certificate import FEASIBILITY_TOL

_MOST_NEWTON_STEPS = 40
# A bound this close to a gain that was found is not worth tightening.
_CLOSE_ENOUGH = 0.01


@dataclass(frozen=True, eq=False)
class Moves:
    """Where the solver moved each archetype, what that gained, and a bound on any move's gain."""

    archetypes: list[Archetype]
    gains: Floats
    bounds: Floats


@dataclass(frozen=True, eq=False)
class ASteps:
    """The A-steps at some archetypes and coefficients.

    Attributes
    ----------
    held : Quadratic
        The objective there; the data keeps the coefficients under `key`.
    penalties : ndarray of shape (k,)
        Users' penalties on the archetypes there.
    tolerance : float
        The accuracy to solve to.
    limit : float
        A bound below this passes.
    """

    solver: StepSolver
    held: Quadratic
    key: str
    penalties: Floats
    tolerance: float
    limit: float

    def bounded(self, starts: Sequence[Archetype]) -> Moves:
        """Solve every A-step from allowed archetypes, and bound what is left."""
        problem = self.solver.problem
        if problem.joint_rule:
            return self._together(list(starts))
        if problem.is_quadratic or problem.model.hull.rows_only:
            return self._with_retries(self.held, starts, self.penalties)
        return self._by_newton(starts)

    def _of_quadratics(
        self, blocks: Blocks, starts: Sequence[Archetype], penalties: Floats
    ) -> Moves:
        targets, tolerances = blocks.targets(), self.tolerance / blocks.curvatures
        proving = [archetype.for_proof() for archetype in blocks.measured(starts)]
        solved, gaps = self.solver.project(proving, targets, tolerances, blocks.curvatures)
        gains = blocks.gains(points_of(solved)) + penalties - penalties_of(solved)
        each = zip(solved, targets, blocks.own_curvatures, gaps, tolerances, strict=True)
        return Moves(solved, gains, gains + [archetype.excess(*rest) for archetype, *rest in each])

    def _with_retries(
        self, blocks: Blocks, starts: Sequence[Archetype], penalties: Floats
    ) -> Moves:
        """On thin data a solver can stall next to the optimum, and yet find it from elsewhere."""
        solver, moves = self.solver, self._of_quadratics(blocks, starts, penalties)
        for others in (
            lambda: [a.pruned() for a in starts],
            lambda: solver.at_nearest_rows(blocks.targets()),
        ):
            if moves.gains.max() <= self.limit / 2 < self.limit < moves.bounds.max():
                again = self._of_quadratics(blocks, solver.under_terms(others()), penalties)
                if max(a.infeasibility() for a in again.archetypes) <= FEASIBILITY_TOL:
                    moves = replace(moves, bounds=np.fmin(moves.bounds, again.bounds))
        return moves

    def _by_newton(self, starts: Sequence[Archetype]) -> Moves:
        """Take damped Newton steps in each block. Every point on the way gives a bound."""
        held, k = self.held, len(starts)
        best, stiffness = Moves(list(starts), np.full(k, -np.inf), np.full(k, np.inf)), np.ones(k)
        origin, descent, diagonal = (
            np.array(a) for a in (held.origin, held.descent, held.diagonal)
        )
        for _ in range(_MOST_NEWTON_STEPS):
            blocks = Blocks(origin, descent, (diagonal.T * stiffness).T)
            proving = [archetype.for_proof() for archetype in blocks.measured(best.archetypes)]
            # A gap is of the first order in the distance from the optimum, so this goes further.
            tolerances = self.tolerance / 4 / blocks.curvatures
            moved, _ = self.solver.project(proving, blocks.targets(), tolerances, blocks.curvatures)
            points = points_of(moved)
            alone = moved_alone(self.solver.problem, self.key, held.origin, points, self.tolerance)
            gains = alone.gains + self.penalties - penalties_of(moved)
            bounds = np.fmin(best.bounds, gains + self._left_to_gain(moved, alone))

            kept = gains >= best.gains - self.tolerance / 100
            for old, new in (origin, points), (descent, alone.descent), (diagonal, alone.diagonal):
                old[kept] = new[kept]
            archetypes = [
                pair[is_new]
                for *pair, is_new in zip(best.archetypes, moved, kept.tolist(), strict=True)
            ]
            best = Moves(archetypes, np.where(kept, gains, best.gains), bounds)
            stiffness = np.where(kept, np.maximum(stiffness / STIFFER, 1), stiffness * STIFFER)
            if self._is_settled(best.gains, best.bounds):
                break
        return best

    def _left_to_gain(self, moved: list[Archetype], alone: Alone) -> Floats:
        """Bound each convex block by its tangent, and by its firm curvature where it has some."""
        problem, points, left = self.solver.problem, points_of(moved), np.full(len(moved), np.inf)
        if problem.loss and not problem.entry_loss and alone.firm.any():
            # Within `radius` the block lies above this quadratic. If that is least inside the
            # radius, then convexity carries its bound to the whole hull.
            radius, has_some = FIRM_SHARE * problem.loss.squared_within, alone.firm > 0
            below = Blocks(points, alone.descent * has_some[:, None], alone.firm)
            bounds = self._with_retries(below, moved, penalties_of(moved)).bounds
            left = np.where(has_some & (bounds <= alone.firm * radius**2), bounds, np.inf)
        if left.max() == np.inf:
            blocks = Blocks(points, alone.descent, alone.diagonal)
            plain = [replace(archetype, dual=None) for archetype in blocks.measured(moved)]
            targets, tolerances = blocks.targets(), self.tolerance / blocks.curvatures
            gaps = self.solver.price(plain, targets, np.full(len(moved), np.inf))[1]
            each = zip(plain, targets, blocks.own_curvatures, gaps, tolerances, strict=True)
            left = np.fmin(left, [archetype.tangent_excess(*rest) for archetype, *rest in each])
        return left

    def _together(self, archetypes: list[Archetype]) -> Moves:
        """Solve the joint step, whose gain and bound then stand for every learned archetype."""
        solver, held, tolerance = self.solver, self.held, self.tolerance
        joint, before = solver.joint, held.value(held.origin) + self.penalties.sum()
        quadratic, gain, bound = held, -np.inf, np.inf
        for _ in range(1 if solver.problem.is_quadratic else _MOST_NEWTON_STEPS):
            for model in quadratic.ever_stiffer():
                moved, _ = joint.solve(archetypes, model, ACCURATE_SOLVER, tolerance, tolerance)
                found = before - model.value(points_of(moved)) - moved[-1].penalty
                if found >= gain - tolerance:
                    break
            archetypes, is_tangent = moved, not solver.problem.is_quadratic
            if is_tangent:
                quadratic = solver.summed(self.key, points_of(moved), tolerance, audit=False)
            gain = before - quadratic.value(points_of(moved)) - moved[-1].penalty
            least = joint.least_change(moved, quadratic, tolerance, is_tangent)
            bound = min(bound, before - quadratic.value(quadratic.origin) - least)
            if least == -np.inf or self._is_settled(gain, bound):
                break
        is_learned = np.arange(len(archetypes)) >= len(solver.problem.fixed)
        return Moves(archetypes, *(np.where(is_learned, value, 0.0) for value in (gain, bound)))

    def _is_settled(self, gains: Floats | float, bounds: Floats | float) -> bool:
        is_tight = bounds - gains <= np.maximum(self.tolerance, _CLOSE_ENOUGH * gains)
        return bool(np.all(is_tight | (bounds <= self.limit / 2)))
