"""The audit of given archetypes, in normalised units. Solvers propose; the bounds never trust."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aa_cvx.backends import Backend
from aa_cvx.fitting.certificate import FitCertificate, a_step_gains, gain_threshold
from aa_cvx.fitting.data import BStep, LocalData
from aa_cvx.fitting.hull import Hull
from aa_cvx.fitting.model import Model
from aa_cvx.fitting.pca_floor import pca_floor
from aa_cvx.fitting.verify.coefficients import (
    Measured,
    leaning,
    leave_a_choice,
    row_losses,
    shares_of,
)
from aa_cvx.fitting.verify.membership import locate
from aa_cvx.fitting.verify.resolution import rounding_floor
from aa_cvx.fitting.verify.verdict import Verification
from aa_cvx.qp.certificate import FEASIBILITY_TOL, infeasibility, row_sums
from aa_cvx.qp.checks import Floats
from aa_cvx.qp.steps import variance_penalty

_TIE_BREAKS = 8
_PULLS = 1e-10, 1e-7
_ROWS_AT_A_TIME = 4096


@dataclass(frozen=True, eq=False)
class _Trial:
    """One choice of coefficients, and what each block could gain from it."""

    measured: Measured
    row_gaps: Floats
    gains: FitCertificate


class Auditor:
    """Audits the archetypes Z, which are known only to within the distance `resolution`."""

    def __init__(
        self, data: LocalData, model: Model, solver: Backend, Z: Floats, resolution: float
    ) -> None:
        self._data, self._model, self._solver, self._Z = data, model, solver, Z
        self._settings, self._resolution, self._shares = model.settings, resolution, shares_of(data)
        self._limit = max(model.settings.tol, FEASIBILITY_TOL) + resolution
        self._floor = rounding_floor(data, Z, bool(model.rules))
        self._hull, self._plain_hull = model.hull(data), Hull(data, solver, model.settings.relax)
        self._nearest = locate(self._plain_hull, Z, self._limit)
        self.distances = np.linalg.norm([mix.point for mix in self._nearest] - Z, axis=1)
        self.distances[: len(model.fixed)] = 0

    def audit(self, coefficients: Floats | None, arch_coefficients: Any) -> Verification:
        """Bound every block's gain, at the given coefficients or else at optimal ones."""
        data, model, Z = self._data, self._model, self._Z
        k, present = len(Z), self._shares > 0
        self._costs, violations = np.zeros((2, k))
        for index, rule in model.rules.items():
            self._costs[index], violations[index] = rule.assess(Z[index])
        self._starts = model.with_terms(self._nearest, self._hull)

        work = data.b_step("audit", BStep(Z, self._solver, self._floor / 10)).work
        measured = self._measure(data.weights("audit", k))
        self._least = measured.least_squares
        off_simplex = 0.0
        if coefficients is not None:
            off_simplex = infeasibility(coefficients[present])
            measured = self._given(coefficients, off_simplex)
        trial = self._try(measured)

        mismatches, distances = np.zeros(k), self.distances
        if arch_coefficients is not None:
            mismatches, off_mixes = self._check_mixes(arch_coefficients)
            off_simplex = max(off_simplex, off_mixes)
            if off_mixes <= self._limit:
                distances = np.minimum(distances, mismatches)
        mismatches[: len(model.fixed)] = np.linalg.norm(Z[: len(model.fixed)] - model.fixed, axis=1)
        if coefficients is None and distances.max() <= self._limit and leave_a_choice(Z):
            trial = self._best_tie_break(trial)

        # The bounds rest on these, and a backend that works in place could have spoilt them.
        found_weights = data.weights("audit", k), trial.measured.weights[present]
        for weights in (*found_weights, *(mix.weights[None] for mix in self._nearest)):
            off_simplex = max(off_simplex, infeasibility(weights))

        scale, floor = data.units.scale, pca_floor(data, k) if model.huber is None else 0.0
        gains = replace(trial.gains, infeasibility=off_simplex, lower_bound=floor).rescaled(scale)
        found = Verification(
            **vars(gains),
            hull_distances=distances * scale,
            mismatches=mismatches * scale,
            distance_limit=self._limit * scale,
            violations=violations,
            feasibility_limit=self._limit,
            coefficients=trial.measured.weights,
            row_gaps=trial.row_gaps * scale**2,
            row_errors=trial.measured.squares * present * scale**2,
            unused=trial.measured.usage.diagonal() == 0,
        )
        failed = work.failed + self._hull.work.failed + self._plain_hull.work.failed
        return replace(found, notes=tuple(self._notes(found, failed)))

    def _measure(self, weights: Floats) -> Measured:
        return Measured.of(self._data, self._Z, weights, self._model.huber)

    def _given(self, coefficients: Floats, off_simplex: float) -> Measured:
        """Measure given coefficients. Those that pass as feasible are made exactly so first."""
        if off_simplex > min(self._limit, 0.5):
            return self._measure(coefficients.copy())
        weights = np.maximum(coefficients, 0)
        sums = row_sums(weights)
        measured = self._measure(weights / np.where(sums > 0, sums, 1.0)[:, None])
        self._least = np.maximum(self._least, measured.least_squares)
        return measured

    def _try(self, measured: Measured) -> _Trial:
        Z, settings, huber = self._Z, self._settings, self._model.huber
        losses = row_losses(measured.squares, huber)
        row_gaps = self._shares * np.maximum(losses - row_losses(self._least, huber), 0)
        objective = self._shares @ losses + settings.alpha * Z.var(axis=0).sum()
        # A penalty that is infinite here fails the audit by itself.
        costs = np.where(np.isfinite(self._costs), self._costs, 0)
        M, Q = measured.moments, measured.usage + variance_penalty(len(Z), settings.alpha)
        slope = 2 * np.linalg.norm(M - Q @ Z, axis=1).max()
        # Penalties count for no more than the variance, or a constant would excuse anything.
        size = objective + min(np.abs(costs).sum(), self._data.variance)
        threshold = max(settings.tol * size, self._floor)
        threshold += self._resolution * (slope + self._resolution)
        gains = FitCertificate(
            objective=float(objective + self._costs.sum()),
            b_gap=float(row_gaps.sum()),
            a_gaps=a_step_gains(self._hull, self._starts, Z, M, Q, threshold, costs.tolist()),
            threshold=float(threshold),
            infeasibility=0.0,
        )
        return _Trial(measured, row_gaps, gains)

    def _best_tie_break(self, trial: _Trial) -> _Trial:
        """Among equally good coefficients, look for those with which the A-steps gain least.

        An archetype that more rows lean on is dearer to move, so the failing ones pull harder.
        """
        best, pulls = trial, np.ones(len(self._Z))
        strength = np.clip(trial.gains.threshold, *_PULLS)
        for _ in range(_TIE_BREAKS):
            if best.gains.ok:
                break
            weights = leaning(
                self._data, self._Z, trial.measured.weights, strength * pulls, self._solver
            )
            trial = self._try(self._measure(weights))
            if trial.gains.largest_gain < best.gains.largest_gain:
                best = trial
            pulls *= np.where(trial.gains.a_gaps > trial.gains.threshold, 1.0, 0.4)
        return best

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
            points += self._plain_hull.rows(index).mix(mixes[:, index].toarray())
        return np.linalg.norm(points - self._Z, axis=1), float(off)

    def _notes(self, found: Verification, failed: int) -> Iterator[str]:
        learned = slice(len(self._model.fixed), None)
        if failed and not found.ok:
            yield (
                f"The backend left {failed} subproblems unsolved, so the gains and distances may "
                "be overstated. Try another backend."
            )
        if found.unused[learned].any() and found.objective > found.threshold:
            yield "No row needs an unused archetype. Moving it to a badly fitted row would help."
        if self._floor < gain_threshold(0.0, 0.0, self._data.variance, self._Z) and not found.ok:
            yield (
                "Some values are so far from the rest that rounding blurs the gains. Look for a "
                "code for missing values, such as 9999999."
            )
        if found.ok and found.objective > found.threshold > 1e-3 * found.objective > 0:
            yield (
                f"The limit is {found.threshold / found.objective:.2g} of the objective, so this "
                "says little. Unless tol is that large, rounding sets it: look for huge values."
            )
