"""CSV that keeps every digit, and in which a spreadsheet finds no formula."""

import codecs
from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aa_cvx._util.atomic import PathLike, atomic_write
from aa_cvx._util.text import CONTROLS

_FORMULA = r"^(\s*[=+\-@＝＋－＠]|[\t\r])"
_SIGNED_NUMBER = r"^[+-]\d+(\.\d+)?$"


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a small table atomically. Each column holds numbers or text; None and NaN are empty."""
    columns = list(zip(*rows, strict=True))
    text = [cell for column in (header, *columns) for cell in column if isinstance(cell, str)]
    with atomic_write(path) as file:
        write_blocks(file, header, [columns] if columns else [], mark=needs_mark(text))


def write_frame(path: PathLike, frame: Any) -> None:
    """Write a pandas DataFrame, with its index if that has a name."""
    frame = frame.reset_index(drop=not any(frame.index.names))
    write_csv(path, [str(name) for name in frame.columns], frame.itertuples(index=False))


def needs_mark(text: Iterable[str]) -> bool:
    """Tell whether Excel needs a byte-order mark to read this text as UTF-8."""
    return not all(cell.isascii() for cell in text)


def write_blocks(
    file: BinaryIO, header: Sequence[str], blocks: Iterable[Sequence[Any]], *, mark: bool = False
) -> None:
    """Write a header, then blocks of rows, each given as its columns."""
    file.write(codecs.BOM_UTF8 * mark + (",".join(_cells(header).to_pylist()) + "\n").encode())
    for columns in blocks:
        lines = pc.binary_join_element_wise(*map(_cells, columns), ",")
        file.write(("\n".join(lines.to_pylist()) + "\n").encode())


def _cells(column: Sequence[Any] | np.ndarray) -> pa.Array:
    cells = pa.array(column, from_pandas=True)
    is_text = pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)
    cells = cells.cast(pa.string()).fill_null("")
    if not is_text:
        return cells
    cells = pc.replace_substring_regex(cells, CONTROLS, "\ufffd")
    formula = pc.and_not(
        pc.match_substring_regex(cells, _FORMULA), pc.match_substring_regex(cells, _SIGNED_NUMBER)
    )
    cells = pc.if_else(formula, pc.binary_join_element_wise("'", cells, ""), cells)
    # Semicolons and tabs are quoted too, since some spreadsheets split at them.
    in_quotes = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(cells, '[",;\t\r\n]'), in_quotes, cells)
