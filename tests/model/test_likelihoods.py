"""Bernoulli's and Poisson's losses, users' own, and certificates from the true gradient."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

import aa_cvx
from aa_cvx import ArchetypalAnalysis, InputError, verify
from aa_cvx.model import Bernoulli, Loss
from tests.direct_model import DirectModel, Quartic, assert_optimal
from tests.problems import fast


def table_for(loss, seed=0, n=40, d=6):
    rng = np.random.default_rng(seed)
    means = rng.dirichlet([0.3] * 3, n) @ rng.beta(0.5, 0.5, (3, d))
    if loss == "bernoulli":
        return 1.0 * (rng.random((n, d)) < means)
    return 1.0 * rng.poisson(6 * means) if loss == "poisson" else means + rng.standard_t(2, (n, d))


@pytest.mark.parametrize("loss", ["bernoulli", "poisson"])
def test_one_archetype_is_the_mean(loss):
    X = table_for(loss)
    np.testing.assert_allclose(fast(1, loss=loss).fit(X).archetypes_[0], X.mean(axis=0), atol=2e-3)


def test_the_objective_and_the_score_are_the_negative_log_likelihood(tmp_path):
    X = table_for("bernoulli")
    model = ArchetypalAnalysis(3, loss="bernoulli", random_state=0).fit(X == 1)
    assert_optimal(model, X)
    likelihood = stats.bernoulli.logpmf(X, model.coefficients_ @ model.archetypes_).sum()
    assert model.objective_ * len(X) == pytest.approx(-likelihood)
    np.testing.assert_allclose(model.archetypes_, 1e-3 + 0.998 * model.arch_coefficients_ @ X)
    model.save(tmp_path / "model")
    assert aa_cvx.load(tmp_path / "model").score(X) * len(X) == pytest.approx(likelihood)


@pytest.mark.parametrize("loss", ["bernoulli", "poisson", "huber", Quartic()])
@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_the_bounds_of_an_unfinished_fit_are_above_its_true_gains_and_close(loss, seed):
    X = table_for(loss, seed, n=20, d=4)
    with pytest.warns(aa_cvx.NotCertifiedWarning):
        model = fast(2, loss=loss, max_iter=1, init=[X.mean(axis=0), X[0]], tol=1e-9).fit(X)
    model.coefficients_ = 0.9 * model.coefficients_ + 0.05
    objective, _, gains = DirectModel(model, X).judge(model.coefficients_, model.archetypes_)
    found = verify(X, model)
    bounds = np.r_[found.b_gap, found.a_gaps]
    assert not found.ok
    assert found.objective == pytest.approx(objective)
    assert (gains - 1e-7 * objective <= bounds).all()
    assert (bounds <= 1.05 * gains + 2e-6 * objective).all()


@pytest.mark.parametrize("loss", ["bernoulli", "poisson"])
def test_a_fit_by_squares_does_not_pass_as_one_by_likelihood(loss):
    X = table_for(loss)
    archetypes = 1e-3 + 0.998 * fast(3).fit(X).archetypes_
    assert not verify(X, archetypes, loss=loss).ok
    assert verify(X, fast(3, loss=loss).fit(X).archetypes_, loss=loss).ok


@pytest.mark.parametrize("loss", ["bernoulli", "poisson"])
def test_constant_columns_and_rows_of_zeros(loss):
    X = np.c_[table_for(loss), np.zeros(40), np.ones(40)]
    X[:5, :6] = 0
    model = fast(3, loss=loss).fit(X)
    assert_optimal(model, X)
    assert np.isfinite(model.score(np.ones((2, 8))))


def test_counts_that_only_the_margin_keeps_from_being_exact():
    X = np.array([[13.0], [22], [17], [15], [20]])
    model = fast(2, loss="poisson").fit(X)
    np.testing.assert_allclose(model.archetypes_, [[13], [22]], atol=2e-6)
    assert model.certificate_.exact
    assert verify(X, model).ok


@pytest.mark.parametrize(("loss", "value"), [("bernoulli", 2), ("bernoulli", -9), ("poisson", -1)])
def test_a_value_outside_the_domain_is_named(loss, value):
    frame = pd.DataFrame(table_for(loss), columns=list("abcdef"))
    model = fast(2, loss=loss).fit(frame)
    frame.loc[11, "d"] = value
    for use in fast(2, loss=loss).fit, model.transform, model.score, lambda t: verify(t, model):
        with pytest.raises(InputError, match=f"{value} in column 'd' of row 11"):
            use(frame)


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        ({"slope": lambda _, x, y: y - x}, "not the derivative"),
        ({"value": lambda _, x, y: Quartic().value(x, y) - 1}, "negative"),
        ({"value": lambda _, x, y: Quartic().value(x, y).sum()}, "one finite number for each"),
        (
            {
                "value": lambda _, x, y: np.log1p(100 * (y - x) ** 2),
                "slope": lambda _, x, y: 200 * (y - x) / (1 + 100 * (y - x) ** 2),
            },
            "not convex",
        ),
    ],
)
def test_an_unsound_loss_is_refused(methods, words):
    with pytest.raises(InputError, match=words):
        fast(2, loss=type("Mine", (Quartic,), methods)()).fit(table_for("mine"))


def test_a_wrong_curvature_costs_only_time():
    X, rough = table_for("poisson") / 6, {"curvature": lambda _, x, y: np.full_like(y, 3.0)}
    assert_optimal(fast(2, loss=type("Mine", (Quartic,), rough)()).fit(X), X)


@pytest.mark.parametrize("loss", ["bernoulli", "poisson"])
def test_a_b_step_is_the_optimum_of_its_own_cvxpy_problem(loss):
    steps = list(fast(2, loss=loss).iter_steps(table_for(loss, n=15)))
    for step in steps[-3:]:
        assert step.to_cvxpy("model")[0].solve("CLARABEL") == pytest.approx(step.objective, 1e-5)
    assert [step.kind for step in steps[:3]] == ["B", "A", "A"]


def test_a_loss_that_is_not_convex_only_for_a_far_row_is_refused():
    class Gamma(Loss):  # It is concave where y > 2x.
        domain, margin = (0, np.inf), 1e-3

        def value(self, x, y):
            return x / y - np.log(x / y) - 1

        def slope(self, x, y):
            return (y - x) / y**2

        def curvature(self, x, y):
            return y**-2

    X = 9 + np.random.default_rng(0).random((300, 4))
    assert fast(2, loss=Gamma()).fit(X).converged_
    X[123] = 0.5
    with pytest.raises(InputError, match="not convex"):
        fast(2, loss=Gamma()).fit(X)


@pytest.mark.parametrize("loss", ["bernoulli", "poisson"])
def test_a_value_that_fixed_archetypes_make_impossible_is_named(loss):
    X = np.c_[table_for(loss, d=2), np.zeros(40)]
    model = fast(2, loss=loss, fixed_archetypes=np.eye(2, 3), missing="model").fit(X)
    assert model.converged_
    X[7, 2] = 1
    assert fast(3, loss=loss, fixed_archetypes=np.eye(2, 3)).fit(X).converged_
    for use in model.fit, model.score:
        with pytest.raises(InputError, match=r"1 in column 2 .* row 7 .* infinite"):
            use(X)
    assert model.fit(X, sample_weight=np.arange(40) != 7).converged_
    X[7, 2] = np.nan
    assert model.fit(X).score(X) == pytest.approx(-model.objective_)


def test_a_margin_is_saved(tmp_path):
    X = table_for("bernoulli")
    model = fast(2, loss=Bernoulli(margin=0.01)).fit(X)
    model.save(tmp_path / "model")
    loaded = aa_cvx.load(tmp_path / "model")
    assert loaded.loss == Bernoulli(margin=0.01)
    assert loaded.score(X) == model.score(X)
