"""Warn of columns and cells that were read as they stand, but may not mean what they say."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aa_cvx._util.text import counted, listed, quoted
from aa_cvx.files.cells import CURRENCY, DASHES
from aa_cvx.files.choosing import Choice
from aa_cvx.files.grid import as_mask
from aa_cvx.files.identifiers import doubt_identifiers
from aa_cvx.files.notes import Notes

_WITH_UNIT = r"^\D{1,4} ?\d+[.,]\d+$|^-?\d[\d.,]* \D{1,6}$|^-?\d+[.,]\d+\D{1,6}$"
_SAMPLE_ROWS = 5000


def doubt_columns(choice: Choice, notes: Notes) -> None:
    """Add a note for each column that may have been taken for the wrong kind."""
    request = choice.request
    if request.is_result or choice.sheet.matrix is not None:
        return
    _note_odd_cells(choice, notes)
    if request.columns is not None or request.like is not None:
        return
    doubt_identifiers(choice, notes)
    for position in [position for position, role in choice.roles.items() if role == "text"]:
        _note_numbers_in_text(choice, position, notes)
    if nameless := [choice.names[p] for p, role in choice.roles.items() if role == "nameless"]:
        notes.append(
            f"Left out {counted(len(nameless), 'nameless column')} beside the table "
            f"({listed(nameless)}). To use one, give it a name, or list it in --columns."
        )
    if coded := [choice.names[p] for p in choice.features if choice.column(p).is_coded]:
        notes.append(
            f"The values of {listed([*map(quoted, coded)])} have labels, and their codes are "
            "fitted. Name those that are categories, not scales, in --labels, or choose with "
            "--columns."
        )


def _note_numbers_in_text(choice: Choice, position: int, notes: Notes) -> None:
    """Warn of a text column that may be a numeric one, with many bad cells or with a unit."""
    reading = choice.reading(position)
    words, numbers = np.flatnonzero(reading.words), (~np.isnan(reading.values)).sum()
    start = (
        f"{choice.place(words[0], position)}: {quoted(choice.cell(words[0], position))} and most"
    )
    if numbers > max(1, len(words) / 20):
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
            notes.append(
                f"{choice.place(odd, position)}: {quoted(choice.cell(odd, position))} was read as "
                f"{reading.values[odd]:g}, but {quoted(choice.cell(usual, position))} as "
                f"{reading.values[usual]:g}. Write all of the column's cells in one unit."
            )
