"""What to do about missing values."""

from collections.abc import Callable, Sequence

import numpy as np

from aa_cvx._util.errors import InputError, RowsLeftOutWarning
from aa_cvx.files.notes import Notes
from aa_cvx.files.text import counted, listed, quoted

POLICIES = ("drop", "mean", "error")


def close_gaps(
    values: np.ndarray,
    names: Sequence[str],
    policy: str,
    means: np.ndarray,
    fillable: int,
    place: Callable[[int, int], str],
    notes: Notes,
) -> np.ndarray:
    """Fill NaNs in place or not, as the policy says, and return which rows to keep.

    Only the first `fillable` columns are ever filled: with their `means`, or where those are NaN
    with the mean of their own values. `place` says where a (row, column) is in the file.
    """
    gaps = np.isnan(values)
    if not gaps.any():
        return np.ones(len(values), dtype=bool)

    def where(cells: np.ndarray) -> str:
        counts = cells.sum(axis=0)
        worst = [f"{counts[j]:,} in {quoted(names[j])}" for j in np.argsort(-counts) if counts[j]]
        first = place(*divmod(int(cells.argmax()), cells.shape[1]))
        return first if counts.sum() == 1 else f"{listed(worst, 4)}; the first at {first}"

    if policy == "error":
        raise InputError(
            f"It has {counted(gaps.sum(), 'missing value')} ({where(gaps)}). "
            "Fill them in, or pass --missing drop or --missing mean."
        )
    filled = gaps[:, :fillable].copy()
    if policy == "mean" and filled.any():
        for column in np.flatnonzero(filled.any(axis=0)).tolist():
            known = values[~gaps[:, column], column]
            if np.isnan(means[column]) and not len(known):
                raise InputError(f"The column {quoted(names[column])} has no values, so no mean.")
            mean = known.mean() if np.isnan(means[column]) else means[column]
            values[gaps[:, column], column] = mean
        notes.append(
            f"Filled {counted(filled.sum(), 'missing value')} with the column's mean "
            f"({where(filled)})."
        )
        gaps[:, :fillable] = False
    kept = ~gaps.any(axis=1)
    if not kept.any():
        raise InputError(
            f"Every row has a missing value ({where(gaps)}). "
            "Leave those columns out with --columns, or pass --missing mean."
        )
    if not kept.all():
        notes.append(
            f"Left out {(~kept).sum():,} of {len(kept):,} rows for missing values ({where(gaps)})."
            + " --missing mean keeps them." * (policy == "drop"),
            RowsLeftOutWarning,
        )
    return kept
