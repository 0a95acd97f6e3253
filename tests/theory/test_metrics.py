from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.spatial.distance import cdist

from aa_cvx import b_step, theory

seeds = st.integers(0, 2**32 - 1)


def turned(points, angle):
    return points @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]


@given(seeds, st.integers(1, 6), st.integers(1, 3), st.booleans())
def test_bottleneck_distance_is_the_best_of_all_permutations(seed, k, d, with_ties):
    A, B = np.random.default_rng(seed).normal(size=(2, k, d))
    if with_ties:
        A, B = A.round(), B.round()
    best = min(np.linalg.norm(A[list(p)] - B, axis=1).max() for p in permutations(range(k)))
    assert theory.bottleneck_distance(A, B) == pytest.approx(best, rel=1e-12)


def test_bottleneck_distance_of_200_points_on_a_line_pairs_them_in_order():
    a, b = np.random.default_rng(0).normal(size=(2, 200))
    expected = np.abs(np.sort(a) - np.sort(b)).max()
    assert theory.bottleneck_distance(a[:, None], b[:, None]) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(4))
def test_best_rotation_is_as_good_as_a_fine_grid_of_angles(seed):
    rng = np.random.default_rng(seed)
    B = rng.normal(size=(3, 2))
    A = turned(B, rng.uniform(0, 7))[::-1] + rng.normal(scale=0.05, size=(3, 2))
    grid = min(theory.bottleneck_distance(A, turned(B, t)) for t in np.linspace(0, 2 * np.pi, 720))
    assert grid - 0.02 <= theory.bottleneck_distance(A, B, up_to_rotation=True) <= grid + 1e-8


@given(seeds, st.integers(1, 8), st.integers(1, 8))
def test_hausdorff_distance_matches_its_definition(seed, k, m):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(k, 3)), rng.normal(size=(m, 3))
    expected = max(cdist(A, B).min(axis=0).max(), cdist(A, B).min(axis=1).max())
    assert theory.hausdorff_distance(A, B) == pytest.approx(expected)


def test_objective_by_hand():
    X, segment = [[0, 1], [5, 0], [1, 0]], [[0, 0], [2, 0]]
    assert theory.variance(segment) == 1
    assert theory.objective(X, segment) == pytest.approx(10 / 3)
    assert theory.objective(X, segment, alpha=2, sample_weight=[3, 1, 0]) == pytest.approx(3 + 2)


@pytest.mark.parametrize("offset", [0, 1e8])
def test_objective_matches_cvxpy(offset):
    rng = np.random.default_rng(1)
    X, Z = rng.normal(size=(30, 3)), rng.normal(size=(5, 3))
    expected = b_step(X, Z).to_cvxpy()[0].solve(solver="CLARABEL") / 30
    assert theory.objective(X + offset, Z + offset) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.bottleneck_distance(np.eye(2), np.ones((3, 2))), "equally many"),
        (lambda: theory.hausdorff_distance(np.eye(2), np.eye(3)), "same columns"),
        (lambda: theory.bottleneck_distance(np.eye(3), np.eye(3), up_to_rotation=True), "plane"),
        (lambda: theory.objective(np.eye(2), np.eye(2), alpha=-1), "alpha"),
        (lambda: theory.variance([[np.nan]]), "NaN"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
