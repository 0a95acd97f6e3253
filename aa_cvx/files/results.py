"""The tables of a results folder: archetypes.csv, coefficients.csv and filled.csv."""

import warnings
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from aa_cvx._util.atomic import PathLike
from aa_cvx._util.errors import InputError, NoHeaderWarning, RowsLeftOutWarning
from aa_cvx.files.names import unique_names
from aa_cvx.files.reader import read_as
from aa_cvx.files.request import Request
from aa_cvx.files.table import Table
from aa_cvx.files.writer import needs_mark, write_blocks, write_csv

_BLOCK_CELLS = 2**20


def write_archetypes(
    path: PathLike, archetypes: np.ndarray, names: Sequence[str], columns: Sequence[str]
) -> None:
    """Write one row for each archetype, under the data's column names."""
    *_, label = unique_names([*columns, "archetype"])
    rows = [[name, *row] for name, row in zip(names, archetypes.tolist(), strict=True)]
    write_csv(path, [label, *columns], rows)


def write_coefficients(
    file: BinaryIO,
    table: Table,
    names: Sequence[str],
    coefficients: Callable[[slice], Any],
    *,
    extra: Mapping[str, np.ndarray] | None = None,
    for_spreadsheet: bool = True,
) -> None:
    """Write one row for each row of the input: its labels, then its share of each archetype.

    `coefficients` gives those of a slice of ``table.values``, so that they are never all needed at
    once. The `extra` columns come last, and hold a number or a text for each row of
    ``table.values``. A row that was left out has empty cells.
    """
    _write_rows(file, table, names, coefficients, extra or {}, for_spreadsheet)


def write_filled(file: BinaryIO, table: Table, impute: Callable[[Any], Any]) -> None:
    """Write the table's labels and its used columns, with the gaps that `impute` fills in."""
    _write_rows(file, table, table.columns, lambda rows: impute(table.values[rows]), {}, True)


def _write_rows(
    file: BinaryIO,
    table: Table,
    columns: Sequence[str],
    numbers: Callable[[slice], Any],
    extra: Mapping[str, np.ndarray],
    for_spreadsheet: bool,
) -> None:
    labels, k, total = dict(table.labels), len(columns), len(table.lines)
    more = {name: np.asarray(cells) for name, cells in extra.items()}
    if not labels and len(table.kept) < total:  # Or readers would skip the empty rows.
        labels = {"row": np.arange(1, total + 1)}
    names = unique_names([*columns, *labels, *more])
    header = [*names[k : k + len(labels)], *names[:k], *names[k + len(labels) :]]
    step = max(1, _BLOCK_CELLS // max(k, len(table.columns)))

    def blocks() -> Iterator[list[np.ndarray]]:
        for start in range(0, total, step):
            stop = min(total, start + step)
            rows = slice(bisect_left(table.kept, start), bisect_left(table.kept, stop))
            places = np.asarray(table.kept[rows], dtype=np.intp) - start
            block = np.asarray(numbers(rows)).T if len(places) else np.empty((k, 0))
            found = [*block, *(cells[rows] for cells in more.values())]
            yield [
                *(cells[start:stop] for cells in labels.values()),
                *(_spread(cells, places, stop - start) for cells in found),
            ]

    texts = [cells for cells in (*labels.values(), *more.values()) if cells.dtype.kind in "OU"]
    mark = for_spreadsheet and needs_mark(map(str, chain(names, *texts)))
    write_blocks(file, header, blocks(), mark=mark)


def _spread(cells: np.ndarray, places: np.ndarray, length: int) -> pa.Array:
    """Put cells at their places in a column that is otherwise empty."""
    origins = np.full(length, -1)
    origins[places] = np.arange(len(places))
    return pa.array(cells, from_pandas=True).take(pa.array(origins, mask=origins < 0))


def read_coefficients(path: PathLike, names: Sequence[str]) -> np.ndarray:
    """Read the (n, k) coefficients of a coefficients.csv, or of any table of k numeric columns.

    Empty rows are those that the fit left out, so they are skipped without a warning.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RowsLeftOutWarning)
        # Names that are numbers do not look like a header.
        for header in 1, None:
            with suppress(InputError):
                return read_result(path, like=names, header=header, missing="drop").values
        return read_result(path, missing="drop").values


def read_result(path: PathLike, missing: str = "error", **options: Any) -> Table:
    """Read archetypes or weights, in which a row may well be the mean of others."""
    with warnings.catch_warnings():  # A plain matrix is what other tools write.
        warnings.simplefilter("ignore", NoHeaderWarning)
        return read_as(path, Request(missing=missing, is_result=True, **options))
