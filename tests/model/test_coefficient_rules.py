"""Rules on each row's coefficients."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import aa_cvx
from aa_cvx import InputError, verify
from aa_cvx.backends import CvxpyBackend
from tests.direct_model import ACCURATE, DirectModel, assert_optimal
from tests.problems import fast, planted

X, _ = planted(40, 4, 3, noise=0.1)
PRIOR = np.random.default_rng(0).dirichlet([2, 2, 2], 40)
IS_ABSENT = np.c_[:40] < [10, 0, 0]


def zeros(W, rows):
    return [] if rows is None else [W[rows < 10, 0] == 0]


RULES = {
    "known zeros": zeros,
    "cap": lambda W, rows: [W <= 0.7],
    "ridge": lambda W, rows: [0.1 * cp.sum_squares(W)],
    # These two leave no simplex QP, so they go to CVXPY as they are written.
    "hinge": lambda W, rows: [*zeros(W, rows), 0.1 * cp.sum(cp.pos(W - 0.6))],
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


@pytest.mark.parametrize("name", ["known zeros", "hinge"])
def test_rows_are_positions_in_the_fitted_table_even_if_some_have_no_weight(name):
    weights = np.arange(40) % 3
    model = fast(3, coefficient_rules=RULES[name], backend="osqp").fit(X, sample_weight=weights)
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


@pytest.mark.parametrize("name", ["ridge", "entropy"])
def test_the_bound_on_the_b_step_is_its_true_gain(name):
    model = fitted(name)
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
        (lambda W, rows: [cp.pos(cp.sum(W[:, 0]) - 0.9 * W.shape[0])], "ties rows"),
        (lambda W, rows: [cp.sum_squares(W - PRIOR)], r"as in prior\[rows\]"),
        (lambda W, rows: [cp.sum_squares(W[:5])], r"as in prior\[rows\]"),
        (lambda W, rows: [cp.Parameter(nonneg=True) * cp.sum_squares(W)], "has no value"),
        (lambda W, rows: [cp.sum_squares(W) + np.inf], "is finite"),
        (lambda W, rows: [cp.Variable() >= W], "creates a CVXPY variable"),
        (lambda W, rows: [cp.sum_squares(W) / W.shape[0]], "plain sum"),
        (lambda W, rows: [W <= 0.2], "no coefficients meet"),
        (lambda W, rows: [-cp.sum_squares(W)], "not convex"),
    ],
)
def test_bad_rules_are_refused(rules, words):
    with pytest.raises(InputError, match=words):
        fast(3, coefficient_rules=rules, backend="clarabel").fit(X)


@pytest.mark.parametrize(
    "rules",
    [
        lambda W, rows: [W[rows < 5, 0] == 0],
        lambda W, rows: [cp.multiply(IS_ABSENT[rows], W) == 0],
        lambda W, rows: [cp.multiply(IS_ABSENT, W) == 0],
        lambda W, rows: [cp.sum_squares(W - PRIOR[rows])],
        lambda W, rows: [W[:40, 0] == 0],
        lambda W, rows: [W[rows, 0] <= 0.5],
        lambda W, rows: [cp.sum(cp.pos(W[:3, 0] - 0.999))],
        lambda W, rows: (W[i, 0] == 0 for i, row in enumerate(rows) if row < 5),
    ],
)
@pytest.mark.parametrize("n_new", [1, 40])
def test_a_function_that_singles_out_rows_is_told_about_new_ones(rules, n_new):
    model = fast(3).fit(X).set_params(coefficient_rules=rules, backend="osqp")
    with pytest.raises(InputError, match="rows is None"):
        model.transform(X[:n_new])


def test_rules_may_be_written_row_by_row_in_nested_lists():
    def by_row(W, rows):
        return [[W[i] <= 0.7, 0.1 * cp.sum_squares(W[i])] for i in range(W.shape[0])]

    def at_once(W, rows):
        return [W <= 0.7, 0.1 * cp.sum_squares(W), np.float32(0)]

    model = fast(3).fit(X[:10]).set_params(backend="clarabel")
    first, second = (
        model.set_params(coefficient_rules=rules).transform(X[:4]) for rules in (by_row, at_once)
    )
    np.testing.assert_allclose(first, second, atol=1e-5)


@pytest.mark.parametrize("atom", [cp.kl_div, cp.rel_entr])
def test_a_prior_with_zeros_keeps_those_coefficients_at_zero(atom):
    prior = PRIOR * ~IS_ABSENT

    def as_written(W, rows):
        return [0.1 * cp.sum(atom(W, prior[rows]))]

    def spelt_out(W, rows):
        absent = IS_ABSENT[rows]
        return [W[absent] == 0, 0.1 * cp.sum(atom(W[~absent], prior[rows][~absent]))]

    model = fast(3, coefficient_rules=as_written, backend="clarabel", max_iter=99, tol=1e-5).fit(X)
    assert model.coefficients_[IS_ABSENT].max() < 1e-8
    found = verify(X, model, coefficient_rules=spelt_out, tol=1e-4)
    assert found.ok
    assert found.objective == pytest.approx(model.objective_, rel=1e-6)


def test_a_coefficient_of_zero_costs_nothing_in_a_cross_entropy_that_ignores_it():
    labels = np.eye(3)[np.arange(40) % 3]

    def rules(W, rows):
        return [-0.1 * cp.sum(cp.multiply(labels[rows], cp.log(W)))]

    Z = fast(3).fit(X).archetypes_
    found = verify(X, Z, labels, coefficient_rules=rules)
    assert found.objective == pytest.approx(np.square(X - labels @ Z).sum() / 40)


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


@pytest.mark.parametrize(
    "rules", [RULES["ridge"], RULES["hinge"], lambda W, rows: [W[:10, 0] == 0]]
)
def test_a_b_step_is_the_optimum_of_its_own_cvxpy_problem(rules):
    model = fast(3, coefficient_rules=rules, backend="osqp")
    step = next(model.iter_steps(X, sample_weight=1 + np.arange(40) % 2))
    assert step.to_cvxpy()[0].solve("CLARABEL") == pytest.approx(step.objective, rel=1e-6)


@pytest.mark.parametrize("limits", [lambda W: [], lambda W: [cp.abs(W) <= 2]], ids=["QP", "CVXPY"])
def test_one_heavy_row_does_not_cost_a_fit_its_certificate(limits):
    data, weights = planted(60, 4, 3, noise=0.01)[0], np.r_[1e3, np.ones(59)]
    model = fast(
        3,
        coefficient_rules=lambda W, rows: [1e-3 * cp.sum_squares(W), *limits(W)],
        backend="clarabel",
    )
    assert_optimal(model.fit(data, sample_weight=weights), data, sample_weight=weights)


@pytest.mark.parametrize("by_position", [False, True])
def test_a_solver_gets_many_rows_in_parts_unless_the_rule_needs_them_all(by_position, monkeypatch):
    data, corners = planted(3000, 3, 3, noise=0.2)
    sizes, run = [], CvxpyBackend.run

    def recording(self, problem, w, *arguments, **options):
        sizes.append(w.shape[0])
        return run(self, problem, w, *arguments, **options)

    def rules(W, rows):
        chosen = W[:5] if by_position else W[rows % 1400 < 5]
        return [cp.norm(chosen, axis=1) <= 0.6]

    monkeypatch.setattr(CvxpyBackend, "run", recording)
    options = {"backend": "clarabel", "fixed_archetypes": corners, "coefficient_rules": rules}
    model = fast(3, **options).fit(data)
    assert (max(sizes) == len(data)) == by_position

    W = cp.Variable((len(data), 3), nonneg=True)
    cost = cp.sum_squares(data - W @ corners) / len(data)
    direct = cp.Problem(
        cp.Minimize(cost), [cp.sum(W, axis=1) == 1, *rules(W, np.arange(len(data)))]
    )
    assert model.converged_
    assert model.objective_ == pytest.approx(direct.solve("CLARABEL"), rel=1e-6)


def test_a_hinge_on_the_first_rows_does_not_land_on_those_of_each_part():
    data, corners = planted(2100, 6, 4)
    data[2001:2011] = corners[0]

    def rules(W, rows):
        return [100 * cp.sum(cp.pos(W[:10, 0] - 0.9))]

    model = fast(4, backend="clarabel", fixed_archetypes=corners, coefficient_rules=rules).fit(data)
    assert model.coefficients_[2001:2011, 0].min() > 0.999
