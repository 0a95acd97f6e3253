"""From what a user passes as X to the kind of data that serves it."""

from typing import Any

import numpy as np
from scipy import sparse

from aa_cvx._util.checks import Floats
from aa_cvx.data.interface import Data
from aa_cvx.data.local import LocalData


def is_dask(X: Any) -> bool:
    """Say whether X is Dask's own collection, without importing Dask.

    Other libraries' arrays, such as xarray's, offer Dask's protocol whatever they hold.
    """
    return any(
        kind.__module__.partition(".")[0] in ("dask", "dask_expr") for kind in type(X).__mro__
    )


def as_source(X: Any) -> Any:
    """Bring an array, a sparse matrix or a Dask collection into the form that blocks read."""
    if is_dask(X):
        from aa_cvx.data.dask_data import as_row_chunks

        return as_row_chunks(X)
    if not sparse.issparse(X):
        return X if X.dtype.kind in "fiub" else X.astype(np.float64)
    X = sparse.csr_array(X)
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    return X


def load_data(
    source: Any,
    weights: Floats | None,
    standardize: bool,
    entry_weights: Floats | None = None,
    gaps: Any = None,
) -> Data:
    """Measure and load the result of `as_source`."""
    if not is_dask(source):
        return LocalData.of(source, weights, standardize, entry_weights, gaps)
    from aa_cvx.data.dask_data import DaskData

    return DaskData(source, weights, standardize, entry_weights)
