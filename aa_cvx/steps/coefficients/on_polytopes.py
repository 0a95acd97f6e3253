"""The B-step under linear rules, which is still a simplex QP. See `steps.rules.linear`.

Each row is first solved with its penalty alone. Most answers meet the constraints as they are, and
only the other rows are solved again, over the vertices of their polytope.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.backends import CvxpyBackend, Work
from aa_cvx.backends.assistance import Solver
from aa_cvx.data import Rows
from aa_cvx.data.block import Block, mean_of, squared_residuals
from aa_cvx.model.normalized import NormalizedLoss
from aa_cvx.qp.certificate import infeasibility, row_sums
from aa_cvx.qp.gram import GramQP
from aa_cvx.qp.rowwise import RowwiseQP
from aa_cvx.qp.support import Mask
from aa_cvx.steps.coefficients.nearest import (
    InOnePass,
    NearestMixes,
    errors_and_gains,
    gaps_in_loss,
    sums_of,
)
from aa_cvx.steps.interfaces import Accuracy, Posed
from aa_cvx.steps.quadratic import Sums
from aa_cvx.steps.rules.linear import ON_THE_LIMIT, Kind, LinearRule
from aa_cvx.steps.rules.rule import RULE_ACCURACY

_WEIGHTS_AT_A_TIME = 2**21
_FAR = 100


@dataclass
class MixesOnPolytopes(InOnePass):
    """Minimises ‖x − Zᵀw‖² + wᵀHw + g·w over a polytope within the simplex, for each row x."""

    rule: LinearRule

    def _pass(
        self, Z: Floats, solver: Solver | None, accuracy: Accuracy, measured: bool
    ) -> "_Pass":
        return _Pass(self.rule, Z, solver, accuracy.gap, self.problem.loss, measured)

    def by_row(self, W: Floats, Z: Floats, gap: float) -> tuple[Floats, Floats]:
        data, loss, rule = self.problem.local, self.problem.loss, self.rule
        best, at_z = data.weights(self.key, len(Z)), self._pass(Z, None, Accuracy(gap), True)

        def of_block(block: Block) -> Floats:
            rows, span = block.rows(), block.span
            errors, gains = errors_and_gains(rows, W[span], best[span], Z, loss)
            gains += rule.penalties(W[span], span) - rule.penalties(best[span], span)
            return np.c_[errors, gains + at_z.gaps(rows, span, best[span])]

        errors, gains = np.maximum(data.join(of_block), 0).T
        return errors, gains

    def transform(self, archetypes: Floats, gap: float, losses: bool) -> tuple[Floats, Mask]:
        data, gap = self.problem.local, min(gap, RULE_ACCURACY)
        Z = data.units.normalize(archetypes)
        at_z = _Pass(self.rule, Z, self.solver, gap, None, True)
        rounding = 4 * self.rule.rounding_error

        def of_block(block: Block) -> Floats:
            rows = block.rows()
            W = np.zeros((len(rows), len(Z)))
            at_z.improve(rows, block.span, W)
            limits = RULE_ACCURACY * (2 + rows.squared_norms()) + rounding
            failed = ~(at_z.gaps(rows, block.span, W) <= limits)
            return np.c_[squared_residuals(rows, W, Z) if losses else W, failed]

        found = data.join(of_block, self.solver.backend.threaded)
        return np.ascontiguousarray(found[:, :-1]), found[:, -1] > 0

    def posed(self, Z: Floats, W: Floats) -> Posed:
        return replace(NearestMixes(self.problem, self.solver).posed(Z, W), is_plain=False)

    def cost_of(self, W: Floats) -> Floats:
        span = slice(0, len(W))
        return np.mean([self.rule.penalties(W, span), self.rule.violations(W, span)], axis=1)

    @property
    def is_ruled(self) -> bool:
        return True

    @property
    def is_same_for_all_rows(self) -> bool:
        return self.rule.kind_of is None

    @property
    def resolution(self) -> float:
        return RULE_ACCURACY


@dataclass(slots=True)
class _Pass:
    """What is done to each block of rows, wherever it lives. Without a solver, it only sums up."""

    rule: LinearRule
    Z: Floats
    solver: Solver | None
    gap: float
    loss: NormalizedLoss | None
    measured: bool

    def __call__(self, block: Block, W: Floats) -> Sums:
        rows, span, shares = block.rows(), block.span, block.shares
        work = self.improve(rows, span, W) if self.solver else Work()
        sums = sums_of(block, slice(None), rows, W, self.Z, self.loss, by_residuals=False)
        sums.work, sums.penalty = work, mean_of(self.rule.penalties(W, span), shares)
        if self.measured:
            sums.gap = mean_of(self.gaps(rows, span, W), shares)
            sums.infeasibility = max(infeasibility(W), self.rule.violations(W, span).max())
        return sums

    def improve(self, rows: Rows, span: slice, W: Floats) -> Work:
        """Solve the rows in place."""
        assert self.solver
        work = Work()
        for kind, own, qp in self._qps(rows, span):
            weights = W[own].copy()
            work += self.solver.improve(qp, weights, self.gap)
            outside = np.flatnonzero((kind.limits @ weights.T > ON_THE_LIMIT).any(axis=0))
            for part in _in_parts(outside, kind):
                nearest_point = qp.pose(part)  # The same problem, with k points in k dimensions.
                on_vertices = GramQP.of(kind.vertices @ nearest_point.points, nearest_point.targets)
                v = kind.as_mixes(W[own][part])
                if self._needs_working_sets(kind):
                    work += self._on_working_sets(kind, on_vertices, v)
                else:
                    work += self.solver.improve(on_vertices, v, self.gap)
                weights[part] = v @ kind.vertices
            W[own] = weights
        return work

    def gaps(self, rows: Rows, span: slice, W: Floats) -> Floats:
        """Bound what each row could gain: g·w − min g·v, over its polytope's vertices v."""
        gaps = np.empty(len(W))
        for kind, own, qp in self._qps(rows, span):
            gradient = qp.gradient(W[own])
            found = row_sums(gradient * W[own]) + qp.rounding_error()
            for part in _in_parts(np.arange(len(found)), kind):
                found[part] -= (kind.vertices @ gradient[part].T).min(axis=0)
            gaps[own] = found
        return gaps_in_loss(gaps, rows, W, self.Z, self.loss)

    def _needs_working_sets(self, kind: Kind) -> bool:
        """A CVXPY solver's work for each row grows with the square of the number of vertices."""
        assert self.solver
        count, k = kind.vertices.shape
        return isinstance(self.solver.backend, CvxpyBackend) and count > 8 * k

    def _on_working_sets(self, kind: Kind, qp: GramQP, v: Floats) -> Work:
        """Give each row 2k vertices at a time: those that it uses, and the steepest others."""
        assert self.solver
        rows, k, work = np.arange(len(v)), kind.vertices.shape[1], Work()
        for _ in range(len(kind.vertices)):
            left, start = qp.subset(rows), kind.as_mixes(v[rows] @ kind.vertices)
            gradient = left.gradient(start)
            chosen = np.argpartition(np.where(start > 0, -np.inf, gradient), 2 * k)[:, : 2 * k]
            found, slopes = (np.take_along_axis(each, chosen, 1) for each in (start, gradient))
            grams = qp.gram[chosen[:, :, None], chosen[:, None, :]]
            on_chosen, sizes = RowwiseQP.about(found, grams, -slopes / 2)
            work += self.solver.improve(on_chosen, found, self.gap / sizes.max())
            v[rows] = 0
            v[rows[:, None], chosen] = found
            has_gained = ~start.any(axis=1) | (left.values(v[rows]) < left.values(start))
            rows = rows[has_gained & (left.gaps(v[rows]) > left.limits(v[rows], self.gap))]
            if not len(rows):
                break
        return work

    def _qps(self, rows: Rows, span: slice) -> Iterator[tuple[Kind, Any, GramQP]]:
        """Pose the step with its penalty for each kind of row, in inner products."""
        slopes, gram = self.rule.slopes_of(span), self.Z @ self.Z.T
        # A constant changes nothing on the simplex. This one gives the Gram matrix its full rank.
        lift = gram.trace() / len(gram) or 1.0
        linear = rows.dot(self.Z) + (lift - (slopes - slopes.min(axis=1, keepdims=True)) / 2)
        for kind, of_kind in self.rule.groups(span):
            for own in _of_like_size(of_kind, linear, lift):
                yield kind, own, GramQP(gram + kind.curvature + lift, linear[own])


def _of_like_size(rows: Any, linear: Floats, usual: float) -> list[Any]:
    """Set far rows apart, since a QP is solved only to the rounding error of its farthest."""
    if max(linear[rows].max(), -linear[rows].min()) < _FAR * usual:
        return [rows]
    rows = np.arange(len(linear))[rows]
    bands = np.log(np.maximum(np.abs(linear[rows]).max(axis=1) / usual, 1)) // np.log(_FAR)
    return [rows[bands == band] for band in np.unique(bands)]


def _in_parts(rows: Any, kind: Kind) -> list[Any]:
    size = _WEIGHTS_AT_A_TIME // len(kind.vertices)
    return [rows[first : first + size] for first in range(0, len(rows), size)]
