"""`verify` under rules, fixed archetypes, a relaxed hull and Huber's loss."""

from contextlib import nullcontext

import cvxpy as cp
import numpy as np
import pytest

from aa_cvx import ArchetypalAnalysis, NotCertifiedWarning, verify

X = np.random.default_rng(0).normal(size=(80, 3)) * [3, 2, 1] + 10

MODELS = {
    "bounds": {"constraints": lambda a, j: [a[0] <= 12]},
    "ball": {"constraints": lambda a, j: [cp.norm(a - 10) <= 3]},
    "budget": {"constraints": lambda a, j: [cp.sum(a) == 31] if j == 0 else []},
    "pull": {"penalty": lambda a, j: 0.1 * cp.norm1(a - 10)},
    "fixed": {"fixed_archetypes": [[30, 10, 10]]},
    "relaxed": {"relax": 0.3},
    "huber": {"loss": "huber", "huber_threshold": 0.5},
    "default huber": {"loss": "huber"},
}


def fitted(**options):
    backend = "clarabel" if {"constraints", "penalty"} & set(options) else "active-set"
    return ArchetypalAnalysis(3, backend=backend, n_init=1, random_state=0, **options).fit(X)


@pytest.fixture(scope="module")
def plain():
    return fitted()


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_passes_under_its_own_model_only(name, plain):
    options = MODELS[name]
    model = fitted(**options)
    Z = model.archetypes_
    report = verify(X, Z, **options)
    assert report.ok
    assert report.objective == pytest.approx(model.objective_)
    assert verify(X, Z, model.coefficients_, model.arch_coefficients_, **options).ok
    assert not verify(X, Z).ok
    assert not verify(X, plain.archetypes_, **options).ok

    shrunk = Z + [[0], [0], [0.02]] * (X.mean(axis=0) - Z)
    report = verify(X, shrunk, **options)
    assert report.is_feasible
    assert report.a_gaps[2] > report.threshold


def test_a_broken_constraint_is_named(plain):
    report = verify(X, plain.archetypes_, **MODELS["bounds"])
    assert ((report.violations > 0) == (plain.archetypes_[:, 0] > 12)).all()
    assert "constraints broken" in str(report)


def test_the_gains_under_rules_are_those_of_the_model_written_in_cvxpy():
    options = MODELS["ball"] | MODELS["pull"] | {"alpha": 0.2}
    Z = 10 + np.array([[2.0, 0, 0], [-1, 1, 0], [-1, -1, 0.5]])
    report = verify(X, Z, **options)
    for index in range(3):
        w = cp.Variable(len(X), nonneg=True)
        rows = [w @ X if j == index else cp.Constant(Z[j]) for j in range(3)]
        cost = cp.sum_squares(X - report.coefficients @ cp.vstack(rows)) / len(X)
        for j, row in enumerate(rows):
            cost += 0.2 / 3 * cp.sum_squares(row - sum(rows) / 3) + options["penalty"](row, j)
        rules = [cp.sum(w) == 1, *options["constraints"](rows[index], index)]
        best = cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL", canon_backend="SCIPY")
        assert report.a_gaps[index] == pytest.approx(report.objective - best, abs=1e-5)


def test_a_constant_in_the_penalty_excuses_nothing():
    assert not verify(X, X[:3], penalty=lambda a, j: 1e8 + 0.1 * cp.norm1(a - 10)).ok


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_archetypes_outside_the_penaltys_domain_fail(plain):
    report = verify(X, plain.archetypes_, penalty=lambda a, j: -cp.log(a[0] - 9))
    assert not report.ok
    assert "not finite" in str(report)


def test_a_fixed_archetype_must_not_have_moved():
    Z = fitted(**MODELS["fixed"]).archetypes_
    report = verify(X, Z, fixed_archetypes=[[30, 10, 11]])
    assert not report.ok
    np.testing.assert_allclose(report.mismatches, [1, 0, 0])


def test_a_peeled_fit_passes_without_its_peeled_rows():
    model = fitted(peel=0.1)
    assert verify(X, model.archetypes_, sample_weight=~model.peeled_).ok
    assert not verify(X, model.archetypes_).ok


@pytest.mark.parametrize("name", [*MODELS, "peeled", "archetypoids"])
def test_verify_repeats_the_fits_own_certificate(name):
    options = (MODELS | {"peeled": {"peel": 0.1}, "archetypoids": {"archetypoids": True}})[name]
    with pytest.warns(NotCertifiedWarning) if name != "archetypoids" else nullcontext():
        early = fitted(**options, max_iter=2)
    for model in early, fitted(**options):
        own, found = model.certificate_, verify(X, model, tol=model.tol)
        assert found.ok == own.ok
        assert found.threshold == pytest.approx(own.threshold, rel=1e-6)
        np.testing.assert_allclose(found.a_gaps, own.a_gaps, atol=own.threshold)


def test_archetypoids_must_be_rows_and_the_best_ones():
    model = fitted(archetypoids=True)
    assert not verify(X, X[:3], archetypoids=True).ok
    between_rows = 0.99 * model.archetypes_ + 0.01 * X.mean(axis=0)
    assert verify(X, between_rows, archetypoids=True).outside_hull.all()
