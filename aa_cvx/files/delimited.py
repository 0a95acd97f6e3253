"""Split CSV, TSV and space-separated text into cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aa_cvx._util.errors import InputError
from aa_cvx._util.text import quoted
from aa_cvx.files.cells import is_number
from aa_cvx.files.grid import ROWS, Grid, as_rows
from aa_cvx.files.notes import Notes
from aa_cvx.files.source import SAVE_AS

_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_ONE_COLUMN = "\x00"  # Decoded text never holds it.
_END = "\x00end"
_WIDE_GAP = r"[ \t]{2,}|\t"


def split_text(text: str, delimiter: str | None, notes: Notes) -> tuple[Grid, str]:
    """Return the cells, and the delimiter that was given, declared or found."""
    if re.match(r'\s*(\{\s*"|\[\s*[\[{]|<(\?xml|!doctype|html|table))', text[:200], re.IGNORECASE):
        raise InputError(f"It holds JSON, XML or HTML. {SAVE_AS}")
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text):  # Excel's hint.
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = _NAMED.get(delimiter, delimiter) if delimiter else _find_delimiter(text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter takes one character, tab or space, not {quoted(delimiter)}.")
    is_aligned = delimiter == " " and _has_wide_gaps(text)
    if '"' not in text and (delimiter != " " or is_aligned):
        lines = pc.split_pattern(pa.array([text], pa.large_string()), "\n").values
        if is_aligned:
            rows = pc.split_pattern_regex(pc.utf8_trim_whitespace(lines), _WIDE_GAP).cast(ROWS)
        else:
            rows = pc.split_pattern(lines, delimiter).cast(ROWS)
        return Grid(rows, np.arange(1, len(rows) + 1)), delimiter
    starts: list[int] = []
    rows = as_rows(_quoted_rows(text, delimiter, starts, notes))
    return Grid(rows, np.array(starts, dtype=np.int64)), delimiter


def _has_wide_gaps(text: str) -> bool:
    """Tell whether runs of spaces part the columns, so that one space may stand within a name."""
    lines = [line.strip() for line in text[: 2**16].split("\n")[:-1] if line.strip()]
    rows = [re.split(_WIDE_GAP, line) for line in lines if line[0] != "#"]
    cells = [cell.split() for row in rows[1:] for cell in row]
    if any(len(words) > 1 and all(map(is_number, words)) for words in cells):
        return False
    widths = {len(row) for row in rows[1:]}
    is_regular = len(widths) == 1 and min(widths) > 1 and min(widths) - len(rows[0]) in (0, 1)
    return is_regular and any(" " in cell for row in rows for cell in row)


def _parse(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _quoted_rows(text: str, delimiter: str, starts: list[int], notes: Notes) -> Iterator[list[str]]:
    """Yield the rows, and add the line on which each begins to `starts`."""
    lines = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    reader = _parse(chain(lines, [_END]), delimiter)
    line, warned = 1, False
    try:
        for row in reader:
            if row == [_END]:
                return
            if row and _END in row[-1]:
                break
            if reader.line_num > line and not warned and (warned := _swallows(row, delimiter)):
                notes.doubt(
                    f"One quoted cell runs from line {line} to line {reader.line_num}. If those "
                    "are separate rows, remove the stray quotation marks."
                )
            starts.append(line)
            yield row
            line = reader.line_num + 1
    except csv.Error:
        pass  # The module gives up on a cell of 128 KiB.
    raise InputError(
        f"A cell on line {line} does not end. Close or remove its quotation mark, or shorten it."
    )


def _swallows(row: list[str], delimiter: str) -> bool:
    """Tell whether a cell of several lines holds a whole row's delimiters."""
    return any("\n" in cell and cell.count(delimiter) >= max(1, len(row) - 1) for cell in row)


def _find_delimiter(text: str) -> str:
    """Choose the delimiter that puts the most characters into cells that are numbers."""
    end = text.find("\n", text.find("\n", 2**16) + 1) if len(text) > 2**16 else -1
    start = text if end < 0 else text[:end]
    lines = [line for line in start.split("\n") if line.strip() and line[0] not in "#`"][:100]
    # One column, with decimal commas or spaces between thousands, under a name that has neither.
    if lines[1:] and re.fullmatch(r"[^,;\t|]+", lines[0]) and not is_number(lines[0]):
        commas = any("," in line for line in lines) or " " not in lines[0].strip()
        if commas and all(is_number(line) for line in lines[1:]):
            return _ONE_COLUMN
    scores: dict[str, int] = {}
    for delimiter in "\t;|, ":
        try:
            rows = list(_parse(lines, delimiter))
        except csv.Error:
            continue
        rows = rows[len(rows) // 2 :]  # Below any title.
        if sum(len(row) > 1 for row in rows) <= len(rows) // 3:
            continue
        cells = [cell.strip() for row in rows for cell in row]
        numbers = [cell for cell in cells if is_number(cell)]
        # Spaces occur in any text, so they need stronger evidence.
        if delimiter != " " or (numbers and not scores) or len(numbers) > 0.8 * len(cells):
            scores[delimiter] = sum(map(len, numbers))
    return max(scores, key=scores.__getitem__, default=",")
