import cvxpy as cp
import numpy as np
import pytest

from aa_cvx import SimplexQP, solve
from aa_cvx.backends import CvxpyBackend
from aa_cvx.backends.compiled_form import compiled_form
from tests import oracles


def problem(seed):
    rng = np.random.default_rng(seed)
    return SimplexQP(rng.normal(size=(6, 8)), rng.normal(size=(11, 8)))


@pytest.mark.parametrize("solver", ["osqp", "clarabel", "scs"])
def test_a_shape_is_compiled_once_and_later_numbers_are_solved_rightly(solver, monkeypatch):
    compiled_form.cache_clear()
    first = solve(problem(0), solver, raw=True).weights
    expected = oracles.nearest_mixes(problem(1))
    monkeypatch.setattr(cp.Problem, "get_problem_data", None)
    found = solve(problem(1), solver, accuracy=1e-8, raw=True).weights
    np.testing.assert_allclose(found, expected, atol=1e-5)
    np.testing.assert_array_equal(solve(problem(0), solver, raw=True).weights, first)


@pytest.mark.parametrize("solver", ["osqp", "scs"])
def test_a_warm_start_reaches_the_solver(solver):
    """For SCS this relies on the layout of CVXPY's solver cache, which is private."""
    qp, backend = problem(2), CvxpyBackend(solver)
    cold = backend.solve(qp, accuracy=1e-7)
    warm = backend.solve(qp, accuracy=1e-7, start=solve(qp, "active-set").weights)
    assert (warm.iterations or 0) <= 25 < cold.iterations  # Both check for the end every 25.
    np.testing.assert_allclose(warm.weights, cold.weights, atol=1e-5)
