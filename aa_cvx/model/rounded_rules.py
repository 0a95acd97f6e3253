"""Rules that the rows obey but for the rounding of their stored values, as shares add up to 100.

Held to the last digit, such a rule would make archetypes mix rows whose rounding errors cancel.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from aa_cvx._util.checks import EPSILON, Floats, Indices, dense_floats
from aa_cvx.data import Data
from aa_cvx.data.sampling import spread_rows

_FEW_ROWS, _MANY_ROWS = 12, 200
_LARGEST_MISS = 6.0  # In standard deviations of the rounding error.
# Columns that are shuffled apart must miss by so many times more. That tells rounded values from
# exact counts and codes, and a total of wide columns from a narrow column.
_CANCELLATION = 3.0
_MOST_DIGITS = 14

# It takes normalised blocks, and gives a constraint's values at each, with NaN where it has none.
Misses = Callable[[Iterable[Floats]], Floats]


@dataclass(frozen=True, eq=False)
class StoredRows:
    """The rows of a table, whose hull is inflated by the factor `inflation`."""

    data: Data
    inflation: float

    def allowance(self, misses: Misses, shape: tuple[int, ...]) -> tuple[Floats, Floats] | None:
        """Find the entries of a constraint whose two sides differ only by rounding in most rows.

        Parameters
        ----------
        misses : callable
            The difference of the two sides.
        shape : tuple
            That of a block, (d,) or (k, d). Each of its rows is tried at rows of the table.

        Returns
        -------
        slack, size : ndarray of the constraint's shape
            By how much an entry may be missed, and the size that tolerances are a share of. Both
            are zero in the other entries. If there are only such, None is returned.
        """
        if not self._few.trial(misses, shape)[2].any():
            return None
        found, deviation, is_near = self._many.trial(misses, shape)
        near = np.where(is_near, np.abs(found), 0)
        largest, apart = near.max(axis=0), np.abs(misses(self._many.shuffled(shape)))
        # The misses must be no larger than rounding makes them, but for the chance in few rows.
        typical = (1.25 + 2 / min(self.data.n_present, _MANY_ROWS) ** 0.5) * deviation
        is_rounded = (
            is_near.any(axis=0)
            & ((near**2).sum(axis=0) <= is_near.sum(axis=0) * typical**2)
            & (_CANCELLATION * largest < np.median(apart, axis=0))
        )
        if not is_rounded.any():
            return None
        # Where no row breaks the rule, its range is mere rounding, so that of its terms stands in.
        size = np.where(is_near.all(axis=0), apart.max(axis=0), np.ptp(found, axis=0))
        # The factor leaves room for the rows that were not tried.
        return np.where(is_rounded, 2 * self.inflation * largest, 0), np.where(is_rounded, size, 0)

    @cached_property
    def _few(self) -> "_Sample":
        return _Sample(self.data, _FEW_ROWS)

    @cached_property
    def _many(self) -> "_Sample":
        return _Sample(self.data, _MANY_ROWS)


class _Sample:
    """So many normalised rows, repeated if need be, and the rounding step of each value."""

    def __init__(self, data: Data, size: int) -> None:
        units, index = data.units, _whole_rows(data, size)
        values = dense_floats(data.raw_rows(index))
        steps = _rounding_steps(values, units.varies)
        repeats = np.arange(size) % len(index)
        self._rows, self._steps = units.normalize(values)[repeats], (steps / units.lengths)[repeats]
        self._constants = units.mean / units.lengths * np.logical_not(units.varies)

    def trial(self, misses: Misses, shape: tuple[int, ...]) -> tuple[Floats, Floats, Floats]:
        """Return the misses, the deviation that rounding gives them, and which are within it.

        None counts as within it unless most do.
        """
        rng = np.random.default_rng(0)
        errors = rng.normal(0, 12**-0.5, self._rows.shape) * self._steps
        found, moved = (misses(_blocks(rows, shape)) for rows in (self._rows, self._rows + errors))
        deviation = 1.48 * np.median(np.nan_to_num(np.abs(moved - found)), axis=0)
        is_near = np.abs(found) <= _LARGEST_MISS * deviation
        return found, deviation, is_near & (is_near.mean(axis=0) > 0.5)

    def shuffled(self, shape: tuple[int, ...]) -> Iterable[Floats]:
        """Yield blocks whose columns are unrelated. A constant one varies by its own size."""
        rng = np.random.default_rng(0)
        moves = self._constants * rng.uniform(-1, 1, self._rows.shape)
        return _blocks(rng.permuted(self._rows, axis=0) + moves, shape)


def _blocks(rows: Floats, shape: tuple[int, ...]) -> Iterable[Floats]:
    """Yield blocks in which each of the rows takes each place once."""
    order = np.tile(np.arange(len(rows)), (*shape[:-1], 1))
    return (rows[picks] for picks in np.random.default_rng(0).permuted(order, axis=-1).T)


def _whole_rows(data: Data, size: int) -> Indices:
    """Pick rows from all over the table, without gaps if there are such."""
    if data.gaps is not None:
        whole = np.intersect1d(data.present(), np.flatnonzero(~data.gaps.any(axis=1)))
        if len(whole):
            return np.random.default_rng(0).permutation(whole)[:size]
    return spread_rows(data, size)[0]


def _rounding_steps(values: Floats, varies: Any) -> Floats:
    """Return each value's last place, by its column's precision, decimals or significant digits.

    A constant column does not show to how many decimals it was rounded.
    """
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    # A text file holds the shortest decimals that give the same single-precision number.
    is_single = (single == values) | (single.astype(str).astype(np.float64) == values)
    precision = np.where(is_single.all(axis=0), np.finfo(np.float32).eps, EPSILON)
    steps = 4 * precision * np.abs(values)  # What a few operations leave.
    error = np.where((single == values).all(axis=0), steps / 4, 4 * EPSILON * np.abs(values))
    leading = 10 ** np.floor(np.log10(np.clip(np.abs(values), 1e-100, None)))
    for digits in range(_MOST_DIGITS):
        for step in 10.0**-digits, np.minimum(leading * 10.0**-digits, 1.0):
            fits = (np.abs(values - np.round(values / step) * step) <= error).all(axis=0)
            steps = np.maximum(steps, np.where(fits & varies, step, 0))
    return steps
