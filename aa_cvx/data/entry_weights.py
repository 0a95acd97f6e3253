"""Weights on single entries of the data. A gap is an entry of weight zero."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aa_cvx._util.checks import Floats, Indices, as_floats
from aa_cvx._util.errors import DataWarning, InputError, warn
from aa_cvx._util.messages import parameter, worded
from aa_cvx._util.naming import column_name, is_reordering, row_names


@dataclass(frozen=True, eq=False)
class EntryWeights:
    """The weights e_ij = columns_j · relative_ij.

    A column's weight is the same as a change of its unit, which costs a fit nothing. So each
    column's mean weight goes into the units, and only what is left needs steps of its own.

    Attributes
    ----------
    columns : ndarray of shape (d,), or 1.0
        Positive.
    relative : ndarray of shape (n, d) or (1, d), or None for all ones
    """

    columns: Floats | float = 1.0
    relative: Floats | None = None

    @classmethod
    def of(
        cls, given: Floats | None, shares: Floats | None, gaps: NDArray[np.bool_] | None = None
    ) -> "EntryWeights":
        """Split the result of `as_entry_weight`, for rows with these shares."""
        if given is None:
            return cls(1.0, None if gaps is None else np.where(gaps, 0.0, 1.0))
        means = given[0]
        if len(given) > 1:
            counted = np.broadcast_to(1.0 if shares is None else shares[:, None], given.shape)
            counted = counted if gaps is None else counted * ~gaps
            totals = counted.sum(axis=0)
            means = (counted * given).sum(axis=0) / np.where(totals > 0, totals, 1.0)
        if not means.any():
            raise InputError(
                f"Every {parameter('entry_weight')} is zero; give some entries a positive weight."
            )
        # A column that counts for nothing should not loom large in the units either.
        columns = np.where(means > 0, means, means[means > 0].min())
        relative = given / columns if gaps is None else given / columns * ~gaps
        return cls(columns, None if (relative == 1).all() else relative)

    def means(self, shares: Floats | None) -> Floats | None:
        """Return the columns' mean weights, zeros included; None if no weights were given."""
        if isinstance(self.columns, float):
            return None
        if self.relative is None:
            return self.columns
        rows = self.relative if shares is None else of_rows(self.relative, np.flatnonzero(shares))
        return self.columns * rows.any(axis=0)


def of_rows(relative: Any, index: Indices | slice) -> Any:
    """Select some rows' weights, where they may be None, or one row that stands for all."""
    return relative if relative is None or len(relative) == 1 else relative[index]


def by_column_name(entry_weight: Any, columns: Any) -> Any:
    """Put a pandas Series or DataFrame of weights in the order of X's columns, by their names."""
    if columns is None or not hasattr(entry_weight, "iloc"):
        return entry_weight
    theirs, ours = list(entry_weight.axes[-1]), list(columns)
    if theirs == ours:
        return entry_weight
    if is_reordering(theirs, ours):
        return entry_weight.loc[ours] if entry_weight.ndim == 1 else entry_weight[ours]
    if any(isinstance(name, str) for name in set(theirs) & set(ours)):
        odd = [*(n for n in ours if n not in theirs), *(n for n in theirs if n not in ours)]
        raise InputError(
            "entry_weight names some of X's columns, but not each of them once"
            + f": {', '.join(map(repr, odd[:5]))} is in only one of the two" * bool(odd)
            + ". Give every column a weight, or pass a plain array."
        )
    return entry_weight


def as_entry_weight(entry_weight: Any, shape: tuple[int, int], gaps: Any = None) -> Floats | None:
    """Return finite, non-negative weights of shape (1, d) or (n, d). Those at gaps are ignored."""
    if entry_weight is None:
        return None
    weights = as_floats(entry_weight, "entry_weight")
    try:
        weights = np.broadcast_to(weights, shape)
    except ValueError:
        hint = " For one weight for each row, use sample_weight." * (weights.shape == shape[:1])
        raise InputError(
            f"entry_weight has shape {weights.shape}, which does not broadcast to X's {shape}. "
            f"Give one weight for each column, or one for each entry.{hint}"
        ) from None
    is_even = weights.strides[0] == 0 or (weights == weights[0]).all()
    if is_even and (gaps is None or np.isfinite(weights[0]).all()):
        weights = weights[:1]
    elif gaps is not None:
        weights = np.where(gaps, 0.0, weights)
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        row, column = np.argwhere(bad)[0]
        place = f" of {row_names([row])}" * (len(weights) > 1)
        raise InputError(
            f"{parameter('entry_weight')} is {weights[row, column]} in "
            f"{column_name(column)}{place}. Weights must "
            "be finite and not negative; zero makes an entry count for nothing."
        )
    return weights


def require_counted_rows(relative: Floats | None, shares: Floats | None) -> None:
    """Refuse a row that has weight, but no entry that counts."""
    if relative is None:
        return
    empty = ~relative.any(axis=1) & (True if shares is None else shares > 0)
    if empty.any():
        raise InputError(
            f"Nothing is observed in {row_names(np.flatnonzero(empty).tolist())}: every entry is "
            f"missing or has {worded('an entry_weight', 'a column weight')} of zero. Drop such "
            "rows."
        )


def warn_of_far_unweighted(source: Any, weights: Floats | None) -> None:
    """Warn of a code for missing data that has the weight zero, since it still spans the hull."""
    if weights is None or len(weights) == 1 or not isinstance(source, np.ndarray) or weights.all():
        return
    values = np.asarray(source, np.float64)
    low = np.fmin.reduce(values, where=weights > 0, initial=np.inf)
    high = np.fmax.reduce(values, where=weights > 0, initial=-np.inf)
    with np.errstate(invalid="ignore"):
        is_far = (low < high) & ((values < 2 * low - high) | (values > 2 * high - low))
    for row, column in np.argwhere(is_far)[:1]:
        warn(
            f"X has {values[row, column]:g} in {column_name(column)} of {row_names([row])}, far "
            "from the values that count. Its entry_weight is zero, but archetypes are mixes of "
            "whole rows, and can take it on. Put NaN in its place, and use missing='model'.",
            DataWarning,
        )
