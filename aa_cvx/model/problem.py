"""A model on one data set, in the normalised units that solvers see."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.data import Data, Rows, load_data
from aa_cvx.model.hull import FixedArchetypes
from aa_cvx.model.losses import RowLoss, Squared
from aa_cvx.model.model import Model
from aa_cvx.model.peeling import peeled_rows
from aa_cvx.model.rules import Rule


@dataclass(frozen=True)
class NormalizedLoss:
    """A loss for distances that have been divided by `scale`."""

    loss: RowLoss
    scale: float

    def value(self, squares: Floats) -> Floats:
        """Return ρ(r²) in normalised units."""
        return self.loss.value(squares * self.scale**2) / self.scale**2

    def weight(self, squares: Floats) -> Floats:
        """Return ρ′(r²), which has no unit."""
        return self.loss.weight(squares * self.scale**2)


@dataclass(frozen=True, eq=False)
class Problem:
    """A model and its data, with those terms that depend on units brought to the data's.

    Attributes
    ----------
    model : Model
        With any open setting of its loss estimated.
    loss : NormalizedLoss or None
        None for the plain squared loss, which reweights no row.
    rules : dict of int to Rule
        For the learned archetypes that have any.
    """

    model: Model
    data: Data
    loss: NormalizedLoss | None
    fixed: FixedArchetypes
    rules: dict[int, Rule]

    @classmethod
    def of(cls, model: Model, data: Data) -> "Problem":
        """Bind a model to data."""
        rules = model.rules.on(data, range(len(model.fixed), model.k), model.hull.relax)
        model = replace(model, loss=model.loss.for_data(data, model.k))
        loss = None if model.loss == Squared() else NormalizedLoss(model.loss, data.units.scale)
        fixed = model.fixed.points.reshape(-1, data.shape[1])  # Rotated data has fewer columns.
        return cls(model, data, loss, FixedArchetypes(data.units.normalize(fixed)), rules)

    @property
    def n_learned(self) -> int:
        """How many archetypes are free to move."""
        return self.model.k - len(self.fixed)

    def relaxed(self) -> "Problem":
        """Return the problem in which archetypes may mix rows, even if the model's may not."""
        hull = replace(self.model.hull, rows_only=False)
        return replace(self, model=replace(self.model, hull=hull))

    def hull_rows(self, index: Indices) -> Rows:
        """Fetch points that span the hull. The mean is the origin, so inflating it is scaling."""
        rows, relax = self.data.rows(index), self.model.hull.relax
        return rows.scaled(1 + relax) if relax else rows


def data_for(
    model: Model, source: Any, weights: Floats | None
) -> tuple[Data, NDArray[np.bool_] | None]:
    """Load the rows as the model counts them, and say which of them were peeled."""
    peeled = peeled_rows(source, weights, model.peel, model.standardize)
    if peeled is not None:
        weights = np.where(peeled, 0.0, 1.0 if weights is None else weights)
    return load_data(source, weights, model.standardize), peeled
