"""Find given points in the data's hull, closely enough to say whether they lie in it."""

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.backends.column_generation import generate_columns
from aa_cvx.certify.least_squares import nearest_mix
from aa_cvx.model.steps.archetype import Archetype
from aa_cvx.model.steps.solver import StepSolver

_MOST_DENSE_VALUES = 2**22


def locate(solver: StepSolver, points: Floats, limit: float) -> list[Archetype]:
    """Find a mix of rows within `limit` of each point, or else the nearest mix.

    Solvers stop on a gap, which is a squared distance, and so leave half the digits open. Least
    squares on the rows' offsets from the point goes on from their answers.
    """
    nearest = solver.nearest_to(points)
    if solver.problem.model.hull.rows_only:
        return nearest

    def solve(i: int, mix: Archetype) -> Archetype:
        distance = np.linalg.norm(mix.point - points[i])
        if distance <= limit:
            return mix
        if len(mix.index) * points.shape[1] > _MOST_DENSE_VALUES:
            return solver.a_step(mix, points[i], limit**2 / 10, 1.0)
        closer = Archetype.of(mix.index, mix.rows, nearest_mix(mix.rows.dense() - points[i]))
        return closer if np.linalg.norm(closer.point - points[i]) < distance else mix

    def price(numbers: list[int], mixes: list[Archetype]) -> list[Archetype]:
        distances = np.linalg.norm([mix.point for mix in mixes] - points[numbers], axis=1)
        # With a gap below this, a plane separates the point from every row by more than the limit.
        gaps = np.where(distances > limit, 2 * distances * (distances - limit), np.inf)
        return solver.price(mixes, points[numbers], gaps)[0]

    return generate_columns(nearest, solve, price)
