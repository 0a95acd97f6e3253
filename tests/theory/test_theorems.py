"""The paper's lemmas and theorems, as properties of our metrics and fits."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from aa_cvx import ArchetypalAnalysis, theory
from aa_cvx.theory.geometry import depth_in_polygon

seeds = st.integers(0, 2**32 - 1)
alphas = st.sampled_from([0.0, 0.01, 1.0, 100.0])


@st.composite
def data_and_two_sets(draw):
    rng = np.random.default_rng(draw(seeds))
    k, d = draw(st.integers(1, 6)), draw(st.integers(1, 4))
    A = rng.normal(size=(k, d))
    B = rng.permutation(A + rng.normal(size=(k, d)) * draw(st.sampled_from([1e-3, 0.1, 3])))
    return rng.normal(size=(25, d)) * draw(st.sampled_from([0.1, 1, 10])), A, B


def fit(X, k, alpha=0.0):
    return ArchetypalAnalysis(k, alpha=alpha, backend="active-set", n_init=2, random_state=0).fit(X)


def change_in_f(X, A, B, alpha=0.0):
    return abs(np.diff(np.sqrt([theory.objective(X, Z, alpha=alpha) for Z in (A, B)]))[0])


@given(data_and_two_sets())
def test_f_is_1_lipschitz(case):
    X, A, B = case
    assert change_in_f(X, A, B) <= theory.bottleneck_distance(A, B) + 1e-9


def test_the_constant_1_is_attained():
    X, A, B = [[10, 0]], [[0, 0], [-1, 1]], [[1, 0], [0, 1]]
    assert change_in_f(X, A, B) == pytest.approx(theory.bottleneck_distance(A, B))


@given(data_and_two_sets(), alphas)
def test_penalised_f_is_lipschitz_with_1_plus_2_root_alpha(case, alpha):
    X, A, B = case
    bound = (1 + 2 * np.sqrt(alpha)) * theory.bottleneck_distance(A, B)
    assert change_in_f(X, A, B, alpha) <= bound + 1e-9


@given(data_and_two_sets())
def test_bottleneck_distance_is_a_metric_above_hausdorffs(case):
    X, A, B = case
    distance, C = theory.bottleneck_distance, X[: len(A)]
    assert theory.hausdorff_distance(A, B) <= distance(A, B) + 1e-12
    assert distance(A, B) == distance(B, A) <= distance(A, C) + distance(C, B) + 1e-12
    assert distance(A, A[::-1]) == 0


def test_the_papers_example_separates_the_two_distances():
    A, B = [[0, 0], [1, 0], [2, 0]], [[0.5, 0], [2, 0.1], [2, -0.1]]
    assert theory.hausdorff_distance(A, B) == pytest.approx(0.5)
    assert theory.bottleneck_distance(A, B) == pytest.approx(np.sqrt(1.01))


@settings(max_examples=20)
@given(data_and_two_sets(), alphas)
def test_a_fit_is_no_worse_than_the_mean(case, alpha):
    X, A, _ = case
    model = fit(X, len(A), alpha)
    value = theory.objective(X, model.archetypes_, alpha=alpha)
    assert value == pytest.approx(model.objective_, rel=1e-6, abs=1e-9)
    assert value <= theory.variance(X) * (1 + 1e-7)


@settings(max_examples=4)
@given(seeds, st.integers(2, 3))
def test_large_alpha_draws_the_archetypes_to_the_mean(seed, k):
    X, alpha = theory.sample_mixture(60, seed), 4e4  # Much less, and any point of the hull passes.
    at_mean, bound = np.tile(X.mean(axis=0), (k, 1)), theory.large_alpha_bound(X, k, alpha)
    assert theory.bottleneck_distance(fit(X, k, alpha).archetypes_, at_mean) <= bound
    assert theory.bottleneck_distance(fit(X, k).archetypes_, at_mean) > bound


# For k = 2 only some minimiser need be there: a segment can end anywhere beyond the last sample.
@settings(max_examples=10)
@given(seeds, st.integers(3, 6))
def test_the_disks_archetypes_are_on_the_hulls_boundary_only_without_a_penalty(seed, k):
    X = theory.sample_disk(300, seed)
    assert np.abs(depth_in_polygon(fit(X, k).archetypes_, X)).max() < 1e-9
    assert depth_in_polygon(fit(X, k, alpha=1.0).archetypes_, X).min() > 0.1
