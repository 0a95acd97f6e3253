"""Solve one simplex QP with any backend, and certify the result."""

import math
import time
from dataclasses import dataclass

import numpy as np

from aa_cvx._util.checks import Floats, as_positive
from aa_cvx._util.errors import InputError
from aa_cvx.backends.column_generation import solve_by_columns
from aa_cvx.backends.interface import Answer, Backend, FunctionBackend, InPlaceBackend, call_backend
from aa_cvx.backends.refine import Refinement
from aa_cvx.backends.registry import BackendLike, get_backend
from aa_cvx.qp.certificate import FEASIBILITY_TOL, Certificate
from aa_cvx.qp.gram import GramQP
from aa_cvx.qp.problem import SimplexQP

# With more points than this for each target, solvers do better on working sets.
_MOST_POINTS = 64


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
class Solution:
    """A backend's answer to a simplex QP, with its certificate.

    Attributes
    ----------
    weights : ndarray of shape (m, q)
    objective : float
        Σ ‖u − Pᵀw‖² over the targets.
    certificate : Certificate
        Computed from the problem's data. This decides whether the answer is right.
    status : str
        What the solver claimed on its last run.
    timing : Timing
    backend : str
    iterations : int or None
        The solver's iterations, if it counts them.
    """

    weights: Floats
    objective: float
    certificate: Certificate
    status: str
    timing: Timing
    backend: str
    iterations: int | None

    def __repr__(self) -> str:
        return (
            f"Solution(backend={self.backend!r}, status={self.status!r}, "
            f"certified={self.certificate.ok}, objective={self.objective:.8g}, "
            f"gap={self.certificate.gap.max():.3g}, time={self.timing.total:.3g} s)"
        )


def solve(
    qp: SimplexQP,
    backend: BackendLike = "osqp",
    *,
    accuracy: float = 1e-6,
    time_limit: float | None = None,
    raw: bool = False,
) -> Solution:
    """Minimise ‖u − Pᵀw‖² over the simplex for each target, and certify the answer.

    Parameters
    ----------
    qp : SimplexQP
    backend : str, Backend or callable
        A name from `available_backends`, in any letter case, or a backend object.
    accuracy : float
        The largest gap to certify, as a share of ``qp.scale``.
    time_limit : float, optional
        Seconds. It is passed on to the solver, and no new run starts after it.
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
    began = time.perf_counter()
    if raw or not backend.polish or isinstance(backend, FunctionBackend | InPlaceBackend):
        answers = [call_backend(backend, qp, accuracy, limit)]
        weights = answers[0].weights
    else:
        answers = []
        weights = _solve_with_care(qp, backend, accuracy, began + (limit or math.inf), answers)
    timing = Timing(time.perf_counter() - began, sum(a.solver_time or 0.0 for a in answers))
    with np.errstate(invalid="ignore", over="ignore"):
        objective = qp.objective(weights)
    return Solution(
        weights=weights,
        objective=objective,
        certificate=qp.certify(
            weights, tol=accuracy, feasibility_tol=accuracy if raw else FEASIBILITY_TOL
        ),
        status=answers[-1].status,
        timing=timing,
        backend=backend.name,
        iterations=sum(answer.iterations or 0 for answer in answers) or None,
    )


def _solve_with_care(
    qp: SimplexQP, backend: Backend, accuracy: float, deadline: float, answers: list[Answer]
) -> Floats:
    """Return polished weights, and add each of the backend's runs to `answers`."""
    unit = qp.normalized()
    tolerance = accuracy / 100
    accuracies = (accuracy, accuracy * 1e-3, accuracy * 1e-6)

    def solve_among(problem: GramQP, start: Floats | None = None) -> Floats:
        weights = np.full(problem.linear.shape, np.nan) if start is None else start
        first_run = len(answers)
        refinement = Refinement(backend, problem, weights, tolerance, accuracies, deadline, answers)
        refinement.ask_backend(np.arange(len(weights)))
        if len(answers) == first_run:
            return weights
        # Where no answer could be used, the caller gets to see what the solver said.
        return np.where(np.isnan(weights), answers[first_run].weights, weights)

    m, q = qp.shape
    if q <= _MOST_POINTS * min(m, 8):
        return solve_among(GramQP.of(unit.points, unit.targets))
    return solve_by_columns(unit, solve_among, tolerance)
