"""``cross_check="all"``: solve each step again, by the reference and by the unaided backend.

The reference solves only simplex QPs. For other steps, a second CVXPY solver takes its place.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.backends import Backend, CvxpyBackend
from aa_cvx.backends.assistance import Raw, Solver, assisted
from aa_cvx.certify.cross_check import CrossCheck
from aa_cvx.certify.reference import Reference
from aa_cvx.certify.step_checks import StepChecks
from aa_cvx.fitting.descent import Descent
from aa_cvx.fitting.state import Solved
from aa_cvx.qp.certificate import FEASIBILITY_TOL
from aa_cvx.steps.choice import Steps
from aa_cvx.steps.hull.archetype import Archetype
from aa_cvx.steps.quadratic import Sums
from aa_cvx.steps.rules.program import backend_for_rules

# The arrays of `StepChecks`. Their types are given, since there may be no step to infer them from.
_COLUMN_TYPES = {
    "iteration": np.intp,
    "is_b_step": np.bool_,
    "archetype": np.intp,
    "n_rows": np.intp,
    "disagreement": np.float64,
    "gap": np.float64,
    "reference_gap": np.float64,
    "limit": np.float64,
    "backend_excess": np.float64,
    "backend_limit": np.float64,
    "by_second_solver": np.bool_,
}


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
        self._steps: list[dict[str, Any]] = []
        self._projection, self._second_solver = 0.0, ""

    def __call__(self, descent: Descent, step: Solved) -> None:
        """Check one step."""
        steps, block, accuracy = descent.steps, step.block, step.accuracy
        problem, threshold = steps.problem, descent.threshold()
        second = _second_solver(steps.solver.backend)
        if block is None:
            index, n_rows, limit = -1, problem.data.shape[0], accuracy.gap
            is_qp = steps.coefficients.is_simplex_qp
            found = _check_b_step(
                steps, step, assisted(Reference()) if is_qp else Raw(second), threshold
            )
        elif block.stop <= len(problem.fixed):
            return
        else:
            moved = step.archetypes[block]
            index, n_rows = block.start if len(moved) == 1 else -1, sum(len(a.index) for a in moved)
            limit = accuracy.of_a_steps / len(steps.archetypes.blocks)
            if is_qp := bool(steps.archetypes.is_simplex_qp[block].all()):
                found = _check_a_step(steps, step, index, threshold)
            else:
                found = _check_ruled_a_step(steps, step, second, threshold)
        self._second_solver = self._second_solver if is_qp else second.name
        unit = problem.unit
        record = {
            "iteration": descent.state.n_iter,
            "is_b_step": block is None,
            "archetype": index,
            "n_rows": n_rows,
            "disagreement": (found.fit - found.reference) * unit,
            "gap": found.gap * unit,
            "reference_gap": found.reference_gap * unit,
            "limit": (limit + accuracy.noise) * unit,
            "backend_excess": (found.backend - np.fmin(found.fit, found.reference)) * unit,
            "backend_limit": threshold * unit,
            "by_second_solver": not is_qp,
        }
        self._steps.append(record)
        self._projection = max(self._projection, found.projection)

    def added_to(self, check: CrossCheck) -> CrossCheck:
        """Return the check of the final steps, with the record of those on the way."""
        assert check.own_answers
        projection = max(check.own_answers.projection, self._projection)
        own = replace(check.own_answers, projection=projection)
        columns: dict[str, Any] = {
            name: np.array([record[name] for record in self._steps], dtype)
            for name, dtype in _COLUMN_TYPES.items()
        }
        steps = StepChecks(**columns, second_solver=self._second_solver)
        return replace(check, steps=steps, own_answers=own)


def _second_solver(backend: Backend) -> CvxpyBackend:
    """Choose another solver than the backend. Both of these come with CVXPY and take any cone."""
    is_clarabel = isinstance(backend, CvxpyBackend) and backend.solver == "clarabel"
    return CvxpyBackend("scs" if is_clarabel else "clarabel")


def _check_b_step(steps: Steps, step: Solved, checker: Solver, threshold: float) -> _Found:
    def again(solver: Solver, gap: float) -> Sums:
        b_step = steps.on(steps.problem.data, solver).coefficients
        try:
            return b_step.bound(step.Z, gap).sums
        finally:
            b_step.forget()

    fit = steps.coefficients.held(step.quadratic.key, step.Z, step.accuracy.gap).sums
    reference = again(checker, threshold / 100)
    own = again(Raw(steps.solver.backend, cold=True), threshold / 10)
    return _Found(
        fit.value,
        reference.value if reference.infeasibility <= FEASIBILITY_TOL else np.nan,
        own.value if own.infeasibility <= FEASIBILITY_TOL else np.inf,
        fit.gap if fit.gap < np.inf else np.nan,
        reference.gap,
        own.work.projection,
    )


def _check_ruled_a_step(
    steps: Steps, step: Solved, second: CvxpyBackend, threshold: float
) -> _Found:
    """Check an A-step under rules on its working sets. Its gaps are not measured."""
    assert step.block
    theirs, own = (
        steps.archetypes.gain_of(
            backend, step.block, step.quadratic, step.archetypes, threshold / 10
        )
        for backend in (second, backend_for_rules(steps.solver.backend))
    )
    return _Found(0.0, -theirs, np.inf if np.isnan(own) else -own)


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
