"""What to do about missing values."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from aa_cvx._util.errors import InputError, RowsLeftOutWarning
from aa_cvx._util.text import as_argument, counted, listed, quoted
from aa_cvx.files.notes import Notes


def cells_where(test: Callable[[Any], Any], values: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of the stored cells that pass a test, in reading order."""
    if isinstance(values, np.ndarray):
        return np.divmod(np.flatnonzero(test(values)), values.shape[1])
    entries = np.flatnonzero(test(values.data))
    return np.searchsorted(values.indptr, entries, side="right") - 1, values.indices[entries]


def close_gaps(
    values: Any,
    weights: np.ndarray | None,
    names: Sequence[str],
    policy: str,
    means: np.ndarray,
    is_data: np.ndarray,
    place: Callable[[int, int | None], str],
    notes: Notes,
) -> np.ndarray:
    """Fill the NaNs of a dense or CSR matrix in place or not, and return which rows to keep.

    They are filled with the `means`, or where those are NaN with the mean of their own column. The
    `weights` count as a last column, which is never filled. `place` says where a (row, column) is,
    or with None a whole row. A row without any value may be a title, so it is filled in only if
    `is_data` marks it.
    """
    n, d = values.shape
    rows, columns = cells_where(np.isnan, values)
    if weights is not None:
        unweighted = np.flatnonzero(np.isnan(weights))
        rows, columns = np.append(rows, unweighted), np.append(columns, np.full(len(unweighted), d))

    def where(cells: Any) -> str:
        counts, first = np.bincount(columns[cells]), rows[cells].argmin()
        order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        worst = listed([f"{counts[j]:,} in {quoted(names[j])}" for j in order], 4)
        at = place(rows[cells][first], columns[cells][first])
        return at if counts.sum() == 1 else f"{worst}; the first at {at}"

    if policy == "error" and len(rows):
        raise InputError(
            f"It has {counted(len(rows), 'missing value')} ({where(slice(None))}). "
            "Fill them in, or pass --missing drop, --missing mean or --missing model."
        )
    fatal = (columns == d) | (policy == "drop")
    is_blank = np.bincount(rows[columns < d], minlength=n)[rows] == d
    fatal |= is_blank & ((policy == "model") | ((d > 1) & ~is_data[rows]))
    counts = n - np.bincount(columns, minlength=d + 1)[:d]
    empty = np.flatnonzero(np.isnan(means) & (counts == 0)).tolist()
    if empty and not fatal.all():
        raise InputError(
            f"The column {quoted(names[empty[0]])} has no values. Leave it out with "
            f"--exclude {as_argument([names[j] for j in empty])}."
        )
    if policy == "mean" and not fatal.all():
        gaps = rows[~fatal], columns[~fatal]
        values[rows[columns < d], columns[columns < d]] = 0
        own = values.sum(axis=0) / np.maximum(counts, 1)
        values[gaps] = np.where(np.isnan(means), own, means)[gaps[1]]
        notes.append(
            f"Filled {counted(len(gaps[0]), 'missing value')} with the column's mean "
            f"({where(~fatal)})."
        )
    kept = np.ones(n, dtype=bool)
    kept[rows[fatal]] = False
    if kept.all():
        return kept
    remedy = ""
    if policy == "drop" and (columns < d).any():
        remedy = _without_the_worst(rows, columns, kept, names[:d])
        remedy += " --missing model keeps the rows as they are, and --missing mean fills them in."
    if not kept.any():
        raise InputError(f"Every row has a missing value ({where(fatal)}).{remedy}")
    if policy != "drop" and (columns[fatal] < d).all():
        lines = listed([place(row, None) for row in np.flatnonzero(~kept)[:8]])
        more = " and others" * bool((~kept).sum() > 8)
        notes.append(
            f"Left out {(~kept).sum():,} of {n:,} rows, which have no values at all: "
            f"{lines}{more}.",
            RowsLeftOutWarning,
        )
        return kept
    note = notes.doubt if _loses_most(kept) else notes.append
    note(
        f"Left out {(~kept).sum():,} of {n:,} rows for missing values ({where(fatal)}).{remedy}",
        RowsLeftOutWarning,
    )
    return kept


def nonzero_rows(values: Any, place: Callable[[int], str], notes: Notes) -> np.ndarray:
    """Mark the rows of a dense or CSR matrix that are not all zero, and note the others."""
    is_dense = isinstance(values, np.ndarray)
    kept = values.any(axis=1) if is_dense else np.ravel((values != 0).sum(axis=1)) > 0
    if not kept.any():
        raise InputError("Every row is all zero, so --drop-zero-rows leaves none.")
    if not kept.all():
        notes.append(
            f"Left out {(~kept).sum():,} of {len(kept):,} rows as missing, since they are all zero "
            f"(the first is {place(int(kept.argmin()))}).",
            RowsLeftOutWarning,
        )
    return np.asarray(kept)


def _loses_most(kept: np.ndarray) -> bool:
    return bool(2 * kept.sum() <= len(kept))


def _without_the_worst(
    rows: np.ndarray, columns: np.ndarray, kept: np.ndarray, names: Sequence[str]
) -> str:
    """Name the few columns to which a table loses most of its rows, if it does."""
    n, d = len(kept), len(names)
    if not _loses_most(kept):
        return ""
    worst = np.argsort(-np.bincount(columns, minlength=d)[:d], kind="stable")
    for count in range(1, min(d, 6)):
        left = n - len(np.unique(rows[~np.isin(columns, worst[:count])]))
        if 2 * left > n:
            flag = f"--exclude {as_argument([names[j] for j in worst[:count]])}"
            return f" That is {1 - kept.mean():.0%} of the table: {flag} keeps {left:,} rows."
    return ""
