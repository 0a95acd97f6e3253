import warnings
from functools import cache

import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from aa_cvx import SimplexQP, available_backends, solve
from aa_cvx.backends import CvxpyBackend, ProjectedGradient
from aa_cvx.backends.cvxpy_backend import exclusive_cvxpy
from tests import oracles
from tests.problems import seeded_problems

PROBLEMS = seeded_problems()


@cache
def reference(name):
    solution = solve(PROBLEMS[name], ProjectedGradient(200_000), accuracy=1e-7, raw=True)
    assert solution.certificate.ok
    return solution


@pytest.mark.parametrize("backend", [b for b in available_backends() if b != "gradient-flow"])
def test_backend_agrees_with_the_reference(backend, capfd):
    uncertified = set()
    for name, qp in PROBLEMS.items():
        solution = solve(qp, backend)
        if not solution.certificate.ok:
            uncertified.add(name)
            continue
        oracles.assert_on_simplex(solution.weights)
        difference = abs(solution.objective - reference(name).objective)
        assert difference <= 1e-6 * qp.scale.sum() + 1e-14 * solution.objective, name
    assert not uncertified
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("shape", [(1, 5, 3), (1, 120, 4), (7, 4, 6), (1, 1100, 2)])
def test_what_the_backend_runs_is_a_public_form_with_the_right_answer(shape, monkeypatch):
    m, q, d = shape
    rng = np.random.default_rng(q)
    qp = SimplexQP(rng.normal(size=(q, d)), 4 * rng.normal(size=(m, d)))
    hand_over, seen = CLARABEL.solve_via_data, []

    def watched(solver, data, *arguments, **options):
        seen.append(data)
        return hand_over(solver, data, *arguments, **options)

    monkeypatch.setattr(CLARABEL, "solve_via_data", watched)
    solution = solve(qp, "clarabel", accuracy=1e-9, raw=True)
    assert solution.objective == pytest.approx(qp.objective(oracles.nearest_mixes(qp)), rel=1e-7)

    unit = qp.normalized()
    factors = 1 / (1 + np.linalg.norm(unit.targets, axis=1))
    shown, _ = unit.to_cvxpy() if q > 1024 else unit.to_cvxpy("gram", target_weights=factors)
    (ran,), read = seen, shown.get_problem_data("CLARABEL")[0]
    for part in "P", "c", "A", "b":
        assert abs(ran[part] - read[part]).max() < 1e-12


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
    with pytest.warns(UserWarning, match="another thread"), exclusive_cvxpy():
        warnings.warn("From another thread.", stacklevel=1)
