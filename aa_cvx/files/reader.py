"""The one reader of tables, for every format and every command."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from aa_cvx._util.atomic import PathLike
from aa_cvx._util.errors import InputError, warn
from aa_cvx._util.text import spans, terminal_safe
from aa_cvx.files.arrays import array_sheet, read_npy, read_parquet
from aa_cvx.files.assembly import assemble
from aa_cvx.files.grid import Sheet
from aa_cvx.files.layout import find_table
from aa_cvx.files.notes import Notes
from aa_cvx.files.request import Request
from aa_cvx.files.source import Source, open_source, unpacked
from aa_cvx.files.table import Table
from aa_cvx.files.text_files import read_text
from aa_cvx.files.transposing import transposed
from aa_cvx.files.workbook import read_workbook


def read_table(
    source: PathLike,
    *,
    columns: Sequence[str | int] | None = None,
    exclude: Sequence[str | int] = (),
    labels: Sequence[str | int] = (),
    weights: str | int | None = None,
    like: Sequence[str] | None = None,
    missing: str = "drop",
    means: ArrayLike | None = None,
    na_values: Sequence[str] = (),
    zero_values: Sequence[str] = (),
    header: int | None = None,
    skip_rows: Sequence[str | int] = (),
    keep_rows: Sequence[str | int] = (),
    transpose: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    drop_zero_rows: bool = False,
) -> Table:
    """Read the numbers of a text file, a workbook, or a file of R, MATLAB, NumPy and others.

    Whatever is not given is worked out from the file. Each guess that could change the result
    gives a warning. Messages name the command line's flags, which match these parameters.

    Parameters
    ----------
    source : path
        ``"-"`` is standard input.
    columns : sequence of str or int, optional
        The columns to use: names, numbers from 1, or ranges such as ``"2..5"``. By default, all
        but text, dates and indexes.
    exclude : sequence of str or int
        Columns to leave out altogether.
    labels : sequence of str or int
        Columns to keep as labels even if they hold numbers.
    weights : str or int, optional
        The column of row weights.
    like : sequence of str, optional
        A model's columns. They are found by name, or by position if the file has no header.
    missing : {"drop", "mean", "model", "error"}
        Leave out rows with missing values, fill in their columns' means, keep the gaps as NaN for
        the model, or refuse them.
    means : array-like of shape (d,), optional
        The means to fill in, in place of this file's.
    na_values : sequence of str
        More cells that mean "missing", such as ``"-999"``.
    zero_values : sequence of str
        Cells that mean zero, such as ``"-"`` or ``"ND"``.
    header : int, optional
        The line that holds the column names, from 1; 0 if there is none.
    skip_rows : sequence of int or str
        Lines to skip, numbered from 1 as in messages, or ranges such as ``"2..5"`` and ``"90.."``.
    keep_rows : sequence of int or str
        Lines that are data, even if they look like totals, units or notes.
    transpose : bool, optional
        Whether each column of the file is a sample. By default it is not, with a warning if the
        shape suggests otherwise.
    delimiter : str, optional
        One character, ``"tab"`` or ``"space"``.
    decimal : {"point", "comma"}, optional
        The decimal mark.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1251"``.
    sheet : str, optional
        A workbook's sheet, or one of several tables in another file, by name or by number from 1.
    drop_zero_rows : bool
        Whether a row whose values are all zero, such as a masked pixel, is left out as missing.

    Returns
    -------
    Table

    Raises
    ------
    InputError
        If the file cannot be read without doubt. The message names the place and the remedy.
    """
    options = dict(locals())
    return read_as(options.pop("source"), Request(**options))


def read_as(source: PathLike, *requests: Request) -> Table:
    """Read a table by the first of the requests that suits it, or raise the first one's error."""
    name = "standard input" if os.fspath(source) == "-" else terminal_safe(os.fspath(source))
    opened, errors = None, []
    for request in requests:
        notes = Notes()
        try:
            opened = opened or open_source(source)
            table = _table(_sheet(opened, request, notes), name, request, notes)
        except InputError as error:
            errors.append((f"{name}: {error} {notes.cause}".rstrip(), error))
            continue
        for note in notes.entries:
            warn(f"{name}: {note.text}", note.category)
        texts = tuple(f"{name}: {note.text}" for note in notes.entries)
        doubts = tuple(f"{name}: {note.text}" for note in notes.entries if note.is_doubt)
        return replace(table, notes=texts, doubts=doubts)
    raise InputError(errors[0][0]) from errors[0][1]


def _table(sheet: Sheet, name: str, request: Request, notes: Notes) -> Table:
    """Assemble the table, with just the rows that a saved model was fitted to if there is one."""
    earlier = list(notes.entries)
    table = assemble(sheet, name, request, notes)
    if request.n_rows is None:
        return table
    if request.surplus is not None and len(table.kept) > request.n_rows:
        lines = np.asarray(table.lines)[table.kept][request.surplus(table.values)]
        notes.entries = earlier
        notes.append(f"Skipped {spans(lines, sheet.unit)}, which the fit did not have.")
        table = assemble(sheet.without(np.isin(sheet.lines, lines)), name, request, notes)
    if len(table.kept) != request.n_rows:
        raise InputError(f"It has {len(table.kept):,} rows, but the fit had {request.n_rows:,}.")
    return table


def _sheet(source: Source, request: Request, notes: Notes) -> Sheet:
    """Read any format, with a sample in each row and without the rows that are to be skipped."""
    source, name = unpacked(source, request.sheet)
    # What is said of rows and columns means those of the transposed table.
    before = (
        replace(request, skip_rows=(), keep_rows=(), like=None) if request.transpose else request
    )
    is_loose = source.kind in ("text", "xlsx", "xls")
    if source.kind == "text":
        sheet = read_text(source, before, notes)
    elif is_loose:
        sheet = find_table(read_workbook(source, name, notes), before, None, notes)
    elif source.kind == "parquet":
        sheet = read_parquet(source)
    elif source.kind == "npy":
        sheet = array_sheet(read_npy(source), request.transpose, notes)
    else:
        from aa_cvx.files.containers import read_container

        sheet = read_container(source, name, request.transpose, notes)
    if request.transpose and sheet.image_shape is None:
        sheet = transposed(sheet, request, notes)
    elif is_loose:  # Its lines were skipped before the header was sought.
        return sheet
    return sheet.without(request.skips(sheet.lines, sheet.unit))
