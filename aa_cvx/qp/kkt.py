"""The optimality conditions of a simplex QP, laid out point by point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.qp.certificate import Certificate
from aa_cvx.qp.display import kkt_cell, of_kkt_table

if TYPE_CHECKING:
    import pandas as pd

_MOST_TARGETS_SHOWN = 3
_MOST_POINTS_SHOWN = 12


@dataclass(frozen=True, eq=False)
class Duals:
    """A solver's own multipliers, with the signs of `KKTTable` and in the problem's units.

    Attributes
    ----------
    multipliers : ndarray of shape (m, q)
        λ, for w ≥ 0. NaN where the solver gave none, as for a point outside its working set.
    sum_multiplier : ndarray of shape (m,)
        ν, for Σw = 1.
    """

    multipliers: Floats
    sum_multiplier: Floats

    @classmethod
    def unknown(cls, shape: tuple[int, int]) -> Duals:
        """Return NaN for each multiplier of weights of this shape."""
        return cls(np.full(shape, np.nan), np.full(shape[0], np.nan))

    def fits(self, shape: tuple[int, int]) -> bool:
        """Tell whether these are multipliers for weights of this shape."""
        return (np.shape(self.multipliers), np.shape(self.sum_multiplier)) == (shape, shape[:1])


@dataclass(frozen=True, repr=False, eq=False)
class KKTTable:
    """The Karush–Kuhn–Tucker conditions at some weights.

    With the Lagrangian f(w) − λ·w + ν(Σw − 1), which has CVXPY's signs, the multipliers
    ν = −min g and λ = g + ν make it stationary and keep λ ≥ 0. So feasible weights are optimal
    exactly when every w_j·λ_j is zero, and the sum of those products is the certificate's gap.

    Attributes
    ----------
    weights : ndarray of shape (m, q)
        The weights w to judge, with a row for each target.
    multipliers : ndarray of shape (m, q)
        λ, for w ≥ 0: how fast f rises as weight moves to a point from the best one.
    sum_multiplier : ndarray of shape (m,)
        ν, for Σw = 1.
    certificate : Certificate
        The verdict on these weights.
    duals : Duals or None
        A solver's multipliers, shown beside ours. They play no part in the verdict.
    """

    weights: Floats
    multipliers: Floats
    sum_multiplier: Floats
    certificate: Certificate
    duals: Duals | None = None

    @property
    def gradient(self) -> Floats:
        """The gradient g = 2P(Pᵀw − u), of shape (m, q)."""
        return self.multipliers - self.sum_multiplier[:, None]

    @property
    def active(self) -> NDArray[np.bool_]:
        """Where w_j ≥ 0 binds, to within the tolerance, of shape (m, q)."""
        return self.weights <= self.certificate.tol

    @property
    def complementarity(self) -> Floats:
        """The products w_j·λ_j, of shape (m, q)."""
        return self.weights * self.multipliers

    @property
    def ok(self) -> bool:
        """Whether the conditions hold, to within the tolerance."""
        return self.certificate.ok

    def to_frame(self) -> pd.DataFrame:
        """Return the whole table, indexed by target and point."""
        import pandas as pd

        index = pd.MultiIndex.from_product(
            map(range, self.weights.shape), names=["target", "point"]
        )
        return pd.DataFrame({name: v.ravel() for name, v in self._columns().items()}, index=index)

    def _columns(self) -> dict[str, np.ndarray]:
        return {
            "weight": self.weights,
            "gradient": self.gradient,
            "multiplier": self.multipliers,
            **({"solver_multiplier": self.duals.multipliers} if self.duals else {}),
            "active": self.active,
            "complementarity": self.complementarity,
        }

    def _repr_html_(self) -> str:
        return of_kkt_table(self)

    def __repr__(self) -> str:
        certificate, m, columns = self.certificate, len(self.weights), self._columns()
        worst = self._targets_shown()
        parts = [self._target_as_text(target, columns) for target in worst]
        if m > len(worst):
            parts.append(f"These have the largest gaps of the {m} targets; to_frame() has all.")
        parts.append(
            f"The KKT conditions {'hold' if self.ok else 'fail'}: relative gap "
            f"{certificate.relative_gap:.2g} (limit {certificate.tol:g}), infeasibility "
            f"{certificate.infeasibility:.2g} (limit {certificate.feasibility_tol:g})."
        )
        return "\n\n".join(parts)

    def _targets_shown(self) -> Indices:
        return np.sort(np.argsort(-self.certificate.gap, kind="stable")[:_MOST_TARGETS_SHOWN])

    def _points_shown(self, target: int) -> Indices:
        weights, multipliers = self.weights[target], self.multipliers[target]
        # The point that the gap names comes first, then the heaviest, then the next to enter.
        used = np.where(self.active[target] & (weights >= 0), 0, np.abs(weights))
        return np.sort(np.lexsort((multipliers, -used, multipliers > 0))[:_MOST_POINTS_SHOWN])

    def _target_as_text(self, target: int, columns: dict[str, np.ndarray]) -> str:
        theirs = f" (the solver's {self.duals.sum_multiplier[target]:.6g})" if self.duals else ""
        lines = [
            f"target {target}: sum multiplier {self.sum_multiplier[target]:.6g}{theirs}, "
            f"gap {self.certificate.gap[target]:.3g}",
            "  point" + "".join(_padded(name, name) for name in columns),
        ]
        for point in self._points_shown(target):
            cells = (_padded(kkt_cell(name, v[target, point]), name) for name, v in columns.items())
            lines.append(f"{point:7d}" + "".join(cells))
        if (hidden := self.weights.shape[1] - _MOST_POINTS_SHOWN) > 0:
            lines.append(f"  and {hidden} more points")
        return "\n".join(lines)


def _padded(text: str, heading: str) -> str:
    return text.rjust(max(13, len(heading) + 2))
