"""The rows of a comparison, and how the runs behind each are judged."""

import math
from dataclasses import dataclass
from statistics import median

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.matching import matched
from aa_cvx.compare.jobs import FitRun, SolveRun
from aa_cvx.compare.recording import Problem
from aa_cvx.compare.worker import Failure

_CLAIMS = ("optimal", "solved")


@dataclass(frozen=True)
class SolveRow:
    """One backend's raw answer to one problem at one accuracy. What is unknown is NaN.

    Attributes
    ----------
    backend, problem, kind : str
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
    time, solver_time, overhead_time : float
        Median seconds: in all, inside the solver, and outside it (CVXPY's share).
    repeats : int
        How many runs were timed.
    message : str
        What went wrong, if there is no answer to judge.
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

    @property
    def false_claim(self) -> bool:
        """Whether the solver claimed an optimum that the certificate refused."""
        return self.status.lower() in _CLAIMS and not self.certified


@dataclass(frozen=True)
class FitRow:
    """One backend's whole fit, from the start that all share. What is unknown is NaN.

    Attributes
    ----------
    backend : str
    status : str
        "certified", "not certified", "error", "timeout", "crashed" or "skipped".
    certified : bool
    time : float
        Median seconds.
    objective : float
    archetype_distance : float
        The largest distance of an archetype from its match in the recorded fit.
    iterations : int or None
    b_step_share, a_step_share : float
        The `Work.backend_share` of the B-steps' rows, and of the A-steps.
    repeats : int
    message : str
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


def judge_solves(
    backend: str,
    problem: Problem,
    accuracy: float,
    runs: list[SolveRun] | Failure,
    reference: Floats | None,
) -> SolveRow:
    """Certify the runs against our own copy of the problem, and report the worst."""
    qp = problem.qp
    which = (backend, problem.name, problem.kind, *qp.shape, accuracy)
    if isinstance(runs, Failure):
        return SolveRow(*which, status=runs.status, message=runs.message)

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
    no_weights = f"Its weights hold NaN or infinity, and its status is {run.status}."
    return SolveRow(
        *which,
        status=run.status,
        certified=bool(certificate.ok),
        gap=float(certificate.gap.max()),
        relative_gap=certificate.relative_gap,
        infeasibility=certificate.infeasibility,
        objective_difference=objective_difference,
        point_difference=point_difference,
        reference_gap=reference_gap,
        iterations=run.iterations,
        time=median(run.time for run in runs),
        solver_time=median(run.solver_time for run in runs),
        overhead_time=median(run.time - run.solver_time for run in runs),
        repeats=len(runs),
        message="" if np.isfinite(run.weights).all() else no_weights,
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
        time=median(run.time for run in runs),
        objective=run.objective,
        archetype_distance=float(np.linalg.norm(moves, axis=1).max()),
        iterations=run.iterations,
        b_step_share=run.b_step_work.backend_share,
        a_step_share=run.a_step_work.backend_share,
        repeats=len(runs),
    )
