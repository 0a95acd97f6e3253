"""The convex hull of the data, searched by column generation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aa_cvx.backends import Backend, Work
from aa_cvx.fitting.data import Data, Rows
from aa_cvx.fitting.working_set import WorkingSet
from aa_cvx.qp.checks import EPSILON, Floats, Indices

_CANDIDATES = 24
_MOST_ROUNDS = 200


@dataclass
class Hull:
    """Finds the points of the data's hull that are nearest to given targets.

    Solvers only ever see a working set. Pricing, one product with the data for all archetypes,
    measures the gap over every row and names the rows that would close it.
    """

    data: Data
    backend: Backend
    work: Work = Work()  # noqa: RUF009

    def at_rows(self, index: Indices) -> list[WorkingSet]:
        """Make an archetype of each of these rows."""
        rows = self.rows(index)
        return [
            WorkingSet.of(index[i : i + 1], rows.take(slice(i, i + 1))) for i in range(len(index))
        ]

    def rows(self, index: Indices) -> Rows:
        """Fetch the rows that span the hull."""
        return self.data.rows(index)

    def move(self, archetype: WorkingSet, target: Floats, tolerance: float) -> WorkingSet:
        """Solve one A-step on the working set as it stands."""
        archetype, work = archetype.nearest_to(target, self.backend, tolerance)
        self.work += work
        return archetype

    def price(
        self, archetypes: Sequence[WorkingSet], targets: Floats, tolerances: Floats
    ) -> tuple[list[WorkingSet], Floats]:
        """Return renewed working sets, and each A-step's gap over all rows.

        A set is left as it is, the same object, unless a row outside it beats the tolerance.
        """
        points = np.array([archetype.point for archetype in archetypes])
        directions = 2 * (points - targets)
        counts = [_CANDIDATES + 2 * np.count_nonzero(a.weights) for a in archetypes]
        best = self.data.price(directions, max(counts))
        gains = np.einsum("ij,ij->i", directions, points)[:, None] - best.score
        gaps = np.maximum(gains[:, 0], 0)
        noise = 32 * EPSILON * np.abs(best.score[:, 0])

        changes = {}
        for position in np.flatnonzero(gaps > np.maximum(tolerances, noise)):
            archetype, count = archetypes[position], counts[position]
            gain = gains[position, :count]
            index, gain = best.index[position, :count][gain > -np.inf], gain[gain > -np.inf]
            known = _members(index, archetype.index)
            if not known.all() and gain[~known][0] > tolerances[position]:
                keep = (archetype.weights > 0) | _members(archetype.index, index)
                changes[position] = np.flatnonzero(keep), index[~known]

        renewed = list(archetypes)
        if changes:
            fetched = self.rows(np.concatenate([index for _, index in changes.values()]))
            first = 0
            for position, (keep, index) in changes.items():
                rows = fetched.take(slice(first, first + len(index)))
                renewed[position] = archetypes[position].renewed(keep, index, rows)
                first += len(index)
        return renewed, gaps

    def project(
        self, archetypes: Sequence[WorkingSet], targets: Floats, tolerances: Floats
    ) -> tuple[list[WorkingSet], Floats]:
        """Solve independent A-steps exactly; return the archetypes and their gaps over all rows."""
        solved, gaps = list(archetypes), np.zeros(len(archetypes))
        unsolved = list(range(len(solved)))
        for _ in range(_MOST_ROUNDS):
            moved = [self.move(solved[i], targets[i], tolerances[i]) for i in unsolved]
            renewed, gaps[unsolved] = self.price(moved, targets[unsolved], tolerances[unsolved])
            for i, archetype in zip(unsolved, renewed, strict=True):
                solved[i] = archetype
            unsolved = [i for i, old in zip(unsolved, moved, strict=True) if solved[i] is not old]
            if not unsolved:
                break
        return solved, gaps


def _members(values: Indices, among: Indices) -> np.ndarray:
    """Do what np.isin does, without its fixed cost."""
    among = np.sort(among)
    return among[np.searchsorted(among[:-1], values)] == values
