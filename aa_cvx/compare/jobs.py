"""What runs in the worker: timed solves and timed fits. Only plain values leave it."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.backends import Backend, Work, solve
from aa_cvx.compare.contenders import unpack
from aa_cvx.qp import SimplexQP

# A slow run varies little, so repeats end once they have taken this many seconds.
_ENOUGH_SECONDS = 0.1
_EXACT = 1e-12
# A warm-up is there to load and compile, so the solver is asked to stop after this many seconds.
_WARM_UP_SECONDS = 0.2


@dataclass(frozen=True, eq=False)
class SolveRun:
    """One raw solve, not yet judged."""

    time: float
    solver_time: float
    weights: Floats
    status: str
    iterations: int | None
    message: str
    used_working_sets: bool


@dataclass(frozen=True, eq=False)
class FitRun:
    """One whole fit."""

    time: float
    archetypes: Floats
    objective: float
    certified: bool
    iterations: int
    b_step_work: Work
    a_step_work: Work
    used_all_iterations: bool


Run = TypeVar("Run", SolveRun, FitRun)


def timed_solves(
    backend: Backend | bytes,
    qp: SimplexQP,
    start: Floats | None,
    accuracy: float,
    time_limit: float,
    repeats: int,
    warm_up: bool,
) -> Iterator[SolveRun | None]:
    """Yield None after any warm-up, and then each timed run."""
    loaded = _loaded(backend)

    def run(limit: float = time_limit) -> SolveRun:
        fresh = SimplexQP(qp.points, qp.targets)  # No run inherits another's cached values.
        solution = solve(fresh, loaded, accuracy=accuracy, time_limit=limit, start=start, raw=True)
        total, inside, count = solution.timing.total, solution.timing.solver, solution.iterations
        return SolveRun(
            time=total,
            solver_time=float(inside) if 0 <= inside <= total else total,
            weights=np.array(solution.weights),
            status=str(solution.status),
            iterations=int(count) if isinstance(count, Integral) else None,
            message=str(solution.message),
            used_working_sets=bool(solution.used_working_sets),
        )

    if warm_up:
        run(min(time_limit, _WARM_UP_SECONDS))
    yield None
    yield from _repeated(run, repeats)


def reference_weights(
    backend: Backend | bytes, qp: SimplexQP, time_limit: float
) -> Iterator[Floats]:
    """Yield the reference's answers, with the polish and the retries that `solve` adds."""
    for accuracy in 1e-6, 1e-10:  # Polish mostly makes the cheaper one exact.
        solution = solve(qp, _loaded(backend), accuracy=accuracy, time_limit=time_limit)
        yield solution.weights
        if solution.certificate.relative_gap <= _EXACT:
            return


def timed_fits(
    backend: Backend | bytes, X: Floats, settings: dict[str, Any], repeats: int
) -> Iterator[FitRun | None]:
    """Yield None after a warm-up of one iteration, and then each timed fit."""
    from aa_cvx._util.not_certified import NotCertifiedWarning
    from aa_cvx.estimator import ArchetypalAnalysis

    def run(**changes: Any) -> FitRun:
        model = ArchetypalAnalysis(backend=_loaded(backend), **settings | changes)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NotCertifiedWarning)  # The row says so instead.
            began = time.perf_counter()
            model.fit(X)
            elapsed = time.perf_counter() - began
        return FitRun(
            elapsed,
            model.archetypes_,
            float(model.objective_),
            bool(model.converged_),
            model.n_iter_,
            model.b_step_work_,
            model.a_step_work_,
            model.n_iter_ >= model.max_iter,
        )

    run(max_iter=1)
    yield None
    yield from _repeated(run, repeats)


def _repeated(run: Callable[[], Run], repeats: int) -> Iterator[Run]:
    spent = 0.0
    for _ in range(repeats):
        result = run()
        yield result
        spent += result.time
        if spent > _ENOUGH_SECONDS:
            return


def _loaded(backend: Backend | bytes) -> Backend:
    return unpack(backend) if isinstance(backend, bytes) else backend
