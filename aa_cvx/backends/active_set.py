"""The compiled backend: an exact, warm-started active-set method."""

from __future__ import annotations

import math
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.threads import map_in_threads
from aa_cvx.backends.column_generation import solve_by_columns
from aa_cvx.backends.interface import Answer, InPlaceBackend, Work
from aa_cvx.qp.gram import GramQP
from aa_cvx.qp.problem import SimplexQP

_MOST_GRAM_POINTS = 512
_WEIGHTS_IN_A_TASK = 2**16
# Two threads that import Numba for the first time at once can deadlock.
_IMPORTING = threading.Lock()


@dataclass(frozen=True)
class ActiveSet(InPlaceBackend):
    """Wolfe's nearest-point method, compiled with Numba.

    It keeps a support and its Cholesky factor, moves to the optimum on that support, drops a point
    whose weight reaches zero, and takes in the point that the gap names. Rows that share a support
    share its factorisation. The first use compiles it, and later processes load it from disk.
    """

    name = "active-set"
    threaded = True

    def solve(
        self,
        qp: SimplexQP,
        *,
        accuracy: float,
        time_limit: float | None = None,
        start: Floats | None = None,
    ) -> Answer:
        """Solve on all cores. It is exact, so it goes far beyond a loose `accuracy`."""
        deadline = time.perf_counter() + (math.inf if time_limit is None else time_limit)
        unit, tolerance = qp.normalized(), min(accuracy / 100, 1e-12)
        counts: list[tuple[int, int]] = []

        def solve_among(problem: GramQP, weights: Floats) -> Floats:
            if not counts or time.perf_counter() < deadline:
                counts.append(_solve_rows(problem, weights, tolerance))
            return weights

        def solve_working_set(row: int, chosen: Indices, weights: Floats) -> Floats:
            return solve_among(GramQP.of(unit.points[chosen], unit.targets[[row]]), weights)

        m, q = qp.shape
        if q > _MOST_GRAM_POINTS:
            weights = solve_by_columns(unit, solve_working_set, tolerance, start)
        else:
            weights = np.zeros((m, q)) if start is None else np.array(start, order="C")
            gram, size = unit.points @ unit.points.T, _WEIGHTS_IN_A_TASK // q
            map_in_threads(
                lambda rows: solve_among(
                    GramQP(gram, unit.targets[rows] @ unit.points.T), weights[rows]
                ),
                [slice(first, first + size) for first in range(0, m, size)],
            )
        failed, iterations = np.sum(counts, axis=0)
        late = time.perf_counter() >= deadline
        status = "time_limit" if late else "iteration_limit" if failed else "optimal"
        return Answer(weights, status, int(iterations), used_working_sets=q > _MOST_GRAM_POINTS)

    def improve(self, qp: GramQP, weights: Floats, tolerance: float) -> Work:
        """Solve every row in place, from its current support. A single row is solved exactly."""
        failed, _ = _solve_rows(qp, weights, tolerance if len(weights) > 1 else 0.0)
        return Work(0, len(weights) - failed, failed)


def _solve_rows(qp: GramQP, weights: Floats, tolerance: float) -> tuple[int, int]:
    return _kernel()(qp.gram, qp.linear, weights, tolerance)


@cache
def _kernel() -> Callable[..., tuple[int, int]]:
    """Load the compiled code, and tell a user at a terminal if it must be compiled first."""
    with _IMPORTING:
        from numba.core import event

        from aa_cvx.backends.active_set_kernels import solve_rows

    class Announcer(event.Listener):
        is_due = sys.stderr is not None and sys.stderr.isatty()

        def on_start(self, _: object) -> None:
            if self.is_due:
                self.is_due = False
                print(
                    "aa_cvx is compiling its solver. That takes some ten seconds, once.",
                    file=sys.stderr,
                )

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        solve_rows(np.ones((1, 1)), np.ones((1, 1)), np.ones((1, 1)), 0.0)
    return solve_rows
