"""The t-ratio: how much of the data's convex hull the archetypes' simplex fills."""

import math
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import eigsh
from scipy.spatial import ConvexHull

from aa_cvx._util.checks import Floats, generic_vector
from aa_cvx.analysis.metric import column_scale
from aa_cvx.analysis.sample import Sample
from aa_cvx.certify.pca_floor import MOST_COLUMNS_FOR_A_FULL_SPECTRUM, covariance_operator
from aa_cvx.data import LocalData
from aa_cvx.data.local import as_shares, measure
from aa_cvx.estimator import ArchetypalAnalysis

# Beyond six dimensions a hull has so many facets that it takes far longer than the fit.
LARGEST_K = 7
# A component with less than this share of the first one's variance is rounding noise.
_FLAT = 1e-12


def t_ratio(sample: Sample, model: ArchetypalAnalysis) -> float:
    """Divide the simplex's volume by the hull's, in the first k − 1 principal components.

    The result is NaN if the rows span fewer than k − 1 dimensions.
    """
    if (components := in_components(sample, model)) is None:
        return math.nan
    rows, corners = components
    # Stretching the axes changes no ratio of volumes, and Qhull is most accurate on a round cloud.
    spreads = rows.X.std(axis=0)
    edges = (corners[1:] - corners[0]) / spreads
    simplex = abs(np.linalg.det(edges)) / math.factorial(len(edges))
    return float(simplex / _hull_volume(rows.X / spreads))


def in_components(sample: Sample, model: ArchetypalAnalysis) -> tuple[Sample, Floats] | None:
    """Return the rows and the archetypes in the first k − 1 principal components, if so many exist.

    The components follow the model's scaling and the weights, and rows that it peeled are absent.
    Gaps hold what they do in the model's own hull.
    """
    dimensions = len(model.archetypes_) - 1
    weights = sample.weights if model.peeled_ is None else sample.weights * ~model.peeled_
    X = sample.X
    if sample.gaps is not None:
        X = X.astype(np.float64)
        X[sample.gaps] = model.gap_values_
    units = replace(measure(X, weights).units(False), column_scale=column_scale(model))
    scale = float(np.linalg.norm(units.deviation / units.column_scale)) or 1.0
    data = LocalData(X, replace(units, scale=scale), as_shares(weights))
    if dimensions > min(data.shape):
        return None
    variances, axes = _principal_components(data, dimensions)
    if variances.min() <= _FLAT * variances.max():
        return None
    axes = axes * scale  # Distances are then the model's own.
    points = data.join(lambda block: block.rows().dot(axes))[weights > 0]
    return Sample(points, weights[weights > 0]), data.units.normalize(model.archetypes_) @ axes.T


def _principal_components(data: LocalData, count: int) -> tuple[Floats, Floats]:
    """Return the largest variances, and their directions as rows."""
    d = data.shape[1]
    if d <= MOST_COLUMNS_FOR_A_FULL_SPECTRUM:
        variances, axes = np.linalg.eigh(data.covariance_times(None))
    else:
        variances, axes = eigsh(covariance_operator(data), count, v0=generic_vector(d), tol=1e-9)
    return variances[-count:], axes.T[-count:]


def _hull_volume(points: Floats) -> float:
    if points.shape[1] == 1:
        return float(np.ptp(points))
    # Discrete columns put many points on one facet, which can stop Qhull unless it jitters them.
    return ConvexHull(np.unique(points, axis=0), qhull_options="QJ").volume
