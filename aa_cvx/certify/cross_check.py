"""Solve a finished fit's subproblems again with the reference solver, and compare."""

from dataclasses import dataclass, replace

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.backends import ProjectedGradient
from aa_cvx.certify.certifier import Proof, certify
from aa_cvx.model.problem import Problem
from aa_cvx.model.steps.archetype import FixedArchetype
from aa_cvx.model.steps.solver import StepSolver


class _Reference(ProjectedGradient):
    """Projected gradient alone: no known support spares it work or mends its answer."""

    polish = False


@dataclass(frozen=True, repr=False, eq=False)
class CrossCheck:
    """By how much the fit's objective exceeds the reference solver's, for each subproblem.

    A positive figure means that the reference did better. All are in the objective's units.

    Attributes
    ----------
    b_step : float
    a_steps : ndarray of shape (k,)
        NaN for archetypes whose A-step is no simplex QP: fixed ones, those under rules, and
        archetypoids.
    distances : ndarray of shape (k,)
        From each archetype to where the reference puts it, in the data's (standardised) units.
    reference_gap : float
        The largest gap that the reference left. It cannot be further than this from an optimum.
    threshold : float
        The certificate's threshold.
    """

    b_step: float
    a_steps: Floats
    distances: Floats
    reference_gap: float
    threshold: float

    @property
    def largest_disagreement(self) -> float:
        """The largest difference in the objective, of either sign."""
        return float(np.abs(self._differences).max())

    @property
    def ok(self) -> bool:
        """Whether the two solvers agree to within the threshold."""
        return self.largest_disagreement <= self.threshold

    @property
    def _differences(self) -> Floats:
        return np.append(self.b_step, self.a_steps[~np.isnan(self.a_steps)])

    def reordered(self, order: Indices) -> "CrossCheck":
        """Return the result for the archetypes in this order."""
        return replace(self, a_steps=self.a_steps[order], distances=self.distances[order])

    def __repr__(self) -> str:
        return (
            f"CrossCheck(ok={self.ok}, largest_disagreement={self.largest_disagreement:.3g}, "
            f"threshold={self.threshold:.3g}, reference_gap={self.reference_gap:.3g})"
        )

    def __str__(self) -> str:
        count = len(self._differences) - 1
        size = f"{self.largest_disagreement:.2g} (limit {self.threshold:.2g})"
        if self.ok:
            return (
                f"The reference solver agrees on the B-step and on {count} of {len(self.a_steps)} "
                f"A-steps: the objectives differ by at most {size}."
            )
        if self._differences.max() > self.threshold:
            step = "the B-step" if self._differences.argmax() == 0 else "an A-step"
            return f"The reference solver does better on {step}: they differ by up to {size}."
        if self.largest_disagreement <= self.reference_gap + self.threshold:
            return (
                f"Inconclusive: the reference solver stopped short of the fit, by up to {size}. It "
                "is slow when the columns' scales differ widely. Go by the certificate."
            )
        return f"The fit beats what the reference proves possible by {size}, so it is infeasible."


def cross_check(problem: Problem, proof: Proof, tol: float) -> CrossCheck:
    """Certify a fit again, with each step solved from scratch by projected gradient."""
    held, threshold = proof.quadratic, proof.certificate.threshold
    Z, solver = held.origin, StepSolver(replace(problem, rules={}).relaxed(), _Reference())
    is_qp = np.arange(len(Z)) >= len(problem.fixed)
    is_qp[list(problem.rules)] = False
    is_qp &= not problem.model.hull.rows_only
    starts = solver.at_nearest_rows(held.targets())
    for index in np.flatnonzero(~is_qp):
        starts[index] = FixedArchetype.at(Z[index], starts[index])
    try:
        best = solver.b_step(Z, threshold / 10, audit=True)
        again = certify(solver, held, best, starts, np.zeros(len(Z)), tol)
    finally:
        problem.data.forget(solver.key)

    scale = problem.data.units.scale
    return CrossCheck(
        b_step=(held.sums.loss - best.sums.loss) * scale**2,
        a_steps=np.where(is_qp, again.a_gains, np.nan) * scale**2,
        distances=np.where(is_qp, np.linalg.norm(again.points - Z, axis=1), np.nan) * scale,
        reference_gap=max(best.sums.gap, *(again.certificate.a_gaps - again.a_gains)) * scale**2,
        threshold=threshold * scale**2,
    )
