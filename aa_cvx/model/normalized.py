"""The losses as the steps see them: for normalised coordinates, and a normalised objective."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.threads import map_in_threads
from aa_cvx.data import Data, LocalData, Units
from aa_cvx.data.block import Block, mean_of
from aa_cvx.data.entry_weights import of_rows
from aa_cvx.model.entry_losses import Loss
from aa_cvx.model.losses import RowLoss
from aa_cvx.qp.certificate import row_sums

Result = TypeVar("Result")

# The arithmetic on so many entries stays in the cache.
_VALUES_AT_A_TIME, _PIECES_AT_A_TIME = 2**16, 8
# Where a loss is linear, Newton's step is endless. A least curvature keeps it within so many
# deviations, which changes little else.
_LONGEST_STEP = 1e3


@dataclass(frozen=True)
class NormalizedLoss:
    """A row loss for distances that have been divided by `scale`."""

    loss: RowLoss
    scale: float

    @property
    def squared_within(self) -> float:
        """The normalised distance up to which ρ(r²) = r²."""
        return self.loss.squared_within / self.scale

    def value(self, squares: Floats) -> Floats:
        """Return ρ(r²) in normalised units."""
        return self.loss.value(squares * self.scale**2) / self.scale**2

    def weight(self, squares: Floats) -> Floats:
        """Return ρ′(r²), which has no unit."""
        return self.loss.weight(squares * self.scale**2)


@dataclass(frozen=True, eq=False)
class Entries:
    """Some dense rows in the coordinates of an `EntryLoss`, and their entries' relative weights."""

    X: Floats
    weights: Floats | None

    def take(self, rows: Indices) -> "Entries":
        """Select rows."""
        return Entries(self.X[rows], of_rows(self.weights, rows))

    def weighted(self, values: Any) -> Floats:
        """Multiply each entry's value by its weight."""
        return values if self.weights is None else values * self.weights


class EntryLoss(ABC):
    """The one mechanism behind weights, gaps and likelihoods: a second-order model of each entry.

    A change Δ of a fitted value changes the loss by about curvature·Δ² − 2·descent·Δ.

    Attributes
    ----------
    lengths : ndarray of shape (d,), or 1.0
        What a normalised length of one is in this loss's coordinates.
    is_exact, is_upper_bound : bool
        Whether that model is the loss itself, and whether it is at least never below it.
    """

    is_upper_bound: bool

    @property
    @abstractmethod
    def is_exact(self) -> bool: ...

    @property
    @abstractmethod
    def lengths(self) -> Floats | float: ...

    def without_row_loss(self) -> "EntryLoss":
        """Return the loss on single entries alone. Each row's best mix is the same under it."""
        return self

    @abstractmethod
    def points(self, Z: Floats) -> Floats:
        """Take normalised points to this loss's coordinates."""

    @abstractmethod
    def rows(self, block: Block, span: slice) -> Floats:
        """Return some rows of a block in those coordinates."""

    @abstractmethod
    def values(self, entries: Entries, Y: Floats) -> Floats:
        """Return each row's loss at the fitted values Y."""

    @abstractmethod
    def derivatives(self, entries: Entries, Y: Floats) -> tuple[Floats, Floats]:
        """Return each entry's descent and curvature."""

    def over(
        self,
        block: Block,
        work: Callable[[slice, Entries], Result],
        k: int = 1,
        threaded: bool = True,
    ) -> Iterator[Result]:
        """Yield what `work` gives for each dense piece of a block."""
        # A piece has rows enough to repay its sums, which are k²d numbers.
        spans = block.dense_spans(max(_VALUES_AT_A_TIME, 4 * k * block.n_columns))
        each: Any = map_in_threads if threaded else map

        def of_span(span: slice) -> Result:
            return work(span, Entries(self.rows(block, span), of_rows(block.entry_weights, span)))

        for first in range(0, len(spans), _PIECES_AT_A_TIME):
            yield from each(of_span, spans[first : first + _PIECES_AT_A_TIME])

    def for_each_row(
        self, data: LocalData, work: Callable[[Entries, slice], Floats], threaded: bool = True
    ) -> Floats:
        """Concatenate what `work` gives for each piece, which it gets with its rows in the data."""

        def of_block(block: Block) -> Floats:
            def of_piece(span: slice, entries: Entries) -> Floats:
                first = block.span.start
                return work(entries, slice(first + span.start, first + span.stop))

            return np.concatenate(list(self.over(block, of_piece, threaded=threaded)))

        return data.join(of_block, threaded)

    def mean(self, data: Data, key: str | None, Z: Floats) -> float:
        """Return the loss of a run's coefficients at Z. Without a key, Z is a single point."""
        points = self.points(Z)

        def of_block(block: Block, W: Floats | None) -> float:
            def of_piece(span: slice, entries: Entries) -> float:
                Y = np.broadcast_to(points, entries.X.shape) if W is None else W[span] @ points
                return mean_of(self.values(entries, Y), block.shares_of(span))

            return sum(self.over(block, of_piece))

        return data.total(key, of_block)


@dataclass(frozen=True, eq=False)
class WeightedSquares(EntryLoss):
    """ρ(Σ_j e_j·(x_j − y_j)²) for each row, in normalised coordinates; by default ρ(r²) = r²."""

    row_loss: NormalizedLoss | None
    lengths = 1.0
    is_upper_bound = True

    @property
    def is_exact(self) -> bool:
        return self.row_loss is None

    def without_row_loss(self) -> EntryLoss:
        return WeightedSquares(None)

    def points(self, Z: Floats) -> Floats:
        return Z

    def rows(self, block: Block, span: slice) -> Floats:
        return block.normalized(span)

    def values(self, entries: Entries, Y: Floats) -> Floats:
        squares = row_sums(entries.weighted(np.square(entries.X - Y)))
        return self.row_loss.value(squares) if self.row_loss else squares

    def derivatives(self, entries: Entries, Y: Floats) -> tuple[Floats, Floats]:
        residuals, curvature = entries.X - Y, entries.weighted(np.ones_like(Y))
        if self.row_loss:
            curvature *= self.row_loss.weight(row_sums(curvature * np.square(residuals)))[:, None]
        return curvature * residuals, curvature


@dataclass(frozen=True, eq=False)
class SmoothLoss(EntryLoss):
    """A `Loss`, in the data's own coordinates, with its values divided by `unit`."""

    loss: Loss
    units: Units
    unit: float = 1.0
    is_exact = is_upper_bound = False

    @classmethod
    def for_data(cls, loss: Loss, data: Data, centre: Floats) -> "SmoothLoss":
        """Choose the unit in which one archetype at the centre scores one, as under squares."""
        plain = cls(loss, data.units)
        return replace(plain, unit=plain.mean(data, None, centre[None]) or 1.0)

    @property
    def lengths(self) -> Floats:
        return self.units.lengths

    def points(self, Z: Floats) -> Floats:
        return np.clip(self.units.restore(Z), *self.loss.domain)

    def rows(self, block: Block, span: slice) -> Floats:
        return block.raw(span)

    def values(self, entries: Entries, Y: Floats) -> Floats:
        factors = np.broadcast_to(self.units.column_weights / self.unit, Y.shape[1])
        return entries.weighted(self.loss.value(entries.X, Y)) @ np.ascontiguousarray(factors)

    def derivatives(self, entries: Entries, Y: Floats) -> tuple[Floats, Floats]:
        slope, deviation = self.loss.slope(entries.X, Y), self.units.deviation
        varies = self.units.varies & (deviation > 0)
        least = np.abs(slope) / (_LONGEST_STEP * np.where(varies, deviation, np.inf))
        curvature = np.maximum(self.loss.curvature(entries.X, Y), least)
        factors = entries.weighted(self.units.column_weights / (2 * self.unit))
        return slope * -factors, curvature * factors
