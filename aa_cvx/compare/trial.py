"""One backend's turn: its runs on each problem, or the reason why there are none."""

from collections.abc import Iterator, Sequence
from typing import Any

from aa_cvx._util.checks import Floats
from aa_cvx.backends import Backend
from aa_cvx.compare import jobs
from aa_cvx.compare.contenders import pack
from aa_cvx.compare.judging import is_late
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
    ) -> Iterator[list[jobs.SolveRun] | Failure]:
        """Yield the timed runs at each accuracy, the loosest first."""
        skip = None
        for accuracy in accuracies:
            warm_up = qp.shape not in self._warm_shapes
            arguments = (qp, start, accuracy, self.time_limit, self.repeats, warm_up)
            runs = skip or self._time(jobs.timed_solves, arguments, self.time_limit)
            if not isinstance(runs, Failure):
                self._warm_shapes.add(qp.shape)
            if runs.killed if isinstance(runs, Failure) else is_late(runs, self.time_limit):
                skip = Failure("skipped", "It ran out of time or crashed at a looser accuracy.")
            yield runs

    def fit(self, X: Floats, settings: dict[str, Any]) -> list[jobs.FitRun] | Failure:
        """Return the timed whole fits."""
        limit = _FIT_TIME_FACTOR * self.time_limit
        runs = self._time(jobs.timed_fits, (X, settings, self.repeats), limit)
        if not isinstance(runs, Failure) and is_late(runs, limit):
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
        outcome = self.worker.run(job, (self._packed, *arguments), limit)
        if not isinstance(outcome, Failure):
            self._has_answered = True
        elif outcome.killed:
            self._kills += 1
            self._warm_shapes.clear()
        return outcome
