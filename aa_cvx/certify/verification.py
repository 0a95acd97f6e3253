"""`verify`: its arguments, and the choices made for the user."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aa_cvx._util.checks import Floats, as_floats, as_non_negative, as_sample_weight
from aa_cvx._util.errors import InputError
from aa_cvx._util.naming import archetype_names, naming
from aa_cvx._util.threads import single_threaded_blas
from aa_cvx.backends import Backend, get_backend
from aa_cvx.backends.assistance import assisted
from aa_cvx.backends.nnls import Nnls
from aa_cvx.backends.registry import BackendLike
from aa_cvx.certify import inputs
from aa_cvx.certify.audit import Audit
from aa_cvx.certify.slips import Reading, explained
from aa_cvx.certify.verdict import Verification
from aa_cvx.data.entry_weights import by_column_name
from aa_cvx.model.entry_losses import Loss
from aa_cvx.model.loss_checks import require_points_in_domain
from aa_cvx.model.losses import RowLoss
from aa_cvx.model.model import Model
from aa_cvx.model.options import OPTIONS, options_among, warn_of_omitted
from aa_cvx.model.problem import Problem, data_for, is_euclidean
from aa_cvx.model.rules import RuleFunction
from aa_cvx.steps.choice import Steps
from aa_cvx.steps.interfaces import Accuracy

# Beyond these sizes the compiled backend repays its loading.
_MOST_UNCOMPILED_COEFFICIENTS = 200_000
_MOST_UNCOMPILED_VALUES = 2_000_000
_OWN_FILLING = (
    "The hull's gaps were filled from these archetypes. A fit is certified for the values that it "
    "had there, so pass the fitted model, or its gap_values."
)


def verify(
    X: Any,
    archetypes: Any,
    coefficients: ArrayLike | None = None,
    arch_coefficients: Any = None,
    alpha: float = 0.0,
    tol: float = 1e-6,
    *,
    sample_weight: ArrayLike | None = None,
    entry_weight: ArrayLike | None = None,
    gap_values: ArrayLike | None = None,
    standardize: bool = False,
    backend: BackendLike | None = None,
    constraints: RuleFunction | None = None,
    penalty: RuleFunction | None = None,
    fixed_archetypes: ArrayLike | None = None,
    loss: str | RowLoss | Loss = "squared",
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
        Z, in the data's units. An estimator brings its own weights, names and options, and any
        preparation of the rows.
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
    entry_weight : array-like that broadcasts to X, optional
        Those of the fit. An estimator keeps only each column's mean weight.
    gap_values : array-like, optional
        With ``missing="model"``, what the fit's hull had in the gaps, listed row by row. An
        estimator keeps them. By default they are the values that these archetypes give the gaps.
    standardize : bool
        Whether the fit divided each column by its standard deviation.
    backend : str, Backend or callable, optional
        What solves the subproblems. A poor one can loosen the bounds, but never make a wrong fit
        pass. By default it is SciPy's NNLS for small, plain models, and otherwise ``"active-set"``.
        Steps under rules always go to Clarabel.
    constraints, penalty, fixed_archetypes, loss, huber_threshold, relax, **options
        The model, as for `ArchetypalAnalysis`; its other options are taken too.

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
    is_from_a_model = hasattr(archetypes, "sparse_arch_coefficients_")
    names = None
    if is_from_a_model:
        fitted, X = archetypes.prepared(X)
        archetypes = fitted.archetypes_
        if fitted.names is not None:
            names = tuple(archetype_names(len(archetypes), fitted.names))
        options = options_among(fitted.get_params()) | options
        warn_of_omitted(fitted, options, OPTIONS, "verify audits it without that")
        entry_weight = fitted.column_weights_ if entry_weight is None else entry_weight
        gap_values = fitted.gap_values_ if gap_values is None else gap_values
        if coefficients is None:
            coefficients = getattr(fitted, "coefficients_", None)
        if arch_coefficients is None:
            arch_coefficients = fitted.sparse_arch_coefficients_
    table, columns = inputs.as_table(X), getattr(X, "columns", None)
    entry_weight = by_column_name(entry_weight, columns)
    given = inputs.as_given_archetypes(inputs.in_column_order(archetypes, X), table)
    (n, d), k = table.shape, len(given)
    W = inputs.as_mixing_weights(coefficients, "coefficients", (n, k))
    mixes = inputs.as_mixing_weights(arch_coefficients, "arch_coefficients", (k, n))
    model, tol = Model.of(k, d, **options), as_non_negative(tol, "tol")
    chosen = None if backend is None else get_backend(backend)
    weights = as_sample_weight(sample_weight, n)

    @cache
    def problem_for(standardize: bool) -> Problem:
        variant = Model.of(k, d, **options | {"standardize": standardize})
        return Problem.of(variant, data_for(variant, table, weights, entry_weight)[0])

    def audit(reading: Reading) -> Verification:
        problem, Z = problem_for(reading.standardize), reading.archetypes
        if isinstance(model.loss, Loss):
            require_points_in_domain(model.loss, Z, "archetypes")
        solver = assisted(chosen or _backend_for(table, k, is_euclidean(model, problem.data)))
        steps, has_gaps = Steps.of(problem, solver), problem.data.gaps is not None
        if has_gaps:
            steps = _on_filled_hull(steps, Z, W, gap_values)
        found = replace(Audit(steps, Z, reading.tol).verdict(W, mixes), names=names)
        if has_gaps and gap_values is None and not found.ok:
            return replace(found, notes=(_OWN_FILLING, *found.notes))
        return found

    with single_threaded_blas(), naming(columns):
        reading = Reading(given, model.standardize, tol, is_from_a_model)
        found, units = audit(reading), problem_for(model.standardize).data.units
        return found if found.ok else explained(found, reading, audit, units.mean, units.deviation)


def _on_filled_hull(steps: Steps, Z: Floats, W: Floats | None, values: Any) -> Steps:
    """Put the given values into the gaps, or else those of the audited fit."""
    data, key = steps.problem.local, steps.coefficients.key
    if values is None:
        if W is None:
            steps.coefficients.solve(data.units.normalize(Z), Accuracy(1e-12))
        else:
            data.weights(key, len(Z))[:] = W
        values = steps.problem.gap_values(key, Z)
    values, count = as_floats(values, "gap_values"), np.count_nonzero(data.gaps)
    if values.shape != (count,) or not np.isfinite(values).all():
        raise InputError(
            f"X has {count} gaps, so gap_values must be as many finite numbers, but has shape "
            f"{values.shape}. Give the table that was fitted."
        )
    return steps.on(data.refilled(values))


def _backend_for(table: Any, k: int, is_plain: bool) -> Backend:
    small = table.shape[0] * k <= _MOST_UNCOMPILED_COEFFICIENTS
    if is_plain and small and table.size <= _MOST_UNCOMPILED_VALUES:
        return Nnls()
    return get_backend("active-set")
