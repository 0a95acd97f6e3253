"""The rows of a comparison, and how the runs behind each are judged."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from statistics import median
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.matching import matched
from aa_cvx.compare.jobs import FitRun, SolveRun
from aa_cvx.compare.problem_set import Problem
from aa_cvx.compare.worker import Failure

_CLAIMS = ("optimal", "solved")


@dataclass(frozen=True)
class Row:
    """What is reported of any task that a backend was given. What is unknown is NaN.

    Attributes
    ----------
    backend : str
    certified : bool
        Whether every timed run passed the certificate, within the time limit.
    iterations : int or None
    time : float
        Median seconds.
    repeats : int
        How many runs were timed.
    message : str
        What went wrong, in the solver's own words if it had any.
    """

    backend: str
    _: KW_ONLY
    certified: bool = False
    iterations: int | None = None
    time: float = math.nan
    repeats: int = 0
    message: str = ""


@dataclass(frozen=True)
class SolveRow(Row):
    """One backend's raw answer to one problem at one accuracy.

    Attributes
    ----------
    problem, kind : str
    n_targets, n_points : int
        The problem's shape (m, q).
    accuracy : float
        The limit on `relative_gap` and on `infeasibility`.
    status : str
        The solver's claim, or "error", "timeout", "crashed" or "skipped".
    gap, relative_gap, infeasibility : float
        The largest over the targets, of the worst run; see `Certificate`.
    objective_difference : float
        The objective minus the reference's. An infeasible answer can make it negative.
    point_difference : float
        The largest distance between a fitted point Pᵀw and the reference's.
    reference_gap : float
        The reference's own relative gap, which says how far to trust those two.
    solver_time, overhead_time : float
        Median seconds inside the solver, and outside it (CVXPY's share).
    form : str
        The form that a CVXPY solver was given; empty for other backends.
    used_working_sets : bool
        Whether the backend solved it on a few of the points at a time, of its own accord.
    """

    problem: str
    kind: str
    n_targets: int
    n_points: int
    accuracy: float
    status: str
    gap: float = math.nan
    relative_gap: float = math.nan
    infeasibility: float = math.nan
    objective_difference: float = math.nan
    point_difference: float = math.nan
    reference_gap: float = math.nan
    solver_time: float = math.nan
    overhead_time: float = math.nan
    form: str = ""
    used_working_sets: bool = False

    @property
    def false_claim(self) -> bool:
        """Whether the solver claimed an optimum that the certificate refused."""
        return self.status.lower() in _CLAIMS and not self.certified


@dataclass(frozen=True)
class FitRow(Row):
    """One backend's whole fit, from the start that all share.

    Attributes
    ----------
    status : str
        "certified", "not certified", "error", "timeout", "crashed" or "skipped".
    objective : float
    archetype_distance : float
        The largest distance of an archetype from its match in the recorded fit.
    b_step_share, a_step_share : float
        The `Work.backend_share` of the B-steps' rows, and of the A-steps.
    """

    status: str
    objective: float = math.nan
    archetype_distance: float = math.nan
    b_step_share: float = math.nan
    a_step_share: float = math.nan


# The columns of the stored tables. Users' programs may count them, so a new one goes last.
SOLVE_COLUMNS = (
    *("backend", "problem", "kind", "n_targets", "n_points", "accuracy", "status", "certified"),
    *("gap", "relative_gap", "infeasibility", "objective_difference", "point_difference"),
    *("reference_gap", "iterations", "time", "solver_time", "overhead_time", "repeats", "message"),
    *("form", "used_working_sets"),
)
FIT_COLUMNS = (
    *("backend", "status", "certified", "time", "objective", "archetype_distance", "iterations"),
    *("b_step_share", "a_step_share", "repeats", "message"),
)


def is_late(runs: Sequence[SolveRun] | Sequence[FitRun], time_limit: float) -> bool:
    """Tell whether a run took longer than the limit, which fails it as if it had been stopped."""
    return max(run.time for run in runs) > time_limit


def judge_solves(
    backend: str,
    problem: Problem,
    accuracy: float,
    runs: list[SolveRun] | Failure,
    reference: Floats | None,
    time_limit: float,
    form: str,
) -> SolveRow:
    """Certify the runs against our own copy of the problem, and report the worst."""
    qp = problem.qp
    which = (backend, problem.name, problem.kind, *qp.shape, accuracy)
    if isinstance(runs, Failure):
        return SolveRow(*which, status=runs.status, message=runs.message, form=form)

    certificates = [qp.certify(run.weights, tol=accuracy, feasibility_tol=accuracy) for run in runs]
    worst = int(np.argmax([max(c.relative_gap, c.infeasibility) for c in certificates]))
    run, certificate = runs[worst], certificates[worst]
    objective_difference = point_difference = reference_gap = math.nan
    if reference is not None:
        with np.errstate(invalid="ignore", over="ignore"):
            objective_difference = qp.objective(run.weights) - qp.objective(reference)
            moves = (run.weights - reference) @ (qp.points - qp.points.mean(axis=0))
            point_difference = float(np.linalg.norm(moves, axis=1).max())
        reference_gap = qp.certify(reference).relative_gap
    late, remarks = is_late(runs, time_limit), []
    certified = bool(certificate.ok) and not late
    if late:
        remarks.append(f"It used up the time limit of {time_limit:g} s.")
    if not np.isfinite(run.weights).all():
        remarks.append(f"Its weights hold NaN or infinity, and its status is {run.status}.")
    if run.message and not certified:
        remarks.append(f"It said: {run.message}")
    return SolveRow(
        *which,
        status="timeout" if late else run.status,
        certified=certified,
        gap=float(certificate.gap.max()),
        relative_gap=certificate.relative_gap,
        infeasibility=certificate.infeasibility,
        objective_difference=objective_difference,
        point_difference=point_difference,
        reference_gap=reference_gap,
        solver_time=median(run.solver_time for run in runs),
        overhead_time=median(run.time - run.solver_time for run in runs),
        message=" ".join(remarks),
        form=form,
        used_working_sets=run.used_working_sets,
        **_effort(runs, run),
    )


def judge_fits(backend: str, runs: list[FitRun] | Failure, recorded: Floats) -> FitRow:
    """Report the worst of the fits, and its distance from the `recorded` archetypes."""
    if isinstance(runs, Failure):
        return FitRow(backend, runs.status, message=runs.message)
    run = max(runs, key=lambda run: (not run.certified, run.objective))
    moves = matched(run.archetypes, recorded, np.ones(recorded.shape[1])) - recorded
    return FitRow(
        backend,
        status="certified" if run.certified else "not certified",
        certified=run.certified,
        objective=run.objective,
        archetype_distance=float(np.linalg.norm(moves, axis=1).max()),
        b_step_share=run.b_step_work.backend_share,
        a_step_share=run.a_step_work.backend_share,
        **_effort(runs, run),
    )


def _effort(
    runs: Sequence[SolveRun] | Sequence[FitRun], worst: SolveRun | FitRun
) -> dict[str, Any]:
    time = median(run.time for run in runs)
    return {"iterations": worst.iterations, "time": time, "repeats": len(runs)}
