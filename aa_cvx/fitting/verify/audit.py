"""`verify`: its arguments, and the choices made for the user."""

from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from aa_cvx.backends import Backend, get_backend
from aa_cvx.backends.registry import BackendLike
from aa_cvx.fitting.data import LocalData
from aa_cvx.fitting.data.local import as_shares, measure
from aa_cvx.fitting.model import Model
from aa_cvx.fitting.rules import RuleFunction
from aa_cvx.fitting.settings import Settings, as_flag
from aa_cvx.fitting.verify import inputs
from aa_cvx.fitting.verify.auditor import Auditor
from aa_cvx.fitting.verify.least_squares import LeastSquares
from aa_cvx.fitting.verify.resolution import normalized
from aa_cvx.fitting.verify.verdict import Verification
from aa_cvx.qp.checks import as_sample_weight
from aa_cvx.qp.threads import single_threaded_blas

# Beyond these sizes the compiled backend repays its loading.
_MOST_UNCOMPILED_COEFFICIENTS = 200_000
_MOST_UNCOMPILED_VALUES = 2_000_000


def verify(
    X: Any,
    archetypes: ArrayLike,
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
    loss: str = "squared",
    huber_threshold: float | None = None,
    relax: float = 0.0,
) -> Verification:
    """Audit a fit from any tool, given as little as its archetypes.

    The fit is certified when it is feasible and neither the B-step nor any one A-step can lower

        (1/n) ‖X − W·Z‖² + (α/k) Σ_l ‖z_l − z̄‖²

    by more than ``tol`` times its value. This is blockwise optimality, not a global optimum.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n, d)
        A memory-mapped array is read in blocks.
    archetypes : array-like of shape (k, d)
        Z, in the data's units.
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
        For a peeled fit, give the peeled rows weight zero.
    standardize : bool
        Whether the fit divided each column by its standard deviation.
    backend : str, Backend or callable, optional
        What solves the subproblems. A poor one can loosen the bounds, but never make a wrong fit
        pass. By default it is SciPy's NNLS for small data and ``"active-set"`` for large, with
        Clarabel for the A-steps under rules.
    constraints, penalty, fixed_archetypes, loss, huber_threshold, relax
        The model, as for `ArchetypalAnalysis`.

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
    table = inputs.as_table(X)
    given = inputs.as_given_archetypes(inputs.in_column_order(archetypes, X), table)
    (n, d), k = table.shape, len(given)
    W = inputs.as_mixing_weights(coefficients, "coefficients", (n, k))
    mixes = inputs.as_mixing_weights(arch_coefficients, "arch_coefficients", (k, n))
    solver = _solver_for(table, k) if backend is None else get_backend(backend)
    settings = Settings.checked(
        d,
        n_archetypes=k,
        alpha=alpha,
        backend="clarabel" if backend is None and (constraints or penalty) else solver,
        init=given,
        n_init=1,
        accelerate=True,
        max_iter=1,
        tol=tol,
        constraints=constraints,
        penalty=penalty,
        fixed_archetypes=fixed_archetypes,
        loss=loss,
        huber_threshold=huber_threshold,
        relax=relax,
    )
    shares = as_shares(as_sample_weight(sample_weight, n))
    with single_threaded_blas():
        moments = measure(table, shares)
        data = LocalData(table, moments.units(as_flag(standardize, "standardize")), shares)
        model, varies = Model.of(data, settings), moments.squares > 0
        auditor = Auditor(data, model, solver, *normalized(given, data, varies))
        found = auditor.audit(W, mixes)
        if k == d and found.outside_hull.any():
            flipped = Auditor(data, model, solver, *normalized(given.T, data, varies))
            if flipped.distances.max() < auditor.distances.max() / 100:
                note = "The archetypes look transposed: read by columns, they fit the data's hull."
                return replace(found, notes=(note, *found.notes))
    return found


def _solver_for(table: Any, k: int) -> Backend:
    small = table.shape[0] * k <= _MOST_UNCOMPILED_COEFFICIENTS
    if small and table.size <= _MOST_UNCOMPILED_VALUES:
        return LeastSquares()
    return get_backend("active-set")
