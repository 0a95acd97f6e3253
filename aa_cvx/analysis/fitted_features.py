"""Recognise features that the fit has seen: its own columns, or what they were computed from.

The rows near an archetype are chosen by the fitted columns. So such a feature differs between
those rows and the rest even in pure noise, and a test of it is no evidence.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse, stats

from aa_cvx._util.checks import Floats, dense_floats
from aa_cvx.analysis.features import Labels, Numbers, columns_of
from aa_cvx.analysis.sample import Sample

# A linear relation is exact if it leaves less than this share of the variance.
_EXACT = 1e-6
# Least squares on more columns than this takes too long.
_MOST_REGRESSORS = 256


def fitted_among(
    columns: Sequence[Numbers | Labels], features: Any, sample: Sample, model: Any
) -> NDArray[np.bool_]:
    """Mark those of the `columns` of `features` that the model's rows hold or come from."""
    if hasattr(features, "var_names") and _is_embedded_in(features, sample):
        return np.ones(len(columns), dtype=bool)
    sample = sample.take(sample.present)
    names = {n for n in getattr(model, "feature_names_in_", ()) if not re.fullmatch(r"x\d+", n)}
    found = _are_copies(columns, sample) | [column.name in names for column in columns]
    numbers = {
        j: column
        for j, column in enumerate(columns)
        if isinstance(column, Numbers) and np.isfinite(column.values).all()
    }
    if numbers and sample.gaps is None and sample.X.shape[1] <= _MOST_REGRESSORS:
        found[list(numbers)] |= _are_linked(list(numbers.values()), dense_floats(sample.X))
    return found


def _is_embedded_in(adata: Any, sample: Sample) -> bool:
    """Tell whether the rows are an AnnData's components. Its ``raw`` cannot say, so it counts."""
    if not hasattr(adata, "obsm"):
        return True
    first = sample.dense(np.arange(len(sample.weights)), np.array([0]))
    return any(
        len(matrix.shape) == 2
        and np.array_equal(np.asarray(getattr(matrix, "iloc", matrix)[:, :1]), first)
        for matrix in adata.obsm.values()
    )


def _are_copies(columns: Sequence[Numbers | Labels], sample: Sample) -> NDArray[np.bool_]:
    """Mark the columns that order the rows as a fitted one does, or in reverse."""
    n = len(sample.weights)

    def ends(values: Floats) -> frozenset[int]:
        """Sum up where the extremes are, so that few pairs of columns need to be ranked."""
        extremes = np.fmin.reduce(values), np.fmax.reduce(values)
        return frozenset(hash((values == extreme).tobytes()) for extreme in extremes)

    def ranks(values: Floats) -> Floats:
        return stats.rankdata(values, nan_policy="omit")

    own = defaultdict(list)
    for column in columns_of(sample.X, n, np.arange(n)):
        own[ends(column.as_array(n))].append(column)

    def is_copy(values: Floats) -> bool:
        key = ends(values)
        return len(key) > 1 and any(
            np.array_equal(ranks(sign * values), ranks(other.as_array(n)), equal_nan=True)
            for other in own.get(key, ())
            for sign in (1, -1)
        )

    return np.array([is_copy(column.as_array(n)) for column in columns], dtype=bool)


def _are_linked(columns: list[Numbers], X: Floats) -> NDArray[np.bool_]:
    """Mark the features that are linear in the columns of X, or in which such a column is."""
    n, X = len(X), (X - X.mean(axis=0))[:, np.ptp(X, axis=0) > 0]
    found = np.zeros(len(columns), dtype=bool)
    if not X.size:
        return found
    X = X / np.linalg.norm(X, axis=0)
    # Full columns are centred here, which keeps their digits. The others stay sparse.
    values = [c.values - c.values.mean() if len(c.rows) == n else c.values for c in columns]
    starts = np.cumsum([0, *map(len, values)])
    parts = np.concatenate(values), np.concatenate([c.rows for c in columns]), starts
    G = sparse.csc_array(parts, (n, len(columns)))
    squares = np.array([v @ v - v.sum() ** 2 / n for v in values])
    varies = squares > 0
    scales = np.sqrt(np.divide(1, squares, out=np.zeros_like(squares), where=varies))
    if 2 * X.shape[1] < n:  # With more columns than that, an exact relation is no surprise.
        found |= np.square(G.T @ linalg.orth(X)).sum(axis=1) * scales**2 > 1 - _EXACT
    if 2 * len(columns) < n and len(columns) <= _MOST_REGRESSORS:
        correlations = (G.T @ G).toarray() - np.outer(G.sum(axis=0), G.sum(axis=0)) / n
        correlations *= np.outer(scales, scales)
        cross = (G.T @ X) * scales[:, None]
        slopes = np.linalg.lstsq(correlations, cross, rcond=1e-10)[0]
        is_exact = (slopes * cross).sum(axis=0) > 1 - _EXACT
        found |= (np.abs(slopes[:, is_exact]) > _EXACT).any(axis=1)
    elif any(_are_components(X, G, weights) for weights in (varies, scales**2)):
        found[:] = True
    return found


def _are_components(X: Floats, G: Any, weights: np.ndarray) -> bool:
    """Tell whether X holds principal components of G, whose columns have these weights.

    They are eigenvectors of GGᵀ. Where G is wide any vector nearly is, so X is also compared with
    its own rows in another order.
    """

    def miss(U: Floats) -> float:
        image = G @ (weights[:, None] * (G.T @ U))
        image -= image.mean(axis=0)
        lengths = np.maximum(np.square(image).sum(axis=0), np.finfo(float).tiny)
        return float(np.median(1 - (image * U).sum(axis=0) ** 2 / lengths))

    leading = X[:, :5]
    return miss(leading) < min(0.01, miss(np.random.default_rng(0).permutation(leading)) / 4)
