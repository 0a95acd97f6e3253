"""From a backend's timed runs to a row of the comparison."""

import math
from collections.abc import Sequence
from statistics import median
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.matching import matched
from aa_cvx.compare.jobs import FitRun, SolveRun
from aa_cvx.compare.problem_set import Problem
from aa_cvx.compare.rows import FitRow, SolveRow
from aa_cvx.compare.worker import Failure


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
