"""The true objective about points to which each archetype has moved alone, in one pass for all."""

import operator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.data.block import Block, mean_of, squared_residuals
from aa_cvx.model.normalized import Entries, EntryLoss, NormalizedLoss
from aa_cvx.model.problem import Problem

# A row keeps its squared loss while an archetype moves by this share of the distance where it ends.
FIRM_SHARE = 0.05


@dataclass(slots=True)
class Alone:
    """For each archetype at its point, the others being where they were.

    Attributes
    ----------
    gains : ndarray of shape (k,)
    descent, diagonal : ndarray
        As for `Blocks`.
    firm : ndarray of shape (k,)
        The part of the curvature that is sure to hold nearby; see `FIRM_SHARE`.
    """

    gains: Floats
    descent: Floats
    diagonal: Floats
    firm: Floats

    def __add__(self, other: "Alone") -> "Alone":
        return Alone(*(getattr(self, name) + getattr(other, name) for name in self.__slots__))


def moved_alone(problem: Problem, key: str, Z: Floats, points: Floats, tolerance: float) -> Alone:
    """Move each archetype from Z to its point, with the coefficients under `key` held fixed."""
    if problem.entry_loss:
        alone = problem.data.total(key, partial(_by_entries, problem.entry_loss, Z, points))
    else:
        assert problem.loss
        alone = problem.data.total(key, partial(_by_rows, problem.loss, Z, points - Z, tolerance))
    variance, moves = problem.variance, points - Z
    own, descent = variance.matrix.diagonal()[:, None] * variance.columns, variance.descent(Z)
    gains = np.einsum("ij,ij->i", moves, 2 * descent - own * moves)
    diagonal = own if problem.entry_loss else own[:, 0]
    return alone + Alone(gains, descent - own * moves, diagonal, own.min(axis=1))


def _by_entries(loss: EntryLoss, Z: Floats, points: Floats, block: Block, weights: Floats) -> Alone:
    before = loss.points(Z)
    moves = loss.points(points) - before

    def of_piece(span: slice, entries: Entries) -> Alone:
        W, gains, descent, diagonal = weights[span], np.zeros(len(Z)), 0 * Z, 0 * Z
        Y, shares = W @ before, np.broadcast_to(block.shares_of(span), len(W))
        values = loss.values(entries, Y)
        for j, move in enumerate(moves):
            rows = np.flatnonzero(W[:, j])
            users, w, s = entries.take(rows), W[rows, j], shares[rows]
            moved = Y[rows] + w[:, None] * move
            gains[j] = mean_of(values[rows] - loss.values(users, moved), s)
            slopes, curvatures = loss.derivatives(users, moved)
            descent[j] = (s * w) @ slopes
            diagonal[j] = (s * w * w) @ curvatures
        return Alone(gains, descent * loss.lengths, diagonal * np.square(loss.lengths), 0 * gains)

    return reduce(operator.add, loss.over(block, of_piece))


def _by_rows(
    loss: NormalizedLoss, Z: Floats, moves: Floats, tolerance: float, block: Block, weights: Floats
) -> Alone:
    """Work from inner products with the moves, so that sparse rows stay sparse."""
    total = Alone(*(np.zeros(shape) for shape in (len(Z), Z.shape, len(Z), len(Z))))
    limit = (1 - FIRM_SHARE) * loss.squared_within
    for span, rows, _ in block.parts(Z, Z @ Z.T, tolerance):
        W = weights[span]
        shared = W.T * block.shares_of(span)
        before = squared_residuals(rows, W, Z)[:, None]
        along = rows.dot(moves) - W @ (Z @ moves.T)
        after = np.maximum(before - 2 * W * along + np.square(W) * np.square(moves).sum(axis=1), 0)
        gains = loss.value(before[:, 0])[:, None] - loss.value(after.ravel()).reshape(W.shape)
        pulling = shared * loss.weight(after.ravel()).reshape(W.shape).T
        diagonal = (pulling * W.T).sum(axis=1)
        total += Alone(
            gains=(gains.T * block.shares_of(span)).sum(axis=1),
            descent=rows.mix(pulling) - pulling @ W @ Z - diagonal[:, None] * moves,
            diagonal=diagonal,
            firm=(shared * (W * (after < limit**2)).T).sum(axis=1),
        )
    return total
