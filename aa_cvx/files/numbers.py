"""Whole columns as numbers, with the decimal mark settled by the cells that leave no doubt."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aa_cvx.files.cells import CURRENCY, MISSING, read_number
from aa_cvx.files.grid import Column, as_mask
from aa_cvx.files.request import Request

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
    is_plain : bool
        Whether every number is written as programs write them, without signs such as % or $.
    """

    values: np.ndarray
    missing: np.ndarray
    mark: str | None = None
    doubtful: int | None = None
    is_plain: bool = True

    @property
    def words(self) -> np.ndarray:
        """Mark the cells that are neither numbers nor missing."""
        return np.isnan(self.values) & ~self.missing

    def is_word(self, row: int) -> bool:
        """Tell whether one cell is neither a number nor missing."""
        return math.isnan(self.values[row]) and not self.missing[row]


def read_column(column: Column, request: Request, mark: str | None = None) -> Reading:
    """Read a column with the given decimal mark, or with the one that its own cells show."""
    mark, doubtful, is_plain = mark or request.decimal, None, True
    if column.text is None:
        assert column.numbers is not None
        values = column.numbers.astype(np.float64, copy=False)
        missing, mark = np.isnan(values), None
    else:
        lower = pc.utf8_lower(column.text)
        missing = as_mask(pc.is_in(lower, _lowered(*MISSING, *request.na_values)))
        zero = as_mask(pc.is_in(lower, _lowered(*request.zero_values)))
        typed = np.zeros_like(missing) if column.numbers is None else ~np.isnan(column.numbers)
        skipped = missing | typed | zero
        text = pc.if_else(skipped, None, column.text) if skipped.any() else column.text
        plain = _read_plain(text, mark)
        (values, mark, doubtful), is_plain = plain or _read_each(text, mark), plain is not None
        if column.numbers is not None:
            values = np.where(typed & ~missing, column.numbers, values)
        if zero.any():
            values, missing = np.where(zero, 0.0, values), missing & ~zero
    if request.na_values or request.zero_values:
        values, known = values.copy(), ~np.isnan(values)
        replace_codes(values, request)
        missing = missing | (known & np.isnan(values))
    return Reading(values, missing, mark, doubtful, is_plain)


def replace_codes(values: np.ndarray, request: Request) -> None:
    """Put NaN and zero in place of the numbers that stand for them."""
    for cells, meaning in (request.na_values, np.nan), (request.zero_values, 0.0):
        codes = np.array([read_number(cell, request.decimal or ".") for cell in cells])
        # In single precision, -999.9 is stored as another number, and 1e20 too.
        inexact = codes[(codes != codes.round()) | (np.abs(codes) > 2**53)]
        with np.errstate(over="ignore"):
            values[np.isin(values, [*codes, *inexact.astype(np.float32)])] = meaning


@cache
def _lowered(*cells: str) -> pa.Array:
    return pa.array([cell.strip().lower() for cell in cells], pa.large_string())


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
    may_be_number = pc.match_substring_regex(text, f"^([^A-Za-z]|[Ii][Nn][Ff]|{CURRENCY})")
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
