"""What each archetype is like: the rows near it, and where it ranks in each column."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from aa_cvx._util.checks import Floats, Indices, as_count
from aa_cvx.analysis.sample import Sample, scaled

# A sample of this size gives percentiles to about a tenth of a point.
_MOST_ROWS_RANKED = 200_000


def nearest_rows(
    model: Any, X: Any, count: int = 3, sample_weight: ArrayLike | None = None
) -> Indices:
    """Return the positions of the rows nearest each archetype, nearest first, as (k, count).

    Distances are in the model's scale. Rows of weight zero are never named.
    """
    sample, count = Sample.of(X, sample_weight, model), as_count(count, "count")
    archetypes = scaled(model.archetypes_, model)
    rows, distances = np.empty((len(archetypes), 0), np.intp), np.empty((len(archetypes), 0))
    for block, points in sample.scaled_blocks(model):
        new = cdist(archetypes, points)
        rows = np.hstack([rows, np.broadcast_to(block, new.shape)])
        distances = np.hstack([distances, new])
        best = np.argsort(distances, axis=1, kind="stable")[:, :count]
        rows, distances = np.take_along_axis(rows, best, 1), np.take_along_axis(distances, best, 1)
    return rows


def distances_to_archetypes(sample: Sample, model: Any) -> Floats:
    """Return each present row's distance from each archetype in the model's scale, as (k, n)."""
    archetypes = scaled(model.archetypes_, model)
    return np.hstack([cdist(archetypes, points) for _, points in sample.scaled_blocks(model)])


def squared_errors(model: Any, X: Any, coefficients: Floats) -> Floats:
    """Return each row's squared distance from its mix of the archetypes, in the model's scale."""
    archetypes = scaled(model.archetypes_, model)
    blocks = Sample.of(X, None, model).scaled_blocks(model)
    return np.concatenate(
        [np.square(points - coefficients[rows] @ archetypes).sum(axis=1) for rows, points in blocks]
    )


def percentiles(sample: Sample, archetypes: Floats, columns: Indices) -> Floats:
    """Rank each archetype among the rows, from 0 to 100, as (k, len(columns)).

    A value that occurs ranks at the weight below it plus half its own. Others are interpolated,
    so an archetype a hair above the zeros of a sparse column does not leap over them all.
    """
    rows = sample.present
    if len(rows) > _MOST_ROWS_RANKED:
        rows = np.sort(np.random.default_rng(0).choice(rows, _MOST_ROWS_RANKED, replace=False))
    table, shares = sample.dense(rows, columns), sample.weights[rows] / sample.weights[rows].sum()
    ranks = np.empty((len(archetypes), len(columns)))
    for position, column in enumerate(columns):
        values, groups = np.unique(table[:, position], return_inverse=True)
        mass = np.bincount(groups, shares)
        ranks[:, position] = np.interp(archetypes[:, column], values, mass.cumsum() - mass / 2)
    return 100 * ranks


def telling_columns(sample: Sample, archetypes: Floats, most: int) -> Indices:
    """Return, in order, the columns where the archetypes differ most in standard deviations."""
    spread = np.ptp(archetypes, axis=0) / sample.moments.units(standardize=True).column_scale
    return np.sort(np.argsort(-spread, kind="stable")[:most])
