"""The B-step under users' rules: Newton steps for all rows in one CVXPY problem, and its bound."""

from typing import Any

import numpy as np
from scipy import sparse

from aa_cvx._util.checks import Floats
from aa_cvx._util.errors import InputError
from aa_cvx.backends import Backend, Work
from aa_cvx.backends.cvxpy_backend import exclusive_cvxpy
from aa_cvx.data import LocalData
from aa_cvx.model.coefficient_rule import CoefficientRule
from aa_cvx.model.normalized import Entries, EntryLoss
from aa_cvx.model.steps.entrywise import Mixing
from aa_cvx.model.steps.ruled_program import (
    RuledProgram,
    note_trouble,
    solver_for_rules,
    without_strays,
)
from aa_cvx.qp.certificate import FEASIBILITY_TOL, row_sums
from aa_cvx.qp.rowwise import times

_MOST_STEPS = 40
# What a solver's own tolerance may cost each row, so that its answer still counts as no worse.
_SOLVER_NOISE = 1e-9


class RuledCoefficients:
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
        penalty = self._rule.value(W)[0]
        program = self._program(W, pulls, grams if self._mixing.loss.is_exact else None, tolerance)
        # No row's part of the total is negative, so the largest share bounds the weighted mean.
        # That magnifies the solver's error too.
        share = float(self._data.shares_of(self._data.present()).max())
        least = program.lower_bound(penalty, share * len(W)) if penalty < np.inf else -np.inf
        return max(penalty - least, 0.0) * share

    def _step(self, W: Floats, backend: Backend, tolerance: float) -> float | None:
        """Take one step in place; return the gain that it promised, or None on failure."""
        rule, solver = self._rule, solver_for_rules(backend)
        values, pulls, grams = self._expand(W)
        penalty = self._penalty_if_allowed(W)
        for answer in self._program(W, pulls, grams, tolerance).answers(solver, rule.position):
            goal = without_strays(answer.weights)
            if (new_penalty := self._penalty_if_allowed(goal)) == np.inf:
                continue
            linear, square = (row_sums((goal - W) * v) for v in (2 * pulls, times(grams, goal - W)))
            gain = float(linear.sum() - square.sum() + penalty - new_penalty) / len(W)
            if gain >= -_SOLVER_NOISE if answer.status == "optimal" else gain > 100 * tolerance:
                break
        else:
            note_trouble(rule, solver, answer.account)
            if penalty == np.inf:
                self._refuse_hopeless(W)
            return None
        if penalty < np.inf and not self._mixing.loss.is_upper_bound:
            # At the model's optimum, this bounds what each row's step adds to its penalty.
            rates = (linear - 2 * square) * rule.has_penalty - _SOLVER_NOISE

            def backtrack(entries: Entries, rows: slice) -> Floats:
                parts = (whole[rows] for whole in (W, goal, values, rates))
                return self._mixing.backtrack(entries, *parts)[0]

            goal = self._mixing.loss.for_each_row(self._data, backtrack)
        W[:] = goal
        return gain

    def _penalty_if_allowed(self, W: Floats) -> float:
        penalty, violation = self._rule.value(W) if np.isfinite(W).all() else (np.inf, np.inf)
        return penalty if violation <= FEASIBILITY_TOL else np.inf

    def _refuse_hopeless(self, W: Floats) -> None:
        """Raise an error if the rules allow nothing, or leave no objective to descend on."""
        with exclusive_cvxpy():
            if self._rule.is_contradicted(*_on_simplex(self._rule.position)):
                raise InputError(
                    "For some row, no coefficients meet coefficient_rules: they contradict each "
                    "other, or that coefficients are not negative and add up to one. Loosen them."
                )
        if self._rule.value(W)[0] == np.inf:
            raise InputError(
                "No coefficients were found at which the penalty in coefficient_rules is finite. "
                "Look for a logarithm or an inverse of something that must be zero."
            )

    def _program(
        self, W: Floats, pulls: Floats, grams: Floats | None, tolerance: float
    ) -> RuledProgram:
        n = len(W)
        one_in_each_row = np.arange(n), np.arange(n + 1)
        matrix = None if grams is None else sparse.bsr_array((grams, *one_in_each_row))
        with exclusive_cvxpy():
            program = RuledProgram(self._rule, W, matrix, pulls, tolerance, n)
            program.links += _on_simplex(self._rule.position)
        return program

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


def _on_simplex(W: Any) -> list[Any]:
    return [W >= 0, W.sum(axis=1) == 1]
