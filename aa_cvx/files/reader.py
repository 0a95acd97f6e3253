"""The one reader of tables, for every format and every command."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aa_cvx._util.atomic import PathLike
from aa_cvx._util.checks import as_floats
from aa_cvx._util.errors import InputError, warn
from aa_cvx.files.arrays import array_sheet, read_npy, read_parquet
from aa_cvx.files.choosing import Choice, Request
from aa_cvx.files.decoding import decode
from aa_cvx.files.delimited import split_text
from aa_cvx.files.gaps import POLICIES, close_gaps
from aa_cvx.files.grid import Sheet
from aa_cvx.files.layout import find_table
from aa_cvx.files.notes import Notes
from aa_cvx.files.source import open_source
from aa_cvx.files.table import Table
from aa_cvx.files.text import terminal_safe
from aa_cvx.files.workbook import read_workbook

_MARKS = {None: None, ".": ".", "point": ".", ",": ",", "comma": ","}


def read_table(
    source: PathLike,
    *,
    columns: Sequence[str | int] | None = None,
    labels: Sequence[str | int] = (),
    weights: str | int | None = None,
    like: Sequence[str] | None = None,
    missing: str = "drop",
    means: ArrayLike | None = None,
    na_values: Sequence[str] = (),
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read the numbers of a CSV, TSV, xlsx, Parquet or npy file, gzipped or not.

    Whatever is not given is worked out from the file. Each guess that could change the result
    gives a warning. Messages name the command line's flags, which match these parameters.

    Parameters
    ----------
    source : path
        ``"-"`` is standard input.
    columns : sequence of str or int, optional
        The columns to use: names, numbers from 1, or ranges such as ``"2..5"``. By default, all
        but text, dates and indexes.
    labels : sequence of str or int
        Columns to keep as labels even if they hold numbers.
    weights : str or int, optional
        The column of row weights.
    like : sequence of str, optional
        A model's columns. They are found by name, or by position if the file has no header.
    missing : {"drop", "mean", "error"}
        Leave out rows with missing values, fill in their columns' means, or refuse them.
    means : array-like of shape (d,), optional
        The means to fill in, in place of this file's.
    na_values : sequence of str
        More cells that mean "missing", such as ``"-999"``.
    header : int, optional
        The line that holds the column names, from 1; 0 if there is none.
    delimiter : str, optional
        One character, ``"tab"`` or ``"space"``.
    decimal : {"point", "comma"}, optional
    encoding : str, optional
    sheet : str, optional
        A workbook's sheet, by name or by number from 1.

    Returns
    -------
    Table

    Raises
    ------
    InputError
        If the file cannot be read without doubt. The message names the place and the remedy.
    """
    if missing not in POLICIES:
        raise InputError(f"missing must be one of {', '.join(POLICIES)}, but is {missing!r}.")
    if decimal not in _MARKS:
        raise InputError(f"decimal must be point or comma, but is {decimal!r}.")
    columns, labels, na_values = _as_list(columns), _as_list(labels), _as_list(na_values)
    request = Request(columns, labels, weights, like, _MARKS[decimal], [*map(str, na_values)])
    name = "standard input" if os.fspath(source) == "-" else terminal_safe(os.fspath(source))
    notes = Notes()
    try:
        kind, content = open_source(source)
        if kind == "npy":
            array = read_npy(content)
            if mapped := _as_it_is(array, name, request):
                return mapped
            found = array_sheet(array)
        elif kind == "parquet" or isinstance(content, Path):
            found = read_parquet(content)
        elif kind == "xlsx":
            found = find_table(read_workbook(content, sheet, notes), header, like, None, notes)
        else:
            grid, delimiter = split_text(decode(content, encoding, notes), delimiter, notes)
            found = find_table(grid, header, like, delimiter, notes)
            del grid
        del content
        table = _assemble(found, name, request, missing, means, notes)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    for note, category in notes.entries:
        warn(f"{name}: {note}", category)
    return replace(table, notes=tuple(f"{name}: {note}" for note, _ in notes.entries))


def _as_list(choices: Any) -> Any:
    return [choices] if isinstance(choices, str | int) else choices


def _as_it_is(array: np.ndarray, name: str, request: Request) -> Table | None:
    """Wrap a whole finite matrix without copying it, if nothing is to be taken out."""
    picks = request.columns is not None or request.weights is not None
    if array.dtype.names or picks or request.labels or request.na_values:
        return None
    names = tuple(f"x{position + 1}" for position in range(array.shape[1]))
    like = names if request.like is None else tuple(request.like)
    if len(like) != len(names) or (like != names and set(like) == set(names)):
        return None
    step = max(1, 2**20 // len(names))
    if not all(np.isfinite(array[i : i + step]).all() for i in range(0, len(array), step)):
        return None
    return Table(name, array, names, False, range(1, len(array) + 1), range(len(array)))


def _assemble(
    sheet: Sheet,
    name: str,
    request: Request,
    missing: str,
    means: ArrayLike | None,
    notes: Notes,
) -> Table:
    if not len(sheet.lines):
        raise InputError("It has column names, but no rows of data.")
    choice = Choice(sheet, request, notes)
    d = len(choice.features)
    for wanted in (request.like, means):
        if wanted is not None and np.size(wanted) != d:
            raise InputError(f"It has {d} columns to use, but the model has {np.size(wanted)}.")
    used = choice.features + ([] if choice.weights is None else [choice.weights])
    names = [choice.names[position] for position in used]
    values = np.array([choice.numbers(position) for position in used]).T
    if choice.weights is not None and (values[:, d] < 0).any():
        place = choice.place(int((values[:, d] < 0).argmax()), choice.weights)
        raise InputError(f"{place}: a weight cannot be negative.")
    fill = np.full(d, np.nan) if means is None else as_floats(means, "means")
    kept = close_gaps(values, names, missing, fill, d, lambda i, j: choice.place(i, used[j]), notes)
    values = values if kept.all() else values[kept]
    return Table(
        source=name,
        values=np.ascontiguousarray(values[:, :d]),
        columns=tuple(names[:d]),
        has_header=choice.has_header,
        lines=sheet.lines,
        kept=np.flatnonzero(kept),
        unit=sheet.unit,
        weights=None if choice.weights is None else values[:, d].copy(),
        labels={
            choice.names[position]: choice.columns[position].cells().to_numpy(zero_copy_only=False)
            for position, role in choice.roles.items()
            if role in ("text", "date", "index", "label")
        },
        roles={choice.names[position]: role for position, role in choice.roles.items()},
    )
