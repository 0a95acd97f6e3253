"""Rules with kinks, cones and awkward units, each against the model written directly in CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.datasets import load_iris

from aa_cvx import InputError, verify
from aa_cvx.steps.rules.rule import with_unit_atoms
from tests.problems import fast, planted

IRIS = load_iris().data
X = planted(40, 3, 3, noise=0.3, seed=4)[0]


@pytest.mark.parametrize("backend", ["osqp", "clarabel"])
def test_a_strong_l1_prior_holds_the_archetypes_at_its_kink(backend):
    prior = IRIS[[5, 60, 120]]
    model = fast(3, backend=backend, init=prior, penalty=lambda a, j: 20 * cp.norm1(a - prior[j]))
    np.testing.assert_allclose(model.fit(IRIS).archetypes_, prior, atol=1e-6)
    assert verify(IRIS, model).ok


@pytest.mark.parametrize("seed", range(4))
def test_osqp_reaches_what_clarabel_does(seed):
    data = np.exp(np.random.default_rng(seed).normal(size=(40, 3))) * [1, 30, 500]
    rules = {
        "penalty": lambda a, j: 10 * cp.norm1(a - data[j]),
        "constraints": lambda a, j: [a[0] <= np.median(data[:, 0])],
    }
    osqp, clarabel = (
        fast(2, backend=backend, init=data[:2], **rules).fit(data)
        for backend in ("osqp", "clarabel")
    )
    assert osqp.objective_ == pytest.approx(clarabel.objective_, rel=1e-5)
    assert verify(data, osqp).ok


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e20])
def test_a_ball_and_a_prior_mean_the_same_in_any_unit(unit):
    centre = X.mean(axis=0) + 0.3
    a, w = cp.Variable(3), cp.Variable(len(X), nonneg=True)
    cost = cp.sum_squares(a - X.mean(axis=0)) + 0.1 * cp.abs(a[0] - 5)
    rules = [a == w @ X, cp.sum(w) == 1, cp.norm(a - centre) <= 0.2]
    cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL")
    model = fast(
        1,
        backend="clarabel",
        penalty=lambda a, j: 0.1 * unit * cp.abs(a[0] - 5 * unit),
        constraints=lambda a, j: [cp.norm(a - centre * unit) <= 0.2 * unit],
    ).fit(X * unit)
    np.testing.assert_allclose(model.archetypes_[0] / unit, a.value, atol=1e-4)
    assert verify(X * unit, model).ok


@pytest.mark.parametrize("backend", ["osqp", "clarabel"])
def test_a_bound_on_a_narrow_column_holds_beside_a_wide_one(backend):
    data = np.array([[0, 0], [1, 1e9], [0.5, 2e8], [1, 0]])
    model = fast(2, backend=backend, constraints=lambda a, j: [a[0] <= 0.75], init=data[:2])
    np.testing.assert_allclose(model.fit(data).archetypes_[1], [0.75, 7.5e8], rtol=1e-6)
    assert verify(data, model).ok


def test_a_variable_that_two_archetypes_share_is_refused():
    shared = cp.Variable()
    with pytest.raises(InputError, match="archetypes 0 and 1 share"):
        fast(2, backend="clarabel", constraints=lambda a, j: [a[0] == shared]).fit(X)


def test_rescaling_atoms_keeps_their_value():
    a = cp.Variable(3)
    a.value = np.array([2e5, 3e5, 7e4])
    for expression in (
        cp.norm1(a - 4e4) + cp.norm(a, 3) + cp.norm_inf(a),
        cp.sum_squares(cp.pos(a - 1e5)) + cp.quad_form(a, np.diag([1.0, 2, 3])),
        cp.sum(cp.inv_pos(a)) + cp.sum(cp.huber(a / 1e12)),
        cp.sum_largest(cp.square(a), 2) - cp.min(cp.sqrt(a)),
    ):
        rescaled = with_unit_atoms(expression, lambda part: np.ma.array([part.value]))
        assert rescaled.is_convex()
        assert rescaled.value == pytest.approx(expression.value, rel=1e-12)
