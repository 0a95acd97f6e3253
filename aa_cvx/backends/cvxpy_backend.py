"""The backend that goes through CVXPY, to any of its QP solvers."""

import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.errors import InputError
from aa_cvx.backends.interface import Answer, Backend
from aa_cvx.backends.options import SOLVERS, SolverEntry
from aa_cvx.qp.problem import SimplexQP

# Beyond this many points, the Gram matrix is too large to be the faster form.
_MOST_GRAM_POINTS = 1024
_MOST_BATCH_ENTRIES = 400_000
# These are for CVXPY itself, so a problem that has one is compiled anew.
_OPTIONS_FOR_COMPILING = frozenset(
    ["canon_backend", "enforce_dpp", "ignore_dpp", "solver_verbose", "use_quad_obj"]
)

_lock = threading.RLock()


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@contextmanager
def exclusive_cvxpy() -> Iterator[None]:
    """Use CVXPY, which is not thread-safe, alone and without its warnings about accuracy."""
    with _lock, warnings.catch_warnings(), np.errstate(all="ignore"):
        # Filters are shared by all threads, so this one goes by where a warning comes from. CVXPY
        # attributes its own to the module that called it.
        warnings.filterwarnings("ignore", module=rf"(cvxpy|osqp|scs|qoco|{__name__})\b")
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

    @property
    def entry(self) -> SolverEntry:
        """How this solver is driven."""
        return SOLVERS.get(self.solver, SolverEntry())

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
        size = max(1, min(self.entry.batch_variables // q, _MOST_BATCH_ENTRIES // q**2))
        began = time.perf_counter()
        answers = []
        for first in range(0, m, size):
            targets = qp.targets[first : first + size]
            left = None if time_limit is None else time_limit - (time.perf_counter() - began)
            if left is not None and left <= 0:
                answers.append(Answer(np.full((len(targets), q), np.nan), "time_limit"))
                continue
            with exclusive_cvxpy():
                answers.append(
                    self._solve_batch(
                        qp.points,
                        targets,
                        accuracy,
                        left,
                        None if start is None else start[first : first + size],
                    )
                )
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
        **more: Any,
    ) -> Answer:
        """Give one CVXPY problem to the solver, and return the value of its variable `w`.

        A `general` problem is no plain simplex QP, so it needs the solver's own polish. `more`
        are further options, which the user's own override.
        """
        options = self.entry.options(accuracy, time_limit)
        if general and "polishing" in options:
            options["polishing"] = True
        # A warm start from whichever problem came before would make runs differ.
        options = {"warm_start": False} | options | more | self.options

        def solve() -> Answer:
            began = time.perf_counter()
            problem.solve(solver=self.solver.upper(), **options)
            elapsed = time.perf_counter() - began - problem.compilation_time
            weights = np.full(w.shape, np.nan) if w.value is None else np.array(w.value)
            iterations = problem.solver_stats.num_iters
            return Answer(weights, problem.status, iterations and int(iterations), elapsed)

        return self._guarded(solve, w.shape)

    def _solve_batch(
        self,
        points: Floats,
        targets: Floats,
        accuracy: float,
        time_limit: float | None,
        start: Floats | None,
    ) -> Answer:
        """Solve normalised targets in a form of `SimplexQP.to_cvxpy`."""
        from aa_cvx.backends.compiled_form import compiled_form
        from aa_cvx.qp import forms

        (q, d), m = points.shape, len(targets)
        if q > max(_MOST_GRAM_POINTS, d):
            return self.run(*forms.least_squares(points, targets, np.ones(m)), accuracy, time_limit)
        # A solver has one tolerance for the batch, so a far target must not outweigh the near ones.
        G, c, constant = forms.gram_data(points, targets, 1 / (1 + np.linalg.norm(targets, axis=1)))
        compiled = compiled_form(self.solver, (m, q))
        if compiled is None or not _OPTIONS_FOR_COMPILING.isdisjoint(self.options):
            return self.run(*forms.gram(G, c, constant, (m, q)), accuracy, time_limit)
        options = self.entry.options(accuracy, time_limit) | self.options
        start = start if options.get("warm_start", True) else None
        return self._guarded(lambda: compiled.solve(G, c, options, start), (m, q))

    def _guarded(self, solve: Callable[[], Answer], shape: tuple[int, ...]) -> Answer:
        """Turn a solver's failure into a status, and its refusal of an option into an error."""
        import cvxpy as cp
        from osqp import OSQPException

        try:
            return solve()
        except (cp.SolverError, OSQPException):
            return Answer(np.full(shape, np.nan), "solver_error", solver_time=0.0)
        except (TypeError, ValueError, AttributeError) as error:
            if not self.options:
                raise
            raise InputError(
                f"{self!r} failed: {error}. Check the options against the solver's manual."
            ) from error
