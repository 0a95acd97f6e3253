"""`verify`: its arguments, and the choices made for the user."""

from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from aa_cvx._util.checks import as_non_negative, as_sample_weight
from aa_cvx._util.naming import naming
from aa_cvx._util.threads import single_threaded_blas
from aa_cvx.backends import Backend, get_backend
from aa_cvx.backends.registry import BackendLike
from aa_cvx.certify import inputs
from aa_cvx.certify.audit import Audit
from aa_cvx.certify.least_squares import LeastSquares
from aa_cvx.certify.verdict import Verification
from aa_cvx.model.losses import RowLoss
from aa_cvx.model.model import Model
from aa_cvx.model.options import options_among
from aa_cvx.model.problem import Problem, data_for
from aa_cvx.model.rules import RuleFunction
from aa_cvx.model.steps.solver import StepSolver

# Beyond these sizes the compiled backend repays its loading.
_MOST_UNCOMPILED_COEFFICIENTS = 200_000
_MOST_UNCOMPILED_VALUES = 2_000_000


def verify(
    X: Any,
    archetypes: Any,
    coefficients: ArrayLike | None = None,
    arch_coefficients: Any = None,
    alpha: float = 0.0,
    tol: float = 1e-6,
    *,
    sample_weight: ArrayLike | None = None,
    standardize: bool = False,
    backend: BackendLike | None = None,
    constraints: RuleFunction | None = None,
    penalty: RuleFunction | None = None,
    fixed_archetypes: ArrayLike | None = None,
    loss: str | RowLoss = "squared",
    huber_threshold: float | None = None,
    relax: float = 0.0,
    **options: Any,
) -> Verification:
    """Audit a fit from any tool, given as little as its archetypes.

    The fit is certified when it is feasible and neither the B-step nor any one A-step can lower

        (1/n) ‖X − W·Z‖² + (α/k) Σ_l ‖z_l − z̄‖²

    by more than ``tol`` times its value. This is blockwise optimality, not a global optimum.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n, d)
        A memory-mapped array is read in blocks.
    archetypes : array-like of shape (k, d), or a fitted ArchetypalAnalysis
        Z, in the data's units. An estimator brings its own weights and its model's options.
    coefficients : array-like of shape (n, k), optional
        W. Without them, optimal ones are found.
    arch_coefficients : array-like or sparse matrix of shape (k, n), optional
        If given, they must be feasible and give the archetypes.
    alpha : float
        The α of the fit.
    tol : float
        The limit on a gain as a share of the objective, on a distance from the hull as a share of
        the data's spread, and on a weight's infeasibility.
    sample_weight : array-like of shape (n,), optional
        Those of the fit; an estimator does not keep them.
    standardize : bool
        Whether the fit divided each column by its standard deviation.
    backend : str, Backend or callable, optional
        What solves the subproblems. A poor one can loosen the bounds, but never make a wrong fit
        pass. By default it is SciPy's NNLS for small data and ``"active-set"`` for large.
        A-steps under rules always go to Clarabel.
    constraints, penalty, fixed_archetypes, loss, huber_threshold, relax, **options
        The model, as for `ArchetypalAnalysis`; further options are ``peel`` and ``archetypoids``.

    Returns
    -------
    Verification
        ``.ok`` is the verdict, and printing it gives the reasons.

    Examples
    --------
    >>> X = [[0, 0], [2, 0], [0, 2], [0.5, 0.5]]
    >>> verify(X, [[0, 0], [2, 0], [0, 2]]).ok
    True
    >>> verify(X, [[0, 0], [3, 0], [0, 2]]).outside_hull
    array([False,  True, False])
    """
    options |= options_among(locals())
    if hasattr(archetypes, "sparse_arch_coefficients_"):
        fitted, archetypes = archetypes, archetypes.archetypes_
        options = options_among(fitted.get_params()) | options
        if coefficients is None:
            coefficients = getattr(fitted, "coefficients_", None)
        if arch_coefficients is None:
            arch_coefficients = fitted.sparse_arch_coefficients_
    table = inputs.as_table(X)
    given = inputs.as_given_archetypes(inputs.in_column_order(archetypes, X), table)
    (n, d), k = table.shape, len(given)
    W = inputs.as_mixing_weights(coefficients, "coefficients", (n, k))
    mixes = inputs.as_mixing_weights(arch_coefficients, "arch_coefficients", (k, n))
    model, tol = Model.of(k, d, **options), as_non_negative(tol, "tol")
    chosen = _solver_for(table, k) if backend is None else get_backend(backend)
    with single_threaded_blas(), naming(getattr(X, "columns", None)):
        problem = Problem.of(model, data_for(model, table, as_sample_weight(sample_weight, n))[0])
        solver = StepSolver(problem, chosen)
        audit = Audit(solver, given, tol)
        found = audit.verdict(W, mixes)
        may_be_transposed = k == d and found.outside_hull.any()
        if may_be_transposed and Audit(solver, given.T, tol).distance < audit.distance / 100:
            note = "The archetypes look transposed: read by columns, they fit the data's hull."
            return replace(found, notes=(note, *found.notes))
    return found


def _solver_for(table: Any, k: int) -> Backend:
    small = table.shape[0] * k <= _MOST_UNCOMPILED_COEFFICIENTS
    if small and table.size <= _MOST_UNCOMPILED_VALUES:
        return LeastSquares()
    return get_backend("active-set")
