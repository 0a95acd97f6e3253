"""A model on one data set, in the normalised units that solvers see."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import parameter
from aa_cvx.data import Data, LocalData, Rows, load_data
from aa_cvx.data.entry_weights import as_entry_weight, warn_of_far_unweighted
from aa_cvx.data.missing import find_gaps, with_means
from aa_cvx.model.entry_losses import Loss
from aa_cvx.model.hull import FixedArchetypes
from aa_cvx.model.loss_checks import require_data_in_domain, require_possible, require_sound
from aa_cvx.model.losses import Squared
from aa_cvx.model.model import Model
from aa_cvx.model.normalized import EntryLoss, NormalizedLoss, SmoothLoss, WeightedSquares
from aa_cvx.model.peeling import peeled_rows
from aa_cvx.model.rules import Rules
from aa_cvx.model.variance import VariancePenalty


@dataclass(frozen=True, eq=False)
class Problem:
    """A model and its data, with those terms that depend on units brought to the data's.

    Attributes
    ----------
    model : Model
        With any open setting of its loss estimated.
    unit : float
        The reported objective over the normalised one.
    loss : NormalizedLoss or None
        None unless the loss reweights whole rows.
    entry_loss : EntryLoss or None
        None unless entries have curvatures of their own, so that steps are not Euclidean.
    hull_offset : ndarray of shape (d,), or None
        Where the hull's map takes the mean, if it moves it.
    """

    model: Model
    data: Data
    unit: float
    loss: NormalizedLoss | None
    entry_loss: EntryLoss | None
    variance: VariancePenalty
    fixed: FixedArchetypes
    hull_offset: Floats | None

    @classmethod
    def of(cls, model: Model, data: Data) -> "Problem":
        """Bind a model to data."""
        units, unit = data.units, data.units.scale**2
        loss, offset, variance = None, None, model.variance
        entry_loss: EntryLoss | None = None
        if isinstance(model.loss, Loss):
            require_data_in_domain(model.loss, data)
            if len(model.fixed) == model.k:
                require_possible(model.loss, data, model.fixed.points)
            require_sound(model.loss, data, model.hull)
            offset = units.normalize(model.hull.value(units.mean, units.mean))
            entry_loss = SmoothLoss.for_data(model.loss, data, offset)
            unit = entry_loss.unit
        else:
            row_loss = model.loss.for_data(data, model.k)
            model = replace(model, loss=row_loss)
            loss = None if row_loss == Squared() else NormalizedLoss(row_loss, units.scale)
            if not is_euclidean(model, data):
                entry_loss = WeightedSquares(loss)
        if entry_loss:
            variance = replace(variance, columns=units.scale**2 / unit / units.column_weights)
        if entry_loss and model.hull.rows_only:
            raise InputError(
                "Archetypoids are found by plain distances between whole rows, so they cannot go "
                "with missing values, with weights on single entries or of zero, or with "
                f"{parameter('alpha')} beside column weights. Drop one or the other."
            )
        points = model.fixed.points.reshape(-1, data.shape[1])  # Rotated data has fewer columns.
        fixed = FixedArchetypes(units.normalize(points))
        return cls(model, data, unit, loss, entry_loss, variance, fixed, offset)

    @property
    def n_learned(self) -> int:
        """How many archetypes are free to move."""
        return self.model.k - len(self.fixed)

    @property
    def local(self) -> LocalData:
        """The data, where it is known to be on this machine."""
        assert isinstance(self.data, LocalData)
        return self.data

    @property
    def is_quadratic(self) -> bool:
        """Whether the objective is exactly quadratic in each block, users' penalties aside."""
        return self.entry_loss.is_exact if self.entry_loss else self.loss is None

    @property
    def is_least_squares(self) -> bool:
        """Whether the loss is the mean of the rows' plain squared distances."""
        return self.loss is None and self.entry_loss is None

    def relaxed(self) -> "Problem":
        """Return the problem in which archetypes may mix rows, even if the model's may not."""
        hull = replace(self.model.hull, rows_only=False)
        return replace(self, model=replace(self.model, hull=hull))

    def without_rules(self) -> "Problem":
        """Return the problem without any of the users' rules."""
        return replace(self, model=replace(self.model, rules=Rules()))

    def hull_rows(self, index: Indices) -> Rows:
        """Fetch points that span the hull. The mean is the origin, so inflating it is scaling."""
        rows, factor = self.data.rows(index), self.model.hull.factor
        if self.hull_offset is not None:
            return rows.scaled(factor, self.hull_offset)
        return rows if factor == 1 else rows.scaled(factor)

    def gap_values(self, key: str, archetypes: Floats) -> Floats:
        """Return what a run puts into the gaps, row by row, for archetypes in the data's units.

        Fitted values have been through the hull's map, so it is undone, or each refill would apply
        it once more. No value leaves its column's observed range, as a fixed archetype's could.
        """
        data = self.local
        columns = np.nonzero(data.gaps)[1]
        values = self.model.hull.mix_for(
            data.fitted_gaps(key, archetypes), data.units.mean[columns]
        )
        is_seen = ~data.gaps if data.shares is None else ~data.gaps & (data.shares > 0)[:, None]
        low = data.source.min(axis=0, where=is_seen, initial=np.inf)
        high = data.source.max(axis=0, where=is_seen, initial=-np.inf)
        return np.clip(values, low[columns], high[columns])

    def within_domain(self, points: Floats, Z: Floats) -> Floats:
        """Keep points from going more than halfway from Z to an edge of the loss's domain."""
        if not isinstance(self.model.loss, Loss):
            return points
        edges = self.data.units.normalize(np.array(self.model.loss.domain)[:, None])
        return np.clip(points, (Z + edges[0]) / 2, (Z + edges[1]) / 2)

    def expression(self, W: Any, Z: Any) -> Any:
        """Write the objective without users' rules in CVXPY, for Z in the data's units."""
        import cvxpy as cp

        model, data, units = self.model, self.data, self.data.units
        everything = np.arange(data.shape[0])
        X, shares = data.raw_rows(everything), data.shares_of(everything)
        weights = units.column_weights * (1.0 if data.entry_weights is None else data.entry_weights)
        weights, Y = np.broadcast_to(weights, X.shape), W @ Z
        if isinstance(model.loss, Loss):
            losses = cp.sum(cp.multiply(weights, model.loss.expression(X, Y)), axis=1)
        else:
            factors = np.sqrt(weights) / units.standard_scale
            losses = model.loss.expression(cp.multiply(factors, X - Y))
        standardized = cp.multiply(Z, 1 / units.standard_scale[None])
        return shares @ losses + model.variance.expression(standardized)


def is_euclidean(model: Model, data: Data) -> bool:
    """Say whether the objective treats all directions alike, in normalised coordinates."""
    has_uneven_penalty = model.variance.alpha and np.ndim(data.units.column_weights)
    return not (
        isinstance(model.loss, Loss) or data.entry_weights is not None or has_uneven_penalty
    )


def data_for(
    model: Model, source: Any, weights: Floats | None, entry_weight: Any = None
) -> tuple[Data, NDArray[np.bool_] | None]:
    """Load the rows as the model counts them, and say which of them were peeled."""
    gaps = find_gaps(source) if model.allows_gaps else None
    entry_weights = as_entry_weight(entry_weight, source.shape, gaps)
    warn_of_far_unweighted(source, entry_weights)
    whole = with_means(source, gaps, weights)[0] if model.peel and gaps is not None else source
    peeled = peeled_rows(whole, weights, model.peel, model.standardize)
    if peeled is not None:
        weights = np.where(peeled, 0.0, 1.0 if weights is None else weights)
    return load_data(source, weights, model.standardize, entry_weights, gaps), peeled
