"""Read one sheet of a workbook: xlsx with openpyxl, and xls, xlsb and ods with calamine."""

import datetime
import io
import math
import re
import unicodedata
import warnings
import zipfile
from array import array
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from aa_cvx._util.errors import InputError
from aa_cvx._util.text import counted, listed, quoted
from aa_cvx.files.cells import is_number
from aa_cvx.files.grid import Grid, as_rows
from aa_cvx.files.limits import check_cells, check_memory
from aa_cvx.files.names import Names
from aa_cvx.files.notes import Notes
from aa_cvx.files.source import SAVE_AS, Source, failing_as, library

# A formula with no value after it. Text that is empty, t="str", is a value.
_UNSAVED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f\b(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


@dataclass(frozen=True)
class _Tab:
    title: str
    is_visible: bool
    rows: Callable[[], Iterable[Any]]
    unsaved_formulas: Callable[[], list[bytes]] = list


def read_workbook(source: Source, sheet: str | None, notes: Notes) -> Grid:
    """Return the cells of the named sheet, or else of the first that has rows of numbers."""
    content = source.read()
    with failing_as("workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
        tabs = _xlsx_tabs(content) if source.kind == "xlsx" else _calamine_tabs(content)
        chosen = _first_table(tabs, notes) if sheet is None else _named_sheet(tabs, sheet)
        numbers = array("d")

        def text_rows() -> Iterator[list[str]]:
            for count, row in enumerate(map(list, chosen.rows()), 1):
                while row and row[-1] in (None, ""):
                    row.pop()
                numbers.extend(cell if type(cell) in (int, float) else math.nan for cell in row)
                if not count % 256:
                    check_cells(len(numbers), f"Its first {count:,} rows have {len(numbers):,}")
                    check_memory(64 * len(numbers))
                yield [_as_text(cell) for cell in row]

        rows = as_rows(text_rows())
        if unsaved := chosen.unsaved_formulas():
            notes.cause = (
                f"No value was saved with {counted(len(unsaved), 'formula')} (the first in "
                f"{unsaved[0].decode()}), so those cells are empty. Open the workbook in a "
                "spreadsheet, and save it again."
            )
            notes.doubt(notes.cause)
    return Grid(rows, np.arange(1, len(rows) + 1), np.array(numbers))


def _xlsx_tabs(content: bytes) -> list[_Tab]:
    import openpyxl

    def rows(sheet: Any) -> Iterable[Any]:
        sheet.reset_dimensions()  # The size that a sheet declares is often wrong.
        return sheet.iter_rows(values_only=True)

    def unsaved(sheet: Any) -> list[bytes]:
        return _UNSAVED.findall(zipfile.ZipFile(io.BytesIO(content)).read(sheet._worksheet_path))

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    return [
        _Tab(s.title, s.sheet_state == "visible", partial(rows, s), partial(unsaved, s))
        for s in book.worksheets
    ]


def _calamine_tabs(content: bytes) -> list[_Tab]:
    calamine = library("python_calamine", "an xls, xlsb or ods workbook")

    def rows(title: str) -> Iterator[list[Any]]:
        for row in book.get_sheet_by_name(title).to_python(skip_empty_area=False):
            # Every number comes as a float, but a label such as a postcode has no decimals.
            yield [int(c) if isinstance(c, float) and c.is_integer() else c for c in row]

    try:
        book = calamine.load_workbook(io.BytesIO(content))
    except calamine.CalamineError as error:
        raise InputError(
            "It is a document, or a workbook that is damaged, too large, too old or "
            f"password-protected. {SAVE_AS}"
        ) from error
    return [
        _Tab(
            sheet.name,
            sheet.visible == calamine.SheetVisibleEnum.Visible,
            partial(rows, sheet.name),
        )
        for sheet in book.sheets_metadata
        if sheet.typ == calamine.SheetTypeEnum.WorkSheet
    ]


def _named_sheet(tabs: list[_Tab], name: str) -> _Tab:
    titles = [tab.title for tab in tabs]
    if (position := Names(titles).position(name)) is None:
        raise InputError(f"There is no sheet {quoted(name)}. The sheets are: {listed(titles, 20)}.")
    return tabs[position]


def _first_table(tabs: list[_Tab], notes: Notes) -> _Tab:
    def has_numbers(tab: _Tab) -> bool:
        rows = islice(tab.rows(), 200)
        return sum(any(is_number(_as_text(cell)) for cell in row) for row in rows) > 1

    visible = [tab for tab in tabs if tab.is_visible]
    if not visible:
        raise InputError("The workbook shows no sheet of cells. Name a hidden one with --sheet.")
    first, *others = [tab for tab in visible if has_numbers(tab)] or visible[:1]
    if others:
        notes.append(
            f"Read the sheet {quoted(first.title)}. There are also numbers in "
            f"{listed([quoted(tab.title) for tab in others])}; choose with --sheet."
        )
    return first


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        cell = cell.date()
    return "" if cell is None else unicodedata.normalize("NFC", str(cell))
