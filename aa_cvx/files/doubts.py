"""Warn of columns and cells that were read as they stand, but may not mean what they say."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aa_cvx.files.cells import CURRENCY, DASHES
from aa_cvx.files.choosing import Choice
from aa_cvx.files.grid import as_mask
from aa_cvx.files.notes import Notes
from aa_cvx.files.text import as_argument, counted, listed, quoted

_IDENTIFIER = re.compile(
    r"\b(zip|zipcode|post ?code|postal|plz|phone|telephone|tel|mobile|fax|seqn|ssn|isbn|ean|sku|"
    r"fips|serial|respondent|participant|subject|code|key|uid|pid|identifier)( (no|nr|number))?$|"
    r"^(customer|patient|account|order|invoice|case|record|sample|student|employee|member|item)"
    r" ?(no|nr|num|number|id|#)$"
)
_YEAR = re.compile(r"years?|yr|jahr|année|año|ano|anno")
# What Qualtrics records about each response.
_SURVEY_RECORD = re.compile(
    r"status|progress|duration \(in seconds\)|finished|location (latitude|longitude|accuracy)|"
    r"q recaptcha score|external reference"
)
_WITH_UNIT = r"^\D{1,4} ?\d+[.,]\d+$|^-?\d[\d.,]* \D{1,6}$|^-?\d+[.,]\d+\D{1,6}$"
_CODE = re.compile(
    r"-?(9+[6-9]|7{2,}|8{2,})(\.9+|\.0)?|-9\.0|-?3276[78]\.0|65535\.0|.*e\+(3[1-9]|[4-9]\d|\d{3})"
)
_SAMPLE_ROWS, _SAMPLE_CELLS = 5000, 2**20
# Tables with more columns than this hold genes or bands, not a form's fields.
_MOST_FIELDS = 1000


def doubt_columns(choice: Choice, notes: Notes) -> None:
    """Add a note for each column that may have been taken for the wrong kind."""
    request = choice.request
    if request.is_result or choice.sheet.matrix is not None:
        return
    _note_odd_cells(choice, notes)
    if request.columns is not None or request.like is not None:
        return
    _note_identifiers(choice, notes)
    for position in [position for position, role in choice.roles.items() if role == "text"]:
        _note_numbers_in_text(choice, position, notes)
    if nameless := [choice.names[p] for p, role in choice.roles.items() if role == "nameless"]:
        notes.append(
            f"Left out {counted(len(nameless), 'nameless column')} beside the table "
            f"({listed(nameless)}). To use one, give it a name, or list it in --columns."
        )
    if coded := [choice.names[p] for p in choice.features if choice.column(p).is_coded]:
        notes.append(
            f"The values of {listed([*map(quoted, coded)])} have labels, and their codes are fitted. "
            "Name those that are categories, not scales, in --labels, or choose with --columns."
        )


def doubt_codes(values: Any, names: Sequence[str], notes: Notes) -> None:
    """Add a note for far-out values that look like codes for missing data."""
    if not isinstance(values, np.ndarray) or values.dtype.kind == "b":
        return
    step = max(1, len(values) // max(100, min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(names))))
    found: dict[str, list[str]] = {}
    with np.errstate(all="ignore"):
        sample = np.asarray(values[::step], dtype=np.float64)
        low, high = np.fmin.reduce(values).astype(float), np.fmax.reduce(values).astype(float)
        # Look closely only at columns in which nothing lies midway, or nothing else is negative.
        shares = (sample - low) / (high - low)
        is_split = ~((shares > 0.3) & (shares < 0.7)).any(axis=0) & (high - low > 5)
        is_signed = (low <= -9) & ~((sample < 0) & (sample > low + 2)).any(axis=0)
        for j in np.flatnonzero(is_split | is_signed)[:_MOST_FIELDS]:
            column = values[:, j] if step < 200 else np.append(values[::step, j], [low[j], high[j]])
            for code in _far_codes(np.asarray(column, values.dtype)):
                count = np.count_nonzero(values[:, j] == code)
                found.setdefault(_as_text(code), []).append(f"{count:,} in {quoted(names[j])}")
    if codes := list(found)[:6]:
        places = "; ".join(f"{code} ({listed(found[code], 3)})" for code in codes)
        notes.append(
            f"Far from the other values, and like a code for missing data: {places}. If it is one, "
            f"pass --na-values={','.join(codes)}."
        )


def _far_codes(column: np.ndarray) -> list[Any]:
    """Return up to three values at each end that stand apart, and repeat or are a usual code."""
    distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    is_code = {
        j: bool(_CODE.fullmatch(_as_text(distinct[j], True)))
        for j in range(-3, 3)
        if len(distinct) > abs(j)
    }
    exact, codes = distinct.astype(np.float64), []
    for sign, ends in (-1, [0, 1, 2]), (1, [-1, -2, -3]):
        for count in 3, 2, 1:
            others = [j for j in is_code if is_code[j] and (j < 0) != (sign > 0)][::-sign][:1]
            rest = np.delete(exact, ends[:count] + others) if len(exact) > count + 2 else exact[:0]
            if len(rest) < 2:
                continue
            gap = (sign * exact[ends[count - 1]] - (sign * rest).max()) / np.ptp(rest)
            repeats = counts[ends[:count]]
            if all(is_code[j] for j in ends[:count]):
                is_only_negative = sign < 0 and exact[count - 1] <= -9 and rest.min() >= 0
                is_far = gap > (1 if repeats.sum() > 1 else 3) or is_only_negative
            else:
                is_far = count == 1 and repeats[0] > 1 and gap > 10 and len(rest) > 4
            if is_far:
                codes += list(distinct[ends[:count]])
                break
    return codes


def _as_text(value: Any, with_point: bool = False) -> str:
    """Write a number with the fewest digits that give it again, in single precision if it was."""
    text = repr(float(str(np.float32(value))) if np.float32(value) == value else float(value))
    text = text if abs(value) > 2**53 or value != round(value) else f"{float(value):.1f}"
    return text if with_point else text.removesuffix(".0")


def _note_identifiers(choice: Choice, notes: Notes) -> None:
    if len(choice.features) > _MOST_FIELDS or choice.sheet.unit == "column":
        return
    # Part the words of CustomerNo and zip_code.
    names = [re.sub(r"(?<=[a-z])(?=[A-Z])|[_.-]", " ", n).strip().lower() for n in choice.names]
    is_survey = "response id" in names
    found = [
        choice.names[p]
        for p in choice.features
        if (is_survey and _SURVEY_RECORD.fullmatch(names[p])) or _identifies(choice, p, names[p])
    ]
    if found:
        notes.append(
            f"Fitted, but more like identifiers or records than measurements: "
            f"{listed([*map(quoted, found)], 12)}. Keep them out with --labels {as_argument(found)}, "
            "or choose with --columns."
        )


def _identifies(choice: Choice, position: int, name: str) -> bool:
    """Tell by its name or its numbers whether a column of whole numbers only tells rows apart."""
    values = choice.reading(position).values[:_SAMPLE_ROWS]
    values = values[~np.isnan(values)]
    if len(values) < 3 or values.min() < 0 or (values != values.round()).any():
        return False
    low, high, count = values.min(), values.max(), len(np.unique(values))
    if count == 1:
        return False
    if _IDENTIFIER.search(name) or (_YEAR.fullmatch(name) and low >= 1500 and high <= 2200):
        return True
    text = choice.column(position).text
    if (
        text is not None
        and pc.any(pc.match_substring_regex(text[:_SAMPLE_ROWS], r"^(0|\+)\d{3,}$")).as_py()
    ):
        return True
    if count < len(values) or count < 10:
        return False
    steps = np.diff(values)
    is_serial = low >= 1000 and (steps > 0).all() and (high < 1.2 * low or np.ptp(steps) == 0)
    is_long = (
        low >= 1e7 and len(f"{low:.0f}") == len(f"{high:.0f}") and (values % 10 > 0).mean() > 0.5
    )
    return bool(
        high - low == count - 1 or is_serial or (is_long and (high < 1.2 * low or low >= 1e9))
    )


def _note_numbers_in_text(choice: Choice, position: int, notes: Notes) -> None:
    """Warn of a text column that may be a numeric one, with many bad cells or with a unit."""
    reading = choice.reading(position)
    words, numbers = np.flatnonzero(reading.words), (~np.isnan(reading.values)).sum()
    start = (
        f"{choice.place(words[0], position)}: {quoted(choice.cell(words[0], position))} and most"
    )
    if numbers > len(words) / 20:
        notes.append(
            f"{start} other cells are text, so the column is a label, although it holds "
            f"{counted(numbers, 'number')}."
        )
        return
    cells = choice.column(position).cells().take(words[:_SAMPLE_ROWS])
    if as_mask(pc.match_substring_regex(cells, _WITH_UNIT)).mean() > 0.7:
        notes.append(
            f"{start} other cells have text beside their number, so the column is a label. To fit "
            "it, remove the unit; to keep it as a label, name it in --labels."
        )


def _note_odd_cells(choice: Choice, notes: Notes) -> None:
    """Warn of dashes that may be zeros, and of a column that mixes per cent or currencies."""
    has_dashes = "-" in choice.request.na_values
    for position in choice.features:
        text, reading = choice.column(position).text, choice.reading(position)
        if text is None:
            continue
        if not has_dashes and reading.missing.any():
            rows = np.flatnonzero(as_mask(pc.is_in(text, pa.array(DASHES))) & reading.missing)
            if has_dashes := len(rows) > 0 and not (reading.values == 0).any():
                notes.append(
                    f"{choice.place(rows[0], position)}: a dash counts as missing. If it is 0, as in "
                    f"accounting, pass --zero-values={choice.cell(rows[0], position)}."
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
            notes.append(
                f"{choice.place(odd, position)}: {quoted(choice.cell(odd, position))} was read as "
                f"{reading.values[odd]:g}, but {quoted(choice.cell(usual, position))} as "
                f"{reading.values[usual]:g}. Write all of the column's cells in one unit."
            )
