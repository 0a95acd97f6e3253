"""Find the rows that only sum up other rows, by their numbers.

A cell agrees with a statistic of other rows if the two differ by no more than rounding explains.
Small whole numbers often agree by chance, so each agreement counts by its surprise, in bits:
log₂(how far apart the two could have been / how close they are). A row needs enough bits in all.
"""

import re
import warnings
from collections.abc import Callable
from math import comb, log2

import numpy as np

from aa_cvx.files.choosing import Choice
from aa_cvx.files.notes import Notes
from aa_cvx.files.text import listed, quoted, spans

# A label never makes a row a summary, but with one of these less evidence will do.
_NAME = re.compile(
    r"\b((sub-?|grand ?)?tota(l|ls|le|al|ux)|sum|summe|somme|suma|(ins)?gesamt|mean|average|avg|"
    r"moyenne|mittelwert|итого|всего)\b|[合小总總][计計]|平均",
    re.I,
)
# A label is like the others, empty or out of place, has such a word in it, or is just that word.
_PLAIN, _ODD, _WORDED, _NAMED = range(4)
# For each kind of label: the bits needed, the fewest rows summed up, and the share of the columns
# that may disagree. Beside its sums, a row of totals may hold ratios; one of means holds little else.
_NEEDED = {
    "sum": ((11, 3, 2 / 3), (6, 2, 2 / 3), (4, 2, 0.9), (1, 2, 0.9)),
    "mean": ((16, 5, 0), (9, 3, 1 / 3), (5, 2, 1 / 3), (3, 2, 1 / 2)),
}
# A subtotal is one of many rows that were tried. Unless others bear it out, it needs this many.
_BITS_ALONE = 32
_LONGEST_GROUP, _LONGEST_FOOT = 8192, 10
_MOST_COLUMNS, _MOST_CELLS = 100, 2**22


def summary_rows(choice: Choice, notes: Notes) -> np.ndarray:
    """Mark the totals, subtotals and means, with the statistics beside them, and name them."""
    sheet, m = choice.sheet, len(choice.sheet.lines)
    skipped, positions = np.zeros(m, dtype=bool), choice.numeric or choice.features
    if m < 3 or sheet.matrix is not None or choice.request.is_result:
        return skipped
    count = min(len(positions), _MOST_COLUMNS, max(6, _MOST_CELLS // m))
    positions = [positions[j * len(positions) // count] for j in range(count)]
    values = np.array([choice.reading(position).values for position in positions]).T
    values[np.isinf(values)] = np.nan
    labels = [p for p in choice.roles if p not in choice.numeric and choice.roles[p] != "empty"][:4]
    full = [p for p in labels if choice.reading(p).missing.mean() < 0.5]

    def words(row: int) -> list[str]:
        bad = [p for p in positions if choice.reading(p).is_word(row)]
        return [choice.cell(row, p) for p in labels + bad if not choice.reading(p).missing[row]]

    def label_kind(row: int) -> int:
        if any(map(_NAME.search, words(row))):
            return _NAMED if any(_NAME.fullmatch(w.rstrip(":")) for w in words(row)) else _WORDED
        has_word = any(choice.reading(p).is_word(row) for p in positions)
        return _ODD if has_word or any(choice.reading(p).missing[row] for p in full) else _PLAIN

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Statistics of a column without values.
        found = _Rows(values, label_kind).summaries()
    skipped[list(found)] = True
    skipped &= ~choice.request.keeps(sheet.lines)
    if len(rows := np.flatnonzero(skipped)):
        named = [
            f"{sheet.unit} {sheet.lines[row]} ("
            + "".join(f"{quoted(word)}, " for word in words(row)[:1])
            + f"a {found[row]})"
            for row in rows[:8]
        ]
        more = f" and {len(rows) - 8:,} more" * (len(rows) > 8)
        notes.append(
            f"Skipped {listed(named)}{more}, since totals and other statistics of the rows are no "
            f"samples. If that is wrong, pass --keep-rows {spans(np.asarray(sheet.lines)[rows])}."
        )
    return skipped


class _Rows:
    """A table's numbers, with NaN for any other cell, and the kind of each row's label."""

    def __init__(self, values: np.ndarray, label_kind: Callable[[int], int]) -> None:
        self._values, self._label_kind = values, label_kind
        sample = values[:: max(1, len(values) // 500)]
        # Take the last digit that most cells have, since a mean has more.
        self._step = np.nan_to_num(
            np.nanquantile(_last_digit(sample), 0.25, axis=0, method="higher")
        )
        inner = np.nan_to_num(sample[1:-1] if len(sample) > 6 else sample)
        # A column that is a multiple of another agrees when that does, which proves nothing more.
        self._is_echo = np.triu(np.abs(np.atleast_2d(np.corrcoef(inner.T))) > 0.99999, 1).any(
            axis=0
        )

    def summaries(self) -> dict[int, str]:
        """Return each summary's statistic. Summaries may stand below their rows, or above."""
        found: dict[int, str] = {}
        rows = np.flatnonzero(~np.isnan(self._values).all(axis=1))
        for search in self._groups, self._foot, self._anywhere:
            for direction in (1, -1) if search != self._anywhere else (1,):
                if len(rows) > 2 and (more := search(rows[::direction])):
                    found |= more
                    rows = rows[~np.isin(rows, list(more))]
        return found

    def _groups(self, rows: np.ndarray) -> dict[int, str]:
        """Find the subtotal that ends each group of rows, and any totals of several groups."""
        found: dict[int, str] = {}
        sure: dict[int, str] = {}
        groups: list[np.ndarray] = []
        start = 0
        while start + 1 < len(rows):
            # The subtotal of one row repeats it. The groups around it must bear that out.
            first, second = self._values[rows[start : start + 2]]
            if np.array_equal(first, second, equal_nan=True) and self._label_kind(rows[start + 1]):
                length, what, is_sure = 1, "sum", self._label_kind(rows[start + 1]) >= _WORDED
            elif group := self._first_group(rows[start : start + _LONGEST_GROUP]):
                length, what, is_sure = group
            else:
                break
            groups.append(rows[start : start + length])
            more = {int(rows[start + length]): what}
            start += length + 1
            while start < len(rows) and (what := self._after_groups(rows[start], groups)):
                more[int(rows[start])] = what
                start += 1
            found |= more
            sure |= more if is_sure else {}
        is_borne_out = start >= len(rows) and 2 * sum(len(group) > 1 for group in groups) >= len(
            groups
        )
        return found if is_borne_out else sure if any(len(g) > 1 for g in groups) else {}

    def _first_group(self, rows: np.ndarray) -> tuple[int, str, bool] | None:
        """Find the first row that is the sum or the mean of all before it."""
        for length in 64, 1024, len(rows):
            values = self._values[rows[:length]]
            known, filled = ~np.isnan(values[:-1]), np.nan_to_num(values[:-1])
            counts, sums = known.cumsum(axis=0), filled.cumsum(axis=0)
            spreads = np.sqrt(np.square(filled).cumsum(axis=0) / counts - (sums / counts) ** 2)
            # Only a row that is near one of the two in some column deserves a close look.
            room = self._step * np.sqrt(counts) + 5e-3 * np.abs(values[1:])
            likely = np.zeros(len(sums))
            for target, scale in (sums, np.abs(sums)), (sums / counts, 3 * spreads):
                miss = np.abs(values[1:] - target)
                bits = np.log2(scale / np.maximum(2 * miss, self._step / 10))
                likely += np.where((miss <= room) & (bits > 2), bits, 0).sum(axis=1)
            likely[0] = 0
            best = np.argsort(-likely, kind="stable")[:12]
            for end in np.sort(best[likely[best] > 0]) + 1:
                what, bits = self._judge(rows[end], _Body(values[:end]))
                if what:
                    # In a rising series such as 1, 2, 3, 4, a row may be a sum by nature.
                    falls = np.nansum(
                        np.sign(np.abs(values[end]) - np.abs(values[end + 1 : end + 2]))
                    )
                    is_clear = what == "sum" and bits >= _BITS_ALONE and falls > 0
                    is_named = bits >= 8 + log2(end) and self._label_kind(rows[end]) >= _WORDED
                    return int(end), what, is_clear or is_named
            if length >= len(rows):
                break
        return None

    def _after_groups(self, row: int, groups: list[np.ndarray]) -> str:
        """Name the statistic that a row is of the last group, of the last few, or of all."""
        total = np.nansum(self._values[groups[-1]], axis=0)
        counts = [1]
        for count in range(2, min(len(groups), 32) + 1):
            total = total + np.nansum(self._values[groups[-count]], axis=0)
            counts += [count] * bool(np.isclose(total, self._values[row], rtol=0.01).any())
        if len(groups) > 1 and row in (0, *range(len(self._values))[-_LONGEST_FOOT:]):
            counts.append(len(groups))
        for count in counts:
            body = _Body(self._values[np.concatenate(groups[-count:])])
            if what := self._judge(row, body)[0] or self._other_statistic(row, body):
                return what
        return ""

    def _foot(self, rows: np.ndarray) -> dict[int, str]:
        """Find a block of statistics at the end, of which at least one is the sum or the mean."""
        first = max(2, len(rows) - _LONGEST_FOOT)
        body = _Body(self._values[rows[:first]])
        for cut in range(first, len(rows)):
            found = {int(row): self._judge(row, body)[0] for row in rows[cut:]}
            if any(found.values()):
                whole = _Body(self._values[rows[:cut]])
                found = {
                    row: what or self._other_statistic(row, whole) for row, what in found.items()
                }
                if found[rows[cut]] and 2 * sum(map(bool, found.values())) > len(found):
                    return {row: what for row, what in found.items() if what}
            body.add(self._values[rows[cut]])
        return {}

    def _anywhere(self, rows: np.ndarray) -> dict[int, str]:
        """Find the total of all other rows, wherever sorting has put it."""
        largest = np.abs(np.nan_to_num(self._values[rows])).argmax(axis=0)
        place = int(np.bincount(largest).argmax())
        what, bits = self._judge(rows[place], _Body(self._values[np.delete(rows, place)]))
        return {int(rows[place]): what} if what == "sum" else {}

    def _judge(self, row: int, body: "_Body") -> tuple[str, float]:
        """Return "sum" or "mean" if the row is that of the body, with the bits of evidence."""
        cells = self._values[row]
        counts, filled = body.counts, ~np.isnan(cells)
        digit = np.fmin(
            _last_digit(cells), np.where(cells == 0, self._step, np.maximum(self._step, 1))
        )
        sum_miss, mean_miss = np.abs(cells - body.sums), np.abs(cells - body.means)
        exact = digit / 2 + 1e-6 * np.abs(cells)
        sum_room = exact + self._step * np.sqrt(counts)
        mean_room = exact + self._step / np.sqrt(counts)
        loose = 5e-3 * np.abs(cells)
        if not ((sum_miss <= sum_room + loose) | (mean_miss <= mean_room + loose)).any():
            return "", 0.0
        kind = self._label_kind(row)
        loose *= kind >= _WORDED
        sum_bits = np.log2(np.abs(cells) / np.maximum(2 * sum_miss, np.maximum(self._step, exact)))
        mean_bits = np.log2(3 * body.spreads / np.maximum(2 * mean_miss, 2 * exact))
        is_sum = (sum_miss <= sum_room + loose) & (body.nonzeros >= _NEEDED["sum"][kind][1])
        is_mean = (mean_miss <= mean_room + loose) & (counts >= _NEEDED["mean"][kind][1])
        # A value that other rows have too is no surprise.
        common = -np.log2((body.sample == cells).mean(axis=0))
        bits = np.fmax(np.where(is_sum, sum_bits, 0), np.where(is_mean, mean_bits, 0))
        is_sum &= (sum_bits >= bits) & (sum_bits > 0)
        bits = np.where(self._is_echo, 0, np.clip(bits, 0, common))
        what = "sum" if is_sum.any() and 2 * bits[is_sum].sum() >= bits.sum() else "mean"
        is_trivial = (sum_miss == 0) | (body.spreads == 0)
        misses = int((filled & ~(is_sum | is_mean | is_trivial)).sum())
        # Pay for the choice of the columns that agree.
        total = np.maximum(bits - (kind != _NAMED), 0).sum() - log2(comb(int(filled.sum()), misses))
        least, _, share = _NEEDED[what][kind]
        is_summary = total >= least and misses <= share * filled.sum()
        return (what, float(total)) if is_summary else ("", 0.0)

    def _other_statistic(self, row: int, body: "_Body") -> str:
        """Name a statistic that a row next to a sum or a mean is, in all but a few columns."""
        cells, values = self._values[row], body.values
        if len(values) < 3:
            return ""
        deviation = np.nanstd(values, axis=0, ddof=1)
        quartiles = np.nanquantile(values, [0, 0.25, 0.5, 0.75, 1], axis=0)
        statistics = [
            *[("sum", body.sums), ("mean", body.means), ("count", body.counts)],
            *[("standard deviation", s) for s in (deviation, body.spreads)],
            *[("variance", s**2) for s in (deviation, body.spreads)],
            *[
                ("standard error", deviation / np.sqrt(body.counts)),
                ("range", np.ptp(quartiles, 0)),
            ],
            *zip(("minimum", "quartile", "median", "quartile", "maximum"), quartiles, strict=True),
        ]
        room = np.minimum(np.nan_to_num(_last_digit(cells)), 1) / 2 + 1e-3 * np.abs(cells)
        for name, target in statistics:
            if (np.abs(cells - target) <= room)[~np.isnan(cells)].mean() >= 0.75:
                return name
        return ""


class _Body:
    """The sums of some rows, column by column."""

    def __init__(self, values: np.ndarray) -> None:
        self.values, self.sample = values, values[:: max(1, len(values) // 500)]
        known = ~np.isnan(values)
        filled = values if known.all() else np.where(known, values, 0)
        self.counts, self.nonzeros = known.sum(axis=0), np.count_nonzero(filled, axis=0)
        self.sums, self.spreads = filled.sum(axis=0), np.nanstd(self.sample, axis=0)

    @property
    def means(self) -> np.ndarray:
        return self.sums / self.counts

    def add(self, cells: np.ndarray) -> None:
        """Count one more row in the sums."""
        filled = np.nan_to_num(cells)
        self.counts, self.nonzeros = self.counts + ~np.isnan(cells), self.nonzeros + (filled != 0)
        self.sums += filled
        self.sample = np.vstack([self.sample, cells])
        self.spreads = np.nanstd(self.sample, axis=0)


def _last_digit(values: np.ndarray) -> np.ndarray:
    """Return the worth of each number's last digit that is not zero, among its first seven."""
    size = np.floor(np.log10(np.abs(values)))  # Zero and NaN give NaN.
    worth = 10.0 ** (size - 6)
    for digits in range(5, -1, -1):
        scaled = values / 10.0 ** (size - digits)
        worth = np.where(np.abs(scaled - scaled.round()) < 1e-7, 10.0 ** (size - digits), worth)
    return np.where(values == 0, np.nan, worth)
