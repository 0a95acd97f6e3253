"""``cross_check="all"``: watch a descent, and solve each of its steps again with the reference."""

from dataclasses import replace

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.certify.reference import Reference
from aa_cvx.certify.step_checks import StepChecks
from aa_cvx.fitting.loop import Descent, Solved
from aa_cvx.model.steps.archetype import Archetype
from aa_cvx.model.steps.solver import StepSolver

_UNCHECKED = np.nan, np.nan, np.nan


class StepChecker:
    """A watcher for `Settings`. The reference starts from scratch, and its answers go unused."""

    def __init__(self) -> None:
        self._steps: list[tuple] = []

    def __call__(self, descent: Descent, step: Solved) -> None:
        """Check one step."""
        problem, state, index = descent.solver.problem, descent.state, step.index
        limit = step.tolerance + descent.threshold(state, 0.0)
        accuracy = descent.threshold(state) / 100
        if step.kind == "B":
            n_rows, found = problem.data.shape[0], _check_b_step(descent.solver, step, accuracy)
        elif index is None:
            n_rows, found = sum(len(archetype.index) for archetype in step.archetypes), _UNCHECKED
        elif index < len(problem.fixed):
            return
        else:
            n_rows = len(step.archetypes[index].index)
            found = _UNCHECKED if index in problem.rules else _check_a_step(step, index, accuracy)
        place = state.n_iter, step.kind == "B", -1 if index is None else index, n_rows
        self._steps.append((*place, *(value * problem.unit for value in (*found, limit))))

    def result(self) -> StepChecks:
        """Return the record so far."""
        columns = zip(*self._steps, strict=True) if self._steps else [()] * 8
        kinds = np.intp, np.bool_, np.intp, np.intp, *[np.float64] * 4
        return StepChecks(*map(np.array, columns, kinds))


def _check_b_step(solver: StepSolver, step: Solved, accuracy: float) -> tuple[float, float, float]:
    """Return the disagreement, the backend's gap and the reference's."""
    found, reference = step.quadratic.sums, StepSolver(solver.problem, Reference())
    if solver.problem.coefficient_rule:
        return np.nan, found.gap, np.nan
    try:
        again = reference.b_step(step.Z, accuracy, audit=True).sums
    finally:
        solver.problem.data.forget(reference.key)
    return found.loss - again.loss, found.gap, again.gap


def _check_a_step(step: Solved, index: int, accuracy: float) -> tuple[float, float, float]:
    """Do the same for an A-step on its working set."""
    found, target, curvature = step.archetypes[index], step.target, step.quadratic.curvatures[index]
    assert target is not None
    even = np.full(len(found.index), 1 / len(found.index))
    start = replace(found, weights=even, point=found.rows.mix(even))
    again, _ = start.stepped(target, curvature, Reference(), accuracy / curvature)
    ours, theirs = found.residual(target), again.residual(target)
    gaps = (_gap(archetype, target, curvature) for archetype in (found, again))
    return curvature * float((ours - theirs) @ (ours + theirs)), next(gaps), next(gaps)


def _gap(archetype: Archetype, target: Floats, curvature: float) -> float:
    scores = archetype.rows.dot(archetype.direction(target))
    return archetype.excess(target, curvature, archetype.weights @ (scores - scores.min()), 0.0)
