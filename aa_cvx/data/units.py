"""The change of units that solvers see: centred, and scaled to a total variance of one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from aa_cvx._util.checks import EPSILON, Floats, require_finite
from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import parameter
from aa_cvx.data.rows import Rows, SparseRows

_SMALLEST_SCALE = 1e-140
_LARGEST_RESIDUE = 1e-9


@dataclass(frozen=True, eq=False)
class Units:
    """Normalised x = (x − mean) / (column_scale · scale).

    `column_scale` is all ones unless columns are standardised or weighted: a column of weight e is
    stretched by √e. Squared distances are reported in the units of x / column_scale, so they are
    scale² times the normalised ones. `deviation` is each column's standard deviation, and `varies`
    says whether that is more than rounding.
    """

    mean: Floats
    column_scale: Floats
    scale: float
    deviation: Floats
    varies: NDArray[np.bool_] | bool = True
    full_columns: NDArray[np.bool_] | None = None
    column_weights: Floats | float = 1.0

    @property
    def standard_scale(self) -> Floats:
        """The columns' divisors without their weights."""
        scale = self.column_scale * np.sqrt(self.column_weights)
        return np.where(np.abs(scale - 1) <= 4 * EPSILON, 1.0, scale)

    @property
    def lengths(self) -> Floats:
        """For each column, what a normalised length of one is in the data's units."""
        return self.column_scale * self.scale

    def for_source(self, source: Any) -> "Units":
        """Note the columns that a sparse matrix stores in every row, unless the whole data has.

        Only these can lie far from zero for their spread, so they are centred explicitly.
        """
        if self.full_columns is not None or not sparse.issparse(source):
            return self
        counts = np.bincount(source.indices, minlength=source.shape[1])
        return replace(self, full_columns=counts == source.shape[0])

    @cached_property
    def _factor(self) -> Floats:
        return 1 / self.lengths

    @cached_property
    def _subtracted(self) -> Floats:
        return self.mean * (False if self.full_columns is None else self.full_columns)

    @cached_property
    def _shift(self) -> Floats:
        return (self.mean - self._subtracted) * self._factor

    def normalize(self, points: Any) -> Floats:
        """Take dense points from the data's units."""
        centred = np.subtract(points, self.mean, dtype=np.float64, order="C")
        centred *= self._factor
        return centred

    def restore(self, points: Floats) -> Floats:
        """Take dense points back to the data's units."""
        return points / self._factor + self.mean

    def rows(self, matrix: Any) -> Rows:
        """Normalise dense or CSR rows."""
        if not sparse.issparse(matrix):
            return Rows(self.normalize(matrix))
        values = (matrix.data - self._subtracted[matrix.indices]) * self._factor[matrix.indices]
        scaled = sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
        return SparseRows(scaled, self._shift)


class NormalizedUnits(Units):
    """The units of dense rows that are normalised already, so that they need no copy."""

    @classmethod
    def of(cls, n_columns: int, scale: float) -> "NormalizedUnits":
        """Make them for rows whose original units had this `scale`."""
        return cls(np.zeros(n_columns), np.full(n_columns, 1 / scale), scale, np.ones(n_columns))

    def normalize(self, points: Any) -> Floats:
        return np.ascontiguousarray(points, dtype=np.float64)


@dataclass(frozen=True, eq=False)
class Moments:
    """The total weight of some rows, and each column's mean and sum of squared deviations."""

    weight: float
    mean: Floats
    squares: Floats
    precision: float = EPSILON  # Of the data's own number type.
    is_residue: Any = True  # For each column, whether it holds only what cancellation leaves.

    @classmethod
    def of(cls, matrix: Any, weights: Floats | None, first_row: int = 0) -> "Moments":
        """Measure dense or CSR rows, and refuse NaN and infinity."""
        n_rows, n_columns = matrix.shape
        weights = np.ones(n_rows) if weights is None else weights
        total = float(weights.sum())
        if total == 0:
            require_finite(matrix, "X", first_row)
            return cls(0.0, np.zeros(n_columns), np.zeros(n_columns))
        with np.errstate(invalid="ignore", over="ignore"):
            measure = _sparse_moments if sparse.issparse(matrix) else _dense_moments
            mean, squares = measure(matrix, weights, total)
        if not np.isfinite(squares).all():
            refuse_infinite_squares(matrix, first_row)
        precision = float(np.finfo(matrix.dtype).eps) if matrix.dtype.kind == "f" else EPSILON
        is_tiny = np.abs(mean) + np.sqrt(squares / total) < _LARGEST_RESIDUE
        return cls(total, mean, squares, precision, _is_residue(matrix, is_tiny))

    def __add__(self, other: "Moments") -> "Moments":
        if not (self.weight and other.weight):
            return self if self.weight else other
        share, difference = other.weight / (self.weight + other.weight), other.mean - self.mean
        return Moments(
            self.weight + other.weight,
            self.mean + share * difference,
            self.squares + other.squares + self.weight * share * difference**2,
            self.precision,
            self.is_residue & other.is_residue,
        )

    def units(self, standardize: bool, column_weights: Floats | float = 1.0) -> Units:
        """Choose the units. Columns that are constant, up to rounding, are not standardised."""
        deviation, size = np.sqrt(self.squares / self.weight), np.abs(self.mean)
        # A total of many terms is off by a few units in its last place.
        varies = deviation > max(64 * EPSILON, 2 * min(self.precision, 1e-6)) * size
        varies &= np.logical_not(self.is_residue & (deviation < 1e-10 * deviation.max()))
        unchanged = np.where(deviation > 0, np.maximum(size, 1.0), 1.0)
        column_scale = np.where(varies, deviation, unchanged) if standardize else np.ones(len(size))
        column_scale = column_scale / np.sqrt(column_weights)
        scale = float(np.linalg.norm(deviation / column_scale))
        if scale < _SMALLEST_SCALE and 0 < np.abs(self.mean).max() < _SMALLEST_SCALE:
            raise InputError(
                f"{parameter('X')} has values so small that their squares underflow. Rescale it."
            )
        return Units(self.mean, column_scale, scale or 1.0, deviation, varies, None, column_weights)


def refuse_infinite_squares(matrix: Any, first_row: int) -> NoReturn:
    """Say why some rows' sum of squares is not finite."""
    require_finite(matrix, "X", first_row)
    raise InputError(
        f"{parameter('X')} has values so large that their squares overflow. Rescale it."
    )


def _is_residue(matrix: Any, is_tiny: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the tiny columns whose values have only a few bits, as a balance a + b − c has."""
    if not is_tiny.any():
        return is_tiny
    entries = sparse.coo_array(matrix[:, is_tiny].astype(np.float64))
    has_digits = np.frexp(entries.data)[0] * 2**10 % 1 != 0
    is_residue = is_tiny.copy()
    is_residue[np.flatnonzero(is_tiny)[entries.col[has_digits]]] = False
    return is_residue


def _dense_moments(matrix: Any, weights: Floats, total: float) -> tuple[Floats, Floats]:
    # Measuring from one of the rows keeps the digits of shifted data, and constants exact.
    origin = matrix[weights.argmax()].astype(np.float64)
    offsets = np.subtract(matrix, origin, dtype=np.float64)
    mean = weights @ offsets / total
    squares = weights @ np.square(offsets, out=offsets) - total * mean**2
    return origin + mean, np.maximum(squares, 0)


def _sparse_moments(matrix: Any, weights: Floats, total: float) -> tuple[Floats, Floats]:
    origin = matrix[[weights.argmax()]].toarray()[0].astype(np.float64)
    entry_weights = np.repeat(weights, np.diff(matrix.indptr))
    offsets = matrix.data - origin[matrix.indices]

    def column_sums(values: Floats) -> Floats:
        return np.bincount(matrix.indices, values, len(origin)).astype(np.float64, copy=False)

    is_full = column_sums(np.sign(entry_weights)) == np.count_nonzero(weights)
    weight_of_zeros = np.where(is_full, 0.0, total - column_sums(entry_weights))
    mean = (column_sums(entry_weights * offsets) - weight_of_zeros * origin) / total
    squares = column_sums(entry_weights * offsets**2) + weight_of_zeros * origin**2
    return origin + mean, np.maximum(squares - total * mean**2, 0)
