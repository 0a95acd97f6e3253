"""Fits with many archetypes take other ways through the products, and must get the same answers."""

from itertools import islice

import numpy as np
import pytest
from scipy import sparse

from aa_cvx import verify
from tests.problems import fast


@pytest.mark.parametrize("alpha", [0.0, 0.3])
def test_each_target_allows_for_the_moves_of_all_earlier_archetypes(alpha):
    (n, d), k = (300, 8), 60
    X = np.random.default_rng(0).normal(size=(n, d))
    model = fast(k, alpha=alpha, accelerate=False, init=X[:k])
    b_step, *a_steps = islice(model.iter_steps(X), k + 1)
    W, Z = b_step.weights, X[:k].copy()
    Q = W.T @ W / n + alpha / k * (np.eye(k) - 1 / k)
    for j, step in enumerate(a_steps):
        target = Z[j] + (W[:, j] @ X / n - Q[j] @ Z) / Q[j, j]
        np.testing.assert_allclose(step.qp.targets[0], target, atol=1e-9)
        Z[j] = step.weights[0] @ step.qp.points


def test_a_sparse_graph_has_the_objective_of_its_definition_and_passes_a_dense_audit():
    n, k = 400, 50
    ring = sparse.diags_array([0.3, 0.6, 1, 0.6, 0.3], offsets=range(-2, 3), shape=(n, n))
    X = (sparse.diags_array(np.random.default_rng(0).uniform(0.5, 1.5, n)) @ ring).tocsr()
    model = fast(k, fixed_archetypes=np.zeros((1, n)), tol=1e-5).fit(X)
    residuals = X.toarray() - model.coefficients_ @ model.archetypes_
    assert model.objective_ == pytest.approx(np.square(residuals).sum() / n, rel=1e-10)
    assert verify(X.toarray(), model, tol=2e-5).ok


def test_the_search_finds_every_one_of_many_uneven_corners():
    rng, k = np.random.default_rng(0), 40
    corners = np.repeat(np.arange(k), rng.integers(3, 40, k))
    X = np.eye(k)[corners] + 0.08 * rng.normal(size=(len(corners), k))
    assert len(set(fast(k, tol=1e-4).fit(X).archetypes_.argmax(axis=1))) < k
    assert len(set(fast(k, tol=1e-4, n_init="auto").fit(X).archetypes_.argmax(axis=1))) == k


@pytest.mark.parametrize("k", [5, 30])
def test_the_floor_of_very_wide_data_is_exact_for_few_archetypes_and_lower_for_many(k):
    X = sparse.random_array((80, 1600), density=0.05, rng=0, format="csr")
    variances = np.linalg.svd(X.toarray() - X.mean(axis=0), compute_uv=False) ** 2 / 80
    floor, exact = fast(k, tol=1e-3).fit(X).certificate_.lower_bound, variances[k - 1 :].sum()
    assert floor == pytest.approx(exact) if k == 5 else 0.8 * exact < floor < exact


def test_the_sum_of_the_bounds_covers_the_steps_own_gains_and_is_told_if_it_is_over_the_limit():
    X = np.random.default_rng(0).normal(size=(300, 8))
    model = fast(40, tol=1e-3, accelerate=False).fit(X)
    certificate, W, Z = model.certificate_, model.coefficients_, model.archetypes_
    assert certificate.ok
    assert certificate.total_gain == pytest.approx(certificate.b_gap + certificate.a_gaps.sum())

    def gain_on_a_segment(j):
        """The most that archetype j gains on its way to any one row."""
        pull, curvature = W[:, j] @ (X - W @ Z) / len(X), W[:, j] @ W[:, j] / len(X)
        slopes, squares = (X - Z[j]) @ pull, curvature * np.square(X - Z[j]).sum(axis=1) + 1e-300
        lengths = np.clip(slopes / squares, 0, 1)
        return (lengths * (2 * slopes - lengths * squares)).max()

    assert 0 < sum(map(gain_on_a_segment, range(40))) <= certificate.total_gain
    assert "add up to" not in str(fast(3).fit(X).certificate_)
    gaps = np.full(40, certificate.threshold / 2)
    told = type(certificate)(certificate.objective, 0.0, gaps, certificate.threshold, 0.0)
    assert str(told).endswith("The bounds of all the steps add up to 2%.")


def test_a_step_that_moves_all_archetypes_counts_once_in_the_sum():
    X = np.random.default_rng(0).normal(size=(40, 3))
    rules = {"backend": "clarabel", "archetype_rules": lambda Z: [Z[0, 0] + Z[1, 0] <= 0]}
    certificate = fast(3, **rules).fit(X).certificate_
    assert certificate.total_gain == certificate.b_gap + certificate.a_gaps[0]


def test_a_start_has_no_row_twice_though_the_table_has_many_copies():
    X = np.repeat(np.random.default_rng(0).normal(size=(30, 40)), 8, axis=0)
    for seed in range(5):
        first = next(fast(28, random_state=seed).iter_steps(X))
        assert len(np.unique(first.qp.points.round(9), axis=0)) == 28
