"""An archetype as a mix of a few candidate rows, and its A-step on them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.backends import Backend, Work
from aa_cvx.backends.refine import improve
from aa_cvx.data import Rows
from aa_cvx.model.steps.mixed_columns import improve_by_mixed_columns
from aa_cvx.qp.certificate import infeasibility

# A larger set has no Gram matrix, so that nothing is ever n×n.
_MOST_GRAM_ROWS = 640


@dataclass(slots=True)
class Archetype:
    """A mix of the rows in a working set. Changes make a new object, so a step can be undone.

    Its block of the objective is curvature·‖target − point‖² + penalty. A term of the model has
    a subclass that changes how this block is solved, priced and bounded.

    Attributes
    ----------
    index : ndarray of shape (q,)
        The candidates' positions in the data.
    rows : Rows
    gram : ndarray of shape (q, q), or None for a very large set
    weights : ndarray of shape (q,)
        On the simplex.
    point : ndarray of shape (d,)
        The archetype, weights·rows.
    penalty : float
        What a user's penalty adds to the objective at this point.
    """

    index: Indices
    rows: Rows
    gram: Floats | None
    weights: Floats
    point: Floats
    penalty: float = 0.0

    @staticmethod
    def of(index: Indices, rows: Rows, weights: Floats | None = None) -> "Archetype":
        """Make the archetype that mixes these rows; by default it is the first of them."""
        weights = np.eye(1, len(index))[0] if weights is None else weights
        return Archetype(index, rows, _gram(rows), weights, rows.mix(weights))

    def parts(self) -> tuple[Indices, Rows, Floats | None, Floats, Floats]:
        """Return the fields that a subclass is made from."""
        return self.index, self.rows, self.gram, self.weights, self.point

    def stepped(
        self, target: Floats, curvature: float, backend: Backend, tolerance: float
    ) -> tuple["Archetype", Work]:
        """Solve the block on the candidates, to `tolerance` in units of squared distance."""
        weights = self.weights.copy()
        if self.gram is None:
            work = improve_by_mixed_columns(backend, self.rows, target, weights, tolerance)
        else:
            work = improve(
                backend, self.rows.as_points(self.gram, target), weights[None], tolerance
            )
        return Archetype(self.index, self.rows, self.gram, weights, self.rows.mix(weights)), work

    def direction(self, target: Floats) -> Floats:
        """Return the y for which rows with y·x below y·point would improve the block."""
        return 2 * (self.point - target)

    def excess(self, target: Floats, curvature: float, gap: float) -> float:
        """Bound the block's distance from its optimum, given the gap y·point − min y·x."""
        return curvature * gap

    def reseeded(self, seed: "Archetype") -> "Archetype":
        """Return what this archetype becomes when no row uses it."""
        return seed

    def infeasibility(self) -> float:
        """Measure how far the archetype is from being allowed."""
        return infeasibility(self.weights[None])

    def renewed(self, keep: Indices, index: Indices, rows: Rows) -> Self:
        """Keep the candidates at the positions `keep`, which hold all the weight, and add more."""
        all_rows = self.rows.take(keep).extended([rows])
        old, size = len(keep), len(keep) + len(index)
        weights = np.zeros(size)
        weights[:old] = self.weights[keep]
        if self.gram is None or size > _MOST_GRAM_ROWS:
            gram = _gram(all_rows)
        else:
            gram = np.empty((size, size))
            gram[:old, :old] = self.gram[keep[:, None], keep]
            gram[old:] = rows.inner(all_rows)
            gram[:old, old:] = gram[old:, :old].T
        index = np.concatenate([self.index[keep], index])
        return replace(self, index=index, rows=all_rows, gram=gram, weights=weights)


class FixedArchetype(Archetype):
    """An archetype that stays at its point, inside the hull or not, whatever its weights say."""

    __slots__ = ()

    @classmethod
    def at(cls, point: Floats, plain: Archetype) -> "FixedArchetype":
        """Fix an archetype at a point."""
        return cls(*plain.parts()[:4], point)

    def stepped(
        self, target: Floats, curvature: float, backend: Backend, tolerance: float
    ) -> tuple[Archetype, Work]:
        return self, Work()

    def direction(self, target: Floats) -> Floats:
        return np.zeros_like(target)

    def reseeded(self, seed: Archetype) -> Archetype:
        return self


def _gram(rows: Rows) -> Floats | None:
    return rows.inner(rows) if len(rows) <= _MOST_GRAM_ROWS else None
