"""The paper's B-step: each row's coefficients give the point of the archetypes' hull nearest to it.

That holds under any loss on whole rows. Such a loss only reweights the rows in the sums.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from aa_cvx._util.checks import EPSILON, Floats
from aa_cvx.backends import Work
from aa_cvx.backends.assistance import Solver
from aa_cvx.data import Rows
from aa_cvx.data.block import Block, mean_of, squared_residuals
from aa_cvx.data.sampling import shortest_half
from aa_cvx.model.normalized import NormalizedLoss
from aa_cvx.qp import SimplexQP
from aa_cvx.qp.certificate import infeasibility, squared_lengths
from aa_cvx.qp.gram import GramQP
from aa_cvx.qp.residuals import ResidualQP, needs_residuals, rounding_noise
from aa_cvx.qp.support import Mask
from aa_cvx.steps.interfaces import Accuracy, CoefficientStep, Posed
from aa_cvx.steps.quadratic import Quadratic, Sums

# A loss below this share of the variance has lost digits in the sums, and is computed again.
_NEARLY_EXACT = 1e-5
# In `transform`, each row's gap is at most this share of the archetypes' thinnest extent, squared.
# That also fixes its coefficients to about this many digits.
_GAP = 1e-8
# Archetypes are affinely dependent if they are this flat, with each column's largest value as one.
_FLAT = 1e-11
# The factor of ‖w‖ that breaks ties. Its square is the bias, and ε over it the noise.
_TIE_BREAK = 1e-7
# Coefficients can all but tie if the archetypes' least variance is this share of their greatest.
_NEARLY_FLAT = 1e-5


@dataclass
class InOnePass(CoefficientStep):
    """A B-step that solves and sums up each block of rows where it lives, in one pass."""

    def solve(self, Z: Floats, accuracy: Accuracy, measured: bool = False) -> Quadratic:
        problem, solver = self.problem, self.solver
        on_a_block = self._pass(Z, solver, accuracy, measured)
        sums = problem.data.update(self.key, len(Z), on_a_block, solver.backend.threaded)
        self.work += sums.work
        return self._quadratic(Z, sums, self.key)

    def bound(self, Z: Floats, gap: float) -> Quadratic:
        return self.solve(Z, Accuracy(gap), measured=True)

    def held(self, key: str, Z: Floats, gap: float, measured: bool = True) -> Quadratic:
        on_a_block = self._pass(Z, None, Accuracy(gap), measured)
        return self._quadratic(Z, self.problem.data.total(key, on_a_block), key)

    def _quadratic(self, Z: Floats, sums: Sums, key: str) -> Quadratic:
        return Quadratic(Z, sums, self.problem.variance, key)

    @abstractmethod
    def _pass(
        self, Z: Floats, solver: Solver | None, accuracy: Accuracy, measured: bool
    ) -> Callable[[Block, Floats], Sums]:
        """Return what is done to a block and its coefficients. With no solver, it only sums up."""


@dataclass
class NearestMixes(InOnePass):
    """Minimises ‖x − Zᵀw‖² over the simplex for each row x, one block of rows at a time."""

    def _pass(
        self, Z: Floats, solver: Solver | None, accuracy: Accuracy, measured: bool
    ) -> "_Pass":
        return _Pass(Z, Z.dot(Z.T), solver, accuracy.gap, self.problem.loss, measured)

    def by_row(self, W: Floats, Z: Floats, gap: float) -> tuple[Floats, Floats]:
        data, loss = self.problem.local, self.problem.loss
        best = data.weights(self.key, len(Z))

        def of_block(block: Block) -> Floats:
            parts = []
            for span, rows, qp in as_qps(block, Z, Z @ Z.T, gap):
                given, found = W[block.span][span], best[block.span][span]
                errors, gains = errors_and_gains(rows, given, found, Z, loss)
                parts.append(
                    np.c_[errors, gains + gaps_in_loss(qp.gaps(found), rows, found, Z, loss)]
                )
            return np.concatenate(parts)

        errors, gains = np.maximum(data.join(of_block), 0).T
        return errors, gains

    def transform(self, archetypes: Floats, gap: float, losses: bool) -> tuple[Floats, Mask]:
        data, k = self.problem.local, len(archetypes)
        Z, axes = data.units.normalize(archetypes), _spanned_axes(archetypes)
        gram, rank = Z @ Z.T, axes.shape[1]
        thinnest = np.linalg.svd(Z - Z.mean(axis=0), compute_uv=False)[rank - 1] if rank else 1.0
        gap = min(_GAP * thinnest**2, gap)
        result = np.zeros((data.shape[0], 1 if losses else k))

        def of_block(block: Block) -> Mask:
            own, failed = result[block.span], []
            W = np.zeros((len(own), k)) if losses else own
            for span, rows, qp in as_qps(block, Z, gram, gap):
                self.solver.improve(qp, W[span], gap)
                failed.append(_is_uncertified(rows, qp, W[span], Z, gap))
                if losses:
                    own[span, 0] = squared_residuals(rows, W[span], Z)
                elif rank < k - 1:
                    W[span] = _most_even(W[span], axes)
            return np.concatenate(failed)

        return result, data.join(of_block, self.solver.backend.threaded)

    def tie_breaker(self, Z: Floats) -> Callable[[Floats, Floats], Floats] | None:
        centred = Z - Z.mean(axis=0)
        spreads = np.linalg.eigvalsh(centred @ centred.T)
        has_ties = len(Z) > 1 and spreads[1] <= _NEARLY_FLAT * spreads[-1]
        return partial(self._pulled, Z) if has_ties else None

    def posed(self, Z: Floats, W: Floats) -> Posed:
        X, scale = self.problem.local.source, self.problem.data.units.column_scale
        return Posed(SimplexQP(Z / scale, X / scale), W, None, scale, is_plain=True)

    def _pulled(self, Z: Floats, W: Floats, pulls: Floats) -> Floats:
        points = np.c_[Z, np.diag(np.sqrt(pulls))]

        def of_block(block: Block) -> Floats:
            weights = W[block.span].copy()
            for span, rows, _ in as_qps(block, Z, Z @ Z.T, 0.0):
                targets = np.c_[rows.dense(), np.tile(np.sqrt(pulls), (len(rows), 1))]
                qp = ResidualQP.of(points, targets)
                self.solver.improve(qp, weights[span], 1e-6 * pulls.min())
            return weights

        return self.problem.local.join(of_block, self.solver.backend.threaded)


@dataclass(slots=True)
class _Pass:
    """What is done to each block of rows, wherever it lives. Without a solver, it only sums up."""

    Z: Floats
    gram: Floats
    solver: Solver | None
    gap: float
    loss: NormalizedLoss | None
    measured: bool

    def __call__(self, block: Block, weights: Floats) -> Sums:
        """Improve the coefficients in place, and sum them up while the rows are in the cache."""
        parts = []
        for span, rows, qp in as_qps(block, self.Z, self.gram, self.gap):
            W = weights[span]
            work = self.solver.improve(qp, W, self.gap) if self.solver else Work()
            sums = sums_of(block, span, rows, W, self.Z, self.loss, isinstance(qp, ResidualQP))
            sums.work = work
            if self.measured:
                gaps = gaps_in_loss(qp.gaps(W), rows, W, self.Z, self.loss)
                sums.gap, sums.infeasibility = (
                    mean_of(gaps, block.shares_of(span)),
                    infeasibility(W),
                )
            parts.append(sums)
        return sum(parts[1:], parts[0])


def sums_of(
    block: Block,
    span: slice,
    rows: Rows,
    W: Floats,
    Z: Floats,
    row_loss: NormalizedLoss | None,
    by_residuals: bool,
) -> Sums:
    """Sum up the coefficients of a span of a block. `by_residuals` keeps more digits."""
    own_shares = block.shares_of(span)
    shares, squares = own_shares, None
    if row_loss:
        squares = squared_residuals(rows, W, Z)
        shares = own_shares * row_loss.weight(squares)
    factor, shared = (shares, W.T) if isinstance(shares, float) else (1.0, W.T * shares)
    products = factor * shared.dot(W)
    if by_residuals:
        differences = rows.matrix - W.dot(Z)
        residuals, squares = factor * shared.dot(differences), squared_lengths(differences)
    else:
        residuals = rows.mix(shared)  # It can be large, so it is changed in place.
        residuals *= factor
        agreement = np.vdot(residuals, Z)
        residuals -= products.dot(Z)
    if squares is None:
        loss = error = float(block.variance() - agreement - np.vdot(residuals, Z))
        if loss < _NEARLY_EXACT * block.variance():
            loss = error = mean_of(squared_residuals(rows, W, Z), own_shares)
    else:
        error = mean_of(squares, own_shares)
        loss = mean_of(row_loss.value(squares), own_shares) if row_loss else error
    return Sums(products, residuals, loss, error, Work())


def as_qps(
    block: Block, Z: Floats, gram: Floats, gap: float
) -> Iterator[tuple[slice, Rows, GramQP]]:
    """Pose the step for a block: in inner products if they resolve `gap`, or else in residuals."""
    rows = block.rows()
    if not needs_residuals(gap, max(gram.diagonal().tolist()), block.farthest(rows)):
        yield slice(None), rows, rows.as_targets(Z, gram)
        return
    for span in block.dense_spans():
        dense = rows.take(span).dense()
        yield span, Rows(dense), ResidualQP(gram, dense.dot(Z.T), Z, dense)


def errors_and_gains(
    rows: Rows, given: Floats, best: Floats, Z: Floats, loss: NormalizedLoss | None
) -> tuple[Floats, Floats]:
    """Return each row's squared error at the `given` weights, and what `best` take off its loss."""
    errors, least = squared_residuals(rows, given, Z), squared_residuals(rows, best, Z)
    gains = loss.value(errors) - loss.value(least) if loss else errors - least
    return errors, gains


def gaps_in_loss(
    gaps: Floats, rows: Rows, W: Floats, Z: Floats, loss: NormalizedLoss | None
) -> Floats:
    """Turn gaps in squared distance into bounds on what each row's loss could fall by."""
    if not loss:
        return gaps
    # The loss is concave in the squared distance, so it is steepest at the least one.
    return gaps * loss.weight(np.maximum(squared_residuals(rows, W, Z) - gaps, 0))


def _is_uncertified(rows: Rows, qp: GramQP, weights: Floats, Z: Floats, gap: float) -> Mask:
    """Mark rows whose gap is open, or whose residual is lost in rounding but not zero."""
    failed = ~(qp.gaps(weights) <= 2 * qp.limits(weights, gap))
    if isinstance(qp, ResidualQP):
        squares, reach = qp.values(weights), qp.gram.diagonal().max() ** 0.5
        lost = rounding_noise(reach, np.sqrt(squares)) > 1e-4 * squares
        scales = np.array([shortest_half(column)[1] for column in Z.T])
        allowed = np.maximum(1e-6 * np.where(scales > 0, scales, np.inf), EPSILON**2)
        failed |= lost & (np.abs(weights @ Z - rows.dense()) > allowed).any(axis=1)
    return failed


def _spanned_axes(archetypes: Floats) -> Floats:
    """Return the archetypes' whitened coordinates in the flat that they span."""
    relative = (archetypes - archetypes[0]) / np.maximum(np.abs(archetypes).max(axis=0), 1e-300)
    axes, lengths, _ = np.linalg.svd(relative - relative.mean(axis=0), full_matrices=False)
    return axes[:, lengths > _FLAT]


def _most_even(weights: Floats, axes: Floats) -> Floats:
    """Find the mixes with the least ‖w‖ that give the same points."""
    points = np.c_[axes, _TIE_BREAK * np.eye(len(axes))]
    targets = np.c_[weights @ axes, np.zeros(weights.shape)]
    even = ResidualQP.of(points, targets).solve_on_support(weights, 0.0, len(points))[0]
    even[even < 1e-11] = 0  # The tie-break's bias puts these on archetypes off the face.
    return even / even.sum(axis=1, keepdims=True)
