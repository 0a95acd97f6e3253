"""Warn of cells that were read as they stand, but may not mean what they say."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aa_cvx._util.text import listed, quoted
from aa_cvx.files.cells import CURRENCY, DASHES
from aa_cvx.files.choosing import Choice
from aa_cvx.files.grid import as_mask
from aa_cvx.files.notes import Notes

# Runs of nines, sevens or eights, the ends of 16-bit integers, and the fill values of rasters.
_USUAL = re.compile(
    r"-?(9+[6-9]|7{2,}|8{2,})(\.9+|\.0)?|-9\.0|-?3276[78]\.0|65535\.0|.*e\+(3[1-9]|[4-9]\d|\d{3})"
)
_SAMPLE_ROWS, _SAMPLE_CELLS, _MOST_COLUMNS = 5000, 2**20, 1000


def doubt_cells(choice: Choice, notes: Notes) -> None:
    """Warn of dashes that may be zeros, and of a column that mixes per cent or currencies."""
    has_dashes = "-" in choice.request.na_values
    for position in choice.features:
        text, reading = choice.column(position).text, choice.reading(position)
        if text is None:
            continue
        if not has_dashes and reading.missing.any():
            rows = np.flatnonzero(as_mask(pc.is_in(text, pa.array(DASHES))) & reading.missing)
            if has_dashes := len(rows) > 0 and not (reading.values == 0).any():
                notes.doubt(
                    f"{choice.place(rows[0], position)}: a dash counts as missing. If it is 0, "
                    f"as in accounting, pass --zero-values={choice.cell(rows[0], position)}."
                )
        if reading.is_plain:
            continue
        rows = np.flatnonzero(np.nan_to_num(reading.values))
        signs = pc.extract_regex(text.take(rows), f"(?P<sign>[%％]|{CURRENCY})").field("sign")
        signs = pc.utf8_trim_whitespace(signs.fill_null("")).to_numpy(zero_copy_only=False)
        sizes, is_percent = np.abs(reading.values[rows]), np.isin(signs, ["%", "％"])
        if is_percent.all() or not is_percent.any():  # Often only one amount has its currency.
            rows, signs = rows[signs != ""], signs[signs != ""]
        elif sizes[~is_percent].max() <= 2 * sizes[is_percent].max():
            continue  # 0.25 among per cents is 25%.
        kinds, firsts, counts = np.unique(signs, return_index=True, return_counts=True)
        if len(kinds) > 1:
            odd, usual = rows[firsts[np.argsort(counts, kind="stable")[[0, -1]]]]
            notes.doubt(
                f"{choice.place(odd, position)}: {quoted(choice.cell(odd, position))} was read as "
                f"{reading.values[odd]:g}, but {quoted(choice.cell(usual, position))} as "
                f"{reading.values[usual]:g}. Write all of the column's cells in one unit."
            )


def doubt_codes(values: Any, names: Sequence[str], notes: Notes) -> None:
    """Add a note for values that stand apart in their column, and repeat or are a usual code."""
    if not isinstance(values, np.ndarray) or values.dtype.kind == "b":
        return
    step = max(1, len(values) // max(100, min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(names))))
    found: dict[str, list[str]] = {}
    with np.errstate(all="ignore"):
        sample = np.asarray(values[::step], dtype=np.float64)
        low, high = np.fmin.reduce(values).astype(float), np.fmax.reduce(values).astype(float)
        ends = Counter([*low, *high])
        # Look closely only at columns with a wide gap, or in which nothing else is negative.
        shares = np.abs((sample - low) / (high - low) - 0.5)
        has_gap = ~((shares > 0.05) & (shares < 0.2) & (sample > (low + high) / 2)).any(axis=0)
        has_gap |= ~(shares < 0.2).any(axis=0)
        is_signed = (low <= -1) & ~((sample < 0) & (sample > low + 2)).any(axis=0)
        for j in np.flatnonzero((has_gap & (high - low > 5)) | is_signed)[:_MOST_COLUMNS]:
            column = values[:, j] if step < 200 else np.append(values[::step, j], [low[j], high[j]])
            for code in _far_codes(np.asarray(column, values.dtype), ends):
                count = np.count_nonzero(values[:, j] == code)
                found.setdefault(_as_text(code), []).append(f"{count:,} in {quoted(names[j])}")
    if codes := list(found)[:6]:
        places = "; ".join(f"{code} ({listed(found[code], 3)})" for code in codes)
        notes.doubt(
            f"Far from the other values, and like a code for missing data: {places}. "
            f"If it is one, pass --na-values={','.join(codes)}."
        )


def _far_codes(column: np.ndarray, column_ends: Counter[float]) -> list[Any]:
    """Return up to three codes at each end. `column_ends` counts the ends of all the columns."""
    distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    is_usual = {
        j: bool(_USUAL.fullmatch(_as_text(distinct[j], with_point=True)))
        for j in range(-3, 3)
        if len(distinct) > abs(j)
    }
    exact, codes = distinct.astype(np.float64), []
    for sign, ends in (-1, [0, 1, 2]), (1, [-1, -2, -3]):
        opposite = [j for j in is_usual if is_usual[j] and (j < 0) != (sign > 0)][::-sign][:1]
        for count in 3, 2, 1:
            if len(exact) < count + 2 + len(opposite):
                continue
            rest, inner = np.delete(exact, ends[:count] + opposite), exact[ends[count - 1]]
            gap = (sign * inner - (sign * rest).max()) / np.ptp(rest)
            repeats = counts[ends[:count]].sum() > 1
            if all(is_usual[j] for j in ends[:count]):
                is_far = gap > (1 if repeats else 3) or (inner <= -9 and rest.min() >= 0)
            elif count > 1:
                is_far = False
            elif inner in (-1, 9) and repeats:  # These are often plain values too.
                is_scale = inner == 9 and gap >= 1 and (np.diff(rest) == 1).all()
                is_far = is_scale or (inner == -1 and rest.min() >= 5)
            else:
                repeats |= inner <= 0 and column_ends[inner] > 1
                is_far = repeats and gap > 10 and len(rest) > 4
            if is_far:
                codes += list(distinct[ends[:count]])
                break
    return codes


def _as_text(value: Any, with_point: bool = False) -> str:
    """Write a number with the fewest digits that give it again, in single precision if it was."""
    text = repr(float(str(np.float32(value))) if np.float32(value) == value else float(value))
    text = text if abs(value) > 2**53 or value != round(value) else f"{float(value):.1f}"
    return text if with_point else text.removesuffix(".0")
