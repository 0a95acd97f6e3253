"""What the reference solver found when it solved a fit's subproblems again."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.description import (
    Block,
    Described,
    Details,
    Grid,
    Verdict,
)
from aa_cvx._util.errors import InputError
from aa_cvx.certify.certificate import step_names
from aa_cvx.certify.step_checks import StepChecks


@dataclass(frozen=True, repr=False, eq=False)
class CrossCheck(Described):
    """By how much the fit's objective exceeds the reference solver's, for each subproblem.

    A positive figure means that the reference did better. All are in the objective's units.

    Attributes
    ----------
    b_step : float
        NaN under rules on the coefficients.
    a_steps : ndarray of shape (k,)
        NaN for archetypes whose A-step is no simplex QP: fixed ones, those under rules, and
        archetypoids.
    distances : ndarray of shape (k,)
        From each archetype to where the reference puts it, in the data's (standardised) units.
    reference_gap : float
        The largest gap that the reference left. It cannot be further than this from an optimum.
    threshold : float
        The certificate's threshold.
    steps : StepChecks or None
        With ``cross_check="all"``, the same for every step on the way.
    """

    b_step: float
    a_steps: Floats
    distances: Floats
    reference_gap: float
    threshold: float
    steps: StepChecks | None = None

    @property
    def largest_disagreement(self) -> float:
        """The largest difference in the objective, of either sign."""
        return float(np.abs(self._differences).max())

    @property
    def ok(self) -> bool:
        """Whether the solvers agree to within the threshold, and disagree on no earlier step."""
        on_the_way = self.steps is not None and "disagrees" in self.steps.verdicts
        return self.largest_disagreement <= self.threshold and not on_the_way

    def to_frame(self) -> Any:
        """Return the table of `steps`, with the disagreement, the gaps and a verdict for each."""
        if self.steps is None:
            raise InputError("Only the final steps were checked. Fit with cross_check='all'.")
        return self.steps.to_frame()

    def to_dict(self) -> dict[str, Any]:
        """Return the verdict and the figures, with any steps as the records of `to_frame`."""
        names = "ok", "b_step", "a_steps", "distances", "reference_gap", "threshold"
        steps = None if self.steps is None else self.to_frame().to_dict("records")
        return {name: getattr(self, name) for name in names} | {"steps": steps}

    @property
    def _differences(self) -> Floats:
        return np.append(np.nan_to_num(self.b_step), self.a_steps[~np.isnan(self.a_steps)])

    def reordered(self, order: Indices) -> CrossCheck:
        """Return the result for the archetypes in this order."""
        steps = None if self.steps is None else self.steps.reordered(order)
        return replace(
            self, a_steps=self.a_steps[order], distances=self.distances[order], steps=steps
        )

    def __repr__(self) -> str:
        return (
            f"CrossCheck(ok={self.ok}, largest_disagreement={self.largest_disagreement:.3g}, "
            f"threshold={self.threshold:.3g}, reference_gap={self.reference_gap:.3g})"
        )

    def _blocks(self) -> list[Block]:
        differences, limit = np.append(self.b_step, self.a_steps), self.threshold
        rows = [
            [step, None, None, "not checked"]
            if np.isnan(difference)
            else [step, f"{difference:z.2g}", f"{limit:.2g}", abs(difference) <= limit]
            for step, difference in zip(step_names(len(self.a_steps)), differences, strict=True)
        ]
        header = ["final step", "the fit's objective minus the reference's", "limit", "they agree"]
        table = Grid(header, rows, bold=np.flatnonzero(abs(differences) > limit).tolist())
        on_the_way = "" if self.steps is None else f" {self.steps}"
        return [Verdict(self._on_final_steps() + on_the_way, self.ok), Details([table])]

    def _on_final_steps(self) -> str:
        count = len(self._differences) - 1
        size = f"{self.largest_disagreement:.2g} (limit {self.threshold:.2g})"
        if self.largest_disagreement <= self.threshold:
            b_step = "" if np.isnan(self.b_step) else "the B-step and on "
            return (
                f"The reference solver agrees on {b_step}{count} of {len(self.a_steps)} "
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
