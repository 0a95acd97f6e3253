"""The search under rules on the archetypes, and what spares it calls to CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from sklearn.datasets import load_wine

from aa_cvx import ArchetypalAnalysis, verify
from aa_cvx.backends import CvxpyBackend
from aa_cvx.model.rules import Rules
from aa_cvx.steps.rules.alike import first_alike
from aa_cvx.steps.rules.by_least_squares import LeastSquaresForm
from tests.problems import planted, standardized

WINE = load_wine().data
RULES = {
    "cap": {"constraints": lambda a, j: [a[1] <= 0.2]},
    "kink": {"penalty": lambda a, j: 0.1 * cp.abs(a[0])},
    "steps": {"archetype_rules": lambda Z: [cp.diff(Z[:, 0]) >= 0.2]},
}


@pytest.fixture
def calls_of_cvxpy(monkeypatch):
    calls, run = [], CvxpyBackend.run

    def counting(self, *arguments, **options):
        calls.append(self.solver)
        return run(self, *arguments, **options)

    monkeypatch.setattr(CvxpyBackend, "run", counting)
    return calls


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 3), st.booleans())
def test_least_squares_solves_the_step_that_cvxpy_does(seed, m, by_column):
    rng, d = np.random.default_rng(seed), 3
    edges = [np.r_[np.zeros((1, d)), rng.normal(size=(5, d))] for _ in range(m)]
    start, descent = rng.normal(size=(2, m, d))
    roots = rng.normal(size=(d if by_column else 1, m, m + 2))
    Q = roots @ roots.mT

    def rule(Z):
        penalty = 0.3 * cp.norm1(Z[:, 0]) + 0.2 * cp.sum_squares(Z[:, 1] - 1) + cp.sum(Z[:, 2])
        return penalty, [cp.sum(Z) <= start.sum() + 0.1, Z[0, 1] == start[0, 1]]

    w, position = cp.Variable((m, 6), nonneg=True), cp.Variable((m, d))
    moves = cp.vstack([w[j] @ edges[j] for j in range(m)])
    penalty, constraints = rule(start + moves)
    curved = sum(cp.quad_form(moves[:, j], Q[j % len(Q)]) for j in range(d))
    cost = curved - 2 * cp.sum(cp.multiply(descent, moves)) + penalty
    best = cp.Problem(cp.Minimize(cost), [cp.sum(w, axis=1) == 1, *constraints]).solve("CLARABEL")

    form = LeastSquaresForm.of(position, *rule(position), np.ones((m, d)))
    w.value = np.array(form.solve(edges, start, Q.T if by_column else Q[0], descent)[0])
    assert cost.value == pytest.approx(best, abs=1e-6)
    assert max(np.max(constraint.violation()) for constraint in constraints) < 1e-7


@pytest.mark.parametrize("name", RULES)
def test_the_search_needs_no_cvxpy_and_ends_as_low_as_one_that_does(name, calls_of_cvxpy):
    X = planted(60, 4, 3, noise=0.3, seed=2)[0]
    model = ArchetypalAnalysis(3, random_state=0, **RULES[name]).fit(X)
    assert len(calls_of_cvxpy) < 30
    assert model.search_.solver == "active-set and SciPy's NNLS"
    assert model.search_.n_swaps > 0
    assert model.a_step_work_.solved > 0
    assert verify(X, model).ok

    options = {"backend": "clarabel", "backend_only": True, "n_init": 3, **RULES[name]}
    by_cvxpy = ArchetypalAnalysis(3, random_state=0, **options).fit(X)
    assert by_cvxpy.search_.solver == "clarabel"
    assert model.objective_ <= by_cvxpy.objective_ * (1 + 1e-6)


def test_a_rule_that_few_rows_meet_holds_on_every_subsample():
    X = planted(20_000, 4, 3)[0]
    X[:, 3] = np.random.default_rng(0).random(len(X))
    limit = np.sort(X[:, 3])[3]
    rule = {"constraints": lambda a, j: [a[3] <= limit] if j == 0 else []}
    model = ArchetypalAnalysis(3, random_state=0, **rule).fit(X)
    assert model.search_.legs[0].n_rows < len(X) / 4
    assert model.converged_
    assert model.archetypes_[0, 3] <= limit + 1e-7


@pytest.mark.filterwarnings("ignore::aa_cvx.DataWarning")
def test_the_worst_fitted_rows_join_the_subsamples_under_rules_too():
    rule = {"constraints": lambda a, j: [a[1] <= 0.2]}
    legs = ArchetypalAnalysis(3, random_state=0, **rule).fit(planted(20_000, 4, 3)[0]).search_.legs
    first, second = [leg.n_rows for leg in legs if leg.kind != "swap"][:2]
    assert first < second < 1.5 * first


def test_newton_steps_follow_a_narrow_valley_along_a_constraint():
    def rising(Z):
        return [cp.diff(Z[:, 0]) >= 0.5]

    model = ArchetypalAnalysis(3, archetype_rules=rising, random_state=0).fit(WINE)
    assert model.converged_
    assert model.objective_ < 42.017  # Hundreds of steps with momentum alone stay above this.
    assert np.diff(model.archetypes_[:, 0]).min() >= 0.5 - 1e-7


def test_starts_agree_in_any_order_if_all_archetypes_have_one_rule():
    rule = {"constraints": lambda a, j: [a[1] <= 1]}
    model = ArchetypalAnalysis(4, random_state=0, **rule).fit(standardized(WINE))
    assert model.search_.n_starts < 9


@pytest.mark.parametrize(
    ("write", "firsts"),
    [
        (lambda a, j: [a[0] <= 1, cp.norm(a) <= 2], [0, 0, 0]),
        (lambda a, j: [a[0] <= 1 + 1e-12 * (j == 1)], [0, 1, 0]),
        (lambda a, j: [a[min(j, 1)] <= 1], [0, 1, 1]),
        (lambda a, j: [a[[0, 1 + j % 2]] <= 1], [0, 1, 0]),
        (lambda a, j: [a[0] <= 1 if j else a[0] == 1], [0, 1, 1]),
        (lambda a, j: [cp.pnorm(a, 3 + j) <= 1], [0, 1, 2]),
        (lambda a, j: [cp.sum(cp.huber(a, 1 + j // 2)) <= 1], [0, 0, 2]),
        (lambda a, j: [a <= cp.Variable(3)], [0, 1, 2]),
    ],
)
def test_only_rules_that_are_written_alike_are_shared(write, firsts):
    assert list(first_alike(Rules(constraints=write), 3, range(3)).values()) == firsts
