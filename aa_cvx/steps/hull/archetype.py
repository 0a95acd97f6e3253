"""An archetype as a mix of a few candidate rows, and its A-step on them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.backends import Work
from aa_cvx.backends.assistance import Solver
from aa_cvx.data import Rows
from aa_cvx.qp.certificate import infeasibility
from aa_cvx.qp.residuals import ResidualQP, needs_residuals
from aa_cvx.qp.support import Mask
from aa_cvx.steps.hull.mixed_columns import improve_by_mixed_columns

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
    dual : ndarray of shape (d,), or None
        The y of `ResidualQP`, if the last step was worked from residuals.
    target : ndarray of shape (d,), or None
        That of its last step.
    """

    index: Indices
    rows: Rows
    gram: Floats | None
    weights: Floats
    point: Floats
    penalty: float = 0.0
    dual: Floats | None = field(default=None, kw_only=True)
    target: Floats | None = field(default=None, kw_only=True)

    @staticmethod
    def of(index: Indices, rows: Rows, weights: Floats | None = None) -> "Archetype":
        """Make the archetype that mixes these rows; by default it is the first of them."""
        weights = np.eye(1, len(index))[0] if weights is None else weights
        return Archetype(index, rows, _gram(rows), weights, rows.mix(weights))

    def parts(self) -> tuple[Indices, Rows, Floats | None, Floats, Floats]:
        """Return the fields that a subclass is made from."""
        return self.index, self.rows, self.gram, self.weights, self.point

    def stepped(
        self, target: Floats, curvature: float, solver: Solver, tolerance: float
    ) -> tuple["Archetype", Work]:
        """Solve the block on the candidates, to `tolerance` in units of squared distance."""
        weights, rows, gram, dual = self.weights.copy(), self.rows, self.gram, None
        if gram is None:
            work = improve_by_mixed_columns(solver, rows, target, weights, tolerance)
        elif needs_residuals(tolerance, max(gram.diagonal().tolist()), target.dot(target)):
            qp = ResidualQP(gram, rows.dot(target)[None], rows.dense(), target[None])
            work = solver.improve(qp, weights[None], tolerance)
            dual = qp.duals(weights[None])[0]
        else:
            work = solver.improve(rows.as_points(gram, target), weights[None], tolerance)
        point = rows.mix(weights)
        return Archetype(self.index, rows, gram, weights, point, dual=dual, target=target), work

    def direction(self, target: Floats) -> Floats:
        """Return the y for which rows with y·x below y·point would improve the block."""
        return 2 * (self.point - target if self.dual is None else self.dual)

    def excess(self, target: Floats, curvature: float, gap: float, tolerance: float) -> float:
        """Bound the block's distance from its optimum, given the gap y·point − min y·x."""
        residual = self.residual(target)
        along_face = 0.0 if self.dual is None else np.square(residual - self.dual).sum()
        return curvature * min(gap + float(along_face), float(residual @ residual))

    def tangent_excess(
        self, target: Floats, curvature: float, gap: float, tolerance: float
    ) -> float:
        """Do the same for any convex block with this gradient. The gap must be without `dual`."""
        return curvature * gap

    def residual(self, target: Floats) -> Floats:
        """Return the vector whose squared length the block measures."""
        return self.point - target

    def stretched(self, stretch: Floats) -> "Archetype":
        """Return the archetype for a block that multiplies each column by a factor."""
        return StretchedArchetype(*self.parts(), stretch=stretch)

    def forgotten(self) -> Self:
        """Return the archetype with its working set, but no start for its next step."""
        return self if self.gram is None else replace(self, weights=np.zeros(len(self.weights)))

    def pruned(self) -> "Archetype":
        """Return the plain archetype that has only the rows in use."""
        used = np.flatnonzero(self.weights)
        return Archetype.of(self.index[used], self.rows.take(used), self.weights[used])

    def for_proof(self) -> "Archetype":
        """Return the archetype as the certifier steps it."""
        return self

    def worth_keeping(self, named: Mask) -> Indices:
        """List the candidates that stay when rows are added, given those that pricing `named`."""
        return np.flatnonzero(named | (self.weights > 0))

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


@dataclass(slots=True)
class StretchedArchetype(Archetype):
    """An archetype whose block is curvature·‖stretch·(target − point)‖².

    That is the plain block on stretched rows, and `dual` is in their coordinates.
    """

    stretch: Floats = field(kw_only=True)

    def stepped(
        self, target: Floats, curvature: float, solver: Solver, tolerance: float
    ) -> tuple[Archetype, Work]:
        plain = Archetype.of(self.index, self.rows.scaled(self.stretch), self.weights)
        plain, work = plain.stepped(self.stretch * target, curvature, solver, tolerance)
        point = self.rows.mix(plain.weights)
        moved = replace(self, weights=plain.weights, point=point, dual=plain.dual, target=target)
        return moved, work

    def direction(self, target: Floats) -> Floats:
        return 2 * self.stretch * (self.residual(target) if self.dual is None else self.dual)

    def residual(self, target: Floats) -> Floats:
        return self.stretch * (self.point - target)


class FixedArchetype(Archetype):
    """An archetype that stays at its point, inside the hull or not, whatever its weights say."""

    __slots__ = ()

    @classmethod
    def at(cls, point: Floats, plain: Archetype) -> "FixedArchetype":
        """Fix an archetype at a point."""
        return cls(*plain.parts()[:4], point)

    def stepped(
        self, target: Floats, curvature: float, solver: Solver, tolerance: float
    ) -> tuple[Archetype, Work]:
        return self, Work()

    def direction(self, target: Floats) -> Floats:
        return np.zeros_like(target)

    def stretched(self, stretch: Floats) -> Archetype:
        return self

    def forgotten(self) -> Self:
        return self

    def reseeded(self, seed: Archetype) -> Archetype:
        return self


def points_of(archetypes: Sequence[Archetype]) -> Floats:
    """Return the archetypes' points, of shape (k, d)."""
    return np.array([archetype.point for archetype in archetypes])


def penalties_of(archetypes: Sequence[Archetype]) -> Floats:
    """Return what users' penalties charge each archetype, of shape (k,)."""
    return np.array([archetype.penalty for archetype in archetypes])


def _gram(rows: Rows) -> Floats | None:
    return rows.inner(rows) if len(rows) <= _MOST_GRAM_ROWS else None
