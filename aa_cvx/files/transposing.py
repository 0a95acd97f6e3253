"""Turn a table whose samples stand in its columns."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from aa_cvx._util.text import listed, quoted
from aa_cvx.files.arrays import label_column, matrix_sheet
from aa_cvx.files.choosing import Choice
from aa_cvx.files.grid import Column, Sheet
from aa_cvx.files.limits import check_memory, check_shape
from aa_cvx.files.notes import Notes
from aa_cvx.files.request import Request


def transposed(sheet: Sheet, request: Request, notes: Notes) -> Sheet:
    """Make rows of the numeric columns, labelled by their names. A label names the new columns."""
    if sheet.matrix is not None:
        return _transposed_matrix(sheet)
    cells_only = Request(
        na_values=request.na_values, zero_values=request.zero_values, decimal=request.decimal
    )
    choice = Choice(sheet, cells_only)
    samples = sorted(
        [*choice.features, *(p for p, role in choice.roles.items() if role == "empty")]
    )
    check_shape(len(samples), len(sheet.lines))
    labels = [position for position in choice.roles if position not in samples]
    labels.sort(key=lambda p: (-len(choice.column(p).cells().unique()), choice.roles[p] != "text"))
    names = choice.column(labels[0]).cells().to_pylist() if labels else [""] * len(sheet.lines)
    if labels[1:]:
        others = listed([quoted(choice.names[position]) for position in labels[1:]])
        notes.append(f"{quoted(choice.names[labels[0]])} names the columns; left out {others}.")
    for position in samples:
        choice.require_mark(position)
    notes.entries += choice.notes.entries
    numbers = np.column_stack([choice.reading(position).values for position in samples])
    columns = [Column(name, numbers=row) for name, row in zip(names, numbers, strict=True)]
    for row in np.flatnonzero(np.any([choice.reading(p).words for p in samples], axis=0)).tolist():
        text = pa.array([choice.cell(row, position) for position in samples], pa.large_string())
        columns[row] = replace(columns[row], text=text)
    if choice.has_header:
        columns.append(label_column("name", [choice.names[position] for position in samples]))
    return Sheet(columns, np.array(choice.places)[samples], "column", sheet.delimiter)


def _transposed_matrix(sheet: Sheet) -> Sheet:
    matrix, index = sheet.matrix.T, [c for c in sheet.columns if c.label == "index"]
    if isinstance(matrix, np.ndarray):
        check_memory(matrix.nbytes)
        matrix = np.array(matrix, order="C")
    labels = [label_column("name", sheet.matrix_names)] if any(sheet.matrix_names) else []
    names = index[0].cells().to_pylist() if index else ()
    return replace(matrix_sheet(matrix, names, labels), unit="column")
