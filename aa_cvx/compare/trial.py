"""One backend's turn: its runs on each problem, and the rows that they earn."""

import math
from collections.abc import Iterator, Sequence
from statistics import median
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.matching import matched
from aa_cvx.backends import Backend
from aa_cvx.compare import jobs
from aa_cvx.compare.contenders import pack
from aa_cvx.compare.jobs import FitRun, SolveRun
from aa_cvx.compare.problem_set import Problem
from aa_cvx.compare.rows import FitRow, SolveRow
from aa_cvx.compare.worker import Failure, Job, Worker, run_here
from aa_cvx.compare.worker_main import error_line
from aa_cvx.qp import SimplexQP

_FIT_TIME_FACTOR = 6
# Each kill costs a new process, so a backend that has never answered gets only so many.
_MOST_KILLS = 3


class Trial:
    """Runs one backend in one worker, or in this process if `worker` is None."""

    def __init__(
        self, backend: Backend, worker: Worker | None, time_limit: float, repeats: int
    ) -> None:
        self.backend, self.worker = backend, worker
        self.time_limit, self.repeats = time_limit, repeats
        self._packed: bytes | None = None
        self._kills, self._has_answered = 0, False
        self._warm_shapes: set[tuple[int, int]] = set()

    def solve(
        self, qp: SimplexQP, accuracies: Sequence[float], start: Floats | None = None
    ) -> Iterator[list[SolveRun] | Failure]:
        """Yield the timed runs at each accuracy, the loosest first."""
        skip = None
        for accuracy in accuracies:
            warm_up = qp.shape not in self._warm_shapes
            arguments = (qp, start, accuracy, self.time_limit, self.repeats, warm_up)
            runs = skip or self._time(jobs.timed_solves, arguments, self.time_limit)
            if not isinstance(runs, Failure):
                self._warm_shapes.add(qp.shape)
            if runs.killed if isinstance(runs, Failure) else _is_late(runs, self.time_limit):
                skip = Failure("skipped", "It ran out of time or crashed at a looser accuracy.")
            yield runs

    def fit(self, X: Floats, settings: dict[str, Any]) -> list[FitRun] | Failure:
        """Return the timed whole fits."""
        limit = _FIT_TIME_FACTOR * self.time_limit
        runs = self._time(jobs.timed_fits, (X, settings, self.repeats), limit)
        if not isinstance(runs, Failure) and _is_late(runs, limit):
            return Failure("timeout", f"It finished after the time limit of {limit:g} s.")
        return runs

    def reference_weights(self, qp: SimplexQP) -> Floats | None:
        """Return the backend's best polished answer, unless it has none that is certified."""
        answers = self._run(jobs.reference_weights, (qp, self.time_limit), self.time_limit)
        good = [] if isinstance(answers, Failure) else [w for w in answers if qp.certify(w).ok]
        return min(good, key=lambda weights: qp.certify(weights).relative_gap, default=None)

    def _time(self, job: Job, arguments: tuple[Any, ...], limit: float) -> list[Any] | Failure:
        """Return the timed runs, without the mark that ends the warm-up."""
        runs = self._run(job, arguments, limit)
        return runs if isinstance(runs, Failure) else runs[1:]

    def _run(self, job: Job, arguments: tuple[Any, ...], limit: float) -> list[Any] | Failure:
        if self.worker is None:
            return run_here(job, (self.backend, *arguments))
        if self._kills >= _MOST_KILLS and not self._has_answered:
            return Failure("skipped", f"It hung or crashed {_MOST_KILLS} times without an answer.")
        try:
            self._packed = self._packed or pack(self.backend)
        except Exception as error:
            return Failure(
                "error",
                f"It cannot be sent to the worker process ({error_line(error)}). Create that "
                "object inside the backend, or pass isolate=False.",
            )
        found = self.worker.run(job, (self._packed, *arguments), limit)
        if not isinstance(found, Failure):
            self._has_answered = True
        elif found.killed:
            self._kills += 1
            self._warm_shapes.clear()
        return found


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
    late, remarks = _is_late(runs, time_limit), []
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


def judge_fits(backend: str, runs: list[FitRun] | Failure, recorded: Floats, raw: bool) -> FitRow:
    """Report the worst of the fits, and its distance from the `recorded` archetypes."""
    if isinstance(runs, Failure):
        return FitRow(backend, runs.status, message=runs.message)
    run = max(runs, key=lambda run: (not run.certified, run.objective))
    moves = matched(run.archetypes, recorded, np.ones(recorded.shape[1])) - recorded
    work = run.b_step_work + run.a_step_work
    uncertified = "unfinished" if raw and run.used_all_iterations else "not certified"
    return FitRow(
        backend,
        status="certified" if run.certified else uncertified,
        certified=run.certified,
        objective=run.objective,
        archetype_distance=float(np.linalg.norm(moves, axis=1).max()),
        b_step_share=run.b_step_work.backend_share,
        a_step_share=run.a_step_work.backend_share,
        answers=int(work.solved + work.failed),
        polished=int(work.polished),
        missed=int(work.failed),
        projection=work.projection if raw else math.nan,
        **_effort(runs, run),
    )


def _effort(
    runs: Sequence[SolveRun] | Sequence[FitRun], worst: SolveRun | FitRun
) -> dict[str, Any]:
    time = median(run.time for run in runs)
    return {"iterations": worst.iterations, "time": time, "repeats": len(runs)}


def _is_late(runs: Sequence[SolveRun] | Sequence[FitRun], time_limit: float) -> bool:
    """Tell whether a run took longer than the limit, which fails it as if it had been stopped."""
    return max(run.time for run in runs) > time_limit
