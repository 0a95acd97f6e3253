"""Solve a finished fit's subproblems again with the reference solver, and compare."""

import numpy as np

from aa_cvx.backends import ProjectedGradient
from aa_cvx.backends.assistance import assisted
from aa_cvx.certify.certifier import Proof, certify
from aa_cvx.certify.cross_check import CrossCheck
from aa_cvx.steps.archetypes.archetype import FixedArchetype
from aa_cvx.steps.archetypes.working_sets import at_nearest_rows
from aa_cvx.steps.choice import Steps


class Reference(ProjectedGradient):
    """Projected gradient alone: no known support spares it work or mends its answer."""

    polish = False


def cross_check(steps: Steps, proof: Proof, tol: float) -> CrossCheck:
    """Certify a fit again, with each simplex QP solved from scratch by projected gradient."""
    held, threshold, problem = proof.quadratic, proof.certificate.threshold, steps.problem
    again = Steps.of(problem.without_rules().relaxed(), assisted(Reference()))
    Z, is_qp, has_b_step = (
        held.origin,
        steps.archetypes.is_simplex_qp,
        steps.coefficients.is_simplex_qp,
    )
    starts = at_nearest_rows(problem, held.targets())
    for index in np.flatnonzero(~is_qp):
        starts[index] = FixedArchetype.at(Z[index], starts[index])
    try:
        best = again.coefficients.bound(Z, threshold / 10) if has_b_step else held
        found = certify(again, held, best, starts, np.zeros(len(Z)), tol)
    finally:
        again.coefficients.forget()

    distances = np.linalg.norm(found.points - Z, axis=1) * problem.data.units.scale
    reference_gap = max(best.sums.gap, *(found.certificate.a_gaps - found.a_gains))
    return CrossCheck(
        b_step=(held.sums.loss - best.sums.loss) * problem.unit if has_b_step else np.nan,
        a_steps=np.where(is_qp, found.a_gains, np.nan) * problem.unit,
        distances=np.where(is_qp, distances, np.nan),
        reference_gap=reference_gap * problem.unit,
        threshold=threshold * problem.unit,
    )
