"""Turn typed data into a `Sheet`: Parquet, npy, data frames, matrices and image cubes."""

from collections.abc import Sequence
from dataclasses import replace
from tokenize import TokenError
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aa_cvx._util.errors import InputError
from aa_cvx.files.grid import Column, Sheet
from aa_cvx.files.limits import check_memory, check_shape
from aa_cvx.files.notes import Notes
from aa_cvx.files.source import Source, damaged, failing_as

# What the name of a column costs, with the tables that find it.
_BYTES_PER_NAME = 600


def read_parquet(source: Source) -> Sheet:
    """Return a Parquet file's columns. An index that pandas stored becomes a label."""
    from pyarrow import parquet

    with failing_as("Parquet"):
        file = parquet.ParquetFile(source.file())
        check_shape(file.metadata.num_rows, file.metadata.num_columns)
        check_memory(24 * file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    columns = [
        _column(name, cells.combine_chunks(), name in index)
        for name, cells in zip(table.column_names, table.columns, strict=True)
    ]
    columns.sort(key=lambda column: column.label != "index")
    return Sheet(columns, range(1, len(table) + 1))


def read_npy(source: Source) -> np.ndarray:
    """Return the array, memory-mapped if it is a file of its own."""
    file = source.file()
    try:
        return np.load(file, mmap_mode="r" if source.path else None, allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TokenError) as error:
        if "object" in str(error).lower():
            raise InputError(
                "The array holds Python objects, which are never loaded. Save array.astype(float)."
            ) from error
        raise damaged("npy") from error


def frame_sheet(frame: Any) -> Sheet:
    """Return the columns of a pandas data frame, after its index if that says anything."""
    check_shape(*frame.shape)
    columns = [_column(str(name), _as_arrow(cells)) for name, cells in frame.items()]
    index = frame.index.astype(str)
    if not any(index.equals(type(index)(range(n, len(index) + n)).astype(str)) for n in (0, 1)):
        columns.insert(0, _column(frame.index.name or "", _as_arrow(index), is_index=True))
    return Sheet(columns, range(1, len(frame) + 1))


def array_sheet(array: Any, transpose: bool | None, notes: Notes) -> Sheet:
    """Return a vector of records, a vector, a dense or sparse matrix, or an image cube."""
    if array.dtype.names and array.ndim == 1:
        columns = [_column(name, pa.array(array[name].tolist())) for name in array.dtype.names]
        return Sheet(columns, range(1, len(array) + 1))
    if array.ndim not in (1, 2, 3) or 0 in array.shape:
        raise InputError(
            f"The array has shape {array.shape}, but a table has rows and columns, and an image "
            "has rows, columns and bands."
        )
    if array.ndim == 3:
        return _cube_sheet(array, transpose, notes)
    return matrix_sheet(array.reshape(-1, 1) if array.ndim == 1 else array)


def matrix_sheet(matrix: Any, names: Sequence[Any] = (), labels: Sequence[Column] = ()) -> Sheet:
    """Return a matrix with the names of its columns, and with columns that label its rows."""
    if matrix.dtype.kind not in "fiub":
        raise InputError(f"The array holds {matrix.dtype}, not real numbers.")
    check_memory(_BYTES_PER_NAME * matrix.shape[1])
    if not isinstance(matrix, np.ndarray):
        from scipy import sparse

        check_memory(64 * matrix.shape[0])
        matrix = sparse.csr_array(matrix)
        matrix.check_format(full_check=True)
        matrix.sum_duplicates()
    named = [*map(str, names)] if len(names) else [""] * matrix.shape[1]
    return Sheet(list(labels), range(1, matrix.shape[0] + 1), matrix=matrix, matrix_names=named)


def label_column(name: str, cells: Any) -> Column:
    """Return the column that names a matrix's rows."""
    return _column(name, _as_arrow(cells), is_index=True)


def _cube_sheet(cube: np.ndarray, transpose: bool | None, notes: Notes) -> Sheet:
    """Give each pixel a row. The bands are the last axis, or with `transpose` the first."""
    first, second, third = cube.shape
    if transpose is None and (first != second == third or first <= 16 < min(second, third)):
        notes.doubt(
            f"The array of shape {cube.shape} was read as an image of {third:,} bands. If it has "
            f"{first:,} bands, pass --transpose; if not, --no-transpose."
        )
    height, width = (second, third) if transpose else (first, second)
    check_memory(64 * height * width + (0 if cube.flags.c_contiguous else cube.nbytes))
    pixels = (np.moveaxis(cube, 0, 2) if transpose else cube).reshape(height * width, -1)
    y, x = np.indices((height, width)).reshape(2, -1) + 1
    places = [label_column("pixel row", y), label_column("pixel column", x)]
    sheet = matrix_sheet(np.ascontiguousarray(pixels) if transpose else pixels, labels=places)
    return replace(sheet, image_shape=(height, width))


def _as_arrow(cells: Any) -> pa.Array:
    try:
        array = pa.array(cells, from_pandas=True)
    except pa.ArrowException:  # Cells of several types.
        return pa.array([*map(str, cells)])
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _column(name: str, cells: pa.Array, is_index: bool = False) -> Column:
    name = "" if name == "__index_level_0__" else name
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    kind = cells.type
    if not is_index and (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        return Column(name, numbers=cells.to_numpy(zero_copy_only=False))
    if (
        pa.types.is_timestamp(kind)
        and pc.all(pc.equal(cells, pc.floor_temporal(cells, unit="day"))).as_py()
    ):
        cells = cells.cast(pa.date32())
    try:
        text = cells.cast(pa.large_string())
    except pa.ArrowException:  # Lists, structures and raw bytes.
        text = pa.array([str(cell) for cell in cells.to_pylist()], pa.large_string())
    text = pc.utf8_trim_whitespace(text.fill_null(""))
    if pa.types.is_decimal(kind) and not is_index:
        return Column(name, numbers=np.array(cells.to_pylist(), dtype=np.float64))
    return Column(name, text, label="index" if is_index else "date" * pa.types.is_temporal(kind))
