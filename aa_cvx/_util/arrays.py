"""Operations along the rows of a matrix, where NumPy's own are slow or missing."""

import numpy as np

from aa_cvx._util.checks import Floats, Indices


def smallest(values: Floats, count: int) -> Indices:
    """Return the positions of the `count` smallest values along the last axis, in any order."""
    if count >= values.shape[-1]:
        return np.broadcast_to(np.arange(values.shape[-1]), values.shape)
    if count == 1:
        return values.argmin(axis=-1)[..., None]
    return np.argpartition(values, count - 1, axis=-1)[..., :count]
