"""The data's term of the objective: Σ_i s_i·ρ(‖x_i − Zᵀw_i‖²), for the rows' shares s."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats, as_positive
from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import parameter, worded
from aa_cvx.data import Data
from aa_cvx.data.sampling import spread_rows
from aa_cvx.model.entry_losses import Bernoulli, Loss, Poisson


class RowLoss(ABC):
    """A row's loss ρ(r²), as a function of its squared distance r² from its mix.

    ρ must rise from ρ(0) = 0 and be concave. Then the nearest mix is still each row's best, and the
    tangent ρ′(r²)·r² + constant lies above ρ. So an A-step on squares that are reweighted by ρ′
    lowers the true loss too. Distances are in the data's units, or the standardised ones. The
    certificate bounds the true gain of an A-step if ρ(r²) is also convex in r.
    """

    @property
    def squared_within(self) -> float:
        """The distance up to which ρ(r²) = r². Knowing it lets the certificate use fewer passes."""
        return 0.0

    @abstractmethod
    def value(self, squares: Floats) -> Floats:
        """Return ρ(r²) for squared distances of shape (n,)."""

    @abstractmethod
    def weight(self, squares: Floats) -> Floats:
        """Return the derivative ρ′(r²) for squared distances of shape (n,)."""

    @abstractmethod
    def expression(self, residuals: Any) -> Any:
        """Return each row's loss in CVXPY, of shape (n,), for residuals of shape (n, d)."""

    def for_data(self, data: Data, k: int) -> RowLoss:
        """Return the loss with any setting that was left open estimated from the data."""
        return self


@dataclass(frozen=True)
class Squared(RowLoss):
    """ρ(r²) = r², the loss of the paper."""

    def value(self, squares: Floats) -> Floats:
        return squares

    def weight(self, squares: Floats) -> Floats:
        return np.ones_like(squares)

    def expression(self, residuals: Any) -> Any:
        import cvxpy as cp

        return cp.sum(cp.square(residuals), axis=1)


@dataclass(frozen=True)
class Huber(RowLoss):
    """ρ(r²) = r² up to r = δ, and 2δr − δ² beyond, so that ρ′ = min(1, δ/r).

    Parameters
    ----------
    threshold : float, optional
        δ. By default it is twice the median distance of a row from the flat that k archetypes could
        span, and at least a tenth of the median distance from the centre.
    """

    threshold: Any = None

    @property
    def squared_within(self) -> float:
        return self.threshold

    def value(self, squares: Floats) -> Floats:
        weight = self.weight(squares)
        return weight * (2 - weight) * squares

    def weight(self, squares: Floats) -> Floats:
        return self.threshold / np.sqrt(np.maximum(squares, self.threshold**2))

    def expression(self, residuals: Any) -> Any:
        import cvxpy as cp

        return cp.huber(cp.norm(residuals, axis=1), self.threshold)

    def for_data(self, data: Data, k: int) -> RowLoss:
        if self.threshold is not None:
            return self
        off_flat, off_centre = _median_squares(data, k - 1)
        squared = max(2**2 * off_flat, off_centre / 10**2)
        return Huber(data.units.scale * (float(np.sqrt(squared)) if squared > 1e-14 else 0.1))


LOSSES: dict[str, type[RowLoss] | type[Loss]] = {
    "squared": Squared,
    "huber": Huber,
    "bernoulli": Bernoulli,
    "poisson": Poisson,
}


def as_loss(loss: Any, huber_threshold: Any) -> RowLoss | Loss:
    """Return the term for the options ``loss`` and ``huber_threshold``."""
    if not (isinstance(loss, RowLoss | Loss) or (isinstance(loss, str) and loss in LOSSES)):
        or_own = worded(", or an instance of a Loss or a RowLoss", "")
        raise InputError(
            f"{parameter('loss')} must be one of {', '.join(LOSSES)}{or_own}, but is {loss!r}."
        )
    if huber_threshold is None:
        return LOSSES[loss]() if isinstance(loss, str) else loss
    threshold = as_positive(huber_threshold, "huber_threshold")
    if loss != "huber":
        raise InputError(
            f"{parameter('huber_threshold')} has no effect without {parameter('loss', 'huber')}. "
            "Set both."
        )
    return Huber(threshold)


def _median_squares(data: Data, dimensions: int) -> tuple[float, float]:
    """Return the rows' median squared distances from the best flat and from the centre.

    Both come from PCA of the central 80% of 400 rows, which gross outliers do not reach.
    """
    index, counts = spread_rows(data, 400)
    rows = data.rows(index)
    gram = rows.inner(rows)

    def quantile(values: np.ndarray, share: float) -> float:
        return float(np.quantile(values, share, weights=counts, method="inverted_cdf"))

    central = counts * (gram.diagonal() <= quantile(gram.diagonal(), 0.8))
    central /= central.sum()
    to_centre = gram @ central
    gram += central @ to_centre - to_centre - to_centre[:, None]
    root = np.sqrt(central)
    variances, axes = np.linalg.eigh(root[:, None] * gram * root)
    leading = np.argsort(-variances)[:dimensions]
    leading = leading[variances[leading] > 1e-12 * variances[-1]]
    scores = (gram * root) @ axes[:, leading] / np.sqrt(variances[leading])
    off_flat = gram.diagonal() - np.square(scores).sum(axis=1)
    return quantile(off_flat, 0.5), quantile(gram.diagonal(), 0.5)
