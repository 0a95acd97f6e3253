"""Moves of several blocks at once, for two traps in which no single step gains anything."""

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.backends.refine import improve
from aa_cvx.fitting.state import State
from aa_cvx.model.steps.archetype import Archetype, points_of
from aa_cvx.model.steps.solver import StepSolver
from aa_cvx.qp.residuals import ResidualQP

# From this α on, the penalty outweighs the data in every A-step.
_LOCKING_ALPHA = 2.0
_FLAT = 1e-13


def joint_move(
    solver: StepSolver, state: State, threshold: float, floor: float
) -> list[Archetype] | None:
    """Return archetypes that are out of a trap, with no higher objective; None if in no trap."""
    problem = solver.problem
    alpha = problem.model.variance.alpha
    if problem.joint_rule or problem.coefficient_rule:  # These moves would break them.
        return None
    if alpha >= _LOCKING_ALPHA and not (problem.rules or len(problem.fixed)):
        return _shifted_together(solver, state, threshold)
    if alpha or state.objective - state.penalty <= floor:
        return None
    # A corner that sticks out by δ is worth at most about 2δ times the residuals' size.
    places = _inside_the_others(
        solver, state.Z, threshold / (state.objective - state.penalty) ** 0.5 / 100
    )
    if not places:
        return None
    solver.b_step(state.Z, threshold / 10)
    moved = list(state.archetypes)
    for place, seed in zip(places, worst_fitted(solver, state.Z, len(places), floor), strict=False):
        moved[place] = moved[place].reseeded(seed)
    return moved if any(a is not b for a, b in zip(moved, state.archetypes, strict=True)) else None


def worst_fitted(solver: StepSolver, Z: Floats, count: int, floor: float) -> list[Archetype]:
    """Make archetypes of the rows that the last B-step fitted worst, unless it fitted them all."""
    worst = solver.problem.data.worst_rows(solver.key, Z, count)
    index = worst.index[-worst.score > floor]
    return solver.at_rows(index) if len(index) else []


def _inside_the_others(solver: StepSolver, Z: Floats, margin: float) -> list[int]:
    """List learned archetypes that lie in the hull of those not listed.

    Rows inside that hull use them, so they never count as unused, yet they can leave for free.
    """
    centred = Z - Z.mean(axis=0)
    gram = centred @ centred.T
    if len(Z) < 2 or np.linalg.eigvalsh(gram)[1] > _FLAT * gram.trace():
        return []  # Affinely independent points are all corners.
    needed = list(range(len(Z)))
    for index in range(len(solver.problem.fixed), len(Z)):
        others = centred[[other for other in needed if other != index]]
        if len(others):
            weights = np.zeros((1, len(others)))
            improve(solver.backend, ResidualQP.of(others, centred[index][None]), weights, margin**2)
            if np.linalg.norm(weights @ others - centred[index]) <= margin:
                needed.remove(index)
    return [index for index in range(len(Z)) if index not in needed]


def _shifted_together(solver: StepSolver, state: State, threshold: float) -> list[Archetype] | None:
    """Shift all archetypes by the mean residual, as far as the hull allows.

    A large α ties the archetypes together, so that each alone can hardly move.
    """
    quadratic = solver.b_step(state.Z, threshold / 10)
    weight = quadratic.Q.sum(axis=(0, 1))  # The penalty adds nothing to it.
    shift = quadratic.sums.residuals.sum(axis=0) / np.where(weight > 0, weight, np.inf)
    if weight * shift @ shift <= threshold:
        return None
    moved = solver.nearest_to(state.Z + shift, min(threshold, 1e-13))
    value = quadratic.value(points_of(moved))
    return moved if value <= state.objective - threshold else None
