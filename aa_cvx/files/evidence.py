"""How strongly a row's numbers say that it is a statistic of some other rows.

A cell agrees with a statistic if the two differ by no more than rounding explains. Small whole
numbers often agree by chance, so each agreement counts by its surprise, in bits:
log₂(how far apart the two could have been / how close they are). Chance gives b bits once in 2ᵇ.
"""

from collections.abc import Callable
from math import comb, log2
from typing import NamedTuple

import numpy as np

# A label is like the others, is empty or out of place, has a word such as "total", or is just that.
PLAIN, ODD, WORDED, NAMED = range(4)
# For each kind of label: the bits needed, the fewest rows summed up, and the share of the columns
# that may disagree. A row of totals may hold ratios beside its sums; a row of means rarely does.
_NEEDED = {
    "sum": ((11, 3, 2 / 3), (6, 2, 2 / 3), (4, 2, 0.9), (1, 2, 0.9)),
    "mean": ((16, 5, 0), (9, 3, 1 / 3), (5, 2, 1 / 3), (3, 2, 1 / 2)),
}
# Less than a plain mean needs, so that one column of many digits never decides.
_MOST_MEAN_BITS = 14
_QUARTILES = ("minimum", "quartile", "median", "quartile", "maximum")


class Match(NamedTuple):
    """The statistic that a row is, or "" for none, with its bits and the share that disagrees."""

    what: str = ""
    bits: float = 0.0
    misses: float = 0.0


class Body:
    """Some rows, with the sums of their columns."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values[:0]
        self.counts = self.nonzeros = self.sums = np.zeros(values.shape[1])
        self.extend(values)

    def extend(self, values: np.ndarray) -> None:
        """Take in the rows that `values` has after those of the body."""
        known = ~np.isnan(more := values[len(self.values) :])
        filled = more if known.all() else np.where(known, more, 0)
        self.counts, self.sums = self.counts + known.sum(axis=0), self.sums + filled.sum(axis=0)
        self.nonzeros = self.nonzeros + np.count_nonzero(filled, axis=0)
        self.values, self.sample = values, values[:: max(1, len(values) // 500)]
        self.spreads = np.nanstd(self.sample, axis=0)

    @property
    def means(self) -> np.ndarray:
        """Each column's mean."""
        return self.sums / self.counts

    def rarity(self, cells: np.ndarray) -> np.ndarray:
        """Return the most bits that each cell can have, since other rows may hold its value too."""
        return -np.log2((self.sample == cells).mean(axis=0))


class Evidence:
    """A table's numbers, with NaN for any other cell, and the kind of each row's label.

    Attributes
    ----------
    step : ndarray
        The worth of the last digit in each column.
    """

    def __init__(self, values: np.ndarray, label_kind: Callable[[int], int]) -> None:
        self.values, self.label_kind = values, label_kind
        sample = values[:: max(1, len(values) // 500)]
        # Take the last digit that most cells have, since a mean has more.
        self.step = np.nan_to_num(np.nanquantile(last_digit(sample), 0.25, 0, method="higher"))
        inner = np.nan_to_num(sample[1:-1] if len(sample) > 6 else sample)
        order = np.argsort(-np.abs(inner).max(axis=0) / self.step, kind="stable")
        rank = np.argsort(order)
        # A column that is a multiple of a more precise one agrees when that does, which is no news.
        is_multiple = np.abs(np.corrcoef(inner.T)) > 0.99999
        self._is_echo = (is_multiple & (rank[:, None] < rank)).any(axis=0)
        # If it is only nearly one, as when rows differ mostly in size, it is less news.
        ratios = np.where(sample == 0, np.nan, sample) / sample[:, order[:1]]
        self._freedom = np.where(rank > 0, 8 * scatter(ratios), np.inf)
        # In a series of doublings or dilutions, a row is the sum of others by design.
        growth = sample[1:] / sample[:-1]
        is_series = (scatter(growth) < 0.02) & (np.abs(np.log(np.nanmedian(growth, axis=0))) > 0.3)
        self._freedom[is_series] = 0

    def promise(self, cells: np.ndarray, targets: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Guess the bits of many (rows of) targets at once, to choose those worth a close look."""
        miss = np.abs(cells - targets)
        bits = np.log2(scales / np.maximum(2 * miss, self.step / 4))
        is_near = miss <= 4 * self.step + 2e-3 * np.abs(cells)
        return np.where(is_near & (bits > 2), bits, 0).sum(axis=-1)

    def sum_or_mean(self, row: int, body: Body, kind: int = PLAIN) -> Match:
        """Tell if a row is the body's sum or mean. Its label counts as at least of this `kind`."""
        cells, step = self.values[row], self.step
        counts, filled, loose = body.counts, ~np.isnan(cells), 5e-3 * np.abs(cells)
        sum_miss, mean_miss = np.abs(cells - body.sums), np.abs(cells - body.means)
        coarsest = np.where(cells == 0, step, np.maximum(step, 1))
        if not (np.fmin(sum_miss, mean_miss) <= coarsest * (1 + np.sqrt(counts)) + loose).any():
            return Match()
        kind = max(kind, self.label_kind(row))
        if kind < WORDED:  # It may still have been rounded to three digits, as in 12,300.
            loose = np.fmin(loose, last_digit(cells) / 2)
        exact = np.fmin(last_digit(cells), coarsest) / 2 + 1e-6 * np.abs(cells)
        # Each of the rows may have been rounded after the statistic was taken.
        sum_room, mean_room = exact + step * np.sqrt(counts), exact + step / np.sqrt(counts)
        reach = np.fmin(np.abs(cells) * self._freedom, np.inf) if kind < WORDED else np.inf
        sum_width = np.maximum(2 * sum_miss, np.maximum(step, exact))
        sum_bits = np.log2(np.minimum(np.abs(cells), reach) / sum_width)
        mean_bits = np.log2(
            np.minimum(3 * body.spreads, reach) / (2 * np.maximum(mean_miss, exact))
        )
        mean_bits = np.minimum(mean_bits, _MOST_MEAN_BITS)
        is_sum = (sum_miss <= sum_room + loose) & (body.nonzeros >= _NEEDED["sum"][kind][1])
        is_mean = (mean_miss <= mean_room + loose) & (counts >= _NEEDED["mean"][kind][1])
        if kind < WORDED and is_mean.any():
            mean_bits[_is_designed(cells, body, mean_bits * is_mean)] = 0
        bits = np.fmax(np.where(is_sum, sum_bits, 0), np.where(is_mean, mean_bits, 0))
        is_sum &= (sum_bits >= bits) | ~is_mean
        bits = np.where(self._is_echo, 0, np.clip(bits, 0, body.rarity(cells)))
        what = "sum" if is_sum.any() and 2 * bits[is_sum].sum() >= bits.sum() else "mean"
        is_trivial = (sum_miss == 0) | (body.spreads == 0)
        count, misses = int(filled.sum()), int((filled & ~(is_sum | is_mean | is_trivial)).sum())
        # Pay for the choice of the columns that agree.
        total = np.maximum(bits - (kind != NAMED), 0).sum() - log2(comb(count, misses))
        least, _, share = _NEEDED[what][kind]
        if total >= least and misses <= share * count:
            return Match(what, float(total), misses / count)
        return Match()

    def other_statistic(self, row: int, body: Body, ranks: bool = True) -> Match:
        """Name a statistic that a row is in nearly all columns. `ranks` allows a median, say."""
        cells, values = self.values[row], body.values
        if len(values) < 3:
            return Match()
        deviations = [np.nanstd(values, axis=0, ddof=ddof) for ddof in (1, 0)]
        statistics = [("standard deviation", deviation) for deviation in deviations]
        statistics += [("variance", deviation**2) for deviation in deviations]
        statistics += [("standard error", deviations[0] / np.sqrt(body.counts))]
        if ranks and not (values == cells).all(axis=1).any():  # The twin of a row is a row.
            quartiles = np.nanquantile(values, [0, 0.25, 0.5, 0.75, 1], axis=0)
            statistics += [("sum", body.sums), ("mean", body.means), ("count", body.counts)]
            statistics += zip(_QUARTILES, quartiles, strict=True)
            statistics += [("range", np.ptp(quartiles, axis=0))]
            statistics += [("share", whole * body.sums / body.sums.sum()) for whole in (1, 100)]
        digit = np.nan_to_num(last_digit(cells))
        room = np.where(digit < 1, digit / 2, np.minimum(0.5, 0.05 * np.abs(cells)))
        room += 1e-3 * np.abs(cells)
        telling = ~np.isnan(cells) & (deviations[0] > 0)
        bits = np.log2(deviations[0] / np.maximum(room, self.step / 2))
        bits = np.where(telling & ~self._is_echo, np.clip(bits, 0, body.rarity(cells)), 0)
        for name, target in statistics:
            agrees = np.abs(cells - target) <= room
            if agrees[telling].mean() >= 0.9:
                return Match(name, float(bits[agrees].sum()))
        return Match()


def last_digit(values: np.ndarray) -> np.ndarray:
    """Return the worth of each number's last digit that is not zero, among its first seven."""
    size = np.floor(np.log10(np.abs(values)))  # Zero and NaN give NaN.
    worth = 10.0 ** (size - 6)
    for digits in range(5, -1, -1):
        scaled = values / 10.0 ** (size - digits)
        worth = np.where(np.abs(scaled - scaled.round()) < 1e-7, 10.0 ** (size - digits), worth)
    return np.where(values == 0, np.nan, worth)


def scatter(ratios: np.ndarray) -> np.ndarray:
    """Return the median deviation of each column from its median, as a share of that."""
    return np.nanmedian(np.abs(ratios / np.nanmedian(ratios, axis=0) - 1), axis=0)


def _is_designed(cells: np.ndarray, body: Body, bits: np.ndarray) -> np.ndarray:
    """Mark the columns in which a grid or a planned experiment may have its centre by design.

    They have the same mean as an earlier column, as the parts of a mix do. Or they are symmetric,
    unless the other columns' `bits` bear them out.
    """
    low, high = np.fmin.reduce(body.sample), np.fmax.reduce(body.sample)
    is_symmetric = (np.abs(low + high - 2 * body.means) <= 1e-3 * (high - low)) & (body.counts > 2)
    is_repeat = np.triu(cells[:, None] == cells, 1).any(axis=0)
    is_borne_out = np.nansum(bits[~is_symmetric & ~is_repeat].clip(0)) >= _MOST_MEAN_BITS / 2
    return is_repeat | (is_symmetric & ~is_borne_out)
