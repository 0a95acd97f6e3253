"""The alternating loop, in normalised units: one for every backend, model and kind of data."""

import math
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from aa_cvx.backends import Work
from aa_cvx.fitting.certificate import FitCertificate, a_step_gains, gain_threshold
from aa_cvx.fitting.data import BStep, Data, Sums
from aa_cvx.fitting.history import History
from aa_cvx.fitting.model import Model
from aa_cvx.fitting.working_set import TOKEN_CURVATURE, WorkingSet
from aa_cvx.qp.checks import Floats
from aa_cvx.qp.steps import a_step_target, variance_penalty

# While the objective still falls fast, subproblems are solved to this share of its last fall.
_SLACK = 1e-3
_LONGEST_PRICING_PAUSE = 8
_MOST_FRUITLESS_AUDITS = 5


@dataclass(slots=True)
class Solved:
    """A subproblem that the loop has just solved: the B-step if `index` is None.

    `sums` are those of the latest B-step, which was taken at `reference`.
    """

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
    model : Model
    starts : sequence of WorkingSet
        The first archetypes.
    first_b_step_at : ndarray of shape (k, d), optional
        Where the first B-step is taken instead, which may be outside the hull.
    """

    def __init__(
        self,
        data: Data,
        model: Model,
        starts: Sequence[WorkingSet],
        first_b_step_at: Floats | None = None,
    ) -> None:
        self.data, self.model, self.settings = data, model, model.settings
        self.hull = model.hull(data)
        self.sets = model.with_terms(starts, self.hull)
        self.key = uuid.uuid4().hex
        self.archetypes = np.array([archetype.point for archetype in self.sets])
        self.objective = math.inf
        self.history = History(self.settings.k * data.original.shape[1])
        self.b_step_work = Work()
        self.certificate: FitCertificate | None = None
        self.penalty = variance_penalty(self.settings.k, self.settings.alpha)
        self._rounding_floor = self._least_gain()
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
        size = abs(self.objective) if self.n_iter else self.data.variance
        return max((self.settings.tol if tol is None else tol) * size, self._rounding_floor)

    def has_settled(self, tol: float | None = None) -> bool:
        """Say whether the last iterations gained less than tol × objective each.

        The window grows with the run, since one step after a restart says little about a slow
        valley.
        """
        iterations = self.history.iterations
        window = 1 + len(iterations) // 12
        if len(iterations) <= window:
            return False
        return iterations[-1 - window].objective - self.objective <= window * self.threshold(tol)

    def is_finished(self) -> bool:
        """Audit a run that has settled; it ends when certified, stuck or out of iterations."""
        out_of_iterations = self.n_iter >= self.settings.max_iter
        if not (out_of_iterations or (self.n_iter >= self._next_audit and self.has_settled())):
            return False
        certificate = self.audit()
        self._next_audit = self.n_iter + 2 + self.n_iter // 20
        self._audited.append(certificate.objective)
        recent = self._audited[-_MOST_FRUITLESS_AUDITS:]
        is_stuck = (
            len(recent) == _MOST_FRUITLESS_AUDITS and recent[0] - recent[-1] <= self._rounding_floor
        )
        return certificate.ok or is_stuck or out_of_iterations

    def audit(self) -> FitCertificate:
        """Take a B-step at the archetypes themselves, and bound what each block could gain."""
        Z = self.archetypes
        self.audited_sums = sums = self.b_step(Z, self.threshold() / 10, audit=True)
        objective = self.objective_at(Z, sums, Z) + sum(a.cost for a in self.sets)
        threshold = max(self.settings.tol * abs(objective), self._rounding_floor)
        Q = sums.usage + self.penalty
        self.certificate = FitCertificate(
            objective=objective,
            b_gap=sums.gap,
            a_gaps=a_step_gains(self.hull, self.sets, Z, sums.moments, Q, threshold),
            threshold=threshold,
            infeasibility=max(sums.infeasibility, *(a.infeasibility() for a in self.sets)),
        )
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
            sums = self.b_step(reference, tolerance)
            yield Solved(None, reference, sums, reference)
            sets, Z = list(self.sets), reference.copy()
            yield from self._a_steps(sets, Z, sums, reference, tolerance)
            cost = sum(archetype.cost for archetype in sets)
            objective = self.objective_at(Z, sums, reference) + cost
            if objective <= self.objective:
                break
            self._momentum_age //= 3

        self._ahead = None
        if self.settings.accelerate:
            self._momentum_age += 1
            if self.n_iter:
                momentum = self._momentum_age / (self._momentum_age + 3)
                self._ahead = Z + momentum * (Z - self.archetypes)
            self._fall = max((self.objective if self.n_iter else sums.loss + cost) - objective, 0)
        self.sets, self.archetypes = sets, Z
        self.objective = min(objective, self.objective)  # Only rounding lifts a plain iteration.
        self._rounding_floor = self._least_gain()
        self.history.record(self.objective, Z)

    def objective_at(self, Z: Floats, sums: Sums, reference: Floats) -> float:
        """Return the objective at Z with the coefficients of a B-step taken at `reference`.

        Users' penalties are left out. Under Huber's loss this is an upper bound, exact at
        `reference`.
        """
        change = np.vdot(Z - reference, sums.usage @ (Z + reference) - 2 * sums.moments)
        loss = max(sums.loss + float(change), 0.0)
        return (
            loss + self.settings.alpha * float(Z.var(axis=0).sum()) if self.settings.alpha else loss
        )

    def b_step(self, archetypes: Floats, tolerance: float, audit: bool = False) -> Sums:
        """Solve for this run's coefficients at these archetypes."""
        task = BStep(archetypes, self.settings.backend, tolerance, self.model.huber, audit)
        sums = self.data.b_step(self.key, task)
        self.b_step_work += sums.work
        return sums

    def _least_gain(self) -> float:
        return gain_threshold(0.0, 0.0, self.data.variance, self.archetypes, bool(self.model.rules))

    def _a_steps(
        self, sets: list[WorkingSet], Z: Floats, sums: Sums, reference: Floats, tolerance: float
    ) -> Iterator[Solved]:
        """Move each archetype in turn (Gauss–Seidel), updating `sets` and Z in place."""
        hull, accelerate = self.hull, self.settings.accelerate
        M, Q = sums.moments, sums.usage + self.penalty
        unused = Q.diagonal() == 0
        curvatures = np.where(unused, TOKEN_CURVATURE, Q.diagonal())
        tolerances = tolerance / len(Z) / curvatures
        if accelerate and self.n_iter == 0:
            sets[:] = hull.price(sets, Z + (M - Q @ Z) / curvatures[:, None], tolerances)[0]
        seeds = self._worst_fitted(reference, int(unused.sum())) if unused.any() else []

        targets = np.empty_like(Z)
        for index, curvature in enumerate(curvatures.tolist()):
            if unused[index]:
                sets[index] = sets[index].reseeded(seeds.pop(0)) if seeds else sets[index]
                target = sets[index].point
            else:
                target = a_step_target(Z, M, Q, index)
            if accelerate:
                sets[index] = hull.move(sets[index], target, tolerances[index], curvature)
            else:
                one = slice(index, index + 1)
                sets[one] = hull.project(sets[one], target[None], tolerances[one], curvatures[one])[
                    0
                ]
            Z[index], targets[index] = sets[index].point, target
            yield Solved(index, Z, sums, reference, target, sets[index])

        if accelerate and self.n_iter >= self._next_pricing:
            sets[:], gaps = hull.price(sets, targets, tolerances)
            # Price less often while the rows outside the working sets offer little.
            matters = curvatures @ gaps > max(self._fall, 10 * tolerance)
            pause = 1 if matters else min(2 * self._pricing_pause, _LONGEST_PRICING_PAUSE)
            self._next_pricing, self._pricing_pause = self.n_iter + pause, pause

    def _worst_fitted(self, archetypes: Floats, count: int) -> list[WorkingSet]:
        """Find new places for archetypes that no row uses, unless all rows are fitted."""
        worst = self.data.worst_rows(self.key, archetypes, count)
        index = worst.index[-worst.score > self._rounding_floor]
        return self.hull.at_rows(index) if len(index) else []
