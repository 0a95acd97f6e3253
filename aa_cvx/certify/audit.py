"""What `verify` adds to the certifier: a fit from elsewhere must first be shown to be feasible."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from aa_cvx._util.checks import EPSILON, Floats
from aa_cvx._util.errors import InputError
from aa_cvx.certify.certifier import Proof, audited_b_step, certify, is_repeated, is_unused
from aa_cvx.certify.limits import Limits
from aa_cvx.certify.pca_floor import lower_bound
from aa_cvx.certify.resolution import rounding_cause
from aa_cvx.certify.ties import break_ties, has_ties
from aa_cvx.certify.verdict import Verification
from aa_cvx.data import LocalData
from aa_cvx.data.block import Block, row_gaps, squared_residuals
from aa_cvx.model.normalized import Entries, WeightedSquares
from aa_cvx.model.steps.archetype import Archetype
from aa_cvx.model.steps.entrywise import Mixing
from aa_cvx.model.steps.quadratic import Quadratic
from aa_cvx.model.steps.solver import StepSolver
from aa_cvx.qp.certificate import FEASIBILITY_TOL, infeasibility, row_sums

_FARTHEST = 1e100
_ROWS_AT_A_TIME = 4096
_MOST_GIVEN_ROWS = 200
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
        self._limits = limits = Limits(problem)
        with np.errstate(over="ignore"):
            self._Z = Z = problem.data.units.normalize(archetypes)
        if not np.abs(Z).max() < _FARTHEST:
            raise InputError("The archetypes are astronomically far from X. Give both in one unit.")
        # The last digits of a huge constant column must not blur the others.
        Z[(problem.data.units.deviation == 0) & (np.abs(Z) <= 4 * limits.last_digits)] = 0
        self._shares = self._data.shares_of(np.arange(self._data.shape[0]))
        self._best, self._row_tolerance = audited_b_step(solver, Z, tol, tol * 1e-4)

        # A miss matters on the scale of the residuals, which a wide column leaves far behind.
        self._limit, spread = max(tol, FEASIBILITY_TOL), 10 * self._best.sums.loss**0.5
        spread = 1.0 if spread >= 1 else min(max(spread, limits.scales.min()), 1.0)
        self._distance_limit = self._limit * spread + 16 * EPSILON * max(limits.reach(Z), 1.0)
        self._nearest = solver.nearest_to(Z, self._distance_limit**2 / 10)
        self._distances = self._beyond_rounding(np.array([mix.point for mix in self._nearest]))
        self._distances[: len(problem.fixed)] = 0
        self.distance = float(self._distances.max())

    def verdict(self, coefficients: Floats | None, arch_coefficients: Any) -> Verification:
        """Certify the archetypes with the given coefficients, or else with optimal ones."""
        solver, problem, data, Z = self._solver, self._problem, self._data, self._Z
        k, n_fixed, present = len(Z), len(problem.fixed), self._shares > 0
        penalties, violations, mismatches = np.zeros((3, k))
        for index, rule in problem.rules.items():
            penalties[index], violations[index] = rule.value(Z[index])
        if problem.joint_rule:
            penalties[-1], violations[n_fixed:] = problem.joint_rule.value(Z)
        starts = solver.under_terms(self._starts(arch_coefficients))

        def certified(W: Floats) -> Proof:
            held, best = self._summed(W), self._best
            # Without rules, the given coefficients have a gap of their own, which may be smaller.
            via_best = held.sums.loss - best.sums.loss + best.sums.gap
            if not problem.coefficient_rule and 0 <= held.sums.gap < via_best:
                best = held
            return certify(solver, held, best, starts, penalties, self._tol, _AUDITED)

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
        mismatches[:n_fixed] = self._beyond_rounding(problem.fixed.value(Z))[:n_fixed]
        proof = certified(W)
        is_open = coefficients is None and not (problem.entry_loss or problem.coefficient_rule)
        if is_open and distances.max() <= self._distance_limit and has_ties(Z):
            W, proof = break_ties(data, solver.backend, W, proof, certified)

        off_simplex, scale = max(off_simplex, proof.certificate.infeasibility), data.units.scale
        gains = replace(proof.certificate, infeasibility=off_simplex)
        errors, gaps = self._by_row(W)
        found = Verification(
            **vars(replace(gains, lower_bound=lower_bound(problem)).rescaled(problem.unit**0.5)),
            hull_distances=distances * scale,
            mismatches=mismatches * scale,
            distance_limit=self._distance_limit * scale,
            violations=violations,
            feasibility_limit=self._limit,
            coefficients=W,
            row_gaps=gaps * self._shares * problem.unit,
            row_errors=errors * present * scale**2,
            unused=is_unused(proof.quadratic),
            repeated=is_repeated(proof.quadratic),
        )
        return replace(found, notes=tuple(self._notes(found, proof)))

    def _starts(self, mixes: Any) -> list[Archetype]:
        """Start the A-steps from the given mixes if they are feasible, and of few rows."""
        starts = list(self._nearest)
        for j in range(0 if mixes is None or self._problem.model.hull.rows_only else len(starts)):
            mix = mixes[[j]].tocoo()
            index, weights = mix.col.astype(np.intp), mix.data
            is_feasible = len(index) and infeasibility(weights[None]) <= 4 * len(index) * EPSILON
            if is_feasible and len(index) <= _MOST_GIVEN_ROWS and self._shares[index].all():
                starts[j] = self._solver.mix_of(index, weights)
        return starts

    def _summed(self, W: Floats) -> Quadratic:
        self._data.weights(_AUDITED, len(self._Z))[:] = W
        return self._solver.summed(_AUDITED, self._Z, self._row_tolerance)

    def _by_row(self, W: Floats) -> tuple[Floats, Floats]:
        """Return each row's squared distance, and what better coefficients could gain."""
        Z, problem, loss = self._Z, self._problem, self._problem.loss
        best = self._data.weights(self._solver.key, len(Z))

        def of_block(block: Block) -> Floats:
            parts = []
            for span, rows, qp in block.parts(Z, Z @ Z.T, self._row_tolerance):
                given, found = W[block.span][span], best[block.span][span]
                errors, least = (squared_residuals(rows, each, Z) for each in (given, found))
                gains = loss.value(errors) - loss.value(least) if loss else errors - least
                parts.append(np.c_[errors, gains + row_gaps(rows, qp, found, Z, loss)])
            return np.concatenate(parts)

        mixing = Mixing(problem.entry_loss or WeightedSquares(loss), Z)

        def by_entries(entries: Entries, rows: slice) -> Floats:
            misses = self._data.rows(np.arange(rows.start, rows.stop)).dense() - W[rows] @ Z
            least = mixing.at(entries, best[rows])
            gains = mixing.at(entries, W[rows]).values - least.values
            gaps = 0.0 if problem.coefficient_rule else least.gaps(best[rows])
            return np.c_[row_sums(entries.weighted(np.square(misses))), gains + gaps]

        if problem.entry_loss or problem.coefficient_rule:
            errors, gains = np.maximum(mixing.loss.for_each_row(self._data, by_entries), 0).T
        else:
            errors, gains = np.maximum(self._data.join(of_block), 0).T
        return errors, gains

    def _beyond_rounding(self, points: Floats) -> Floats:
        """Return each archetype's distance from a point, less what its last digits explain."""
        offsets = np.abs(points - self._Z)
        distances = np.linalg.norm(offsets, axis=1)
        explained = offsets @ (2 * self._limits.last_digits) / np.where(distances, distances, 1)
        return np.maximum(distances - explained, 0)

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
        return self._beyond_rounding(points), float(off)

    def _notes(self, found: Verification, proof: Proof) -> Iterator[str]:
        failed = self._solver.n_failed
        is_open = found.largest_gain > found.threshold
        if is_open and (cause := rounding_cause(self._problem, proof.quadratic, proof.size)):
            yield cause
        elif is_open and self._problem.trouble:
            yield f"{self._problem.trouble} So the gains may be overstated."
        elif failed and not found.ok:
            yield (
                f"The backend left {failed} subproblems unsolved, so the gains and distances may "
                "be overstated. Try another backend."
            )
        if found.unused[len(self._problem.fixed) :].any() and not found.exact:
            yield "No row needs an unused archetype. Moving it to a badly fitted row would help."
