"""Solve a simplex QP of very many points on a growing subset of them."""

from collections.abc import Callable

import numpy as np

from aa_cvx.qp.checks import Floats, Indices
from aa_cvx.qp.gram import GramQP
from aa_cvx.qp.problem import SimplexQP

_FEWEST_ADDED = 24
_MOST_ROUNDS = 200


def smallest(values: Floats, count: int) -> Indices:
    """Return the positions of the `count` smallest values along the last axis, in any order."""
    if count >= values.shape[-1]:
        return np.broadcast_to(np.arange(values.shape[-1]), values.shape)
    if count == 1:
        return values.argmin(axis=-1)[..., None]
    return np.argpartition(values, count - 1, axis=-1)[..., :count]


def solve_by_columns(
    qp: SimplexQP, solve_among: Callable[[GramQP, Floats], Floats], tolerance: float
) -> Floats:
    """Solve on a few points, add those whose gradient is lowest, and stop on the gap over all.

    `solve_among` takes the small problem and feasible weights, and returns better ones.
    """
    weights = np.zeros(qp.shape)
    squared_norms = np.einsum("ij,ij->i", qp.points, qp.points)
    for target, w in zip(qp.targets, weights, strict=True):
        w[(squared_norms - 2 * qp.points @ target).argmin()] = 1.0
        chosen = np.flatnonzero(w)
        for attempt in range(_MOST_ROUNDS):
            gradient = 2 * qp.points @ (w[chosen] @ qp.points[chosen] - target)
            solved = gradient @ w - gradient.min() <= tolerance or gradient.argmin() in chosen
            if attempt and solved:
                break
            support = chosen[w[chosen] > 0]
            chosen = np.union1d(support, smallest(gradient, max(_FEWEST_ADDED, 2 * len(support))))
            small = GramQP.of(qp.points[chosen], target[None])
            w[chosen] = solve_among(small, w[None, chosen])[0]
    return weights
