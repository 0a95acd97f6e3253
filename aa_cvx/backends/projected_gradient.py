"""The reference solver: accelerated projected gradient, in NumPy alone."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from numpy.typing import ArrayLike

from aa_cvx._util.checks import EPSILON, Floats, Indices, as_count, as_floats
from aa_cvx.backends.interface import Answer, Backend
from aa_cvx.qp.problem import SimplexQP
from aa_cvx.qp.rowwise import RowwiseQP, times

_STEPS_BETWEEN_CHECKS = 10
_STEPS_WITHOUT_TIME_LIMIT = 20_000

# For some rows' numbers, the function that multiplies their weights by their Hessian 2G.
Hessian = Callable[[Indices], Callable[[Floats], Floats]]


def project_onto_simplex(vectors: ArrayLike) -> Floats:
    """Return the nearest point of the simplex, by sorting (the paper's Algorithm 2).

    With μ the entries in descending order and ρ the last j at which μ_j > (Σ_{r≤j} μ_r − 1)/j,
    the projection is max(v − θ, 0) for θ = (Σ_{r≤ρ} μ_r − 1)/ρ.

    Parameters
    ----------
    vectors : array-like of shape (q,) or (m, q)
        Each row is projected.

    Returns
    -------
    ndarray of the same shape
    """
    v = as_floats(vectors, "vectors")
    v = v - v.max(axis=-1, keepdims=True)  # The projection ignores a shift; rounding does not.
    mu = np.sort(v, axis=-1)[..., ::-1]
    # These averages rise while μ_j is above them and fall after, so θ is the largest.
    averages = (mu.cumsum(axis=-1) - 1) / np.arange(1, v.shape[-1] + 1)
    return np.maximum(v - averages.max(axis=-1, keepdims=True), 0)


@dataclass(frozen=True)
class ProjectedGradient(Backend):
    """Projected gradient with step 1/L and Nesterov's momentum, stopped by the gap.

    Each step is w ← Π(y − ∇f(y)/L), where L = 2‖P‖₂², Π projects onto the simplex and y looks
    ahead along the last move. A row's momentum restarts when it points uphill.

    Parameters
    ----------
    max_iter : int, optional
        The most steps for any target. By default only the time limit stops it, or 20,000 steps
        where there is none.
    """

    max_iter: int | None = None
    name = "projected-gradient"

    def __post_init__(self) -> None:
        if self.max_iter is not None:
            as_count(self.max_iter, "max_iter")

    def solve(
        self,
        qp: SimplexQP,
        *,
        accuracy: float,
        time_limit: float | None = None,
        start: Floats | None = None,
    ) -> Answer:
        """Solve the normalised problem, from even weights unless there is a start."""
        qp = qp.normalized()
        P, (m, q) = qp.points, qp.shape
        L = np.full((m, 1), 2 * np.linalg.norm(P, 2) ** 2 or 1.0)
        # G = PPᵀ is the cheaper way to multiply, unless there are many points.
        factors = [2 * P @ P.T] if q <= 2 * P.shape[1] else [2 * P, P.T]
        return self._descend(
            lambda rows: partial(reduce, np.matmul, factors),
            2 * qp.targets @ P.T,
            L,
            accuracy * qp.scale,
            np.full((m, q), 1 / q) if start is None else start,
            time_limit,
        )

    def _solve_rowwise(self, qp: RowwiseQP, accuracy: float, start: Floats) -> Answer:
        """Solve rows that each have their own Gram matrix, and so their own step length."""
        L = np.maximum(2 * np.linalg.eigvalsh(qp.gram)[:, -1:], EPSILON)
        limit = np.full(len(start), accuracy)
        return self._descend(
            lambda rows: partial(times, 2 * qp.gram[rows]), 2 * qp.linear, L, limit, start, None
        )

    def _descend(
        self,
        hessian: Hessian,
        linear: Floats,
        L: Floats,
        limit: Floats,
        start: Floats,
        time_limit: float | None,
    ) -> Answer:
        """Step all rows together, and retire each when its gap is within its limit."""
        deadline = time.perf_counter() + (math.inf if time_limit is None else time_limit)
        last = self.max_iter or (_STEPS_WITHOUT_TIME_LIMIT if time_limit is None else math.inf)
        weights, rows = start.copy(), np.arange(len(start))
        w, y, age, product = weights, weights, np.zeros((len(rows), 1)), hessian(rows)
        for iteration in itertools.count(1):
            new = project_onto_simplex(y - (product(y) - linear) / L)
            move = new - w
            age = (age + 1) * (np.einsum("ij,ij->i", y - new, move) <= 0)[:, None]
            w, y = new, new + age / (age + 3) * move
            if iteration % _STEPS_BETWEEN_CHECKS and iteration < last:
                continue
            weights[rows] = w
            g = product(w) - linear
            go_on = np.einsum("ij,ij->i", w, g - g.min(axis=1, keepdims=True)) > limit
            if not go_on.any():
                return Answer(weights, "optimal", iteration)
            if time.perf_counter() > deadline:
                return Answer(weights, "time_limit", iteration)
            if iteration >= last:
                break
            rows, w, y, age = rows[go_on], w[go_on], y[go_on], age[go_on]
            linear, L, limit, product = linear[go_on], L[go_on], limit[go_on], hessian(rows)
        return Answer(weights, "iteration_limit", iteration)
