"""Whole columns as numbers, with the decimal mark settled by the cells that leave no doubt."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aa_cvx.files.cells import MISSING, read_number
from aa_cvx.files.grid import Column, as_mask

_SAMPLE = 24


@dataclass(frozen=True, eq=False)
class Reading:
    """What a column's cells are.

    Attributes
    ----------
    values : ndarray
        The numbers, and NaN elsewhere. With no `mark`, they are read with a decimal point.
    missing : ndarray of bool
        Cells that are empty or say that a value is missing.
    mark : str, optional
        The decimal mark, if it was given or some cell shows it.
    doubtful : int, optional
        With no `mark`, the first row whose value depends on it, such as 1,234.
    """

    values: np.ndarray
    missing: np.ndarray
    mark: str | None = None
    doubtful: int | None = None

    @property
    def words(self) -> np.ndarray:
        """Mark the cells that are neither numbers nor missing."""
        return np.isnan(self.values) & ~self.missing


def read_column(column: Column, mark: str | None, na_values: Collection[str]) -> Reading:
    """Read a column with the given decimal mark, or with the one that its own cells show."""
    codes = [read_number(value, mark or ".") for value in na_values]
    if column.text is None:
        assert column.numbers is not None
        values = column.numbers.astype(np.float64, copy=False)
        reading = Reading(values, np.isnan(values))
    else:
        missing = as_mask(pc.is_in(pc.utf8_lower(column.text), _missing_cells(*na_values)))
        typed = np.zeros_like(missing) if column.numbers is None else ~np.isnan(column.numbers)
        skipped = missing | typed
        text = pc.if_else(skipped, None, column.text) if skipped.any() else column.text
        values, mark, doubtful = _read_plain(text, mark) or _read_each(text, mark)
        if column.numbers is not None:
            values = np.where(typed & ~missing, column.numbers, values)
        reading = Reading(values, missing, mark, doubtful)
    if not codes:
        return reading
    coded = np.isin(reading.values, codes)
    values = np.where(coded, np.nan, reading.values)
    return Reading(values, reading.missing | coded, reading.mark, reading.doubtful)


@cache
def _missing_cells(*more: str) -> pa.Array:
    return pa.array([*MISSING, *(cell.strip().lower() for cell in more)], pa.large_string())


def _read_plain(text: pa.Array, mark: str | None) -> tuple[np.ndarray, str | None, None] | None:
    """Convert plainly written numbers at Arrow's speed, or return None."""
    for sign in mark or ".,":
        if sign == "," and _holds(text, "."):
            return None
        try:
            plain = text if sign == "." else pc.replace_substring(text, ",", ".")
            values = plain.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            continue
        other = "," if sign == "." else "."
        sample = filter(None, text[:_SAMPLE].to_pylist())
        if mark or any(sign in cell and math.isnan(read_number(cell, other)) for cell in sample):
            return values, sign, None
        return None if _holds(text, sign) else (values, None, None)
    return None


def _holds(text: pa.Array, sign: str) -> bool:
    return bool(pc.any(pc.match_substring(text, sign)).as_py())


def _read_each(text: pa.Array, mark: str | None) -> tuple[np.ndarray, str | None, int | None]:
    """Read each distinct cell in Python, with both marks unless one is given."""
    may_be_number = pc.match_substring_regex(text, "^([^A-Za-z]|[Ii][Nn][Ff])")
    encoded = pc.if_else(may_be_number, text, "").fill_null("").dictionary_encode()
    cells, places = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    def read(decimal: str) -> np.ndarray:
        return np.array([read_number(cell, decimal) for cell in cells], dtype=np.float64)[places]

    if mark:
        return read(mark), mark, None
    point, comma = read("."), read(",")
    lead = int(np.isnan(comma).sum()) - int(np.isnan(point).sum())
    if lead < 0:
        return comma, ",", None
    if (np.isnan(point) != np.isnan(comma)).any():
        return point, ".", None
    differ = np.flatnonzero(~np.isnan(point) & (point != comma))
    return point, None, int(differ[0]) if len(differ) else None
