"""Missing values. They count for nothing, but a hull needs whole rows, so they are filled in."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from aa_cvx._util.checks import Floats
from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import parameter, worded
from aa_cvx._util.naming import column_name

Gaps = NDArray[np.bool_]


def find_gaps(source: Any) -> Gaps | None:
    """Mark the NaN entries of a dense table; None if it has none."""
    if not (isinstance(source, np.ndarray) or sparse.issparse(source)):
        raise InputError(
            f"{parameter('missing', 'model')} cannot work on a Dask array, as it fills the gaps "
            "in one place. Load the array with compute(), or drop the rows that have gaps."
        )
    gaps = np.isnan(source.data if sparse.issparse(source) else source)
    if not gaps.any():
        return None
    if sparse.issparse(source):
        remedy = worded(
            "Pass X.toarray(), with NaN at every gap", "Use --missing drop or --missing mean"
        )
        raise InputError(
            f"{parameter('missing', 'model')} cannot fill the gaps of a sparse matrix, which has "
            f"zeros wherever nothing is stored. {remedy}."
        )
    return gaps


def with_means(source: Any, gaps: Gaps, shares: Floats | None) -> tuple[Floats, Floats]:
    """Return a copy with each gap at its column's mean, and the observed share of each column."""
    shares = np.full(len(source), 1 / len(source)) if shares is None else shares / shares.sum()
    observed = shares @ ~gaps
    if not observed.all():
        raise InputError(
            f"Nothing is observed in {column_name(int(observed.argmin()))}, so no archetype can "
            "have a value there. Drop the column."
        )
    # Measuring from an observed value keeps a constant column exact.
    origin = source[(shares[:, None] * ~gaps).argmax(axis=0), np.arange(source.shape[1])]
    origin = np.where(np.isfinite(origin), origin, 0).astype(np.float64)
    offsets = np.where(np.isfinite(source), source - origin, 0.0)
    return np.where(gaps, origin + shares @ offsets / observed, source), observed
