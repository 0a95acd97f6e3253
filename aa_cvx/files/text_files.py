"""Read a text file. A large one whose rows are all plain goes straight into numbers."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aa_cvx._util.errors import InputError
from aa_cvx.files.cells import DASHES, MISSING
from aa_cvx.files.choosing import Choice
from aa_cvx.files.decoding import decode
from aa_cvx.files.delimited import split_text
from aa_cvx.files.grid import Column, Sheet, as_mask
from aa_cvx.files.head import HEAD_ROWS
from aa_cvx.files.layout import find_table
from aa_cvx.files.limits import MOST_COLUMNS, check_cells, check_columns, check_memory, check_shape
from aa_cvx.files.notes import Notes
from aa_cvx.files.request import Request
from aa_cvx.files.source import Source

# A longer file is judged by this much of its start.
_START_BYTES = 2**20
_FEWEST_START_ROWS = 20
# The memory that each way of reading takes, for each line, cell and byte of the file.
_PLAIN_COST, _LOOSE_COST = (120, 20, 0), (120, 48, 4)


def read_text(source: Source, request: Request, notes: Notes) -> Sheet:
    """Return the table in a text file."""
    start = source.start(_START_BYTES + 1)
    _check_widths(start, *_separators(start, request.delimiter))
    if len(start) > _START_BYTES:
        first = _first_rows(start, request, start_notes := Notes())
        lines, cells, size = _count(source, start, first, request)
        if request.transpose:  # Even if every other line is empty.
            check_columns(lines // 2 - HEAD_ROWS, f"Transposed, its {lines:,} lines are columns")
        if first is not None and (sheet := _read_plain(source, first, lines, request)):
            notes.entries += start_notes.entries
            return sheet
        check_memory(np.dot(_LOOSE_COST, (lines, cells, size)))
    return _read_loose(source.read(), request, notes)


def _read_loose(content: bytes, request: Request, notes: Notes) -> Sheet:
    grid, delimiter = split_text(decode(content, request.encoding, notes), request.delimiter, notes)
    del content
    return find_table(grid, request, delimiter, notes)


def _first_rows(start: bytes, request: Request, notes: Notes) -> Sheet | None:
    """Read the whole lines of a file's start, if it is UTF-8 and they go on like a table."""
    if request.skip_rows:
        return None
    lines = start.split(b"\n")[:-1][: 2 * HEAD_ROWS]
    content = b"\n".join([*lines, b""])
    if request.encoding not in (None, "utf-8", "utf8") or re.search(rb"\0|\r(?!\n)", content):
        return None
    try:
        content.decode()
        sheet = _read_loose(content, request, notes)
    except (UnicodeError, InputError):
        return None
    is_long = len(sheet.lines) >= _FEWEST_START_ROWS and sheet.lines[-1] == len(lines)
    return sheet if is_long else None


def _separators(start: bytes, delimiter: str | None) -> tuple[bytes, bytes]:
    """Return the bytes that part the cells and the lines, which are the commonest by default."""
    known = [delimiter.encode()[:1]] if delimiter and len(delimiter) == 1 else []
    gap = max(known or (b",", b";", b"\t", b"|", b" "), key=start.count)
    return gap, max((b"\n", b"\r"), key=start.count)


def _count_gaps(codes: np.ndarray, delimiter: bytes) -> int:
    """Count the delimiters. A run of spaces is one."""
    is_gap = codes == ord(delimiter)
    return int(np.count_nonzero(is_gap[1:] > is_gap[:-1] if delimiter == b" " else is_gap))


def _check_widths(chunk: bytes, delimiter: bytes, line_end: bytes) -> None:
    """Refuse a line of too many cells before it is split."""
    codes = np.frombuffer(chunk, np.uint8)
    ends = np.r_[0, np.flatnonzero(codes == ord(line_end)), len(codes)]
    for line in np.flatnonzero(np.diff(ends) >= MOST_COLUMNS):
        cells = 1 + _count_gaps(codes[ends[line] : ends[line + 1]], delimiter)
        check_columns(cells - 1, f"One line has at least {cells:,} cells")  # The last may be empty.


def _count(
    source: Source, start: bytes, first: Sheet | None, request: Request
) -> tuple[int, int, int]:
    """Count the lines, the cells and the bytes without keeping any, and stop at a limit."""
    delimiter, line_end = _separators(start, first.delimiter if first else request.delimiter)
    cost = _LOOSE_COST if first is None else _PLAIN_COST
    lines = gaps = size = 0
    for chunk, times in source.chunks():
        _check_widths(chunk, delimiter, line_end)
        codes = np.frombuffer(chunk, np.uint8)
        gaps += _count_gaps(codes, delimiter)
        lines += int(np.count_nonzero(codes == ord(line_end)))
        size += len(chunk)
        if source.packing:  # Unpacking the rest would take long.
            check_cells(lines + gaps, f"Its first {lines:,} lines have {lines + gaps:,} cells")
            check_memory(times * np.dot(cost, (lines, lines + gaps, size)))
    lines += not chunk.endswith(line_end)
    check_cells(lines + gaps, f"Its {lines:,} lines have {lines + gaps:,} cells")
    check_memory(np.dot(cost, (lines, lines + gaps, size)))
    return lines, lines + gaps, size


def _read_plain(source: Source, first: Sheet, most_rows: int, request: Request) -> Sheet | None:
    """Read on as the `first` rows went, or return None at any line that needs a closer look."""
    from pyarrow import csv

    delimiter, names = first.delimiter or "", [str(p) for p in range(len(first.columns))]
    if not re.fullmatch(r"[\t!-~]", delimiter) or not (types := _types(first, request)):
        return None
    mark, numeric = types
    missing = [*(MISSING - DASHES), *request.na_values]
    options = {
        "read_options": csv.ReadOptions(column_names=names),
        "parse_options": csv.ParseOptions(delimiter=delimiter),
        "convert_options": csv.ConvertOptions(
            column_types={n: numeric.get(int(n), pa.large_string()) for n in names},
            null_values=[spell(cell) for cell in missing for spell in (str, str.upper, str.title)],
            decimal_point=mark,
        ),
    }
    check_shape(most_rows - first.lines[0] + 1, len(names))
    numbers = {position: np.empty(most_rows) for position in numeric}
    texts: dict[int, list[pa.Array]] = {int(n): [] for n in names if int(n) not in numeric}
    count, text_bytes = 0, 0
    for block in _whole_lines(source, int(first.lines[0]) - 1):
        try:
            part = csv.read_csv(pa.BufferReader(block), **options)
        except pa.ArrowInvalid:
            return None
        if len(part) != np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")):
            return None  # An empty line or a cell of several, so the line numbers would be wrong.
        has_number = np.zeros(len(part), dtype=bool)
        for position, column in numbers.items():
            column[count : count + len(part)] = values = part[position].to_numpy()
            has_number |= values == values
        for position, parts in texts.items():
            parts.append(cells := pc.utf8_trim_whitespace(part[position].combine_chunks()))
            if pc.any(pc.match_substring_regex(cells, '^"|[\\x00\r\n\ufeff]')).as_py():
                return None
            check_memory(3 * (text_bytes := text_bytes + cells.nbytes))
        # A row without numbers is data if it has a label and is not the last. Or it is in doubt.
        if not has_number.all():
            labelled = [as_mask(pc.not_equal(parts[-1], "")) for parts in texts.values()]
            if not np.any([has_number, *labelled], axis=0).all() or not has_number[-1]:
                return None
        count += len(part)
    columns = [
        Column(column.name, numbers=numbers[position][:count])
        if position in numbers
        else Column(column.name, _composed(pa.concat_arrays(texts.pop(position))))
        for position, column in enumerate(first.columns)
    ]
    return replace(first, columns=columns, lines=np.arange(count) + first.lines[0])


def _types(first: Sheet, request: Request) -> tuple[str, dict[int, pa.DataType]] | None:
    """Return the decimal mark, and the type of each column whose text will not be needed."""
    try:
        choice = Choice(first, request)
    except InputError:
        return None
    readings = {p: choice.reading(p) for p in choice.numeric}
    marks = {reading.mark for reading in readings.values()} - {None}
    if first.delimiter == ",":
        marks.add(".")
    if len(marks) > 1 or request.zero_values or request.transpose:
        return None
    # Where no cell has shown the mark yet, a later 1.234 must not be taken on trust.
    kind = pa.float64() if marks else pa.int64()
    numeric = {
        choice.places[p] - 1: kind
        for p in readings
        if choice.roles.get(p) != "label"
        and not pc.any(pc.match_substring_regex(choice.column(p).cells(), r"^[0+]\d+$")).as_py()
    }
    return (marks.pop() if marks else None) or ".", numeric


def _whole_lines(source: Source, skipped: int) -> Iterator[bytes]:
    """Yield blocks of whole lines, without the first `skipped` or any empty ones at the end."""
    rest = b""
    for number, (chunk, _) in enumerate(source.chunks()):
        if number == 0:
            chunk = chunk.removeprefix(b"\xef\xbb\xbf").split(b"\n", skipped)[-1]
        text = rest + chunk
        end = text.rfind(b"\n", 0, len(text) - 64) + 1
        if end:
            yield text[:end]
        rest = text[end:]
    yield rest.rstrip(b"\r\n") + b"\n"


def _composed(cells: pa.Array) -> pa.Array:
    if pc.all(pc.string_is_ascii(cells)).as_py():
        return cells
    return pa.array([unicodedata.normalize("NFC", c) for c in cells.to_pylist()], pa.large_string())
