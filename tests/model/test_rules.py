import cvxpy as cp
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import aa_cvx
from tests import oracles
from tests.problems import fast, planted

X = planted(40, 3, 3, noise=0.2)[0] * [1, 3, 0.5] + [10, -5, 2]
MEAN = X.mean(axis=0)
PRIOR = X[:3]


def budget_with_a_helper_variable(a, j):
    spread = cp.Variable(3)
    return [a - MEAN <= spread, MEAN - a <= spread, cp.sum(spread) <= 1.5]


RULES = {
    "bounds": ("osqp", {"constraints": lambda a, j: [a >= MEAN - 0.4, a[1] <= MEAN[1] + 0.5]}),
    "budget": ("osqp", {"constraints": lambda a, j: [cp.sum(a) == MEAN.sum()] if j else []}),
    "ball": ("clarabel", {"constraints": lambda a, j: [cp.norm(a - MEAN) <= 0.8]}),
    "helper variable": ("clarabel", {"constraints": budget_with_a_helper_variable}),
    "L1 prior": ("osqp", {"penalty": lambda a, j: 0.05 * cp.norm1(a - PRIOR[j])}),
    "linear": ("clarabel", {"penalty": lambda a, j: -0.02 * a[0], "relax": 0.2}),
}


def ruled(k=3, **options):
    return fast(k, **{"backend": "clarabel"} | options)


def block_gains(model, weights=None):
    """Solve each archetype's block directly in CVXPY, over all the rows."""
    Z, W, cost = (
        model.archetypes_,
        model.coefficients_,
        model.penalty or (lambda a, j: cp.Constant(0)),
    )
    plain = oracles.objective(X, Z, W, model.alpha, weights)
    costs = [cp.sum(cost(cp.Constant(a), j)).value for j, a in enumerate(Z)]
    assert model.objective_ == pytest.approx(plain + sum(costs), rel=1e-8)
    rows = X if weights is None else X[weights > 0]
    hull = model.mean_ + (1 + model.relax) * (rows - model.mean_)
    terms = model.alpha, weights, hull, model.constraints, cost
    return np.array(
        [plain + costs[j] - oracles.best_archetype(X, Z, W, j, *terms)[1] for j in range(len(Z))]
    )


@pytest.mark.parametrize("name", RULES)
def test_each_block_is_the_optimum_of_the_model_written_in_cvxpy(name):
    backend, options = RULES[name]
    weights = np.arange(40) % 4
    model = ruled(backend=backend, alpha=0.02, **options).fit(X, sample_weight=weights)
    assert model.converged_
    assert model.objective_ != pytest.approx(
        fast(3, alpha=0.02).fit(X, None, weights).objective_, 1e-3
    )
    oracles.assert_on_simplex(model.arch_coefficients_)
    # A broken constraint would show as a negative gain.
    np.testing.assert_allclose(block_gains(model, weights), 0, atol=2e-7 * abs(model.objective_))
    assert (np.diff([step.objective for step in model.history_]) <= 0).all()


@pytest.mark.parametrize("name", ["bounds", "ball", "L1 prior"])
def test_an_early_stop_is_rejected_with_a_tight_bound(name):
    backend, options = RULES[name]
    with pytest.warns(ConvergenceWarning):
        model = ruled(backend=backend, max_iter=1, **options).fit(X)
    np.testing.assert_allclose(model.certificate_.a_gaps, block_gains(model), atol=1e-7)


def test_recovers_when_only_a_few_distant_rows_meet_the_rule():
    data = np.random.default_rng(0).normal(size=(4000, 3))
    limit = np.sort(data.sum(axis=1))[-2]
    model = ruled(2, constraints=lambda a, j: [cp.sum(a) >= limit] if j == 1 else None).fit(data)
    assert model.archetypes_[1].sum() >= limit - 1e-7 > model.archetypes_[0].sum()


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_rules_hold_in_any_units(factor):
    model = ruled(constraints=lambda a, j: [a[1] <= MEAN[1] * factor]).fit(X * factor)
    assert model.archetypes_[:, 1].max() / factor == pytest.approx(MEAN[1], abs=1e-6)


def test_rules_are_in_the_datas_units_under_standardize():
    model = ruled(standardize=True, constraints=lambda a, j: [a[1] <= MEAN[1]]).fit(X)
    assert model.archetypes_[:, 1].max() == pytest.approx(MEAN[1], abs=1e-6)


def test_an_archetype_that_no_row_uses_still_follows_its_penalty():
    line = np.array([[0.0], [1], [1], [0]])
    model = ruled(penalty=lambda a, j: cp.abs(a - 0.3) if j == 2 else 0, init=[[0], [1], [0.8]])
    with pytest.warns(UserWarning, match="distinct rows"):
        model.fit(line)
    assert model.converged_
    assert not model.coefficients_[:, 2].any()
    np.testing.assert_allclose(model.archetypes_[2], 0.3, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"constraints": lambda a, j: [cp.norm(a) >= 1] * (j == 2)}, "archetype 2 is not convex"),
        ({"penalty": lambda a, j: -cp.norm(a)}, "archetype 0 is not convex"),
        ({"penalty": lambda a, j: a}, "one number"),
        ({"constraints": lambda a, j: [True]}, "list of CVXPY constraints"),
        ({"constraints": [1]}, "must be a function"),
        ({"constraints": lambda a, j: [a[0] == cp.Variable(integer=True)]}, "integer"),
        ({"constraints": lambda a, j: [a[0] >= 99] * j}, "hull meets the rules of archetype 1"),
        ({"constraints": lambda a, j: [a[0] >= 11, a[0] <= 9]}, "archetype 0: they contradict"),
        ({**RULES["ball"][1], "backend": "osqp"}, "'osqp' cannot take.*clarabel"),
        ({**RULES["bounds"][1], "backend": "active-set"}, "'active-set' solves plain.*clarabel"),
        ({**RULES["bounds"][1], "archetypoids": True}, "cannot go with"),
    ],
)
def test_bad_rules_name_the_archetype_or_the_backend(options, cause):
    with pytest.raises(ValueError, match=cause):
        ruled(**options).fit(X)


def test_a_saved_model_transforms_without_its_rules(tmp_path):
    model = ruled(**RULES["ball"][1], **RULES["L1 prior"][1]).fit(X)
    model.save(tmp_path / "model")
    loaded = aa_cvx.load(tmp_path / "model")
    assert loaded.constraints is loaded.penalty is None
    np.testing.assert_array_equal(loaded.transform(X), model.transform(X))


def test_a_constant_in_the_penalty_does_not_loosen_the_certificate():
    plain, lifted = (
        ruled(penalty=lambda a, j, c=constant: c + 0.01 * cp.norm1(a - MEAN)).fit(X)
        for constant in (0, 1e5)
    )
    assert lifted.objective_ - 3e5 == pytest.approx(plain.objective_, rel=1e-5)


def test_a_rule_holds_only_within_its_atoms_domain():
    data = X - MEAN
    model = ruled(constraints=lambda a, j: [cp.inv_pos(a[1]) <= 2]).fit(data)
    assert model.archetypes_[:, 1].min() == pytest.approx(0.5, abs=1e-6)
    assert ruled(penalty=lambda a, j: 1e-3 * cp.inv_pos(a[1])).fit(data).archetypes_[:, 1].min() > 0


@pytest.mark.parametrize("rule", [lambda a: cp.sum(a) == 1, lambda a: cp.sum(a) - 1 <= 0])
def test_a_rule_that_every_row_meets_exactly_changes_nothing(rule):
    shares = np.random.default_rng(0).dirichlet(np.ones(4), 60)
    model = ruled(backend="osqp", constraints=lambda a, j: [rule(a)]).fit(shares)
    assert model.objective_ == pytest.approx(fast(3).fit(shares).objective_, rel=1e-5)
