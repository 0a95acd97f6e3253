"""The rows of a comparison. Each field is a column of a stored table, so a new one goes last."""

import math
from dataclasses import dataclass

_CLAIMS = ("optimal", "solved")
# Solvers test other residuals than our gap, so an honest one can miss by up to about this factor.
NEAR_MISS_FACTOR = 10


@dataclass(frozen=True)
class SolveRow:
    """One backend's raw answer to one problem at one accuracy. What is unknown is NaN.

    Attributes
    ----------
    backend, problem, kind : str
        The backend's label, the problem's name, and the kind of step that it is.
    n_targets, n_points : int
        The problem's shape (m, q).
    accuracy : float
        The limit on `relative_gap` and on `infeasibility`.
    status : str
        The solver's claim, or "error", "timeout", "crashed" or "skipped".
    certified : bool
        Whether every timed run passed the certificate, within the time limit.
    gap, relative_gap, infeasibility : float
        The largest over the targets, of the worst run; see `Certificate`.
    objective_difference : float
        The objective minus the reference's. An infeasible answer can make it negative.
    point_difference : float
        The largest distance between a fitted point Pᵀw and the reference's.
    reference_gap : float
        The reference's own relative gap, which says how far to trust those two.
    iterations : int or None
        The solver's iterations, if it counts them.
    time, solver_time, overhead_time : float
        Median seconds: in all, inside the solver, and outside it (CVXPY's share).
    repeats : int
        How many runs were timed.
    message : str
        What went wrong, in the solver's own words if it had any.
    form : str
        The form that a CVXPY solver was given; empty for other backends.
    used_working_sets : bool
        Whether the backend solved it on a few of the points at a time, of its own accord.
    """

    backend: str
    problem: str
    kind: str
    n_targets: int
    n_points: int
    accuracy: float
    status: str
    certified: bool = False
    gap: float = math.nan
    relative_gap: float = math.nan
    infeasibility: float = math.nan
    objective_difference: float = math.nan
    point_difference: float = math.nan
    reference_gap: float = math.nan
    iterations: int | None = None
    time: float = math.nan
    solver_time: float = math.nan
    overhead_time: float = math.nan
    repeats: int = 0
    message: str = ""
    form: str = ""
    used_working_sets: bool = False

    @property
    def reached(self) -> float:
        """The accuracy that it reached: the larger of `relative_gap` and `infeasibility`."""
        return max(self.relative_gap, self.infeasibility)

    @property
    def near_miss(self) -> bool:
        """Whether it came in time, and missed the accuracy by at most a factor of ten."""
        is_near = self.reached <= NEAR_MISS_FACTOR * self.accuracy
        return is_near and not self.certified and self.status != "timeout"

    @property
    def failed(self) -> bool:
        """Whether it is neither certified nor a near miss."""
        return not (self.certified or self.near_miss)

    @property
    def false_claim(self) -> bool:
        """Whether the solver claimed an optimum, and failed. A near miss is no false claim."""
        return self.status.lower() in _CLAIMS and self.failed


@dataclass(frozen=True)
class FitRow:
    """One backend's whole fit, from the start that all share. What is unknown is NaN.

    Attributes
    ----------
    backend : str
        The backend's label.
    status : str
        "certified", "not certified", "error", "timeout", "crashed" or "skipped". A raw fit that
        used up its iterations is "unfinished".
    certified : bool
        Whether every timed fit was certified.
    time : float
        Median seconds.
    objective : float
        The objective at which the fit ended.
    archetype_distance : float
        The largest distance of an archetype from its match in the recorded fit.
    iterations : int or None
        The iterations of the fit.
    b_step_share, a_step_share : float
        The share of the B-steps' rows, and of the A-steps, that the backend was given.
    repeats : int
        How many fits were timed.
    message : str
        What went wrong, if anything did.
    answers : int or None
        How many single-target problems the backend was given in all the steps.
    polished : int or None
        How many of its answers passed only after our polishing. A raw fit has none.
    missed : int or None
        How many did not reach the accuracy that their step needed, even with any help.
    projection : float
        In a raw fit, the farthest that an answer was moved to put it on the simplex.
    """

    backend: str
    status: str
    certified: bool = False
    time: float = math.nan
    objective: float = math.nan
    archetype_distance: float = math.nan
    iterations: int | None = None
    b_step_share: float = math.nan
    a_step_share: float = math.nan
    repeats: int = 0
    message: str = ""
    answers: int | None = None
    polished: int | None = None
    missed: int | None = None
    projection: float = math.nan
