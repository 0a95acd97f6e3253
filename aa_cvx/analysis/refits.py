"""Fits of one model to many sets of rows."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.errors import InputError, as_input_errors
from aa_cvx.analysis.sample import Sample, lacks_entry_weights
from aa_cvx.backends import get_backend
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.model.options import options_among
from aa_cvx.model.rules import RULE_OPTIONS, RuleFunction

# Nobody sees a refit's bar or cross-check, and it must not resume or overwrite a checkpoint.
# Its archetypes may differ from the named ones, even in number.
_FOR_ONE_FIT_ONLY = {"verbose": False, "cross_check": False, "checkpoint": None, "names": None}
# This settles a t-ratio to about 1%. A tighter one mostly prolongs the crawl over shuffled tables.
_QUICK_TOLERANCE = 1e-4


def sample_for_refits(
    model: ArchetypalAnalysis,
    X: Any,
    sample_weight: ArrayLike | None,
    entry_weight: ArrayLike | None,
) -> Sample:
    """Check the data, and refuse a model of which a refit would lack a part."""
    sample = Sample.of(X, sample_weight, model, entry_weight)
    given = options_among(model.get_params(deep=False))
    omitted: tuple[str, ...] = model.omitted_options_
    if lost := [name for name in omitted if name not in given]:
        raise InputError(
            f"This model was fitted with {' and '.join(lost)}, but a model file holds no code, so "
            f"a refit would be of another model. Restore it with set_params({lost[0]}=...)."
        )
    if lacks_entry_weights(model, entry_weight):
        raise InputError(
            "This model was fitted with a weight on each entry, but keeps only each column's mean, "
            "so a refit would be of another model. Pass the same entry_weight again."
        )
    return sample


def template_of(model: ArchetypalAnalysis) -> ArchetypalAnalysis:
    """Copy the settings. The backend becomes an object, as workers know no registered names."""
    return clone(model).set_params(backend=get_backend(model.backend), **_FOR_ONE_FIT_ONLY)


def quick_template_of(model: ArchetypalAnalysis, **options: Any) -> ArchetypalAnalysis:
    """Copy the model, to be solved quickly from one drawn start. `options` have the last word."""
    quick: dict[str, Any] = {
        "n_archetypes": len(model.archetypes_),
        "n_init": 1,
        "accelerate": True,
        "backend_only": False,
        "raw": False,
        "tol": max(model.tol, _QUICK_TOLERANCE),
    }
    if not isinstance(model.init, str):  # A given start suits only the table that it came from.
        quick["init"] = "aa++"
    given = options_among(model.get_params(deep=False) | options)
    if given.keys().isdisjoint(RULE_OPTIONS):  # Rules need CVXPY.
        quick["backend"] = "active-set"
    with as_input_errors():
        return template_of(clone(model).set_params(**quick | options))


def refit(
    template: ArchetypalAnalysis, sample: Sample, rows: Indices, weights: Floats, **changes: Any
) -> ArchetypalAnalysis:
    """Fit some rows. Its warnings are dropped, so the caller must report ``converged_``."""
    model = type(template)(**template.get_params(deep=False) | changes)
    part = sample.take(rows)
    if model.coefficient_rules and part is not sample:
        model.coefficient_rules = partial(_at_original_rows, model.coefficient_rules, rows)
    # A subclass's fit need not know entry_weight.
    entries = {} if part.entry_weights is None else {"entry_weight": part.entry_weights}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(part.X, sample_weight=weights, **entries)


def _at_original_rows(rule: RuleFunction, positions: Indices, W: Any, rows: Indices | None) -> Any:
    """Call a rule with the rows' positions in the whole table, which are those that it knows."""
    return rule(W, None if rows is None else positions[rows])


def child_generator(seed: int, index: int) -> np.random.Generator:
    """Return the random stream of one task, which depends on nothing but its number."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
