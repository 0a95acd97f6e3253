"""What each archetype is like: the rows near it, and where it ranks in each column."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aa_cvx._util.checks import Floats, Indices, as_count
from aa_cvx.analysis import metric
from aa_cvx.analysis.sample import Sample

# A sample of this size gives percentiles to about a tenth of a point.
_MOST_ROWS_RANKED = 200_000


def nearest_rows(
    model: Any, X: Any, count: int = 3, sample_weight: ArrayLike | None = None
) -> Indices:
    """Return the positions of the rows nearest each archetype, nearest first, as (k, count).

    Distances are the model's own. Rows of weight zero or with few values are never named.
    """
    sample, count = Sample.of(X, sample_weight, model).well_observed(), as_count(count, "count")
    k = len(model.archetypes_)
    rows, distances = np.empty((k, 0), np.intp), np.empty((k, 0))
    for block, points in metric.completed(sample, model).blocks(k):
        new = metric.distances_to_archetypes(points, model)
        rows = np.hstack([rows, np.broadcast_to(block, new.shape)])
        distances = np.hstack([distances, new])
        best = np.array([least(own, count) for own in distances])
        rows, distances = np.take_along_axis(rows, best, 1), np.take_along_axis(distances, best, 1)
    return rows


def least(values: Floats, count: int) -> Indices:
    """Return the positions of the `count` least values, in order, without sorting the others."""
    last = min(count, len(values)) - 1
    candidates = np.flatnonzero(~(values > np.partition(values, last)[last]))
    return candidates[np.argsort(values[candidates], kind="stable")[:count]]


def distances_of_rows(sample: Sample, model: Any) -> Floats:
    """Return each present row's distance from each archetype, as (k, n)."""
    blocks = metric.completed(sample, model).blocks(len(model.archetypes_))
    return np.hstack([metric.distances_to_archetypes(points, model) for _, points in blocks])


def errors_of_rows(model: Any, X: Any, coefficients: Floats) -> dict[str, Floats]:
    """Return each row's squared distance from its mix, or its loss, under the name that fits."""
    sample, loss = Sample.of(X, None, model), metric.entry_loss(model)
    errors = metric.row_errors(sample, coefficients, model.archetypes_, model.scale_, loss)
    return {"squared_error" if loss is None else "loss": errors}


def percentiles(sample: Sample, archetypes: Floats, columns: Indices) -> Floats:
    """Rank each archetype among the rows, from 0 to 100, as (k, len(columns)).

    A value that occurs ranks at the weight below it plus half its own. Others are interpolated,
    so an archetype a hair above the zeros of a sparse column does not leap over them all. Gaps
    are not ranked.
    """
    rows = sample.present
    if len(rows) > _MOST_ROWS_RANKED:
        rows = np.sort(np.random.default_rng(0).choice(rows, _MOST_ROWS_RANKED, replace=False))
    table, weights = sample.dense(rows, columns), sample.weights[rows]
    ranks = np.full((len(archetypes), len(columns)), np.nan)
    for position, column in enumerate(columns):
        if (known := ~np.isnan(table[:, position])).any():
            values, groups = np.unique(table[known, position], return_inverse=True)
            mass = np.bincount(groups, weights[known] / weights[known].sum())
            ranks[:, position] = np.interp(archetypes[:, column], values, mass.cumsum() - mass / 2)
    return 100 * ranks


def telling_columns(sample: Sample, archetypes: Floats, most: int) -> Indices:
    """Return, in order, the columns where the archetypes differ most in standard deviations."""
    spread = np.ptp(archetypes, axis=0) / sample.moments.units(standardize=True).column_scale
    return np.sort(np.argsort(-spread, kind="stable")[:most])
