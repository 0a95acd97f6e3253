"""Each term's NumPy value, its CVXPY expression and its part in a step agree."""

import inspect
import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

import aa_cvx
from aa_cvx.cli.main import build_parser
from aa_cvx.data import LocalData
from aa_cvx.model import LOSSES, Bernoulli, Huber, Loss, Poisson, RowLoss
from aa_cvx.model.hull import FixedArchetypes, Hull
from aa_cvx.model.options import OPTIONS
from aa_cvx.model.rules import Rules
from aa_cvx.model.variance import VariancePenalty
from aa_cvx.steps.rules.rule import Frame, rules_of_each
from tests.problems import fast

SEEDS = st.integers(0, 10**6)


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize("name", [n for n, loss in LOSSES.items() if issubclass(loss, RowLoss)])
@given(SEEDS)
def test_a_loss_has_its_expression_and_a_tangent_that_lies_above_it(name, seed):
    loss = LOSSES[name]().for_data(LocalData.of(normal(seed, 30, 3), None), 2)
    residuals = 3 * normal(seed, 20, 3)
    squares = np.square(residuals).sum(axis=1)
    values, weights = loss.value(squares), loss.weight(squares)
    np.testing.assert_allclose(loss.expression(cp.Constant(residuals)).value, values)
    np.testing.assert_allclose((loss.value(squares + 1e-7) - values) / 1e-7, weights, rtol=1e-4)
    assert (values[:, None] <= values + weights * (squares[:, None] - squares) + 1e-12).all()


@pytest.mark.parametrize("name", [n for n, loss in LOSSES.items() if issubclass(loss, Loss)])
@given(SEEDS, st.booleans())
def test_an_entry_loss_has_its_expression_and_its_derivatives(name, seed, is_whole):
    loss, (x, y) = LOSSES[name](), np.random.default_rng(seed).uniform(0.05, 0.95, (2, 6, 3))
    x = x.round() if is_whole else x
    np.testing.assert_allclose(loss.expression(x, cp.Constant(y)).value, loss.value(x, y))
    for function, derivative in (loss.value, loss.slope), (loss.slope, loss.curvature):
        difference = (function(x, y + 1e-6) - function(x, y - 1e-6)) / 2e-6
        np.testing.assert_allclose(difference, derivative(x, y), rtol=1e-6, atol=1e-7)


def test_the_likelihoods_are_scipys():
    x, y = np.array([0.0, 1, 1, 0]), np.array([0.2, 0.7, 0.01, 0.999])
    np.testing.assert_allclose(Bernoulli().value(x, y), -stats.bernoulli.logpmf(x, y))
    x, y = 7 * x, 5 * y
    deviance = stats.poisson.logpmf(x, x) - stats.poisson.logpmf(x, y)
    np.testing.assert_allclose(Poisson().value(x, y), deviance)
    assert Poisson().value(np.array(20.0), np.array(20 + 1e-6)) == pytest.approx(2.5e-14, 1e-6, 0)


def test_hubers_loss_by_hand():
    np.testing.assert_allclose(Huber(2.0).value(np.array([1.0, 25.0])), [1, 2 * 2 * 5 - 4])


@given(SEEDS)
def test_the_variance_penalty(seed):
    Z, term = normal(seed, 4, 3), VariancePenalty(0.7, 4)
    defined = 0.7 / 4 * np.square(Z - Z.mean(axis=0)).sum()
    found = term.value(Z), term.expression(cp.Constant(Z)).value, np.trace(Z.T @ term.matrix @ Z)
    np.testing.assert_allclose(found, defined)


def test_the_hull_and_fixed_archetypes():
    X, hull = np.array([[0.0, 0], [4, 0], [2, 3]]), Hull(0.5, rows_only=False)
    a, w, constraints = hull.expression(X, X.mean(axis=0))
    assert cp.Problem(cp.Maximize(a[0, 0]), constraints).solve("CLARABEL") == pytest.approx(5)
    np.testing.assert_allclose(hull.value(w.value @ X, X.mean(axis=0)), a.value)
    fixed = FixedArchetypes(np.array([[9.0, 9]]))
    for placed in fixed.value(X), fixed.expression(cp.Constant(X)).value:
        np.testing.assert_array_equal(placed, [[9, 9], [4, 0], [2, 3]])


def test_rules_keep_their_value_in_normalised_units():
    X = normal(0, 20, 2) * [10, 0.1] + 5
    rules = Rules(lambda a, j: [a[0] <= 5], lambda a, j: (j + 1) * cp.norm1(a))
    data = LocalData.of(X, None, standardize=True)
    rule = rules_of_each(rules, Frame.of_an_archetype(data, 1.0, data.units.scale**2), [1])[1]
    for row in X:
        penalty, violation = rule.value(data.units.normalize(row))
        assert penalty * data.units.scale**2 == pytest.approx(2 * np.abs(row).sum())
        assert rules.expression(cp.Constant(row), 1)[0].value == pytest.approx(2 * abs(row).sum())
        assert (violation > 0) == (row[0] > 5)


def test_a_line_in_the_table_makes_a_loss_known_everywhere(monkeypatch, tmp_path):
    monkeypatch.setitem(LOSSES, "sharp", lambda: Huber(0.1))
    X = normal(0, 60, 4)
    model = fast(3, loss="sharp", checkpoint=tmp_path / "state").fit(X)
    assert model.objective_ == fast(3, loss="huber", huber_threshold=0.1).fit(X).objective_
    assert aa_cvx.verify(X, model.archetypes_, loss="sharp").ok
    assert build_parser().parse_args(["fit", "X", "-k", "3", "--loss", "sharp"]).loss == "sharp"


def test_a_loss_object_is_compared_by_checkpoints_and_left_out_of_model_files(tmp_path):
    X = normal(0, 60, 4)
    model = fast(3, loss=Huber(0.1), checkpoint=tmp_path / "state").fit(X)
    with pytest.raises(aa_cvx.InputError, match="different loss"):
        fast(3, loss=Huber(0.2), checkpoint=tmp_path / "state").fit(X)
    with pytest.warns(aa_cvx.StorageWarning, match="set the loss again"):
        model.save(tmp_path / "model")
    with pytest.warns(aa_cvx.StorageWarning, match="fitted with loss"):
        coefficients = aa_cvx.load(tmp_path / "model").transform(X)
    np.testing.assert_array_equal(coefficients, model.transform(X))


@pytest.mark.parametrize("layer", ["data", "fitting", "search", "certify"])
def test_the_layers_around_the_model_name_no_loss(layer):
    for path in (Path(aa_cvx.__file__).parent / layer).rglob("*.py"):
        # The released signature of verify has this keyword.
        text = path.read_text("utf-8").replace("huber_threshold", "")
        assert not re.search("huber", text, re.IGNORECASE), path


def test_the_estimator_takes_every_option_with_its_default():
    parameters = inspect.signature(aa_cvx.ArchetypalAnalysis).parameters
    assert {n: parameters[n].default for n in OPTIONS} == {n: o.default for n, o in OPTIONS.items()}
