from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from scipy.spatial import ConvexHull

import aa_cvx
from aa_cvx import SimplexQP, b_step, solve
from aa_cvx.model.peeling import peeled_rows
from tests import oracles
from tests.problems import fast, planted

X, CORNERS = planted(60, 5, 3, noise=0.1)
WEIGHTS = np.arange(60) % 4


def with_outliers(data, count, size=15):
    spoiled = data.copy()
    spoiled[:count] = size * np.random.default_rng(1).normal(size=(count, data.shape[1]))
    return spoiled


def error(model, corners):
    return np.linalg.norm(model.archetypes_[:, None] - corners, axis=2).min(axis=0).max()


def assert_blocks_optimal(model, data, weights, places, hull=None):
    Z, W = model.archetypes_, model.coefficients_
    value = oracles.objective(data, Z, W, model.alpha, weights)
    assert model.objective_ == pytest.approx(value, rel=1e-9)
    for j in places:
        least = oracles.best_archetype(data, Z, W, j, model.alpha, weights, hull)[1]
        assert value == pytest.approx(least, rel=2e-7)


@pytest.mark.parametrize("init", ["aa++", "furthest-sum", "random", X[:3]])
def test_fixed_archetypes_stay_while_the_rest_are_learned(init):
    outside = 1.5 * CORNERS[:1]
    model = fast(3, fixed_archetypes=outside, alpha=0.05, init=init).fit(X, sample_weight=WEIGHTS)
    np.testing.assert_array_equal(model.archetypes_[:1], outside)
    assert_blocks_optimal(model, X, WEIGHTS, [1, 2])
    assert SimplexQP(X[WEIGHTS > 0], outside).certify(model.arch_coefficients_[0, WEIGHTS > 0]).ok


def test_all_archetypes_fixed_is_one_b_step():
    model = fast(3, fixed_archetypes=CORNERS).fit(X)
    np.testing.assert_allclose(
        model.coefficients_, oracles.best_coefficients(X, CORNERS), atol=1e-4
    )


def test_fixed_archetypes_pass_through_subsamples():
    data, corners = planted(4000, 5, 3)
    assert error(fast(3, fixed_archetypes=corners[0], n_init=3).fit(data), corners) < 0.15


def test_relax_is_the_model_on_the_inflated_hull():
    model = fast(3, relax=0.3, alpha=0.002).fit(X, sample_weight=WEIGHTS)
    mean = np.average(X, axis=0, weights=WEIGHTS)
    inflated = mean + 1.3 * (X - mean)
    np.testing.assert_allclose(model.arch_coefficients_ @ inflated, model.archetypes_, atol=1e-12)
    assert_blocks_optimal(model, X, WEIGHTS, range(3), inflated[WEIGHTS > 0])


def test_relax_helps_without_pure_samples():
    data, corners = planted(1000, 8, 3, noise=0.002, concentration=1)
    mixes = np.linalg.lstsq(corners.T, data.T)[0].T
    data = data[mixes.max(axis=1) < 0.8]
    assert error(fast(3, relax=0.45).fit(data), corners) < error(fast(3).fit(data), corners) / 2


def test_huber_block_is_the_optimum_of_the_model_written_in_cvxpy():
    data, shares = with_outliers(X, 3, size=4), oracles.shares_of(60, WEIGHTS)
    model = fast(3, loss="huber", huber_threshold=0.3, alpha=0.01, tol=1e-10)
    Z, W = model.fit(data, sample_weight=WEIGHTS).archetypes_, model.coefficients_
    distances = np.linalg.norm(data - W @ Z, axis=1)
    np.testing.assert_allclose(model.huber_weights_, np.minimum(1, 0.3 / distances))
    assert model.rss_ == pytest.approx(WEIGHTS @ distances**2)
    assert (np.diff([step.objective for step in model.history_]) <= 0).all()
    for j in range(3):
        w = cp.Variable(45, nonneg=True)
        moved = cp.vstack([w @ data[WEIGHTS > 0] if i == j else Z[i] for i in range(3)])
        loss = shares @ cp.huber(cp.norm(data - W @ moved, axis=1), 0.3)
        cost = loss + 0.01 / 3 * cp.sum_squares((np.eye(3) - 1 / 3) @ moved)
        least = cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1]).solve(solver="CLARABEL")
        assert model.objective_ == pytest.approx(least, rel=1e-6)


def test_huber_with_a_huge_threshold_is_the_plain_fit():
    model = fast(3, loss="huber", huber_threshold=1e6, init=X[:3]).fit(X)
    assert model.objective_ == pytest.approx(fast(3, init=X[:3]).fit(X).objective_, rel=1e-7)


@pytest.mark.parametrize("options", [{"loss": "huber"}, {"peel": 0.02}])
def test_robust_fits_resist_outliers_and_mark_them(options):
    data, corners = planted(1000, 10, 3)
    data = with_outliers(data, 10, size=5)
    model = fast(3, n_init=6, **options).fit(data)
    assert error(model, corners) < 0.1 < 0.2 < error(fast(3, n_init=6).fit(data), corners)
    marked = model.peeled_ if "peel" in options else model.huber_weights_ < 0.2
    assert marked[:10].all()
    assert marked.sum() <= 20


def test_default_huber_threshold_follows_the_units():
    first, second = (fast(3, loss="huber").fit(X * factor) for factor in (1, 1e6))
    assert second.huber_threshold_ == pytest.approx(1e6 * first.huber_threshold_)


@pytest.mark.parametrize("embedding", [np.eye(2), np.arange(10.0).reshape(2, 5) ** 2])
def test_peeling_a_plane_removes_whole_layers(embedding):
    points = np.random.default_rng(0).normal(size=(200, 2))
    first = ConvexHull(points).vertices
    rest = np.delete(np.arange(200), first)
    layers = {*first, *rest[ConvexHull(points[rest]).vertices]}
    assert (
        set(np.flatnonzero(peeled_rows(points @ embedding, None, len(layers) / 200, False)))
        == layers
    )


def test_peeled_fit_is_the_fit_without_those_rows():
    model = fast(3, peel=0.1, alpha=0.01).fit(X, sample_weight=WEIGHTS)
    assert 0.1 * WEIGHTS.sum() - 3 < WEIGHTS[model.peeled_].sum() <= 0.1 * WEIGHTS.sum()
    assert_blocks_optimal(model, X, WEIGHTS * ~model.peeled_, range(3))


@pytest.mark.parametrize("seed", range(6))
def test_archetypoids_match_exhaustive_search(seed):
    rng = np.random.default_rng(seed)
    data, weights, alpha = (
        rng.normal(size=(13, 3)),
        rng.permutation(np.arange(13)),
        0.1 * (seed % 2),
    )

    def value(rows):
        Z = data[list(rows)]
        return oracles.objective(
            data, Z, solve(b_step(data, Z), "active-set").weights, alpha, weights
        )

    best = min(combinations(np.flatnonzero(weights), 3), key=value)
    model = fast(3, archetypoids=True, alpha=alpha, n_init=4).fit(data, sample_weight=weights)
    assert sorted(model.archetypoid_rows_) == list(best)
    assert model.objective_ == pytest.approx(value(best))
    np.testing.assert_array_equal(model.archetypes_, data[model.archetypoid_rows_])


def test_archetypoids_of_many_rows_beat_the_nearest_rows():
    data = np.random.default_rng(0).normal(size=(500, 6))
    fitted, model = fast(4).fit(data), fast(4, archetypoids=True).fit(data)
    nearest = np.linalg.norm(data - fitted.archetypes_[:, None], axis=2).argmin(axis=1)
    assert model.objective_ < solve(b_step(data, data[nearest]), "active-set").objective / 500
    oracles.assert_consistent(model, data)


def test_variants_combine_and_are_saved(tmp_path):
    options = {"loss": "huber", "peel": 0.05, "fixed_archetypes": CORNERS[:1], "archetypoids": True}
    model = fast(3, alpha=0.01, **options).fit(X, sample_weight=WEIGHTS)
    assert not (model.peeled_ | (WEIGHTS == 0))[model.archetypoid_rows_].any()
    model.save(tmp_path / "model")
    loaded = aa_cvx.load(tmp_path / "model")
    for name in "archetypes_", "huber_weights_", "huber_threshold_", "peeled_", "archetypoid_rows_":
        np.testing.assert_array_equal(getattr(loaded, name), getattr(model, name))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"peel": 2}, "peel=0.02"),
        ({"peel": -0.1}, "peel must be"),
        ({"relax": -1}, "relax must be"),
        ({"loss": "l1"}, "squared, huber"),
        ({"huber_threshold": 1}, "without loss='huber'"),
        ({"loss": "huber", "huber_threshold": 0}, "positive"),
        ({"fixed_archetypes": X[:4]}, "counts them too"),
        ({"fixed_archetypes": X[:1, :2]}, "5 columns"),
        ({"archetypoids": True, "relax": 0.1}, "cannot go with"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        fast(3, **options).fit(X)
