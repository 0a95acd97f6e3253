"""What is done to a table before its fit, in a form that a model file can hold and repeat.

The steps have one order: normalise each row, take log(1 + x), and keep principal components.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.preprocessing import FunctionTransformer, Normalizer, StandardScaler

from aa_cvx._util.checks import EPSILON, Floats, dense, require_finite
from aa_cvx._util.errors import InputError
from aa_cvx._util.memory import require_memory
from aa_cvx._util.messages import worded
from aa_cvx._util.naming import column_name, row_names
from aa_cvx._util.text import counted
from aa_cvx.data import as_source, is_dask
from aa_cvx.model.hull import Hull

_NORMS = {"sum": "l1", "length": "l2"}
# The logarithm would leave shares of 1 nearly as they are. This size is usual for cells' counts.
_SIZE_UNDER_LOGARITHM = 10_000
# Up to here, decomposing the columns' covariance is quick.
_MOST_COLUMNS_OF_A_COVARIANCE = 1000


@dataclass(frozen=True, eq=False)
class Preparation:
    """The steps from a table's own d columns to the ones that were fitted.

    A row x is rescaled to u = log(1 + c·x/size(x)), less the steps that were not asked for, and
    then projected to ``axes @ (u - centre)``. c is 10,000 under the logarithm, and otherwise 1.

    Attributes
    ----------
    normalize : {"sum", "length"} or None
        The size by which each row is divided.
    log1p : bool
        Whether the logarithm is taken.
    centre : ndarray of shape (d,), or None
        The mean of the rescaled rows, if principal components are kept.
    axes : ndarray of shape (p, d), or None
        The p components. They include any standardising and any weights of the columns.
    standardize, weighs_columns : bool
        Whether they do.
    kept_variance_ratio : float
        The share of the variance that the components hold.
    mean : ndarray of shape (d,), or None
        The mean row of the fitted table, in its own columns.
    archetypes : ndarray of shape (k, d), or None
        The archetypes in those columns: the mixes of the table's own rows that have the same
        weights as the fitted mixes of the prepared rows.
    """

    normalize: str | None = None
    log1p: bool = False
    centre: Floats | None = None
    axes: Floats | None = None
    standardize: bool = False
    weighs_columns: bool = False
    kept_variance_ratio: float = 1.0
    mean: Floats | None = None
    archetypes: Floats | None = None

    def __post_init__(self) -> None:
        if self.normalize not in (None, *_NORMS):
            raise InputError(f"normalize must be 'sum' or 'length', but is {self.normalize!r}.")

    def transform(self, X: Any) -> Any:
        """Take rows of shape (m, d) through all the steps. Without components, sparse stays sparse.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (m, d)
            Rows in the table's own columns. They are not changed.

        Returns
        -------
        ndarray or sparse matrix of shape (m, d) or (m, p)
        """
        return projected(self, rescaled(self, X))

    def __str__(self) -> str:
        steps = []
        if self.normalize:
            size = _SIZE_UNDER_LOGARITHM if self.log1p else 1
            steps.append(f"each row is scaled to a {self.normalize} of {size:,}")
        if self.log1p:
            steps.append("each value x becomes log(1 + x)")
        if self.standardize:
            steps.append("the columns are standardised")
        if self.weighs_columns:
            steps.append("the columns are weighted")
        if self.axes is not None:
            steps.append(
                f"the table is reduced to {counted(len(self.axes), 'principal component')}, with "
                f"{self.kept_variance_ratio:.1%} of the variance"
            )
        return ", then ".join(steps)


def rescaled(preparation: Preparation, X: Any) -> Any:
    """Take rows through the steps that keep the table's columns."""
    if is_dask(X):
        raise InputError("Only rows in memory can be prepared. Pass X.compute(), or parts of it.")
    rows = as_source(X if sparse.issparse(X) else np.asarray(X))
    remedy = "Use fewer rows, or prepare the table in parts beforehand and fit that file."
    require_memory(24 * rows.size, "Preparing the table", remedy)
    rows = rows.astype(np.float64)
    require_finite(rows, "X")
    if preparation.log1p:
        _refuse_negative_values(rows)
    if preparation.normalize:
        size = _SIZE_UNDER_LOGARITHM if preparation.log1p else 1
        rows = _normalized(rows, preparation.normalize, size)
    return FunctionTransformer(np.log1p).transform(rows) if preparation.log1p else rows


def projected(preparation: Preparation, rows: Any) -> Any:
    """Take rescaled rows to their principal components, if those are kept."""
    centre, axes = preparation.centre, preparation.axes
    if centre is None or axes is None:
        return rows
    return rows @ axes.T - centre @ axes.T if sparse.issparse(rows) else (rows - centre) @ axes.T


def with_components(
    preparation: Preparation,
    rows: Any,
    count: int,
    weights: Floats | None,
    standardize: bool,
    column_weights: Any,
) -> Preparation:
    """Add the leading components of the rescaled rows, measured as the fit would measure them."""
    if weights is not None:
        rows, weights = rows[weights > 0], weights[weights > 0]
    n, d = rows.shape
    if count > (most := min(n - 1, d)):
        raise InputError(
            f"--pca is {count:,}, but {counted(n, 'row')} in {counted(d, 'column')} have at most "
            f"{counted(max(most, 0), 'principal component')}. Ask for fewer, or drop it."
        )
    scaler = StandardScaler(with_mean=False).fit(rows, sample_weight=weights)
    centre, factors = scaler.mean_, 1 / scaler.scale_ if standardize else np.ones(d)
    if column_weights is not None:
        factors = factors * np.sqrt(column_weights)
    if not (scaler.var_ * factors).any():
        raise InputError("The rows are all alike, so they have no components. Drop --pca.")
    if weights is not None:
        require_memory(32 * n * d, "--pca with --weights", "Drop one of them, or use fewer rows.")
        # PCA takes no weights. With their mirror images, these rows have the weighted covariance.
        half = (dense(rows) - centre) * factors * np.sqrt(weights / weights.mean())[:, None]
        measured = np.vstack([half, -half])
    elif sparse.issparse(rows):
        measured = rows @ sparse.diags_array(factors)
    else:
        measured = (rows - centre) * factors
    is_narrow = d <= _MOST_COLUMNS_OF_A_COVARIANCE or count == d
    pca = PCA(count, svd_solver="covariance_eigh" if is_narrow else "arpack", random_state=0)
    pca.fit(measured)
    return replace(
        preparation,
        centre=centre,
        axes=pca.components_ * factors,
        standardize=standardize,
        weighs_columns=column_weights is not None,
        kept_variance_ratio=float(pca.explained_variance_ratio_.sum()),
    )


def mean_row(model: Any, X: Any, weights: Floats | None) -> Floats:
    """Return the mean, in the columns of X, of the rows that count in a model's fit."""
    shares = np.ones(X.shape[0]) if weights is None else weights
    if model.peeled_ is not None:
        shares = shares * ~np.asarray(model.peeled_)
    return np.asarray(shares / shares.sum() @ X)


def same_mixes(model: Any, mixes: Any, X: Any, mean: Floats, fixed: Floats | None) -> Floats:
    """Return a fit's archetypes in the columns of X, given their weights on its rows.

    The `fixed` ones are no mixes, and are given in those columns.
    """
    used = np.unique(mixes.indices)
    points = Hull(model.relax, False).value(dense(mixes[:, used] @ X[used]), mean)
    if fixed is not None:
        points[: len(fixed)] = fixed
    return np.asarray(points)


def require_unprepared(model: Any) -> None:
    """Refuse a model whose archetypes and whose rows are in different columns."""
    if getattr(model, "preparation_", None) is not None:
        raise InputError(
            f"This model was fitted to a prepared table, in which {model.preparation_}. Pass the "
            "model and the rows that model.prepared(X) returns."
        )


def _refuse_negative_values(rows: Any) -> None:
    at_fault, columns = (rows < 0).nonzero()
    if len(at_fault):
        row, column = int(at_fault[0]), int(columns[0])
        more = f" In all, {len(at_fault):,} values are negative." if len(at_fault) > 1 else ""
        raise InputError(
            f"{worded('The logarithm', '--log1p')} needs values of zero or more, but "
            f"{row_names([row])} has {rows[row, column]:g} in {column_name(column)}.{more} "
            + worded(
                "Correct those values, or leave out their rows.",
                "If that is a code for missing data, name it in --na-values. Otherwise leave out "
                "the row with --skip-rows, or fit without --log1p.",
            )
        )


def _normalized(rows: Any, normalize: str, size: float) -> Any:
    # Normalizer leaves rows of tiny numbers as they are, and overflows on huge ones.
    largest = np.ravel(dense(abs(rows).max(axis=1)))
    rows = _divided(rows, np.where(largest > 0, largest, 1))
    rows = Normalizer(_NORMS[normalize], copy=False).fit_transform(rows)
    # Its sum is of the absolute values.
    sizes = np.ravel(rows.sum(axis=1)) if normalize == "sum" else np.sign(largest)
    if len(at_fault := np.flatnonzero(largest == 0)):
        fault, remedy = "are all zero", "Leave out such rows with --drop-zero-rows."
    else:
        at_fault, fault = np.flatnonzero(sizes <= EPSILON * rows.shape[1]), "sum to zero or less"
        remedy = (
            "If that is due to a code for missing data, name it in --na-values. Otherwise leave "
            "out such rows with --skip-rows, or use --normalize length."
        )
    if len(at_fault):
        count = f" That holds for {len(at_fault):,} rows." if len(at_fault) > 1 else ""
        raise InputError(
            f"The values of {row_names(at_fault.tolist())} {fault}, so "
            f"{worded('the preparation', '--normalize')} cannot divide by their {normalize}.{count}"
            f" {worded('Leave out such rows.', remedy)}"
        )
    return _divided(rows, sizes / size)


def _divided(rows: Any, divisors: Floats) -> Any:
    """Divide each row in place."""
    if sparse.issparse(rows):
        rows.data /= np.repeat(divisors, np.diff(rows.indptr))
    else:
        rows /= divisors[:, None]
    return rows
