"""The B-step under any convex rules: Newton steps for many rows in one CVXPY problem."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from aa_cvx._util.checks import Floats
from aa_cvx._util.cvxpy_lock import exclusive_cvxpy
from aa_cvx._util.errors import InputError
from aa_cvx.backends import Backend, Work
from aa_cvx.data import LocalData
from aa_cvx.model.normalized import Entries, EntryLoss, WeightedSquares
from aa_cvx.qp.certificate import FEASIBILITY_TOL, row_sums
from aa_cvx.qp.rowwise import times
from aa_cvx.qp.support import Mask
from aa_cvx.steps.coefficients.entrywise import Mixing, by_entries
from aa_cvx.steps.interfaces import Accuracy, CoefficientStep, Posed
from aa_cvx.steps.quadratic import Quadratic
from aa_cvx.steps.rules.linear import CONTRADICTION
from aa_cvx.steps.rules.on_coefficients import CoefficientRule
from aa_cvx.steps.rules.program import (
    RuledProgram,
    backend_for_rules,
    note_trouble,
    require_support,
    without_strays,
)
from aa_cvx.steps.rules.rule import RULE_ACCURACY, Rule

_MOST_STEPS = 40
# What a solver's own tolerance may cost each row, so that its answer still counts as no worse.
_SOLVER_NOISE = 1e-9


@dataclass
class RuledMixes(CoefficientStep):
    """Minimises the rows' losses and users' penalties under their constraints.

    `unruled` is the step of the same model without the rule, which sums the coefficients up.
    """

    rule: CoefficientRule
    unruled: type[CoefficientStep]

    def solve(self, Z: Floats, accuracy: Accuracy) -> Quadratic:
        W, backend = self.problem.local.weights(self.key, len(Z)), self.solver.backend
        self.work += self._at(Z).improve(W, backend, accuracy.gap, accuracy.little_gain)
        return self.held(self.key, Z, accuracy.gap, measured=False)

    def bound(self, Z: Floats, gap: float) -> Quadratic:
        W, newton = self.problem.local.weights(self.key, len(Z)), self._at(Z)
        self.work += newton.improve(W, self.solver.backend, gap)
        left = newton.settle(W, self.solver.backend, gap)
        quadratic = self.held(self.key, Z, gap)
        quadratic.sums.gap = left
        return quadratic

    def held(self, key: str, Z: Floats, gap: float, measured: bool = True) -> Quadratic:
        quadratic = self._without_rule.held(key, Z, gap, measured)
        W, sums = self.problem.local.weights(key, len(Z)), quadratic.sums
        sums.penalty = self.rule.mean_penalty(W)
        if measured:  # A bound under the rule takes a solve.
            sums.gap, sums.infeasibility = np.inf, max(sums.infeasibility, self.rule.value(W)[1])
        return quadratic

    def by_row(self, W: Floats, Z: Floats, gap: float) -> tuple[Floats, Floats]:
        return by_entries(self, self._loss, W, Z, with_gaps=False)

    def transform(self, archetypes: Floats, gap: float, losses: bool) -> tuple[Floats, Mask]:
        data, backend, scored = (
            self.problem.local,
            self.solver.backend,
            self._loss.without_row_loss(),
        )
        require_support(backend, self.rule)
        Z, W = data.units.normalize(archetypes), np.zeros((data.shape[0], len(archetypes)))
        newton, gap = self._at(Z), max(gap if gap < np.inf else 0.0, RULE_ACCURACY)
        newton.improve(W, backend, gap)
        is_closed = newton.settle(W, backend, gap) <= 10 * gap
        failed = np.full(len(W), not (is_closed and self.rule.value(W)[1] <= FEASIBILITY_TOL))
        if not losses:
            return W, failed
        mixing = Mixing(scored, Z)
        values = scored.for_each_row(data, lambda entries, rows: mixing.at(entries, W[rows]).values)
        return values[:, None], failed

    def posed(self, Z: Floats, W: Floats) -> Posed:
        return replace(self._without_rule.posed(Z, W), is_plain=False)

    def cost_of(self, W: Floats) -> Floats:
        return np.array(self.rule.value(W, total=True)) / len(W)

    @property
    def is_ruled(self) -> bool:
        return True

    @property
    def is_same_for_all_rows(self) -> bool:
        return False

    @property
    def rules(self) -> list[Rule]:
        return [self.rule]

    @property
    def is_simplex_qp(self) -> bool:
        return False

    @property
    def _without_rule(self) -> CoefficientStep:
        return self.unruled(self.problem, self.solver, key=self.key)

    @property
    def _loss(self) -> EntryLoss:
        return self.problem.entry_loss or WeightedSquares(self.problem.loss)

    def _at(self, Z: Floats) -> "_Newton":
        return _Newton(self.rule, self._loss, self.problem.local, Z)


class _Newton:
    """All rows' coefficients under a rule, at the archetypes Z. Gains are means over the rows."""

    def __init__(self, rule: CoefficientRule, loss: EntryLoss, data: LocalData, Z: Floats) -> None:
        self._rule, self._data, self._mixing = rule, data, Mixing(loss, Z)

    def improve(self, W: Floats, backend: Backend, tolerance: float, enough: float = 0.0) -> Work:
        """Take Newton steps in place, until one gains less than the tolerance, or `enough`."""
        if not W.any():
            W[:] = 1 / W.shape[1]
        work = Work()
        for _ in range(_MOST_STEPS):
            gain = self._step(W, backend, tolerance)
            if gain is None:
                return work + Work(failed=len(W))
            work += Work(solved=len(W))
            if self._mixing.loss.is_exact or gain <= max(tolerance, enough):
                break
        return work

    def settle(self, W: Floats, backend: Backend, tolerance: float) -> float:
        """Go on while the gap falls towards the tolerance, and return it."""
        gap = self.gap(W, tolerance)
        for _ in range(0 if self._mixing.loss.is_exact else _MOST_STEPS):
            if gap <= tolerance or self._step(W, backend, tolerance) is None:
                break
            last, gap = gap, self.gap(W, tolerance)
            if not gap < last:
                break
        return gap

    def gap(self, W: Floats, tolerance: float) -> float:
        """Bound what better coefficients could gain, by the loss's tangent if it is not squared."""
        _, pulls, grams = self._expand(W)
        # No row's part of the total is negative, so the largest share bounds the weighted mean.
        # That magnifies the solver's error too.
        share, total = float(self._data.shares_of(self._data.present()).max()), 0.0
        for span, rule in self._rule.parts:
            if (penalty := rule.value(W[span])[0]) == np.inf:
                return np.inf
            curvature = grams[span] if self._mixing.loss.is_exact else None
            program = _program(rule, W[span], pulls[span], curvature, tolerance)
            total += max(penalty - program.lower_bound(penalty, share * len(W)), 0.0)
            self._rule.trouble = rule.trouble or self._rule.trouble
        return total * share

    def _step(self, W: Floats, backend: Backend, tolerance: float) -> float | None:
        """Take one step in place; return the gain that it promised, or None on failure."""
        values, pulls, grams = self._expand(W)
        goal, gain, was_allowed = np.empty_like(W), 0.0, True
        for span, rule in self._rule.parts:
            penalty = _penalty_if_allowed(rule, W[span])
            found = _goal(rule, W[span], penalty, pulls[span], grams[span], backend, tolerance)
            if found is None:
                self._rule.trouble = rule.trouble
                return None
            goal[span], gain, was_allowed = (
                found[0],
                gain + found[1],
                was_allowed and penalty < np.inf,
            )
        if was_allowed and not self._mixing.loss.is_upper_bound:
            # At the model's optimum, this bounds what each row's step adds to its penalty.
            linear, square = _terms(goal - W, pulls, grams)
            added = linear - 2 * square if self._rule.has_penalty else np.zeros(len(W))
            rates = added - _SOLVER_NOISE

            def backtrack(entries: Entries, rows: slice) -> Floats:
                parts = (whole[rows] for whole in (W, goal, values, rates))
                return self._mixing.backtrack(entries, *parts)[0]

            goal = self._mixing.loss.for_each_row(self._data, backtrack)
        W[:] = goal
        return gain / len(W)

    def _expand(self, W: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each row's loss, minus half its gradient, and its Gram matrix."""

        def expand(entries: Entries, rows: slice) -> Floats:
            found = self._mixing.at(entries, W[rows])
            return np.c_[found.values, found.pulls, self._mixing.grams(found).reshape(-1, k * k)]

        k = W.shape[1]
        values, pulls, grams = np.split(
            self._mixing.loss.for_each_row(self._data, expand), [1, 1 + k], axis=1
        )
        return values[:, 0], pulls, grams.reshape(-1, k, k)


def _goal(
    rule: Rule,
    W: Floats,
    penalty: float,
    pulls: Floats,
    grams: Floats,
    backend: Backend,
    tolerance: float,
) -> tuple[Floats, float] | None:
    """Minimise some rows' quadratics under their rule; also return the sum of their gains."""
    backend = backend_for_rules(backend)
    for answer in _program(rule, W, pulls, grams, tolerance).answers(backend, rule.position):
        goal = without_strays(answer.weights)
        if (new_penalty := _penalty_if_allowed(rule, goal)) == np.inf:
            continue
        linear, square = _terms(goal - W, pulls, grams)
        gain = float(linear.sum() - square.sum() + penalty - new_penalty)
        least = -_SOLVER_NOISE if answer.status == "optimal" else 100 * tolerance
        if gain >= least * len(W):
            return goal, gain
    note_trouble(rule, backend, answer.account)
    if penalty == np.inf:
        _refuse_hopeless(rule, W)
    return None


def _terms(moves: Floats, pulls: Floats, grams: Floats) -> tuple[Floats, Floats]:
    """Return the two terms of each row's gain; it is the first less the second."""
    return row_sums(2 * moves * pulls), row_sums(moves * times(grams, moves))


def _penalty_if_allowed(rule: Rule, W: Floats) -> float:
    penalty, violation = rule.value(W) if np.isfinite(W).all() else (np.inf, np.inf)
    return penalty if violation <= FEASIBILITY_TOL else np.inf


def _refuse_hopeless(rule: Rule, W: Floats) -> None:
    """Raise an error if the rules allow nothing, or leave no objective to descend on."""
    with exclusive_cvxpy():
        if rule.is_contradicted(*_on_simplex(rule.position)):
            raise InputError(CONTRADICTION)
    if rule.value(W)[0] == np.inf:
        raise InputError(
            "No coefficients were found at which the penalty in coefficient_rules is finite. "
            "Look for a logarithm or an inverse of something that must be zero."
        )


def _program(
    rule: Rule, W: Floats, pulls: Floats, grams: Floats | None, tolerance: float
) -> RuledProgram:
    n = len(W)
    one_in_each_row = np.arange(n), np.arange(n + 1)
    matrix = None if grams is None else sparse.bsr_array((grams, *one_in_each_row))
    with exclusive_cvxpy():
        program = RuledProgram(rule, W, matrix, pulls, tolerance, n)
        program.links += _on_simplex(rule.position)
    return program


def _on_simplex(W: Any) -> list[Any]:
    return [W >= 0, W.sum(axis=1) == 1]
