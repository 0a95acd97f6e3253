"""Read the formats that give each column a type: Parquet and npy."""

import io
from pathlib import Path
from tokenize import TokenError

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aa_cvx._util.errors import InputError
from aa_cvx.files.grid import Column, Sheet
from aa_cvx.files.limits import check_shape


def read_parquet(content: bytes | Path) -> Sheet:
    """Return a Parquet file's columns. An index that pandas stored becomes a label."""
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(content if isinstance(content, Path) else io.BytesIO(content))
        check_shape(file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError("The Parquet file is cut short or damaged. Copy it again.") from error
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    columns = [
        _column(name, cells.combine_chunks(), name in index)
        for name, cells in zip(table.column_names, table.columns, strict=True)
    ]
    columns.sort(key=lambda column: column.label != "index")
    return Sheet(columns, range(1, len(table) + 1))


def read_npy(content: bytes | Path) -> np.ndarray:
    """Return a matrix of real numbers, memory-mapped if it is a file, or a vector of records."""
    try:
        if isinstance(content, Path):
            array = np.load(content, mmap_mode="r", allow_pickle=False)
        else:
            array = np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TokenError) as error:
        if "object" in str(error).lower():
            raise InputError(
                "The array holds Python objects, which are never loaded. Save array.astype(float)."
            ) from error
        raise InputError("The npy file is cut short or damaged. Copy it again.") from error
    if array.dtype.names and array.ndim == 1:
        return array
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"The array has shape {array.shape}, but a table has rows and columns.")
    if array.dtype.kind not in "fiub":
        raise InputError(f"The array holds {array.dtype}, not real numbers.")
    return array[:, None] if array.ndim == 1 else array


def array_sheet(array: np.ndarray) -> Sheet:
    """Return the columns of what `read_npy` gave."""
    if not array.dtype.names:
        columns = [Column("", numbers=column.astype(np.float64)) for column in array.T]
    else:
        columns = [_column(name, pa.array(array[name].tolist())) for name in array.dtype.names]
    return Sheet(columns, range(1, len(array) + 1))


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
