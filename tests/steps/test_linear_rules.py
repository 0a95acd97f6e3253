"""Linear constraints and quadratic penalties on the coefficients, solved as plain simplex QPs.

The backend "active-set" refuses any other rule, so a fit with it has taken this path.
"""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import assume, given, strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

import aa_cvx
from aa_cvx import InputError, available_backends, verify
from aa_cvx.steps.rules.linear import Kind, polytope_vertices
from tests.direct_model import ACCURATE, DirectModel, assert_optimal
from tests.faulty_backends import shrunken_targets
from tests.problems import fast, planted

N = 30
X, _ = planted(N, 4, 3, noise=0.1)
PRIOR = np.random.default_rng(0).dirichlet([2, 2, 2], N)
WEIGHTS = np.arange(N) % 3


def cap(W, rows):
    return [W <= 0.7]


def cap_and_ridge(W, rows):
    return [W <= 0.7, 0.1 * cp.sum_squares(W), 0.05 * cp.sum(W[:, 0])]


def labels(W, rows):
    if rows is None:
        return [W <= 0.9]
    known = np.flatnonzero(rows % 4 == 1)
    return [W <= 0.9, W[known, rows[known] % 3] >= 0.6, 0.1 * cp.sum_squares(W - PRIOR[rows])]


def directly(rules, rows, Z, positions=None):
    """Solve a B-step in CVXPY, and return the coefficients."""
    W = cp.Variable((len(rows), len(Z)), nonneg=True)
    written = rules(W, positions)
    limits = [item for item in written if isinstance(item, cp.Constraint)]
    cost = cp.sum_squares(rows - W @ Z) + sum(i for i in written if isinstance(i, cp.Expression))
    cp.Problem(cp.Minimize(cost), [cp.sum(W, axis=1) == 1, *limits]).solve(**ACCURATE)
    return W.value


# Vertices


def by_brute_force(limits):
    """Try every k − 1 faces. Whole numbers keep singular systems apart from the others."""
    k = limits.shape[1]
    faces, found = np.r_[limits, -np.eye(k)], np.empty((0, k))
    for chosen in combinations(faces, k - 1):
        system = np.array([np.ones(k), *chosen])
        if abs(np.linalg.det(system)) > 0.5:
            point = np.linalg.solve(system, np.eye(k)[0])
            if (faces @ point).max() < 1e-9 and (cdist([point], found) > 1e-9).all():
                found = np.r_[found, [point]]
    return found


@st.composite
def small_limits(draw):
    """Small whole numbers make many limits meet in one vertex. Some come as equations."""
    k = draw(st.integers(2, 5))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    limits = rng.integers(-3, 3, (draw(st.integers(1, 5)), k))
    return 1.0 * np.r_[limits, -limits[: draw(st.integers(0, 1))]]


@given(small_limits())
def test_the_vertices_are_those_that_brute_force_finds(limits):
    found, expected = polytope_vertices(limits / 3), by_brute_force(limits)
    assert found.shape == expected.shape
    assert (cdist(found, expected).min(axis=0, initial=1) < 1e-12).all()


@given(small_limits())
def test_an_allowed_row_is_a_mix_of_at_most_k_vertices(limits):
    vertices, k = polytope_vertices(limits / 3), limits.shape[1]
    assume(len(vertices))
    W = np.random.default_rng(0).dirichlet(np.full(len(vertices), 0.2), 20) @ vertices
    mixes = Kind(limits / 3, vertices, np.zeros((k, k))).as_mixes(W)
    np.testing.assert_allclose(mixes @ vertices, W, atol=1e-10)
    assert mixes.min() >= 0
    assert np.count_nonzero(mixes, axis=1).max() <= k


@pytest.mark.parametrize(
    ("k", "limit", "count"),
    [(3, 0.7, 6), (3, 0.5, 3), (3, 1 / 3, 1), (3, 0.33, 0), (8, 0.4, 168), (10, 0.2, 252)],
)
def test_a_cap_has_one_vertex_for_each_way_to_fill_it(k, limit, count):
    vertices = polytope_vertices(np.eye(k) - limit)
    assert len(np.unique(vertices.round(9), axis=0)) == len(vertices) == count
    filled = np.clip(1 - limit * np.arange(k), 0, limit)
    np.testing.assert_allclose(-np.sort(-vertices), np.tile(filled, (count, 1)), atol=1e-14)


@pytest.mark.parametrize("noise", [1e-15, 1e-12, 1e-11])
def test_limits_that_nearly_coincide_lose_no_vertex(noise):
    exact, twice = by_brute_force(3 * np.eye(6) - 1), np.tile(np.eye(6) - 1 / 3, (2, 1))
    for seed in range(30):
        found = polytope_vertices(twice + noise * np.random.default_rng(seed).normal(size=(12, 6)))
        if found is None:  # It may give up, though not over mere rounding.
            assert noise > 1e-15
        else:
            assert cdist(found, exact).min(axis=0).max() < 1e-7


# Reading the rules

STRENGTH = cp.Parameter(nonneg=True, value=0.3)
NO_CAP_ON_THE_FIRST = np.where(np.c_[:N] < 5, [1e20, 0.9, 0.9], [1e20, 0.5, 0.9])


def for_the_whole_table(W, rows):
    assert len(rows) == N
    return [W <= 0.7]


FOR_ANY_ROW = {
    "cap": cap,
    "cap and ridge": cap_and_ridge,
    "equation": lambda W, rows: [W[:, 0] == 2 * W[:, 1]],
    "order": lambda W, rows: [W[:, :-1] >= W[:, 1:]],
    "one point": lambda W, rows: [W <= 1 / 3],
    "degenerate": lambda W, rows: [W <= 0.5, W[:, 0] + W[:, 1] >= 0.5, 2 * W <= 1],
    "met but for rounding": lambda W, rows: [W @ np.array([0.1 + 0.2, 0.3, 0.7 - 0.4]) == 0.3],
    "square of a difference": lambda W, rows: [cp.sum(cp.square(W[:, 0] - W[:, 1] - 0.2)) / 10],
    "reward": lambda W, rows: [-0.2 * cp.sum(W[:, 1]), cp.Constant(0.5 * W.shape[0])],
    "parameters": lambda W, rows: [STRENGTH * cp.sum_squares(W), W <= 1 - STRENGTH],
    "in a loop": lambda W, rows: [cp.quad_form(w, np.diag([0.1, 0.2, 0])) for w in W],
}
FOR_SOME_ROWS = {
    "labels": labels,
    "the first row": lambda W, rows: [W[rows == 0, 0] == 0.4],
    "the last row": lambda W, rows: [0.7 - 0.3 * (rows == N - 1)[:, None] >= W],
    "one equation": lambda W, rows: [W[rows != 7, 0] <= 0.01, W[rows == 7, 0] == 0.01],
    "beside a huge cap": lambda W, rows: [NO_CAP_ON_THE_FIRST[rows] >= W],
    "one row's slope": lambda W, rows: [cp.sum(W[:, 0] @ (3.0 * (rows == 7)))],
    "later rows' ridge": lambda W, rows: [cp.sum_squares(cp.multiply(np.c_[rows > 9], W))],
    "known mixes": lambda W, rows: [W[rows < 5] == PRIOR[rows[rows < 5]]],
    "the whole table": for_the_whole_table,
}
RULES = FOR_ANY_ROW | FOR_SOME_ROWS
ARCHETYPES = fast(3).fit(X).archetypes_


@pytest.mark.parametrize("name", RULES)
def test_a_b_step_is_that_of_cvxpy(name):
    model = fast(3, coefficient_rules=RULES[name], init=ARCHETYPES)
    step = next(model.iter_steps(X))
    expected = directly(RULES[name], X, step.archetypes, np.arange(N))
    np.testing.assert_allclose(step.weights, expected, atol=1e-4)
    assert step.to_cvxpy("model")[0].solve(**ACCURATE) == pytest.approx(step.objective, rel=1e-7)


@pytest.mark.parametrize("name", FOR_ANY_ROW)
def test_new_rows_are_mixed_as_cvxpy_mixes_them(name):
    model, new = fast(3).fit(X).set_params(coefficient_rules=RULES[name]), 1.5 * X[:8] + 0.2
    expected = directly(RULES[name], new, model.archetypes_)
    np.testing.assert_allclose(model.transform(new), expected, atol=1e-4)


def test_limits_count_alike_however_large_their_numbers():
    def uneven(W, rows):
        return [1e9 * W[:, 0] <= 7e8, 1e-9 * W[:, 1] <= 7e-10, W[:, 2] + 100 <= 100.7]

    model = fast(3).fit(X).set_params(coefficient_rules=uneven)
    np.testing.assert_allclose(model.transform(X), directly(cap, X, model.archetypes_), atol=1e-4)


def test_a_parameter_counts_with_the_value_that_it_has_now():
    limit = cp.Parameter(value=0.7)
    model = fast(3, coefficient_rules=lambda W, rows: [limit >= W]).fit(X)
    limit.value = 0.5
    assert model.transform(X).max() == pytest.approx(0.5)
    assert not verify(X, model).ok


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        (lambda W, rows: [cp.sum(W[:, 0]) <= 10], "ties rows"),
        (lambda W, rows: [cp.mean(W[:, 0]) <= 0.2], "ties rows"),
        (lambda W, rows: [W[:, 0] <= W[::-1, 1]], "ties rows"),
        (lambda W, rows: [W[rows == 20] == W[rows == 29]], "ties rows"),
        (lambda W, rows: [cp.sum_squares(W - cp.mean(W, axis=0, keepdims=True))], "ties rows"),
        (lambda W, rows: [cp.square(cp.sum(W[:, 0]))], "ties rows"),
        (lambda W, rows: [cp.mean(W[:, 0])], "plain sum"),
        (lambda W, rows: [cp.sum_squares(W), 1.0], "plain sum"),
        (lambda W, rows: [W <= 0.33], "no coefficients meet"),
        (lambda W, rows: [W <= 0.7, W[rows == 9, 0] >= 0.8], "no coefficients meet"),
        (lambda W, rows: [cp.sum(W, axis=1) == 2], "no coefficients meet"),
    ],
)
def test_ties_means_and_contradictions_are_refused(rules, words):
    with pytest.raises(InputError, match=words):
        fast(3, coefficient_rules=rules).fit(X)


@pytest.mark.parametrize(
    "rules",
    [
        lambda W, rows: [cp.norm(W, axis=1) <= 0.8],
        lambda W, rows: [-0.1 * cp.sum(cp.entr(W))],
        lambda W, rows: [0.1 * cp.sum(cp.huber(W, 0.3))],
        lambda W, rows: [0.1 * cp.sum(cp.pos(W - 0.5))],
        lambda W, rows: [0.1 * cp.sum(cp.power(W[:, 0] - 0.2, 1))],
        lambda W, rows: [W <= 0.3333333333],  # A miss that is within a solver's tolerance.
        lambda W, rows: [1e6 * cp.sum_squares(W[:, 0] - 0.2)],  # Its rounding would swamp the loss.
    ],
)
def test_other_rules_are_left_to_cvxpy(rules):
    model = fast(3, coefficient_rules=rules, init=ARCHETYPES)
    with pytest.raises(InputError, match="backend='clarabel'"):
        model.fit(X)
    step = next(model.set_params(backend="clarabel").iter_steps(X))
    np.testing.assert_allclose(step.weights, directly(rules, X, step.archetypes), atol=1e-3)


@pytest.mark.parametrize(
    ("rules", "is_left_to_cvxpy"),
    [
        (lambda W, rows: [0.05 * cp.sum(W[:, 0])], True),
        (lambda W, rows: [0.05 * cp.sum_squares(W[:, 0] - 0.2), W <= 0.7], False),
        (lambda W, rows: [cp.sum_squares(W[rows < 9] - np.eye(5)[rows[rows < 9] % 5])], False),
    ],
)
def test_penalties_with_more_archetypes_than_dimensions(rules, is_left_to_cvxpy):
    model = fast(5, coefficient_rules=rules, init=X[:5, :2], tol=1e-5)
    if is_left_to_cvxpy:
        with pytest.raises(InputError, match="backend='clarabel'"):
            model.fit(X[:, :2])
        model.set_params(backend="clarabel")
    step = next(model.iter_steps(X[:, :2]))
    assert step.to_cvxpy("model")[0].solve(**ACCURATE) == pytest.approx(step.objective, rel=1e-5)


@pytest.mark.parametrize("backend", ["active-set", "osqp"])
def test_a_linear_penalty_beside_a_column_of_totals(backend):
    def rules(W, rows):
        return [0.05 * cp.sum(W[:, 0]), W <= 0.8]

    flat = np.c_[X[:, :2], X[:, :2].sum(axis=1)]
    assert_optimal(fast(4, coefficient_rules=rules, backend=backend).fit(flat), flat)


# Fits and their certificates

TERMS = {
    "alone": ({}, {}),
    "weights": ({}, {"sample_weight": WEIGHTS}),
    "standardize": ({"standardize": True}, {"entry_weight": np.arange(1, 5)}),
    "alpha": ({"alpha": 0.1}, {}),
    "fixed": ({"fixed_archetypes": 2 * X[:1]}, {}),
}


@pytest.mark.parametrize("rules", [cap_and_ridge, labels])
@pytest.mark.parametrize("term", TERMS)
def test_a_fit_is_optimal_in_the_direct_model(term, rules):
    options, weights = TERMS[term]
    model = fast(3, coefficient_rules=rules, **options).fit(X, **weights)
    assert_optimal(model, X, **weights)
    assert verify(X, model, **weights).ok


def test_huber_takes_constraints_this_way_and_leaves_penalties_to_cvxpy():
    assert_optimal(fast(3, coefficient_rules=cap, loss="huber").fit(X), X)
    with pytest.raises(InputError, match="backend='clarabel'"):
        fast(3, coefficient_rules=cap_and_ridge, loss="huber").fit(X)


@pytest.mark.parametrize("backend", ["active-set", "osqp"])
def test_a_row_of_no_data_codes_does_not_blur_the_others(backend):
    coded, options = np.r_[X, np.full((1, 4), -1e9)], {"backend": backend, "init": ARCHETYPES}
    expected = fast(3, coefficient_rules=cap, **options).fit(X)
    model = fast(3, coefficient_rules=cap, **options).fit(coded, sample_weight=[1] * N + [0])
    assert model.converged_
    assert model.objective_ == pytest.approx(expected.objective_, rel=1e-6)
    np.testing.assert_allclose(model.transform(coded)[:N], model.transform(X), atol=1e-9)


def test_new_rows_are_certified_under_a_penalty_that_dwarfs_their_loss():
    model = fast(3).fit(X).set_params(coefficient_rules=lambda W, rows: [1e9 * cp.sum_squares(W)])
    np.testing.assert_allclose(model.transform(X), 1 / 3, atol=1e-7)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_do_not_matter(unit):
    def in_units(W, rows):
        limit, *penalties = cap_and_ridge(W, rows)
        return [limit, unit**2 * sum(penalties)]

    expected = fast(3, coefficient_rules=cap_and_ridge).fit(X)
    model = fast(3, coefficient_rules=in_units).fit(unit * (X + 100))
    assert model.converged_
    assert model.objective_ == pytest.approx(unit**2 * expected.objective_, rel=1e-6)


@pytest.mark.parametrize(
    ("rules", "options"),
    [(cap, {}), (cap, {"loss": "huber"}), (cap_and_ridge, {"alpha": 0.1}), (labels, {})],
)
def test_the_bounds_on_the_b_step_are_its_true_gain(rules, options):
    model = fast(3, coefficient_rules=rules, **options).fit(X, sample_weight=WEIGHTS)
    elsewhere = directly(rules, X[::-1], model.archetypes_, np.arange(N))
    model.coefficients_ = 0.8 * model.coefficients_ + 0.2 * elsewhere
    direct = DirectModel(model, X, sample_weight=WEIGHTS)
    objective, _, gains = direct.judge(model.coefficients_, model.archetypes_)
    found = verify(X, model, sample_weight=WEIGHTS)
    assert found.is_feasible
    assert not found.ok
    assert found.objective == pytest.approx(objective, rel=1e-9)
    assert found.b_gap == pytest.approx(gains[0], rel=1e-5)
    assert found.row_gaps.sum() == pytest.approx(gains[0], rel=1e-5)


@pytest.mark.filterwarnings("ignore::aa_cvx.SolverWarning")
@pytest.mark.parametrize("rules", [cap, cap_and_ridge, labels])
def test_a_backend_that_never_moves_cannot_make_the_bound_too_small(rules):
    model = fast(3, coefficient_rules=rules).fit(X)
    model.coefficients_ = directly(rules, X[::-1], model.archetypes_, np.arange(N))
    gain = DirectModel(model, X).judge(model.coefficients_, model.archetypes_)[2][0]
    found = verify(X, model, backend=lambda qp: np.full(qp.shape, np.nan))
    assert gain <= found.b_gap < np.inf


def test_one_coefficient_beyond_its_limit_fails_the_audit():
    model = fast(3, coefficient_rules=cap).fit(X)
    row, column = np.unravel_index(model.coefficients_.argmax(), (N, 3))
    model.coefficients_[row] += 1e-4 * (np.eye(3)[column] - model.coefficients_[row])
    found = verify(X, model)
    assert not found.is_feasible
    assert found.infeasibility == pytest.approx(3e-5)


@pytest.mark.filterwarnings("ignore::aa_cvx.SolverWarning")
def test_wrong_coefficients_for_new_rows_are_not_certified():
    model = fast(3, coefficient_rules=cap).fit(X).set_params(backend=shrunken_targets, raw=True)
    with pytest.warns(aa_cvx.NotCertifiedWarning):
        model.transform(X)


# Backends and data


@pytest.fixture(scope="module")
def fitted():
    return fast(3, coefficient_rules=cap_and_ridge).fit(X)


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize("backend", sorted(set(available_backends()) - {"gradient-flow"}))
def test_every_backend_finds_the_same_fit(backend, raw, fitted):
    options = {"backend": backend, "raw": raw, "tol": 1e-5, "init": fitted.archetypes_ + 0.01}
    model = fast(3, coefficient_rules=cap_and_ridge, **options).fit(X)
    assert model.converged_
    assert model.objective_ == pytest.approx(fitted.objective_, rel=1e-4)
    assert model.coefficients_.max() <= 0.7 + 1e-11


@pytest.mark.parametrize("assistance", [{}, {"backend_only": True}, {"raw": True}], ids=str)
@pytest.mark.parametrize("backend", ["osqp", "clarabel", "projected-gradient", "active-set"])
def test_a_polytope_of_many_vertices(backend, assistance):
    def rules(W, rows):
        return [W <= 0.3, 0.01 * cp.sum_squares(W)]  # That leaves 140 vertices.

    data = planted(12, 8, 7)[0]
    model = fast(7, coefficient_rules=rules, backend=backend, init=data[:7], **assistance)
    step = next(model.iter_steps(data))
    assert step.to_cvxpy("model")[0].solve(**ACCURATE) == pytest.approx(step.objective, rel=1e-6)


@pytest.mark.parametrize("kind", ["sparse", "mapped", "Dask"])
def test_every_kind_of_data_gives_the_same_fit(kind, fitted, tmp_path):
    if kind == "Dask":
        data = pytest.importorskip("dask.array").from_array(X, ((0, 11, 1, 18), 4))
    elif kind == "mapped":
        np.save(tmp_path / "X.npy", X)
        data = np.load(tmp_path / "X.npy", mmap_mode="r")
    else:
        data = sparse.csr_array(X)
    model = fast(3, coefficient_rules=cap_and_ridge).fit(data)
    assert model.objective_ == pytest.approx(fitted.objective_, rel=1e-6)
    np.testing.assert_allclose(model.coefficients_, fitted.coefficients_, atol=1e-3)
    np.testing.assert_allclose(model.transform(data), model.coefficients_, atol=1e-5)


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        (labels, "the same for all rows"),
        (lambda W, rows: [W <= 0.2], "no coefficients meet"),
    ],
)
def test_dask_data_refuses_a_rule_for_the_true_reason(rules, words):
    data = pytest.importorskip("dask.array").from_array(X, (11, -1))
    with pytest.raises(InputError, match=words):
        fast(3, coefficient_rules=rules).fit(data)


def test_labels_land_on_their_rows_in_every_block():
    data = planted(3000, 400, 3, noise=0.01)[0]

    def rules(W, rows):
        return [W[rows % 1000 == 999, 0] == 0.25]

    step = next(fast(3, coefficient_rules=rules, init=data[:3]).iter_steps(data))
    assert np.flatnonzero(np.abs(step.weights[:, 0] - 0.25) < 1e-12).tolist() == [999, 1999, 2999]


def test_a_large_table_passes_through_subsamples():
    data = planted(4000, 4, 3, noise=0.1)[0]
    model = fast(3, coefficient_rules=cap).fit(data)
    assert model.converged_
    expected = directly(cap, data[::100], model.archetypes_)
    np.testing.assert_allclose(model.coefficients_[::100], expected, atol=1e-4)


def test_a_saved_model_passes_its_audit_once_the_rules_are_back(fitted, tmp_path):
    fitted.save(tmp_path / "model")
    loaded = aa_cvx.load(tmp_path / "model").set_params(coefficient_rules=cap_and_ridge)
    np.testing.assert_array_equal(loaded.transform(X), fitted.transform(X))
    assert verify(X, loaded).ok


@pytest.mark.parametrize("rules", [cap_and_ridge, labels])
def test_a_fit_goes_on_from_its_checkpoint(rules, tmp_path):
    model = fast(3, coefficient_rules=rules, init=X[:3], max_iter=2, checkpoint=tmp_path / "state")
    with pytest.warns(ConvergenceWarning):
        model.fit(X)
    model.set_params(max_iter=500).fit(X)
    assert model.history_[0].archetypes is None  # That iteration was not run again.
    assert_optimal(model, X)


@pytest.mark.parametrize("rules", [cap_and_ridge, labels])
def test_the_reference_checks_every_b_step(rules):
    check = fast(3, coefficient_rules=rules, cross_check="all", tol=1e-5).fit(X).cross_check_
    assert check.ok
    assert np.isfinite(check.b_step)
    assert set(check.steps.verdicts[check.steps.is_b_step]) == {"agrees"}


@pytest.mark.filterwarnings("ignore")
def test_the_reference_finds_a_faulty_backends_b_steps():
    options = {"backend": shrunken_targets, "raw": True, "max_iter": 2, "init": ARCHETYPES}
    steps = fast(3, coefficient_rules=cap, cross_check="all", **options).fit(X).cross_check_.steps
    assert set(steps.verdicts[steps.is_b_step]) == {"disagrees"}
