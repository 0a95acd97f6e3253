"""Give each backend its turn on a worker, and gather the rows."""

import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

from joblib import cpu_count
from tqdm import tqdm

from aa_cvx._util.checks import Floats, as_count, as_flag, as_positive
from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import parameter
from aa_cvx.backends import Backend, CvxpyBackend, get_backend
from aa_cvx.backends.registry import BackendLike
from aa_cvx.compare.contenders import Backends, labelled
from aa_cvx.compare.environment import describe_environment
from aa_cvx.compare.problem_set import Problem, ProblemSet
from aa_cvx.compare.result import Comparison
from aa_cvx.compare.rows import FitRow, SolveRow
from aa_cvx.compare.trial import Trial, judge_fits, judge_solves
from aa_cvx.compare.worker import Failure, Worker

Turn = tuple[Backend, Callable[[Trial], Any]]

# A raw fit can crawl for many iterations, which would take most of a comparison's time.
_RAW_ITERATIONS = 50


@dataclass(kw_only=True)
class Settings:
    """What all comparisons share, with its defaults; `compare_backends` says what each means."""

    accuracies: Sequence[float] = (1e-3, 1e-6, 1e-9)
    repeats: int = 3
    time_limit: float = 5.0
    warm: bool = False
    reference: BackendLike = "projected-gradient"
    n_jobs: int = 2
    isolate: bool = True
    verbose: bool = True

    def __post_init__(self) -> None:
        given: Any = self.accuracies
        listed = [given] if isinstance(given, Real | str) else given
        self.accuracies = sorted({as_positive(a, "Each accuracy") for a in listed}, reverse=True)
        if not self.accuracies or self.accuracies[0] >= 1:
            raise InputError(
                f"{parameter('accuracies')} must be numbers below 1, such as 1e-6, not {listed!r}."
            )
        self.repeats = as_count(self.repeats, "repeats")
        self.time_limit = as_positive(self.time_limit, "time_limit")
        self.warm = as_flag(self.warm, "warm")
        if self.n_jobs != -1:
            self.n_jobs = as_count(self.n_jobs, f"{parameter('n_jobs')}, unless it is -1,")


@dataclass(frozen=True, eq=False)
class FitTask:
    """A whole fit, and the archetypes to measure from. `in_full` skips and shortens none."""

    X: Floats
    settings: dict[str, Any]
    recorded: Floats
    in_full: bool


class Bench:
    """The backends and the workers of one comparison. The options are those of `Settings`."""

    def __init__(self, backends: Backends, **options: Any) -> None:
        self.settings = settings = Settings(**options)
        self.backends, self.reference = labelled(backends), get_backend(settings.reference)
        cores = cpu_count()
        count = min(cores if settings.n_jobs == -1 else settings.n_jobs, cores, len(self.backends))
        self._workers = [Worker(cores // count) for _ in range(count if settings.isolate else 0)]

    @contextmanager
    def open(self) -> Iterator[None]:
        """Start the workers, which do their imports while the caller prepares the problems."""
        try:
            for worker in self._workers:
                worker.start()
            yield
        finally:
            for worker in self._workers:
                worker.close()

    def compare(self, posed: ProblemSet, fit: FitTask | None = None) -> Comparison:
        """Run the problems at every accuracy, the growing ones at the middle one, then the fits."""
        settings, problems = self.settings, posed.ranked
        middle = settings.accuracies[len(settings.accuracies) // 2]
        plan = dict.fromkeys(problems, settings.accuracies)
        plan |= {problem: [middle] for problem in posed.growing if problem not in plan}
        starts = {problem: problem.warm_start() for problem in problems if settings.warm}
        steps = len(problems) + (len(plan) + (fit is not None)) * len(self.backends)
        references: dict[Problem, Floats | None] = {}
        cold: dict[tuple[Problem, str, float], SolveRow] = {}
        warm: dict[tuple[Problem, str, float], SolveRow] = {}
        fits: dict[str, FitRow] = {}
        raw_fits: dict[str, FitRow] = {}

        def refer(problem: Problem, trial: Trial) -> None:
            references[problem] = trial.reference_weights(problem.qp)
            bar.update()

        def solve(label: str, trial: Trial, problem: Problem, start: Floats | None) -> None:
            backend, qp, accuracies = trial.backend, problem.qp, plan[problem]
            form = backend.form_for(qp) if isinstance(backend, CvxpyBackend) else ""
            for a, runs in zip(accuracies, trial.solve(qp, accuracies, start), strict=True):
                (cold if start is None else warm)[problem, label, a] = judge_solves(
                    label, problem, a, runs, references.get(problem), settings.time_limit, form
                )

        def compete(label: str, trial: Trial) -> None:
            bar.set_postfix_str(repr(label))
            for problem in plan:
                solve(label, trial, problem, None)
                if problem in starts:
                    solve(label, trial, problem, starts[problem])
                bar.update()
            if fit is not None:
                own = [cold[p, label, a] for p in problems for a in plan[p]]
                for found, raw in (fits, False), (raw_fits, True):
                    runs = _whole_fit(trial, fit, own, raw)
                    found[label] = judge_fits(label, runs, fit.recorded, raw)
                bar.update()

        # With None, tqdm is quiet unless standard error is a terminal.
        disable = None if settings.verbose else True
        with tqdm(desc="Comparing", total=steps, disable=disable, leave=False) as bar:
            self._take([(self.reference, partial(refer, problem)) for problem in problems])
            # Hand-written backends come last and tend to take longest, so they begin first.
            self._take([(b, partial(compete, name)) for name, b in self.backends.items()][::-1])
        labels = self.backends
        return Comparison(
            description=posed.description,
            rows=tuple(cold[p, b, a] for p in problems for b in labels for a in plan[p]),
            scaling=tuple(cold[p, b, middle] for p in posed.growing for b in labels),
            fits=tuple(fits[label] for label in labels if fit),
            time_limit=settings.time_limit,
            reference=self.reference.name,
            environment=describe_environment(self.backends.values(), len(self._workers)),
            warm=tuple(warm[p, b, a] for p in starts for b in labels for a in plan[p]),
            cvxpy_backends=tuple(b for b in labels if isinstance(labels[b], CvxpyBackend)),
            _posed=posed,
            raw_fits=tuple(raw_fits[label] for label in labels if fit),
        )

    def _take(self, turns: Sequence[Turn]) -> None:
        """Give each turn to the next free worker."""
        limits = self.settings.time_limit, self.settings.repeats
        if not self._workers:
            for backend, act in turns:
                act(Trial(backend, None, *limits))
            return
        free: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        for worker in self._workers:
            free.put(worker)

        def take(turn: Turn) -> None:
            (backend, act), worker = turn, free.get()
            try:
                act(Trial(backend, worker, *limits))
            finally:
                free.put(worker)

        with ThreadPoolExecutor(len(self._workers)) as threads:
            try:
                list(threads.map(take, turns))
            except BaseException:  # Ctrl-C must not wait for the solvers.
                for worker in self._workers:
                    worker.dismiss()
                raise


def _whole_fit(
    trial: Trial, task: FitTask, rows: Sequence[SolveRow], raw: bool
) -> list[Any] | Failure:
    settings = task.settings | {"backend_only": True, "raw": raw}
    if not task.in_full:
        answers = [row for row in rows if row.repeats]
        if 2 * sum(row.failed for row in answers) >= len(answers):
            return Failure("skipped", "At least half of its raw answers failed.")
        if raw:
            settings["max_iter"] = _RAW_ITERATIONS
    return trial.fit(task.X, settings)
