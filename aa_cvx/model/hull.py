"""Where archetypes may lie: in the data's hull, or at fixed points."""

from dataclasses import dataclass
from typing import Any

from aa_cvx._util.checks import Floats


@dataclass(frozen=True)
class Hull:
    """z = x̄ + (1 + relax)(Xᵀw − x̄), for weights w on the simplex.

    Attributes
    ----------
    relax : float
    rows_only : bool
        Whether w must pick a single row, as for archetypoids.
    """

    relax: float
    rows_only: bool

    def value(self, mix: Any, mean: Floats) -> Any:
        """Return the archetype for the mix Xᵀw. For the rows themselves, these span the hull."""
        return mix + self.relax * (mix - mean) if self.relax else mix

    def expression(self, X: Floats, mean: Floats) -> tuple[Any, Any, list[Any]]:
        """Return an archetype in CVXPY, its weights of shape (1, n), and their constraints."""
        import cvxpy as cp

        w = cp.Variable((1, len(X)), name="w", boolean=self.rows_only)
        return w[0] @ self.value(X, mean), w, [w >= 0, cp.sum(w) == 1]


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
