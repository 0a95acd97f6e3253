"""``cross_check="all"``: solve each step again, by the reference and by the unaided backend."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.backends.assistance import Raw, Solver, assisted
from aa_cvx.certify.cross_check import CrossCheck
from aa_cvx.certify.reference import Reference
from aa_cvx.certify.step_checks import StepChecks
from aa_cvx.fitting.descent import Descent
from aa_cvx.fitting.state import Solved
from aa_cvx.steps.choice import Steps
from aa_cvx.steps.hull.archetype import Archetype
from aa_cvx.steps.quadratic import Sums


class _Found(NamedTuple):
    """The objectives of the three answers, less any one constant, and the first two's gaps."""

    fit: float = np.nan
    reference: float = np.nan
    backend: float = np.nan
    gap: float = np.nan
    reference_gap: float = np.nan
    projection: float = 0.0


class StepChecker:
    """A watcher for `Settings`. Both solvers start from scratch, and their answers go unused."""

    def __init__(self) -> None:
        self._steps: list[tuple] = []
        self._projection = 0.0

    def __call__(self, descent: Descent, step: Solved) -> None:
        """Check one step."""
        steps, block, accuracy = descent.steps, step.block, step.accuracy
        problem, threshold, found = steps.problem, descent.threshold(), _Found()
        if block is None:
            index, n_rows, limit = -1, problem.data.shape[0], accuracy.gap
            if steps.coefficients.is_simplex_qp:
                found = _check_b_step(steps, step, threshold)
        elif block.stop <= len(problem.fixed):
            return
        else:
            moved = step.archetypes[block]
            index, n_rows = block.start if len(moved) == 1 else -1, sum(len(a.index) for a in moved)
            limit = accuracy.of_a_steps / len(steps.archetypes.blocks)
            if steps.archetypes.is_simplex_qp[block].all():
                found = _check_a_step(steps, step, index, threshold)
        place = descent.state.n_iter, block is None, index, n_rows
        figures = [found.fit - found.reference, found.gap, found.reference_gap]
        figures += [
            limit + accuracy.noise,
            found.backend - min(found.fit, found.reference),
            threshold,
        ]
        self._steps.append((*place, *(value * problem.unit for value in figures)))
        self._projection = max(self._projection, found.projection)

    def added_to(self, check: CrossCheck) -> CrossCheck:
        """Return the check of the final steps, with the record of those on the way."""
        kinds = np.intp, np.bool_, np.intp, np.intp, *[np.float64] * 6
        columns = zip(*self._steps, strict=True) if self._steps else [()] * len(kinds)
        assert check.own_answers
        projection = max(check.own_answers.projection, self._projection)
        own = replace(check.own_answers, projection=projection)
        return replace(check, steps=StepChecks(*map(np.array, columns, kinds)), own_answers=own)


def _check_b_step(steps: Steps, step: Solved, threshold: float) -> _Found:
    def again(solver: Solver, gap: float) -> Sums:
        b_step = steps.on(steps.problem.data, solver).coefficients
        try:
            return b_step.bound(step.Z, gap).sums
        finally:
            b_step.forget()

    fit = steps.coefficients.held(step.quadratic.key, step.Z, step.accuracy.gap).sums
    reference = again(assisted(Reference()), threshold / 100)
    own = again(Raw(steps.solver.backend, cold=True), threshold / 10)
    projection = own.work.projection
    return _Found(fit.value, reference.value, own.value, fit.gap, reference.gap, projection)


def _check_a_step(steps: Steps, step: Solved, index: int, threshold: float) -> _Found:
    """Check an A-step on its working set."""
    fit, curvature = step.archetypes[index], step.quadratic.curvatures[index]
    target = fit.target
    assert target is not None
    even = np.full(len(fit.index), 1 / len(fit.index))
    start, tolerance = replace(fit, weights=even, point=fit.rows.mix(even)), threshold / curvature
    reference, _ = start.stepped(target, curvature, assisted(Reference()), tolerance / 100)
    own, work = start.stepped(
        target, curvature, Raw(steps.solver.backend, cold=True), tolerance / 10
    )

    def above_the_fit(other: Archetype) -> float:
        ours, theirs = fit.residual(target), other.residual(target)
        return curvature * float((theirs - ours) @ (theirs + ours))

    gaps = _gap(fit, target, curvature), _gap(reference, target, curvature)
    return _Found(0.0, above_the_fit(reference), above_the_fit(own), *gaps, work.projection)


def _gap(archetype: Archetype, target: Floats, curvature: float) -> float:
    scores = archetype.rows.dot(archetype.direction(target))
    return archetype.excess(target, curvature, archetype.weights @ (scores - scores.min()), 0.0)
