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
        Whether each step is a B-step, and not an A-step.
    archetype : ndarray of int
        The row of ``archetypes_`` that an A-step moved; −1 for a B-step or one of all archetypes.
    n_rows : ndarray of int
        The rows of a B-step, or of an A-step's working set.
    disagreement : ndarray
        The fit's objective minus the reference's. NaN for a step that was not checked.
    gap, reference_gap : ndarray
        The duality gap of each of those answers; that of an A-step is over its working set.
        Steps that go to CVXPY with their rules leave some of these NaN.
    limit : ndarray
        The gap that the loop asked for. Early A-steps are solved loosely on purpose.
    backend_excess, backend_limit : ndarray or None
        By how much the backend's own answer, unaided and from a cold start, exceeds the better of
        the other two, and the certificate's threshold at that point.
    by_second_solver : boolean ndarray or None
        Whether each step was no simplex QP, so that `second_solver` took the reference's place.
    second_solver : str
        The name of that CVXPY solver, or nothing if none was needed.
    """

    iteration: Indices
    is_b_step: NDArray[np.bool_]
    archetype: Indices
    n_rows: Indices
    disagreement: Floats
    gap: Floats
    reference_gap: Floats
    limit: Floats
    backend_excess: Floats | None = None
    backend_limit: Floats | None = None
    by_second_solver: NDArray[np.bool_] | None = None
    second_solver: str = ""

    def __len__(self) -> int:
        return len(self.iteration)

    @property
    def verdicts(self) -> NDArray[np.str_]:
        """Each step's verdict: "agrees", "disagrees", "inconclusive" or "unchecked".

        The reference disagrees if the fit is higher by more than the limit, or lower than the
        reference's gap allows. If it merely stopped short of the fit, that is inconclusive.
        """
        lead = -self.disagreement
        conditions = {
            "unchecked": np.isnan(lead),
            "agrees": np.abs(lead) <= self.limit,
            "inconclusive": (lead > 0) & ~(lead > self.reference_gap + self.limit),
        }
        return np.select(list(conditions.values()), list(conditions), "disagrees")

    @property
    def backend_misses(self) -> NDArray[np.bool_]:
        """On which steps the backend's own answer is wrong or inexact."""
        if self.backend_excess is None or self.backend_limit is None:
            return np.zeros(len(self), dtype=bool)
        return self.backend_excess > self.backend_limit

    def to_frame(self) -> Any:
        """Return the table as a pandas DataFrame, with one row for each step."""
        import pandas as pd

        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        del columns["second_solver"]
        frame = pd.DataFrame(columns).rename(columns={"is_b_step": "kind"}).rename_axis("step")
        return frame.assign(
            kind=np.where(self.is_b_step, "B", "A"),
            archetype=frame["archetype"].astype("Int64").mask(self.archetype < 0),
            verdict=self.verdicts,
        )

    def reordered(self, order: Indices) -> "StepChecks":
        """Return the record for the archetypes in this order."""
        return replace(self, archetype=np.append(np.argsort(order), -1)[self.archetype])

    def __repr__(self) -> str:
        verdicts = self.verdicts.tolist()
        count = verdicts.count
        text = f"Of the {len(self)} steps on the way, the reference agrees on {count('agrees')}."
        if self.second_solver:
            n_ruled = np.count_nonzero(np.asarray(self.by_second_solver))
            text += f" On the {n_ruled} under rules, {self.second_solver} was the reference."
        if count("disagrees"):
            first = verdicts.index("disagrees")
            text += (
                f" It disagrees on {count('disagrees')}, first on step {first} by "
                f"{self.disagreement[first]:.2g} (limit {self.limit[first]:.2g})."
            )
        if count("inconclusive"):
            text += f" It stopped short of the fit on {count('inconclusive')}."
        if count("unchecked"):
            text += f" It could not check {count('unchecked')}, which are under rules."
        return text
