"""The alternation of Osting, Wang, Xu and Zosso, for every backend, model and kind of data.

Whatever makes a fit fast wraps `iterate` or the solver, and nothing here knows about it. The
`yield`s only let a caller look on: that is how `iter_steps` pauses after each step.
"""

from collections.abc import Callable, Generator, Iterator

from aa_cvx.certify.certifier import certify_fit
from aa_cvx.fitting.goals import Goal
from aa_cvx.fitting.state import Solved, State
from aa_cvx.steps.choice import Steps
from aa_cvx.steps.hull.archetype import points_of
from aa_cvx.steps.interfaces import Accuracy
from aa_cvx.steps.quadratic import Quadratic, Sweep

Iterating = Generator[Solved, None, State]  # It yields each solved step, and returns the new state.
Iterate = Callable[[Steps, State, Accuracy], Iterating]


def descend(steps: Steps, state: State, goal: Goal, iterate: Iterate) -> Iterator[Solved | State]:
    """Iterate until the certificate proves that no step can gain."""
    while not goal.is_reached(state):
        accuracy = goal.accuracy(state)
        if goal.wants_proof(state):
            state = state.with_proof(certify_fit(steps, state.archetypes, goal.tol, accuracy.gap))
        else:
            state = yield from iterate(steps, state, accuracy)
        yield state


def iterate(steps: Steps, state: State, accuracy: Accuracy) -> Iterating:
    """Take the B-step, which writes each row as a mix of the archetypes Z, and then the A-steps."""
    quadratic = steps.coefficients.solve(state.Z, accuracy)  # The objective as a function of Z.
    yield Solved(None, quadratic, state.Z, state.archetypes, accuracy)
    return (yield from move_archetypes(steps, state, quadratic, accuracy))


def move_archetypes(
    steps: Steps, state: State, quadratic: Quadratic, accuracy: Accuracy
) -> Iterating:
    """Move each archetype in turn to its best place in the hull, with the others held fixed."""
    sweep = Sweep(quadratic)
    archetypes = steps.archetypes.warm_starts(state.archetypes, quadratic, accuracy)
    for block in steps.archetypes.blocks:  # Each archetype, or all of them under a shared rule.
        archetypes[block] = steps.archetypes.solve(block, sweep, archetypes[block], accuracy)
        sweep.move(block, points_of(archetypes[block]))
        yield Solved(block, quadratic, sweep.Z, archetypes, accuracy)
    return state.after(quadratic, sweep.Z, archetypes)
