"""Find the rows that only sum up other rows.

A total lies far outside the hull, so it is sought by arithmetic, whatever its label. A mean lies
inside, and may be the real centre of a design. So it goes only under a label that says what it is,
and so do the other statistics.
"""

import re
import warnings
from collections import defaultdict
from functools import cache, partial
from itertools import pairwise, product
from typing import Any

import numpy as np
import pyarrow.compute as pc

from aa_cvx._util.text import listed, quoted, spans
from aa_cvx.files.choosing import Choice
from aa_cvx.files.grid import as_mask
from aa_cvx.files.notes import Notes
from aa_cvx.files.totals import NAMED, ODD, PLAIN, WORDED, Totals, last_digit

_TOTAL = (
    "(sub-?|grand ?)?tota(l|ls|le|al|ux)|sum|summe|somme|suma|(ins)?gesamt|итого|всего|"
    ".*[合小总總][计計].*"
)
_MEAN = (
    "means?|averages?|avg|moyenne|mittel(wert)?|durchschnitt|m[eé]dia|promedio|gemiddelde?|"
    "среднее|.*平均.*"
)
_DEVIATION = (
    r"s\.?d|std(ev)?|st\.? ?dev|deviation|standardabweichung|[eé]cart.type|desviaci[oó]n|"
    ".*[标標][准準]偏?差.*"
)
# Each statistic's usual labels, and the ways to compute it. Many a "Total" holds means.
_STATISTICS: dict[str, tuple[str, list[Any]]] = {
    "mean": (f"{_MEAN}|{_TOTAL}|overall", [np.nanmean]),
    "median": ("m[eé]dian[ae]?|50%|медиана", [np.nanmedian]),
    "minimum": ("m[ií]n(imum|imo)?|lowest", [np.nanmin]),
    "maximum": ("m[aá]x(imum|imo)?|highest", [np.nanmax]),
    "quartile": ("quartile|q[13]|[27]5%", [partial(np.nanquantile, q=q) for q in (0.25, 0.75)]),
    "range": ("range", [lambda v, axis: np.nanmax(v, axis) - np.nanmin(v, axis)]),
    "standard deviation": (_DEVIATION, [np.nanstd, partial(np.nanstd, ddof=1)]),
    "variance": ("var(iance|ianz)?", [np.nanvar, partial(np.nanvar, ddof=1)]),
    "standard error": (
        r"s\.?e\.?m?|error",
        [lambda v, axis: np.nanstd(v, axis, ddof=1) / np.sqrt((v == v).sum(axis))],
    ),
    "count": ("n|count", [lambda v, axis: (v == v).sum(axis)]),
}
_MOST_COLUMNS, _MOST_CELLS = 100, 2**22


def summary_rows(choice: Choice, notes: Notes) -> np.ndarray:
    """Mark the totals, the subtotals and the labelled statistics, and name them in a note."""
    sheet, m = choice.sheet, len(choice.sheet.lines)
    skipped = np.zeros(m, dtype=bool)
    if m < 3 or sheet.matrix is not None:
        return skipped
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Statistics of a column without values.
        table = _LabelledRows(choice)
        found = table.summaries()
    is_result = choice.request.is_result
    if is_result:  # One archetype may well be the sum of two, so the label must say so too.
        found = {row: "sum" for row in found if found[row] == "sum" and table.says_total(row)}
    skipped[list(found)] = True
    skipped &= ~choice.request.keeps(sheet.lines)
    if len(rows := np.flatnonzero(skipped)):
        named = []
        for row in rows[:8]:
            about = [*map(quoted, table.words(row)[:1]), f"a {found[row]}"]
            named.append(f"{sheet.unit} {sheet.lines[row]} ({', '.join(about)})")
        more = f" and {len(rows) - 8:,} more" if len(rows) > 8 else ""
        keep = f"pass --keep-rows {spans(np.asarray(sheet.lines)[rows])}"
        notes.append(
            f"Skipped {listed(named)}{more}, since totals and other statistics of the rows are "
            f"not samples. If that is wrong, {'change the label' if is_result else keep}."
        )
    return skipped


class _LabelledRows:
    """The numbers of some of a table's columns, and the words in each row."""

    def __init__(self, choice: Choice) -> None:
        self._choice, numeric = choice, choice.numeric or choice.features
        count = min(len(numeric), _MOST_COLUMNS, max(4, _MOST_CELLS // len(choice.sheet.lines)))
        self._numeric = [numeric[j * len(numeric) // count] for j in range(count)]
        self._values = np.array([choice.reading(p).values for p in self._numeric]).T
        self._values[np.isinf(self._values)] = np.nan
        labels = [p for p, role in choice.roles.items() if role != "empty"]
        self._labels = [p for p in labels if p not in choice.numeric][:4]
        self._full = [p for p in self._labels if choice.reading(p).missing.mean() < 0.5]

    def words(self, row: int) -> list[str]:
        """Return a row's labels, and any words in its numeric columns."""
        reading = self._choice.reading
        places = self._labels + [p for p in self._numeric if reading(p).is_word(row)]
        return [self._choice.cell(row, p) for p in places if not reading(p).missing[row]]

    def summaries(self) -> dict[int, str]:
        """Return the statistic of each row that is a summary."""
        is_left = ~np.isnan(self._values).all(axis=1)
        totals, claims = Totals(self._values, cache(self._label_kind)), self._claims()
        found: dict[int, str] = {}
        # A statistic among the rows spoils their sum, and a total spoils their statistics.
        statistics = [
            row for label, rows in claims.items() if not _says(_TOTAL, label) for row in rows
        ]
        if statistics:
            found |= dict.fromkeys(
                totals.find(np.setdiff1d(np.flatnonzero(is_left), statistics)), "sum"
            )
        is_left[list(found)] = False
        found |= dict.fromkeys(totals.find(np.flatnonzero(is_left)), "sum")
        is_left[list(found)] = False
        return found | _true_claims(self._values, is_left, claims)

    def says_total(self, row: int) -> bool:
        """Tell whether a row's label has a word such as "total"."""
        return self._label_kind(row) >= WORDED

    def _label_kind(self, row: int) -> int:
        reading, words = self._choice.reading, self.words(row)
        if any(re.fullmatch(_TOTAL, word.rstrip(":"), re.I) for word in words):
            return NAMED
        if any(_says(_TOTAL, word) for word in words):
            return WORDED
        has_word = any(reading(p).is_word(row) for p in self._numeric)
        return ODD if has_word or any(reading(p).missing[row] for p in self._full) else PLAIN

    def _claims(self) -> dict[str, list[int]]:
        """Return the labels that name a statistic, each with its rows."""
        any_name = _as_word("|".join(names for names, _ in _STATISTICS.values()))
        claims = defaultdict(list)
        for position in self._labels + self._numeric:
            if self._choice.reading(position).words.any():
                cells = self._choice.column(position).cells()
                is_claim = pc.match_substring_regex(cells, any_name, ignore_case=True)
                labels = cells.filter(is_claim).to_pylist()
                for row, label in zip(np.flatnonzero(as_mask(is_claim)), labels, strict=True):
                    claims[label].append(int(row))
        # A statistic is of two rows or more, so a word in most rows is no such label.
        return {label: rows for label, rows in claims.items() if 2 * len(rows) < len(self._values)}


def _as_word(names: str) -> str:
    return rf"(^|[\s(\[:_/-])({names})($|[\s()\]:.,_/-])"


def _says(names: str, label: str) -> bool:
    return re.search(_as_word(names), label, re.I) is not None


def _true_claims(
    values: np.ndarray, is_left: np.ndarray, claims: dict[str, list[int]]
) -> dict[int, str]:
    """Find the rows that are what their labels say: of all rows, or of the group beside them.

    "Average" may be an answer, and "Max" a person. So a label counts only if it is true of most
    of the rows that have it.
    """
    is_sample = is_left.copy()
    is_sample[[row for rows in claims.values() for row in rows]] = False
    samples = np.flatnonzero(is_sample)
    # The samples fall into groups, which the other rows part.
    edges = np.r_[0, np.flatnonzero(np.diff(samples) > 1) + 1, len(samples)]

    @cache
    def targets(name: str, start: int, end: int) -> np.ndarray:
        # A row of means may hold a sum or two. A constant column says nothing.
        body = values[samples[start:end]]
        found = [compute(body, axis=0) for compute in (*_STATISTICS[name][1], np.nansum)]
        return np.where(np.nanstd(body, axis=0) > 0, found, np.nan)

    def statistic(row: int, names: list[str]) -> str:
        edge = int(np.searchsorted(edges, np.searchsorted(samples, row)))
        bodies = [(0, len(samples)), *pairwise(edges[max(0, edge - 1) : edge + 2].tolist())]
        for name, (start, end) in product(names, bodies):
            if end - start > 1 and _agrees(values[row], targets(name, start, end)):
                return name
        return ""

    found: dict[int, str] = {}
    for label, rows in claims.items():
        names = [name for name, (words, _) in _STATISTICS.items() if _says(words, label)]
        rows = [row for row in rows if is_left[row]]
        trials = [bool(statistic(row, names)) for row in rows[:10]]
        if 2 * sum(trials) > len(trials):
            found |= {row: name for row in rows if (name := statistic(row, names))}
    return found


def _agrees(cells: np.ndarray, targets: np.ndarray) -> bool:
    """Tell whether most of a row's numbers are among their `targets`, up to rounding."""
    room = np.minimum(np.nan_to_num(last_digit(cells)), 1) / 2 + 5e-3 * np.abs(cells)
    agrees = (np.abs(cells - targets) <= room).any(axis=0)
    counts = ~np.isnan(cells + targets[0])
    is_whole = (cells[counts] == cells[counts].round()).all()  # Those agree by chance more often.
    return bool(agrees[counts].mean() >= (0.75 if is_whole else 0.6))
