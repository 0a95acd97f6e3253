"""Fits of one model to many sets of rows."""

import warnings
from typing import Any

import numpy as np
from sklearn.base import clone

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.errors import as_input_errors
from aa_cvx.analysis.sample import Sample
from aa_cvx.backends import get_backend
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.model.options import OPTIONS, options_among

# Nobody sees a refit's bar or cross-check, and it must not resume or overwrite a checkpoint.
_FOR_ONE_FIT_ONLY = {"verbose": False, "cross_check": False, "checkpoint": None}
# This settles a t-ratio to about 1%. A tighter one mostly prolongs the crawl over shuffled tables.
_QUICK_TOLERANCE = 1e-4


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
        "tol": max(model.tol, _QUICK_TOLERANCE),
    }
    if not isinstance(model.init, str):  # A given start suits only the table that it came from.
        quick["init"] = "aa++"
    given = options_among(model.get_params(deep=False) | options)
    if not any(OPTIONS[name].kind == "function" for name in given):  # Rules need CVXPY.
        quick["backend"] = "active-set"
    with as_input_errors():
        return template_of(clone(model).set_params(**quick | options))


def refit(
    template: ArchetypalAnalysis, sample: Sample, rows: Indices, weights: Floats, **changes: Any
) -> ArchetypalAnalysis:
    """Fit some rows. Its warnings are dropped, so the caller must report ``converged_``."""
    model = type(template)(**template.get_params(deep=False) | changes)
    X = sample.X if len(rows) == sample.X.shape[0] else sample.X[rows]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(X, sample_weight=weights)


def child_generator(seed: int, index: int) -> np.random.Generator:
    """Return the random stream of one task, which depends on nothing but its number."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
