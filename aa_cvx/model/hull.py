"""Where archetypes may lie: in the data's hull, or at fixed points."""

import math
from dataclasses import dataclass
from typing import Any

from aa_cvx._util.checks import Floats
from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import parameter


@dataclass(frozen=True)
class Hull:
    """z = x̄ + (1 + relax)(Xᵀw − x̄), for weights w on the simplex.

    Under a likelihood it is z = shift + (1 − squeeze)·Xᵀw instead, which keeps z off the edges of
    the loss's domain.

    Attributes
    ----------
    relax : float
    rows_only : bool
        Whether w must pick a single row, as for archetypoids.
    """

    relax: float
    rows_only: bool
    shift: float = 0.0
    squeeze: float = 0.0

    @classmethod
    def within(cls, domain: tuple[float, float], margin: float, relax: float) -> "Hull":
        """Make the hull that keeps a margin from each finite end of a domain."""
        low, high = domain
        if (relax and math.isfinite(min(abs(low), abs(high)))) or not 0 <= 2 * margin < high - low:
            raise InputError(
                f"The hull must lie inside the loss's domain, {domain}. "
                + (
                    f"So drop {parameter('relax')}."
                    if relax
                    else f"A margin of {margin!r} does not allow that."
                )
            )
        squeeze = 2 * margin / (high - low)
        if math.isfinite(low):
            return cls(relax, False, margin + squeeze * low, squeeze)
        return cls(relax, False, -margin * math.isfinite(high))

    @property
    def factor(self) -> float:
        """By how much the hull is wider than the data's."""
        return (1 + self.relax) * (1 - self.squeeze)

    def value(self, mix: Any, mean: Floats) -> Any:
        """Return the archetype for the mix Xᵀw. For the rows themselves, these span the hull."""
        if self.shift or self.squeeze:
            return self.shift + (1 - self.squeeze) * mix
        return mix + self.relax * (mix - mean) if self.relax else mix

    def mix_for(self, point: Floats, mean: Floats) -> Floats:
        """Return the mix whose `value` is this point."""
        if self.shift or self.squeeze:
            return (point - self.shift) / (1 - self.squeeze)
        return mean + (point - mean) / (1 + self.relax) if self.relax else point

    def expression(self, X: Floats, mean: Floats, count: int = 1) -> tuple[Any, Any, list[Any]]:
        """Return archetypes in CVXPY, their weights of shape (count, n), and the constraints."""
        import cvxpy as cp

        w = cp.Variable((count, len(X)), name="w", boolean=self.rows_only)
        return w @ self.value(X, mean), w, [w >= 0, cp.sum(w, axis=1) == 1]


@dataclass(frozen=True, eq=False)
class FixedArchetypes:
    """z_l = p_l for the first f archetypes, whether or not the `points` p lie in the hull."""

    points: Floats

    def __len__(self) -> int:
        return len(self.points)

    def value(self, Z: Floats) -> Floats:
        """Return Z with the fixed points in their places."""
        placed = Z.copy()
        placed[: len(self)] = self.points
        return placed

    def expression(self, Z: Any) -> Any:
        """Return the same in CVXPY."""
        import cvxpy as cp

        return cp.vstack([*self.points, *(Z[index] for index in range(len(self), Z.shape[0]))])
