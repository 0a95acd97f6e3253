"""The optimality certificate of a simplex QP."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.description import (
    Block,
    Described,
    Grid,
    Verdict,
)

FEASIBILITY_TOL = 1e-8


def row_minima(matrix: Floats) -> Floats:
    """Return the smallest entry of each row."""
    if matrix.shape[0] > 8 * matrix.shape[1]:  # NumPy reduces along a short last axis slowly.
        return np.ascontiguousarray(matrix.T).min(axis=0)
    return matrix.min(axis=1)


def row_sums(matrix: Floats) -> Floats:
    """Return the sum of each row, quickly also when rows are short."""
    return matrix @ np.ones(matrix.shape[1])


def squared_lengths(matrix: Floats) -> Floats:
    """Return the squared norm of each row."""
    return np.einsum("ij,ij->i", matrix, matrix)


def duality_gaps(gradient: Floats, weights: Floats) -> Floats:
    """Return g·w − min g for each row, summed in a form that does not cancel."""
    return row_sums(weights * (gradient - row_minima(gradient)[:, None]))


def infeasibility(weights: Floats) -> float:
    """Return the most negative weight or the largest error in a row's sum, as a size."""
    with np.errstate(invalid="ignore", over="ignore"):
        sum_error = float(np.abs(row_sums(weights) - 1).max())
    return max(0.0, -float(weights.min()), sum_error) if np.isfinite(sum_error) else np.inf


@dataclass(frozen=True, repr=False, eq=False)
class Certificate(Described):
    """How far from optimal some weights can be, from the problem's data alone.

    For feasible w and g = 2P(Pᵀw − u), convexity gives f(w) − f* ≤ g·w − min_j g_j.

    Attributes
    ----------
    gap : ndarray of shape (m,)
        That bound for each target, in squared data units; infinite for non-finite weights.
    infeasibility : float
        The size of the most negative weight or of the largest error in a row's sum.
    scale : ndarray of shape (m,)
        `SimplexQP.scale`, against which each gap is judged.
    tol, feasibility_tol : float
        The limits on ``gap / scale`` and on ``infeasibility``.
    relative_gaps : ndarray of shape (m,), optional
        ``gap / scale``, computed in units in which neither can underflow or overflow.
    """

    gap: Floats
    infeasibility: float
    scale: Floats
    tol: float
    feasibility_tol: float
    relative_gaps: Floats | None = None

    @property
    def relative_gap(self) -> float:
        """The largest ``gap / scale`` over the targets."""
        if self.relative_gaps is not None:
            return float(self.relative_gaps.max())
        return float((self.gap / np.where(self.scale > 0, self.scale, 1.0)).max())

    @property
    def ok(self) -> bool:
        """Whether the weights are feasible and every gap is within tolerance."""
        return self.infeasibility <= self.feasibility_tol and self.relative_gap <= self.tol

    def _blocks(self) -> list[Block]:
        conditions = [
            ("infeasibility", self.infeasibility, self.feasibility_tol),
            ("relative gap", self.relative_gap, self.tol),
        ]
        rows = [[name, f"{x:.3g}", f"{limit:g}", x <= limit] for name, x, limit in conditions]
        failing = [i for i, row in enumerate(rows) if not row[-1]]
        return [
            Verdict(f"{'Certified' if self.ok else 'Not certified'}: {finding(self)}.", self.ok),
            Grid(["", "value", "limit", "within the limit"], rows, bold=failing),
        ]

    def __repr__(self) -> str:
        return (
            f"Certificate(ok={self.ok}, largest gap={self.gap.max():.3g}, "
            f"relative gap={self.relative_gap:.3g} (limit {self.tol:g}), "
            f"infeasibility={self.infeasibility:.3g} (limit {self.feasibility_tol:g}))"
        )

    __str__ = __repr__  # One line, since certificates are printed in loops.


def finding(certificate: Certificate) -> str:
    """Say in a clause why the weights are certified, or why not."""
    gap, among_many = certificate.gap.max(), "each target's" if certificate.ok else "a target's"
    whose = "the" if len(certificate.gap) == 1 else among_many
    if certificate.infeasibility == float("inf"):
        return "some weights are not finite"
    if not certificate.infeasibility <= certificate.feasibility_tol:
        return "a weight is negative, or the weights do not sum to one"
    if certificate.ok:
        return f"the weights are feasible, and {whose} objective is within {gap:.2g} of its minimum"
    return f"{whose} objective may be up to {gap:.3g} above its minimum"
