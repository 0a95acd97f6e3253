"""The B-step and the A-steps of one problem, with one backend."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from aa_cvx._util.checks import EPSILON, Floats, Indices
from aa_cvx.backends import Backend, Work
from aa_cvx.backends.column_generation import FEWEST_ADDED, generate_columns
from aa_cvx.data import BStep, Sums
from aa_cvx.model.normalized import WeightedSquares
from aa_cvx.model.problem import Problem
from aa_cvx.model.steps.archetype import Archetype, FixedArchetype, points_of
from aa_cvx.model.steps.entrywise import entrywise_b_step
from aa_cvx.model.steps.joint import JointSteps
from aa_cvx.model.steps.quadratic import Quadratic
from aa_cvx.model.steps.ruled_archetype import RuledArchetype
from aa_cvx.model.steps.ruled_coefficients import RuledCoefficients

# The squared distance, in normalised units, to which given points are found in the hull.
_LOCATING_TOLERANCE = 1e-13
# Below this many candidates, comparing all pairs of rows is faster than sorting them.
_MOST_PAIRWISE = 200
_ROWS_AFRESH = 1000


@dataclass
class StepSolver:
    """Solves the steps of one descent or one audit, and counts the work.

    The backend sees only a working set of rows for each A-step. Pricing, one product with the data
    for all archetypes, measures the duality gap over every row and names the rows that close it.

    Attributes
    ----------
    key : str
        The name under which the data keeps this solver's coefficients, as the next B-step's start.
    """

    problem: Problem
    backend: Backend
    key: str = field(default_factory=lambda: uuid.uuid4().hex)
    b_step_work: Work = field(default_factory=Work)
    a_step_work: Work = field(default_factory=Work)

    def b_step(
        self,
        Z: Floats,
        tolerance: float,
        audit: bool = False,
        afresh: bool = False,
        enough: float = 0.0,
    ) -> Quadratic:
        """Solve for the coefficients at Z, and return the objective with them held fixed.

        With `afresh`, the backend solves rows throughout the data without their last answers.
        Where a row takes Newton steps, it may stop after one that gains less than `enough`.
        """
        problem, stride = self.problem, -(-self.problem.data.shape[0] // _ROWS_AFRESH) * afresh
        if problem.coefficient_rule:
            return self._ruled_b_step(Z, tolerance, audit, enough)
        task = BStep(Z, self.backend, tolerance, problem.loss, audit, stride, self._method(enough))
        sums = problem.data.b_step(self.key, task)
        self.b_step_work += sums.work
        return self._quadratic(Z, sums, self.key)

    def summed(self, key: str, Z: Floats, tolerance: float, audit: bool = True) -> Quadratic:
        """Return the objective about Z for the coefficients under `key`, as they are."""
        task = BStep(Z, None, tolerance, self.problem.loss, audit, 0, self._method())
        sums = self.problem.data.total(key, lambda block, W: block.b_step(W, task, Z.dot(Z.T)))
        if rule := self.problem.coefficient_rule:
            W = self.problem.local.weights(key, len(Z))
            sums.penalty = rule.mean_penalty(W)
            sums.infeasibility = max(sums.infeasibility, rule.value(W)[1] if audit else 0.0)
        return self._quadratic(Z, sums, key)

    def _ruled_b_step(self, Z: Floats, tolerance: float, audit: bool, enough: float) -> Quadratic:
        problem = self.problem
        assert problem.coefficient_rule
        loss = problem.entry_loss or WeightedSquares(problem.loss)
        step = RuledCoefficients(problem.coefficient_rule, loss, problem.local, Z)
        W = problem.local.weights(self.key, len(Z))
        self.b_step_work += step.improve(W, self.backend, tolerance, enough)
        gap = step.settle(W, self.backend, tolerance) if audit else 0.0
        quadratic = self.summed(self.key, Z, tolerance, audit)
        quadratic.sums.gap = gap
        return quadratic

    def _method(self, enough: float = 0.0) -> Callable[..., Sums] | None:
        loss = self.problem.entry_loss
        return partial(entrywise_b_step, loss, enough) if loss else None

    def _quadratic(self, Z: Floats, sums: Sums, key: str) -> Quadratic:
        problem, loss = self.problem, self.problem.entry_loss
        true_loss = (
            partial(loss.mean, problem.data, key) if loss and not loss.is_upper_bound else None
        )
        return Quadratic(Z, sums, problem.variance, true_loss)

    @property
    def joint(self) -> JointSteps:
        """The A-steps of a problem that has a joint rule."""
        assert self.problem.joint_rule
        return JointSteps(self.problem.joint_rule, self.price)

    @property
    def n_failed(self) -> int:
        """How many subproblems the backend has left uncertified."""
        return self.b_step_work.failed + self.a_step_work.failed

    def mix_of(self, index: Indices, weights: Floats) -> Archetype:
        """Make the plain archetype that mixes these rows."""
        return Archetype.of(index, self.problem.hull_rows(index), weights)

    def at_rows(self, index: Indices) -> list[Archetype]:
        """Make a plain archetype of each of these rows."""
        rows = self.problem.hull_rows(index)
        return [
            Archetype.of(index[i : i + 1], rows.take(slice(i, i + 1))) for i in range(len(index))
        ]

    def at_nearest_rows(self, points: Floats) -> list[Archetype]:
        """Make a plain archetype of the row nearest to each point."""
        return self.at_rows(self.problem.data.nearest_rows(points, 1).index[:, 0])

    def nearest_to(self, points: Floats, tolerance: float = _LOCATING_TOLERANCE) -> list[Archetype]:
        """Make a plain archetype of the hull's nearest point to each of these."""
        tolerances = np.full(len(points), tolerance)
        return self.project(self.at_nearest_rows(points), points, tolerances)[0]

    def under_terms(self, plain: Sequence[Archetype]) -> list[Archetype]:
        """Turn k plain archetypes into the model's: the first fixed, and others under rules."""
        archetypes = list(plain)
        for index, point in enumerate(self.problem.fixed.points):
            archetypes[index] = FixedArchetype.at(point, plain[index])
        for index, rule in self.problem.rules.items():
            archetypes[index] = RuledArchetype.near(plain[index], rule, self.price)
        return self.joint.allowed(archetypes) if self.problem.joint_rule else archetypes

    def a_step(
        self, archetype: Archetype, target: Floats, tolerance: float, curvature: float
    ) -> Archetype:
        """Solve one A-step on the working set as it stands."""
        archetype, work = archetype.stepped(target, curvature, self.backend, tolerance)
        self.a_step_work += work
        return archetype

    def joint_step(
        self, archetypes: list[Archetype], quadratic: Quadratic, tolerance: float, enough: float
    ) -> list[Archetype]:
        """Solve the A-step of all archetypes together; see `JointSteps.solve`."""
        archetypes, work = self.joint.solve(archetypes, quadratic, self.backend, tolerance, enough)
        self.a_step_work += work
        return archetypes

    def price(
        self, archetypes: Sequence[Archetype], targets: Floats, tolerances: Floats
    ) -> tuple[list[Archetype], Floats]:
        """Return the archetypes with renewed working sets, and each A-step's gap over all rows.

        An archetype is left as it is, the same object, unless a new row beats the tolerance.
        """
        directions = np.array([a.direction(u) for a, u in zip(archetypes, targets, strict=True)])
        levels = np.einsum("ij,ij->i", directions, points_of(archetypes))
        if self.problem.hull_offset is not None:
            levels -= directions @ self.problem.hull_offset
        counts = [FEWEST_ADDED + 2 * int(np.count_nonzero(a.weights)) for a in archetypes]
        best = self.problem.data.price(directions * self.problem.model.hull.factor, max(counts))
        gains = levels[:, None] - best.score
        limits = np.maximum(tolerances, 32 * EPSILON * np.abs(levels))

        changes = {}
        for position in np.flatnonzero(gains[:, 0] > limits).tolist():
            archetype, count = archetypes[position], counts[position]
            index = best.index[position, :count]
            matches = index[:, None] == archetype.index if count < _MOST_PAIRWISE else None
            known = np.isin(index, archetype.index) if matches is None else matches.any(axis=1)
            if gains[position, known.argmin()] > limits[position] and not known.all():
                named = np.isin(archetype.index, index) if matches is None else matches.any(axis=0)
                changes[position] = archetype.worth_keeping(named), index[~known]

        renewed = list(archetypes)
        if changes:
            fetched = self.problem.hull_rows(np.concatenate([new for _, new in changes.values()]))
            first = 0
            for position, (keep, index) in changes.items():
                rows = fetched.take(slice(first, first + len(index)))
                renewed[position] = archetypes[position].renewed(keep, index, rows)
                first += len(index)
        return renewed, np.maximum(gains[:, 0], 0)

    def project(
        self,
        archetypes: Sequence[Archetype],
        targets: Floats,
        tolerances: Floats,
        curvatures: Floats | None = None,
    ) -> tuple[list[Archetype], Floats]:
        """Solve independent A-steps over all rows; return the archetypes and their gaps."""
        if self.problem.model.hull.rows_only:
            return self._nearest_single_rows(archetypes, targets)
        gaps = np.zeros(len(archetypes))

        def solve(i: int, archetype: Archetype) -> Archetype:
            curvature = 1.0 if curvatures is None else curvatures[i]
            return self.a_step(archetype, targets[i], tolerances[i], curvature)

        def price(numbers: list[int], solved: list[Archetype]) -> list[Archetype]:
            renewed, gaps[numbers] = self.price(solved, targets[numbers], tolerances[numbers])
            return renewed

        return generate_columns(archetypes, solve, price), gaps

    def _nearest_single_rows(
        self, archetypes: Sequence[Archetype], targets: Floats
    ) -> tuple[list[Archetype], Floats]:
        """Shortlist rows by inner products, and choose among them by their true distances."""
        best, solved = self.problem.data.nearest_rows(targets, FEWEST_ADDED), list(archetypes)
        gaps = np.zeros(len(solved))
        for j, (index, scores, u) in enumerate(zip(best.index, best.score, targets, strict=True)):
            if not isinstance(solved[j], FixedArchetype):
                squares = np.square(self.problem.hull_rows(index).dense() - u).sum(axis=1)
                (solved[j],) = self.at_rows(index[[squares.argmin()]])
                if len(index) == FEWEST_ADDED:  # No other row's score is below the last one's.
                    others = scores[-1] + u @ u - 16 * EPSILON * (u @ u + squares.max())
                    gaps[j] = max(squares.min() - max(others, 0), 0)
        return solved, gaps
