"""Find the table among a grid's rows: its header, and what stands above and below it."""

import re
from collections.abc import Iterable

import numpy as np

from aa_cvx._util.errors import InputError, NoHeaderWarning
from aa_cvx._util.text import quoted, spans
from aa_cvx.files.cells import is_number
from aa_cvx.files.grid import Grid, Sheet
from aa_cvx.files.head import Head, has_filler, joined
from aa_cvx.files.names import tidy, unique_names
from aa_cvx.files.notes import Notes
from aa_cvx.files.request import Request

_PROSE = re.compile(r"^[*†‡©#(\[`¹²³]|[:：]( |$)|\w{4}\.$|https?://")
_MOST_HEADER_ROWS, _MOST_NOTES = 4, 60


def find_table(grid: Grid, request: Request, delimiter: str | None, notes: Notes) -> Sheet:
    """Return the table's columns. A workbook has no `delimiter`."""
    unit = "line" if delimiter else "row"
    grid.drop(request.skips(grid.lines, unit))
    if not len(grid):
        raise InputError("It is empty" + ", but for --skip-rows" * bool(request.skip_rows) + ".")
    head, header, like = Head(grid, request), request.header, {*(request.like or ())}
    # A row with all of a model's names is the header, even if they are numbers.
    known = [
        r for r, cells in enumerate(head.rows) if like and like <= {*unique_names(map(tidy, cells))}
    ]
    if header is None and known and any(map(is_number, like)):
        header = grid.lines[known[0]]
    if header is None:
        top, first = _find_header(grid, head, unit, notes)
    elif header == 0:
        top, first = None, 0
    elif header in grid.lines:
        top = int(np.searchsorted(grid.lines, header))
        first = top + 1
    else:
        raise InputError(f"--header points to {unit} {header}, which is empty or past the end.")
    names, start = ([""] * grid.width, first) if top is None else (grid.row(top), top)
    if top is not None and header is None:
        names, start, first = _joined_header(grid, head, top)
        if known and start <= known[0] < first:
            names = grid.row(known[0])
        elif first - start > 1:
            notes.append(
                f"Joined the names on {spans(grid.lines[start:first], unit)}. "
                "To use just one of them, say which with --header."
            )
    if header is None and not head.comments[:start].all():
        notes.append(
            f"Skipped what stands above {unit} {grid.lines[start]} "
            f"({quoted(next(filter(None, head.rows[0])))}). "
            "If the column names are elsewhere, say where with --header."
        )
    kept = request.keeps(grid.lines)
    if top is not None:
        below = first
        while (
            first - below < _MOST_HEADER_ROWS and head.describes_columns(first) and not kept[first]
        ):
            first += 1
        what = "units or descriptions under the names"
        _note_skipped(grid, range(below, first), what, unit, notes)
    end = max(_find_end(grid, head, first), np.flatnonzero(kept).max(initial=-1) + 1)
    _note_skipped(grid, range(end, len(grid)), "notes below the table", unit, notes)
    rows = np.arange(first, end)
    if delimiter and grid.width > 1:
        lone = rows[grid.lengths[rows] == 1]
        rows = np.delete(rows, [row - first for row in lone if grid.row(row)[0].startswith("#")])
    if not len(rows):
        raise InputError("It has column names, but no rows of data.")
    if top is not None:
        if head.words[top : top + 1, head.numeric].any():  # Tables that were pasted together.
            again = grid.repeats_of(top, rows[~kept[rows]])
            _note_skipped(grid, again, "repeats of the header", unit, notes)
            rows = rows[~np.isin(rows, again)]
        names = _in_place(names, grid, top, rows)
        if delimiter == " ":
            _refuse_split_names(grid, top, names, rows)
    if delimiter:
        _refuse_long_rows(grid, top, rows)
    columns = [grid.column(position, rows, name) for position, name in enumerate(names)]
    return Sheet(columns, grid.lines[rows], unit, delimiter)


def _find_header(grid: Grid, head: Head, unit: str, notes: Notes) -> tuple[int | None, int]:
    """Return the row of names, if any, and the first row below it."""
    data = head.first_data_row()
    if data is None:
        return 0, 1

    def names_columns(row: int) -> bool:
        named = np.array([cell != "" for cell in head.rows[row]])
        named[0] |= named[1:].any()  # An index column has no name.
        words = head.words[row, head.numeric].sum()
        numbers = head.values[row, head.numbers[row] & head.numeric]
        # Beside as many fractions, a word is a bad cell in a row of data.
        has_names = words > (0 if (numbers == numbers.round()).all() else len(numbers))
        return bool(has_names and 2 * named[head.numeric].sum() > head.numeric.sum())

    def merit(row: int) -> tuple[int, bool, bool, int]:
        adjoins = grid.lines[data] - grid.lines[row] == data - row
        words = int(head.words[row].sum()) + (head.rows[row][0] == "")
        return words, not head.comments[row], adjoins, row if grid.width == 1 else -row

    top = max(filter(names_columns, range(data)), key=merit, default=None)
    # A row of words may be a title, if it leaves columns unnamed.
    is_weak = top is None or head.unclear(head.rows[top]) > 0
    if is_weak and head.holds_numbers_as_names(data):
        top = data
    if (
        top is not None
        and 2 * head.words[top, head.numeric].sum() <= head.numeric.sum()
        and head.numbers[top].any()
    ):
        notes.append(
            f"The numbers on {unit} {grid.lines[top]} were taken as column names. "
            "If they are data, pass --no-header."
        )
    if top is None:  # Rows with gaps or a bad cell are data too, but a title is not.
        while data and not head.comments[data - 1] and _is_as_wide(grid, head, data - 1, data):
            data -= 1
        notes.append(
            f"There seems to be no header, so {unit} {grid.lines[data]} is data. "
            f"If it holds the column names, pass --header {grid.lines[data]}.",
            NoHeaderWarning,
        )
    return top, data if top is None else top + 1


def _is_as_wide(grid: Grid, head: Head, row: int, other: int) -> bool:
    is_title = grid.reaches[row] == 1 and head.words[row, 0]
    return bool(grid.lengths[row] == grid.lengths[other] and not is_title)


def _joined_header(grid: Grid, head: Head, top: int) -> tuple[list[str], int, int]:
    """Add the rows above and below `top` that its names need. Return them, and the rows' span."""
    names, start, end = grid.row(top), top, top + 1
    while end - start < _MOST_HEADER_ROWS and end + 1 < len(head.rows):
        cells = head.rows[end]
        is_names = head.holds_years(end) or (not head.numbers[end].any() and head.words[end].any())
        if is_names and head.unclear(more := joined(names, cells)) < head.unclear(names):
            names, end = more, end + 1
        elif end - start > 1 and is_names and grid.reaches[end] == 1 and not head.rows[end - 1][0]:
            names, end = [cells[0], *names[1:]], end + 1  # pandas gives the index's name a row.
        elif (
            start and grid.lines[start] - grid.lines[start - 1] == 1 and grid.reaches[start - 1] > 1
        ):
            more = joined(head.rows[start - 1], names)
            is_clearer = head.unclear(more) < head.unclear(names) or has_filler(names)
            if head.comments[start - 1] or not is_clearer:
                break
            names, start = more, start - 1
        else:
            break
    return names, start, end


def _find_end(grid: Grid, head: Head, first: int) -> int:
    """Return where the data end, before any notes.

    A note leaves most numeric columns empty. It reads like prose or follows an empty line, as a row
    that merely lacks its values does not.
    """
    end, numeric = len(grid), np.flatnonzero(head.numeric)
    if grid.width == 1 or end - first < 2 or not len(numeric):
        return end
    labels = [row[0] for row, has in zip(head.rows, head.numbers, strict=True) if has.any()]
    most_words = max((len(label.split()) for label in labels), default=0)
    is_prose_rare = 2 * sum(bool(_PROSE.search(label)) for label in labels) < len(labels)
    usual_step = np.median(np.diff(grid.lines[first : first + 50]))
    for row in range(end - 1, max(first, end - _MOST_NOTES), -1):
        cells = grid.row(row)
        filled = [cells[p] for p in numeric if cells[p]]
        words = [c for c in cells if c.lower() not in head.no_words and not is_number(c)]
        is_prose = is_prose_rare and any(_PROSE.search(c) for c in cells[:1] if c in words)
        # Commas cut a sentence into cells.
        if is_prose and cells[0] and sum(c in words for c in filled) > len(filled) / 3:
            end = row
            continue
        if len(filled) > max(1, len(numeric) // 2):
            break
        has_number = any(map(is_number, filled))
        if has_number and 2 * len(filled) >= len(numeric):
            break
        is_apart = grid.lines[row] - grid.lines[row - 1] > usual_step
        is_alone = len(words) == 1 == sum(map(bool, cells))
        is_long = is_alone and len(words[0].split()) > (most_words + 1 if cells[0] else 2)
        is_odd = bool(cells[0]) and (head.numeric[0] or grid.lengths[row] < grid.lengths[first])
        is_beside = not any(cells[: numeric[-1] + 1])
        if is_prose or is_beside or (words and is_apart) or (is_alone and is_odd) or is_long:
            end = row
    return end


def _note_skipped(grid: Grid, skipped: Iterable[int], what: str, unit: str, notes: Notes) -> None:
    rows = [row for row in skipped if not grid.row(row)[0].startswith(("#", "```"))]
    if rows:
        lines = grid.lines[rows]
        notes.append(
            f"Skipped {spans(lines, unit)} ({quoted(next(filter(None, grid.row(rows[0]))))}) as "
            f"{what}. If that is wrong, pass --keep-rows {spans(lines)}."
        )


def _lacks_index_name(grid: Grid, top: int, rows: np.ndarray) -> bool:
    """Recognise R's write.table, whose header is one cell short of every row."""
    length = grid.lengths[top] + 1
    if not ((grid.lengths[rows] == length).all() and (grid.reaches[rows] == length).any()):
        return False
    return len(grid.column(0, rows, "").cells().unique()) == len(rows)


def _in_place(names: list[str], grid: Grid, top: int, rows: np.ndarray) -> list[str]:
    """Move the names over their columns."""
    names[0] = re.sub(r"^#\s+(?=\S)(?!of\b)", "", names[0])  # NumPy's savetxt comments its header.
    if names[0] == "#" and grid.lengths[top] > grid.lengths[rows].max():
        return [*names[1:], ""]
    return ["", *names[:-1]] if _lacks_index_name(grid, top, rows) else names


def _refuse_long_rows(grid: Grid, top: int | None, rows: np.ndarray) -> None:
    """Stop at a row with too many cells, since its values may be in the wrong columns."""
    if top is None:
        length = int(np.bincount(grid.lengths[rows]).argmax())
    else:
        length = int(grid.lengths[top]) + _lacks_index_name(grid, top, rows)
    long = rows[grid.reaches[rows] > length]
    if len(long):
        others = "most lines have" if top is None else f"the header on line {grid.lines[top]} has"
        raise InputError(
            f"Line {grid.lines[long[0]]} has {grid.reaches[long[0]]} cells, but {others} {length}. "
            "Put quotes around cells that contain the delimiter, or set --delimiter or --header."
        )


def _refuse_split_names(grid: Grid, top: int, names: list[str], rows: np.ndarray) -> None:
    """Stop if spaces cut the header into more names than any row has cells."""
    count, most = max(p for p, name in enumerate(["-", *names]) if name), grid.reaches[rows].max()
    if count > most:
        raise InputError(
            f"Line {grid.lines[top]} has {count} names, but the rows have {most} cells. Put quotes "
            "around names that contain a space, or two spaces between the columns."
        )
