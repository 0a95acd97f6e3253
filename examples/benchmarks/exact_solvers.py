"""Convex minimisation over hulls, in decimal arithmetic. Nothing here comes from aa_cvx."""

from decimal import Decimal

import numpy as np

DIGITS = 200
NO_CURVATURE = Decimal("1e-60")
exactly = np.vectorize(lambda value: Decimal(float(value)), otypes=[object])


def square(values):
    return (values**2).sum()


def nearest_point(points, target):
    """Return the point of the hull of `points` that is nearest to `target`."""
    offsets = points - target
    lengths = (offsets**2).sum(axis=1)
    first = offsets[lengths.argmin()]
    return target + _wolfe(first, lambda y: offsets[(offsets @ y).argmin()], lengths.max())


def least_together(points, Z, Q, descent):
    """Minimise ⟨D, QD⟩ − 2⟨descent, D⟩ with each row of Z + D in the hull; return it, and Z + D."""
    root = _cholesky(Q + NO_CURVATURE * exactly(np.eye(len(Q))))
    inverse = _solved(root, exactly(np.eye(len(Q))))
    target = inverse @ descent

    def corner(y):
        best = (root @ y.reshape(Z.shape) @ points.T).argmin(axis=1)
        return (root.T @ (points[best] - Z) - target).ravel()

    first = corner(-target.ravel())
    found = _wolfe(first, corner, square(first) + square(points) * Q.trace()).reshape(Z.shape)
    return square(found) - square(target), Z + inverse.T @ (found + target)


def gain_by_newton(points, y, expand, is_quadratic):
    """Return how far a convex function falls from y within the hull of `points`.

    `expand` gives its value, minus half its gradient, and a curvature for each coordinate.
    """
    first, descent, curvature = expand(y)
    value = first
    for step in range(300):
        curvature = np.maximum(curvature, NO_CURVATURE)
        root = np.sqrt(curvature)
        move = nearest_point(points * root, (y + descent / curvature) * root) / root - y
        # A quadratic takes the whole step, so a y outside the hull shows as a negative gain.
        while (found := expand(y + move))[0] > value and not is_quadratic and square(move) > 0:
            move = move / 2 if np.abs(move).max() > np.abs(points).max().scaleb(-20) else 0 * move
        y, fall, (value, descent, curvature) = y + move, value - found[0], found
        if is_quadratic or (step and fall <= (first - value) / 1000 + abs(first).scaleb(-15)):
            break
    return first - value


def greatest(dual, low, high):
    """Maximise a concave function by bisection. It gives its value and slope; None is no bound."""
    ends = [Decimal("-1e-9") if low is None else low, Decimal("1e-9") if high is None else high]
    while high is None and dual(ends[1])[1] > 0:
        ends = [ends[1], 16 * ends[1]]
    while low is None and dual(ends[0])[1] < 0:
        ends = [16 * ends[0], ends[0]]
    for _ in range(50):
        middle = sum(ends) / 2
        ends[dual(middle)[1] <= 0] = middle
    return max(dual(end)[0] for end in ends)


def _wolfe(first, lowest_along, size):
    """Find a polytope's point of least length, given its corner that is lowest in any direction."""
    corners, w = first[None], np.array([Decimal(1)])
    while True:
        point = w @ corners
        corner = lowest_along(point)
        if point @ (point - corner) <= size.scaleb(60 - DIGITS):
            return point
        corners, w = np.vstack([corners, corner]), np.append(w, Decimal(0))
        while min(best := _affine_minimiser(corners)) <= 0:
            step, leaving = min(
                (w[i] and w[i] / (w[i] - b), i) for i, b in enumerate(best) if b <= 0
            )
            w, corners = np.delete(w + step * (best - w), leaving), np.delete(corners, leaving, 0)
        w = best


def _affine_minimiser(corners):
    edges = corners[1:] - corners[0]
    steps = _solved(edges @ edges.T, (-edges @ corners[0])[:, None])[:, 0]
    return np.array([Decimal(1) - steps.sum(), *steps])


def _solved(matrix, right):
    """Use Gauss–Jordan elimination. A positive definite or triangular matrix needs no pivoting."""
    system = np.hstack([matrix, right])
    for i in range(len(matrix)):
        pivot_row = system[i] / system[i, i]
        system -= np.outer(system[:, i], pivot_row)
        system[i] = pivot_row
    return system[:, len(matrix) :]


def _cholesky(matrix):
    root = 0 * matrix
    for j in range(len(matrix)):
        column = matrix[j:, j] - root[j:] @ root[j]
        root[j:, j] = column / column[0].sqrt()
    return root
