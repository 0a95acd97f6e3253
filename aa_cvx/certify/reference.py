"""Solve a finished fit's subproblems again with the reference solver, and compare."""

import numpy as np

from aa_cvx.backends import ProjectedGradient
from aa_cvx.certify.certifier import Proof, certify
from aa_cvx.certify.cross_check import CrossCheck
from aa_cvx.model.problem import Problem
from aa_cvx.model.steps.archetype import FixedArchetype
from aa_cvx.model.steps.solver import StepSolver


class Reference(ProjectedGradient):
    """Projected gradient alone: no known support spares it work or mends its answer."""

    polish = False


def cross_check(problem: Problem, proof: Proof, tol: float) -> CrossCheck:
    """Certify a fit again, with each step solved from scratch by projected gradient."""
    held, threshold = proof.quadratic, proof.certificate.threshold
    Z, solver = held.origin, StepSolver(problem.without_rules().relaxed(), Reference())
    is_qp = np.arange(len(Z)) >= len(problem.fixed)
    is_qp[list(problem.rules)] = False
    is_qp &= not (problem.model.hull.rows_only or problem.joint_rule)
    starts = solver.at_nearest_rows(held.targets())
    for index in np.flatnonzero(~is_qp):
        starts[index] = FixedArchetype.at(Z[index], starts[index])
    try:
        best = held if problem.coefficient_rule else solver.b_step(Z, threshold / 10, audit=True)
        again = certify(solver, held, best, starts, np.zeros(len(Z)), tol, proof.key)
    finally:
        problem.data.forget(solver.key)

    distances = np.linalg.norm(again.points - Z, axis=1) * problem.data.units.scale
    b_step = np.nan if problem.coefficient_rule else held.sums.loss - best.sums.loss
    reference_gap = max(best.sums.gap, *(again.certificate.a_gaps - again.a_gains))
    return CrossCheck(
        b_step=b_step * problem.unit,
        a_steps=np.where(is_qp, again.a_gains, np.nan) * problem.unit,
        distances=np.where(is_qp, distances, np.nan),
        reference_gap=reference_gap * problem.unit,
        threshold=threshold * problem.unit,
    )
