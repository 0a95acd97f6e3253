"""A table that is ready to fit."""

from dataclasses import dataclass, field

import numpy as np

from aa_cvx.files.text import counted, listed


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """The numbers of a file, with what is needed to trace each row back to it.

    The file has m rows of data. n of them are kept: all, unless some lack values.

    Attributes
    ----------
    source : str
        The file's name.
    values : ndarray of shape (n, d)
        Finite numbers. Those of a .npy file are memory-mapped, in their own type.
    columns : tuple of str
        Their d names. A column without one is x1, x2, … by its place in the file.
    has_header : bool
        Whether the file named its columns.
    lines : ndarray or range, of length m
        Each row's line in a text file, or its row in the other formats, counted from 1.
    kept : ndarray or range, of length n
        Which of the m rows each row of `values` is.
    unit : str
        What `lines` counts: "line" or "row".
    weights : ndarray of shape (n,), optional
    labels : dict of str to ndarray of shape (m,)
        The text of the columns that describe the rows.
    roles : dict of str to str
        For each column outside `values`, why: "text", "date", "index", "label", "empty",
        "weights" or "not chosen".
    notes : tuple of str
        What was guessed, skipped or filled in. Each was also given as a warning.
    """

    source: str
    values: np.ndarray
    columns: tuple[str, ...]
    has_header: bool
    lines: np.ndarray | range
    kept: np.ndarray | range
    unit: str = "row"
    weights: np.ndarray | None = None
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def describe_row(self, row: int) -> str:
        """Name a row of `values` by its place in the file and its first two labels."""
        place = self.kept[row]
        labels = [cells[place] for cells in self.labels.values() if cells[place]][:2]
        return f"{self.unit} {self.lines[place]}" + (f" ({listed(labels)})" if labels else "")

    def sample(self, cells: int) -> np.ndarray:
        """Return all row positions, or a fixed random choice that holds about `cells` cells."""
        n, d = self.values.shape
        count = max(1000, cells // d)
        if n <= count:
            return np.arange(n)
        return np.sort(np.random.default_rng(0).choice(n, count, replace=False))

    def __repr__(self) -> str:
        labels = f"; labels: {listed(list(self.labels))}" if self.labels else ""
        return f"Table({counted(len(self.values), 'row')} of {listed(self.columns)}{labels})"
