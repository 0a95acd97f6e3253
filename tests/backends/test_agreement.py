import warnings
from functools import cache

import numpy as np
import pytest

from aa_cvx import SimplexQP, available_backends, solve
from aa_cvx.backends import CvxpyBackend, ProjectedGradient
from aa_cvx.backends.cvxpy_backend import cvxpy_turn, formulate
from tests import oracles
from tests.problems import seeded_problems

PROBLEMS = seeded_problems()
ALWAYS_CERTIFY = {"osqp", "clarabel", "projected-gradient", "active-set"}


@cache
def reference(name):
    solution = solve(PROBLEMS[name], ProjectedGradient(200_000), accuracy=1e-7, raw=True)
    assert solution.certificate.ok
    return solution


@pytest.mark.parametrize("backend", [b for b in available_backends() if b != "gradient-flow"])
def test_backend_agrees_with_the_reference_or_says_so(backend, capfd):
    certified = 0
    for name, qp in PROBLEMS.items():
        solution = solve(qp, backend)
        assert solution.certificate.ok or backend not in ALWAYS_CERTIFY, name
        if solution.certificate.ok:
            certified += 1
            oracles.assert_on_simplex(solution.weights)
            difference = abs(solution.objective - reference(name).objective)
            assert difference <= 1e-6 * qp.scale.sum() + 1e-14 * solution.objective, name
    assert certified > len(PROBLEMS) / 2
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("shape", [(1, 5, 3), (1, 120, 4), (7, 4, 6), (2, 1100, 2)])
def test_fast_forms_equal_the_readable_one(shape):
    m, q, d = shape
    rng = np.random.default_rng(q)
    qp = SimplexQP(rng.normal(size=(q, d)), 4 * rng.normal(size=(m, d))).normalized()
    readable, _ = qp.to_cvxpy()
    weights = CvxpyBackend("clarabel").run(*formulate(qp.points, qp.targets), 1e-9).weights
    value = qp.objective(weights.reshape(m, -1)[:, :q])
    assert value == pytest.approx(readable.solve(**oracles.TIGHT), rel=1e-7)


def test_batches_keep_the_rows_in_order():
    rng = np.random.default_rng(0)
    points, expected = rng.normal(size=(4, 5)), rng.dirichlet(np.ones(4), 2500)
    solution = solve(SimplexQP(points, expected @ points), "osqp")
    np.testing.assert_allclose(solution.weights, expected, atol=1e-8)
    assert 0 < solution.timing.solver < solution.timing.total


def test_options_reach_the_solver_and_failure_is_reported():
    solution = solve(PROBLEMS["wine B-step"], CvxpyBackend("OSQP", max_iter=1))
    assert not solution.certificate.ok
    assert solution.status != "optimal"
    with pytest.raises(ValueError, match="no_such_option"):
        solve(PROBLEMS["wine B-step"], CvxpyBackend("clarabel", no_such_option=1))


def test_other_warnings_pass_while_cvxpy_is_in_use():
    with pytest.warns(UserWarning, match="another thread"), cvxpy_turn():
        warnings.warn("From another thread.", stacklevel=1)
