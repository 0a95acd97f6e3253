"""What each heuristic of the loop and the search gains, counted in work and never in seconds.

Each test fails if its heuristic is switched off as examples/benchmarks/ablation.py does it. Newton
steps, swaps and agreeing starts have theirs in test_newton.py and test_search.py.
"""

import numpy as np
import pytest
from sklearn.datasets import (
    load_breast_cancer,
    load_diabetes,
    load_digits,
    load_sample_image,
    load_wine,
)

from aa_cvx.backends import ActiveSet
from aa_cvx.fitting.newton import NewtonModel
from aa_cvx.steps.archetypes.one_by_one import OneByOne
from tests.problems import fast, planted, standardized

DIGITS = load_digits().data
pytestmark = pytest.mark.filterwarnings("ignore::aa_cvx.DataWarning")


@pytest.fixture
def spy(monkeypatch):
    """Return a function that records each call of a method from now on."""

    def on(owner, name, note=lambda *arguments: 1):
        calls, method = [], getattr(owner, name)

        def recording(self, *arguments):
            calls.append(note(*arguments))
            return method(self, *arguments)

        monkeypatch.setattr(owner, name, recording)
        return calls

    return on


@pytest.fixture
def rows_solved(spy):
    return spy(ActiveSet, "improve", lambda qp, weights, tolerance: len(weights))


def searched(X, k, seed=0):
    return fast(k, n_init="auto", random_state=seed).fit(X)


def test_momentum_saves_iterations_where_newtons_method_does_not_apply():
    fits = [fast(4, loss="poisson", random_state=s).fit(DIGITS[:200, 20:30]) for s in range(3)]
    assert sum(fit.n_iter_ for fit in fits) < 130


def test_no_newton_step_is_paid_for_while_momentum_does_well(spy):
    steps = spy(NewtonModel, "step")
    assert fast(10, random_state=1).fit(DIGITS).converged_
    assert not steps


def test_loose_a_steps_spare_the_backend():
    X = standardized(load_breast_cancer().data)
    fits = [fast(8, backend="osqp", random_state=seed).fit(X) for seed in range(3)]
    assert sum(fit.a_step_work_.solved for fit in fits) < 170


def test_pricing_pauses_while_the_rows_offer_little(spy):
    passes = spy(OneByOne, "priced")
    assert fast(10).fit(DIGITS).n_iter_ > 1.5 * len(passes)


def test_joint_moves_put_an_inner_archetype_to_work():
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
    grid = np.array([[x, y] for x in np.linspace(0, 1, 9) for y in np.linspace(0, 1, 9)])
    start = np.array([[0, 0], [1, 0], [0, 1], [0.2, 0.2]])
    model = fast(4, init=start).fit(grid)
    assert np.abs(model.archetypes_[:, None] - corners).max(axis=2).min(axis=0).max() < 1e-4


def test_subsamples_spare_most_passes_over_a_large_table(rows_solved):
    X = planted(30_000, 6, 4)[0]
    searched(X, 4)
    assert sum(rows_solved) < 60 * len(X)


def test_a_search_does_not_follow_a_subsamples_noise():
    X = np.random.default_rng(0).normal(size=(20_000, 5))
    starts = [searched(X, 5, seed).search_.legs[0].objectives for seed in range(3)]
    assert np.median([1 - objectives[-1] / objectives[-2] for objectives in starts]) > 3e-4


def test_subsamples_keep_the_extreme_rows_so_that_little_is_left_to_do():
    X = planted(20_000, 6, 3)[0]
    X[:4], X[4:8] = 60 * np.eye(6)[0], 50 * np.eye(6)[1]
    assert sum(fast(5, random_state=seed).fit(X).n_iter_ for seed in range(3)) < 40


def test_the_worst_fitted_rows_bring_a_hidden_cluster_to_light():
    rng = np.random.default_rng(0)
    corners = np.c_[3 * rng.normal(size=(4, 7)), np.zeros(4)]
    X = rng.dirichlet(np.full(4, 0.5), 60_000) @ corners
    X[:6] = corners.mean(axis=0) + 4 * np.eye(8)[-1]  # No farther from the mean than many others.
    X += 0.02 * rng.normal(size=X.shape)
    assert np.abs(searched(X, 5, seed=2).archetypes_ - X[0]).max(axis=1).min() < 0.2


def test_dear_starts_are_fewer():
    X = np.random.default_rng(0).normal(size=(20_000, 6))
    assert 6 <= fast(22, n_init="auto", tol=0.05).fit(X).search_.n_starts < 24


def test_descents_stop_when_they_near_a_known_optimum(rows_solved):
    fast(4, n_init=12).fit(DIGITS)
    assert sum(rows_solved) < 157 * len(DIGITS)


def test_descents_that_cannot_win_are_given_up():
    search = searched(standardized(load_wine().data), 10).search_
    assert search.n_given_up > (search.n_starts + search.n_swaps) / 3


def test_many_archetypes_get_one_start_and_few_but_well_chosen_swaps():
    """It fails without "swap-candidates", "replaceable", "several-moves" and the two budgets."""
    model = searched(np.random.default_rng(0).normal(size=(1500, 20)), 128)
    assert model.search_.n_starts == 1
    assert model.search_.n_swaps < 50
    assert model.objective_ < 4.19


def test_swaps_go_on_for_more_laps_and_with_more_chance_when_they_fail():
    X = load_sample_image("china.jpg").reshape(-1, 3)[::40]
    fits = [searched(X, 9, seed) for seed in range(3, 7)]  # Rounding can send any one elsewhere.
    assert min(fit.search_.n_swaps for fit in fits) > 3 * 9
    errors = sorted(1 - fit.explained_variance_ratio_ for fit in fits)
    assert errors[:3] == pytest.approx([0.000100788] * 3, rel=2e-3)


def test_the_way_to_the_best_fit_can_lead_over_a_worse_one():
    model = searched(standardized(load_diabetes().data), 13, seed=3)
    assert 1 - model.explained_variance_ratio_ == pytest.approx(0.1479166, rel=2e-3)


def test_one_lap_is_enough_when_the_swaps_lead_back_to_the_best_fit():
    search = searched(standardized(load_breast_cancer().data), 6, seed=7).search_
    assert search.n_starts == 12  # They did not agree.
    assert 6 <= search.n_swaps < 12
