"""The certificate of a whole fit: feasible, and no single block can gain more than a threshold."""

from dataclasses import dataclass, replace

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.qp.certificate import FEASIBILITY_TOL


@dataclass(frozen=True, repr=False, eq=False)
class FitCertificate:
    """How much any one block could still lower the objective.

    This is blockwise optimality. The joint problem is not convex, so another start may do better.

    Attributes
    ----------
    ok : bool
        Whether the weights are feasible and `b_gap` and all `a_gaps` are within `threshold`.
    objective : float
    b_gap : float
        A bound on what solving the B-step again could gain.
    a_gaps : ndarray of shape (k,)
        The same for each archetype's A-step.
    threshold : float
        tol × objective, or a floor near rounding error if that is larger.
    infeasibility : float
        The size of the most negative weight or of the largest error in a sum of weights.
    lower_bound : float
        The residual of PCA with k − 1 components. No k archetypes can do better.
    """

    objective: float
    b_gap: float
    a_gaps: Floats
    threshold: float
    infeasibility: float
    lower_bound: float = 0.0

    @property
    def largest_gain(self) -> float:
        """The most that any one block could gain."""
        return float(np.max([self.b_gap, *self.a_gaps]))

    @property
    def ok(self) -> bool:
        """Whether the fit is certified."""
        return bool(self.infeasibility <= FEASIBILITY_TOL and self.largest_gain <= self.threshold)

    def rescaled(self, scale: float) -> "FitCertificate":
        """Return the certificate for the data multiplied by `scale`."""
        squares = ("objective", "b_gap", "a_gaps", "threshold", "lower_bound")
        return replace(self, **{name: getattr(self, name) * scale**2 for name in squares})

    def __repr__(self) -> str:
        return (
            f"FitCertificate(ok={self.ok}, objective={self.objective:.8g}, b_gap={self.b_gap:.3g}, "
            f"largest a_gap={self.a_gaps.max():.3g}, threshold={self.threshold:.3g}, "
            f"infeasibility={self.infeasibility:.3g}, lower_bound={self.lower_bound:.8g})"
        )

    def __str__(self) -> str:
        if self.ok:
            return (
                f"Certified: no single step can lower the objective, {self.objective:.8g}, by "
                f"more than {self.largest_gain:.2g} (limit {self.threshold:.2g})."
            )
        if not self.infeasibility <= FEASIBILITY_TOL:
            return f"Not certified: the weights are infeasible by {self.infeasibility:.2g}."
        block = "the B-step" if self.b_gap >= self.a_gaps.max() else "an A-step"
        return (
            f"Not certified: {block} may still lower the objective, {self.objective:.8g}, by up "
            f"to {self.largest_gain:.2g} (limit {self.threshold:.2g})."
        )
