"""Solve a finished fit's subproblems again with the reference solver, and compare."""

import uuid
from dataclasses import dataclass, replace

import numpy as np

from aa_cvx.backends import ProjectedGradient
from aa_cvx.fitting.certificate import ASteps
from aa_cvx.fitting.data import BStep
from aa_cvx.fitting.hull import Hull
from aa_cvx.fitting.loop import Run
from aa_cvx.qp.checks import Floats, Indices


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


def cross_check(run: Run) -> CrossCheck:
    """Solve the last B-step and each A-step from scratch, over all rows, by projected gradient."""
    assert run.certificate is not None
    data, model, Z, sums = run.data, run.model, run.archetypes, run.audited_sums
    reference, tolerance = _Reference(), run.certificate.threshold / 10

    key = uuid.uuid4().hex
    try:
        again = data.b_step(key, BStep(Z, reference, tolerance, model.huber, audit=True))
    finally:
        data.forget(key)

    Q = sums.usage + run.penalty
    a_steps, distances, gaps = np.full(len(Z), np.nan), np.full(len(Z), np.nan), np.zeros(1)
    plain = [j for j in range(len(model.fixed), len(Z)) if j not in model.rules]
    if plain and not run.settings.archetypoids:
        steps, hull = ASteps(Z, sums.moments, Q), Hull(data, reference, run.settings.relax)
        targets, points = steps.targets[plain], Z.copy()
        starts = hull.at_rows(data.nearest_rows(targets, 1).index[:, 0])
        solved, gaps = hull.project(starts, targets, tolerance / steps.curvatures[plain])
        points[plain] = [archetype.point for archetype in solved]
        a_steps[plain], gaps = steps.gains(points)[plain], Q.diagonal()[plain] * gaps
        distances[plain] = np.linalg.norm(points - Z, axis=1)[plain]

    scale = data.units.scale
    return CrossCheck(
        b_step=(sums.loss - again.loss) * scale**2,
        a_steps=a_steps * scale**2,
        distances=distances * scale,
        reference_gap=float(max(again.gap, gaps.max())) * scale**2,
        threshold=run.certificate.threshold * scale**2,
    )
