import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

from aa_cvx import SimplexQP, solve
from aa_cvx.backends import CvxpyBackend, compiled_form
from tests import oracles

in_each_form = pytest.mark.parametrize("form", ["gram", "least-squares"])


def problem(seed):
    rng = np.random.default_rng(seed)
    return SimplexQP(rng.normal(size=(6, 8)), rng.normal(size=(11, 8)))


@in_each_form
@pytest.mark.parametrize("solver", ["osqp", "clarabel", "scs", "highs"])
def test_a_shape_is_compiled_once_and_later_numbers_are_solved_rightly(solver, form, monkeypatch):
    monkeypatch.setattr(compiled_form, "_kept", {})
    solver = CvxpyBackend(solver, form=form)
    first = solve(problem(0), solver, raw=True).weights
    expected = oracles.nearest_mixes(problem(1))
    monkeypatch.setattr(cp.Problem, "get_problem_data", None)
    found = solve(problem(1), solver, accuracy=1e-8, raw=True).weights
    np.testing.assert_allclose(found, expected, atol=1e-5)
    np.testing.assert_array_equal(solve(problem(0), solver, raw=True).weights, first)


@in_each_form
@pytest.mark.parametrize("solver", ["osqp", "scs"])
def test_a_warm_start_reaches_the_solver(solver, form):
    """For SCS this relies on the layout of CVXPY's solver cache, which is private."""
    qp, backend = problem(2), CvxpyBackend(solver, form=form)
    cold = backend.solve(qp, accuracy=1e-7)
    warm = backend.solve(qp, accuracy=1e-7, start=solve(qp, "active-set").weights)
    assert (warm.iterations or 0) <= 25 < cold.iterations  # Both check for the end every 25.
    np.testing.assert_allclose(warm.weights, cold.weights, atol=1e-5)


def test_the_least_recently_used_form_makes_room(monkeypatch):
    monkeypatch.setattr(compiled_form, "_kept", {})
    monkeypatch.setattr(compiled_form, "_MOST_KEPT_ENTRIES", 5000)  # Enough for two small ones.
    for q in 2, 3, 2, 4:
        solve(SimplexQP(np.eye(q), np.ones(q)), "osqp")
    assert [sizes for *_, sizes in compiled_form._kept] == [(1, 2), (1, 4)]


def test_a_form_that_cvxpy_writes_in_another_way_is_compiled_each_time(monkeypatch):
    def with_other_residuals(points, targets, factors, c):
        return least_squares(2 * points, 2 * targets, factors / 4, c)

    least_squares = compiled_form.forms.least_squares
    monkeypatch.setattr(compiled_form, "_kept", {})
    monkeypatch.setattr(compiled_form.forms, "least_squares", with_other_residuals)
    backend = CvxpyBackend("clarabel", form="least-squares")
    assert solve(problem(0), backend, raw=True).certificate.ok
    assert list(compiled_form._kept.values()) == [None]


@pytest.mark.parametrize(
    "sabotage",
    [
        "CompiledForm._by_osqp = lambda *_: {}['a key that CVXPY has renamed']",
        "Gram.order = 'F'",  # As if CVXPY listed the weights in another order.
        "CompiledForm._duals = lambda self, *_: Duals(np.zeros((2, 3)), np.zeros(2))",
    ],
)
def test_a_shortcut_that_fails_its_check_gives_way_to_cvxpy_with_a_warning(sabotage):
    code = f"""
import numpy as np, aa_cvx
from aa_cvx.backends.compiled_form import CompiledForm, Duals, Gram
{sabotage}
qp = aa_cvx.SimplexQP(np.eye(3), [[1, 0.5, 0], [0, 0.2, 1]])
for _ in range(2):
    assert aa_cvx.solve(qp, "osqp", raw=True).certificate.ok
"""
    done = subprocess.run(
        [sys.executable, "-W", "always", "-c", code], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("CVXPY now compiles each problem anew") == 1
