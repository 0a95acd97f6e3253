"""The search for a start, and its hand-over to the fit's own backend."""

import numpy as np
import pytest
from sklearn.datasets import load_wine

from aa_cvx import ArchetypalAnalysis, NotCertifiedWarning, load
from aa_cvx.backends import ActiveSet
from aa_cvx.search.optima import n_distinct
from tests import oracles
from tests.problems import fast, planted, standardized

WINE = standardized(load_wine().data)


@pytest.mark.parametrize("backend", ["osqp", "clarabel", "projected-gradient"])
@pytest.mark.parametrize("options", [{}, {"alpha": 0.3}, {"accelerate": False}, {"loss": "huber"}])
def test_the_backend_descends_from_what_the_search_found(backend, options):
    model = ArchetypalAnalysis(4, backend=backend, random_state=1, **options).fit(WINE)
    assert model.search_.solver == "active-set"
    assert model.objective_ <= model.search_.objective * (1 + 1e-12)
    assert model.objective_ == pytest.approx(model.search_.objective, rel=1e-4)
    assert model.history_[-1].objective == pytest.approx(model.objective_, rel=1e-7)
    assert min(model.b_step_work_.solved, model.a_step_work_.solved) > 0


def test_the_search_cannot_cover_for_a_broken_backend():
    with pytest.warns(NotCertifiedWarning):
        model = ArchetypalAnalysis(3, backend=lambda qp: np.full(qp.shape, np.nan)).fit(WINE)
    assert not model.converged_


@pytest.mark.parametrize("options", [{"n_init": 1}, {"init": WINE[:3]}])
def test_one_start_never_touches_the_compiled_solver(options, monkeypatch):
    monkeypatch.setattr(ActiveSet, "improve", None)
    model = ArchetypalAnalysis(3, random_state=0, **options).fit(WINE)
    assert model.search_ is None


def test_it_stops_early_when_the_starts_agree():
    search = fast(3, n_init="auto").fit(planted(300, 5, 3)[0]).search_
    assert search.n_swaps == 3  # One lap.
    assert search.n_starts < 9
    assert search.n_best >= 3


@pytest.mark.parametrize("seed", range(3, 6))
def test_swaps_reach_an_optimum_that_starts_rarely_do(seed):
    model = fast(10, n_init="auto", random_state=seed).fit(WINE)
    assert 1 - model.explained_variance_ratio_ == pytest.approx(0.1983242, rel=1e-3)
    assert model.search_.n_optima > 1


@pytest.mark.parametrize("seed", range(3))
def test_a_few_far_rows_get_their_archetype(seed):
    X = planted(20_000, 6, 3, seed=seed)[0]
    X[:4] = 60 * np.eye(6)[0]
    model = fast(4, n_init="auto", random_state=seed).fit(X)
    assert np.abs(model.archetypes_ - X[0]).max(axis=1).min() < 0.1


def test_the_same_seed_gives_the_same_bits_and_the_search_is_saved(tmp_path):
    first, second = (ArchetypalAnalysis(4, random_state=3).fit(WINE) for _ in range(2))
    np.testing.assert_array_equal(first.coefficients_, second.coefficients_)
    oracles.assert_consistent(first, WINE)
    first.save(tmp_path / "model")
    assert load(tmp_path / "model").search_ == second.search_


def test_optima_are_told_apart_by_their_objectives():
    assert n_distinct([2.0, 1.0, 1.0005, 2.1], 1e-3) == 3
    assert n_distinct([1e-30, 3e-22, 0.0], 1e-3) == 1
