"""Read one sheet of an Excel workbook."""

import datetime
import io
import math
import unicodedata
import warnings
import zipfile
from array import array
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from aa_cvx._util.errors import InputError
from aa_cvx.files.cells import is_number
from aa_cvx.files.grid import Grid, as_rows
from aa_cvx.files.limits import check_bytes
from aa_cvx.files.notes import Notes
from aa_cvx.files.source import SAVE_AS
from aa_cvx.files.text import listed, quoted

_DAMAGED = "The workbook is cut short or damaged. Copy it or save it again."


def read_workbook(content: bytes, sheet: str | None, notes: Notes) -> Grid:
    """Return the cells of the named sheet, or else of the first that has rows of numbers."""
    import openpyxl

    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    except zipfile.BadZipFile as error:
        raise InputError(_DAMAGED) from error
    if not any(member.filename.endswith("workbook.xml") for member in members):
        raise InputError(f"It is a ZIP archive, but not an xlsx workbook. {SAVE_AS}")
    check_bytes(sum(member.file_size for member in members))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
        try:
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        except Exception as error:  # openpyxl lets the errors of several parsers through.
            raise InputError(_DAMAGED) from error
        chosen = _first_table(book, notes) if sheet is None else _named_sheet(book, sheet)
        numbers = array("d")

        def text_rows() -> Iterator[list[str]]:
            for row in _rows(chosen):
                numbers.extend(cell if type(cell) in (int, float) else math.nan for cell in row)
                yield [_as_text(cell) for cell in row]

        rows = as_rows(text_rows())
    return Grid(rows, np.arange(1, len(rows) + 1), np.array(numbers))


def _rows(sheet: Any) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # The size that a sheet declares is often wrong.
    try:
        for row in map(list, sheet.iter_rows(values_only=True)):
            while row and row[-1] is None:
                row.pop()
            yield row
    except Exception as error:
        raise InputError(_DAMAGED) from error


def _named_sheet(book: Any, name: str) -> Any:
    titles = [sheet.title for sheet in book.worksheets]
    folded = [title.casefold() for title in titles]
    if name.casefold() in folded:
        return book.worksheets[folded.index(name.casefold())]
    if name.isdecimal() and 1 <= int(name) <= len(titles):
        return book.worksheets[int(name) - 1]
    raise InputError(f"There is no sheet {quoted(name)}. The sheets are: {listed(titles, 20)}.")


def _first_table(book: Any, notes: Notes) -> Any:
    def has_numbers(sheet: Any) -> bool:
        rows = islice(_rows(sheet), 200)
        return sum(any(is_number(_as_text(cell)) for cell in row) for row in rows) > 1

    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if not visible:
        raise InputError("The workbook shows no sheet of cells. Name a hidden one with --sheet.")
    first, *others = [sheet for sheet in visible if has_numbers(sheet)] or visible[:1]
    if others:
        notes.append(
            f"Read the sheet {quoted(first.title)}. There are also numbers in "
            f"{listed([quoted(sheet.title) for sheet in others])}; choose with --sheet."
        )
    return first


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        cell = cell.date()
    return "" if cell is None else unicodedata.normalize("NFC", str(cell))
