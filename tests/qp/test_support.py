import numpy as np
import pytest
from hypothesis import given, strategies as st

from aa_cvx.qp.gram import GramQP
from aa_cvx.qp.support import group_supports, solve_on_support, with_independent_support
from tests import oracles

TRIANGLE = np.array([[0.0, 0], [1, 0], [0, 1]])


def test_right_support_gives_the_optimum_and_a_wrong_one_keeps_its_gap():
    qp = GramQP.of(TRIANGLE, np.array([[1.0, 1], [2, 3]]))
    weights, gaps = solve_on_support(qp, np.array([[0, 0.9, 0.1], [0.5, 0.5, 0]]), 1e-12)
    np.testing.assert_allclose(weights, [[0, 0.5, 0.5], [0, 1, 0]], atol=1e-11)
    assert gaps == pytest.approx([0, 4], abs=1e-11)


@given(st.integers(0, 10**6), st.integers(1, 16), st.integers(1, 6))
def test_result_is_feasible_and_no_worse_on_any_support(seed, q, d):
    rng = np.random.default_rng(seed)
    qp = GramQP.of(rng.normal(size=(q, d)), rng.normal(size=(9, d)))
    start = rng.dirichlet(np.ones(q), 9)
    weights, gaps = solve_on_support(qp, start, 1e-12, corrections=seed % 4)
    oracles.assert_on_simplex(weights)
    assert (qp.values(weights) <= qp.values(start) + 1e-10).all()
    np.testing.assert_allclose(gaps, qp.gaps(weights), atol=1e-12)


@pytest.mark.parametrize("q", [3, 12, 13, 70])
def test_grouping_keeps_every_row(q):
    masks = np.random.default_rng(q).random((5, q)) < 0.5
    rows = masks[np.arange(40) % 5]
    distinct, group = group_supports(rows)
    np.testing.assert_array_equal(distinct[group], rows)
    assert len(distinct) == len(np.unique(masks, axis=0))


def test_stand_in_coordinates_keep_the_inner_products():
    rng = np.random.default_rng(0)
    dense = GramQP.of(rng.normal(size=(6, 3)), rng.normal(size=(4, 3)))
    posed = dense.subset(np.arange(4)).pose(np.arange(4))
    np.testing.assert_allclose(posed.points @ posed.points.T, dense.gram, atol=1e-12)
    np.testing.assert_allclose(posed.targets @ posed.points.T, dense.linear, atol=1e-12)


@given(st.integers(0, 10**6), st.integers(1, 60), st.integers(1, 5))
def test_reduction_keeps_the_point_with_at_most_d_plus_one_weights(seed, q, d):
    rng = np.random.default_rng(seed)
    points, weights = rng.normal(size=(q, d)), rng.dirichlet(np.ones(q))
    reduced = with_independent_support(GramQP.of(points, rng.normal(size=(1, d))), weights)
    oracles.assert_on_simplex(reduced[None])
    assert np.count_nonzero(reduced) <= d + 1
    np.testing.assert_allclose(reduced @ points, weights @ points, atol=1e-9)
