"""Find the table among a grid's rows: its header, and what stands above and below it."""

import re
from collections.abc import Sequence

import numpy as np

from aa_cvx._util.errors import InputError, NoHeaderWarning
from aa_cvx.files.cells import MISSING, any_number, is_number
from aa_cvx.files.grid import Grid, Sheet
from aa_cvx.files.notes import Notes
from aa_cvx.files.text import quoted

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totale|mean|average|итого|合计):?", re.I)
_HEAD_ROWS, _HEAD_CELLS = 400, 40_000


class _Head:
    """The first rows' cells, sorted into numbers, words and gaps."""

    def __init__(self, grid: Grid) -> None:
        count = min(len(grid), _HEAD_ROWS, max(12, _HEAD_CELLS // grid.width))
        self.rows = [grid.row(index) for index in range(count)]
        self.values = np.array([[any_number(cell) for cell in row] for row in self.rows])
        self.numbers = ~np.isnan(self.values)
        filled = np.array([[cell.lower() not in MISSING for cell in row] for row in self.rows])
        self.words = filled & ~self.numbers
        self.comments = np.array([row[0].startswith(("#", "```")) for row in self.rows])
        # Judge the columns by the later rows that have numbers, which are below any title.
        body = np.flatnonzero(self.numbers.any(axis=1))
        body = body[len(body) // 2 :]
        self.numeric = self.numbers[body].sum(axis=0) > self.words[body].sum(axis=0)

    def first_data_row(self) -> int | None:
        """Return the first row with numbers in most of the numeric columns."""
        numbers = self.numbers[:, self.numeric].sum(axis=1)
        found = np.flatnonzero(2 * numbers > self.numeric.sum())
        return int(found[0]) if len(found) else None


def find_table(
    grid: Grid,
    header: int | None,
    like: Sequence[str] | None,
    delimiter: str | None,
    notes: Notes,
) -> Sheet:
    """Return the table's columns.

    `header` is the line of the names, 0 for none, or None to look, first for the names in `like`.
    A workbook has no `delimiter`.
    """
    if not len(grid):
        raise InputError("It is empty.")
    head, unit = _Head(grid), "line" if delimiter else "row"
    if header is None and like and any(map(is_number, like)):  # Such names pass for data.
        lines = (
            line for line, row in zip(grid.lines, head.rows, strict=False) if {*like} <= {*row}
        )
        header = next(lines, None)
    if header is None:
        top, first = _find_header(grid, head, unit, notes)
    elif header == 0:
        top, first = None, 0
    elif header in grid.lines:
        top = int(np.searchsorted(grid.lines, header))
        first = top + 1
    else:
        raise InputError(f"--header points to {unit} {header}, which is empty or past the end.")
    if top is not None and _holds_units(head, first):
        notes.append(f"Skipped {unit} {grid.lines[first]}, which looks like units under the names.")
        first += 1
    rows = np.arange(first, _find_end(grid, head, first, unit, notes))
    if delimiter and grid.width > 1:
        lone = rows[grid.lengths[rows] == 1]
        rows = np.setdiff1d(rows, [row for row in lone if grid.row(row)[0].startswith("#")])
    if not len(rows):
        raise InputError("It has column names, but no rows of data.")
    names = [""] * grid.width if top is None else _names(grid, top, rows)
    if delimiter:
        _refuse_long_rows(grid, top, rows)
    columns = [grid.column(position, rows, name) for position, name in enumerate(names)]
    return Sheet(columns, grid.lines[rows], unit, delimiter)


def _find_header(grid: Grid, head: _Head, unit: str, notes: Notes) -> tuple[int | None, int]:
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
    if top is None and _numbers_as_names(head, data):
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
    start = data if top is None else top
    if not head.comments[:start].all():
        notes.append(
            f"Skipped what stands above {unit} {grid.lines[start]} "
            f"({quoted(next(filter(None, head.rows[0])))}). "
            "If the column names are elsewhere, say where with --header."
        )
    return top, start + (top is not None)


def _is_as_wide(grid: Grid, head: _Head, row: int, other: int) -> bool:
    is_title = grid.reaches[row] == 1 and head.words[row, 0]
    return bool(grid.lengths[row] == grid.lengths[other] and not is_title)


def _numbers_as_names(head: _Head, row: int) -> bool:
    """Recognise years, wavelengths or pandas' 0, 1, 2, … as names, where no other row is alike."""
    places = head.numbers[row] & head.numeric
    names, below = head.values[row, places], head.values[row + 1 :, places]
    below = below[~np.isinf(below).any(axis=1)]
    if not len(below) or not np.isfinite(names).all():
        return False
    steps = np.diff(names)
    if not ((steps > 0).all() or (steps < 0).all()):
        return False
    whole = bool((names == names.round()).all())
    if head.rows[row][0] == "" and all(cells[0] for cells in head.rows[row + 1 :]):
        return whole or len(names) > 3  # The corner above an index is empty.
    if whole and head.words[row, head.numeric].any():
        return True
    # Names lie outside their columns' values, or are whole where those are not.
    low, high = np.fmin.reduce(below), np.fmax.reduce(below)
    far = (names > high + (high - low)) | (names < low - (high - low))
    fractions = whole and np.mean(below != below.round()) > 0.5
    counts = len(names) > 1 and names[0] in (0, 1) and (steps == 1).all()
    years = len(names) > 1 and whole and names.min() >= 1800 and names.max() <= 2200
    if counts:
        return bool(fractions or (len(names) > 3 and not (below == names).all(axis=1).any()))
    return bool((years and (fractions or far.all())) or (len(names) > 4 and far.mean() > 0.9))


def _holds_units(head: _Head, row: int) -> bool:
    """Recognise a row with no number, and with units or dashes in most numeric columns."""
    if row + 1 >= len(head.rows) or head.numbers[row].any() or not head.numeric.any():
        return False
    cells = np.array(head.rows[row])[head.numeric]
    if all(re.fullmatch(r"[(\[].*[)\]]", cell) for cell in cells):
        return True
    dashes = (cells == "-") & (not head.words[row].any())
    units = (head.words[row, head.numeric] | dashes).sum()
    return bool(units >= 2 and 2 * units >= len(cells))


def _find_end(grid: Grid, head: _Head, first: int, unit: str, notes: Notes) -> int:
    """Return where the data end, before any footnotes and totals."""
    end = len(grid)
    while end - first > 1:
        row = end - 1
        cells = grid.row(row)
        apart = grid.lines[row] - grid.lines[row - 1] > 1 or grid.lengths[row] < grid.lengths[first]
        is_text = cells[0].lower() not in MISSING and not is_number(cells[0])
        is_note = is_text and grid.reaches[row] == 1 < grid.width and (apart or head.numeric[0])
        if not is_note and not _is_total(grid, first, row):
            break
        what = "a note" if is_note else "a row of totals"
        if not cells[0].startswith(("#", "```")):
            notes.append(
                f"Skipped {unit} {grid.lines[row]} ({quoted(next(filter(None, cells)))}), "
                f"which looks like {what} below the table."
            )
        end = row
    return end


def _is_total(grid: Grid, first: int, row: int) -> bool:
    """Tell whether a row calls itself a total or a mean, and is one in some column."""
    cells = grid.row(row)
    if not any(_TOTAL.fullmatch(cell) for cell in cells):
        return False
    for position in [p for p, cell in enumerate(cells) if is_number(cell)][:8]:
        above = grid.column(position, np.arange(first, row), "").cells().to_pylist()
        values = np.array([any_number(cell) for cell in above])
        values = values[np.isfinite(values)]
        for part in (values, values[:-1]):  # The row above may be a total as well.
            totals = [part.sum(), part.mean()] if len(part) > 1 else []
            if np.isclose(totals, any_number(cells[position]), rtol=5e-3, atol=0).any():
                return True
    return False


def _lacks_index_name(grid: Grid, top: int, rows: np.ndarray) -> bool:
    """Recognise R's write.table, whose header is one cell short of every row."""
    length = grid.lengths[top] + 1
    if not ((grid.lengths[rows] == length).all() and (grid.reaches[rows] == length).any()):
        return False
    return len(grid.column(0, rows, "").cells().unique()) == len(rows)


def _names(grid: Grid, top: int, rows: np.ndarray) -> list[str]:
    names = grid.row(top)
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
