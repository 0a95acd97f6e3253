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

# An answer that lies farther than this from the simplex has broken a constraint.
_LARGEST_PROJECTION = 1e-3


@dataclass(frozen=True, eq=False)
class OwnAnswers:
    """What the backend answered to the checked steps when it was asked again, unaided and cold.

    Attributes
    ----------
    backend : str
        Its name.
    b_step : float
        By how much its objective exceeded the better of the fit's and the reference's. NaN where
        the reference cannot check the step.
    a_steps : ndarray of shape (k,)
        The same for each A-step.
    projection : float
        The farthest that any of its checked answers lay from the simplex.
    was_helped : bool
        Whether the fit polished its answers or reused supports.
    """

    backend: str
    b_step: float
    a_steps: Floats
    projection: float
    was_helped: bool


@dataclass(frozen=True, repr=False, eq=False)
class CrossCheck(Described):
    """By how much the fit's objective exceeds the reference solver's, for each subproblem.

    A positive figure means that the reference did better. All are in the objective's units.

    Attributes
    ----------
    b_step : float
        NaN under rules on the coefficients that leave no simplex QP.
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
    own_answers : OwnAnswers or None
        The evidence for `backend_ok`.
    names : tuple of str or None
        The archetypes' names, if they have any.
    """

    b_step: float
    a_steps: Floats
    distances: Floats
    reference_gap: float
    threshold: float
    steps: StepChecks | None = None
    own_answers: OwnAnswers | None = None
    names: tuple[str, ...] | None = None

    @property
    def largest_disagreement(self) -> float:
        """The largest difference in the objective, of either sign."""
        return float(np.abs(self._differences).max())

    @property
    def ok(self) -> bool:
        """Whether the fit, with any help that the backend had, agrees with the reference."""
        on_the_way = self.steps is not None and "disagrees" in self.steps.verdicts
        return self.largest_disagreement <= self.threshold and not on_the_way

    @property
    def backend_ok(self) -> bool | None:
        """Whether the backend's own answers are right, with no polishing and no warm start.

        It is None if no step could be checked, and in a model from a release before 0.3.
        """
        if self.own_answers is None or np.isnan(self._own_excesses).all():
            return None
        return not self._faults_of_the_backend()

    def to_frame(self) -> Any:
        """Return the table of `steps`, with the disagreement, the gaps and a verdict for each."""
        if self.steps is None:
            raise InputError("Only the final steps were checked. Fit with cross_check='all'.")
        return self.steps.to_frame()

    def to_dict(self) -> dict[str, Any]:
        """Return the verdict and the figures, with any steps as the records of `to_frame`."""
        names = "ok", "backend_ok", "b_step", "a_steps", "distances", "reference_gap", "threshold"
        steps = None if self.steps is None else self.to_frame().to_dict("records")
        return {name: getattr(self, name) for name in names} | {"steps": steps}

    @property
    def _differences(self) -> Floats:
        return np.append(np.nan_to_num(self.b_step), self.a_steps[~np.isnan(self.a_steps)])

    @property
    def _own_excesses(self) -> Floats:
        if self.own_answers is None:
            return np.full(1 + len(self.a_steps), np.nan)
        return np.append(self.own_answers.b_step, self.own_answers.a_steps)

    def reordered(self, order: Indices) -> CrossCheck:
        """Return the result for the archetypes in this order."""
        steps = None if self.steps is None else self.steps.reordered(order)
        own = self.own_answers and replace(
            self.own_answers, a_steps=self.own_answers.a_steps[order]
        )
        a_steps, distances = self.a_steps[order], self.distances[order]
        return replace(self, a_steps=a_steps, distances=distances, steps=steps, own_answers=own)

    def __repr__(self) -> str:
        return (
            f"CrossCheck(ok={self.ok}, backend_ok={self.backend_ok}, "
            f"largest_disagreement={self.largest_disagreement:.3g}, "
            f"threshold={self.threshold:.3g}, reference_gap={self.reference_gap:.3g})"
        )

    def _blocks(self) -> list[Block]:
        differences, limit = np.append(self.b_step, self.a_steps), self.threshold
        rows: list[list[Any]] = []
        names = step_names(len(self.a_steps), self.names)
        for step, difference, own in zip(names, differences, self._own_excesses, strict=True):
            if np.isnan(difference):
                rows.append([step, None, None, "not checked", None])
            else:
                figures = f"{difference:z.2g}", f"{limit:.2g}", abs(difference) <= limit
                rows.append([step, *figures, None if np.isnan(own) else f"{own:z.2g}"])
        header = ["final step", "the fit's objective minus the reference's", "limit", "they agree"]
        header.append("excess of the backend's own answer")
        at_fault = (abs(differences) > limit) | (self._own_excesses > limit)
        table = Grid(header, rows, bold=np.flatnonzero(at_fault).tolist())
        on_the_way = "" if self.steps is None else f" {self.steps}"
        verdict = Verdict(self._on_final_steps() + on_the_way, self.ok)
        return [verdict, *self._on_the_backend(), Details([table])]

    def _on_the_backend(self) -> list[Block]:
        own = self.own_answers
        if own is None or self.backend_ok is None:
            return []
        if self.backend_ok:
            return [Verdict(f"Without our help, {own.backend} gets these steps right too.", True)]
        faults = "; ".join(self._faults_of_the_backend())
        text = f"Without our help, {own.backend} is wrong or inexact: {faults}."
        if self.ok and own.was_helped:
            text += " Our polishing and the reuse of supports hid that in the fit."
        return [Verdict(text, False)]

    def _faults_of_the_backend(self) -> list[str]:
        assert self.own_answers
        faults, excesses = [], np.nan_to_num(self._own_excesses)
        if excesses.max() > self.threshold:
            step = "the final B-step" if excesses.argmax() == 0 else "a final A-step"
            faults.append(
                f"its answer to {step} is {excesses.max():.2g} too high (limit "
                f"{self.threshold:.2g})"
            )
        if self.steps is not None and (count := np.count_nonzero(self.steps.backend_misses)):
            faults.append(f"it misses on {count} of the {len(self.steps)} steps on the way")
        if self.own_answers.projection == np.inf:
            faults.append("it gives no answer to some steps")
        elif self.own_answers.projection > _LARGEST_PROJECTION:
            faults.append(
                f"its weights lie up to {self.own_answers.projection:.2g} off the simplex"
            )
        return faults

    def _on_final_steps(self) -> str:
        count = len(self._differences) - 1
        if np.isnan(self.b_step) and not count:
            return (
                "None of the final steps is a simplex QP, which the reference solver could check."
            )
        size = f"{self.largest_disagreement:.2g} (limit {self.threshold:.2g})"
        if self.largest_disagreement <= self.threshold:
            checked = [] if np.isnan(self.b_step) else ["the B-step"]
            if count:
                checked.append(f"{count} of {len(self.a_steps)} A-steps")
            text = (
                f"The reference solver agrees on {' and on '.join(checked)}: the objectives differ "
                f"by at most {size}."
            )
            if np.isnan(self.b_step) or count < len(self.a_steps):
                text += " The other final steps are no simplex QPs, so it cannot solve them."
            return text
        if self._differences.max() > self.threshold:
            step = "the B-step" if self._differences.argmax() == 0 else "an A-step"
            return f"The reference solver does better on {step}: they differ by up to {size}."
        if self.largest_disagreement <= self.reference_gap + self.threshold:
            return (
                f"Inconclusive: the reference solver stopped short of the fit, by up to {size}. It "
                "is slow when the columns' scales differ widely. Go by the certificate."
            )
        return f"The fit beats what the reference proves possible by {size}, so it is infeasible."
