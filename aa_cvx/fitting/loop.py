"""The alternating loop, in normalised units: one for every backend and every kind of data."""

import math
import uuid
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aa_cvx.backends import Work
from aa_cvx.fitting.certificate import FitCertificate, a_step_gains, gain_threshold
from aa_cvx.fitting.data import Data, Sums
from aa_cvx.fitting.history import History
from aa_cvx.fitting.hull import Hull
from aa_cvx.fitting.settings import Settings
from aa_cvx.fitting.working_set import WorkingSet
from aa_cvx.qp.certificate import infeasibility
from aa_cvx.qp.checks import Floats
from aa_cvx.qp.steps import a_step_target, variance_penalty

# While the objective still falls fast, subproblems are solved to this share of its last fall.
_SLACK = 1e-3
_LONGEST_PRICING_PAUSE = 8
_MOST_FRUITLESS_AUDITS = 5


class Solved(NamedTuple):
    """A subproblem that the loop has just solved: the B-step if `index` is None."""

    index: int | None
    archetypes: Floats
    sums: Sums
    reference: Floats
    target: Floats | None = None
    working_set: WorkingSet | None = None


class Run:
    """The alternation from one start.

    Parameters
    ----------
    data : Data
    settings : Settings
    sets : sequence of WorkingSet
        The first archetypes.
    first_b_step_at : ndarray of shape (k, d), optional
        Where the first B-step is taken instead, which may be outside the hull.
    """

    def __init__(
        self,
        data: Data,
        settings: Settings,
        sets: Sequence[WorkingSet],
        first_b_step_at: Floats | None = None,
    ) -> None:
        self.data, self.settings, self.sets = data, settings, list(sets)
        self.hull = Hull(data, settings.backend)
        self.key = uuid.uuid4().hex
        self.archetypes = np.array([archetype.point for archetype in sets])
        self.objective = math.inf
        self.history = History()
        self.b_step_work = Work()
        self.certificate: FitCertificate | None = None
        self._penalty = variance_penalty(settings.k, settings.alpha)
        self._ahead = first_b_step_at
        self._momentum_age = 0
        self._fall = 0.0
        self._next_pricing, self._pricing_pause = 0, 1
        self._next_audit = 0
        self._audited: list[float] = []

    @property
    def n_iter(self) -> int:
        """The number of iterations so far."""
        return len(self.history.iterations)

    def threshold(self, tol: float | None = None) -> float:
        """Return the gain that counts as none."""
        objective = min(self.objective, self.data.variance)
        tol = self.settings.tol if tol is None else tol
        return gain_threshold(objective, tol, self.data.variance, self.archetypes)

    def has_settled(self, tol: float | None = None) -> bool:
        """Say whether the last iterations gained less than tol × objective each.

        The window grows with the run, since one step after a restart says little about a slow
        valley.
        """
        window = 1 + self.n_iter // 10
        if self.n_iter <= window:
            return False
        fall = self.history.iterations[-1 - window].objective - self.objective
        return fall <= window * self.threshold(tol)

    def is_finished(self) -> bool:
        """Audit a run that has settled; it ends when certified, stuck or out of iterations."""
        out_of_iterations = self.n_iter >= self.settings.max_iter
        if not (out_of_iterations or (self.n_iter >= self._next_audit and self.has_settled())):
            return False
        certificate = self.audit()
        self._next_audit = self.n_iter + 2 + self.n_iter // 20
        self._audited.append(certificate.objective)
        recent = self._audited[-_MOST_FRUITLESS_AUDITS:]
        is_stuck = len(recent) == _MOST_FRUITLESS_AUDITS and recent[0] - recent[
            -1
        ] <= self.threshold(0.0)
        return certificate.ok or is_stuck or out_of_iterations

    def audit(self) -> FitCertificate:
        """Take a B-step at the archetypes themselves, and bound what each block could gain."""
        Z = self.archetypes
        sums = self._b_step(Z, self.threshold() / 10, audit=True)
        objective = max(self.objective_at(Z, sums, Z), 0.0)
        threshold = gain_threshold(objective, self.settings.tol, self.data.variance, Z)
        Q = sums.usage + self._penalty
        self.certificate = FitCertificate(
            objective=objective,
            b_gap=sums.gap,
            a_gaps=a_step_gains(self.hull, self.sets, Z, sums.moments, Q, threshold),
            threshold=threshold,
            infeasibility=max(
                sums.infeasibility, *(infeasibility(a.weights[None]) for a in self.sets)
            ),
        )
        self.audited_sums = sums
        self._next_pricing, self._fall = self.n_iter, 0.0
        return self.certificate

    def iterate(self) -> None:
        """Take one iteration."""
        for _ in self.subproblems():
            pass

    def subproblems(self) -> Iterator[Solved]:
        """Take one iteration, pausing after each subproblem.

        The B-step looks ahead along the last move. The A-steps bring the archetypes back into
        the hull, and if the objective would then have risen, the iteration is redone plainly.
        """
        tolerance = max(self.threshold() / 10, _SLACK * self._fall)
        for reference in self._ahead, self.archetypes:
            if reference is None:
                continue
            sums = self._b_step(reference, tolerance)
            yield Solved(None, reference, sums, reference)
            sets, Z = list(self.sets), reference.copy()
            yield from self._a_steps(sets, Z, sums, reference, tolerance)
            objective = self.objective_at(Z, sums, reference)
            if objective <= self.objective:
                break
            self._momentum_age = 0

        if self.settings.accelerate:
            self._momentum_age += 1
            momentum = (self._momentum_age - 1) / (self._momentum_age + 2)
            self._ahead = Z + momentum * (Z - self.archetypes) if momentum else None
            self._fall = max(min(self.objective, sums.loss) - objective, 0.0)
        else:
            self._ahead = None
        # Only rounding can make a plain iteration rise.
        self.sets, self.archetypes = sets, Z
        self.objective = max(min(objective, self.objective), 0.0)
        self.history.record(self.objective, Z)

    def objective_at(self, Z: Floats, sums: Sums, reference: Floats) -> float:
        """Return the objective at Z, with the coefficients of a B-step taken at `reference`."""
        change = np.vdot(Z - reference, sums.usage @ (Z + reference) - 2 * sums.moments)
        if self.settings.alpha:
            change += self.settings.alpha * Z.var(axis=0).sum()
        return sums.loss + float(change)

    def _b_step(self, archetypes: Floats, tolerance: float, audit: bool = False) -> Sums:
        sums = self.data.b_step(self.key, archetypes, self.settings.backend, tolerance, audit)
        self.b_step_work += sums.work
        return sums

    def _a_steps(
        self, sets: list[WorkingSet], Z: Floats, sums: Sums, reference: Floats, tolerance: float
    ) -> Iterator[Solved]:
        """Move each archetype in turn (Gauss–Seidel), updating `sets` and Z in place."""
        M, Q = sums.moments, sums.usage + self._penalty
        curvature = Q.diagonal()
        targets = np.empty_like(Z)
        tolerances = tolerance / np.where(curvature > 0, curvature, 1.0) / len(Z)
        if self.settings.accelerate and self.n_iter == 0:
            steps = (M - Q @ Z) / np.where(curvature > 0, curvature, np.inf)[:, None]
            sets[:] = self.hull.price(sets, Z + steps, tolerances)[0]
        reseeds = iter(self._worst_fitted(reference, len(Z) - np.count_nonzero(curvature)))

        for index in range(len(Z)):
            if curvature[index] > 0:
                target = a_step_target(Z, M, Q, index)
            else:
                sets[index] = next(reseeds, sets[index])
                target = sets[index].point
            if self.settings.accelerate:
                sets[index] = self.hull.move(sets[index], target, tolerances[index])
            else:
                one = slice(index, index + 1)
                sets[one] = self.hull.project(sets[one], target[None], tolerances[one])[0]
            Z[index], targets[index] = sets[index].point, target
            yield Solved(index, Z, sums, reference, target, sets[index])

        if self.settings.accelerate and self.n_iter >= self._next_pricing:
            sets[:], gaps = self.hull.price(sets, targets, tolerances)
            # Price less often while the rows outside the working sets offer little.
            matters = curvature @ gaps > max(self._fall, 10 * tolerance)
            pause = 1 if matters else min(2 * self._pricing_pause, _LONGEST_PRICING_PAUSE)
            self._next_pricing, self._pricing_pause = self.n_iter + pause, pause

    def _worst_fitted(self, archetypes: Floats, count: int) -> list[WorkingSet]:
        """Find new places for archetypes that no row uses, unless all rows are fitted."""
        if not count:
            return []
        worst = self.data.worst_rows(self.key, archetypes, count)
        index = worst.index[-worst.score > self.threshold(0.0)]
        return self.hull.at_rows(index) if len(index) else []
