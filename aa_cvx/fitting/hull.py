"""The convex hull of the data, searched by column generation."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from aa_cvx.backends import Backend, Work
from aa_cvx.fitting.data import Data, Rows
from aa_cvx.fitting.working_set import WorkingSet
from aa_cvx.qp.checks import EPSILON, Floats, Indices

_CANDIDATES = 24
_MOST_ROUNDS = 200
# The squared distance, in normalised units, to which given points are found in the hull.
_LOCATING_TOLERANCE = 1e-13


@dataclass
class Hull:
    """Finds the points of the data's hull that are nearest to given targets.

    Solvers only ever see a working set. Pricing, one product with the data for all archetypes,
    measures the gap over every row and names the rows that would close it.

    Attributes
    ----------
    relax : float
        The hull is inflated by 1 + relax about the mean, which is the origin.
    """

    data: Data
    backend: Backend
    relax: float = 0.0
    work: Work = field(default_factory=Work)

    def rows(self, index: Indices) -> Rows:
        """Fetch the points that span the hull."""
        rows = self.data.rows(index)
        return rows.scaled(1 + self.relax) if self.relax else rows

    def at_rows(self, index: Indices) -> list[WorkingSet]:
        """Make an archetype of each of these rows."""
        rows = self.rows(index)
        return [
            WorkingSet.of(index[i : i + 1], rows.take(slice(i, i + 1))) for i in range(len(index))
        ]

    def nearest_to(self, points: Floats) -> list[WorkingSet]:
        """Make an archetype of the hull's nearest point to each of these."""
        rows = self.at_rows(self.data.nearest_rows(points, 1).index[:, 0])
        return self.project(rows, points, np.full(len(points), _LOCATING_TOLERANCE))[0]

    def move(
        self, archetype: WorkingSet, target: Floats, tolerance: float, curvature: float = 1.0
    ) -> WorkingSet:
        """Solve one A-step on the working set as it stands."""
        archetype, work = archetype.stepped(target, curvature, self.backend, tolerance)
        self.work += work
        return archetype

    def price(
        self, archetypes: Sequence[WorkingSet], targets: Floats, tolerances: Floats
    ) -> tuple[list[WorkingSet], Floats]:
        """Return renewed working sets, and each A-step's gap over all rows.

        A set is left as it is, the same object, unless a row outside it beats the tolerance.
        """
        directions = np.array([a.direction(u) for a, u in zip(archetypes, targets, strict=True)])
        levels = np.einsum("ij,ij->i", directions, np.array([a.point for a in archetypes]))
        counts = [_CANDIDATES + 2 * int(np.count_nonzero(a.weights)) for a in archetypes]
        best = self.data.price(directions * (1 + self.relax), max(counts))
        gains = levels[:, None] - best.score
        limits = np.maximum(tolerances, 32 * EPSILON * np.abs(levels))

        changes = {}
        for position in np.flatnonzero(gains[:, 0] > limits).tolist():
            archetype, count = archetypes[position], counts[position]
            index = best.index[position, :count]
            matches = index[:, None] == archetype.index if count < 200 else None
            known = np.isin(index, archetype.index) if matches is None else matches.any(axis=1)
            if gains[position, known.argmin()] > limits[position] and not known.all():
                named = np.isin(archetype.index, index) if matches is None else matches.any(axis=0)
                keep = np.flatnonzero(named | (archetype.weights > 0))
                changes[position] = keep, index[~known]

        renewed = list(archetypes)
        if changes:
            fetched = self.rows(np.concatenate([index for _, index in changes.values()]))
            first = 0
            for position, (keep, index) in changes.items():
                rows = fetched.take(slice(first, first + len(index)))
                renewed[position] = archetypes[position].renewed(keep, index, rows)
                first += len(index)
        return renewed, np.maximum(gains[:, 0], 0)

    def project(
        self,
        archetypes: Sequence[WorkingSet],
        targets: Floats,
        tolerances: Floats,
        curvatures: Floats | None = None,
    ) -> tuple[list[WorkingSet], Floats]:
        """Solve independent A-steps exactly; return the archetypes and their gaps over all rows."""
        solved, gaps = list(archetypes), np.zeros(len(archetypes))
        curvatures = np.ones(len(solved)) if curvatures is None else curvatures
        unsolved = list(range(len(solved)))
        for _ in range(_MOST_ROUNDS):
            if not unsolved:
                break
            moved = [
                self.move(solved[i], targets[i], tolerances[i], curvatures[i]) for i in unsolved
            ]
            renewed, gaps[unsolved] = self.price(moved, targets[unsolved], tolerances[unsolved])
            for i, archetype in zip(unsolved, renewed, strict=True):
                solved[i] = archetype
            unsolved = [i for i, old in zip(unsolved, moved, strict=True) if solved[i] is not old]
        return solved, gaps
