"""An archetype as a mix of a few candidate rows, and its A-step on them."""

from dataclasses import dataclass

import numpy as np

from aa_cvx.backends import Backend, Work
from aa_cvx.backends.refine import improve
from aa_cvx.fitting.data import Rows
from aa_cvx.fitting.mixed_columns import improve_by_mixed_columns
from aa_cvx.qp.checks import Floats, Indices

# A larger set has no Gram matrix, so that nothing is ever n×n.
_MOST_GRAM_ROWS = 1024


@dataclass(slots=True)
class WorkingSet:
    """One archetype. Changes make a new object, so a rejected step can be undone.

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
    """

    index: Indices
    rows: Rows
    gram: Floats | None
    weights: Floats
    point: Floats

    @classmethod
    def of(cls, index: Indices, rows: Rows, weights: Floats | None = None) -> "WorkingSet":
        """Make the archetype that mixes these rows; by default it is the first of them."""
        weights = np.eye(1, len(index))[0] if weights is None else weights
        gram = rows.inner(rows) if len(index) <= _MOST_GRAM_ROWS else None
        return cls(index, rows, gram, weights, rows.mix(weights))

    def nearest_to(
        self, target: Floats, backend: Backend, tolerance: float
    ) -> tuple["WorkingSet", Work]:
        """Move to the point of the candidates' hull that is nearest to `target`."""
        weights = self.weights.copy()
        if self.gram is None:
            work = improve_by_mixed_columns(backend, self.rows, target, weights, tolerance)
        else:
            qp = self.rows.as_points(self.gram, target)
            work = improve(backend, qp, weights[None], tolerance)
        return WorkingSet(self.index, self.rows, self.gram, weights, self.rows.mix(weights)), work

    def renewed(self, keep: Indices, index: Indices, rows: Rows) -> "WorkingSet":
        """Keep the candidates at the positions `keep`, which hold all the weight, and add more."""
        kept = self.rows.take(keep)
        all_index, all_rows = np.concatenate([self.index[keep], index]), kept.extended([rows])
        old, size = len(keep), len(all_index)
        weights = np.zeros(size)
        weights[:old] = self.weights[keep]
        if self.gram is None or size > _MOST_GRAM_ROWS:
            return WorkingSet.of(all_index, all_rows, weights)
        gram = np.empty((size, size))
        gram[:old, :old] = self.gram[keep[:, None], keep]
        gram[old:] = rows.inner(all_rows)
        gram[:old, old:] = gram[old:, :old].T
        return WorkingSet(all_index, all_rows, gram, weights, self.point)
