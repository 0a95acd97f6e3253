"""Operations along the rows of a matrix, where NumPy's own are slow or missing."""

import numpy as np
from scipy.spatial.distance import cdist

from aa_cvx._util.checks import Floats, Indices

_GROUP = 16
_MANY_DIFFERENCES = 2**22


def smallest(values: Floats, count: int) -> Indices:
    """Return the positions of the `count` smallest values along the last axis, in any order."""
    length = values.shape[-1]
    if count >= length:
        return np.broadcast_to(np.arange(length), values.shape)
    if count == 1:
        return values.argmin(axis=-1)[..., None]
    if length < 2 * _GROUP * count or values.ndim != 2:
        return np.argpartition(values, count - 1, axis=-1)[..., :count]
    # Minima are far quicker than a partition, and the groups with the least ones hold the answer.
    n_groups, n_left = divmod(length, _GROUP)
    minima = values[:, : length - n_left].reshape(len(values), _GROUP, n_groups).min(axis=1)
    members = smallest(minima, count)[:, None] + n_groups * np.arange(_GROUP)[:, None]
    left = np.broadcast_to(np.arange(length - n_left, length), (len(values), n_left))
    shortlist = np.concatenate([members.reshape(len(values), -1), left], axis=1)
    rows = np.arange(len(values))[:, None]
    return shortlist[rows, smallest(values[rows, shortlist], count)]


def squared_distances(A: Floats, B: Floats) -> Floats:
    """Return ‖a − b‖² for each row of A and each row of B."""
    if A.size * len(B) < _MANY_DIFFERENCES:
        return cdist(A, B, "sqeuclidean")
    norms = np.einsum("ij,ij->i", A, A)[:, None] + np.einsum("ij,ij->i", B, B)
    squares = norms - 2 * A.dot(B.T)
    for i, lost_digits in enumerate(squares < 1e-6 * norms):
        squares[i, lost_digits] = np.square(A[i] - B[lost_digits]).sum(axis=1)
    return squares
