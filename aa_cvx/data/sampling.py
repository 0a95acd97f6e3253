"""Small samples that stand for all the rows, drawn without random numbers."""

import numpy as np

from aa_cvx._util.checks import EPSILON, Floats, Indices, dense_floats
from aa_cvx.data.interface import Data

_MOST_SAMPLE_VALUES = 2**22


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


def ordinary_scales(data: Data) -> tuple[Floats, Floats]:
    """Return each column's centre and scale among the ordinary rows, in the data's own units.

    They come from the distinct values in a sample, so a code for missing data counts only once,
    however many rows have it.
    """
    size = int(np.clip(_MOST_SAMPLE_VALUES // data.shape[1], 16, 256))
    rows = data.raw_rows(np.union1d(spread_rows(data, size)[0], data.distinct_rows(16)))
    columns = dense_floats(rows).T
    centres, scales = np.transpose([shortest_half(column) for column in columns])
    return centres, np.where(scales > 0, scales, data.units.deviation)


def shortest_half(values: Floats) -> tuple[float, float]:
    """Return the middle and the length of the shortest interval with half the distinct values."""
    distinct = np.unique(values)
    # Values that differ in their last digits alone are one value.
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > 64 * EPSILON * np.abs(distinct)]
    steps = len(distinct) // 2
    lengths = distinct[steps:] - distinct[: len(distinct) - steps]
    return distinct[lengths.argmin()] + lengths.min() / 2, lengths.min()


def draw_indices(shares: Floats, count: int, rng: np.random.Generator) -> Indices:
    """Draw positions independently, in proportion to the shares."""
    ends = np.cumsum(shares)
    return np.searchsorted(ends[:-1], rng.random(count) * ends[-1], side="right")
