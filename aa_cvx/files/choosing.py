"""From a file's columns to the numbers that were asked for."""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np

from aa_cvx._util.checks import dense
from aa_cvx._util.errors import InputError, NoHeaderWarning
from aa_cvx._util.text import as_argument, counted, listed, quoted
from aa_cvx.files.grid import Column, Sheet
from aa_cvx.files.names import Names, tidy, unique_names
from aa_cvx.files.notes import Notes
from aa_cvx.files.numbers import Reading, read_column
from aa_cvx.files.request import Request

_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}\b|\d{4}-\d\d$|\d{1,2}[ -]\w{3,9}[ -]\d{2,4}$")
_ID_NAME = re.compile(r"(?i:(.*[ _.-])?id|id[ _.-].*)|.*[a-z]I[dD]")
_INDEX_NAME = re.compile(r"|unnamed: 0(\.\d)?|\.\.\.1|level_0|index|idx|row(names?)?|n[or]\.?|#")
_DATE_NAME = re.compile(r"(.*[ _.-])?(date|datum|datetime|timestamp)([ _.-].*)?")
# A spreadsheet's day numbers from 1927 to 2119, yyyymmdd, and Unix seconds or finer.
_DATE_RANGES = ((1e4, 8e4), (1800_01_01, 2200_01_01), (1e8, 1e19))
# Fewer rows than this may count upward by chance.
_LEAST_COUNTED_ROWS = 20


class Choice:
    """A sheet's columns, sorted into measurements, weights and the rest.

    Attributes
    ----------
    names : list of str
        A unique name for each column.
    places : list of int
        Each column's number in the file, where empty columns count too.
    numeric : list of int
        The positions of the columns that would be measurements by default.
    features : list of int
        The positions of the measurements, in the order asked for.
    weights : int, optional
        The position of the weights.
    roles : dict of int to str
        Why each other column is no measurement.
    notes : Notes
    """

    def __init__(self, sheet: Sheet, request: Request) -> None:
        self.sheet, self.request, self.notes = sheet, request, Notes()
        self._columns = [Column(tidy(name)) for name in sheet.matrix_names]
        self._readings: dict[int, Reading] = {}
        self.has_header = any(column.name for column in self._columns or sheet.columns)
        self.roles: dict[int, str] = {}
        self.places = list(range(1, len(self._columns) + 1))
        is_beside = False
        for place, column in enumerate(sheet.columns, 1):
            if column.name.strip() or not column.is_blank():
                self._add(replace(column, name=tidy(column.name)), is_beside)
                self.places.append(place)
            else:
                is_beside = len(self._columns) > 1
        self.numeric = [p for p in range(len(self._columns)) if p not in self.roles]
        self.names = self._unique_names()
        names = Names(self.names)
        spare = [name for name in request.spare_labels if name in self.names]
        self.roles |= dict.fromkeys(names.select([*request.labels, *spare], "--labels"), "label")
        self.roles |= dict.fromkeys(names.select(request.exclude, "--exclude"), "not chosen")
        self.weights = None
        if request.weights is not None:
            self.weights, *more = names.select([request.weights], "--weights")
            if more:
                raise InputError("--weights takes one column.")
            self.roles[self.weights] = "weights"
        self.features = self._features(names)
        chosen = set(self.features)
        self.roles = {
            position: self.roles.get(position, "not chosen")
            for position in range(len(self._columns))
            if position not in chosen
        }

    def column(self, position: int) -> Column:
        """Return a column, also one of the matrix."""
        if position >= len(self.sheet.matrix_names):
            return self._columns[position]
        numbers = np.ravel(dense(self.sheet.matrix[:, [position]]))
        return replace(self._columns[position], numbers=numbers + 0)

    def reading(self, position: int) -> Reading:
        """Return what a column's cells are, with the decimal mark that the other columns show."""
        if position not in self._readings:
            self._readings[position] = read_column(self.column(position), self.request)
        if self._readings[position].doubtful is not None and self._marks == {","}:
            self._readings[position] = read_column(self.column(position), self.request, ",")
        return self._readings[position]

    def numbers(self, position: int) -> np.ndarray:
        """Return a column's values, with NaN for the missing ones. Refuse any other cell."""
        reading = self.reading(position)
        self.require_mark(position)
        bad = np.flatnonzero(~(np.isfinite(reading.values) | reading.missing))
        if len(bad):
            cell = self.cell(bad[0], position)
            what = "a number" if np.isnan(reading.values[bad[0]]) else "finite"
            more = f" (the first of {len(bad):,} such cells)" * (len(bad) > 1)
            raise InputError(
                f"{self.place(bad[0], position)}: {quoted(cell)} is not {what}{more}. Correct it, "
                f"count it as missing with --na-values={as_argument([cell[:60]])}, or keep the "
                f"column out of the fit with --labels {as_argument([self.names[position]])}."
                + self._row_hint(bad[0])
            )
        return reading.values

    def cell(self, row: int, position: int) -> str:
        """Return a cell's text."""
        return self.column(position).take(np.array([row])).cells()[0].as_py()

    def place(self, row: int, position: int) -> str:
        """Say where a cell is."""
        across = "row" if self.sheet.unit == "column" else "column"
        return f"{self.sheet.unit} {self.sheet.lines[row]}, {across} {quoted(self.names[position])}"

    def require_mark(self, position: int) -> None:
        """Warn or stop if a column's cells are all like 1,234, and no other settles them."""
        row, marks, delimiter = self.reading(position).doubtful, self._marks, self.sheet.delimiter
        if row is None:
            return
        cell, place = self.cell(row, position), self.place(row, position)
        if marks == {"."} or (not marks and "," not in cell and delimiter != ";"):
            return
        if marks or delimiter != ",":
            raise InputError(
                f"{place}: {quoted(cell)} may have a decimal mark or a thousands separator, and "
                "the other cells do not settle which. Pass --decimal point or --decimal comma."
            )
        self.notes.doubt(
            f"{place}: the comma in {quoted(cell)} was taken to separate thousands. "
            "If it is the decimal mark, pass --decimal comma."
        )

    @cached_property
    def _marks(self) -> set[str]:
        return {r.mark for r in self._readings.values() if r.mark and r.words.mean() < 0.5}

    def _add(self, column: Column, is_beside: bool) -> None:
        position = len(self._columns)
        self._columns.append(column)
        if column.label:
            self.roles[position] = column.label
            return
        self._readings[position] = reading = read_column(column, self.request)
        first = position == 0 and len(self.sheet.columns) > 1
        is_nameless = self.has_header and position > 0 and not column.name
        if is_nameless and (is_beside or reading.missing.mean() > 0.5):
            self.roles[position] = "nameless"
        elif reason := _label_reason(column, reading, first=first, has_header=self.has_header):
            self.roles[position] = reason

    def _row_hint(self, row: int) -> str:
        is_number = [not np.isnan(self.reading(p).values[row]) for p in self.features[:50]]
        if 2 * sum(is_number) > len(is_number):
            return ""
        line, is_words = self.sheet.lines[row], all(r.words[row] for r in self._readings.values())
        names = f" If the column names stand there, pass --header {line}." * is_words
        return f" If that {self.sheet.unit} is not data, pass --skip-rows {line}.{names}"

    def _unique_names(self) -> list[str]:
        given = [
            column.name or ("index" if self.roles.get(position) == "index" else f"x{position + 1}")
            for position, column in enumerate(self._columns)
        ]
        # The nameless labels of rows must not take the place of a column x1 that is sought.
        is_shadowing = not self._columns[0].name and self.roles.get(0) == "text"
        if is_shadowing and given[0] in given[1:] and given[0] in (self.request.like or ()):
            given[0] = "label"
        names = unique_names(given)
        if renamed := [quoted(new) for new, old in zip(names, given, strict=True) if new != old]:
            self.notes.append(f"Some column names repeat; the later ones are {listed(renamed)}.")
        return names

    def _features(self, names: Names) -> list[int]:
        numeric = [position for position in range(len(self._columns)) if position not in self.roles]
        if self.request.columns is not None:
            numeric = names.select(self.request.columns, "--columns")
            numeric = [
                p for p in numeric if self.roles.get(p) not in ("label", "weights", "not chosen")
            ]
        like = self.request.like
        if like is not None and self.request.columns is None:
            found = [names.find(name) for name in like]
            absent = [name for name, place in zip(like, found, strict=True) if place is None]
            if not absent and len(set(found)) == len(found):
                return [position for position in found if position is not None]
            if self.has_header or len(numeric) != len(like):
                absent = absent or list(like)
                raise InputError(
                    f"It lacks {counted(len(absent), 'column')} of the model: "
                    f"{listed([quoted(name) for name in absent])}.{names.hint(absent[0])} "
                    "If they have other names here, list them in order with --columns."
                )
            if self.sheet.matrix is None:
                self.notes.append(
                    f"Its columns have no names, and were taken as {listed(like)}.", NoHeaderWarning
                )
        if not numeric:
            found_roles = [f"{quoted(self.names[p])} ({role})" for p, role in self.roles.items()]
            raise InputError(
                f"It has no numeric columns to use, only {listed(found_roles)}. If that is wrong, "
                "set --delimiter, --header or --columns."
            )
        return numeric


def has_index_name(name: str) -> bool:
    """Tell whether a name is blank, or one that is usual for an index."""
    return bool(_ID_NAME.fullmatch(name) or _INDEX_NAME.fullmatch(name.lower()))


def _label_reason(column: Column, reading: Reading, *, first: bool, has_header: bool) -> str:
    """Return why a column is a label ("text", "date", "index" or "empty"), or "" if it is not.

    A column in which at least half of the filled cells are numbers is never text, so that a few
    bad cells get an error instead of removing it.
    """
    numbers = reading.values[~np.isnan(reading.values)]
    words = np.flatnonzero(reading.words)
    if not len(numbers) and not len(words):
        return "empty"
    if len(numbers) < len(words):
        return "date" if _DATE.match(column.cells()[words[0]].as_py()) else "text"
    name = column.name.lower()
    if _DATE_NAME.fullmatch(name) and any(
        low <= numbers.min() and numbers.max() <= high for low, high in _DATE_RANGES
    ):
        return "date"
    if not (np.isfinite(numbers) & (numbers == numbers.round())).all():
        return ""
    if _ID_NAME.fullmatch(column.name):
        return "index"
    if has_header and _INDEX_NAME.fullmatch(name):
        # An index with no name may repeat, as pandas leaves it after joining tables.
        is_unnamed = first and (not name or name.startswith("unnamed"))
        if is_unnamed or (name and len(np.unique(numbers)) == len(numbers)):
            return "index"
    counts_rows = numbers[0] in (0, 1) and (np.diff(reading.values) == 1).all()
    enough = len(numbers) >= _LEAST_COUNTED_ROWS
    return "index" if first and counts_rows and enough else ""
