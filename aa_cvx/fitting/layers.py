"""The layers around the plain iteration. Each is an `Iterate` that calls the one inside it.

    JointMoves(LooseSteps(LookAhead(iterate)))    the default
    iterate                                       with ``accelerate=False``

None of them lets the objective rise.
"""

from dataclasses import dataclass, replace

import numpy as np

from aa_cvx.fitting.goals import Goal
from aa_cvx.fitting.joint_moves import JointMoves, way_out_for
from aa_cvx.fitting.look_ahead import LookAhead
from aa_cvx.fitting.loop import Iterate, Iterating, iterate, move_archetypes
from aa_cvx.fitting.settings import Settings
from aa_cvx.fitting.state import State
from aa_cvx.steps.choice import Steps
from aa_cvx.steps.hull.archetype import points_of
from aa_cvx.steps.interfaces import Accuracy

LONGEST_PRICING_PAUSE = 8


def layered(steps: Steps, settings: Settings, goal: Goal) -> Iterate:
    """Put the layers that suit a model and the settings around the plain iteration."""
    plain = iterate if steps.problem.is_quadratic else iterate_with_backtracking
    if not settings.accelerate:
        return plain
    faster = LooseSteps(LookAhead(plain, steps))
    way_out = way_out_for(steps)
    return JointMoves(faster, way_out, goal, settings.tol) if way_out else faster


def iterate_with_backtracking(steps: Steps, state: State, accuracy: Accuracy) -> Iterating:
    """Under a likelihood the A-steps are Newton steps. Shorten them until the objective falls."""
    new = yield from iterate(steps, state, accuracy)
    quadratic = new.quadratic
    assert quadratic
    if not quadratic.true_loss or not np.array_equal(state.Z, points_of(state.archetypes)):
        return new  # From outside the hull, the objective may well rise.
    at_start = quadratic.value(state.Z) + quadratic.penalty(state.archetypes)
    for stiffer in quadratic.stiffer():
        if new.objective - accuracy.gap <= at_start:
            break
        new = yield from move_archetypes(steps, state, stiffer, accuracy)
    return new


@dataclass
class LooseSteps:
    """Solves the A-steps on their working sets alone, and only as well as the descent needs now.

    A gap overstates what is left to gain, so the last fall is accurate enough. All rows are priced
    after the iteration, and less often while they offer little. A refused proof resets both.
    """

    inner: Iterate

    def __call__(self, steps: Steps, state: State, accuracy: Accuracy) -> Iterating:
        """Take one iteration."""
        due, pause = (0, 1) if state.proof else state.memory.get("pricing", (0, 1))
        slack = 0.0 if state.proof else state.last_fall
        loose = replace(accuracy, slack=slack, pricing="never" if state.history else "first")
        new = yield from self.inner(steps, state, loose)
        if state.n_iter < due:
            return new
        assert new.quadratic
        archetypes, offered = steps.archetypes.priced(new.archetypes, new.quadratic, loose)
        # A forecast holds for the rows in the working sets, so those must be kept up to date.
        matters = offered > max(slack, 10 * accuracy.gap) or state.has_forecast
        pause = 1 if matters else min(2 * pause, LONGEST_PRICING_PAUSE)
        memory = {**new.memory, "pricing": (state.n_iter + pause, pause)}
        return replace(new, archetypes=archetypes, memory=memory)
