"""Find the rows that are the sum of other rows: at the ends, after each group, or anywhere.

A cell agrees with a sum if the two differ by no more than rounding explains. Small whole numbers
often agree by chance, so each agreement counts by its surprise, in bits:
log₂(how far apart the two could have been / how close they are). Chance gives b bits once in 2ᵇ.
"""

from collections.abc import Callable
from math import comb, log2
from typing import NamedTuple

import numpy as np

# A label is like the others, is empty or out of place, has a word such as "total", or is just that.
PLAIN, ODD, WORDED, NAMED = range(4)


class _Needs(NamedTuple):
    bits: int
    spare_bits: int  # What must be left when a search of many places is paid for.
    rows: int  # The fewest that are summed.
    misses: float  # The share of the columns that may hold something else, such as ratios.


_NEEDS = {
    PLAIN: _Needs(11, 18, 3, 2 / 3),
    ODD: _Needs(6, 16, 2, 2 / 3),
    WORDED: _Needs(4, 8, 2, 0.9),
    NAMED: _Needs(1, 6, 2, 0.9),
}
# A subtotal is one of many rows that were tried, so it needs more bits: alone, or with the others.
_BITS_ALONE, _BITS_TOGETHER = 32, 16
_LONGEST_GROUP, _LONGEST_FOOT, _NEAR, _SUSPECTS = 8192, 10, 40, 6


class _Match(NamedTuple):
    """The bits of a row that is a sum, and the share of its cells that disagree."""

    bits: float
    misses: float = 0.0


class Totals:
    """A table's numbers, with NaN for any other cell, and the kind of each row's label."""

    def __init__(self, values: np.ndarray, label_kind: Callable[[int], int]) -> None:
        self._values, self._label_kind = values, label_kind
        sample = _some_of(values)
        # The worth of the last digit that most of a column's cells have.
        self._step = np.nan_to_num(np.nanquantile(last_digit(sample), 0.25, 0, method="higher"))
        inner = np.nan_to_num(sample[1:-1] if len(sample) > 6 else sample)
        order = np.argsort(-np.abs(inner).max(axis=0) / self._step, kind="stable")
        rank = np.argsort(order)
        # A column that is a multiple of a more precise one agrees when that does, which is no news.
        is_multiple = np.abs(np.corrcoef(inner.T)) > 0.99999
        self._is_echo = (is_multiple & (rank[:, None] < rank)).any(axis=0)
        # If it is only nearly one, as when rows differ mostly in size, it is less news.
        ratios = np.where(sample == 0, np.nan, sample) / sample[:, order[:1]]
        self._freedom = np.where(rank > 0, 8 * _scatter(ratios), np.inf)
        # In a series of doublings or dilutions, a row is the sum of others by design.
        growth = sample[1:] / sample[:-1]
        is_steep = np.abs(np.log(np.nanmedian(growth, axis=0))) > 0.3
        self._freedom[is_steep & (_scatter(growth) < 0.02)] = 0

    def find(self, rows: np.ndarray) -> list[int]:
        """Return the totals among these rows. They may stand below what they sum, or above."""
        found: list[int] = []
        searches = [(search, way) for search in (self._foot, self._groups) for way in (1, -1)]
        for _ in range(3):  # One total can hide another.
            before = len(found)
            for search, way in *searches, (self._anywhere, 1):
                if len(rows) > 2 and (more := search(rows[::way])):
                    found += more
                    rows = rows[~np.isin(rows, more)]
            if len(found) == before:
                break
        return found

    def _foot(self, rows: np.ndarray) -> list[int]:
        """Find a total of all the rows down to a place near the end."""
        first = max(2, len(rows) - _LONGEST_FOOT)
        values = self._values[rows]
        sums = np.nansum(values[:first], axis=0)
        for cut in range(first, len(rows)):
            is_near = self._is_near(values[cut:], sums, cut).any(axis=1)
            # Only a label lets other rows, such as a mean, stand between the total and its rows.
            for row in rows[cut:][is_near].tolist():
                may_follow = row == rows[cut] or self._label_kind(row) != PLAIN
                if may_follow and self._match(row, values[:cut]):
                    return [row]
            sums = sums + np.nan_to_num(values[cut])
        return []

    def _groups(self, rows: np.ndarray) -> list[int]:
        """Find the subtotal that ends each group of rows, and any totals of several groups.

        Subtotals that part the whole table bear each other out, so their bits add up.
        """
        found: list[int] = []
        sure: list[int] = []
        groups: list[np.ndarray] = []
        start, bits = 0, 0.0
        while start + 1 < len(rows):
            length, match = self._first_group(rows[start : start + _LONGEST_GROUP])
            if match is None:
                break
            groups.append(rows[start : start + length])
            bits += match.bits - log2(length)
            subtotal = start + length
            start = subtotal + 1
            while start < len(rows):
                total = self._sums_groups(rows[start], groups, len(rows) - start <= _LONGEST_FOOT)
                if total is None:
                    break
                start, bits = start + 1, bits + total.bits
            found += rows[subtotal:start].tolist()
            if self._stands_alone(rows[subtotal : subtotal + 2], length, match):
                sure += rows[subtotal:start].tolist()
        is_borne_out = start >= len(rows) and len(groups) > 1 and bits >= _BITS_TOGETHER
        return found if is_borne_out else sure

    def _first_group(self, rows: np.ndarray) -> tuple[int, _Match | None]:
        """Find the first row that is the sum of all before it, and count those."""
        first, second = self._values[rows[:2]]
        if np.array_equal(first, second, equal_nan=True) and self._label_kind(rows[1]) != PLAIN:
            return 1, _Match(0)  # The subtotal of one row repeats it.
        for length in 64, 1024, len(rows):
            values = self._values[rows[:length]]
            likely = self._promise(values[1:], np.nan_to_num(values[:-1]).cumsum(axis=0))
            likely[0] = 0
            best = np.argsort(-likely, kind="stable")[:12]
            for end in np.sort(best[likely[best] > likely.max() / 4]) + 1:
                if match := self._match(rows[end], values[:end], ODD):
                    return int(end), match
            if length >= len(rows):
                break
        return 0, None

    def _stands_alone(self, with_next: np.ndarray, length: int, match: _Match) -> bool:
        """Tell whether a subtotal is beyond doubt, although it is one of many rows tried."""
        if self._label_kind(with_next[0]) >= WORDED and match.bits >= 8 + log2(length):
            return True
        # In a rising series such as 1, 2, 3, 4, a row may be a sum by nature.
        sizes = np.abs(self._values[with_next])
        falls = np.nansum(np.sign(sizes[0] - sizes[-1])) > 0
        return bool(length > 2 and match.bits >= _BITS_ALONE and falls)

    def _sums_groups(self, row: int, groups: list[np.ndarray], is_last: bool) -> _Match | None:
        """Tell whether a row is the sum of the last group, of the last few, or of all."""
        recent = np.cumsum([np.nansum(self._values[g], axis=0) for g in groups[:-33:-1]], axis=0)
        near = np.isclose(recent, self._values[row], rtol=0.01) & (recent != 0)
        counts = {1, *(np.flatnonzero(near.any(axis=1)) + 1), len(groups) if is_last else 1}
        for count in sorted(counts, reverse=True):
            body = self._values[np.concatenate(groups[-count:])]
            if match := self._match(row, body, ODD if count > 1 else PLAIN):
                return match
        return None

    def _anywhere(self, rows: np.ndarray) -> list[int]:
        """Try the largest rows against all the others, and against runs of them."""
        values, m = self._values[rows], len(rows)
        filled, spreads = np.nan_to_num(values), np.nanstd(_some_of(values), axis=0)
        sizes = np.abs(filled) @ np.where(spreads > 0, 1 / spreads, 0)
        largest = np.argpartition(-sizes, min(_SUSPECTS, m - 1))[:_SUSPECTS]
        suspects = largest[np.argsort(-sizes[largest])]
        # A run begins and ends near its suspect, or near an end of the table.
        outer = np.r_[:_LONGEST_FOOT, m - _LONGEST_FOOT : m + 1]
        cuts = [np.unique(np.r_[outer, p - _NEAR : p + _NEAR].clip(0, m)) for p in suspects]
        edges = np.unique(np.concatenate(cuts))
        sums = np.vstack([0 * filled[0], np.add.reduceat(filled, edges[:-1])]).cumsum(axis=0)
        found = []
        for place, own in zip(suspects, cuts, strict=True):
            pairs = np.triu_indices(len(own), 1)
            starts, ends = (own[side] for side in pairs)
            first, last = (np.searchsorted(edges, own)[side] for side in pairs)
            inside = (starts <= place) & (place < ends)
            likely = self._promise(
                values[place], sums[last] - sums[first] - inside[:, None] * filled[place]
            )
            likely[ends - starts - inside < 3] = 0
            whole, best = int((ends - starts).argmax()), int(likely.argmax())
            for run in [run for run in dict.fromkeys([whole, best]) if likely[run]]:
                others = np.arange(starts[run], ends[run])
                body = values[others[others != place]]
                # Portions of one thing add up to a larger portion, which is no subtotal.
                if run != whole and np.median(_scatter((_some_of(body) / values[place]).T)) < 0.04:
                    continue
                if (match := self._match(rows[place], body)) is None:
                    continue
                spare = match.bits - _NEEDS[self._label_kind(rows[place])].spare_bits
                tries = m if run == whole else len(starts) * len(suspects)
                is_total = run == whole and place == suspects[0] and spare >= -4
                if is_total or (spare >= log2(tries) and match.misses <= 1 / 4):
                    found.append(int(rows[place]))
                    break
        return found

    def _promise(self, cells: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """Guess the bits of many rows of sums at once, to choose those worth a close look."""
        miss = np.abs(cells - sums)
        bits = np.log2(np.abs(sums) / np.maximum(2 * miss, self._step / 4))
        is_near = miss <= 4 * self._step + 2e-3 * np.abs(cells)
        return np.where(is_near & (bits > 2), bits, 0).sum(axis=-1)

    def _is_near(self, cells: np.ndarray, sums: np.ndarray, count: int) -> np.ndarray:
        """Mark the cells that any rounding could make agree with the sums of `count` rows."""
        room = np.maximum(self._step, 1) * (1 + np.sqrt(count)) + 5e-3 * np.abs(cells)
        return np.abs(cells - sums) <= room

    def _match(self, row: int, body: np.ndarray, kind: int = PLAIN) -> _Match | None:
        """Tell if a row is the body's sum. Its label counts as at least of this `kind`."""
        cells, step, kind = self._values[row], self._step, max(kind, self._label_kind(row))
        needs, known = _NEEDS[kind], ~np.isnan(body)
        miss, loose = np.abs(cells - np.nansum(body, axis=0)), 5e-3 * np.abs(cells)
        reach = np.abs(cells)
        if kind < WORDED:  # It may still have been rounded to three digits, as in 12,300.
            loose = np.fmin(loose, last_digit(cells) / 2)
            reach = np.fmin(reach, reach * self._freedom)
        coarsest = np.where(cells == 0, step, np.maximum(step, 1))
        exact = np.fmin(last_digit(cells), coarsest) / 2 + 1e-6 * np.abs(cells)
        # Each of the rows may have been rounded after the sum was taken.
        agrees = miss <= exact + step * np.sqrt(known.sum(axis=0)) + loose
        agrees &= (known & (body != 0)).sum(axis=0) >= needs.rows
        bits = np.log2(reach / np.maximum(2 * miss, np.maximum(step, exact)))
        # A value that other rows hold too is no surprise.
        most = -np.log2((_some_of(body) == cells).mean(axis=0))
        bits = np.where(agrees & ~self._is_echo, np.fmax(np.minimum(bits, most), 0), 0)
        is_trivial = (miss == 0) | (np.nanstd(_some_of(body), axis=0) == 0)
        filled = ~np.isnan(cells)
        count, misses = int(filled.sum()), int((filled & ~(agrees | is_trivial)).sum())
        # Pay for the choice of the columns that agree.
        total = np.maximum(bits - (kind != NAMED), 0).sum() - log2(comb(count, misses))
        if total >= needs.bits and misses <= needs.misses * count:
            return _Match(float(total), misses / count)
        return None


def last_digit(values: np.ndarray) -> np.ndarray:
    """Return the worth of each number's last digit that is not zero, among its first seven."""
    size = np.floor(np.log10(np.abs(values)))  # Zero and NaN give NaN.
    worth = 10.0 ** (size - 6)
    for digits in range(5, -1, -1):
        scaled = values / 10.0 ** (size - digits)
        worth = np.where(np.abs(scaled - scaled.round()) < 1e-7, 10.0 ** (size - digits), worth)
    return np.where(values == 0, np.nan, worth)


def _some_of(rows: np.ndarray) -> np.ndarray:
    return rows[:: max(1, len(rows) // 500)]


def _scatter(ratios: np.ndarray) -> np.ndarray:
    """Return the median deviation of each column from its median, as a share of that."""
    return np.nanmedian(np.abs(ratios / np.nanmedian(ratios, axis=0) - 1), axis=0)
