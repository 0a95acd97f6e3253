"""The one global bound: k archetypes span at most k − 1 dimensions."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from aa_cvx._util.checks import EPSILON
from aa_cvx.data import Data
from aa_cvx.model.problem import Problem

MOST_COLUMNS_FOR_A_FULL_SPECTRUM = 256
_MOST_COLUMNS_FOR_A_COVARIANCE = 1500
# Each further eigenvalue takes some passes over wide data, which would soon outlast the fit itself.
_MOST_EIGENVALUES_BY_PASSES = 12


def lower_bound(problem: Problem) -> float:
    """Return what no archetypes can bring the objective below, users' penalties aside."""
    if not problem.is_least_squares:
        return 0.0
    return pca_floor(problem.data, problem.model.k, _MOST_EIGENVALUES_BY_PASSES)


def pca_floor(data: Data, k: int, most_by_passes: int | None = None) -> float:
    """Return the variance that the first k − 1 principal components leave, in normalised units.

    Of very wide data, only `most_by_passes` components are computed. Each later one is taken to
    explain as much as the last of those, which gives a lower floor that still holds.
    """
    (n, d), components = data.shape, k - 1
    if components >= min(n - 1, d) or data.variance == 0:
        return 0.0
    if components == 0:
        return data.variance * (1 - 64 * EPSILON)
    count = components
    is_small = d <= _MOST_COLUMNS_FOR_A_COVARIANCE
    if not is_small and most_by_passes:
        count = min(components, most_by_passes)
    if d <= max(MOST_COLUMNS_FOR_A_FULL_SPECTRUM, 4 * count):
        largest = np.linalg.eigvalsh(data.covariance_times(None))[-count:]
    else:
        covariance = (
            data.covariance_times(None) if is_small and d <= n else covariance_operator(data)
        )
        start = np.random.default_rng(0).normal(size=d)
        largest = eigsh(covariance, count, v0=start, tol=1e-9, return_eigenvectors=False)
    explained = largest.sum() + (components - count) * largest.min()
    return max(0.0, data.variance * (1 - 64 * EPSILON) - float(explained))


def covariance_operator(data: Data) -> LinearOperator:
    """Return XᵀSX as an operator that takes one pass for each product, and is never formed."""
    d = data.shape[1]
    return LinearOperator(
        (d, d), lambda v: data.covariance_times(v.reshape(1, d))[0], dtype=np.float64
    )
