"""An archetype as a mix of a few candidate rows, and its A-step on them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aa_cvx.backends import Backend, Work
from aa_cvx.backends.refine import improve
from aa_cvx.fitting.data import Rows
from aa_cvx.fitting.mixed_columns import improve_by_mixed_columns
from aa_cvx.qp.certificate import infeasibility
from aa_cvx.qp.checks import Floats, Indices

# A larger set has no Gram matrix, so that nothing is ever n×n.
_MOST_GRAM_ROWS = 640
# Steps take this for a Q_ll of zero, so that an archetype that no row uses follows its penalty.
TOKEN_CURVATURE = 1e-3


@dataclass(slots=True)
class WorkingSet:
    """One archetype. Changes make a new object, so a rejected step can be undone.

    Its block of the objective is curvature·‖target − point‖² + cost. A variant of the model is a
    subclass that changes how this block is solved, priced and bounded.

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
    cost : float
        What a user's penalty adds to the objective at this point.
    """

    index: Indices
    rows: Rows
    gram: Floats | None
    weights: Floats
    point: Floats
    cost: float = 0.0

    @staticmethod
    def of(index: Indices, rows: Rows, weights: Floats | None = None) -> "WorkingSet":
        """Make the archetype that mixes these rows; by default it is the first of them."""
        weights = np.eye(1, len(index))[0] if weights is None else weights
        return WorkingSet(index, rows, _gram(rows), weights, rows.mix(weights))

    def stepped(
        self, target: Floats, curvature: float, backend: Backend, tolerance: float
    ) -> tuple["WorkingSet", Work]:
        """Solve the block on the candidates, to `tolerance` in units of squared distance."""
        weights = self.weights.copy()
        if self.gram is None:
            work = improve_by_mixed_columns(backend, self.rows, target, weights, tolerance)
        else:
            work = improve(
                backend, self.rows.as_points(self.gram, target), weights[None], tolerance
            )
        return WorkingSet(self.index, self.rows, self.gram, weights, self.rows.mix(weights)), work

    def direction(self, target: Floats) -> Floats:
        """Return the y for which rows with y·x below y·point would improve the block."""
        return 2 * (self.point - target)

    def excess(self, target: Floats, curvature: float, gap: float) -> float:
        """Bound the block's distance from its optimum, given the gap y·point − min y·x."""
        return curvature * gap

    def reseeded(self, seed: "WorkingSet") -> "WorkingSet":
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


class FixedArchetype(WorkingSet):
    """An archetype that stays at its point, inside the hull or not, whatever its weights say."""

    __slots__ = ()

    def stepped(  # noqa: D102
        self, target: Floats, curvature: float, backend: Backend, tolerance: float
    ) -> tuple[WorkingSet, Work]:
        return self, Work()

    def direction(self, target: Floats) -> Floats:  # noqa: D102
        return np.zeros_like(target)

    def reseeded(self, seed: WorkingSet) -> WorkingSet:  # noqa: D102
        return self


def _gram(rows: Rows) -> Floats | None:
    return rows.inner(rows) if len(rows) <= _MOST_GRAM_ROWS else None
