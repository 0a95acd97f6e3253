"""The one global bound: k archetypes span at most k − 1 dimensions."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from aa_cvx._util.checks import EPSILON
from aa_cvx.data import Data
from aa_cvx.model.problem import Problem

MOST_COLUMNS_FOR_A_FULL_SPECTRUM = 256
_MOST_COLUMNS_FOR_A_COVARIANCE = 1500


def lower_bound(problem: Problem) -> float:
    """Return what no archetypes can bring the objective below, users' penalties aside."""
    return pca_floor(problem.data, problem.model.k) if problem.is_least_squares else 0.0


def pca_floor(data: Data, k: int) -> float:
    """Return the variance that the first k − 1 principal components leave, in normalised units."""
    (n, d), components = data.shape, k - 1
    if components >= min(n - 1, d) or data.variance == 0:
        return 0.0
    if components == 0:
        return data.variance * (1 - 64 * EPSILON)
    if d <= max(MOST_COLUMNS_FOR_A_FULL_SPECTRUM, 4 * components):
        explained = np.linalg.eigvalsh(data.covariance_times(None))[-components:]
    else:
        if d <= min(n, _MOST_COLUMNS_FOR_A_COVARIANCE):
            covariance = data.covariance_times(None)
        else:
            covariance = covariance_operator(data)
        start = np.random.default_rng(0).normal(size=d)
        explained = eigsh(covariance, components, v0=start, tol=1e-9, return_eigenvectors=False)
    return max(0.0, data.variance * (1 - 64 * EPSILON) - float(explained.sum()))


def covariance_operator(data: Data) -> LinearOperator:
    """Return XᵀSX as an operator that takes one pass for each product, and is never formed."""
    d = data.shape[1]
    return LinearOperator(
        (d, d), lambda v: data.covariance_times(v.reshape(1, d))[0], dtype=np.float64
    )
