"""The variance penalty of Osting, Wang, Xu and Zosso."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.qp.steps import variance_penalty


@dataclass(frozen=True, eq=False)
class VariancePenalty:
    """(α/k) Σ_l ‖z_l − z̄‖², which draws the k archetypes together.

    `columns` holds a factor for each column, if the coordinates are not the penalty's own.
    """

    alpha: float
    k: int
    columns: Floats | float = 1.0

    @cached_property
    def matrix(self) -> Floats:
        """The V for which the penalty is tr(ZᵀVZ). It adds to the A-steps' curvature."""
        return variance_penalty(self.k, self.alpha)

    def value(self, Z: Floats) -> float:
        """Return the penalty of archetypes of shape (k, d)."""
        return self.alpha * float((self.columns * Z.var(axis=0)).sum()) if self.alpha else 0.0

    def descent(self, Z: Floats) -> Floats:
        """Return minus half the penalty's gradient."""
        return -(self.matrix @ Z) * self.columns

    def expression(self, Z: Any) -> Any:
        """Return the same in CVXPY."""
        import cvxpy as cp

        return self.alpha / self.k * cp.sum_squares((np.eye(self.k) - 1 / self.k) @ Z)
