"""Turn a table whose samples stand in its columns."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from aa_cvx._util.text import listed, quoted
from aa_cvx.files.arrays import label_column, matrix_sheet
from aa_cvx.files.choosing import Choice
from aa_cvx.files.grid import Column, Sheet
from aa_cvx.files.guesses import is_plain_index
from aa_cvx.files.head import HEAD_ROWS, are_names
from aa_cvx.files.limits import check_columns, check_memory
from aa_cvx.files.notes import Notes
from aa_cvx.files.request import Request


def transposed(sheet: Sheet, request: Request, notes: Notes) -> Sheet:
    """Make rows of the numeric columns, labelled by their names. A label names the new columns."""
    if sheet.matrix is not None:
        return _transposed_matrix(sheet)
    check_columns(len(sheet.lines), f"Transposed, it has {len(sheet.lines):,} columns")
    cells_only = Request(
        na_values=request.na_values, zero_values=request.zero_values, decimal=request.decimal
    )
    choice = Choice(sheet, cells_only)
    samples = _samples(choice, request, notes)
    labels = sorted({*range(len(choice.names))} - {*samples})
    labels.sort(
        key=lambda p: (-len(choice.column(p).cells().unique()), choice.roles.get(p) != "text")
    )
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


def _samples(choice: Choice, request: Request, notes: Notes) -> list[int]:
    """Return the columns that become rows. The first of numbers may hold names, such as sizes."""
    is_kept = request.keeps(choice.places)
    samples = [
        position
        for position in range(len(choice.names))
        if choice.roles.get(position) in (None, "empty")
        or (is_kept[position] and choice.roles[position] == "index")
    ]
    first, *others = choice.features
    indexes = [p for p, role in choice.roles.items() if role == "index" and p not in samples]
    if others and not indexes and not is_kept[first] and _holds_names(choice, first, others):
        samples.remove(first)
        indexes = [first]
    for position in indexes:
        if not choice.column(position).label and not is_plain_index(choice, position):
            notes.append(
                f"The numbers in {quoted(choice.names[position])} were taken as names. If they are "
                f"a sample, pass --keep-rows {choice.places[position]}."
            )
    return samples


def _holds_names(choice: Choice, first: int, others: list[int]) -> bool:
    """Judge a column as a header of numbers is judged."""
    line, others = choice.reading(first).values, others[:HEAD_ROWS]
    if not np.isfinite(line).all():
        return False
    labels = [choice.column(position).name for position in (first, *others)]
    if first == 0 and not labels[0] and all(labels[1:]):  # The corner above an index is empty.
        return True
    below = np.array([choice.reading(position).values for position in others])
    return are_names(line, below, bool((line == line.round()).all()), labels if labels[0] else [])


def _transposed_matrix(sheet: Sheet) -> Sheet:
    matrix, index = sheet.matrix.T, [c for c in sheet.columns if c.label == "index"]
    if isinstance(matrix, np.ndarray):
        check_memory(matrix.nbytes)
        matrix = np.array(matrix, order="C")
    labels = [label_column("name", sheet.matrix_names)] if any(sheet.matrix_names) else []
    names = index[0].cells().to_pylist() if index else ()
    return replace(matrix_sheet(matrix, names, labels), unit="column")
