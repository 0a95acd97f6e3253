"""A rule that the rows meet but for their rounding costs nothing, and any other still binds."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import sparse
from sklearn.datasets import load_iris

from aa_cvx import ArchetypalAnalysis, InputError, verify

FLOWERS = load_iris().data[::3]
SHARES = 100 * FLOWERS / FLOWERS.sum(axis=1, keepdims=True)
STORED = {
    "float32": lambda X: X.astype(np.float32),
    "float32 as text": lambda X: X.astype(np.float32).astype(str).astype(float),
    "5 digits": lambda X: np.char.mod("%.5g", X).astype(float),
    "2 decimals in float32": lambda X: X.round(2).astype(np.float32),
    **{f"{n} decimals": lambda X, n=n: X.round(n) for n in (0, 2, 5, 8)},
}
EACH = {"constraints": lambda a, j: [cp.sum(a) == 100]}
ALL = {"archetype_rules": lambda Z: [cp.sum(Z, axis=1) == 100]}


def fit(X, k=3, **options):
    return ArchetypalAnalysis(k, **{"n_init": 2, "random_state": 0} | options).fit(X)


def assert_free(X, rule, **options):
    model = fit(X, **rule, **options)
    assert model.converged_
    assert verify(X, model).ok
    assert model.objective_ <= 1.001 * fit(X, **options).objective_
    return model


def misses(X):
    return np.abs(X.astype(float).sum(axis=1) - 100)


@pytest.mark.parametrize("stored", STORED)
@pytest.mark.parametrize(("rule", "standardize"), [(EACH, True), (ALL, False)], ids=["each", "all"])
def test_archetypes_add_up_as_well_as_the_rows_do(stored, rule, standardize):
    X = STORED[stored](SHARES)
    model = assert_free(X, rule, standardize=standardize)
    assert misses(model.archetypes_).max() <= misses(X).max() + 1e-10


@settings(max_examples=8, deadline=None)
@given(st.integers(0, 10**6), st.integers(2, 8), st.booleans(), st.booleans())
def test_a_column_may_be_the_sum_of_two_others(seed, decimals, standardize, is_equality):
    parts = np.random.default_rng(seed).lognormal(1, 0.5, (30, 2))
    X = np.c_[parts, parts.sum(axis=1)].round(decimals)

    def total(a, j):
        return [a[0] + a[1] == a[2] if is_equality else a[0] + a[1] <= a[2]]

    assert_free(X, {"constraints": total}, k=2, standardize=standardize)


@pytest.mark.parametrize(
    "limit",
    [
        lambda Z: cp.sum(Z, axis=1) <= 100,
        lambda Z: cp.sum(Z, axis=1) / 100 >= 1,
        lambda Z: cp.norm1(Z, axis=1) <= 100,
        lambda Z: cp.sum(Z[0]) == cp.sum(Z[1]),
        lambda Z: cp.sum(Z) == 300,
    ],
)
def test_the_form_of_the_rule_does_not_matter(limit):
    assert_free(SHARES.round(3), {"archetype_rules": lambda Z: [limit(Z)]})


@pytest.mark.parametrize(
    "options",
    [{"relax": 0.3}, {"fixed_archetypes": [[33.33, 33.33, 33.33, 0]]}, {"backend": "clarabel"}],
)
def test_it_goes_with_other_options(options):
    assert_free(SHARES.round(2), ALL, **options)


def test_sparse_rows_and_rows_with_gaps():
    X = SHARES.round(2)
    assert_free(sparse.csr_array(X), EACH)
    X[7, 1] = np.nan
    assert_free(X, EACH, missing="model")


def test_a_constant_column_has_its_value_in_single_precision_too():
    X = np.c_[FLOWERS, np.full(50, 0.1)].astype(np.float32)
    assert_free(X, {"constraints": lambda a, j: [a[4] == 0.1]})
    with pytest.raises(InputError, match="No point"):
        fit(X, constraints=lambda a, j: [a[4] == 0.1001])


@pytest.mark.parametrize(("decimals", "total"), [(6, 100.0001), (2, 100.03), (0, 98)])
def test_a_total_that_the_rows_do_not_have_is_refused(decimals, total):
    with pytest.raises(InputError, match="No point"):
        fit(SHARES.round(decimals), constraints=lambda a, j: [cp.sum(a) == total])


def test_a_fixed_archetype_must_still_add_up():
    with pytest.raises(InputError, match="fixed archetypes"):
        fit(SHARES.round(2), fixed_archetypes=[[33, 33, 33, 0]], **ALL)


@pytest.mark.parametrize("rule", [EACH, ALL], ids=["each", "all"])
def test_a_mistyped_row_is_kept_out_at_no_cost_to_the_others(rule):
    X = SHARES.round(2)
    largest = misses(X).max()
    X[4, 0] += 20
    free, model = fit(X), fit(X, **rule)
    assert misses(free.archetypes_).max() > 1
    assert not verify(X, free, **rule).ok
    assert model.converged_
    assert misses(model.archetypes_).max() <= 2.001 * largest
    assert model.objective_ <= -fit(np.delete(X, 4, axis=0)).score(X)


def test_the_other_entries_of_the_same_constraint_hold_exactly():
    A = np.array([[1, 1, 1, 1], [0, 0, 0, 1]])
    model = fit(SHARES.round(1), constraints=lambda a, j: [A @ a == [100, 8]])
    assert model.converged_
    np.testing.assert_allclose(model.archetypes_[:, 3], 8, atol=1e-6)


RNG = np.random.default_rng(0)
COUNTS, STARTS = RNG.poisson(0.2, (50, 3)), RNG.integers(0, 10**4, 50)


@pytest.mark.parametrize(
    ("columns", "weights", "limit", "accuracy"),
    [
        (5 + 1e-6 * RNG.integers(0, 3, (50, 1)), [1], 5 + 0.5e-6, 1e-12),
        (COUNTS > 0, [1, 0, 0], 0.1, 1e-7),
        (COUNTS, [1, 1, 1], 0.5, 1e-7),
        (np.c_[STARTS, STARTS + RNG.integers(20, 40, 50)], [-1, 1], 25, 1e-6),
        (FLOWERS[:, 2:], [1, 1], 6.05, 1e-6),
    ],
    ids=["narrow", "yes or no", "rare counts", "durations", "one decimal"],
)
def test_a_small_spread_that_is_real_is_ruled_to_its_last_digits(columns, weights, limit, accuracy):
    X = np.c_[FLOWERS[:, :2], columns]
    model = fit(X, standardize=True, constraints=lambda a, j: [a[2:] @ np.array(weights) <= limit])
    assert (fit(X, standardize=True).archetypes_[:, 2:] @ weights).max() > limit + 100 * accuracy
    assert model.converged_
    assert (model.archetypes_[:, 2:] @ weights).max() <= limit + accuracy
