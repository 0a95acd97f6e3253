"""Put each problem to each backend, and turn whatever happens into a row."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from tqdm import tqdm

from aa_cvx.analysis.comparison import jobs
from aa_cvx.analysis.comparison.contenders import Backends, labelled, pack
from aa_cvx.analysis.comparison.environment import describe_environment
from aa_cvx.analysis.comparison.recording import Problem
from aa_cvx.analysis.comparison.result import Comparison
from aa_cvx.analysis.comparison.rows import FitRow, SolveRow, judge_fits, judge_solves
from aa_cvx.analysis.comparison.worker import Failure, Job, Worker, run_here
from aa_cvx.analysis.comparison.worker_main import describe
from aa_cvx.backends import Backend, get_backend
from aa_cvx.backends.registry import BackendLike
from aa_cvx.qp import SimplexQP
from aa_cvx.qp.checks import Floats, as_count, as_positive

_FIT_TIME_FACTOR = 6
# A backend whose answers are mostly wrong would only use up its time on a whole fit.
_UNSOUND_ITERATIONS = 10
# Each kill costs a new process, so a backend that has never answered gets only so many.
_MOST_KILLS = 3


@dataclass(frozen=True, eq=False)
class FitTask:
    """A whole fit: its data, the estimator's settings, and the archetypes to measure from."""

    X: Floats
    settings: dict[str, Any]
    recorded: Floats


class Bench:
    """The backends and the rules of one comparison; see `compare_backends` for the settings."""

    def __init__(
        self,
        backends: Backends,
        *,
        accuracies: float | Sequence[float] = (1e-3, 1e-6, 1e-9),
        repeats: int = 3,
        time_limit: float = 5.0,
        reference: BackendLike = "projected-gradient",
        isolate: bool = True,
        verbose: bool = True,
    ) -> None:
        listed: Any = [accuracies] if isinstance(accuracies, Real | str) else accuracies
        self.accuracies = sorted({as_positive(a, "Each accuracy") for a in listed}, reverse=True)
        if not self.accuracies or self.accuracies[0] >= 1:
            raise ValueError(f"accuracies must be numbers below 1, such as 1e-6, not {listed!r}.")
        self.repeats = as_count(repeats, "repeats")
        self.time_limit = as_positive(time_limit, "time_limit")
        self.backends, self.reference = labelled(backends), get_backend(reference)
        self.isolate, self.verbose = isolate, verbose
        self._worker = Worker()
        self._packed: dict[int, bytes] = {}
        self._kills: Counter[int] = Counter()
        self._has_answered: set[int] = set()

    def compare(
        self,
        description: str,
        problems: Sequence[Problem],
        growing: Sequence[Problem] = (),
        fit: FitTask | None = None,
    ) -> Comparison:
        """Run the problems at every accuracy, the growing ones at the middle one, then the fit."""
        steps = (len(problems) + len(growing) + (fit is not None)) * len(self.backends)
        middle = [self.accuracies[len(self.accuracies) // 2]]
        self._bar = tqdm(
            desc="Comparing", total=steps, disable=not self.verbose, leave=False, mininterval=0.5
        )
        try:
            rows = []
            for problem in problems:
                rows += self._solve(problem, self.accuracies, self._reference_weights(problem.qp))
            scaling = [row for problem in growing for row in self._solve(problem, middle, None)]
            fits = [self._fit(label, fit, rows) for label in self.backends] if fit else []
        finally:
            self._worker.close()
            self._bar.close()
        return Comparison(
            description=description,
            rows=tuple(rows),
            scaling=tuple(scaling),
            fits=tuple(fits),
            time_limit=self.time_limit,
            reference=self.reference.name,
            environment=describe_environment(self.backends.values()),
        )

    def _reference_weights(self, qp: SimplexQP) -> Floats | None:
        """Return the reference's best answer, unless it has none that is certified."""
        limit = self.time_limit
        answers = self._run(jobs.reference_weights, self.reference, (qp, limit), limit)
        good = [] if isinstance(answers, Failure) else [w for w in answers if qp.certify(w).ok]
        return min(good, key=lambda weights: qp.certify(weights).relative_gap, default=None)

    def _solve(
        self, problem: Problem, accuracies: Sequence[float], reference: Floats | None
    ) -> list[SolveRow]:
        qp, limit, rows = problem.qp, self.time_limit, []
        for label, backend in self.backends.items():
            self._bar.set_postfix_str(f"{label!r} on {problem.name!r}", refresh=False)
            skip = None
            for accuracy in accuracies:
                arguments = (qp, accuracy, limit, self.repeats, accuracy == accuracies[0])
                runs = skip or self._time(jobs.timed_solves, backend, arguments, limit)
                rows.append(judge_solves(label, problem, accuracy, runs, reference))
                if isinstance(runs, Failure) and runs.status in ("timeout", "crashed"):
                    skip = Failure("skipped", "It hung or crashed at a looser accuracy.")
            self._bar.update()
        return rows

    def _fit(self, label: str, task: FitTask, rows: Sequence[SolveRow]) -> FitRow:
        answers = [row for row in rows if row.backend == label and row.repeats]
        is_sound = 2 * sum(row.certified for row in answers) > len(answers)
        self._bar.set_postfix_str(f"{label!r} on the whole fit")
        settings = task.settings | ({} if is_sound else {"max_iter": _UNSOUND_ITERATIONS})
        arguments, limit = (task.X, settings, self.repeats), _FIT_TIME_FACTOR * self.time_limit
        runs = self._time(jobs.timed_fits, self.backends[label], arguments, limit)
        self._bar.update()
        row = judge_fits(label, runs, task.recorded)
        cut = not (is_sound or row.certified) and row.iterations == _UNSOUND_ITERATIONS
        return replace(row, status="cut short") if cut else row

    def _time(
        self, job: Job, backend: Backend, arguments: tuple[Any, ...], limit: float
    ) -> list[Any] | Failure:
        """Return the timed runs. One that came back late fails, like one that was stopped."""
        runs = self._run(job, backend, arguments, limit)
        if isinstance(runs, Failure):
            return runs
        if max(run.time for run in runs[1:]) > limit:
            return Failure("timeout", f"It answered after the time limit of {limit:g} s.")
        return runs[1:]

    def _run(
        self, job: Job, backend: Backend, arguments: tuple[Any, ...], limit: float
    ) -> list[Any] | Failure:
        if not self.isolate:
            return run_here(job, (backend, *arguments))
        key = id(backend)
        if self._kills[key] >= _MOST_KILLS and key not in self._has_answered:
            return Failure("skipped", f"It hung or crashed {_MOST_KILLS} times without an answer.")
        if key not in self._packed:
            try:
                self._packed[key] = pack(backend)
            except Exception as error:
                return Failure(
                    "error",
                    f"It cannot be sent to the worker process ({describe(error)}). Create that "
                    "object inside the backend, or pass isolate=False.",
                )
        outcome = self._worker.run(job, (self._packed[key], *arguments), limit)
        if isinstance(outcome, Failure):
            self._kills[key] += outcome.killed
        else:
            self._has_answered.add(key)
        return outcome
