"""What `verify` adds to the certifier: a fit from elsewhere must first be shown to be feasible."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.errors import InputError
from aa_cvx.certify.certifier import Proof, certify
from aa_cvx.certify.limits import Limits, last_digits
from aa_cvx.certify.membership import locate
from aa_cvx.certify.pca_floor import lower_bound
from aa_cvx.certify.ties import break_ties, has_ties
from aa_cvx.certify.verdict import Verification
from aa_cvx.data import BStep, LocalData
from aa_cvx.data.block import row_gaps
from aa_cvx.model.steps.quadratic import Quadratic
from aa_cvx.model.steps.solver import StepSolver
from aa_cvx.qp.certificate import FEASIBILITY_TOL, infeasibility, row_sums

_FARTHEST = 1e100
_ROWS_AT_A_TIME = 4096
_AUDITED = "audited coefficients"


class Audit:
    """The audit of archetypes that are given in the data's units.

    Attributes
    ----------
    distance : float
        The largest normalised distance of a learned archetype from the hull.
    """

    def __init__(self, solver: StepSolver, archetypes: Floats, tol: float) -> None:
        problem = solver.problem
        assert isinstance(problem.data, LocalData)
        self._solver, self._problem, self._data, self._tol = solver, problem, problem.data, tol
        units, self._limits = problem.data.units, Limits(problem)
        with np.errstate(over="ignore"):
            self._Z = Z = units.normalize(archetypes)
        if not np.abs(Z).max() < _FARTHEST:
            raise InputError("The archetypes are astronomically far from X. Give both in one unit.")
        # The last digits of a huge constant column must not blur the others.
        Z[np.logical_not(units.varies) & (np.abs(Z) <= last_digits(units))] = 0
        self._shares = self._data.shares_of(np.arange(self._data.shape[0]))
        self._limit = max(tol, FEASIBILITY_TOL) + self._limits.resolution
        self._nearest = locate(solver, Z, self._limit)
        self._distances = np.linalg.norm([mix.point for mix in self._nearest] - Z, axis=1)
        self._distances[: len(problem.fixed)] = 0
        self.distance = float(self._distances.max())

    def verdict(self, coefficients: Floats | None, arch_coefficients: Any) -> Verification:
        """Certify the archetypes with the given coefficients, or else with optimal ones."""
        solver, problem, data, Z = self._solver, self._problem, self._data, self._Z
        k, n_fixed, present = len(Z), len(problem.fixed), self._shares > 0
        penalties, violations, mismatches = np.zeros((3, k))
        for index, rule in problem.rules.items():
            penalties[index], violations[index] = rule.value(Z[index])
        starts = solver.under_terms(self._nearest)
        floor = self._limits.threshold(0.0, 0.0, 0.0, self._limits.floor(Z))
        best = solver.b_step(Z, floor / 10, audit=True)

        def certified(W: Floats) -> Proof:
            return certify(solver, self._summed(W), best, starts, penalties, self._tol)

        W, off_simplex, distances = data.weights(solver.key, k), 0.0, self._distances
        if coefficients is not None:
            off_simplex = infeasibility(coefficients[present])
            W = np.where(present[:, None], coefficients, W)
            if off_simplex <= min(self._limit, 0.5):  # What passes as feasible is made exactly so.
                W = np.maximum(W, 0) / row_sums(np.maximum(W, 0))[:, None]
        if arch_coefficients is not None:
            mismatches, off_mixes = self._check_mixes(arch_coefficients)
            off_simplex = max(off_simplex, off_mixes)
            if off_mixes <= self._limit and not problem.model.hull.rows_only:
                distances = np.minimum(distances, mismatches)
        mismatches[:n_fixed] = np.linalg.norm(Z - problem.fixed.value(Z), axis=1)[:n_fixed]
        proof = certified(W)
        if coefficients is None and distances.max() <= self._limit and has_ties(Z):
            W, proof = break_ties(data, solver.backend, W, proof, certified)

        off_simplex, scale = max(off_simplex, proof.certificate.infeasibility), data.units.scale
        gains = replace(proof.certificate, infeasibility=off_simplex)
        errors, gaps = self._by_row(W)
        found = Verification(
            **vars(replace(gains, lower_bound=lower_bound(problem)).rescaled(scale)),
            hull_distances=distances * scale,
            mismatches=mismatches * scale,
            distance_limit=self._limit * scale,
            violations=violations,
            feasibility_limit=self._limit,
            coefficients=W,
            row_gaps=gaps * self._shares * scale**2,
            row_errors=errors * present * scale**2,
            unused=proof.quadratic.sums.gram.diagonal() == 0,
        )
        return replace(found, notes=tuple(self._notes(found, floor)))

    def _summed(self, W: Floats) -> Quadratic:
        self._data.weights(_AUDITED, len(self._Z))[:] = W
        sums = self._data.b_step(_AUDITED, BStep(self._Z, None, 0.0, self._problem.loss, True))
        return Quadratic(self._Z, sums, self._problem.model.variance)

    def _by_row(self, W: Floats) -> tuple[Floats, Floats]:
        """Return each row's squared distance, and what better coefficients could gain."""
        data, Z, key, loss = self._data, self._Z, self._solver.key, self._problem.loss
        data.weights(_AUDITED, len(Z))[:], best = W, data.weights(key, len(Z))
        errors, least = (data.row_errors(name, Z, np.asarray) for name in (_AUDITED, key))
        gains = loss.value(errors) - loss.value(least) if loss else errors - least
        gains += data.join(lambda block: row_gaps(block.rows(), best[block.span], Z, loss))
        return errors, np.maximum(gains, 0)

    def _check_mixes(self, mixes: Any) -> tuple[Floats, float]:
        """Return each archetype's distance from its given mix of rows, and their infeasibility."""
        absent = abs(mixes) @ (self._shares == 0)
        off = max(-mixes.min(), np.abs(mixes.sum(axis=1) - 1).max(), absent.max(), 0.0)
        if off <= min(self._limit, 0.5):
            mixes = mixes.maximum(0).multiply(self._shares > 0)
            mixes = mixes.multiply(1 / mixes.sum(axis=1)[:, None])
        mixes, points = mixes.tocsc(), np.zeros(self._Z.shape)
        used = np.flatnonzero(np.diff(mixes.indptr))
        for first in range(0, len(used), _ROWS_AT_A_TIME):
            index = used[first : first + _ROWS_AT_A_TIME]
            points += self._problem.hull_rows(index).mix(mixes[:, index].toarray())
        return np.linalg.norm(points - self._Z, axis=1), float(off)

    def _notes(self, found: Verification, floor: float) -> Iterator[str]:
        failed = self._solver.b_step_work.failed + self._solver.a_step_work.failed
        if failed and not found.ok:
            yield (
                f"The backend left {failed} subproblems unsolved, so the gains and distances may "
                "be overstated. Try another backend."
            )
        if found.unused[len(self._problem.fixed) :].any() and found.objective > found.threshold:
            yield "No row needs an unused archetype. Moving it to a badly fitted row would help."
        if floor < self._limits.floor(self._Z) and not found.ok:
            yield (
                "Some values are so far from the rest that rounding blurs the gains. Look for a "
                "code for missing values, such as 9999999."
            )
        if found.ok and found.objective > found.threshold > 1e-3 * found.objective > 0:
            yield (
                f"The limit is {found.threshold / found.objective:.2g} of the objective, so this "
                "says little. Unless tol is that large, rounding sets it: look for huge values."
            )
