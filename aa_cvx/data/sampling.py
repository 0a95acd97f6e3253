"""Small samples that stand for all the rows, drawn without random numbers."""

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.data.interface import Data


def spread_rows(data: Data, size: int) -> tuple[Indices, Floats]:
    """Pick up to `size` rows evenly through the data, with the weight that each stands for."""
    if data.n_present <= size:
        index = data.present()
        return index, data.shares_of(index)
    if data.shares is not None:
        return systematic_sample(data.shares, size, 0.5)
    # Golden-ratio steps do not fall in with a period of the data.
    index = np.unique((np.arange(size) * (5**0.5 - 1) / 2 % 1 * data.shape[0]).astype(np.intp))
    return index, np.ones(len(index))


def systematic_sample(shares: Floats, size: int, offset: float) -> tuple[Indices, Floats]:
    """Take `size` evenly spaced draws along the cumulative shares; return rows and counts."""
    ends = np.cumsum(shares)
    drawn = np.searchsorted(ends, (np.arange(size) + offset) * (ends[-1] / size), side="right")
    rows, counts = np.unique(np.minimum(drawn, np.flatnonzero(shares)[-1]), return_counts=True)
    return rows, counts.astype(np.float64)
