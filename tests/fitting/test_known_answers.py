import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_digits, load_wine

from aa_cvx import ArchetypalAnalysis
from tests import oracles
from tests.problems import fast, planted, standardized


def disk():
    r, t = np.random.default_rng(0).random((2, 30000))
    return np.sqrt(r)[:, None] * np.c_[np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)]


def normal():
    return np.random.default_rng(0).normal(size=(30000, 2)) * np.sqrt(10)


BEST_KNOWN = {
    "wine": (lambda: standardized(load_wine().data), 4, 0.3829844),
    "breast cancer": (lambda: standardized(load_breast_cancer().data), 6, 0.2395707),
    "raw breast cancer": (lambda: load_breast_cancer().data, 5, 0.0012356),
    "digits": (lambda: load_digits().data, 10, 0.4317512),
    "disk": (disk, 3, 0.0689005),
    "normal": (normal, 3, 0.0050759),
}


@pytest.mark.parametrize("name", BEST_KNOWN)
def test_several_starts_reach_the_best_known_fit(name):
    load, k, best = BEST_KNOWN[name]
    X = load()
    models = [fast(k, n_init="auto", random_state=seed).fit(X) for seed in range(3)]
    oracles.assert_consistent(models[0], X)
    assert np.median([1 - m.explained_variance_ratio_ for m in models]) == pytest.approx(best, 0.01)


def test_the_default_fit_reaches_it_too_and_prints_nothing(capfd):
    load, k, best = BEST_KNOWN["wine"]
    model = ArchetypalAnalysis(k, random_state=0).fit(load())
    oracles.assert_consistent(model, load())
    assert 1 - model.explained_variance_ratio_ == pytest.approx(best, rel=1e-5)
    assert 0 < model.b_step_work_.backend_share < 1
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("backend", ["osqp", "active-set"])
def test_one_archetype_is_the_mean(backend):
    X, _ = planted(60, 5, 3)
    weights = np.arange(60.0)
    model = fast(1, backend=backend).fit(X, sample_weight=weights)
    np.testing.assert_allclose(model.archetypes_[0], weights @ X / weights.sum(), atol=1e-6)
    assert model.explained_variance_ratio_ == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("init", ["aa++", "furthest-sum", "random"])
def test_as_many_archetypes_as_distinct_rows_fit_exactly(init):
    X = np.repeat(planted(6, 4, 3)[0], [3000, 1, 2, 900, 1, 1], axis=0)
    assert fast(6, init=init).fit(X).objective_ < 1e-25


@pytest.mark.parametrize("init", ["aa++", "furthest-sum", "random"])
def test_corners_among_the_rows_are_found(init):
    mixes, corners = planted(200, 6, 4, noise=0)
    model = fast(4, init=init, n_init=3).fit(np.vstack([mixes, corners]))
    np.testing.assert_allclose(model.archetypes_, corners[corners[:, 0].argsort()], atol=1e-5)


@pytest.mark.parametrize(("k", "optimum"), [(3, 0.03481624), (4, 0.00727693), (6, 0.00071638)])
def test_disk_gives_the_regular_polygon(k, optimum):
    model = fast(k).fit(disk())
    assert model.objective_ == pytest.approx(optimum, rel=0.05)
    assert np.linalg.norm(model.archetypes_, axis=1).min() > 0.995


@pytest.mark.parametrize(
    ("alpha", "area", "value"), [(0.1, 39.048, 6.1136), (1, 4.353, 14.2243), (5, 0.396, 18.1961)]
)
def test_penalty_gives_the_normal_distribution_its_triangle(alpha, area, value):
    model = fast(3, alpha=alpha).fit(normal())
    sides = model.archetypes_[1:] - model.archetypes_[0]
    assert abs(np.linalg.det(sides)) / 2 == pytest.approx(area, rel=0.03)
    assert model.objective_ == pytest.approx(value, rel=0.01)
