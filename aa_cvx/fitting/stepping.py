"""The real loop, one subproblem at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from aa_cvx.backends.registry import BackendLike
from aa_cvx.fitting.data import LocalData
from aa_cvx.fitting.fit import warn_of_failures
from aa_cvx.fitting.loop import Run, Solved
from aa_cvx.fitting.model import Model
from aa_cvx.fitting.race import run_from
from aa_cvx.fitting.settings import Settings, draw_seed
from aa_cvx.fitting.starts import Starts
from aa_cvx.qp import SimplexQP
from aa_cvx.qp.checks import Floats, Indices, as_matrix, as_sample_weight


@dataclass(frozen=True, repr=False, eq=False)
class Step:
    """One solved subproblem of a fit, in the data's units.

    Attributes
    ----------
    kind : {"B", "A"}
    iteration : int
        Counted from 0. An iteration whose extrapolation is rejected runs a second time.
    index : int or None
        Which archetype an A-step moved.
    qp : SimplexQP
        The B-step, or the A-step on its working set. ``SimplexQP(X, step.qp.targets)`` is the
        whole A-step.
    weights : ndarray
        The fit's answer to `qp`: (n, k) for a B-step and (1, q) for an A-step.
    archetypes : ndarray of shape (k, d)
        After the step. With extrapolation, those that await their A-step may be outside the hull.
    objective : float
        At these archetypes and the latest coefficients.
    working_set : ndarray of shape (q,), or None
        The rows of X that are an A-step's points.
    """

    kind: Literal["B", "A"]
    iteration: int
    index: int | None
    qp: SimplexQP
    weights: Floats
    archetypes: Floats
    objective: float
    working_set: Indices | None

    def __repr__(self) -> str:
        what = "B-step" if self.index is None else f"A-step for archetype {self.index}"
        return f"Step({what}, iteration {self.iteration}, objective {self.objective:.8g})"


def iter_steps(
    X: ArrayLike,
    n_archetypes: int,
    *,
    alpha: float = 0.0,
    backend: BackendLike = "osqp",
    init: str | ArrayLike = "aa++",
    accelerate: bool = True,
    max_iter: int = 5000,
    tol: float = 1e-7,
    random_state: Any = None,
    sample_weight: ArrayLike | None = None,
) -> Iterator[Step]:
    """Run one start on all of X, pausing after each B-step and each A-step.

    This drives the same loop as `ArchetypalAnalysis.fit` with ``n_init=1``, but never on a
    subsample.

    Parameters
    ----------
    X : array-like of shape (n, d)
    n_archetypes, alpha, backend, init, accelerate, max_iter, tol, random_state
        As for `ArchetypalAnalysis`.
    sample_weight : array-like of shape (n,), optional

    Returns
    -------
    iterator of Step
    """
    X = as_matrix(X, "X")
    settings = Settings.checked(
        X.shape[1],
        n_archetypes=n_archetypes,
        alpha=alpha,
        backend=backend,
        init=init,
        n_init=1,
        accelerate=accelerate,
        max_iter=max_iter,
        tol=tol,
    )
    data = LocalData.of(X, as_sample_weight(sample_weight, len(X)))
    model = Model.of(data, settings)
    if isinstance(settings.init, str):
        rng = np.random.default_rng(draw_seed(random_state))
        rows = Starts(data, model, data.generic_direction()).draw(settings.init, rng)
        run = Run(data, model, model.hull(data).at_rows(rows))
    else:
        run = run_from(data, model, data.units.normalize(settings.init))

    def steps() -> Iterator[Step]:
        while not run.is_finished():
            yield from (_describe(solved, run, data) for solved in run.subproblems())
        warn_of_failures(run)

    return steps()


def _describe(solved: Solved, run: Run, data: LocalData) -> Step:
    X, units, chosen = data.source, data.units, solved.working_set
    archetypes = units.restore(solved.archetypes)
    objective = run.objective_at(solved.archetypes, solved.sums, solved.reference) * units.scale**2
    if chosen is None or solved.target is None:
        qp, weights = SimplexQP(archetypes, X), data.weights(run.key, len(archetypes)).copy()
        return Step("B", run.n_iter, None, qp, weights, archetypes, objective, None)
    qp = SimplexQP(X[chosen.index], units.restore(solved.target))
    weights, rows = np.array([chosen.weights]), chosen.index.copy()
    return Step("A", run.n_iter, solved.index, qp, weights, archetypes, objective, rows)
