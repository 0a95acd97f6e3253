"""Find given points in the data's hull, closely enough to say whether they lie in it."""

import numpy as np

from aa_cvx.fitting.hull import Hull
from aa_cvx.fitting.verify.least_squares import nearest_mix
from aa_cvx.fitting.working_set import WorkingSet
from aa_cvx.qp.checks import Floats

_MOST_ROUNDS = 100
_CANDIDATES = 24
_MOST_DENSE_VALUES = 2**22


def locate(hull: Hull, points: Floats, limit: float) -> list[WorkingSet]:
    """Find a mix of rows within `limit` of each point, or else the nearest mix."""
    nearest = hull.nearest_to(points)
    return [_closer(hull, mix, point, limit) for mix, point in zip(nearest, points, strict=True)]


def _closer(hull: Hull, mix: WorkingSet, point: Floats, limit: float) -> WorkingSet:
    """Go on until the mix is near enough, or a plane separates the point from every row.

    Solvers stop on a gap, which is a squared distance, and so leave half the digits open.
    """
    for _ in range(_MOST_ROUNDS):
        offset = mix.point - point
        distance = float(np.linalg.norm(offset))
        if distance <= limit:
            break
        support = mix.index[mix.weights > 0]
        best = hull.data.price((1 + hull.relax) * offset[None], _CANDIDATES + len(support))
        if best.score[0, 0] - offset @ point > limit * distance:
            break
        index = np.union1d(support, best.index[0])
        if len(index) * len(point) <= _MOST_DENSE_VALUES:
            rows = hull.rows(index)
            closer = WorkingSet.of(index, rows, nearest_mix(rows.dense() - point))
        else:
            closer = hull.project([mix], point[None], np.array([limit**2 / 10]))[0][0]
        if not np.linalg.norm(closer.point - point) < distance:
            break
        mix = closer
    return mix
