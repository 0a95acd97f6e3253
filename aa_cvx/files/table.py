"""A table that is ready to fit."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from aa_cvx._util.text import counted, listed

_COMMENT = re.compile(
    r"(?<![a-z])(comments?|notes?|remarks?|bemerkung(en)?|commentaires?|comentarios?)(?![a-z])",
    re.I,
)


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """The numbers of a file, with what is needed to trace each row back to it.

    The file has m rows of data. n of them are kept: all, unless some lack values.

    Attributes
    ----------
    source : str
        The file's name.
    values : ndarray or scipy.sparse.csr_array of shape (n, d)
        Finite numbers, and with ``missing="model"`` NaN. A matrix that needs no change keeps its
        own type, that of a .npy file is memory-mapped, and a sparse one stays sparse.
    columns : tuple of str
        Their d names. A column without one is x1, x2, … by its place in the file.
    has_header : bool
        Whether the file named its columns.
    lines : ndarray or range, of length m
        Each row's line in a text file, or its row in the other formats, counted from 1.
    kept : ndarray or range, of length n
        Which of the m rows each row of `values` is.
    unit : str
        What `lines` counts: "line", "row", or "column" if the table was transposed.
    weights : ndarray of shape (n,), optional
        The rows' weights, if a column of them was named.
    labels : dict of str to ndarray of shape (m,)
        The text of the columns that describe the rows.
    roles : dict of str to str
        For each column outside `values`, why: "text", "date", "index", "label", "empty",
        "nameless", "weights" or "not chosen".
    notes : tuple of str
        What was guessed, skipped or filled in. Each was also given as a warning.
    image_shape : (int, int), optional
        The height and the width of an image cube. `lines` then counts its pixels, row by row.
    doubts : tuple of str
        Those of the `notes` that cast doubt on a fit, such as one on a code for missing data.
    """

    source: str
    values: Any
    columns: tuple[str, ...]
    has_header: bool
    lines: np.ndarray | range
    kept: np.ndarray | range
    unit: str = "row"
    weights: np.ndarray | None = None
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    image_shape: tuple[int, int] | None = None
    doubts: tuple[str, ...] = ()

    def describe_row(self, row: int) -> str:
        """Name a row of `values` by its place in the file and by its most telling labels."""
        place = self.kept[row]
        labels = [cells[place] for cells in self._telling_labels if cells[place]]
        return f"{self.unit} {self.lines[place]}" + (f" ({listed(labels)})" if labels else "")

    def sample(self, cells: int) -> np.ndarray:
        """Return all row positions, or a fixed random choice that holds about `cells` cells."""
        n, d = self.values.shape
        count = max(1000, cells // d)
        if n <= count:
            return np.arange(n)
        return np.sort(np.random.default_rng(0).choice(n, count, replace=False))

    @cached_property
    def _telling_labels(self) -> list[np.ndarray]:
        return telling_labels(self.labels, self.roles, 2)

    def __repr__(self) -> str:
        labels = f"; labels: {listed(list(self.labels))}" if self.labels else ""
        return f"Table({counted(len(self.kept), 'row')} of {listed(self.columns)}{labels})"


def telling_labels(
    labels: dict[str, np.ndarray], roles: dict[str, str], most: int
) -> list[np.ndarray]:
    """Return the labels that tell the rows apart best, but no comments or needless row number."""
    counts = {}
    for name, cells in labels.items():
        sample = [*cells[:: max(1, len(cells) // 1000)], *cells[:1000]]
        if not _holds_comments(name, sample):
            counts[name] = len(set(sample))
    names = [name for name in counts if counts[name] > 1] or list(counts)
    names.sort(key=lambda name: (-counts[name], roles.get(name) != "text"))
    others = [name for name in names[1:] if name != "index"]
    best = names[:1] + sorted(others, key=lambda name: roles.get(name) != "text")
    return [cells for name, cells in labels.items() if name in best[:most]]


def _holds_comments(name: str, cells: list[str]) -> bool:
    """Recognise comments by their column's name, or since they are rare or run to sentences."""
    lengths = [len(str(cell).split()) for cell in cells if cell]
    return bool(_COMMENT.search(name) or 2 * len(lengths) <= len(cells) or np.mean(lengths) > 6)
