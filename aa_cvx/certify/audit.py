"""What `verify` adds to the certifier: a fit from elsewhere must first be shown to be feasible."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from aa_cvx._util.checks import EPSILON, Floats
from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import Message, parameter
from aa_cvx.certify.certifier import Proof, bounded_b_step, certify, is_repeated, is_unused
from aa_cvx.certify.limits import Limits
from aa_cvx.certify.pca_floor import lower_bound
from aa_cvx.certify.rounding import rounding_cause
from aa_cvx.certify.verdict import Verification
from aa_cvx.data import LocalData
from aa_cvx.qp.certificate import FEASIBILITY_TOL, infeasibility, row_sums
from aa_cvx.steps.choice import Steps
from aa_cvx.steps.hull.archetype import Archetype
from aa_cvx.steps.hull.working_sets import mix_of
from aa_cvx.steps.quadratic import Quadratic

_FARTHEST = 1e100
_ROWS_AT_A_TIME = 4096
_MOST_GIVEN_ROWS = 200
_AUDITED = "audited coefficients"
_TIE_BREAKS = 8
# A pull is as small as the limit on a gain, and at most this, so it only breaks ties.
_STRONGEST_PULL = 1e-7


class Audit:
    """The audit of archetypes that are given in the data's units."""

    def __init__(self, steps: Steps, archetypes: Floats, tol: float) -> None:
        problem = steps.problem
        assert isinstance(problem.data, LocalData)
        self._steps, self._problem, self._data, self._tol = steps, problem, problem.data, tol
        self._limits = limits = Limits(steps)
        with np.errstate(over="ignore"):
            self._Z = Z = problem.data.units.normalize(archetypes)
        if not np.abs(Z).max() < _FARTHEST:
            raise InputError(
                f"The archetypes are astronomically far from {parameter('X')}. Give both in one "
                "unit."
            )
        # The last digits of a huge constant column must not blur the others.
        Z[(problem.data.units.deviation == 0) & (np.abs(Z) <= 4 * limits.last_digits)] = 0
        self._shares = self._data.shares_of(np.arange(self._data.shape[0]))
        self._best, self._row_tolerance = bounded_b_step(steps, Z, tol, tol * 1e-4)

        # A miss matters on the scale of the residuals, which a wide column leaves far behind.
        self._limit, spread = max(tol, FEASIBILITY_TOL), 10 * self._best.sums.loss**0.5
        spread = 1.0 if spread >= 1 else min(max(spread, limits.scales.min()), 1.0)
        self._distance_limit = self._limit * spread + 16 * EPSILON * max(limits.reach(Z), 1.0)
        self._nearest = steps.archetypes.nearest_to(Z, self._distance_limit**2 / 10)
        self._distances = self._beyond_rounding(np.array([mix.point for mix in self._nearest]))
        self._distances[: len(problem.fixed)] = 0

    def verdict(self, coefficients: Floats | None, arch_coefficients: Any) -> Verification:
        """Certify the archetypes with the given coefficients, or else with optimal ones."""
        steps, problem, data, Z = self._steps, self._problem, self._data, self._Z
        k, n_fixed, present = len(Z), len(problem.fixed), self._shares > 0
        (penalties, violations), mismatches = steps.archetypes.judged(Z), np.zeros(k)
        starts = steps.archetypes.admitted(self._starts(arch_coefficients))

        def certified(W: Floats) -> Proof:
            held, best = self._held(W), self._best
            # The given coefficients may have a smaller gap of their own.
            via_best = held.sums.loss - best.sums.loss + best.sums.gap
            if 0 <= held.sums.gap < via_best:
                best = held
            return certify(steps, held, best, starts, penalties, self._tol)

        W, off_simplex, distances = data.weights(steps.coefficients.key, k), 0.0, self._distances
        if coefficients is not None:
            off_simplex = infeasibility(coefficients[present])
            W = np.where(present[:, None], coefficients, W)
            if off_simplex <= min(self._limit, 0.5):  # What passes as feasible is made exactly so.
                W = np.maximum(W, 0) / row_sums(np.maximum(W, 0))[:, None]
        if arch_coefficients is not None:
            mismatches, off_mixes = self._check_mixes(arch_coefficients)
            off_simplex = max(off_simplex, off_mixes)
            if off_mixes <= self._limit:
                accepted = [steps.archetypes.accepts(arch_coefficients[[j]].data) for j in range(k)]
                distances = np.where(accepted, np.minimum(distances, mismatches), distances)
        mismatches[:n_fixed] = self._beyond_rounding(problem.fixed.value(Z))[:n_fixed]
        proof = certified(W)
        may_choose = coefficients is None and distances.max() <= self._distance_limit
        if may_choose and (pulled := steps.coefficients.tie_breaker(Z)):
            W, proof = _break_ties(W, proof, pulled, certified)

        off_simplex, scale = max(off_simplex, proof.certificate.infeasibility), data.units.scale
        gains = replace(proof.certificate, infeasibility=off_simplex)
        errors, gaps = steps.coefficients.by_row(W, Z, self._row_tolerance)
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
        return replace(found, notes=tuple(map(Message, self._notes(found, proof))))

    def _starts(self, mixes: Any) -> list[Archetype]:
        """Start the A-steps from the given mixes if they are feasible, and of few rows."""
        starts = list(self._nearest)
        for j in range(0 if mixes is None else len(starts)):
            mix = mixes[[j]].tocoo()
            index, weights = mix.col.astype(np.intp), mix.data
            is_feasible = len(index) and infeasibility(weights[None]) <= 4 * len(index) * EPSILON
            is_allowed = self._shares[index].all() and self._steps.archetypes.accepts(weights)
            if is_feasible and is_allowed and len(index) <= _MOST_GIVEN_ROWS:
                starts[j] = mix_of(self._problem, index, weights)
        return starts

    def _held(self, W: Floats) -> Quadratic:
        self._data.weights(_AUDITED, len(self._Z))[:] = W
        return self._steps.coefficients.held(_AUDITED, self._Z, self._row_tolerance)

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
        failed = self._steps.n_failed
        is_open = found.largest_gain > found.threshold
        if is_open and (cause := rounding_cause(self._steps, proof.quadratic, proof.size)):
            yield cause
        elif is_open and self._steps.trouble:
            yield f"{self._steps.trouble} So the gains may be overstated."
        elif failed and not found.ok:
            yield (
                f"The backend left {failed} subproblems unsolved, so the gains and distances may "
                f"be overstated. Try another {parameter('backend')}."
            )
        if found.unused[len(self._problem.fixed) :].any() and found.is_feasible and not found.exact:
            yield "No row needs an unused archetype. Moving it to a badly fitted row would help."


def _break_ties(
    W: Floats,
    proof: Proof,
    pulled: Callable[[Floats, Floats], Floats],
    certified: Callable[[Floats], Proof],
) -> tuple[Floats, Proof]:
    """Choose among equally good coefficients those with which the A-steps gain least.

    An archetype that holds more weight gains less by moving, so those that fail pull harder.
    """
    best, pulls = (W, proof), np.full(W.shape[1], min(proof.certificate.threshold, _STRONGEST_PULL))
    for _ in range(_TIE_BREAKS):
        if best[1].certificate.ok:
            break
        W = pulled(W, pulls)
        proof = certified(W)
        if proof.certificate.largest_gain < best[1].certificate.largest_gain:
            best = W, proof
        pulls *= np.where(proof.certificate.a_gaps > proof.certificate.threshold, 1.0, 0.4)
    return best
