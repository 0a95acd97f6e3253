"""The first rows of a grid: which of them name the columns, and where the data begin."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import compress

import numpy as np

from aa_cvx.files.cells import DASHES, MISSING, any_number
from aa_cvx.files.grid import Grid
from aa_cvx.files.request import Request

HEAD_ROWS, _HEAD_CELLS = 400, 40_000

_NOT_DETECTED = re.compile(r"[<>≤≥].*|n[./]?[dq]\.?|b[dq]l|b?lo[dq]|trace|not .*|missing", re.I)
_UNIT = re.compile(r"[(\[].*[)\]]|.*[/%°µμ$€£²³].*|[kcmn]?[gmlsLV]|pp[mbt]|[A-Z]{3}|k?Hz|years?")
_UNITS_LABEL = re.compile(r"[(\[].*|unit.*|einheit.*|unidad.*|text|string|name|id", re.I)
_LABELS_NAME = re.compile(
    r"(sample|name|label|id|gene|country|region|site|station|subject|person|item|probe|muestra|"
    r"class|wavelength|band|size|"
    r"échantillon|nom|nombre|land|pays|país)s?([ _.-]?(name|id|no\.?|code))?",
    re.I,
)
_DIGIT = re.compile(r"\d")
# Below this chance that a first row of numbers is data, it is taken for names.
_SMALL_CHANCE = 3e-4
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
        """Recognise years, wavelengths, sizes or pandas' 0, 1, 2, …, if no other row is alike."""
        places = self.numbers[row] & self.numeric
        names, below = self.values[row, places], self.values[row + 1 :, places]
        if not len(below) or not len(names) or not np.isfinite(names).all():
            return False
        whole = bool((names == names.round()).all())
        corner, *labels = (cells[0] for cells in self.rows[row:])
        if corner == "" and all(labels):  # The corner above an index is empty.
            if (whole or len(names) > 3) and (self.textual[0] or not _turns(names)):
                return len(np.unique(names)) == len(names)
        elif whole and self.words[row, self.numeric].any() and not _turns(names):
            return True
        if self.holds_years(row) and len(np.unique(names)) == len(names):
            return True
        is_whole = all(map(str.isdecimal, compress(self.rows[row], self.numbers[row])))
        return are_names(names, below, is_whole, [corner, *labels] if self.textual[0] else [])

    def _numbers_columns(self, row: int) -> bool:
        """Recognise the 1, 2, 3, … or (1), (2), (3), … that yearbooks print under the names."""
        counts = (np.diff(np.abs(self.values[row])) == 1).all() and abs(self.values[row, 0]) < 2
        return bool(counts and self.textual.any())

    def describes_columns(self, row: int) -> bool:
        """Recognise a row under the names that holds units or descriptions, not bad cells."""
        if row + 1 >= len(self.rows) or not self.numeric.any():
            return False
        if self.numbers[row].any():
            return self._numbers_columns(row)
        cells = np.array(self.rows[row], dtype=object)
        words = {*cells[self.numeric & self.words[row]]}
        labels = cells[self.textual & self.words[row]]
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


def are_names(line: np.ndarray, others: np.ndarray, is_whole: bool, labels: list[str]) -> bool:
    """Tell whether a line of numbers is too unlike the `others` to be data, as they are.

    `is_whole` says that it is written without decimals. The `labels` are its own, then theirs.
    """
    count, others = len(line), others[~np.isinf(others).any(axis=1)]
    if count < 2 or not len(others) or len(np.unique(line)) < 0.9 * count:
        return False
    whole = others == others.round()
    is_count = line[0] in (0, 1) and (np.diff(line) == 1).all()
    is_alone = count > 3 and not (others == line).all(axis=1).any()
    if is_count and (is_alone or (is_whole and whole.mean() < 0.5)):
        return True
    # The bands of two detectors overlap, so a scale may step back now and then.
    turns, chance = int(_turns(line)), 1.0
    if is_in_order := turns <= (count + 4) // 10:
        orders = math.exp(count * math.log(turns + 1) - math.lgamma(count + 1))
        chance = max(2 * orders, (_turns(others) <= 3 * turns).mean(), 0.1 ** len(others))
    low, high = np.fmin.reduce(others), np.fmax.reduce(others)
    reach = (high - low) * (1 if is_in_order else 10)  # One row may well be twice any other.
    is_far = (line > high + reach) | (line < low - reach)
    if is_far.mean() > 0.9 and (len(others) > 3 or count > 4):
        chance *= 0.1**count
    if is_whole and not whole.all(axis=1).any():
        chance *= np.maximum(whole.mean(axis=0), 0.2).prod()
    if count > 2 and _is_even(line) and not (np.isin(line, others).all() or _is_even(others).any()):
        chance *= 0.03 ** (count - 2)
    if labels:  # The first may name the others, and be unlike them.
        is_unlike = all(map(_DIGIT.search, labels[1:])) and not _DIGIT.search(labels[0])
        chance *= 1e-4 if _LABELS_NAME.fullmatch(labels[0]) else 0.02 if is_unlike else 1
    return bool(chance < _SMALL_CHANCE)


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


def has_filler(names: Sequence[str]) -> bool:
    """Recognise the lower row of a survey's header, which lacks the first name and has fillers."""
    return not names[0] and any(name in _FILLER for name in names)


def _turns(rows: np.ndarray) -> np.ndarray:
    """Count each row's steps that do not go its main way, up or down."""
    steps = np.diff(rows)
    rises, falls = (steps > 0).sum(axis=-1), (steps < 0).sum(axis=-1)
    return np.asarray(steps.shape[-1] - np.maximum(rises, falls))


def _is_even(rows: np.ndarray) -> np.ndarray:
    """Mark rows that rise or fall by equal steps or equal factors, up to rounding."""
    with np.errstate(all="ignore"):
        steps = np.diff([rows, np.log(rows)])
        return (np.ptp(steps, axis=-1) < 0.02 * np.abs(steps).min(axis=-1)).any(axis=0)
