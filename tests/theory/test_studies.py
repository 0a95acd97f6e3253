import numpy as np
import pytest

from aa_cvx import ArchetypalAnalysis, theory


def uniform_interval(n, rng):
    return rng.random((n, 1))


def test_alpha_path_matches_a_closed_form_in_the_order_given():
    # Two samples at ±1 and archetypes at ±a: (1 − a)² + α·a² is least at a = 1/(1 + α).
    alphas = np.array([3, 0, 1, 3, 0.25])
    path = theory.alpha_path([[-1], [1]], 2, alphas, random_state=0)
    assert path.archetypes[:, 1, 0] == pytest.approx(1 / (1 + alphas), abs=1e-3)
    assert path.objective == pytest.approx(alphas / (1 + alphas), abs=1e-6)
    assert path.loss == pytest.approx((alphas / (1 + alphas)) ** 2, abs=1e-3)
    assert path.converged.all()
    assert repr(path).split()[:3] == ["alpha", "objective", "loss"]


def test_alpha_path_starts_each_fit_from_the_last(monkeypatch):
    starts, fit = [], ArchetypalAnalysis.fit

    def recording_fit(self, X, **options):
        starts.append(self.init)
        return fit(self, X, **options)

    monkeypatch.setattr(ArchetypalAnalysis, "fit", recording_fit)
    path = theory.alpha_path(theory.sample_normal(100, 0), 3, [0.1, 1, 2], random_state=0)
    assert np.array_equal(starts[1:], path.archetypes[:-1])


def test_consistency_on_an_interval_matches_the_closed_form():
    # The archetypes are the extreme samples, and a gap g at an end costs g³/3.
    midpoints = (np.arange(4000)[:, None] + 0.5) / 4000
    study = theory.consistency_study(
        uniform_interval,
        2,
        [10, 100],
        repeats=20,
        population=theory.Quadrature(midpoints, np.full(4000, 1 / 4000)),
        limit=[[0], [1]],
        n_init=1,
        random_state=0,
    )
    gaps = np.abs(study.archetypes[..., 0] - [0, 1])
    assert study.distance == pytest.approx(gaps.max(axis=2))
    assert study.excess == pytest.approx((gaps**3).sum(axis=2) / 3, abs=1e-8)
    assert study.distance_rate == pytest.approx(-1, abs=0.25)
    assert study.excess_rate < -2
    assert study.to_frame().query("n == 100")["distance"].tolist() == study.distance[1].tolist()
    assert "40 of 40 fits certified" in repr(study)


def test_the_limit_is_estimated_when_it_is_not_given_and_processes_change_nothing():
    one, two = (
        theory.consistency_study(uniform_interval, 2, [50], repeats=2, random_state=0, n_jobs=jobs)
        for jobs in (1, 2)
    )
    assert one.limit.ravel() == pytest.approx([0, 1], abs=0.01)
    assert np.array_equal(one.archetypes, two.archetypes)
    assert np.isnan(one.excess_rate)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.alpha_path(np.eye(3), 2, []), "one or more"),
        (lambda: theory.alpha_path(np.eye(3), 2, [1, np.nan]), "non-negative"),
        (lambda: theory.consistency_study(np.eye(3), 2, [5]), "function"),
        (lambda: theory.consistency_study(uniform_interval, 2, [5], population=[[0]]), "Quadr"),
        (lambda: theory.consistency_study(uniform_interval, 2, 10), "list"),
        (lambda: theory.consistency_study(lambda n, rng: np.ones((2, n)), 2, [5]), "rows"),
        (lambda: theory.consistency_study(uniform_interval, 2, [5], limit=[[0]]), "limit has 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
