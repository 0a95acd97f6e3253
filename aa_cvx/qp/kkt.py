"""The optimality conditions of a simplex QP, laid out point by point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.description import (
    Block,
    Described,
    Details,
    Grid,
    Verdict,
)
from aa_cvx.qp.certificate import Certificate, finding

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
class KKTTable(Described):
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

    def _blocks(self) -> list[Block]:
        certificate, (m, q) = self.certificate, self.weights.shape
        worst = np.sort(np.argsort(-certificate.gap, kind="stable")[:_MOST_TARGETS_SHOWN])
        cuts = []
        if m > len(worst):
            cuts.append(f"These have the largest gaps of the {m:,} targets.")
        if q > _MOST_POINTS_SHOWN:
            cuts.append(
                f"Of the {q:,} points, the {_MOST_POINTS_SHOWN} that matter most are shown."
            )
        if cuts:
            cuts.append("to_frame() has the whole table.")
        verdict = (
            f"The KKT conditions {'hold' if self.ok else 'fail'}: relative gap "
            f"{certificate.relative_gap:.2g} (limit {certificate.tol:g}), infeasibility "
            f"{certificate.infeasibility:.2g} (limit {certificate.feasibility_tol:g})."
        )
        symbols = (
            "In symbols, the weight is w, the gradient g, the multiplier λ, the sum multiplier ν "
            "and the complementarity λ·w. A point is active where w ≥ 0 binds."
        )
        return [
            Details([f"Here {finding(certificate)}."]),
            *map(self._table_of, worst),
            " ".join(cuts),
            Details([symbols]),
            Verdict(verdict, self.ok),
        ]

    def _table_of(self, target: int) -> Grid:
        theirs = f" (the solver's {self.duals.sum_multiplier[target]:.6g})" if self.duals else ""
        title = (
            f"target {target}: sum multiplier {self.sum_multiplier[target]:z.6g}{theirs}, "
            f"gap {self.certificate.gap[target]:.3g}"
        )
        columns, rows = self._columns(), []
        for point in self._points_shown(target):
            cells = (values[target, point] for values in columns.values())
            rows.append([str(point), *(c if c.dtype == bool else f"{c:z.5g}" for c in cells)])
        return Grid(["point", *columns], rows, title=title)

    def _points_shown(self, target: int) -> Indices:
        weights, multipliers = self.weights[target], self.multipliers[target]
        # The point that the gap names comes first, then the heaviest, then the next to enter.
        used = np.where(self.active[target] & (weights >= 0), 0, np.abs(weights))
        return np.sort(np.lexsort((multipliers, -used, multipliers > 0))[:_MOST_POINTS_SHOWN])
