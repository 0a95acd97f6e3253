"""Fits of one model to many sets of rows."""

import warnings
from typing import Any

import numpy as np
from sklearn.base import clone

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.analysis.sample import Sample
from aa_cvx.backends import get_backend
from aa_cvx.estimator import ArchetypalAnalysis

# Nobody sees a refit's bar or cross-check, and it must not resume or overwrite a checkpoint.
_FOR_ONE_FIT_ONLY = {"verbose": False, "cross_check": False, "checkpoint": None}


def template_of(model: ArchetypalAnalysis) -> ArchetypalAnalysis:
    """Copy the settings. The backend becomes an object, as workers know no registered names."""
    return clone(model).set_params(backend=get_backend(model.backend), **_FOR_ONE_FIT_ONLY)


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
