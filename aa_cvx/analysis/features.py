"""What else is known about the rows: columns of numbers and of labels, however they are held."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from aa_cvx._util.checks import Floats, Indices, as_floats, unmasked
from aa_cvx._util.errors import InputError
from aa_cvx.analysis.sample import as_names

if TYPE_CHECKING:
    import pandas as pd

# Labels that are numbers count as categories if they have at most so many values.
MOST_CATEGORIES = 12
_KINDS_OF_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


@dataclass(frozen=True, eq=False)
class Numbers:
    """A column that holds `values` in `rows`, and zero elsewhere. NaN is a missing value."""

    name: str
    rows: Indices
    values: Floats

    def as_array(self, n_rows: int) -> Floats:
        """Return a value for each row."""
        values = np.zeros(n_rows)
        values[self.rows] = self.values
        return values


@dataclass(frozen=True, eq=False)
class Labels:
    """A column in which each row has a position in `levels`, or −1 for a missing label."""

    name: str
    codes: Indices
    levels: list[str]

    def as_array(self, n_rows: int) -> Floats:
        """Return each row's code, or NaN."""
        return np.where(self.codes < 0, np.nan, self.codes)

    def groups(self) -> Indices:
        """Return the levels that rows share. A column of nearly unique names has none."""
        counts = np.bincount(self.codes[self.codes >= 0])
        are_names = 2 * np.count_nonzero(counts) > counts.sum()
        return np.flatnonzero((counts > 1) & (not are_names))


def columns_of(
    features: Any, n_rows: int, rows: Indices, names: Sequence[str] | None = None
) -> Iterator[Numbers | Labels]:
    """Yield the columns of `features`, which has `n_rows` rows, cut down to `rows`."""
    if hasattr(features, "var_names"):  # An AnnData.
        names = features.var_names if names is None else names
        features = matrix_of(features)
    if sparse.issparse(features := _in_memory(features)):
        yield from _sparse_columns(features, n_rows, rows, names)
        return
    columns = _named_columns(features)
    names = as_names(names, len(columns), "feature_names", "features")
    for j, (name, column) in enumerate(columns):
        yield _column(names[j] if names else str(name), column, n_rows, rows)


def matrix_of(adata: Any, layer: str | None = None) -> Any:
    """Return an AnnData's X or a layer. One that is backed by a file is read, and stays sparse."""
    matrix = adata.X if layer is None else adata.layers[layer]
    if matrix is None:
        raise InputError("This AnnData has no X. Pass one of its layers, or an entry of obsm.")
    return _in_memory(matrix)


def as_series(column: Any) -> "pd.Series":
    """Return a column as a pandas Series that counts its rows from 0, and keeps its name."""
    import pandas as pd

    if hasattr(column, "to_pandas"):  # Polars, whose categories NumPy would lose.
        column = column.to_pandas()
    return pd.Series(column).reset_index(drop=True).infer_objects()


def as_categories(labels: "pd.Series") -> "pd.Series":
    """Return labels as categories. They are sorted, unless they only name single rows."""
    import pandas as pd

    if isinstance(labels.dtype, pd.CategoricalDtype):
        return labels
    codes, levels = pd.factorize(labels)
    if not names_single_rows(len(levels), int((codes >= 0).sum())):
        return labels.astype("category")
    return pd.Series(pd.Categorical.from_codes(codes, levels), labels.index, name=labels.name)


def names_single_rows(n_distinct: int, n_labelled: int) -> bool:
    """Tell whether so many distinct labels are the names of rows, and no groups."""
    return n_distinct > max(MOST_CATEGORIES, n_labelled / 2)


def require_same_order(X: Any, features: Any) -> None:
    """Refuse two pandas tables that hold the same rows in different orders."""
    if isinstance(features, Mapping):
        for column in features.values():
            require_same_order(X, column)
    if not (hasattr(X, "loc") and hasattr(features, "loc")):
        return
    first, second = X.index, features.index
    if first.is_unique and not first.equals(second) and set(first) == set(second):
        raise InputError(
            "The features have the rows of X in another order, and rows are matched by position. "
            "Pass features.loc[X.index]."
        )


def _in_memory(matrix: Any) -> Any:
    """Read a matrix that AnnData has left in its file: a sparse one, or an HDF5 data set."""
    if hasattr(matrix, "to_memory"):
        return matrix.to_memory()
    return matrix[:] if hasattr(matrix, "read_direct") else matrix


def _sparse_columns(
    features: Any, n_rows: int, rows: Indices, names: Sequence[str] | None
) -> Iterator[Numbers]:
    if features.ndim == 1:
        features = features.reshape(-1, 1)
    _require_rows(features.shape[0], n_rows)
    names = as_names(names, features.shape[1], "feature_names", "features")
    matrix = sparse.csc_array(features if len(rows) == n_rows else features.tocsr()[rows])
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    for j, span in enumerate(map(slice, matrix.indptr, matrix.indptr[1:])):
        values = as_floats(matrix.data[span], "features")
        yield Numbers(names[j] if names else f"x{j}", matrix.indices[span], values)


def _named_columns(features: Any) -> list[tuple[Any, Any]]:
    if isinstance(features, Mapping) or (hasattr(features, "columns") and hasattr(features, "loc")):
        return list(features.items())
    if hasattr(features, "get_columns"):  # Polars.
        return [(column.name, column) for column in features.get_columns()]
    # A list goes in as objects, or NumPy would turn its numbers into text beside labels.
    array = features if hasattr(features, "shape") else np.array(features, dtype=object)
    if len(array.shape) == 1:
        name = getattr(features, "name", None)
        return [("" if name is None else name, array)]
    if len(array.shape) != 2:
        raise InputError(
            "features must be a column, a table, a dict of columns or a sparse matrix, but is a "
            f"{type(features).__name__} of shape {array.shape}."
        )
    return [(f"x{j}", column) for j, column in enumerate(np.asarray(unmasked(array)).T)]


def _column(name: str, column: Any, n_rows: int, rows: Indices) -> Numbers | Labels:
    import pandas as pd

    if np.ndim(column) != 1:
        raise InputError(f"The feature {name!r} must be one column, with a value for each row.")
    _require_rows(len(column), n_rows)
    series = as_series(column)
    series = series if len(rows) == n_rows else series.iloc[rows]
    if pd.api.types.infer_dtype(series) == "date":
        series = pd.to_datetime(series)
    if series.dtype.kind in "mM":  # Times and durations are ranked, in seconds.
        origin = pd.Timestamp(0, tz=series.dt.tz) if series.dtype.kind == "M" else pd.Timedelta(0)
        series = (series - origin).dt.total_seconds()
    if pd.api.types.infer_dtype(series) in _KINDS_OF_NUMBERS:
        values = series.to_numpy(float, na_value=np.nan)
        filled = np.flatnonzero(values)
        return Numbers(name or "x0", filled, values[filled])
    try:
        codes, levels = pd.factorize(series, sort=True)
    except TypeError as error:
        raise InputError(f"The feature {name!r} must hold numbers or labels: {error}.") from None
    return Labels(name, codes, [str(level) for level in levels.tolist()])


def _require_rows(found: int, n_rows: int) -> None:
    if found != n_rows:
        raise InputError(
            f"The features have {found:,} rows; give one for each of the {n_rows:,} rows of X."
        )
