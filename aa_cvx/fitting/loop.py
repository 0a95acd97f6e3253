"""The alternating loop, in normalised units: one for every backend, model and kind of data."""

import math
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aa_cvx.backends import Work
from aa_cvx.fitting.certificate import (
    ASteps,
    FitCertificate,
    a_step_gains,
    gain_threshold,
    highest_floor,
)
from aa_cvx.fitting.data import BStep, Data, Sums
from aa_cvx.fitting.history import History
from aa_cvx.fitting.model import Model
from aa_cvx.fitting.moves import redundant_archetypes, translated
from aa_cvx.fitting.working_set import TOKEN_CURVATURE, WorkingSet
from aa_cvx.qp.checks import Floats
from aa_cvx.qp.steps import a_step_target, variance_penalty

_LONGEST_PRICING_PAUSE = 8
_MOST_FRUITLESS_AUDITS = 5
_MOVES_FOR_EACH_ARCHETYPE = 4
# From this α on, the penalty outweighs the data in every A-step.
_LOCKING_ALPHA = 2.0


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
        self._adopt(model.with_terms(starts, self.hull))
        self.key = uuid.uuid4().hex
        self.objective = math.inf
        self.history = History(self.settings.k * data.original.shape[1])
        self.b_step_work = Work()
        self.certificate: FitCertificate | None = None
        self.penalty = variance_penalty(self.settings.k, self.settings.alpha)
        self._ahead = first_b_step_at
        self._momentum_age = 0
        self._fall = 0.0
        self._next_pricing, self._pricing_pause = 0, 1
        self._next_audit = 0
        self._last_move, self._moves_left = 0, _MOVES_FOR_EACH_ARCHETYPE * self.settings.k
        self._audited: list[float] = []

    @property
    def n_iter(self) -> int:
        """The number of iterations so far."""
        return len(self.history.iterations)

    @property
    def is_limited_by_rounding(self) -> bool:
        """Whether the data's extremes leave too few digits for the threshold."""
        return self._rounding_floor > self.threshold()

    def threshold(self, tol: float | None = None, objective: float | None = None) -> float:
        """Return the gain that counts as none: tol × objective, or the floor.

        Users' penalties count for at most the variance, since they may hold any constant.
        """
        if objective is None:
            objective = self.objective if self.n_iter else self.data.variance + self._cost
        size = objective - self._cost + min(abs(self._cost), self.data.variance)
        gain = (self.settings.tol if tol is None else tol) * size
        if gain >= self._rounding_floor:
            return gain
        return max(gain, min(self._rounding_floor, self._highest_floor))

    def has_settled(self, tol: float | None = None) -> bool:
        """Say whether the last iterations gained less than tol × objective each.

        The window grows with the run, since one step after a restart says little about a slow
        valley. A run that a joint move takes out of its trap has not settled.
        """
        iterations = self.history.iterations
        window = 1 + len(iterations) // 12
        if len(iterations) <= max(window, self._last_move):
            return False
        fall = iterations[-1 - window].objective - self.objective
        return fall <= window * self.threshold(tol) and not self._move_jointly()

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
        objective = self.objective_at(Z, sums, Z) + self._cost
        threshold = self.threshold(objective=objective)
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
        if self.n_iter.bit_count() == 1 and self.n_iter >= max(4, self._last_move + 1):
            self._move_jointly()
        tolerance = self.threshold() / 10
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
        self._adopt(sets, Z)
        self.objective = min(objective, self.objective)  # Only rounding lifts a plain iteration.
        self.history.record(self.objective, Z)

    def objective_at(self, Z: Floats, sums: Sums, reference: Floats) -> float:
        """Return the objective at Z with the coefficients of a B-step taken at `reference`.

        Users' penalties are left out. Under Huber's loss this is an upper bound, exact at
        `reference`.
        """
        change = np.vdot(Z - reference, sums.usage.dot(Z + reference) - 2 * sums.moments)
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

    @cached_property
    def _highest_floor(self) -> float:
        return highest_floor(self.data)

    def _adopt(self, sets: list[WorkingSet], Z: Floats | None = None) -> None:
        self.sets = sets
        self.archetypes = np.array([archetype.point for archetype in sets]) if Z is None else Z
        self._cost = sum(archetype.cost for archetype in sets)
        ruled = bool(self.model.rules)
        self._rounding_floor = gain_threshold(0.0, 0.0, self.data.variance, self.archetypes, ruled)

    def _move_jointly(self) -> bool:
        """Make a move that no single step could, if one applies. The objective cannot rise."""
        settings, model, Z = self.settings, self.model, self.archetypes
        if not (settings.accelerate and self._moves_left) or self.n_iter >= settings.max_iter:
            return False
        sets = None
        if settings.alpha >= _LOCKING_ALPHA and not (model.rules or len(model.fixed)):
            sums, least = self.b_step(Z, self.threshold() / 10), self.threshold()
            sets = translated(self.hull, Z, sums, least)
            if (
                sets
                and self.objective_at(np.array([a.point for a in sets]), sums, Z)
                > self.objective - least
            ):
                sets = None
        elif not settings.alpha and self.objective - self._cost > self.threshold(0.0):
            places = redundant_archetypes(self.hull, Z, len(model.fixed))
            if places:
                self.b_step(Z, self.threshold() / 10)
                sets = list(self.sets)
                for place, seed in zip(places, self._worst_fitted(Z, len(places)), strict=False):
                    sets[place] = sets[place].reseeded(seed)
        if sets is None or all(new is old for new, old in zip(sets, self.sets, strict=True)):
            return False
        self._adopt(sets)
        self._ahead, self._momentum_age, self._next_pricing = None, 0, self.n_iter
        self._last_move, self._moves_left = self.n_iter, self._moves_left - 1
        return True

    def _a_steps(
        self, sets: list[WorkingSet], Z: Floats, sums: Sums, reference: Floats, tolerance: float
    ) -> Iterator[Solved]:
        """Move each archetype in turn (Gauss–Seidel), updating `sets` and Z in place."""
        hull, accelerate = self.hull, self.settings.accelerate
        M, Q = sums.moments, sums.usage + self.penalty
        unused = [not value for value in Q.diagonal().tolist()]
        curvatures = Q.diagonal() + TOKEN_CURVATURE * np.array(unused)
        # A gap overstates what is left to gain, so the last fall is accurate enough for now.
        tolerances = max(tolerance, self._fall) / len(Z) / curvatures
        if accelerate and self.n_iter == 0:
            sets[:] = hull.price(sets, ASteps(Z, M, Q).targets, tolerances)[0]
        seeds = self._worst_fitted(reference, sum(unused)) if any(unused) else []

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
            matters = curvatures @ gaps > max(self._fall, self.threshold())
            pause = 1 if matters else min(2 * self._pricing_pause, _LONGEST_PRICING_PAUSE)
            self._next_pricing, self._pricing_pause = self.n_iter + pause, pause

    def _worst_fitted(self, archetypes: Floats, count: int) -> list[WorkingSet]:
        """Find new places for archetypes that no row uses, unless all rows are fitted."""
        worst = self.data.worst_rows(self.key, archetypes, count)
        index = worst.index[-worst.score > self.threshold(0.0)]
        return self.hull.at_rows(index) if len(index) else []
