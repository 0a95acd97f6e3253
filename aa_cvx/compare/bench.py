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

from aa_cvx._util.checks import Floats, as_count, as_positive
from aa_cvx._util.errors import InputError
from aa_cvx.backends import Backend, get_backend
from aa_cvx.backends.registry import BackendLike
from aa_cvx.compare.contenders import Backends, labelled
from aa_cvx.compare.environment import describe_environment
from aa_cvx.compare.recording import Problem
from aa_cvx.compare.result import Comparison
from aa_cvx.compare.rows import FitRow, SolveRow, judge_fits, judge_solves
from aa_cvx.compare.trial import Trial
from aa_cvx.compare.worker import Failure, Worker

Turn = tuple[Backend, Callable[[Trial], Any]]


@dataclass(frozen=True, eq=False)
class FitTask:
    """A whole fit, and the archetypes to measure from. `for_all` skips no backend."""

    X: Floats
    settings: dict[str, Any]
    recorded: Floats
    for_all: bool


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
        n_jobs: int = 2,
        isolate: bool = True,
        verbose: bool = True,
    ) -> None:
        listed: Any = [accuracies] if isinstance(accuracies, Real | str) else accuracies
        self.accuracies = sorted({as_positive(a, "Each accuracy") for a in listed}, reverse=True)
        if not self.accuracies or self.accuracies[0] >= 1:
            raise InputError(f"accuracies must be numbers below 1, such as 1e-6, not {listed!r}.")
        self.repeats = as_count(repeats, "repeats")
        self.time_limit = as_positive(time_limit, "time_limit")
        self.backends, self.reference = labelled(backends), get_backend(reference)
        self.verbose = verbose
        wanted = cpu_count() if n_jobs == -1 else as_count(n_jobs, "n_jobs, unless it is -1,")
        count = min(wanted, cpu_count(), len(self.backends))
        self._workers = [Worker(cpu_count() // count) for _ in range(count if isolate else 0)]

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

    def compare(
        self,
        description: str,
        problems: Sequence[Problem],
        growing: Sequence[Problem] = (),
        fit: FitTask | None = None,
    ) -> Comparison:
        """Run the problems at every accuracy, the growing ones at the middle one, then the fit."""
        middle = self.accuracies[len(self.accuracies) // 2]
        plan = dict.fromkeys(problems, self.accuracies)
        plan |= {problem: [middle] for problem in growing if problem not in plan}
        steps = len(problems) + (len(plan) + (fit is not None)) * len(self.backends)
        references: dict[Problem, Floats | None] = {}
        found: dict[tuple[Problem, str, float], SolveRow] = {}
        fits: dict[str, FitRow] = {}

        def refer(problem: Problem, trial: Trial) -> None:
            references[problem] = trial.reference_weights(problem.qp)
            bar.update()

        def compete(label: str, trial: Trial) -> None:
            bar.set_postfix_str(repr(label))
            for problem, accuracies in plan.items():
                for a, runs in zip(accuracies, trial.solve(problem.qp, accuracies), strict=True):
                    row = judge_solves(label, problem, a, runs, references.get(problem))
                    found[problem, label, a] = row
                bar.update()
            if fit is not None:
                own = [found[p, label, a] for p in problems for a in self.accuracies]
                fits[label] = judge_fits(label, _whole_fit(trial, fit, own), fit.recorded)
                bar.update()

        with tqdm(desc="Comparing", total=steps, disable=not self.verbose, leave=False) as bar:
            self._take([(self.reference, partial(refer, problem)) for problem in problems])
            # Hand-written backends come last and tend to take longest, so they begin first.
            self._take([(b, partial(compete, name)) for name, b in self.backends.items()][::-1])
        return Comparison(
            description=description,
            rows=tuple(found[p, b, a] for p in problems for b in self.backends for a in plan[p]),
            scaling=tuple(found[p, b, middle] for p in growing for b in self.backends),
            fits=tuple(fits[label] for label in self.backends if fit),
            time_limit=self.time_limit,
            reference=self.reference.name,
            environment=describe_environment(self.backends.values(), len(self._workers)),
        )

    def _take(self, turns: Sequence[Turn]) -> None:
        """Give each turn to the next free worker."""
        if not self._workers:
            for backend, act in turns:
                act(Trial(backend, None, self.time_limit, self.repeats))
            return
        free: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        for worker in self._workers:
            free.put(worker)

        def take(turn: Turn) -> None:
            (backend, act), worker = turn, free.get()
            try:
                act(Trial(backend, worker, self.time_limit, self.repeats))
            finally:
                free.put(worker)

        with ThreadPoolExecutor(len(self._workers)) as threads:
            try:
                list(threads.map(take, turns))
            except BaseException:  # Ctrl-C must not wait for the solvers.
                for worker in self._workers:
                    worker.dismiss()
                raise


def _whole_fit(trial: Trial, task: FitTask, rows: Sequence[SolveRow]) -> list[Any] | Failure:
    answers = [row.certified for row in rows if row.repeats]
    if task.for_all or 2 * sum(answers) > len(answers):
        return trial.fit(task.X, task.settings)
    # Retry upon retry would only use up the time limit.
    return Failure("skipped", "Most of its raw answers were not certified.")
