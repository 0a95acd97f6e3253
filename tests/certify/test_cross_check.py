import numpy as np
import pytest
from sklearn.datasets import load_wine

from aa_cvx import verify
from aa_cvx.backends import ActiveSet
from aa_cvx.backends.assistance import assisted
from aa_cvx.certify import reference as module
from aa_cvx.data import LocalData
from aa_cvx.fitting.settings import Settings
from aa_cvx.model.model import Model
from aa_cvx.qp.gram import GramQP
from aa_cvx.search.fit import fit
from tests.problems import standardized

X = 5 * standardized(load_wine().data)


def run_of(max_iter=5000, **options):
    settings = Settings(assisted(ActiveSet()), "aa++", 1, True, max_iter, 1e-7)
    return fit(Model.of(4, 13, **options), LocalData.of(X, None), settings, 0)[0]


def cross_check(run):
    return module.cross_check(run.steps, run.state.proof, 1e-7)


@pytest.mark.parametrize("options", [{}, {"alpha": 0.5}, {"relax": 0.1}, {"loss": "huber"}])
def test_the_reference_agrees_with_a_converged_fit_without_our_polish(options, monkeypatch):
    run = run_of(**options)
    monkeypatch.setattr(GramQP, "solve_on_support", None)
    check = cross_check(run)
    assert check.ok
    assert check.distances.max() < 0.05
    assert "agrees on the B-step and on 4 of 4" in str(check)


def test_it_finds_what_an_unfinished_fit_leaves():
    run = run_of(max_iter=2)
    check, report = cross_check(run), verify(X, run.steps.problem.data.units.restore(run.state.Z))
    assert not check.ok
    np.testing.assert_allclose(check.a_steps, report.a_gaps, atol=report.threshold)
    assert check.largest_disagreement == check.a_steps.max()
    assert "does better on an A-step" in str(check)
    assert check.reordered(np.array([3, 2, 1, 0])).a_steps[0] == check.a_steps[3]


@pytest.mark.parametrize(
    ("factor", "words"), [(1.01, "better on the B-step"), (0.99, "infeasible")]
)
def test_it_finds_a_wrong_b_step(factor, words):
    run = run_of()
    run.state.proof.quadratic.sums.loss *= factor
    check = cross_check(run)
    assert not check.ok
    assert words in str(check)


def test_a_reference_that_stops_short_is_not_held_against_the_fit(monkeypatch):
    hasty = module.Reference(max_iter=1)
    monkeypatch.setattr(module, "Reference", lambda: hasty)
    check = cross_check(run_of())
    assert not check.ok
    assert "Inconclusive" in str(check)


def test_steps_that_are_no_simplex_qp_are_left_out():
    check = cross_check(run_of(fixed_archetypes=2 * X[:1]))
    assert check.ok
    assert np.isnan(check.a_steps).tolist() == [True, False, False, False]
