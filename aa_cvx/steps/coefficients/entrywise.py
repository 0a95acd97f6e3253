"""The B-step and its sums under an `EntryLoss`: Newton's method, for each row on its own.

At its coefficients w, a row's second-order model is a simplex QP with the Gram matrix
Z·diag(curvature)·Zᵀ. The backend solves that, and a line search makes sure of a gain. The row is
finished when the duality gap g·w − min g of its true gradient g is small.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from aa_cvx._util.checks import EPSILON, Floats, Indices
from aa_cvx.backends import Work
from aa_cvx.backends.assistance import Solver
from aa_cvx.data.block import Block, mean_of
from aa_cvx.model.normalized import Entries, EntryLoss
from aa_cvx.qp.certificate import duality_gaps, infeasibility, row_sums
from aa_cvx.qp.residuals import COARSEST_SHARE
from aa_cvx.qp.rowwise import RowwiseQP
from aa_cvx.qp.support import Mask
from aa_cvx.steps.coefficients.nearest import InOnePass
from aa_cvx.steps.interfaces import Accuracy, CoefficientStep
from aa_cvx.steps.quadratic import Quadratic, Sums

_MOST_NEWTON_STEPS, _MOST_HALVINGS = 60, 30
_ROUNDING = 64 * EPSILON
# This share of ‖w‖² makes the most even mix the best, where a row has too few entries to decide.
_TIE_BREAK = 1e-11


@dataclass
class EntrywiseMixes(InOnePass):
    """Minimises each row's loss where entries have weights or curvatures of their own."""

    def _pass(
        self, Z: Floats, solver: Solver | None, accuracy: Accuracy, measured: bool
    ) -> Callable[[Block, Floats], Sums]:
        return partial(_on_a_block, self._loss, Z, solver, accuracy, measured)

    def by_row(self, W: Floats, Z: Floats, gap: float) -> tuple[Floats, Floats]:
        return by_entries(self, self._loss, W, Z, with_gaps=True)

    def transform(self, archetypes: Floats, gap: float, losses: bool) -> tuple[Floats, Mask]:
        data, loss = self.problem.local, self._loss.without_row_loss()
        mixing = Mixing(loss, data.units.normalize(archetypes))
        W, gap = np.zeros((data.shape[0], len(archetypes))), gap if gap < np.inf else 0.0

        def of_piece(entries: Entries, rows: slice) -> Floats:
            return self._most_even(mixing, entries, W[rows], gap)

        values, is_certified = loss.for_each_row(data, of_piece, self.solver.backend.threaded).T
        return values[:, None] if losses else W, is_certified == 0

    @property
    def resolution(self) -> float:
        # A gap that comes from a gradient alone is as accurate as the last digits of the weights.
        return 256 * EPSILON

    @property
    def _loss(self) -> EntryLoss:
        assert self.problem.entry_loss
        return self.problem.entry_loss

    def _quadratic(self, Z: Floats, sums: Sums, key: str) -> Quadratic:
        loss, problem = self._loss, self.problem
        true_loss = None if loss.is_upper_bound else partial(loss.mean, problem.data, key)
        return Quadratic(Z, sums, problem.variance, key, true_loss)

    def _most_even(self, mixing: "Mixing", entries: Entries, W: Floats, tolerance: float) -> Floats:
        """Solve some rows in place; return each one's loss, and whether its gap is closed."""
        found, _ = mixing.improve(entries, W, self.solver, tolerance / 100, ridge=_TIE_BREAK)
        values, gaps, sizes = found.values, found.gaps(W), mixing.sizes(found)
        if len(rows := np.flatnonzero(gaps > tolerance)):
            # Beside a very wide column, the tie-break outweighs what the narrow ones have to say.
            unbiased = W[rows]
            best, _ = mixing.improve(entries.take(rows), unbiased, self.solver, tolerance / 100)
            gaps[rows], bias = best.gaps(unbiased), values[rows] - best.values
            matters = bias > (tolerance or EPSILON * sizes[rows])
            W[rows[matters]], values[rows[matters]] = unbiased[matters], best.values[matters]
        floor = (16 * _TIE_BREAK + 256 * EPSILON) * sizes
        if tolerance:  # As in a fit, rounding excuses a gap only up to a point.
            floor = np.minimum(floor, np.maximum(COARSEST_SHARE * values, 100 * tolerance))
        return np.c_[values, np.minimum(gaps, values) <= np.maximum(tolerance, floor)]


class Mixing:
    """The loss of rows as a function of their coefficients, for the archetypes Z."""

    def __init__(self, loss: EntryLoss, Z: Floats) -> None:
        self.loss, self.points = loss, loss.points(Z)
        # On the simplex any origin gives the same problem, and this one keeps the most digits.
        self._edges = self.points - self.points.mean(axis=0)
        self._pairs = (self._edges[:, None] * self._edges).reshape(len(Z) ** 2, -1).T

    def at(self, entries: Entries, W: Floats, values: Floats | None = None) -> "Expansion":
        """Expand the rows' losses about W, whose `values` may be known."""
        Y = W @ self.points
        values = self.loss.values(entries, Y) if values is None else values
        descent, curvature = self.loss.derivatives(entries, Y)
        return Expansion(values, descent, curvature, descent @ self._edges.T)

    def grams(self, expansion: "Expansion") -> Floats:
        """Return each row's Gram matrix, of shape (m, k, k)."""
        return (expansion.curvature @ self._pairs).reshape(-1, len(self.points), len(self.points))

    def sizes(self, expansion: "Expansion") -> Floats:
        """Return the size of each row's problem, of which rounding takes a share."""
        curving = expansion.curvature @ np.square(self._edges).max(axis=0)
        return curving + np.abs(expansion.descent) @ np.abs(self._edges).max(axis=0)

    def backtrack(
        self, entries: Entries, W: Floats, goal: Floats, values: Floats, rates: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """Go from W towards `goal`, halving each row's step until its loss does not rise.

        `rates` bounds what a whole step adds to each row's penalty. Returns the new coefficients,
        and their losses.
        """
        found, new, rates = goal.copy(), values.copy(), np.broadcast_to(rates, len(W))
        rows, length = np.arange(len(W)), 1.0
        for _ in range(_MOST_HALVINGS):
            new[rows] = self.loss.values(entries, found[rows] @ self.points)
            allowed = values[rows] - length * rates[rows] + _ROUNDING * (1 + values[rows])
            rises = np.flatnonzero(~(new[rows] <= allowed))
            if not len(rises):
                return found, new
            rows, entries, length = rows[rises], entries.take(rises), length / 2
            found[rows] = W[rows] + length * (goal[rows] - W[rows])
        found[rows], new[rows] = W[rows], values[rows]
        return found, new

    def improve(
        self,
        entries: Entries,
        W: Floats,
        solver: Solver,
        tolerance: float,
        enough: float = 0.0,
        ridge: float = 0.0,
    ) -> tuple["Expansion", Work]:
        """Bring each row's gap under `tolerance`, in place. A row of zeros has no start.

        A row also stops after a step that gains less than `enough`. With `ridge`, that share of
        ‖w‖² breaks ties in favour of the most even mix.
        """
        W[row_sums(W) == 0] = 1 / W.shape[1]
        whole = part = self.at(entries, W)
        rows, work = np.arange(len(W)), Work()
        for _ in range(_MOST_NEWTON_STEPS):
            before = W[rows]
            qp, sizes = RowwiseQP.about(before, self.grams(part), part.pulls)
            np.einsum("mii->mi", qp.gram)[:] += ridge
            goal = before.copy()
            work += solver.improve(qp, goal, 0.0 if ridge else tolerance / 2 / (sizes.max() or 1.0))
            W[rows], values = self.backtrack(entries, before, goal, part.values, -ridge * sizes)
            goes_on = part.values - values > enough if enough else (W[rows] != before).any(axis=1)
            part = self.at(entries, W[rows], values)
            whole = whole.updated(rows, part)
            limits = np.maximum(tolerance, (_ROUNDING + 4 * ridge) * sizes)
            left = np.flatnonzero((part.gaps(W[rows]) > limits) & goes_on)
            if not len(left):
                break
            rows, entries, part = rows[left], entries.take(left), part.take(left)
        return whole, work


@dataclass(slots=True)
class Expansion:
    """Some rows' losses, their entries' derivatives, and `pulls`: minus half the gradient in w."""

    values: Floats
    descent: Floats
    curvature: Floats
    pulls: Floats

    def gaps(self, W: Floats) -> Floats:
        """Bound what better coefficients could take off each row's loss."""
        return duality_gaps(-2 * self.pulls, W)

    def take(self, rows: Indices) -> "Expansion":
        """Select rows."""
        return Expansion(*(getattr(self, name)[rows] for name in self.__slots__))

    def updated(self, rows: Indices, part: "Expansion") -> "Expansion":
        """Put newer figures in the place of some rows."""
        if len(rows) == len(self.values):
            return part
        for name in self.__slots__:
            getattr(self, name)[rows] = getattr(part, name)
        return self


def _on_a_block(
    loss: EntryLoss,
    Z: Floats,
    solver: Solver | None,
    accuracy: Accuracy,
    measured: bool,
    block: Block,
    weights: Floats,
) -> Sums:
    """Improve a block's coefficients in place if there is a solver, and sum them up."""
    mixing, (k, d) = Mixing(loss, Z), Z.shape

    def of_piece(span: slice, entries: Entries) -> Sums:
        W, shares = weights[span], block.shares_of(span)
        if solver:
            found, work = mixing.improve(entries, W, solver, accuracy.gap, accuracy.little_gain)
        else:
            found, work = mixing.at(entries, W), Work()
        shared = W.T * shares
        pairs = (shared[:, None] * W.T).reshape(k * k, -1)
        sums = Sums(
            gram=shared @ W,
            residuals=shared @ found.descent * loss.lengths,
            loss=mean_of(found.values, shares),
            squared_error=0.0,
            work=work,
            curvature=(pairs @ found.curvature).reshape(k, k, d) * np.square(loss.lengths),
        )
        if measured:
            squares = entries.weighted(np.square(block.normalized(span) - W @ Z))
            sums.squared_error = mean_of(row_sums(squares), shares)
            sums.gap, sums.infeasibility = mean_of(found.gaps(W), shares), infeasibility(W)
        return sums

    threaded = solver is None or solver.backend.threaded
    return reduce(operator.add, loss.over(block, of_piece, k, threaded))


def by_entries(
    step: CoefficientStep, loss: EntryLoss, W: Floats, Z: Floats, with_gaps: bool
) -> tuple[Floats, Floats]:
    """Do what `CoefficientStep.by_row` says. Rules leave the rows no gaps of their own."""
    data, mixing = step.problem.local, Mixing(loss, Z)
    best = data.weights(step.key, len(Z))

    def of_piece(entries: Entries, rows: slice) -> Floats:
        misses = data.rows(np.arange(rows.start, rows.stop)).dense() - W[rows] @ Z
        least = mixing.at(entries, best[rows])
        gains = mixing.at(entries, W[rows]).values - least.values
        gaps = least.gaps(best[rows]) if with_gaps else 0.0
        return np.c_[row_sums(entries.weighted(np.square(misses))), gains + gaps]

    errors, gains = np.maximum(loss.for_each_row(data, of_piece), 0).T
    return errors, gains
