"""The record of a descent whose every step was solved again by the reference solver."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aa_cvx._util.checks import Floats, Indices


@dataclass(frozen=True, repr=False, eq=False)
class StepChecks:
    """One entry for each step, in order. Figures are in the objective's units.

    Attributes
    ----------
    iteration : ndarray of int
        Counted from 0, and anew on each subsample and after each refill of missing values.
    is_b_step : boolean ndarray
    archetype : ndarray of int
        The row of ``archetypes_`` that an A-step moved; −1 for a B-step or a joint A-step.
    n_rows : ndarray of int
        The rows of a B-step, or of an A-step's working set.
    disagreement : ndarray
        The backend's objective minus the reference's. NaN for a step under rules.
    gap, reference_gap : ndarray
        The duality gap of each solver's answer.
    limit : ndarray
        The gap that the loop asked for. Early A-steps are solved loosely on purpose.
    """

    iteration: Indices
    is_b_step: NDArray[np.bool_]
    archetype: Indices
    n_rows: Indices
    disagreement: Floats
    gap: Floats
    reference_gap: Floats
    limit: Floats

    def __len__(self) -> int:
        return len(self.iteration)

    @property
    def disagrees(self) -> NDArray[np.bool_]:
        """Mark the steps where the backend was too high, or lower than the reference's gap allows."""
        return np.fmax(self.disagreement, -self.disagreement - self.reference_gap) > self.limit

    def to_frame(self) -> Any:
        """Return the table as a pandas DataFrame, with one row for each step."""
        import pandas as pd

        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        frame = pd.DataFrame(columns).rename(columns={"is_b_step": "kind"}).rename_axis("step")
        return frame.assign(
            kind=np.where(self.is_b_step, "B", "A"),
            archetype=frame["archetype"].astype("Int64").mask(self.archetype < 0),
            agrees=pd.Series(~self.disagrees, dtype="boolean").mask(np.isnan(self.disagreement)),
        )

    def reordered(self, order: Indices) -> "StepChecks":
        """Return the record for the archetypes in this order."""
        return replace(self, archetype=np.append(np.argsort(order), -1)[self.archetype])

    def __repr__(self) -> str:
        checked, failed = (
            np.count_nonzero(~np.isnan(self.disagreement)),
            np.flatnonzero(self.disagrees),
        )
        which = f"{checked} of the {len(self)} steps on the way"
        if not len(failed):
            return f"The reference solved {which} again, and agrees on each."
        return (
            f"The reference solved {which} again, and disagrees on {len(failed)}. The first is step "
            f"{failed[0]}, by {self.disagreement[failed[0]]:.2g} (limit {self.limit[failed[0]]:.2g})."
        )
