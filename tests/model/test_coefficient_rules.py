"""Rules on each row's coefficients."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import aa_cvx
from aa_cvx import InputError, verify
from tests.direct_model import ACCURATE, DirectModel, assert_optimal
from tests.problems import fast, planted

X, _ = planted(40, 4, 3, noise=0.1)


def zeros(W, rows):
    return [] if rows is None else [W[rows < 10, 0] == 0]


RULES = {
    "known zeros": zeros,
    "cap": lambda W, rows: [W <= 0.7],
    "ridge": lambda W, rows: [0.1 * cp.sum_squares(W)],
    "entropy": lambda W, rows: [-0.1 * cp.sum(cp.entr(W))],
}


def fitted(name, **options):
    backend = "clarabel" if name == "entropy" else "osqp"
    return fast(3, coefficient_rules=RULES[name], backend=backend, **options).fit(X)


@pytest.mark.parametrize("name", RULES)
def test_the_fit_and_new_rows_are_optimal_and_the_plain_fit_is_refused(name):
    model, new = fitted(name), X[:8] + 0.2
    assert_optimal(model, X)
    assert verify(X, model).ok
    assert not verify(X, fast(3).fit(X), coefficient_rules=RULES[name]).ok

    W = cp.Variable((8, 3), nonneg=True)
    written = RULES[name](W, None)
    cost = cp.sum_squares(new - W @ model.archetypes_)
    cost += sum(item for item in written if isinstance(item, cp.Expression))
    limits = [item for item in written if isinstance(item, cp.Constraint)]
    cp.Problem(cp.Minimize(cost), [cp.sum(W, axis=1) == 1, *limits]).solve(**ACCURATE)
    np.testing.assert_allclose(model.transform(new), W.value, atol=1e-4)


def test_a_rule_about_fitted_rows_never_lands_on_new_ones():
    model = fast(3, coefficient_rules=zeros, backend="osqp")
    assert np.abs(model.fit_transform(X)[:10, 0]).max() < 1e-8
    np.testing.assert_allclose(model.transform(model.archetypes_), np.eye(3), atol=1e-6)


def test_rows_are_positions_in_the_fitted_table_even_if_some_have_no_weight():
    weights = np.arange(40) % 3
    model = fast(3, coefficient_rules=zeros, backend="osqp").fit(X, sample_weight=weights)
    assert_optimal(model, X, sample_weight=weights)
    assert np.abs(model.coefficients_[:10, 0]).max() < 1e-8


def test_the_search_gives_each_label_its_own_archetype():
    data, corners = planted(120, 8, 6, noise=0.02, concentration=0.2)
    labels = np.linalg.lstsq(corners.T, data.T)[0].argmax(axis=0)

    def labelled(W, rows):
        known = np.flatnonzero(rows < 40)
        return [W[known] <= W[known, labels[rows[known]]][:, None] + 0.1]

    model = fast(6, coefficient_rules=labelled, backend="clarabel", n_init=2).fit(data)
    assert cdist(model.archetypes_, corners).argmin(axis=1).tolist() == list(range(6))


def test_the_bound_on_the_b_step_is_its_true_gain():
    model = fitted("ridge")
    model.coefficients_ = 0.8 * model.coefficients_ + 0.2 / 3
    gains = DirectModel(model, X).judge(model.coefficients_, model.archetypes_)[2]
    assert verify(X, model).b_gap == pytest.approx(gains[0], rel=1e-4)


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        (lambda W, rows: [cp.sum(W[:, 0]) <= 10], "ties rows"),
        (lambda W, rows: [W[0] == W[17]], "ties rows"),
        (lambda W, rows: [cp.sum_squares(cp.diff(W, axis=0))], "ties rows"),
        (lambda W, rows: [cp.norm(W, "fro")], "ties rows"),
        (lambda W, rows: [cp.Variable() >= W], "creates a CVXPY variable"),
        (lambda W, rows: [cp.sum_squares(W) / W.shape[0]], "plain sum"),
        (lambda W, rows: [W <= 0.2], "no coefficients meet"),
        (lambda W, rows: [-cp.sum_squares(W)], "not convex"),
    ],
)
def test_bad_rules_are_refused(rules, words):
    with pytest.raises(InputError, match=words):
        fast(3, coefficient_rules=rules, backend="clarabel").fit(X)


def test_a_function_that_needs_the_rows_is_told_about_new_ones():
    model = fast(3, coefficient_rules=lambda W, rows: [W[rows < 5, 0] == 0], backend="osqp").fit(X)
    with pytest.raises(InputError, match="rows is None"):
        model.transform(X)


def test_a_loaded_model_says_that_it_lost_its_rules_until_they_are_restored(tmp_path):
    model = fitted("cap")
    model.save(tmp_path / "first")
    aa_cvx.load(tmp_path / "first").save(tmp_path / "second")
    loaded = aa_cvx.load(tmp_path / "second")
    with pytest.warns(aa_cvx.StorageWarning, match="coefficient_rules"):
        assert loaded.transform(X).max() > 0.8
    with warnings.catch_warnings(action="error"):
        restored = loaded.set_params(coefficient_rules=RULES["cap"]).transform(X)
    np.testing.assert_array_equal(restored, model.transform(X))


def test_a_b_step_is_the_optimum_of_its_own_cvxpy_problem():
    step = next(fast(3, coefficient_rules=RULES["ridge"], backend="osqp").iter_steps(X))
    assert step.to_cvxpy()[0].solve("CLARABEL") == pytest.approx(step.objective, rel=1e-6)
