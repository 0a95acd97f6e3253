"""Wide columns, no-data codes and totals: a certificate must be right, or withheld with a cause."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from sklearn.datasets import load_iris

from aa_cvx import InputError, NotCertifiedWarning, SimplexQP, b_step, select_k, verify
from tests import oracles
from tests.problems import fast, planted

NORMAL = np.random.default_rng(5).normal(size=(120, 4))


@pytest.mark.parametrize("backend", ["active-set", "osqp"])
@pytest.mark.parametrize("ratio", [1e5, 1e7])
def test_a_wide_column_is_fitted_and_certified(ratio, backend):
    X = NORMAL * [ratio, 1, 1, 1]
    model = fast(4, backend=backend).fit(X)
    error = oracles.objective(X, model.archetypes_, model.coefficients_)
    assert model.objective_ == pytest.approx(error, rel=1e-6)
    assert error < 2.5  # Two archetypes span the wide column, and leave the others' variance of 3.
    assert model.certificate_.threshold <= 1e-4 * error
    assert verify(X, model).ok
    assert not verify(X, X[[X[:, 0].argmin(), X[:, 0].argmax(), 0, 1]]).ok


def test_beyond_double_precision_the_warning_names_the_column():
    table = pd.DataFrame(NORMAL * [1, 1e14, 1, 1], columns=["a", "time", "b", "c"])
    with pytest.warns(NotCertifiedWarning, match="'time'.*standardize"):
        model = fast(4, max_iter=50).fit(table)
    assert not verify(table, model).ok


@pytest.mark.parametrize("code", [1e20, 9.96921e36, -3.4028235e38])
def test_a_no_data_code_excuses_nothing_and_its_rows_are_named(code):
    X = NORMAL.copy()
    X[[7, 30]] = code
    with pytest.warns(NotCertifiedWarning, match="rows 7, 30"):
        model = fast(3, max_iter=50).fit(X)
    assert not model.certificate_.exact
    assert not verify(X, X[[7, 0, 1]]).ok


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(-2, 3), min_size=3, max_size=3), st.integers(0, 99))
def test_an_exact_fit_passes_and_a_miss_in_the_narrowest_column_does_not(powers, seed):
    mixes = np.vstack([np.eye(4), np.random.default_rng(seed).dirichlet(np.ones(4), 20)])
    X = mixes[:, :3] * 10.0 ** np.array(powers)
    found = verify(X, X[:4], mixes)
    assert (found.ok, found.exact) == (True, True)
    short = X[:4].copy()
    short[np.argmin(powers)] *= 0.99
    assert not verify(X, short, mixes).ok


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("total", [0, 1, 100])
def test_a_total_of_shares_is_not_standardised(total, dtype):
    shares = np.random.default_rng(1).dirichlet([0.5] * 3, 200).astype(dtype)
    column = total * shares.sum(axis=1) if total else 1 - shares.astype(float).sum(axis=1)
    if not total and dtype is np.float32:
        column = 1 - (shares / shares.sum(axis=1, keepdims=True, dtype=float)).sum(axis=1)
    assert np.ptp(column) > 0
    plain = fast(3, standardize=True).fit(shares)
    model = fast(3, standardize=True).fit(np.c_[shares, column])
    assert model.objective_ == pytest.approx(plain.objective_, rel=1e-3)


def test_masked_entries_are_missing_wherever_arrays_come_in():
    X, model = NORMAL[:30], fast(2).fit(NORMAL[:30])

    def masked(values):
        return np.ma.masked_equal(values, np.ravel(values)[1])

    for call in (
        lambda: fast(2).fit(masked(X)),
        lambda: fast(2).fit(X, sample_weight=masked(np.arange(30.0))),
        lambda: fast(2, init=masked(X[:2])).fit(X),
        lambda: model.transform(masked(X)),
        lambda: verify(X, masked(X[:2])),
        lambda: b_step(masked(X), X[:2]),
        lambda: select_k(masked(X), [1, 2]),
    ):
        with pytest.raises(InputError, match=r"NaN|finite"):
            call()
    np.testing.assert_array_equal(fast(2).fit(np.ma.array(X)).archetypes_, model.archetypes_)


@pytest.mark.parametrize("unit", [1e-170, 1e-300])
def test_a_gap_is_judged_although_its_squares_underflow(unit):
    qp = SimplexQP(np.array([[0, 0], [2, 0], [0, 2]]) * unit, np.array([2, 2]) * unit)
    assert not qp.certify([1, 0, 0]).ok
    assert qp.certify([0, 0.5, 0.5]).ok


def test_one_archetype_is_certified_and_explains_nothing():
    X = load_iris().data
    assert 0 <= fast(1).fit(X).explained_variance_ratio_ < 1e-12
    assert "-0.0" not in str(select_k(X, [2, 3], backend="active-set", random_state=0))


def test_the_verdict_gives_gains_as_shares_and_names_repeated_archetypes():
    X = np.array([[0.0], [2], [7]])
    assert "32%" in str(verify(X, [[1.0]]))  # The mean gains 4 of 38/3.
    X = planted(50, 3, 3)[0]
    headline = str(verify(X, np.tile(X.mean(axis=0), (3, 1)), np.full((50, 3), 1 / 3)))
    assert "repeated" in headline.splitlines()[0]
