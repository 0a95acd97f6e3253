"""From a file's columns to the numbers that were asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aa_cvx._util.errors import InputError, NoHeaderWarning
from aa_cvx.files.grid import Sheet
from aa_cvx.files.names import Names, tidy, unique_names
from aa_cvx.files.notes import Notes
from aa_cvx.files.numbers import Reading, read_column
from aa_cvx.files.roles import label_reason
from aa_cvx.files.text import counted, listed, quoted


@dataclass(frozen=True)
class Request:
    """What `read_table` was told about the columns."""

    columns: Sequence[str | int] | None
    labels: Sequence[str | int]
    weights: str | int | None
    like: Sequence[str] | None
    decimal: str | None
    na_values: Sequence[str]


class Choice:
    """A sheet's columns, sorted into measurements, weights and the rest.

    Attributes
    ----------
    names : list of str
        A unique name for each column.
    features : list of int
        The positions of the measurements, in the order asked for.
    weights : int, optional
        The position of the weights.
    roles : dict of int to str
        Why each other column is no measurement.
    """

    def __init__(self, sheet: Sheet, request: Request, notes: Notes) -> None:
        columns = [replace(column, name=tidy(column.name)) for column in sheet.columns]
        self.columns = [column for column in columns if column.name or not column.is_blank()]
        self.has_header = any(column.name for column in self.columns)
        self._sheet, self._request, self._notes = sheet, request, notes
        self._readings = [read_column(c, request.decimal, request.na_values) for c in self.columns]
        self.roles = {}
        for position, (column, reading) in enumerate(
            zip(self.columns, self._readings, strict=True)
        ):
            first = position == 0 and len(self.columns) > 1
            if reason := label_reason(column, reading, first=first, has_header=self.has_header):
                self.roles[position] = reason
        self.names = self._unique_names()
        names = Names(self.names)
        self.roles |= dict.fromkeys(names.select(request.labels, "--labels"), "label")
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
            for position in range(len(self.columns))
            if position not in chosen
        }
        self._note_numbers_in_text()

    def numbers(self, position: int) -> np.ndarray:
        """Return a column's values, with NaN for the missing ones. Refuse any other cell."""
        reading = self._readings[position]
        if reading.doubtful is not None:
            reading = self._settled(position, reading)
        bad = np.flatnonzero(reading.words | np.isinf(reading.values))
        if len(bad):
            cell = quoted(self.columns[position].cells()[bad[0]].as_py())
            what = "a number" if np.isnan(reading.values[bad[0]]) else "finite"
            more = f" (the first of {len(bad):,} such cells)" * (len(bad) > 1)
            raise InputError(
                f"{self.place(bad[0], position)}: {cell} is not {what}{more}. Correct it, count it "
                f"as missing with --na-values {cell}, or keep the column out of the fit with "
                f"--labels {quoted(self.names[position])}.{self._header_hint(bad[0])}"
            )
        return reading.values

    def place(self, row: int, position: int) -> str:
        """Say where a cell is."""
        return f"{self._sheet.unit} {self._sheet.lines[row]}, column {quoted(self.names[position])}"

    def _header_hint(self, row: int) -> str:
        if not all(reading.words[row] for reading in self._readings):
            return ""
        return f" If the column names stand there, pass --header {self._sheet.lines[row]}."

    def _unique_names(self) -> list[str]:
        given = [
            column.name or ("index" if self.roles.get(position) == "index" else f"x{position + 1}")
            for position, column in enumerate(self.columns)
        ]
        names = unique_names(given)
        if renamed := [quoted(new) for new, old in zip(names, given, strict=True) if new != old]:
            self._notes.append(f"Some column names repeat; the later ones are {listed(renamed)}.")
        return names

    def _features(self, names: Names) -> list[int]:
        numeric = [position for position in range(len(self.columns)) if position not in self.roles]
        if self._request.columns is not None:
            numeric = names.select(self._request.columns, "--columns")
            numeric = [p for p in numeric if self.roles.get(p) not in ("label", "weights")]
        like = self._request.like
        if like is not None and self._request.columns is None:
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
            self._notes.append(
                f"Its columns have no names, and were taken as {listed(like)}.", NoHeaderWarning
            )
        if not numeric:
            found_roles = [f"{quoted(self.names[p])} ({role})" for p, role in self.roles.items()]
            raise InputError(
                f"It has no numeric columns to use, only {listed(found_roles)}. If that is wrong, "
                "set --delimiter, --header or --columns."
            )
        return numeric

    def _settled(self, position: int, reading: Reading) -> Reading:
        """Read a column of cells like 1,234 with the decimal mark of the file's other columns."""
        assert reading.doubtful is not None
        cell = self.columns[position].cells()[reading.doubtful].as_py()
        marks = {r.mark for r in self._readings if r.mark and r.words.mean() < 0.5}
        place = self.place(reading.doubtful, position)
        if marks == {","}:
            return read_column(self.columns[position], ",", self._request.na_values)
        if marks == {"."} or (not marks and "," not in cell and self._sheet.delimiter != ";"):
            return reading
        if not marks and self._sheet.delimiter == ",":
            self._notes.append(
                f"{place}: the comma in {quoted(cell)} was taken to separate thousands. "
                "If it is the decimal mark, pass --decimal comma."
            )
            return reading
        raise InputError(
            f"{place}: {quoted(cell)} may have a decimal mark or a thousands separator, and the "
            "other cells do not settle which. Pass --decimal point or --decimal comma."
        )

    def _note_numbers_in_text(self) -> None:
        """Warn of a text column that may be a numeric one with many bad cells."""
        if self._request.columns is not None or self._request.like is not None:
            return
        for position in [position for position, role in self.roles.items() if role == "text"]:
            reading = self._readings[position]
            words, numbers = np.flatnonzero(reading.words), (~np.isnan(reading.values)).sum()
            if numbers > len(words) / 20:
                cell = quoted(self.columns[position].cells()[words[0]].as_py())
                self._notes.append(
                    f"{self.place(words[0], position)}: {cell} and most other cells are text, so "
                    f"the column is a label, although it holds {counted(numbers, 'number')}."
                )
