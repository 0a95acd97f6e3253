"""The paper's Algorithm 1, to the letter, for teaching."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import numpy as np

from aa_cvx._util.checks import Floats, as_count, as_positive
from aa_cvx.backends.interface import Answer, Backend
from aa_cvx.backends.projected_gradient import project_onto_simplex
from aa_cvx.qp.problem import SimplexQP


@dataclass(frozen=True)
class GradientFlow(Backend):
    """Follow dw/dt = −P(Pᵀw − u) exactly for a time τ, project onto the simplex, and repeat.

    Its fixed points are not the QP's minimisers: the flow bends the step, and the projection does
    not bend with it. The bias grows with τ‖P‖² and the certificate reports it. The problem is
    taken in the units given, and answers are never polished.

    Parameters
    ----------
    tau : float
        The time τ between projections.
    max_iter : int
        The most projections.
    """

    tau: float = 0.5
    max_iter: int = 2000
    name = "gradient-flow"
    polish = False

    def __post_init__(self) -> None:
        as_positive(self.tau, "tau")
        as_count(self.max_iter, "max_iter")

    def solve(
        self,
        qp: SimplexQP,
        *,
        accuracy: float,
        time_limit: float | None = None,
        start: Floats | None = None,
    ) -> Answer:
        """Iterate until no weight moves by more than `accuracy`."""
        deadline = time.perf_counter() + (math.inf if time_limit is None else time_limit)
        # PPᵀ = VΣVᵀ. Along the eigenvalues that this thin form leaves out, nothing flows.
        V, singular_values, _ = np.linalg.svd(qp.points, full_matrices=False)
        sigma = singular_values**2
        decay = -np.expm1(-sigma * self.tau)
        duration = np.divide(decay, sigma, out=np.full_like(sigma, self.tau), where=sigma > 0)
        drift = (qp.targets @ qp.points.T @ V) * duration

        w = np.full(qp.shape, 1 / qp.shape[1]) if start is None else start
        for iteration in range(1, self.max_iter + 1):
            previous, w = w, project_onto_simplex(w + (drift - (w @ V) * decay) @ V.T)
            if np.abs(w - previous).max() <= accuracy:
                return Answer(w, "fixed_point", iteration)
            if time.perf_counter() > deadline:
                return Answer(w, "time_limit", iteration)
        return Answer(w, "iteration_limit", self.max_iter)
