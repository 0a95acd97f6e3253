"""The backend that goes through CVXPY, to any of its QP solvers."""

import os
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np

from aa_cvx.backends.interface import Answer, Backend
from aa_cvx.backends.options import SOLVERS, SolverEntry
from aa_cvx.qp.checks import Floats
from aa_cvx.qp.problem import SimplexQP

# Up to this many points, a single target reuses a compiled problem, padded to a multiple of 8.
_MOST_COMPILED_POINTS = 96
# Beyond this many points, the Gram matrix is too large to be the faster form.
_MOST_GRAM_POINTS = 1024
_MOST_BATCH_ENTRIES = 400_000

_CVXPY_WARNINGS = r"\s*(Solution may be inaccurate|You are solving a param|The problem is either)"

_lock = threading.RLock()


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@contextmanager
def cvxpy_turn() -> Iterator[None]:
    """Use CVXPY, which is not thread-safe, alone and without its warnings about accuracy."""
    with _lock, warnings.catch_warnings(), np.errstate(all="ignore"):
        # Filters are shared by all threads, so these must not catch anybody else's warnings.
        warnings.filterwarnings("ignore", _CVXPY_WARNINGS)
        warnings.filterwarnings("ignore", module=r"(cvxpy|osqp|scs|qoco)\b")
        yield


class CvxpyBackend(Backend):
    """A QP solver reached through CVXPY.

    Parameters
    ----------
    solver : str
        Its name, in any letter case.
    **options
        Passed to ``cvxpy.Problem.solve`` as they are. They override those that the accuracy and
        the time limit would set.

    Examples
    --------
    >>> CvxpyBackend("osqp", max_iter=50_000)
    CvxpyBackend('osqp', max_iter=50000)
    """

    def __init__(self, solver: str = "osqp", **options: Any) -> None:
        self.name = self.solver = solver.lower()
        self.options = options
        self._entry = SOLVERS.get(self.solver, SolverEntry())

    def __repr__(self) -> str:
        options = "".join(f", {key}={value!r}" for key, value in self.options.items())
        return f"CvxpyBackend({self.solver!r}{options})"

    def solve(
        self,
        qp: SimplexQP,
        *,
        accuracy: float,
        time_limit: float | None = None,
        start: Floats | None = None,
    ) -> Answer:
        """Solve the normalised problem in block-diagonal batches of bounded size."""
        qp = qp.normalized()
        m, q = qp.shape
        size = max(1, min(self._entry.batch_variables // q, _MOST_BATCH_ENTRIES // q**2))
        began = time.perf_counter()
        answers = []
        for first in range(0, m, size):
            targets = qp.targets[first : first + size]
            left = None if time_limit is None else time_limit - (time.perf_counter() - began)
            if left is not None and left <= 0:
                answers.append(Answer(np.full((len(targets), q), np.nan), "time_limit"))
                continue
            with cvxpy_turn():
                problem, w = formulate(qp.points, targets)
                answer = self.run(problem, w, accuracy, left)
            weights = answer.weights.reshape(len(targets), -1)[:, :q]
            answers.append(Answer(weights, answer.status, answer.iterations, answer.solver_time))
        return Answer(
            weights=np.concatenate([answer.weights for answer in answers]),
            status=next((a.status for a in answers if a.status != "optimal"), "optimal"),
            iterations=sum(answer.iterations or 0 for answer in answers) or None,
            solver_time=sum(answer.solver_time or 0.0 for answer in answers),
        )

    def run(
        self,
        problem: Any,
        w: Any,
        accuracy: float,
        time_limit: float | None = None,
        general: bool = False,
    ) -> Answer:
        """Give one CVXPY problem to the solver, and return the value of its variable `w`.

        A `general` problem is no plain simplex QP, so it needs the solver's own polish.
        """
        import cvxpy as cp

        options = self._entry.options(accuracy, time_limit)
        if general and "polishing" in options:
            options["polishing"] = True
        # A warm start from whichever problem came before would make runs differ.
        options = {"warm_start": False} | options | self.options
        began = time.perf_counter()
        try:
            problem.solve(solver=self.solver.upper(), **options)
        except cp.SolverError:
            return Answer(np.full(w.shape, np.nan), "solver_error", solver_time=0.0)
        except (TypeError, ValueError, AttributeError) as error:
            if not self.options:
                raise
            raise ValueError(
                f"{self!r} failed: {error}. Check the options against the solver's manual."
            ) from error
        elapsed = time.perf_counter() - began - problem.compilation_time
        weights = np.full(w.shape, np.nan) if w.value is None else np.array(w.value)
        iterations = problem.solver_stats.num_iters
        return Answer(weights, problem.status, iterations and int(iterations), elapsed)


def formulate(points: Floats, targets: Floats) -> tuple[Any, Any]:
    """Write a normalised problem in the form that CVXPY gets through fastest.

    The minimisers are those of `SimplexQP.to_cvxpy`. The variable holds the weights row by row,
    followed by any padding.
    """
    import cvxpy as cp
    from scipy import sparse

    m, q = len(targets), len(points)
    if q > _MOST_GRAM_POINTS and q > points.shape[1]:
        return SimplexQP(points, targets).to_cvxpy()

    # Shifting and scaling a target's cost keeps its minimiser, and puts all on one scale.
    gram, linear = points @ points.T, 2 * targets @ points.T
    linear -= linear.max(axis=1, keepdims=True)
    shrink = 1 / (1 + np.linalg.norm(targets, axis=1))
    linear *= shrink[:, None]

    if m == 1 and q <= _MOST_COMPILED_POINTS:
        size = -(-q // 8) * 8
        problem, w, gram_parameter, linear_parameter = _compiled_problem(size)
        padded_gram, padded_linear = np.eye(size), np.full(size, -5.0)  # Too dear to be used.
        padded_gram[:q, :q], padded_linear[:q] = gram * shrink[0], linear[0]
        gram_parameter.save_value(padded_gram)  # Setting `value` would test it for PSD.
        linear_parameter.save_value(padded_linear)
        return problem, w

    w = cp.Variable(m * q)
    places = np.arange(m), np.arange(m + 1)
    blocks = sparse.bsr_array((shrink[:, None, None] * gram, *places)).tocsc()
    sums = sparse.bsr_array((np.ones((m, 1, q)), *places)).tocsc()
    cost = cp.quad_form(w, blocks, assume_PSD=True) - linear.ravel() @ w
    return cp.Problem(cp.Minimize(cost), [w >= 0, sums @ w == 1]), w


@lru_cache(maxsize=16)
def _compiled_problem(size: int) -> tuple[Any, Any, Any, Any]:
    import cvxpy as cp

    w = cp.Variable(size)
    gram, linear = cp.Parameter((size, size), PSD=True), cp.Parameter(size)
    problem = cp.Problem(cp.Minimize(cp.quad_form(w, gram) - linear @ w), [w >= 0, cp.sum(w) == 1])
    return problem, w, gram, linear
