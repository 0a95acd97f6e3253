"""Column generation: solve on a working set of points, add those that would help, and repeat."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from aa_cvx._util.arrays import smallest
from aa_cvx._util.checks import Floats, Indices
from aa_cvx.qp.problem import SimplexQP

WorkingSet = TypeVar("WorkingSet")

# Each round adds at least this many points, since a solver call costs more than a few columns.
FEWEST_ADDED = 24
_MOST_ROUNDS = 200


def generate_columns(
    starts: Sequence[WorkingSet],
    solve: Callable[[int, WorkingSet], WorkingSet],
    price: Callable[[list[int], list[WorkingSet]], Sequence[WorkingSet]],
) -> list[WorkingSet]:
    """Solve independent problems, each until pricing finds no point to add to its working set.

    `solve` takes a problem's number and its set. `price` takes those of all unfinished problems,
    so that one pass over the points serves them all, and returns a finished set as it is.
    """
    sets, unfinished = list(starts), list(range(len(starts)))
    for _ in range(_MOST_ROUNDS):
        if not unfinished:
            break
        solved = list(map(solve, unfinished, (sets[number] for number in unfinished)))
        for number, priced in zip(unfinished, price(unfinished, solved), strict=True):
            sets[number] = priced
        unfinished = [n for n, old in zip(unfinished, solved, strict=True) if sets[n] is not old]
    return sets


def solve_by_columns(
    qp: SimplexQP,
    solve_among: Callable[[int, Indices, Floats], Floats],
    tolerance: float,
    start: Floats | None = None,
) -> Floats:
    """Solve a QP of very many points, from the nearest of them or from feasible weights.

    `solve_among` takes a target's number, a few points' numbers and feasible weights on those, of
    shape (1, few). It returns better weights.
    """
    weights = np.zeros(qp.shape)
    if start is None:
        nearest = (np.square(qp.points).sum(axis=1) - 2 * qp.targets @ qp.points.T).argmin(axis=1)
        weights[np.arange(len(weights)), nearest] = 1.0
    else:  # A start may use every point, but d + 1 are enough for an optimum (Carathéodory).
        heaviest = smallest(-start, qp.points.shape[1] + 1)
        kept = np.take_along_axis(start, heaviest, axis=1)
        np.put_along_axis(weights, heaviest, kept / kept.sum(axis=1, keepdims=True), axis=1)

    def solve(row: int, chosen: Indices) -> Indices:
        weights[row, chosen] = solve_among(row, chosen, weights[row, chosen][None])[0]
        return chosen

    def extended(row: int, chosen: Indices | None = None) -> Indices:
        w = weights[row]
        support = np.flatnonzero(w)
        gradient = 2 * qp.points @ (w[support] @ qp.points[support] - qp.targets[row])
        gap = gradient @ w - gradient.min()
        if chosen is not None and (gap <= tolerance or gradient.argmin() in chosen):
            return chosen
        return np.union1d(support, smallest(gradient, max(FEWEST_ADDED, 2 * len(support))))

    starts = [extended(row) for row in range(len(weights))]
    generate_columns(starts, solve, lambda rows, sets: list(map(extended, rows, sets)))
    return weights
