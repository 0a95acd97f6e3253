"""The matrices of a fit from elsewhere, with errors that recognise other tools' layouts."""

from typing import Any

import numpy as np
from scipy import sparse

from aa_cvx._util.checks import Floats, as_floats, as_matrix, dense, require_finite, unmasked
from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import parameter
from aa_cvx._util.naming import is_reordering
from aa_cvx.data import as_source, is_dask

_LARGEST_WEIGHT = 1e50
_NEAR_ONE = 1e-3
_LAYOUTS = {
    "coefficients": "a row for each sample and a column for each archetype",
    "arch_coefficients": "a row for each archetype and a column for each sample",
}


def as_table(X: Any) -> Any:
    """Return an array or a canonical CSR array, without copying a large or mapped one."""
    X = unmasked(X.compute() if is_dask(X) else X)
    if sparse.issparse(X):
        as_floats(np.empty(0, X.dtype), "X")  # Refuses complex numbers.
        table = as_source(X)
    elif isinstance(X, np.ndarray) and X.dtype.kind in "fiub":
        table = np.asarray(X)
    else:
        table = as_floats(X, "X")
    if table.ndim != 2 or 0 in table.shape:
        raise InputError(
            f"X must be a table with one sample in each row, but has shape {table.shape}."
        )
    return table


def in_column_order(archetypes: Any, X: Any) -> Any:
    """Match the columns of two data frames by name, where they have the same names."""
    theirs, ours = (list(getattr(frame, "columns", ())) for frame in (archetypes, X))
    return archetypes[ours] if is_reordering(theirs, ours) else archetypes


def as_given_archetypes(archetypes: Any, X: Any) -> Floats:
    """Return a (k, d) matrix, or say what it seems to be instead."""
    Z = as_matrix(dense(archetypes), "archetypes")
    (n, d), (rows, columns) = X.shape, Z.shape
    if columns == d:
        if rows > n and _surrounds(Z, X):
            raise InputError(
                f"There are {rows} archetypes around only {n} rows of {parameter('X')}. The two "
                "look swapped, or "
                "both transposed: give the data first, with one sample in each row."
            )
        return Z
    if rows == d:
        hint = "They look transposed: give one archetype in each row."
    elif n in Z.shape and (_sums_to_one(Z) or _sums_to_one(Z.T)):
        hint = "They look like mixing weights, swapped with the archetypes themselves."
    elif rows == n:
        hint = (
            f"{parameter('X')} and the archetypes both look transposed: give one sample or "
            "archetype in each row."
        )
    elif columns == n:
        hint = f"{parameter('X')} looks transposed: give one sample in each row."
    else:
        hint = f"Give one archetype in each row, with the columns of {parameter('X')}."
    raise InputError(
        f"archetypes have shape {Z.shape}, but {parameter('X')} has shape {X.shape}. {hint}"
    )


def as_mixing_weights(values: Any, name: str, shape: tuple[int, int]) -> Any:
    """Return `coefficients` as an array or `arch_coefficients` as a CSR array, or None."""
    if values is None:
        return None
    if sparse.issparse(values) and name == "arch_coefficients":
        matrix = sparse.csr_array(values, dtype=np.float64)
        require_finite(matrix, name)
    else:
        matrix = as_matrix(dense(values), name)
    if max(matrix.max(), -matrix.min()) > _LARGEST_WEIGHT:
        raise InputError(f"{name} holds huge numbers, but weights lie between 0 and 1.")

    (other,) = set(_LAYOUTS) - {name}
    by_rows, by_columns = _sums_to_one(matrix), _sums_to_one(matrix.T)
    if matrix.shape == shape:
        if by_rows or not by_columns:
            return matrix if name == "coefficients" else sparse.csr_array(matrix)
        guess = (
            "transposed"
            if shape[0] == shape[1]
            else f"transposed and swapped with {parameter(other)}"
        )
        raise InputError(
            f"The columns of {name} sum to one, but its rows must. It looks {guess}: {name} "
            f"needs {_LAYOUTS[name]}."
        )
    hint = ""
    if matrix.shape == shape[::-1]:
        swapped = by_rows and not by_columns
        hint = f" It looks swapped with {parameter(other)}." if swapped else " It looks transposed."
    raise InputError(f"{name} has shape {matrix.shape}, but needs {shape}: {_LAYOUTS[name]}.{hint}")


def _sums_to_one(matrix: Any) -> bool:
    return bool(np.abs(matrix.sum(axis=1) - 1).max() <= _NEAR_ONE)


def _surrounds(Z: Floats, X: Any) -> bool:
    """Say whether Z reaches clearly beyond the range of X in some column."""
    low, high = (dense(end).astype(np.float64) for end in (X.min(axis=0), X.max(axis=0)))
    margin = _NEAR_ONE * np.maximum(high - low, _NEAR_ONE * np.abs(high))
    return bool(((low - margin > Z) | (high + margin < Z)).any())
