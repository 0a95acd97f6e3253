"""The first rows of a grid: which of them name the columns, and where the data begin."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from aa_cvx.files.cells import DASHES, MISSING, any_number
from aa_cvx.files.grid import Grid
from aa_cvx.files.request import Request

HEAD_ROWS, _HEAD_CELLS = 400, 40_000

_NOT_DETECTED = re.compile(r"[<>≤≥].*|n[./]?[dq]\.?|b[dq]l|b?lo[dq]|trace|not .*|missing", re.I)
_UNIT = re.compile(r"[(\[].*[)\]]|.*[/%°µμ$€£²³].*|[kcmn]?[gmlsLV]|pp[mbt]|[A-Z]{3}|k?Hz|years?")
_UNITS_LABEL = re.compile(r"[(\[].*|unit.*|einheit.*|unidad.*|text|string|name|id", re.I)
# What survey tools write under a question that has no parts.
_FILLER = ("Response", "Open-Ended Response")


class Head:
    """The first rows' cells, sorted into numbers, words and gaps."""

    def __init__(self, grid: Grid, request: Request) -> None:
        count = min(len(grid), HEAD_ROWS, max(12, _HEAD_CELLS // grid.width))
        self.rows = [grid.row(index) for index in range(count)]
        self.values = np.array([[any_number(cell) for cell in row] for row in self.rows])
        self.numbers = ~np.isnan(self.values)
        self.codes = {cell.lower() for cell in (*request.na_values, *request.zero_values)}
        self.no_words = MISSING | self.codes
        filled = np.array([[cell.lower() not in self.no_words for cell in r] for r in self.rows])
        self.words = filled & ~self.numbers
        self.comments = np.array([row[0].startswith(("#", "```")) for row in self.rows])
        # Judge the columns by the later rows that have numbers, which are below any title.
        body = np.flatnonzero(self.numbers.any(axis=1))
        body = body[len(body) // 2 :]
        numbers, words = self.numbers[body].sum(axis=0), self.words[body].sum(axis=0)
        self.numeric = (numbers > words) & (4 * numbers > len(body))
        if not self.numeric.any():
            self.numeric = numbers > words
        self.textual = ~self.numeric & (2 * words > len(body))

    def first_data_row(self) -> int | None:
        """Return the first row with numbers in most of the numeric columns."""
        numbers = self.numbers[:, self.numeric].sum(axis=1)
        found = np.flatnonzero(2 * numbers > self.numeric.sum()).tolist()
        if (
            found[1:]
            and self.holds_years(found[0])
            and self.words[found[0] + 1, self.numeric].all()
        ):
            return found[1]  # Years that stand above the names.
        return found[0] if found else None

    def holds_years(self, row: int) -> bool:
        """Tell whether a row's numbers are all years, as those of most later rows are not."""
        values = self.values[row:, self.numbers[row] & self.numeric]
        years = ((values >= 1800) & (values <= 2200) & (values == values.round())).all(axis=1)
        return bool(values.shape[1] > 1 and len(years) > 1 and years[0] and years[1:].mean() < 0.2)

    def holds_numbers_as_names(self, row: int) -> bool:
        """Recognise years, wavelengths, sizes or pandas' 0, 1, 2, …, where no other row is alike."""
        places = self.numbers[row] & self.numeric
        names, below = self.values[row, places], self.values[row + 1 :, places]
        below = below[~np.isinf(below).any(axis=1)]
        if not len(below) or not np.isfinite(names).all() or not _is_sorted(names):
            return False
        whole = bool((names == names.round()).all())
        if self.rows[row][0] == "" and all(cells[0] for cells in self.rows[row + 1 :]):
            if whole or len(names) > 3:  # The corner above an index is empty.
                return True
        elif whole and self.words[row, self.numeric].any():
            return True
        # Names lie outside their columns' values, or are whole where those are not.
        low, high = np.fmin.reduce(below), np.fmax.reduce(below)
        far = (names > high + (high - low)) | (names < low - (high - low))
        fractions = whole and np.mean(below != below.round()) > 0.5
        if len(names) > 1 and names[0] in (0, 1) and (np.diff(names) == 1).all():
            return bool(fractions or (len(names) > 3 and not (below == names).all(axis=1).any()))
        if self.holds_years(row) or (len(names) > 4 and far.mean() > 0.9):
            return True
        # Or they form a scale: a short one has even steps, and a long one is at least in order.
        if len(names) > 2 + (not fractions) and _is_even(names) and not _is_even(below).any():
            return True
        return len(names) > 7 and len(below) > 2 and _is_sorted(below).mean() < 0.05

    def describes_columns(self, row: int) -> bool:
        """Recognise a row under the names that holds units or descriptions, not bad cells."""
        if row + 1 >= len(self.rows) or self.numbers[row].any() or not self.numeric.any():
            return False
        cells = np.array(self.rows[row], dtype=object)
        words, labels = (
            {*cells[self.numeric & self.words[row]]},
            cells[self.textual & self.words[row]],
        )
        later = {
            cell
            for r in np.flatnonzero(self.numbers.any(axis=1))
            if r > row
            for cell in self.rows[r]
        }
        if words & later or any(map(_NOT_DETECTED.fullmatch, words)):
            return False
        if self.codes & {cell.lower() for cell in cells[self.numeric]}:
            return False
        has_label = len(labels) > 0 and not _UNITS_LABEL.fullmatch(labels[0])
        if words and all(map(_UNIT.fullmatch, words)):
            return not has_label or 2 * self.words[row, self.numeric].sum() >= self.numeric.sum()
        if has_label:  # A row's own name, and one word throughout, make a row of data.
            return len(words) > 1 and 2 * self.words[row, self.numeric].sum() >= self.numeric.sum()
        if words and self.textual.any():
            return True
        count = len([c for c in cells[self.numeric] if c in words or c in DASHES])
        return count >= 2 and 2 * count >= self.numeric.sum()

    def unclear(self, names: Sequence[str]) -> int:
        """Count the numeric columns whose name is empty or repeats another."""
        numeric = [name for name, is_numeric in zip(names, self.numeric, strict=True) if is_numeric]
        return len(numeric) - len({*numeric} - {""})


def joined(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """Join two rows of names. A name above spans the empty cells to its right, as if merged.

    It is put before the names below it where they need it: if they repeat, or stand alone under it.
    """
    groups = list(upper)
    for position in range(1, len(groups)):
        if not groups[position] and lower[position]:
            groups[position] = groups[position - 1]
    spans, repeats = Counter(groups), Counter(lower)
    vague = {group for group, name in zip(groups, lower, strict=True) if name and repeats[name] > 1}
    names = []
    for group, name in zip(groups, lower, strict=True):
        if not name or name in (group, *_FILLER):
            names.append(group or name)
        else:
            names.append(f"{group} {name}".strip() if group in vague or spans[group] == 1 else name)
    return names


def _is_sorted(rows: np.ndarray) -> np.ndarray:
    steps = np.diff(rows)
    return (steps > 0).all(axis=-1) | (steps < 0).all(axis=-1)


def _is_even(rows: np.ndarray) -> np.ndarray:
    """Mark rows that rise or fall by equal steps or equal factors, up to rounding."""
    with np.errstate(all="ignore"):
        steps = np.diff([rows, np.log(rows)])
        return (np.ptp(steps, axis=-1) < 0.02 * np.abs(steps).min(axis=-1)).any(axis=0)
