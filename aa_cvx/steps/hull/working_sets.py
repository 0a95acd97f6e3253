"""The few rows that a backend sees of an A-step, and how the right ones are found.

An A-step has a weight for every row of the data, but few of them end up positive. Pricing, one
product with the data for all archetypes, measures the duality gap over every row and names the rows
that close it. So a step on working sets is exact.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from aa_cvx._util.checks import EPSILON, Floats, Indices
from aa_cvx.backends.column_generation import FEWEST_ADDED
from aa_cvx.model.problem import Problem
from aa_cvx.steps.hull.archetype import Archetype

# Below this many candidates, comparing all pairs of rows is faster than sorting them.
_MOST_PAIRWISE = 200


def mix_of(problem: Problem, index: Indices, weights: Floats) -> Archetype:
    """Make the plain archetype that mixes these rows."""
    return Archetype.of(index, problem.hull_rows(index), weights)


def at_rows(problem: Problem, index: Indices) -> list[Archetype]:
    """Make a plain archetype of each of these rows."""
    rows = problem.hull_rows(index)
    return [Archetype.of(index[i : i + 1], rows.take(slice(i, i + 1))) for i in range(len(index))]


def at_nearest_rows(problem: Problem, points: Floats) -> list[Archetype]:
    """Make a plain archetype of the row nearest to each point."""
    return at_rows(problem, problem.data.nearest_rows(points, 1).index[:, 0])


def at_worst_rows(
    problem: Problem, key: str, Z: Floats, count: int, noise: float
) -> list[Archetype]:
    """Make archetypes of the rows that the B-step at Z fitted worst, unless it fitted them all."""
    worst = problem.data.worst_rows(key, Z, count)
    index = worst.index[-worst.score > noise]
    return at_rows(problem, index) if len(index) else []


def price(
    problem: Problem, archetypes: Sequence[Archetype], targets: Iterable[Floats], tolerances: Floats
) -> tuple[list[Archetype], Floats]:
    """Return the archetypes with renewed working sets, and each A-step's gap over all rows.

    An archetype is left as it is, the same object, unless a new row beats the tolerance.
    """
    directions, levels = (
        np.empty((len(archetypes), problem.data.shape[1])),
        np.empty(len(archetypes)),
    )
    for j, (archetype, target) in enumerate(zip(archetypes, targets, strict=True)):
        directions[j] = archetype.direction(target)
        levels[j] = directions[j].dot(archetype.point)
    if problem.hull_offset is not None:
        levels -= directions @ problem.hull_offset
    # An optimum needs at most d + 1 rows, however many a raw answer has traces of.
    supports = (min(int(np.count_nonzero(a.weights)), len(a.point) + 1) for a in archetypes)
    counts = [FEWEST_ADDED + 2 * size for size in supports]
    directions *= problem.model.hull.factor
    best = problem.data.price(directions, max(counts))
    gains = levels[:, None] - best.score
    limits = np.maximum(tolerances, 32 * EPSILON * np.abs(levels))

    changes = {}
    for position in np.flatnonzero(gains[:, 0] > limits).tolist():
        archetype, count = archetypes[position], counts[position]
        if not archetype.weights.any():  # It was made to forget which of its rows it needs.
            continue
        index = best.index[position, :count]
        matches = index[:, None] == archetype.index if count < _MOST_PAIRWISE else None
        known = np.isin(index, archetype.index) if matches is None else matches.any(axis=1)
        if gains[position, known.argmin()] > limits[position] and not known.all():
            named = np.isin(archetype.index, index) if matches is None else matches.any(axis=0)
            changes[position] = archetype.worth_keeping(named), index[~known]

    renewed = list(archetypes)
    if changes:
        fetched = problem.hull_rows(np.concatenate([new for _, new in changes.values()]))
        first = 0
        for position, (keep, index) in changes.items():
            rows = fetched.take(slice(first, first + len(index)))
            renewed[position] = archetypes[position].renewed(keep, index, rows)
            first += len(index)
    return renewed, np.maximum(gains[:, 0], 0)
