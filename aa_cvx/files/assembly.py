"""From a sheet to a `Table`: the rows and columns that count, as one matrix."""

from typing import Any

import numpy as np
import pyarrow as pa

from aa_cvx._util.checks import as_floats
from aa_cvx._util.errors import InputError
from aa_cvx._util.text import quoted
from aa_cvx.files.cells import any_number
from aa_cvx.files.choosing import Choice
from aa_cvx.files.doubts import doubt_cells, doubt_codes
from aa_cvx.files.grid import Sheet
from aa_cvx.files.guesses import note_guesses
from aa_cvx.files.limits import check_memory
from aa_cvx.files.missing import cells_where, close_gaps, nonzero_rows
from aa_cvx.files.notes import Notes
from aa_cvx.files.numbers import replace_codes
from aa_cvx.files.request import Request
from aa_cvx.files.summaries import summary_rows
from aa_cvx.files.table import Table, telling_labels

_BLOCK_CELLS = 2**17


def assemble(sheet: Sheet, name: str, request: Request, notes: Notes) -> Table:
    """Choose the columns, skip the summaries, close the gaps, and note what is in doubt."""
    if not len(sheet.lines):
        raise InputError("It has column names, but no rows of data.")
    choice = Choice(sheet, request)
    if (skipped := summary_rows(choice, notes)).any():  # They may have hidden a column's kind.
        choice = Choice(sheet := sheet.without(skipped), request)
    values, is_whole = (_stacked(choice), False) if sheet.matrix is None else _from_matrix(choice)
    d = len(choice.features)
    for wanted in (request.like, request.means):
        if wanted is not None and np.size(wanted) != d:
            raise InputError(f"It has {d:,} columns to use, but the model has {np.size(wanted):,}.")
    used, weights = list(choice.features), None
    if choice.weights is not None:
        used, weights = [*used, choice.weights], choice.numbers(choice.weights).copy()
        if (weights < 0).any():
            cell = choice.place(int((weights < 0).argmax()), choice.weights)
            raise InputError(f"{cell}: a weight cannot be negative.")
    names = [choice.names[position] for position in used]
    notes.entries += choice.notes.entries
    note_guesses(choice, notes)
    if not request.is_result:
        if sheet.matrix is None:
            doubt_cells(choice, notes)
        doubt_codes(values, names[:d], notes)
    roles = {choice.names[position]: role for position, role in choice.roles.items()}
    labels = {
        choice.names[position]: _as_objects(choice.column(position).cells())
        for position, role in choice.roles.items()
        if role in ("text", "date", "index", "label")
    }

    def place(row: int, column: int | None) -> str:
        if column is not None:
            return choice.place(row, used[column])
        label = "".join(cells[row] for cells in telling_labels(labels, roles, 1))
        return f"{sheet.unit} {sheet.lines[row]}" + (f" ({quoted(label)})" if label else "")

    kept: Any = range(len(sheet.lines))
    if not is_whole:
        means = np.full(d, np.nan) if request.means is None else as_floats(request.means, "means")
        is_data = request.keeps(sheet.lines)
        keep = close_gaps(values, weights, names, request.missing, means, is_data, place, notes)
        kept = np.flatnonzero(keep)
        if not keep.all():
            values, weights = values[kept], None if weights is None else weights[kept]
    if request.drop_zero_rows:
        keep = nonzero_rows(values, lambda row: f"{sheet.unit} {sheet.lines[kept[row]]}", notes)
        if not keep.all():
            kept = np.asarray(kept)[keep]
            values, weights = values[keep], None if weights is None else weights[keep]
    return Table(
        source=name,
        values=values,
        columns=tuple(names[:d]),
        has_header=choice.has_header,
        lines=sheet.lines,
        kept=kept,
        unit=sheet.unit,
        weights=weights,
        labels=labels,
        roles=roles,
        image_shape=sheet.image_shape,
    )


def _stacked(choice: Choice) -> np.ndarray:
    """Set the chosen columns side by side, a block at a time, which suits the cache."""
    columns = [choice.numbers(position) for position in choice.features]
    values = np.empty((len(columns[0]), len(columns)))
    step = max(4096, _BLOCK_CELLS // len(columns))
    for start in range(0, len(values), step):
        values[start : start + step] = np.transpose([c[start : start + step] for c in columns])
    return values


def _from_matrix(choice: Choice) -> tuple[Any, bool]:
    """Return the chosen columns, and whether they are the matrix itself, with nothing to change."""
    matrix, request = choice.sheet.matrix, choice.request
    (n, d), is_dense = matrix.shape, isinstance(matrix, np.ndarray)
    if max(choice.features) >= d:
        raise InputError(
            f"{choice.place(0, max(choice.features))} describes the rows, and cannot be fitted "
            "with the matrix. Leave it out of --columns."
        )
    is_all = choice.features == list(range(d))
    if is_all and choice.weights is None and not (request.na_values or request.zero_values):
        stored, step = (matrix, max(1, 2**20 // d)) if is_dense else (matrix.data, 2**20)
        if all(np.isfinite(stored[i : i + step]).all() for i in range(0, len(stored), step)):
            return matrix, True
    check_memory(24 * (n * len(choice.features) if is_dense else matrix.nnz))
    values: Any = matrix if is_all else matrix[:, choice.features]
    values = np.array(values, np.float64, order="C") if is_dense else values.astype(np.float64)
    if not is_dense:
        values.sort_indices()
        if 0 in map(any_number, request.na_values):
            raise InputError("--na-values: in a sparse matrix, zero cannot stand for missing.")
    replace_codes(values if is_dense else values.data, request)
    for column in cells_where(np.isinf, values)[1][:1]:
        choice.numbers(choice.features[column])  # This refuses the cell, and names it.
    if is_dense and request.columns is None and request.like is None:
        is_empty = np.isnan(values).all(axis=0)
        if is_empty.any() and not is_empty.all():
            choice.roles |= dict.fromkeys(np.compress(is_empty, choice.features).tolist(), "empty")
            choice.features = np.compress(~is_empty, choice.features).tolist()
            values = np.ascontiguousarray(values[:, ~is_empty])
    return values, False


def _as_objects(cells: pa.Array) -> np.ndarray:
    """Return cells as Python's strings, of which equal ones share their memory."""
    encoded = cells.dictionary_encode()
    return encoded.dictionary.to_numpy(zero_copy_only=False)[encoded.indices.to_numpy()]
