"""Bounds on the A-steps where the objective is convex in each archetype, but not quadratic."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.data.block import Block, mean_of, squared_residuals
from aa_cvx.model.normalized import Entries, EntryLoss, NormalizedLoss
from aa_cvx.model.problem import Problem
from aa_cvx.steps.archetypes.one_by_one import OneByOne
from aa_cvx.steps.coefficients.nearest import as_qps
from aa_cvx.steps.hull.archetype import Archetype, penalties_of, points_of
from aa_cvx.steps.hull.working_sets import price
from aa_cvx.steps.interfaces import Claim, Moves
from aa_cvx.steps.quadratic import MOST_NEWTON_STEPS, STIFFER, Quadratic, Separate

# A row keeps its squared loss while an archetype moves by this share of the distance where it ends.
_FIRM_SHARE = 0.05


@dataclass(slots=True)
class Alone:
    """For each archetype at its point, the others being where they were.

    Attributes
    ----------
    gains : ndarray of shape (k,)
    descent, diagonal : ndarray
        As for `Separate`.
    firm : ndarray of shape (k,)
        The part of the curvature that is sure to hold nearby; see `_FIRM_SHARE`.
    """

    gains: Floats
    descent: Floats
    diagonal: Floats
    firm: Floats

    def __add__(self, other: "Alone") -> "Alone":
        return Alone(*(getattr(self, name) + getattr(other, name) for name in self.__slots__))


@dataclass
class OneByOneByNewton(OneByOne):
    """A-steps that are solved on the quadratic of a B-step, and bounded on the true objective."""

    def bound(self, claim: Claim, starts: Sequence[Archetype]) -> Moves:
        """Take damped Newton steps in each block. Every point on the way gives a bound."""
        held, k = claim.held, len(starts)
        best, stiffness = Moves(list(starts), np.full(k, -np.inf), np.full(k, np.inf)), np.ones(k)
        origin, descent, diagonal = (
            np.array(a) for a in (held.origin, held.descent, held.diagonal)
        )
        for _ in range(MOST_NEWTON_STEPS):
            separate = Separate(origin, descent, (diagonal.T * stiffness).T)
            proving = [archetype.for_proof() for archetype in separate.measured(best.archetypes)]
            # A gap is of the first order in the distance from the optimum, so this goes further.
            tolerances = claim.gap / 4 / separate.curvatures
            moved, _ = self.onto_the_hull(
                proving, separate.targets(), tolerances, separate.curvatures
            )
            points = points_of(moved)
            alone = _moved_alone(self.problem, held, points, claim.gap)
            gains = alone.gains + claim.penalties - penalties_of(moved)
            bounds = np.fmin(best.bounds, gains + self._left_to_gain(claim, moved, alone))

            kept = gains >= best.gains - claim.gap / 100
            for old, new in (origin, points), (descent, alone.descent), (diagonal, alone.diagonal):
                old[kept] = new[kept]
            archetypes = [
                pair[is_new]
                for *pair, is_new in zip(best.archetypes, moved, kept.tolist(), strict=True)
            ]
            best = Moves(archetypes, np.where(kept, gains, best.gains), bounds)
            stiffness = np.where(kept, np.maximum(stiffness / STIFFER, 1), stiffness * STIFFER)
            if claim.is_settled(best.gains, best.bounds):
                break
        return best

    def _left_to_gain(self, claim: Claim, moved: list[Archetype], alone: Alone) -> Floats:
        """Bound each convex block by its tangent, and by its firm curvature where it has some."""
        problem, points, left = self.problem, points_of(moved), np.full(len(moved), np.inf)
        if problem.loss and not problem.entry_loss and alone.firm.any():
            # Within `radius` the block lies above this quadratic. If that is least inside the
            # radius, then convexity carries its bound to the whole hull.
            radius, has_some = _FIRM_SHARE * problem.loss.squared_within, alone.firm > 0
            below = Separate(points, alone.descent * has_some[:, None], alone.firm)
            on_below = replace(claim, held=below, penalties=penalties_of(moved))
            bounds = super().bound(on_below, moved).bounds
            left = np.where(has_some & (bounds <= alone.firm * radius**2), bounds, np.inf)
        if left.max() == np.inf:
            separate = Separate(points, alone.descent, alone.diagonal)
            plain = [replace(archetype, dual=None) for archetype in separate.measured(moved)]
            targets, tolerances = separate.targets(), claim.gap / separate.curvatures
            gaps = price(problem, plain, targets, np.full(len(moved), np.inf))[1]
            each = zip(plain, targets, separate.own_curvatures, gaps, tolerances, strict=True)
            left = np.fmin(left, [archetype.tangent_excess(*rest) for archetype, *rest in each])
        return left


def _moved_alone(problem: Problem, held: Quadratic, points: Floats, gap: float) -> Alone:
    """Move each archetype alone to its point, with the coefficients held, in one pass for all."""
    key, Z = held.key, held.origin
    if problem.entry_loss:
        alone = problem.data.total(key, partial(_by_entries, problem.entry_loss, Z, points))
    else:
        assert problem.loss
        alone = problem.data.total(key, partial(_by_rows, problem.loss, Z, points - Z, gap))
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
    loss: NormalizedLoss, Z: Floats, moves: Floats, gap: float, block: Block, weights: Floats
) -> Alone:
    """Work from inner products with the moves, so that sparse rows stay sparse."""
    total = Alone(*(np.zeros(shape) for shape in (len(Z), Z.shape, len(Z), len(Z))))
    limit = (1 - _FIRM_SHARE) * loss.squared_within
    for span, rows, _ in as_qps(block, Z, Z @ Z.T, gap):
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
