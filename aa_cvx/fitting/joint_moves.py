"""Moves of several blocks at once, for two traps in which no single step gains anything."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from aa_cvx.fitting.goals import Goal
from aa_cvx.fitting.loop import Iterate, Iterating
from aa_cvx.fitting.state import State
from aa_cvx.qp.residuals import ResidualQP
from aa_cvx.steps.choice import Steps
from aa_cvx.steps.hull.archetype import Archetype, points_of
from aa_cvx.steps.hull.working_sets import at_worst_rows
from aa_cvx.steps.interfaces import LOCATING_TOLERANCE, Accuracy

# From a state, its threshold and its noise to archetypes that are no worse; None if in no trap.
WayOut = Callable[[Steps, State, float, float], list[Archetype] | None]

# From this α on, the penalty outweighs the data in every A-step.
_LOCKING_ALPHA = 2.0
_FLAT = 1e-13
_MOVES_FOR_EACH_ARCHETYPE = 4


def way_out_for(steps: Steps) -> WayOut | None:
    """Choose the move for the trap that a model can fall into, unless it would break a rule."""
    problem, alpha = steps.problem, steps.problem.model.variance.alpha
    if alpha >= _LOCKING_ALPHA and not (steps.is_ruled or len(problem.fixed)):
        return shifted_together
    moves_singly = (
        len(steps.archetypes.blocks) == problem.model.k and not steps.coefficients.is_ruled
    )
    return out_of_the_others if moves_singly and not alpha else None


@dataclass
class JointMoves:
    """Tries a way out whenever the descent comes to rest. `tol` is the fit's own.

    A slow descent may be in a trap long before that, so it also tries after 4, 8, 16, … iterations.
    """

    inner: Iterate
    way_out: WayOut
    goal: Goal
    tol: float

    def __call__(self, steps: Steps, state: State, accuracy: Accuracy) -> Iterating:
        """Take one iteration."""
        state = yield from self.inner(steps, state, accuracy)
        goal, n_iter, n_moves = self.goal, state.n_iter, state.memory.get("joint moves", 0)
        is_due = (n_iter >= 4 and n_iter.bit_count() == 1) or goal.is_at_rest(state)
        is_allowed = n_moves < _MOVES_FOR_EACH_ARCHETYPE * len(state.Z) and n_iter < goal.max_iter
        if not (is_due and is_allowed):
            return state
        threshold, noise = goal.threshold(state, self.tol), goal.threshold(state, 0.0)
        if (moved := self.way_out(steps, state, threshold, noise)) is None:
            return state
        # What the other layers remember no longer holds.
        memory = {"joint moves": n_moves + 1}
        return replace(
            state, archetypes=moved, Z=points_of(moved), forecast=math.inf, memory=memory
        )


def out_of_the_others(
    steps: Steps, state: State, threshold: float, noise: float
) -> list[Archetype] | None:
    """Move the archetypes that lie in the hull of the others to the rows that are fitted worst.

    Rows inside that hull use them, so they never count as unused, yet they can leave for free.
    """
    loss = state.objective - state.penalty
    if loss <= noise:
        return None
    # A corner that sticks out by δ is worth at most about 2δ times the residuals' size.
    places = _inside_the_others(steps, state, threshold / loss**0.5 / 100)
    if not places:
        return None
    quadratic = steps.coefficients.solve(state.Z, Accuracy(threshold / 10))
    seeds = at_worst_rows(steps.problem, quadratic.key, quadratic.origin, len(places), noise)
    moved = list(state.archetypes)
    for place, seed in zip(places, seeds, strict=False):
        moved[place] = moved[place].reseeded(seed)
    return moved if any(a is not b for a, b in zip(moved, state.archetypes, strict=True)) else None


def shifted_together(
    steps: Steps, state: State, threshold: float, noise: float
) -> list[Archetype] | None:
    """Shift all archetypes by the mean residual, as far as the hull allows.

    A large α ties the archetypes together, so that each alone can hardly move.
    """
    quadratic = steps.coefficients.solve(state.Z, Accuracy(threshold / 10))
    weight = quadratic.Q.sum(axis=(0, 1))  # The penalty adds nothing to it.
    shift = quadratic.sums.residuals.sum(axis=0) / np.where(weight > 0, weight, np.inf)
    if weight * shift @ shift <= threshold:
        return None
    moved = steps.archetypes.nearest_to(state.Z + shift, min(threshold, LOCATING_TOLERANCE))
    value = quadratic.value(points_of(moved))
    return moved if value <= state.objective - threshold else None


def _inside_the_others(steps: Steps, state: State, margin: float) -> list[int]:
    """List learned archetypes that lie in the hull of those not listed."""
    Z = state.Z
    centred = Z - Z.mean(axis=0)
    gram = centred @ centred.T
    if len(Z) < 2 or np.linalg.eigvalsh(gram)[1] > _FLAT * gram.trace():
        return []  # Affinely independent points are all corners.
    # The rows pull an archetype outwards, so it mostly lies beyond the others in that direction.
    assert state.quadratic
    pulls = state.quadratic.descent
    heights = pulls @ centred.T
    leads = heights.diagonal()[:, None] - heights + np.diag(np.full(len(Z), np.inf))
    is_corner = leads.min(axis=1) > margin * np.linalg.norm(pulls, axis=1)
    is_corner[: len(steps.problem.fixed)] = True
    needed = list(range(len(Z)))
    for index in np.flatnonzero(~is_corner).tolist():
        others = centred[[other for other in needed if other != index]]
        if len(others):
            weights = np.zeros((1, len(others)))
            steps.solver.improve(ResidualQP.of(others, centred[index][None]), weights, margin**2)
            if np.linalg.norm(weights @ others - centred[index]) <= margin:
                needed.remove(index)
    return [index for index in range(len(Z)) if index not in needed]
