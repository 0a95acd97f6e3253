"""Solve a finished fit's subproblems again with the reference solver, and compare."""

from typing import NamedTuple

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.backends import ProjectedGradient
from aa_cvx.backends.assistance import Raw, Solver, assisted
from aa_cvx.certify.certifier import Proof, certify
from aa_cvx.certify.cross_check import CrossCheck, OwnAnswers
from aa_cvx.steps.choice import Steps, archetype_step
from aa_cvx.steps.hull.archetype import FixedArchetype
from aa_cvx.steps.hull.working_sets import at_nearest_rows


class Reference(ProjectedGradient):
    """Projected gradient alone: no known support spares it work or mends its answer."""

    polish = False


def cross_check(steps: Steps, proof: Proof, tol: float) -> CrossCheck:
    """Solve a fit's final steps from scratch, by the reference and by the unaided backend."""
    problem, backend, unit = steps.problem, steps.solver.backend, steps.problem.unit
    reference = _solved_again(steps, proof, tol, assisted(Reference()))
    own = _solved_again(steps, proof, tol, Raw(backend, cold=True))
    excesses = (np.maximum(reference.gains, 0) - own.gains) * unit
    work = steps.coefficients.work + steps.archetypes.work
    return CrossCheck(
        b_step=float(reference.gains[0] * unit),
        a_steps=reference.gains[1:] * unit,
        distances=reference.distances * problem.data.units.scale,
        reference_gap=reference.gap * unit,
        threshold=proof.certificate.threshold * unit,
        own_answers=OwnAnswers(
            backend=backend.name,
            b_step=float(excesses[0]),
            a_steps=excesses[1:],
            projection=own.projection,
            was_helped=bool(work.polished or work.reused),
        ),
    )


class _Again(NamedTuple):
    gains: Floats  # Over the fit, for the B-step and each A-step; NaN if that is no simplex QP.
    distances: Floats
    gap: float
    projection: float


def _solved_again(steps: Steps, proof: Proof, tol: float, solver: Solver) -> _Again:
    held, threshold, problem = proof.quadratic, proof.certificate.threshold, steps.problem
    plain = archetype_step(problem.without_rules().relaxed(), solver)
    again, Z = Steps(steps.on(problem.data, solver).coefficients, plain), held.origin
    is_qp = np.append(steps.coefficients.is_simplex_qp, steps.archetypes.is_simplex_qp)
    starts = at_nearest_rows(problem, held.targets())
    for index in np.flatnonzero(~is_qp[1:]):
        starts[index] = FixedArchetype.at(Z[index], starts[index])
    try:
        best = again.coefficients.bound(Z, threshold / 10) if is_qp[0] else held
        found = certify(again, held, best, starts, np.zeros(len(Z)), tol)
    finally:
        again.coefficients.forget()
    return _Again(
        gains=np.where(is_qp, np.append(held.sums.value - best.sums.value, found.a_gains), np.nan),
        distances=np.where(is_qp[1:], np.linalg.norm(found.points - Z, axis=1), np.nan),
        gap=max(best.sums.gap, *(found.certificate.a_gaps - found.a_gains)),
        projection=(again.coefficients.work + again.archetypes.work).projection,
    )
