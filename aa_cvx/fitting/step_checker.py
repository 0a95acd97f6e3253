"""``cross_check="all"``: watch a descent, and solve each of its steps again with the reference."""

from dataclasses import replace

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.backends.assistance import assisted
from aa_cvx.certify.reference import Reference
from aa_cvx.certify.step_checks import StepChecks
from aa_cvx.fitting.descent import Descent
from aa_cvx.fitting.state import Solved
from aa_cvx.steps.archetypes.archetype import Archetype
from aa_cvx.steps.choice import Steps

_UNCHECKED = np.nan, np.nan, np.nan


class StepChecker:
    """A watcher for `Settings`. The reference starts from scratch, and its answers go unused."""

    def __init__(self) -> None:
        self._steps: list[tuple] = []

    def __call__(self, descent: Descent, step: Solved) -> None:
        """Check one step."""
        steps, block, accuracy = descent.steps, step.block, step.accuracy
        problem, gap = steps.problem, descent.threshold() / 100
        if block is None:
            index, n_rows, limit = -1, problem.data.shape[0], accuracy.gap
            found = _check_b_step(steps, step, gap)
        elif block.stop <= len(problem.fixed):
            return
        else:
            moved = step.archetypes[block]
            index, n_rows = block.start if len(moved) == 1 else -1, sum(len(a.index) for a in moved)
            limit = accuracy.of_a_steps / len(steps.archetypes.blocks)
            is_qp = steps.archetypes.is_simplex_qp[block].all()
            found = _check_a_step(step, index, gap) if is_qp else _UNCHECKED
        place = descent.state.n_iter, block is None, index, n_rows
        figures = *found, limit + accuracy.noise
        self._steps.append((*place, *(value * problem.unit for value in figures)))

    def result(self) -> StepChecks:
        """Return the record so far."""
        columns = zip(*self._steps, strict=True) if self._steps else [()] * 8
        kinds = np.intp, np.bool_, np.intp, np.intp, *[np.float64] * 4
        return StepChecks(*map(np.array, columns, kinds))


def _check_b_step(steps: Steps, step: Solved, accuracy: float) -> tuple[float, float, float]:
    """Return the disagreement, the backend's gap and the reference's."""
    if not steps.coefficients.is_simplex_qp:
        return _UNCHECKED
    found = steps.coefficients.held(step.quadratic.key, step.Z, step.accuracy.gap).sums
    reference = steps.on(steps.problem.data, assisted(Reference())).coefficients
    try:
        again = reference.bound(step.Z, accuracy).sums
    finally:
        reference.forget()
    return found.loss - again.loss, found.gap, again.gap


def _check_a_step(step: Solved, index: int, accuracy: float) -> tuple[float, float, float]:
    """Do the same for an A-step on its working set."""
    found, curvature = step.archetypes[index], step.quadratic.curvatures[index]
    target = found.target
    assert target is not None
    even = np.full(len(found.index), 1 / len(found.index))
    start = replace(found, weights=even, point=found.rows.mix(even))
    again, _ = start.stepped(target, curvature, assisted(Reference()), accuracy / curvature)
    ours, theirs = found.residual(target), again.residual(target)
    gaps = (_gap(archetype, target, curvature) for archetype in (found, again))
    return curvature * float((ours - theirs) @ (ours + theirs)), next(gaps), next(gaps)


def _gap(archetype: Archetype, target: Floats, curvature: float) -> float:
    scores = archetype.rows.dot(archetype.direction(target))
    return archetype.excess(target, curvature, archetype.weights @ (scores - scores.min()), 0.0)
