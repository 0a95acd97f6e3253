"""Convex-hull peeling: leave out the outermost rows before a fit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, QhullError

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import parameter, worded
from aa_cvx.data import LocalData, is_dask

_MOST_DIMENSIONS_FOR_LAYERS = 3
_MOST_COLUMNS_TO_WHITEN = 256
# The covariance is measured again this often, so that outliers cannot hide each other.
_REMEASUREMENTS = 4
_FLAT = 1e-12


def peeled_rows(
    source: Any, weights: Floats | None, fraction: float, standardize: bool
) -> NDArray[np.bool_] | None:
    """Mark the outermost rows, up to `fraction` of the total weight; None if that is zero.

    Each row that goes is a vertex of the hull of those that remain. In up to three dimensions
    they go layer by layer. Above that nearly every row is in the first layer, so they go by
    Mahalanobis distance: the farthest row in any ellipsoidal norm is a vertex.
    """
    if not fraction:
        return None
    if is_dask(source):
        drop = worded("give outliers a sample_weight of zero", "leave them out with --skip-rows")
        raise InputError(
            f"{parameter('peel')} cannot work on a Dask array, as it ranks all rows in one place. "
            f"Use {parameter('loss', 'huber')}, or {drop}."
        )
    weights = np.ones(source.shape[0]) if weights is None else weights
    budget = fraction * weights.sum() * (1 + 1e-12)
    peeled = np.zeros(source.shape[0], dtype=bool)
    while True:
        remaining = np.where(peeled, 0.0, weights)
        layer, is_whole = _outer_rows(LocalData.of(source, remaining, standardize), remaining)
        spent = np.cumsum(weights[layer])
        left = budget - weights[peeled].sum()
        count = int(np.searchsorted(spent, left, side="right"))
        if not is_whole:
            count = min(count, 1 + int(np.searchsorted(spent, budget / _REMEASUREMENTS)))
        peeled[layer[:count]] = True
        if count == 0 or (is_whole and count < len(layer)):
            return peeled


def _outer_rows(data: LocalData, weights: Floats) -> tuple[Indices, bool]:
    """List rows to peel, farthest first, and say whether they are exactly one layer."""
    present, d = np.flatnonzero(weights), data.shape[1]
    axes = None
    if d <= _MOST_COLUMNS_TO_WHITEN and len(present) > 2 * d:
        variances, directions = np.linalg.eigh(data.covariance_times(None))
        spanned = variances > _FLAT * variances[-1]
        axes = (directions[:, spanned] / np.sqrt(variances[spanned])).T
    if axes is None or not len(axes):
        distances, is_whole = data.join(lambda block: block.rows().squared_norms()), False
    else:
        whiten, is_whole = axes, len(axes) <= _MOST_DIMENSIONS_FOR_LAYERS
        distances = data.join(lambda block: np.square(block.rows().dot(whiten)).sum(axis=1))
        if is_whole:
            present = present[_vertices(data.join(lambda block: block.rows().dot(whiten))[present])]
    return present[np.argsort(-distances[present], kind="stable")], is_whole


def _vertices(points: Floats) -> Indices:
    if points.shape[1] == 1:
        return np.unique([points.argmin(), points.argmax()])
    try:
        return ConvexHull(points).vertices
    except QhullError:  # Too nearly flat to be exact.
        return ConvexHull(points, qhull_options="QJ").vertices
