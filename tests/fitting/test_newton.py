"""The Newton look-ahead: it must end narrow valleys soon, and at their true floor."""

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_wine

from aa_cvx import iter_steps
from tests import oracles
from tests.problems import fast, planted


@pytest.mark.parametrize(("load", "k"), [(load_wine, 4), (load_breast_cancer, 5)])
@pytest.mark.parametrize("backend", ["active-set", "osqp"])
def test_raw_tables_are_certified_in_few_b_steps(load, k, backend):
    steps = iter_steps(load().data, k, backend=backend, init="random", random_state=0)
    assert sum(step.kind == "B" for step in steps) <= 80


@pytest.mark.parametrize(
    ("options", "weighted"),
    [({}, False), ({"alpha": 1e-3}, False), ({}, True), ({"fixed_archetypes": [[0, 0, 0]]}, False)],
)
def test_it_ends_no_higher_than_patient_momentum_and_sooner(options, weighted):
    X = planted(150, 3, 3, noise=0.3)[0] * [100, 3, 1]
    weights = 1 + np.arange(150) % 5 if weighted else None
    start = fast(3, **options).fit(X, sample_weight=weights).archetypes_ * [0.9, 0.7, 0.7]
    newton = fast(3, init=start, **options).fit(X, sample_weight=weights)
    oracles.assert_consistent(newton, X, weights)
    assert np.all(np.diff([step.objective for step in newton.history_]) <= 1e-9)
    # Weights on single entries leave only momentum, and these are too even to change the model.
    even = 1 + 1e-13 * np.random.default_rng(0).random(X.shape)
    momentum = fast(3, init=start, tol=1e-10, **options)
    momentum.fit(X, sample_weight=weights, entry_weight=even)
    assert newton.objective_ <= momentum.objective_ * (1 + 1e-6)
    assert newton.n_iter_ < momentum.n_iter_


def test_a_fit_does_not_stop_on_the_slope_of_a_narrow_valley():
    X = np.random.default_rng(1).normal(size=(200, 3)) * [1e4, 1, 1]
    model = fast(3).fit(X)
    patient = fast(3, init=model.archetypes_, tol=1e-11).fit(X)
    assert model.objective_ == pytest.approx(patient.objective_, rel=1e-5)
