"""`compare_fits`: audit each fit, descend from it, and search afresh."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aa_cvx._util.checks import Floats, as_matrix, as_sample_weight, dense
from aa_cvx._util.errors import AaCvxWarning, InputError
from aa_cvx._util.messages import marked, parameter
from aa_cvx._util.text import listed, quoted
from aa_cvx.analysis.metric import column_scale
from aa_cvx.backends.registry import BackendLike
from aa_cvx.certify.inputs import as_table, in_column_order
from aa_cvx.certify.verdict import Verification
from aa_cvx.certify.verification import verify
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.model.options import OPTIONS, options_among
from aa_cvx.model.rules import RULE_OPTIONS
from aa_cvx.preparation import require_unprepared
from aa_cvx.quality.result import SEARCH, ComparedFit, FitComparison
from aa_cvx.theory.planar import OutOfScopeError, PlanarOptimum, planar_optimum

# These only add to the plain objective or narrow its choices, so its floor holds under them.
_KEEP_THE_PLANAR_FLOOR = {"standardize", "alpha", "archetypoids", "constraints"}
# These may add a negative term, so no floor holds under them.
_REMOVE_EVERY_FLOOR = {"penalty", "archetype_rules", "coefficient_rules"}


def compare_fits(
    X: Any,
    fits: Mapping[str, Any],
    *,
    tol: float = 1e-6,
    sample_weight: ArrayLike | None = None,
    entry_weight: ArrayLike | None = None,
    backend: BackendLike | None = None,
    random_state: Any = 0,
    time_limit: float | None = 10,
    **options: Any,
) -> FitComparison:
    """Say how good some fits from any tools are, and which is best.

    Each fit is audited by `verify`, and a descent is started from it. A fresh search looks for
    a better one, and if the rows lie in a plane it is `theory.planar_optimum`'s exhaustive one.
    A fit's excess is

        its objective / the best objective that any of these reached − 1.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n, d)
        The data, with a sample in each row.
    fits : dict
        From a name to archetypes of shape (k, d) in the data's units, or to a fitted model that
        has ``archetypes_``. All must have the same k.
    tol : float
        The tolerance of the verdicts, as for `verify`.
    sample_weight, entry_weight : array-like, optional
        As for `ArchetypalAnalysis.fit`.
    backend : str, Backend or callable, optional
        The solver of the audits and the descents. By default the fastest that suits the model.
    random_state : int, numpy.random.Generator or None
        The seed of the search.
    time_limit : float or None
        The seconds that the proof in the plane may take.
    **options
        The model under which all fits are judged, such as ``standardize`` or ``alpha``. What is
        not given comes from the `ArchetypalAnalysis` models among the fits, which must agree.

    Returns
    -------
    FitComparison
        Printing it gives the answer in words.

    Examples
    --------
    >>> X = [[0, 0], [5, 0], [5, 1], [0, 1]]
    >>> fits = {"level": [[0, 0.5], [5, 0.5]], "diagonal": [[0, 0], [5, 1]]}
    >>> compare_fits(X, fits).to_frame()["excess"].round(2).to_dict()
    {'level': 0.0, 'diagonal': 0.92, 'search': 0.0}
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("fits must be a dict from names to fits, such as {'mine': archetypes}.")
    if unknown := sorted(options.keys() - OPTIONS.keys()):
        raise InputError(
            f"{listed(unknown)}: no such option. The model's are {', '.join(OPTIONS)}."
        )
    models = [fit for fit in fits.values() if isinstance(fit, ArchetypalAnalysis)]
    options, entry_weight = shared_model(models, options, entry_weight)
    weights = {"sample_weight": sample_weight, "entry_weight": entry_weight}
    audited = {}
    for name, fit in fits.items():
        with about_the_fit(name):
            audited[name] = audit(X, fit, options, tol=tol, backend=backend, **weights)
    return compare_audited(X, audited, options, weights, backend, random_state, time_limit)


def shared_model(
    models: list[ArchetypalAnalysis], given: dict[str, Any], entry_weight: Any
) -> tuple[dict[str, Any], Any]:
    """Return the options and the entry weights under which all fits are judged."""
    names = sorted(OPTIONS.keys() - given.keys()) if models else ()
    theirs = {name: _shared(name, [getattr(model, name) for model in models]) for name in names}
    if entry_weight is None:
        kept = [getattr(model, "column_weights_", None) for model in models]
        entry_weight = _shared("entry_weight", kept)
    return options_among(theirs | given), entry_weight


def _shared(name: str, values: list[Any]) -> Any:
    if not all(np.array_equal(value, values[0]) for value in values[1:]):
        raise InputError(
            f"The models differ in {parameter(name)}, so their objectives cannot be compared. "
            "Give the value under which all are to be judged."
        )
    return values[0] if values else None


@contextmanager
def about_the_fit(name: str) -> Iterator[None]:
    """Let an error say which fit was being read."""
    try:
        yield
    except InputError as error:
        raise InputError(f"With the fit {quoted(name)}: {marked(error)}") from None


def audit(X: Any, fit: Any, options: dict[str, Any], **more: Any) -> tuple[Floats, Verification]:
    """Return a fit's archetypes, and what `verify` finds under these options."""
    if isinstance(fit, ArchetypalAnalysis):
        if not hasattr(fit, "archetypes_"):
            raise InputError("The model is not fitted yet. Call its fit first.")
        require_unprepared(fit)
        defaults = {name: option.default for name, option in OPTIONS.items()}
        fit = copy.copy(fit).set_params(**defaults | options)
        named = hasattr(fit, "feature_names_in_")
        if named and hasattr(X, "columns") and list(X.columns) != list(fit.feature_names_in_):
            raise InputError("X has other columns than the model, or has them in another order.")
        return fit.archetypes_, verify(X, fit, **more)
    given = in_column_order(getattr(fit, "archetypes_", fit), X)
    return as_matrix(dense(given), "archetypes"), verify(X, given, **more, **options)


def compare_audited(
    X: Any,
    audited: dict[str, tuple[Floats, Verification]],
    options: dict[str, Any],
    weights: dict[str, Any],
    backend: BackendLike | None = None,
    random_state: Any = 0,
    time_limit: float | None = 10,
) -> FitComparison:
    """Compare fits that have been audited under the same options and weights."""
    if SEARCH in audited:
        raise InputError(f"The name {SEARCH!r} is that of the fresh search. Choose another.")
    k, *other_ks = {len(archetypes) for archetypes, _ in audited.values()}
    if other_ks:
        counts = [f"{name} has {len(archetypes)}" for name, (archetypes, _) in audited.items()]
        raise InputError(
            f"The fits differ in their number of archetypes: {listed(counts)}. More archetypes "
            "fit better, so compare only fits with the same number."
        )
    if backend is None and options.keys().isdisjoint(RULE_OPTIONS):  # Rules need CVXPY.
        backend = "active-set"
    settings = options | {"random_state": random_state}
    if backend is not None:
        settings["backend"] = backend

    def descent(start: Floats) -> ArchetypalAnalysis:
        with warnings.catch_warnings():  # The search warns of the data, and the result of the rest.
            warnings.simplefilter("ignore", AaCvxWarning)
            return ArchetypalAnalysis(k, init=start, **settings).fit(X, **weights)

    search = ArchetypalAnalysis(k, **settings).fit(X, **weights)
    floor = search.certificate_.lower_bound
    proof = _proof_in_the_plane(X, search, options, weights["sample_weight"], time_limit)
    if proof is not None:
        floor = max(floor, proof.lower_bound)
        polished = descent(proof.arch_coefficients @ as_table(X))
        search = min(search, polished, key=lambda model: model.objective_)
    if options.keys() & _REMOVE_EVERY_FLOOR:
        floor = -np.inf
    fits = {name: ComparedFit(Z, found, descent(Z)) for name, (Z, found) in audited.items()}
    return FitComparison(fits, search, floor, proof)


def _proof_in_the_plane(
    X: Any,
    search: ArchetypalAnalysis,
    options: dict[str, Any],
    sample_weight: ArrayLike | None,
    time_limit: float | None,
) -> PlanarOptimum | None:
    """Return the plain model's optimum in the units of the objective, where that is a floor."""
    if options.keys() - _KEEP_THE_PLANAR_FLOOR or search.weighs_single_entries_:
        return None
    table, scale = as_table(X), column_scale(search)
    weights = as_sample_weight(sample_weight, table.shape[0])
    present = np.arange(table.shape[0]) if weights is None else np.flatnonzero(weights)
    try:
        # A few rows usually show that there is no plane, which spares a dense copy of them all.
        few = present[:: 1 + len(present) // 50]
        planar_optimum(dense(table[few]) / scale, 1, tol=1e-3)
        k = len(search.archetypes_)
        return planar_optimum(dense(table) / scale, k, weights, time_limit=time_limit)
    except OutOfScopeError:
        return None
