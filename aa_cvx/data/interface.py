"""The passes through which a fit reaches its data, and what they return.

Every result is small, and results of different rows add up, so blocks can live anywhere.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from aa_cvx._util.arrays import smallest
from aa_cvx._util.checks import Floats, Indices, generic_vector
from aa_cvx.data.rows import Rows
from aa_cvx.data.units import Units

Term = Callable[[Any, Any], Any]  # A function of a `Block` and its rows' coefficients.


class Loss(Protocol):
    """A row's loss ρ as a function of its squared distance, in normalised units."""

    def value(self, squares: Floats) -> Floats:
        """Return ρ(r²)."""

    def weight(self, squares: Floats) -> Floats:
        """Return ρ′(r²), by which the row's share is multiplied in the sums."""


@dataclass(slots=True)
class Misses:
    """Residuals that were taken before centring, and so have all their digits; normalised."""

    largest: Floats  # In each column, over the rows that have weight.
    loss: float
    squared_error: float

    def __add__(self, other: "Misses") -> "Misses":
        largest = np.maximum(self.largest, other.largest)
        return Misses(largest, self.loss + other.loss, self.squared_error + other.squared_error)


@dataclass(slots=True)
class Candidates:
    """For each of some scores, the rows that score lowest: two arrays of the same shape."""

    index: Indices
    score: Floats

    @classmethod
    def lowest(cls, scores: Floats, count: int, first_row: int) -> "Candidates":
        """Pick from the scores of a block's rows, of shape (scores, rows)."""
        best = smallest(scores, count)
        return cls(best + first_row, scores[np.arange(len(scores))[:, None], best])

    @classmethod
    def merge(cls, parts: Sequence["Candidates"], count: int) -> "Candidates":
        """Keep the lowest of all, in ascending order, without absent rows: those score infinity."""
        index, score = parts[0].index, parts[0].score
        if len(parts) > 1:
            index = np.concatenate([part.index for part in parts], axis=1)
            score = np.concatenate([part.score for part in parts], axis=1)
        if score.shape[1] > 4 * count:
            best = np.arange(len(score))[:, None], np.sort(smallest(score, count))
            index, score = index[best], score[best]
        count = min(count, int(np.count_nonzero(score[0] < np.inf)))
        best = np.arange(len(score))[:, None], np.argsort(score, axis=1, kind="stable")[:, :count]
        return cls(index[best], score[best])


class Data(ABC):
    """A data set in normalised units.

    Coefficients stay with the rows. Each run keeps its own under a key, as the next B-step's start.

    Attributes
    ----------
    shape : tuple of int
        (n, d).
    units : Units
    shares : ndarray of shape (n,) or None
        Sample weights divided by their sum; None stands for 1/n each.
    variance : float
        Σ share·‖x‖², which for a whole data set is 1, or 0 if all rows are equal.
    entry_weights : ndarray of shape (n, d) or (1, d), or None
        The `relative` ones of `EntryWeights`.
    gaps : boolean ndarray of shape (n, d), or None
        The entries that were missing, and have been filled in.
    """

    shape: tuple[int, int]
    units: Units
    shares: Floats | None
    variance: float
    entry_weights: Floats | None = None
    gaps: Any = None

    @property
    def original(self) -> "Data":
        """The data in the user's own columns, which it is unless it was rotated."""
        return self

    def to_original(self, points: Floats) -> Floats:
        """Take normalised points to the normalised coordinates of `original`."""
        return points

    def generic_direction(self) -> Floats:
        """Return a fixed direction along which different rows are all but sure to differ."""
        return generic_vector(self.shape[1])

    @property
    def n_present(self) -> int:
        """The number of rows that have weight."""
        return self.shape[0] if self.shares is None else int(np.count_nonzero(self.shares))

    def present(self) -> Indices:
        """List the rows that have weight."""
        return np.arange(self.shape[0]) if self.shares is None else np.flatnonzero(self.shares)

    def shares_of(self, index: Indices) -> Floats:
        """Return these rows' shares of the objective."""
        return np.full(len(index), 1 / self.shape[0]) if self.shares is None else self.shares[index]

    @abstractmethod
    def update(self, key: Hashable, k: int, term: Term, threaded: bool = True) -> Any:
        """Do as `total` does, for a term that changes the k coefficients of each row in place.

        A run's coefficients begin as zeros. Where they are lost, its last term is called again.
        """

    @abstractmethod
    def total(self, key: Hashable, term: Term) -> Any:
        """Add up ``term(block, coefficients)`` over the blocks, with None if there is no key."""

    @abstractmethod
    def price(self, directions: Floats, count: int, curvature: float = 0.0) -> Candidates:
        """Find for each direction y the rows with the lowest y·x + curvature·‖x‖²."""

    def nearest_rows(self, points: Floats, count: int) -> Candidates:
        """Find the rows nearest to each point."""
        return self.price(-2 * points, count, curvature=1.0)

    def farthest_rows(self, count: int) -> Candidates:
        """Find the rows farthest from the mean; the score is minus the squared distance."""
        return self.price(np.zeros((1, self.shape[1])), count, curvature=-1.0)

    @abstractmethod
    def worst_rows(self, key: Hashable, archetypes: Floats, count: int) -> Candidates:
        """Find a run's worst-fitted rows; the score is minus the squared distance."""

    @abstractmethod
    def row_errors(self, key: Hashable, archetypes: Floats, then: Callable[[Any], Any]) -> Any:
        """Return `then` of each row's squared distance from its mix."""

    @abstractmethod
    def misses(self, key: Hashable, archetypes: Floats, loss: Loss | None) -> Misses:
        """Measure a run's residuals from archetypes that are given in the data's own units."""

    @abstractmethod
    def raw_rows(self, index: Indices) -> Any:
        """Fetch rows in the data's own units, dense or CSR."""

    def rows(self, index: Indices) -> Rows:
        """Fetch normalised rows."""
        return self.units.rows(self.raw_rows(index))

    @abstractmethod
    def distinct_rows(self, most: int) -> Indices:
        """Find `most` rows that differ from each other, or as many as there are."""

    @abstractmethod
    def covariance_times(self, vectors: Floats | None) -> Floats:
        """Return V·XᵀSX for V of shape (m, d), or XᵀSX itself for None."""

    @abstractmethod
    def coefficients_of(self, key: Hashable, index: Indices) -> Floats:
        """Fetch a run's coefficients for some rows."""

    @abstractmethod
    def coefficients(self, key: Hashable, order: Indices) -> Any:
        """Hand over a run's coefficients, with their columns in this order."""

    @abstractmethod
    def forget(self, key: Hashable) -> None:
        """Free a run's coefficients."""
