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
# A subtotal is one of many rows that were tried, so it needs more: alone, or with all the others.
_BITS_ALONE, _BITS_TOGETHER = 32, 16
_QUARTILES = ("minimum", "quartile", "median", "quartile", "maximum")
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
        # A column that is a multiple of a more precise one agrees when that does, which is no news.
        inner = np.nan_to_num(sample[1:-1] if len(sample) > 6 else sample)
        rank = np.argsort(np.argsort(-np.abs(inner).max(axis=0) / self._step, kind="stable"))
        is_multiple = np.abs(np.corrcoef(inner.T)) > 0.99999
        self._is_echo = (is_multiple & (rank[:, None] < rank)).any(axis=0)

    def summaries(self) -> dict[int, str]:
        """Return each summary's statistic. Summaries may stand below their rows, or above."""
        found: dict[int, str] = {}
        rows = np.flatnonzero(~np.isnan(self._values).all(axis=1))
        for search in self._foot, self._groups, self._anywhere:
            for direction in (1, -1) if search != self._anywhere else (1,):
                if len(rows) > 2 and (more := search(rows[::direction])):
                    found |= more
                    rows = rows[~np.isin(rows, list(more))]
        return found

    def _groups(self, rows: np.ndarray) -> dict[int, str]:
        """Find the subtotal that ends each group of rows, and any totals of several groups.

        Subtotals that part the whole table bear each other out, so their bits add up.
        """
        found: dict[int, str] = {}
        sure: dict[int, str] = {}
        groups: list[np.ndarray] = []
        start, evidence = 0, 0.0
        while start + 1 < len(rows):
            if (group := self._first_group(rows[start : start + _LONGEST_GROUP])) is None:
                break
            length, what, bits = group
            groups.append(rows[start : start + length])
            start += length
            more, is_sure = {int(rows[start]): what}, self._stands_alone(rows, start, group)
            evidence += bits - log2(length) if length > 1 else 0
            while (start := start + 1) < len(rows):
                is_last = len(rows) - start <= _LONGEST_FOOT
                what, bits = self._after_groups(rows[start], groups, is_last)
                if not what:
                    break
                more[int(rows[start])] = what
                evidence += bits
            found |= more
            sure |= more if is_sure else {}
        is_borne_out = start >= len(rows) and len(groups) > 1 and evidence >= _BITS_TOGETHER
        return found if is_borne_out else sure

    def _first_group(self, rows: np.ndarray) -> tuple[int, str, float] | None:
        """Find the first row that is the sum or the mean of all before it, and give its bits."""
        first, second = self._values[rows[:2]]
        if np.array_equal(first, second, equal_nan=True) and self._label_kind(rows[1]) != _PLAIN:
            return 1, "sum", 0.0  # The subtotal of one row repeats it.
        for length in 64, 1024, len(rows):
            values = self._values[rows[:length]]
            known, filled = ~np.isnan(values[:-1]), np.nan_to_num(values[:-1])
            counts, sums = known.cumsum(axis=0), filled.cumsum(axis=0)
            spreads = np.sqrt(np.square(filled).cumsum(axis=0) / counts - (sums / counts) ** 2)
            # Only a row that is near one of the two in some columns deserves a close look.
            room = self._step * np.sqrt(counts) + 1e-3 * np.abs(values[1:])
            likely = np.zeros(len(sums))
            for target, scale in (sums, np.abs(sums)), (sums / counts, spreads):
                miss = np.abs(values[1:] - target)
                bits = np.log2(scale / np.maximum(2 * miss, self._step / 4))
                likely += np.where((miss <= room) & (bits > 2), bits, 0).sum(axis=1)
            likely[0] = 0
            best = np.argsort(-likely, kind="stable")[:12]
            for end in np.sort(best[likely[best] > likely.max() / 4]) + 1:
                what, total = self._judge(rows[end], _Body(values[:end]), _ODD)
                if what:
                    return int(end), what, total
            if length >= len(rows):
                break
        return None

    def _stands_alone(self, rows: np.ndarray, end: int, group: tuple[int, str, float]) -> bool:
        """Tell whether a subtotal is beyond doubt, although it is one of many rows tried."""
        length, what, bits = group
        if self._label_kind(rows[end]) >= _WORDED and bits >= 8 + log2(length):
            return True
        # In a rising series such as 1, 2, 3, 4, a row may be a sum by nature.
        sizes = np.abs(self._values[rows[end : end + 2]])
        falls = np.nansum(np.sign(sizes[0] - sizes[-1])) > 0
        return bool(what == "sum" and length > 2 and bits >= _BITS_ALONE and falls)

    def _after_groups(self, row: int, groups: list[np.ndarray], is_last: bool) -> tuple[str, float]:
        """Name the statistic that a row is of the last group, of the last few, or of all."""
        recent = np.cumsum([np.nansum(self._values[g], axis=0) for g in groups[:-33:-1]], axis=0)
        near = np.isclose(recent, self._values[row], rtol=0.01) & (recent != 0)
        counts = {1, *(np.flatnonzero(near.any(axis=1)) + 1), len(groups) if is_last else 1}
        for count in sorted(counts, reverse=True):
            body = _Body(self._values[np.concatenate(groups[-count:])])
            what, bits = self._judge(row, body, _ODD if count > 1 else _PLAIN)
            # A real row may well be the least or the largest of a small group.
            what = what or self._other_statistic(row, body, ranks=False)
            if what:
                return what, bits
        return "", 0.0

    def _foot(self, rows: np.ndarray) -> dict[int, str]:
        """Find a block of statistics at the end, of which at least one is the sum or the mean."""
        first = max(2, len(rows) - _LONGEST_FOOT)
        body = _Body(self._values[rows[:first]])
        best: dict[int, str] = {}
        most = 0.0
        for cut in range(first, len(rows)):
            judged = {int(row): self._judge(row, body) for row in rows[cut:]}
            if bits := max(bits for _, bits in judged.values()):
                whole = _Body(self._values[rows[:cut]])
                names = {
                    r: what or self._other_statistic(r, whole) for r, (what, _) in judged.items()
                }
                found = {row: what for row, what in names.items() if what}
                # The block begins where its sum or mean fits best, and rather later than earlier.
                bits += 2 * ({"minimum", "maximum"} <= {*found.values()})
                if rows[cut] in found and 2 * len(found) > len(names) and bits >= most:
                    best, most = found, bits
            body.add(self._values[rows[cut]])
        return best

    def _anywhere(self, rows: np.ndarray) -> dict[int, str]:
        """Find the total of all other rows, wherever sorting has put it."""
        largest = np.abs(np.nan_to_num(self._values[rows])).argmax(axis=0)
        place = int(np.bincount(largest).argmax())
        what, bits = self._judge(rows[place], _Body(self._values[np.delete(rows, place)]))
        return {int(rows[place]): what} if what == "sum" else {}

    def _judge(self, row: int, body: "_Body", kind: int = _PLAIN) -> tuple[str, float]:
        """Return "sum" or "mean" if the row is that of the body, with the bits of evidence.

        Its label counts as at least of this `kind`.
        """
        cells = self._values[row]
        counts, filled, loose = body.counts, ~np.isnan(cells), 5e-3 * np.abs(cells)
        sum_miss, mean_miss = np.abs(cells - body.sums), np.abs(cells - body.means)
        coarsest = np.where(cells == 0, self._step, np.maximum(self._step, 1))
        if not (np.fmin(sum_miss, mean_miss) <= coarsest * (1 + np.sqrt(counts)) + loose).any():
            return "", 0.0
        kind = max(kind, self._label_kind(row))
        loose *= kind >= _WORDED
        exact = np.fmin(_last_digit(cells), coarsest) / 2 + 1e-6 * np.abs(cells)
        # Each of the rows may have been rounded after the statistic was taken.
        sum_room = exact + self._step * np.sqrt(counts)
        mean_room = exact + self._step / np.sqrt(counts)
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

    def _other_statistic(self, row: int, body: "_Body", ranks: bool = True) -> str:
        """Name a statistic that a row next to a sum or a mean is, in all but a few columns."""
        cells, values = self._values[row], body.values
        if len(values) < 3:
            return ""
        deviations = [np.nanstd(values, axis=0, ddof=ddof) for ddof in (1, 0)]
        statistics = [("standard deviation", deviation) for deviation in deviations]
        statistics += [("variance", deviation**2) for deviation in deviations]
        statistics += [("standard error", deviations[0] / np.sqrt(body.counts))]
        if ranks and not (values == cells).all(axis=1).any():  # The twin of a row is a row.
            quartiles = np.nanquantile(values, [0, 0.25, 0.5, 0.75, 1], axis=0)
            statistics += [("sum", body.sums), ("mean", body.means), ("count", body.counts)]
            statistics += zip(_QUARTILES, quartiles, strict=True)
            statistics += [("range", np.ptp(quartiles, axis=0))]
        digit = np.nan_to_num(_last_digit(cells))
        room = np.where(digit < 1, digit / 2, np.minimum(0.5, 0.05 * np.abs(cells)))
        telling = ~np.isnan(cells) & (deviations[0] > 0)
        for name, target in statistics:
            if (np.abs(cells - target) <= room + 1e-3 * np.abs(cells))[telling].mean() >= 0.9:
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
