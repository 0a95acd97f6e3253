"""The gap against the true excess, which rational arithmetic gives without rounding."""

from fractions import Fraction
from itertools import combinations

import numpy as np
from hypothesis import given, settings, strategies as st

from aa_cvx import SimplexQP, verify


def exact(values):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(values, dtype=float))


def solve_exactly(matrix, right):
    """Gauss–Jordan elimination; None if the matrix is singular."""
    rows = np.column_stack([matrix, right])
    for column in range(len(rows)):
        pivot = next((r for r in range(column, len(rows)) if rows[r, column] != 0), None)
        if pivot is None:
            return None
        rows[[column, pivot]] = rows[[pivot, column]]
        rows[column] /= rows[column, column]
        for other in set(range(len(rows))) - {column}:
            rows[other] -= rows[other, column] * rows[column]
    return rows[:, -1]


def squared_distance_to_hull(points, target):
    """Try every affinely independent face: one of them holds the nearest point."""
    best = min(((points - target) ** 2).sum(axis=1))
    for size in range(2, points.shape[1] + 2):
        for first, *rest in combinations(points, size):
            edges = np.array(rest) - first
            w = solve_exactly(edges @ edges.T, edges @ (target - first))
            if w is not None and min(w) >= 0 and sum(w) <= 1:
                best = min(best, ((first + w @ edges - target) ** 2).sum())
    return best


def grids(rows, columns):
    """Small whole numbers, so that duplicate and collinear points are common."""
    row = st.lists(st.integers(-4, 4), min_size=columns, max_size=columns)
    return st.lists(row, min_size=rows, max_size=rows).map(lambda v: np.array(v, dtype=float))


def simplex_rows(rows, columns):
    """Sixteenths, which sum to one exactly."""
    cuts = st.lists(st.integers(0, 16), min_size=columns - 1, max_size=columns - 1)
    row = cuts.map(lambda c: np.diff([0, *sorted(c), 16]) / 16)
    return st.lists(row, min_size=rows, max_size=rows).map(np.array)


@settings(max_examples=150)
@given(
    st.data(), st.integers(1, 5), st.integers(1, 3), st.sampled_from([0, 1e8]), st.integers(-30, 30)
)
def test_the_gap_is_never_below_the_true_excess(data, q, d, shift, exponent):
    unit = 2.0**exponent
    points = (data.draw(grids(q, d)) + shift) * unit
    target = (data.draw(grids(1, d))[0] + shift) * unit
    weights = data.draw(simplex_rows(1, q))[0]
    value = ((exact(weights) @ exact(points) - exact(target)) ** 2).sum()
    excess = value - squared_distance_to_hull(exact(points), exact(target))

    certificate = SimplexQP(points, target).certify(weights)
    assert certificate.gap[0] >= excess - 1e-14 * certificate.scale[0]
    assert certificate.ok == (excess == 0)


@given(st.data(), st.integers(1, 3), st.sampled_from([0.0, 0.5]))
def test_verify_finds_the_true_gain_of_every_block(data, k, alpha):
    n = 5
    X, W = exact(data.draw(grids(n, 2))), exact(data.draw(simplex_rows(n, k)))
    Z = exact(data.draw(simplex_rows(k, n))) @ X

    def objective(Z):
        spread = ((Z - Z.sum(axis=0) / k) ** 2).sum()
        return ((X - W @ Z) ** 2).sum() / n + Fraction(alpha) / k * spread

    def a_gain(index):
        # Differences give a quadratic's slope and curvature exactly, without our formulas.
        def moved(step):
            return objective(Z + np.outer(np.arange(k) == index, step))

        curvature = (moved([1, 0]) + moved([-1, 0])) / 2 - objective(Z)
        if curvature == 0:
            return 0
        step = np.array([moved(-axis) - moved(axis) for axis in exact(np.eye(2))]) / 4 / curvature
        return curvature * (step @ step - squared_distance_to_hull(X, Z[index] + step))

    b_gain = (((X - W @ Z) ** 2).sum() - sum(squared_distance_to_hull(Z, x) for x in X)) / n
    gains = np.array([b_gain, *map(a_gain, range(k))], dtype=float)

    report = verify(X.astype(float), Z.astype(float), W.astype(float), alpha=alpha)
    bounds = np.array([report.b_gap, *report.a_gaps])
    assert abs(report.objective - objective(Z)) <= 1e-12
    assert (bounds >= gains - 1e-12).all()
    assert (bounds <= gains + report.threshold).all()
    assert not report.outside_hull.any()
