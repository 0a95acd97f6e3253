import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.spatial import ConvexHull
from sklearn.exceptions import ConvergenceWarning

from aa_cvx import SimplexQP, a_step, available_backends, iter_steps, solve
from aa_cvx.backends import ActiveSet
from aa_cvx.data import LocalData
from aa_cvx.fitting import history
from aa_cvx.fitting.settings import Settings
from aa_cvx.model.model import Model
from aa_cvx.model.problem import Problem
from aa_cvx.model.steps import archetype
from aa_cvx.search.race import Race
from tests import oracles
from tests.problems import fast, planted

X, _ = planted(50, 4, 3, noise=0.2)


def true_gains(model, X, weights=None):
    Z, W, alpha = model.archetypes_, model.coefficients_, model.alpha
    value = oracles.objective(X, Z, W, alpha, weights)
    b_gain = value - oracles.objective(X, Z, oracles.best_coefficients(X, Z), alpha, weights)
    least = [oracles.best_archetype(X, Z, W, j, alpha, weights)[1] for j in range(len(Z))]
    return b_gain, value - np.array(least)


@pytest.mark.parametrize("alpha", [0, 0.4])
def test_plain_alternation_is_the_papers(alpha):
    Z = 3 * X[:3]  # Outside the hull.
    with pytest.warns(ConvergenceWarning, match="max_iter=4"):
        model = fast(3, init=Z, alpha=alpha, accelerate=False, max_iter=4).fit(X)
    for step in model.history_[:-1]:
        W = oracles.best_coefficients(X, Z)
        for j in range(3):
            Z[j], value = oracles.best_archetype(X, Z, W, j, alpha)
        assert step.objective == pytest.approx(value, rel=1e-5)
        np.testing.assert_allclose(np.sort(step.archetypes, axis=0), np.sort(Z, axis=0), atol=1e-3)


@settings(max_examples=15)
@given(
    st.integers(0, 10**6),
    st.integers(1, 5),
    st.sampled_from([0, 0.2]),
    st.sampled_from([1, 3, 5000]),
)
def test_certificate_bounds_what_each_block_truly_gains(seed, k, alpha, max_iter):
    rng = np.random.default_rng(seed)
    data, weights = rng.normal(size=(30, 3)), rng.permutation(np.arange(30) % 3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = fast(k, alpha=alpha, max_iter=max_iter, random_state=seed)
        certificate = model.fit(data, sample_weight=weights).certificate_
    assert model.converged_ == certificate.ok == (not caught)
    b_gain, a_gains = true_gains(model, data, weights)
    assert b_gain <= certificate.b_gap + 1e-9
    assert (a_gains <= certificate.a_gaps + 1e-9).all()
    assert (certificate.a_gaps <= a_gains + certificate.threshold).all()
    assert (np.diff([step.objective for step in model.history_]) <= 0).all()


@pytest.mark.parametrize("backend", [b for b in available_backends() if b != "gradient-flow"])
def test_every_backend_reaches_the_same_fit(backend):
    model = fast(3, backend=backend, init=X[:3]).fit(X)
    oracles.assert_consistent(model, X)
    assert model.objective_ == pytest.approx(fast(3, init=X[:3]).fit(X).objective_, rel=1e-6)


def test_gradient_flow_ends_uncertified():
    with pytest.warns(ConvergenceWarning):
        assert not fast(3, backend="gradient-flow", max_iter=10).fit(X).converged_


def test_extrapolation_saves_iterations():
    data = np.random.default_rng(0).normal(size=(800, 2))
    quick, plain = (fast(3, init=data[:3], accelerate=on).fit(data) for on in (True, False))
    assert quick.n_iter_ < plain.n_iter_ / 2


def test_a_start_from_a_finished_fit_stays_there():
    first = fast(3).fit(X)
    second = fast(3, init=first.archetypes_[::-1]).fit(X)
    assert second.n_iter_ <= 4
    assert second.objective_ <= first.objective_
    np.testing.assert_allclose(second.archetypes_, first.archetypes_, atol=2e-3)


def test_unused_archetypes_are_put_to_work():
    model = fast(3, init=np.tile(X[0], (3, 1))).fit(X)
    assert model.objective_ == pytest.approx(fast(3, n_init=5).fit(X).objective_, rel=1e-5)


def test_no_solver_sees_a_whole_a_step():
    sizes = []

    def spy(qp):
        sizes.append(len(qp.points))
        return solve(qp, "active-set").weights

    fast(3, backend=spy).fit(planted(5000, 4, 3)[0])
    assert 3 < max(sizes) < 64


def test_mixed_columns_reach_the_fit_that_gram_matrices_do(monkeypatch):
    data = np.random.default_rng(0).normal(size=(120, 200))
    expected = fast(2, init=data[:2]).fit(data)
    assert np.diff(expected.sparse_arch_coefficients_.indptr).max() > 30
    monkeypatch.setattr(archetype, "_MOST_GRAM_ROWS", 30)
    model = fast(2, init=data[:2]).fit(data)
    oracles.assert_consistent(model, data)
    assert model.objective_ == pytest.approx(expected.objective_, rel=1e-6)


def test_history_holds_every_iteration_and_thins_wide_archetypes(monkeypatch):
    model = fast(3).fit(X)
    assert len(model.history_) == model.n_iter_
    assert model.history_[-1].objective == model.objective_
    np.testing.assert_array_equal(model.history_[-1].archetypes, model.archetypes_)
    monkeypatch.setattr(history, "_MOST_VALUES", 3 * model.archetypes_.size)
    thinned = fast(3).fit(X).history_
    assert [step.objective for step in thinned] == [step.objective for step in model.history_]
    assert 2 <= sum(step.archetypes is not None for step in thinned) <= 6


@pytest.mark.parametrize(("n", "d", "k"), [(60, 8, 3), (400, 300, 4), (40, 300, 4), (40, 900, 4)])
def test_floor_is_the_residual_of_pca(n, d, k):
    data, _ = planted(n, d, k, noise=0.3)
    variances = np.linalg.svd(data - data.mean(axis=0), compute_uv=False) ** 2 / n
    model = fast(k).fit(data)
    oracles.assert_consistent(model, data)
    assert model.certificate_.lower_bound == pytest.approx(variances[k - 1 :].sum(), rel=1e-8)


def test_steps_are_the_fits_own_subproblems():
    steps = list(
        iter_steps(X, 3, alpha=0.1, backend="active-set", accelerate=False, random_state=0)
    )
    model = fast(3, alpha=0.1, accelerate=False).fit(X)
    assert [step.kind for step in steps] == ["B", "A", "A", "A"] * model.n_iter_
    assert steps[3].objective == pytest.approx(model.history_[0].objective)
    b, a = steps[4:6]
    assert b.qp.certify(b.weights).ok
    np.testing.assert_allclose(a.qp.targets, a_step(X, b.archetypes, b.weights, 0, 0.1).targets)
    whole = np.zeros(len(X))
    whole[a.working_set] = a.weights[0]
    assert SimplexQP(X, a.qp.targets).certify(whole).ok
    assert a.objective == pytest.approx(oracles.objective(X, a.archetypes, b.weights, 0.1))


@pytest.mark.parametrize("seed", range(4))
def test_no_archetype_is_wasted_inside_the_others(seed):
    square = np.random.default_rng(0).random((400, 2))
    model = fast(8, random_state=seed).fit(square)
    assert len(ConvexHull(model.archetypes_).vertices) == 8
    assert (np.diff([step.objective for step in model.history_]) <= 0).all()


@pytest.mark.parametrize("alpha", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("init", ["aa++", X[:3]])
def test_a_huge_penalty_gathers_the_archetypes_at_the_mean(alpha, init):
    model = fast(3, alpha=alpha, init=init).fit(X)
    assert np.abs(model.archetypes_ - X.mean(axis=0)).max() < 10 / alpha + 1e-3
    assert model.n_iter_ < 50


def test_cross_check_is_reported():
    assert fast(3).fit(X).cross_check_ is None
    model = fast(3, cross_check=True).fit(X)
    assert model.cross_check_.largest_disagreement <= model.certificate_.threshold


def test_a_state_is_never_changed_and_can_be_stepped_again():
    problem = Problem.of(Model.of(3, 4, alpha=0.1), LocalData.of(X, None))
    descent = Race(problem, Settings(ActiveSet(), "aa++", 1, True, 100, 1e-7), 0).only_start()
    states = [(state, pickle.dumps(state.archetypes)) for state in descent.iterations()]
    assert all(pickle.dumps(state.archetypes) == before for state, before in states)
    descent.state = states[2][0]
    again = [state.objective for state in descent.iterations()]
    np.testing.assert_allclose(again, [state.objective for state, _ in states[3:]], rtol=1e-9)
