import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import sparse, stats

from aa_cvx.analysis import profiles
from aa_cvx.analysis.sample import Sample
from tests.planted import fitted, planted


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_nearest_rows_follow_the_scale_and_skip_absent_rows(storage):
    X = planted(3, 3, n=600, noise=0.3)[0] * [1e3, 1, 1]
    X = np.tile(X, 2500)  # So wide that the rows come in several blocks.
    model, weights = fitted(X, 3, standardize=True), np.arange(600) % 2
    assert len(list(Sample.of(X, weights).blocks(3))) > 1
    distances = np.linalg.norm((X - model.archetypes_[:, None]) / X.std(axis=0), axis=2)
    expected = np.where(weights, distances, np.inf).argsort(axis=1)[:, :4]
    assert np.array_equal(profiles.nearest_rows(model, storage(X), 4, weights), expected)


@settings(derandomize=True, max_examples=50)
@given(st.lists(st.integers(0, 4), min_size=1), st.integers(1, 6))
def test_the_least_values_are_the_start_of_a_stable_sort(values, count):
    expected = sorted(range(len(values)), key=values.__getitem__)[:count]
    assert profiles.least(np.array(values, float), count).tolist() == expected


def test_percentiles_treat_weights_as_repeated_rows():
    rng = np.random.default_rng(0)
    X, counts = rng.integers(0, 9, (30, 1)), rng.integers(0, 4, 30)
    values = X[counts > 0][:5]
    expected = stats.percentileofscore(np.repeat(X[:, 0], counts), values[:, 0], kind="mean")
    assert profiles.percentiles(Sample.of(X, counts), values, [0])[:, 0] == pytest.approx(expected)


def test_a_hair_above_many_zeros_ranks_with_them():
    sample = Sample.of(np.r_[np.zeros(90), np.ones(10)][:, None], None)
    assert profiles.percentiles(sample, np.array([[1e-12], [1]]), [0])[:, 0] == pytest.approx(
        [45, 95]
    )
