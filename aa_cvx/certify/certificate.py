"""The certificate of a whole fit: feasible, and no single block can gain more than a threshold."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.description import (
    Block,
    Described,
    Details,
    Grid,
    Verdict,
)
from aa_cvx._util.naming import archetype_names
from aa_cvx._util.text import counted
from aa_cvx.qp.certificate import FEASIBILITY_TOL


@dataclass(frozen=True, repr=False, eq=False)
class FitCertificate(Described):
    """How much any one block could still lower the objective.

    This is blockwise optimality. The whole problem is not convex, so another start may do better.

    Attributes
    ----------
    ok : bool
        Whether the weights are feasible and `b_gap` and all `a_gaps` are within `threshold`.
    objective : float
        The objective of the fit, with all its penalties.
    b_gap : float
        A bound on what solving the B-step again could gain.
    a_gaps : ndarray of shape (k,)
        The same for each archetype's A-step.
    total_gain : float
        The sum of the blocks' bounds. Each is for a step from this very fit, so steps taken one
        after the other can gain more.
    threshold : float
        tol × objective. Rounding can raise it, to at most 1e-4 × objective unless the fit is exact.
    infeasibility : float
        The size of the most negative weight or of the largest error in a sum of weights.
    lower_bound : float
        The residual of PCA with k − 1 components, or less for very wide data. No k archetypes
        can do better.
    exact : bool
        Whether the fit matches every entry of X up to rounding, on that column's own scale.
    n_redundant : int
        How many archetypes are used by no row, or repeat another.
    n_filled : int
        How many missing entries were filled in to span the hull. The A-steps' bounds hold for that
        hull, and other values in the gaps would give another.
    names : tuple of str or None
        The archetypes' names, if they have any.
    share_one_step : bool
        Whether all archetypes move in one A-step, whose bound is then each entry of `a_gaps`.
    """

    objective: float
    b_gap: float
    a_gaps: Floats
    threshold: float
    infeasibility: float
    lower_bound: float = 0.0
    exact: bool = False
    n_redundant: int = 0
    n_filled: int = 0
    names: tuple[str, ...] | None = None
    share_one_step: bool = False

    @property
    def largest_gain(self) -> float:
        """The most that any one block could gain."""
        return float(np.max([self.b_gap, *self.a_gaps]))

    @property
    def total_gain(self) -> float:
        """The sum over all blocks of what each could gain on its own."""
        return float(self.b_gap + (self.a_gaps.max() if self.share_one_step else self.a_gaps.sum()))

    @property
    def ok(self) -> bool:
        """Whether the fit is certified."""
        return bool(self.infeasibility <= FEASIBILITY_TOL and self.largest_gain <= self.threshold)

    def rescaled(self, scale: float) -> FitCertificate:
        """Return the certificate for an objective multiplied by the square of `scale`."""
        squares = ("objective", "b_gap", "a_gaps", "threshold", "lower_bound")
        return replace(self, **{name: getattr(self, name) * scale**2 for name in squares})

    def __repr__(self) -> str:
        return (
            f"FitCertificate(ok={self.ok}, objective={self.objective:.8g}, b_gap={self.b_gap:.3g}, "
            f"largest a_gap={self.a_gaps.max():.3g}, threshold={self.threshold:.3g}, "
            f"infeasibility={self.infeasibility:.3g}, lower_bound={self.lower_bound:.8g})"
        )

    def _blocks(self) -> list[Block]:
        gaps = np.append(self.b_gap, self.a_gaps)
        steps = step_names(len(self.a_gaps), self.names)
        if self.share_one_step:
            gaps, steps = np.append(self.b_gap, self.a_gaps.max()), ["B-step", "A-step for all"]
        within = gaps <= self.threshold
        gains = Grid(
            ["step", "could gain at most", f"within {self._share(self.threshold)}"],
            list(zip(steps, map(self._share, gaps), within, strict=True)),
            f"These bounds add up to {self._share(self.total_gain)}.",
            bold=np.flatnonzero(~within).tolist(),
        )
        context = f"The objective is {self.objective:.8g}"
        if self.lower_bound > 0:
            context += f", and no start can end below {self.lower_bound:.8g}"
        context += f". The weights are off the simplex by {self.infeasibility:.2g}."
        if self.ok and not self.exact:
            context += " The bounds are for one step at a time, so another start may do better."
        verdict = Verdict(" ".join([self._verdict(), *self._caveats()]), self.ok)
        return [verdict, Details([gains, context])]

    def _caveats(self) -> list[str]:
        caveats = []
        if self.ok and not self.exact and self.total_gain > self.threshold:
            caveats.append(f"The bounds of all the steps add up to {self._share(self.total_gain)}.")
        if self.n_filled:
            values = counted(self.n_filled, "missing value")
            caveats.append(f"This is for the hull of the table with its {values} filled in.")
        return caveats

    def _verdict(self) -> str:
        objective = f"the objective, {self.objective:.8g},"
        gain = f"{self._share(self.largest_gain)} (limit {self._share(self.threshold)})"
        if self.ok and self.exact:
            return f"{self._headline}: the fit is exact in every column, up to rounding."
        if self.ok:
            return f"{self._headline}: no single step can lower {objective} by more than {gain}."
        if not self.infeasibility <= FEASIBILITY_TOL:
            return f"{self._headline}: the weights are infeasible by {self.infeasibility:.2g}."
        block = "the B-step" if self.b_gap >= self.a_gaps.max() else "an A-step"
        if self.largest_gain == np.inf:
            return f"{self._headline}: no bound was found on what {block} could gain."
        return f"{self._headline}: {block} may still lower {objective} by up to {gain}."

    @property
    def _headline(self) -> str:
        verdict, count = "Certified" if self.ok else "Not certified", self.n_redundant
        if not count:
            return verdict
        which = f"{count} of the {len(self.a_gaps)} archetypes {'is' if count == 1 else 'are'}"
        return f"{verdict}, {'but' if self.ok else 'and'} {which} unused or repeated"

    def _share(self, gain: float) -> str:
        """Write a gain as a share of the objective, if that has a size.

        Gains are upper bounds, so one that is negligible beside the limit is rounded up.
        """
        if self.exact or not 0 < abs(self.objective) < np.inf:
            return f"{gain:.2g}"
        percent, limit = (100 * size / abs(self.objective) for size in (gain, self.threshold))
        if not percent <= 100:
            return "100% or more"
        percent = max(percent, min(limit / 100, 1e-7)) if percent > 0 else 0
        return np.format_float_positional(percent, 2, fractional=False, trim="-") + "%"


def step_names(k: int, names: tuple[str, ...] | None) -> list[str]:
    """Name the B-step and the k A-steps."""
    return ["B-step", *(f"A-step for {name}" for name in archetype_names(k, names))]
