"""Checks on what users pass in, with errors that name the cause."""

import math
import sys
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import parameter

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

EPSILON = float(np.finfo(np.float64).eps)


def unmasked(values: Any) -> Any:
    """Turn masked entries, even in a list of rows, and pandas' NA into NaN. Leave the rest."""
    if (pd := sys.modules.get("pandas")) and isinstance(values, pd.DataFrame | pd.Series):
        return _without_na(values, pd.NA)
    if hasattr(values, "collect_schema") and not hasattr(values, "shape"):
        raise InputError("A Polars LazyFrame holds no rows yet; pass its .collect().")
    if hasattr(values, "obsm"):  # NumPy would take minutes to index it cell by cell.
        raise InputError(
            "An AnnData holds several tables. Pass one, such as adata.obsm['X_pca'], or fit it "
            "with aa_cvx.analysis.fit_anndata."
        )
    if isinstance(values, list | tuple) and any(isinstance(v, np.ma.MaskedArray) for v in values):
        return [unmasked(row) for row in values]
    if not isinstance(values, np.ma.MaskedArray):
        return values
    return np.where(values.mask, np.nan, values.data) if values.mask.any() else values.data


def _without_na(frame: Any, na: Any) -> Any:
    dtypes = set(frame.dtypes) if frame.ndim == 2 else {frame.dtype}
    may_have_some = any(t.name == "object" or getattr(t, "na_value", None) is na for t in dtypes)
    if not (may_have_some and frame.isna().to_numpy().any()):
        return frame
    try:
        return frame.where(frame.notna(), np.nan).astype(np.float64)
    except (TypeError, ValueError):  # It is not all numbers, which the caller reports.
        return frame


def dense(values: Any) -> Any:
    """Turn a sparse matrix into an array. Leave the rest."""
    return values.toarray() if hasattr(values, "toarray") else values


def dense_floats(rows: Any) -> Floats:
    """Return dense or sparse rows that are known to be numbers as a float64 array."""
    return np.asarray(dense(rows), dtype=np.float64)


def as_floats(values: ArrayLike, name: str) -> Floats:
    """Convert to a float64 array, refusing text, complex numbers and sparse matrices."""
    if hasattr(values, "toarray"):
        raise InputError(f"{parameter(name)} must be dense here; pass {name}.toarray().")
    try:
        array = np.asarray(unmasked(values))
        if np.iscomplexobj(array):
            raise TypeError("it is complex")
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{parameter(name)} must be an array of real numbers: {error}.") from None


def as_matrix(values: ArrayLike, name: str, allow_nan: bool = False) -> Floats:
    """Convert to a finite, non-empty float64 matrix."""
    matrix = as_floats(values, name)
    if matrix.ndim != 2:
        raise InputError(
            f"{parameter(name)} must be a 2-D array with one point in each row, but has "
            f"shape {matrix.shape}."
        )
    if matrix.size == 0:
        raise InputError(
            f"{parameter(name)} is empty (shape {matrix.shape}); give at least one value."
        )
    require_finite(np.where(np.isnan(matrix), 0, matrix) if allow_nan else matrix, name)
    return matrix


def require_finite(matrix: Any, name: str, first_row: int = 0) -> None:
    """Refuse a dense or sparse matrix that holds NaN or infinity, saying where."""
    if hasattr(matrix, "tocoo"):
        entries = matrix.tocoo()
        bad = ~np.isfinite(entries.data)
        rows, columns, values = entries.row[bad], entries.col[bad], entries.data[bad]
    else:
        bad = ~np.isfinite(matrix)
        if not bad.any():
            return
        (rows, columns), values = np.nonzero(bad), matrix[bad]
    if len(values):
        may_be_gap = name == "X" and np.isnan(values[0])
        or_model = f", or fit with {parameter('missing', 'model')}" if may_be_gap else ""
        raise InputError(
            f"{parameter(name)} contains {'NaN' if np.isnan(values[0]) else 'infinity'} in row "
            f"{first_row + rows[0]}, column {columns[0]} (counting from 0). "
            f"Drop those rows or fill the values in{or_model}; masked entries count as NaN."
        )


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(
            f"{parameter(name)} must be an integer of at least {minimum}, but is {value!r}."
        )
    return int(value)


def as_non_negative(value: Any, name: str) -> float:
    """Return a finite number that is zero or more."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(
            f"{parameter(name)} must be a finite, non-negative number, but is {value!r}."
        )
    return float(value)


def as_positive(value: Any, name: str) -> float:
    """Return a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{parameter(name)} must be a finite, positive number, but is {value!r}.")
    return float(value)


def as_sample_weight(
    sample_weight: ArrayLike | None, n_rows: int, name: str = "sample_weight"
) -> Floats | None:
    """Return one finite, non-negative weight for each row; None stands for all ones."""
    if sample_weight is None:
        return None
    weights = as_floats(sample_weight, name)
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise InputError(
            f"{parameter(name)} has shape {weights.shape}; give one weight for each of the "
            f"{n_rows} rows."
        )
    require_finite(weights[:, None], name)
    if weights.min() < 0:
        raise InputError(
            f"{parameter(name)} is negative in row {weights.argmin()}. Weights must be "
            "non-negative; zero leaves a row out."
        )
    if weights.max() == 0:
        raise InputError(
            f"Every {parameter(name)} is zero; give at least one row a positive weight."
        )
    return weights


def as_flag(value: Any, name: str) -> bool:
    """Return True or False, refusing values that merely have a truth value."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{parameter(name)} must be True or False, but is {value!r}.")
    return bool(value)


def draw_seed(random_state: Any) -> int:
    """Accept what scikit-learn accepts as a random state, and NumPy's generators too."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return int(random_state)
    if random_state is None or isinstance(random_state, np.random.RandomState):
        # None follows np.random.seed, as it does throughout scikit-learn.
        return int((random_state or np.random).randint(2**31 - 1))
    raise InputError(
        f"{parameter('random_state')} must be None, a non-negative integer or a NumPy random "
        f"generator, but is {random_state!r}."
    )


def generic_vector(size: int) -> Floats:
    """Return fixed numbers with no pattern, for breaking ties in the same way on every machine."""
    return np.cos(1.0 + np.arange(size) ** 2)
