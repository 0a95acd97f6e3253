"""Solve one simplex QP with any backend, and certify the result."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aa_cvx._util.checks import Floats, Indices, as_positive
from aa_cvx._util.description import (
    Block,
    Described,
    Grid,
    blocks_of,
)
from aa_cvx._util.errors import InputError
from aa_cvx.backends.assistance import Polishing
from aa_cvx.backends.column_generation import solve_by_columns
from aa_cvx.backends.interface import Answer, Backend, FunctionBackend, InPlaceBackend, call_backend
from aa_cvx.backends.registry import BackendLike, get_backend
from aa_cvx.qp.certificate import FEASIBILITY_TOL, Certificate, infeasibility
from aa_cvx.qp.gram import GramQP
from aa_cvx.qp.kkt import Duals
from aa_cvx.qp.problem import SimplexQP

# With more points than this for each target, solvers do better on working sets.
_MOST_POINTS = 64
# A start may be this infeasible, so that a solver's rough answer can serve as one.
_SLACK_OF_A_START = 1e-2


@dataclass(frozen=True)
class Timing:
    """Where the time went, in seconds.

    Attributes
    ----------
    total : float
        The whole call.
    solver : float
        The part inside the solver, its interface and its set-up included.
    """

    total: float
    solver: float

    @property
    def overhead(self) -> float:
        """The rest: CVXPY's modelling, and any polish."""
        return self.total - self.solver


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Described):
    """A backend's answer to a simplex QP, with its certificate.

    Attributes
    ----------
    weights : ndarray of shape (m, q)
        The answer w, with a row for each target.
    objective : float
        Σ ‖u − Pᵀw‖² over the targets.
    certificate : Certificate
        Computed from the problem's data. This decides whether the answer is right.
    status : str
        What the solver claimed on its last run.
    timing : Timing
        How long the solve took.
    backend : str
        The backend's name.
    iterations : int or None
        The solver's iterations, if it counts them.
    message : str
        The solver's own words on what went wrong, if anything did.
    duals : Duals or None
        The solver's multipliers, from its last run on each target and never polished. Every
        CVXPY backend gives them, and ``qp.kkt(weights, duals=...)`` shows them beside ours.
    used_working_sets : bool
        Whether the solver worked on a few of the points at a time.
    """

    weights: Floats
    objective: float
    certificate: Certificate
    status: str
    timing: Timing
    backend: str
    iterations: int | None
    message: str = ""
    duals: Duals | None = None
    used_working_sets: bool = False

    def _blocks(self) -> list[Block]:
        run = {
            "backend": self.backend,
            "its own claim": self.status,
            "objective": f"{self.objective:.8g}",
            "iterations": self.iterations,
            "time (ms)": f"{1000 * self.timing.total:,.2f}",
        }
        return [
            *blocks_of(self.certificate),
            Grid(list(run), [list(run.values())]),
            f"The solver said: {self.message}" if self.message else "",
        ]

    def __repr__(self) -> str:
        message = f"message={self.message!r}, " if self.message else ""
        return (
            f"Solution(backend={self.backend!r}, status={self.status!r}, {message}"
            f"certified={self.certificate.ok}, objective={self.objective:.8g}, "
            f"gap={self.certificate.gap.max():.3g}, time={self.timing.total:.3g} s)"
        )

    __str__ = __repr__  # One line, as for its certificate.


def solve(
    qp: SimplexQP,
    backend: BackendLike = "osqp",
    *,
    accuracy: float = 1e-6,
    time_limit: float | None = None,
    start: ArrayLike | None = None,
    raw: bool = False,
) -> Solution:
    """Minimise ‖u − Pᵀw‖² over the simplex for each target, and certify the answer.

    Parameters
    ----------
    qp : SimplexQP
        The problem to solve.
    backend : str, Backend or callable
        A name from `available_backends`, in any letter case, or a backend object.
    accuracy : float
        The largest gap to certify, as a share of ``qp.scale``.
    time_limit : float, optional
        Seconds. It is passed on to the solver, and no new run starts after it. It takes the place
        of the caps on iterations that aa_cvx would otherwise set.
    start : array-like of shape (m, q), or (q,) for one target, optional
        Weights to start from, such as those of a similar problem. OSQP, SCS and the hand-written
        backends use them; CVXPY has no way to pass them to the other solvers.
    raw : bool
        Give the solver the whole problem once, and return its weights untouched; they may then be
        infeasible by `accuracy`. Otherwise many points are handled by working sets, a nearly
        right answer is polished on its support, and rows that fail are retried more tightly, all
        with the same backend. A plain function's weights are always left untouched.

    Returns
    -------
    Solution
        Look at ``certificate.ok``: a failure is reported there, not raised.
    """
    if not isinstance(qp, SimplexQP):
        raise InputError(f"qp must be a SimplexQP(points, targets), not a {type(qp).__name__}.")
    accuracy = as_positive(accuracy, "accuracy")
    limit = None if time_limit is None else as_positive(time_limit, "time_limit")
    backend = get_backend(backend)
    start = None if start is None else _feasible_start(qp, start)
    began = time.perf_counter()
    if raw or not backend.polish or isinstance(backend, FunctionBackend | InPlaceBackend):
        answer = call_backend(backend, qp, accuracy, limit, start)
    else:
        answer = _solve_with_care(qp, backend, accuracy, began + (limit or math.inf), start)
    weights = answer.weights
    timing = Timing(time.perf_counter() - began, answer.solver_time or 0.0)
    with np.errstate(invalid="ignore", over="ignore"):
        objective = qp.objective(weights)
    return Solution(
        weights=weights,
        objective=objective,
        certificate=qp.certify(
            weights, tol=accuracy, feasibility_tol=accuracy if raw else FEASIBILITY_TOL
        ),
        status=answer.status,
        timing=timing,
        backend=backend.name,
        iterations=answer.iterations or None,
        message=answer.message,
        duals=answer.duals,
        used_working_sets=answer.used_working_sets,
    )


def _feasible_start(qp: SimplexQP, start: ArrayLike) -> Floats:
    weights = qp._as_weights(start, "The weights of start")
    if infeasibility(weights) > _SLACK_OF_A_START:
        raise InputError(
            "start must hold finite, non-negative weights that sum to 1 for each target, as "
            "solution.weights does."
        )
    weights = np.maximum(weights, 0)
    return weights / weights.sum(axis=1, keepdims=True)


def _solve_with_care(
    qp: SimplexQP, backend: Backend, accuracy: float, deadline: float, start: Floats | None
) -> Answer:
    """Return polished weights, with the sum of what the backend's runs reported."""
    unit, (m, q) = qp.normalized(), qp.shape
    tolerance = accuracy / 100
    accuracies = (accuracy, accuracy * 1e-3, accuracy * 1e-6)
    answers: list[Answer] = []
    duals, messages = Duals.unknown(qp.shape), []

    def solve_among(targets: int | Indices, points: Indices, weights: Floats) -> Floats:
        targets, first_run = np.atleast_1d(targets), len(answers)
        if answers and time.perf_counter() >= deadline:
            return weights

        def note(rows: Indices, answer: Answer) -> None:
            answers.append(answer)
            if answer.duals:
                duals.multipliers[targets[rows]] = np.nan
                duals.multipliers[np.ix_(targets[rows], points)] = answer.duals.multipliers
                duals.sum_multiplier[targets[rows]] = answer.duals.sum_multiplier

        problem = GramQP.of(unit.points[points], unit.targets[targets])
        Polishing(backend, accuracies, deadline, note).improve(problem, weights, tolerance)
        messages.append(answers[-1].message)
        # Where no answer could be used, the caller gets to see what the solver said.
        return np.where(np.isnan(weights), answers[first_run].weights, weights)

    if has_many_points := q > _MOST_POINTS * min(m, 8):
        weights = solve_by_columns(unit, solve_among, tolerance, start)
    else:
        weights = np.full((m, q), np.nan) if start is None else start
        weights = solve_among(np.arange(m), np.arange(q), weights)
    return Answer(
        weights,
        status=answers[-1].status,
        iterations=sum(answer.iterations or 0 for answer in answers),
        solver_time=sum(answer.solver_time or 0.0 for answer in answers),
        message=next(filter(None, reversed(messages)), ""),
        duals=qp._duals_from_normalized(duals, weights) if any(a.duals for a in answers) else None,
        used_working_sets=has_many_points,
    )
