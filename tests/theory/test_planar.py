"""Known answers, invariances and refusals. tests/examples holds the bound against rivals."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scipy import sparse

from aa_cvx import ArchetypalAnalysis, InputError, theory, verify
from aa_cvx.theory import planar_optimum
from tests import oracles

CLOUD = np.random.default_rng(0).normal(size=(60, 2))
SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
tables = st.lists(st.tuples(*[st.integers(-4, 4)] * 2), min_size=1, max_size=9).map(np.array)


def assert_proves(best, truth):
    assert best.ok
    assert best.lower_bound <= truth * (1 + 1e-12)
    assert best.objective == pytest.approx(truth, rel=1e-6)


def test_one_archetype_is_the_mean():
    weights = np.arange(60.0)
    best = planar_optimum(CLOUD, 1, weights)
    np.testing.assert_allclose(best.archetypes, [np.average(CLOUD, 0, weights)])
    assert_proves(best, np.trace(np.cov(CLOUD.T, aweights=weights, ddof=0)))


def test_two_archetypes_of_a_rectangle_halve_its_short_sides():
    # The first principal axis is the best line, and here its part in the hull reaches every foot.
    assert_proves(planar_optimum(SQUARE * [5, 1], 2), 1 / 4)


def test_a_flat_triangle_is_cut_by_a_level_segment():
    # At the height t it costs (2·101·t² + (0.1 − t)²)/3, since its ends are nearest to the base's.
    assert_proves(planar_optimum([[-1, 0], [1, 0], [0, 0.1]], 2), 0.01 * 202 / 203 / 3)


@pytest.mark.parametrize("k", [3, 4])
def test_a_circle_gives_the_regular_polygon(k):
    # A point at the angle t from the middle of a side is cos t − cos(π/k) beyond it.
    a = np.pi / k
    truth = 1 / 2 + np.cos(a) ** 2 - 3 * np.sin(2 * a) / (4 * a)
    best = planar_optimum(theory.regular_polygon(600), k, tol=1e-3)
    assert best.lower_bound <= truth * (1 + 1e-6)
    assert best.objective == pytest.approx(truth, rel=1e-3)
    np.testing.assert_allclose(theory.polygon_angles(best.archetypes), 180 - 360 / k, atol=1)


@pytest.mark.parametrize(
    ("X", "k"),
    [
        (SQUARE, 4),
        (SQUARE, 9),
        ([[3, 4, 5]], 2),
        (np.outer(np.arange(9) / 7, [1, 2, 3]) + 1e9, 2),
        ([[1], [4], [2]], 3),
        (np.vstack([np.eye(3), np.c_[np.arange(8), 7 - np.arange(8), np.zeros(8)] / 7]), 3),
    ],
)
def test_enough_archetypes_fit_exactly(X, k):
    best = planar_optimum(X, k)
    assert (best.ok, best.lower_bound, len(best.archetypes)) == (True, 0, k)
    assert max(best.objective, theory.objective(X, best.archetypes)) < 1e-12


@pytest.mark.parametrize("k", [2, 3, 5])
def test_the_answer_is_a_certified_fit_with_the_objective_of_the_definition(k):
    best = planar_optimum(CLOUD, k, tol=1e-8)
    oracles.assert_on_simplex(best.arch_coefficients)
    W = oracles.best_coefficients(CLOUD, best.archetypes)
    assert_proves(best, oracles.objective(CLOUD, best.archetypes, W))
    assert verify(CLOUD, best.archetypes, None, best.arch_coefficients).ok


def test_it_exposes_a_certified_fit_that_is_not_the_best():
    corners = theory.regular_polygon(6)
    X = np.repeat(corners, [4, 2, 3, 2, 5, 2], axis=0)
    local = ArchetypalAnalysis(3, init=corners[1::2], backend="active-set").fit(X)
    assert local.converged_
    assert local.objective_ > 1.5 * planar_optimum(X, 3).objective


@given(tables, st.integers(1, 5), st.data())
def test_no_mixes_of_rows_go_below_the_bound(X, k, data):
    counts = st.lists(st.integers(0, 2), min_size=len(X), max_size=len(X)).filter(any)
    mixes = np.array([data.draw(counts) for _ in range(k)], dtype=float)
    best, rival = planar_optimum(X, k), mixes / mixes.sum(axis=1, keepdims=True) @ X
    assert best.ok
    assert best.lower_bound <= theory.objective(X, rival) + 1e-12
    assert planar_optimum(X, k, tol=0.5).lower_bound <= best.objective


@given(tables, st.integers(1, 5), st.integers(0, 99))
def test_a_plane_in_more_dimensions_and_weights_for_copies_change_nothing(X, k, seed):
    rng = np.random.default_rng(seed)
    copies = np.append(1, rng.integers(3, size=len(X) - 1))
    moved = 10 * X @ np.linalg.qr(rng.normal(size=(5, 2)))[0].T + rng.normal(size=5)
    moved[copies == 0, 0] = 1e6  # An absent row may be anywhere.
    plain, other = planar_optimum(X.repeat(copies, 0), k), planar_optimum(moved, k, copies)
    assert other.ok
    assert other.objective == pytest.approx(100 * plain.objective, rel=2e-6, abs=1e-20)
    assert not other.arch_coefficients[:, copies == 0].any()


def test_frames_and_sparse_tables_are_taken():
    truth = planar_optimum(CLOUD, 3).objective
    for table in pd.DataFrame(CLOUD), sparse.csr_array(CLOUD):
        assert_proves(planar_optimum(table, 3), truth)


def test_columns_of_unlike_scales_are_proved():
    assert planar_optimum(CLOUD * [300, 1], 4, time_limit=None).ok


def test_rounded_shares_get_bounds_that_hold_for_the_rows_as_they_are():
    X = np.random.default_rng(0).dirichlet([2, 3, 4], 50).round(4)
    best = planar_optimum(X, 5)
    assert best.objective == pytest.approx(theory.objective(X, best.archetypes), rel=1e-8)
    assert 0.99 * best.objective < best.lower_bound < best.objective
    assert not best.ok
    assert "off their plane" in str(best)
    assert planar_optimum(X / X.sum(axis=1, keepdims=True), 5).ok


@pytest.mark.parametrize(
    ("limit", "words"),
    [({"time_limit": 0}, "time limit"), ({"tol": 0, "time_limit": 0.2}, "ended the search")],
)
def test_an_unfinished_search_returns_the_bounds_that_it_has(limit, words):
    best, truth = planar_optimum(CLOUD, 3, **limit), planar_optimum(CLOUD, 3)
    assert not best.ok
    assert str(best).startswith("Not proved")
    assert words in str(best)
    assert best.lower_bound <= truth.objective
    assert truth.lower_bound <= best.objective < CLOUD.var(axis=0).sum()
    assert best.objective == pytest.approx(theory.objective(CLOUD, best.archetypes))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.c_[CLOUD, 0.01 * CLOUD[::-1, 0]], 3), "do not lie in a plane"),
        ((CLOUD * [1e15, 1], 3), "Standardise"),
        ((CLOUD * 1e200, 3), "Rescale"),
        ((CLOUD * 1e-200, 3), "Rescale"),
        ((CLOUD * np.nan, 3), "NaN"),
        ((CLOUD, 0), "k must be"),
        ((CLOUD, 3, np.zeros(60)), "is zero"),
        ((CLOUD, 3, None, -1), "tol must be"),
        ((CLOUD, 3, None, 1e-6, "soon"), "time_limit must be"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        planar_optimum(*arguments)
