"""A file's contents on their way to a table: rows of cells, then named columns."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aa_cvx.files.limits import check_memory, check_shape

ROWS = pa.large_list(pa.large_string())


@dataclass(frozen=True, eq=False)
class Column:
    """One column as the file has it.

    Attributes
    ----------
    name : str
        Empty if the file gives none.
    text : pyarrow string array, optional
        Its cells. None if the format says that all are numbers.
    numbers : ndarray, optional
        The cells that the format itself marks as numbers, and NaN for the others.
    label : str, optional
        Why it is a label, if the format says so.
    is_coded : bool
        Whether the format says that its numbers stand for words.
    """

    name: str
    text: pa.Array | None = None
    numbers: np.ndarray | None = None
    label: str = ""
    is_coded: bool = False

    def cells(self) -> pa.Array:
        """Return the cells as text."""
        if self.text is not None:
            return self.text
        return pa.array(self.numbers, from_pandas=True).cast(pa.large_string()).fill_null("")

    def take(self, rows: np.ndarray) -> "Column":
        """Return the column with only these rows."""
        text = None if self.text is None else self.text.take(rows)
        return replace(
            self, text=text, numbers=None if self.numbers is None else self.numbers[rows]
        )

    def is_blank(self) -> bool:
        """Tell whether it is only a margin or a delimiter at the end of each line."""
        return self.text is not None and not pc.any(pc.not_equal(self.text, "")).as_py()


@dataclass(frozen=True, eq=False)
class Sheet:
    """Columns of equal length.

    Attributes
    ----------
    columns : list of Column
    lines : ndarray or range
        Where each row is in the file, from 1.
    unit : str
        What `lines` counts: "line", "row", or "column" if the table was transposed.
    delimiter : str, optional
    matrix : ndarray or CSR array, optional
        Measurements that the format stores as one block, which is kept whole so that it stays
        sparse or mapped. Its columns come first, under the `matrix_names`.
    image_shape : (int, int), optional
        The height and the width of the image whose pixels the rows are.
    """

    columns: list[Column]
    lines: np.ndarray | range
    unit: str = "row"
    delimiter: str | None = None
    matrix: Any = None
    matrix_names: Sequence[str] = ()
    image_shape: tuple[int, int] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns, without the labels of a matrix."""
        return len(self.lines), len(self.matrix_names or self.columns)

    def without(self, skipped: np.ndarray) -> "Sheet":
        """Return the sheet without the rows that are marked."""
        if not skipped.any():
            return self
        rows = np.flatnonzero(~skipped)
        if isinstance(self.matrix, np.ndarray):
            check_memory(self.matrix.nbytes)
        return replace(
            self,
            columns=[column.take(rows) for column in self.columns],
            lines=np.asarray(self.lines)[rows],
            matrix=None if self.matrix is None else self.matrix[rows],
        )


class Grid:
    """Rows of trimmed text cells, of any lengths, without the rows that are empty.

    Parameters
    ----------
    rows : pyarrow array of type `ROWS`
    lines : ndarray
        Each row's place in the file.
    numbers : ndarray, optional
        For all cells in reading order, the value if the format marks it as a number, else NaN.
    """

    def __init__(
        self, rows: pa.Array, lines: np.ndarray, numbers: np.ndarray | None = None
    ) -> None:
        self._cells = pc.utf8_trim_whitespace(rows.values)
        self._numbers = numbers
        offsets = rows.offsets.to_numpy()
        filled = np.flatnonzero(as_mask(pc.not_equal(self._cells, "")))
        before = np.searchsorted(filled, offsets)
        kept = np.diff(before) > 0
        self._starts = offsets[:-1][kept]
        self.lines = lines[kept]
        self.lengths = np.diff(offsets)[kept]
        # How far each row reaches, without the empty cells at its end.
        self.reaches = filled[before[1:][kept] - 1] - self._starts + 1
        self.width = int(self.reaches.max(initial=0))
        check_shape(len(self), self.width)
        check_memory(24 * len(self) * self.width)  # Short rows are padded.

    def __len__(self) -> int:
        return len(self.lines)

    def drop(self, skipped: np.ndarray) -> None:
        """Forget the rows that are marked."""
        self._starts, self.lines = self._starts[~skipped], self.lines[~skipped]
        self.lengths, self.reaches = self.lengths[~skipped], self.reaches[~skipped]
        self.width = int(self.reaches.max(initial=0))

    def row(self, index: int) -> list[str]:
        """Return a row's cells, padded to the grid's width."""
        cells = self._cells.slice(self._starts[index], self.reaches[index]).to_pylist()
        return cells + [""] * (self.width - len(cells))

    def repeats_of(self, index: int, rows: np.ndarray) -> np.ndarray:
        """Return those of the rows that have the same cells as the row at `index`."""
        for position, cell in enumerate(self.row(index)):
            if len(rows):
                rows = rows[as_mask(pc.equal(self.column(position, rows, "").text, cell))]
        return rows

    def column(self, position: int, rows: np.ndarray, name: str) -> Column:
        """Return the cells at one position of the given rows."""
        absent = self.reaches[rows] <= position
        places = np.where(absent, 0, self._starts[rows] + position)
        text = self._cells.take(pa.array(places, mask=absent)).fill_null("")
        if self._numbers is None:
            return Column(name, text)
        return Column(name, text, np.where(absent, np.nan, self._numbers[places]))


def as_rows(rows: Iterable[list[str]]) -> pa.Array:
    """Pack rows for a `Grid`, a few at a time, so that Python never holds all their cells."""
    remaining = iter(rows)
    batches: Iterator[list[list[str]]] = iter(lambda: list(islice(remaining, 512)), [])
    return pa.concat_arrays([pa.array([], ROWS), *(pa.array(batch, ROWS) for batch in batches)])


def as_mask(flags: pa.Array) -> np.ndarray:
    """Turn Arrow's booleans into NumPy's."""
    return flags.to_numpy(zero_copy_only=False)
