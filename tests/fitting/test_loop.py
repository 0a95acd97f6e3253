import inspect
import warnings
from itertools import islice
from traceback import walk_stack

import cvxpy as cp
import numpy as np
import osqp
import pytest
from hypothesis import given, settings, strategies as st
from scipy import sparse
from scipy.spatial import ConvexHull
from sklearn.exceptions import ConvergenceWarning

from aa_cvx import ArchetypalAnalysis, SimplexQP, a_step, available_backends, iter_steps, solve
from aa_cvx.fitting.history import Iteration, extended
from tests import oracles
from tests.problems import fast, planted

X, _ = planted(50, 4, 3, noise=0.2)


def true_gains(model, X, weights=None):
    Z, W, alpha = model.archetypes_, model.coefficients_, model.alpha
    value = oracles.objective(X, Z, W, alpha, weights)
    b_gain = value - oracles.objective(X, Z, oracles.best_coefficients(X, Z), alpha, weights)
    least = [oracles.best_archetype(X, Z, W, j, alpha, weights)[1] for j in range(len(Z))]
    return b_gain, value - np.array(least)


def the_papers_iterates(X, Z, alpha):
    """Alternate over the objective as the paper writes it, with no algebra of ours."""
    (n, _), k = X.shape, len(Z)

    def minimiser(weights, W, Z):
        spread = Z - np.ones((k, k)) / k @ Z
        objective = cp.sum_squares(X - W @ Z) / n + alpha / k * cp.sum_squares(spread)
        simplex = [weights >= 0, cp.sum(weights, axis=1) == 1]
        cp.Problem(cp.Minimize(objective), simplex).solve(**oracles.TIGHT)
        return weights.value

    while True:
        W = cp.Variable((n, k))
        W = minimiser(W, W, Z)
        yield Z
        for j in range(k):
            a = cp.Variable((1, n))
            moved = cp.vstack([a @ X if i == j else Z[[i]] for i in range(k)])
            Z = np.vstack([Z[:j], minimiser(a, W, moved) @ X, Z[j + 1 :]])
            yield Z


@pytest.mark.parametrize("backend", ["active-set", "osqp"])
@pytest.mark.parametrize("alpha", [0, 0.4])
def test_plain_alternation_is_the_papers(alpha, backend):
    start = 3 * X[:3]  # Outside the hull.
    options = {"alpha": alpha, "backend": backend, "init": start, "accelerate": False, "tol": 1e-10}
    theirs = list(islice(the_papers_iterates(X, start, alpha), 4 * 8))
    ours = list(islice(iter_steps(X, 3, **options), 4 * 8))
    np.testing.assert_allclose([step.archetypes for step in ours], theirs, atol=1e-5)

    with pytest.warns(ConvergenceWarning, match="max_iter=8"):
        model = ArchetypalAnalysis(3, max_iter=8, **options).fit(X)
    by_first_column = np.argsort(theirs[-1][:, 0])
    for iteration, Z in zip(model.history_, theirs[3::4], strict=True):
        np.testing.assert_allclose(iteration.archetypes, Z[by_first_column], atol=1e-5)


@pytest.mark.parametrize("n", [50, 9000])
@pytest.mark.parametrize("options", [{}, {"accelerate": False, "n_init": 1, "tol": 1e-3}])
def test_osqp_is_at_most_twenty_of_our_frames_from_fit(n, options, monkeypatch):
    def counted(*arguments, **settings):
        modules = [frame.f_globals["__name__"] for frame, _ in walk_stack(inspect.currentframe())]
        depths.append(sum(module.startswith("aa_cvx.") for module in modules))
        return run_osqp(*arguments, **settings)

    run_osqp, depths = osqp.OSQP.solve, []
    monkeypatch.setattr(osqp.OSQP, "solve", counted)
    ArchetypalAnalysis(3, random_state=0, **options).fit(planted(n, 4, 3, noise=0.2)[0])
    assert 10 < max(depths) <= 20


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


def test_an_archetype_can_mix_more_rows_than_a_gram_matrix_holds():
    data = sparse.eye_array(1500, format="csr")  # One archetype is the mean of all the rows.
    model = fast(1).fit(data)
    assert model.converged_
    assert model.objective_ == pytest.approx(1 - 1 / 1500, rel=1e-7)
    assert model.sparse_arch_coefficients_.nnz > 1400


def test_history_holds_every_iteration():
    model = fast(3).fit(X)
    assert len(model.history_) == model.n_iter_
    assert model.history_[-1].objective == model.objective_
    np.testing.assert_array_equal(model.history_[-1].archetypes, model.archetypes_)


def test_a_long_history_of_wide_archetypes_is_thinned_evenly():
    history = ()
    for number in range(20):
        history = extended(history, Iteration(-number, X), size=2**20)
    assert [step.objective for step in history] == [-number for number in range(20)]
    assert [n for n, step in enumerate(history) if step.archetypes is not None] == [0, 4, 8, 12, 16]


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
