"""Many independent fits, in worker processes if asked. The results never depend on how many."""

import warnings
from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import clone
from tqdm import tqdm

from aa_cvx.analysis.sample import Sample
from aa_cvx.backends import get_backend
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.qp.checks import Floats, Indices

Result = TypeVar("Result")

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


def run_all(
    function: Callable[..., Result],
    tasks: Iterable[tuple[Any, ...]],
    *,
    n_jobs: int | None,
    progress: str | None,
) -> list[Result]:
    """Call `function` with each task's arguments, and return the results in order."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be a number of workers, or -1 for all cores, but is {n_jobs!r}."
        )
    calls = [delayed(function)(*task) for task in tasks]
    results = Parallel(n_jobs, return_as="generator")(calls)
    return list(tqdm(results, progress, len(calls), unit=" fits", disable=not progress))


def child_generator(seed: int, index: int) -> np.random.Generator:
    """Return the random stream of one task, which depends on nothing but its number."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
