import numpy as np
import pytest
from hypothesis import given, strategies as st

from aa_cvx import InputError, SimplexQP, available_backends, solve
from aa_cvx.backends import Answer, CvxpyBackend
from aa_cvx.backends.options import SOLVERS
from aa_cvx.qp import Duals
from tests import oracles

INSTALLED = [name for name in SOLVERS if name in available_backends()]


def problem(m, q, d, seed=0):
    """Neither centred nor of unit size, and with targets at very different distances."""
    rng = np.random.default_rng(seed)
    targets = rng.normal(size=(m, d)) * rng.choice([4, 20], size=(m, 1))
    return SimplexQP(3 * rng.normal(size=(q, d)) + 5, targets + 5)


def assert_duals_are_right(qp, duals, known=True):
    """Hold them against g − λ + ν = 0 at SciPy's optimum, where the least λ is zero."""
    gradient = 2 * (oracles.nearest_mixes(qp) @ qp.points - qp.targets) @ qp.points.T
    lowest, slack = gradient.min(axis=1), 1e-5 * np.abs(gradient).max()
    np.testing.assert_allclose(duals.sum_multiplier, -lowest, atol=slack)
    errors = duals.multipliers - (gradient - lowest[:, None])
    assert (np.abs(errors[known]) < slack).all()


@pytest.mark.parametrize("form", ["gram", "least-squares"])
@pytest.mark.parametrize("solver", INSTALLED)
def test_every_cvxpy_solver_gives_its_duals_in_the_problems_units(solver, form):
    qp = problem(25, 5, 7)  # The dense solvers take this in several batches.
    for raw in True, False:
        found = solve(qp, CvxpyBackend(solver, form=form), accuracy=1e-8, raw=raw)
        assert_duals_are_right(qp, found.duals)


@pytest.mark.parametrize("form", ["gram", "least-squares"])
def test_duals_of_a_problem_that_is_compiled_anew(form):
    qp, backend = problem(3, 5, 7), CvxpyBackend("clarabel", form=form, ignore_dpp=True)
    assert_duals_are_right(qp, solve(qp, backend, accuracy=1e-8).duals)


def test_points_outside_the_working_set_have_no_dual():
    qp = problem(2, 400, 6)
    found = solve(qp, "clarabel", accuracy=1e-8)
    known = ~np.isnan(found.duals.multipliers)
    assert found.used_working_sets
    assert known[found.weights > 0].all()
    assert known.mean() < 0.5
    assert_duals_are_right(qp, found.duals, known)


def test_a_retried_row_has_the_duals_of_its_last_run():
    class Flaky(CvxpyBackend):
        def solve(self, qp, *, accuracy, **_):
            answer = super().solve(qp, accuracy=1e-9)
            if len(qp.targets) > 1:
                answer.weights[2], answer.duals.multipliers[2] = np.nan, 99.0
            return answer

    qp = problem(4, 5, 7)
    assert_duals_are_right(qp, solve(qp, Flaky("clarabel")).duals)


def test_the_table_shows_the_solvers_duals_beside_ours():
    qp = problem(2, 4, 5)
    rough = solve(qp, CvxpyBackend("osqp", max_iter=3), raw=True)
    table = qp.kkt(rough.weights, duals=rough.duals)
    frame = table.to_frame()
    assert frame.solver_multiplier.tolist() == rough.duals.multipliers.ravel().tolist()
    assert not np.allclose(frame.solver_multiplier, frame.multiplier, atol=0.1)  # They are its own.
    assert f"the solver's {rough.duals.sum_multiplier[0]:.6g}" in str(table)
    assert "solver" not in str(qp.kkt(rough.weights, duals=solve(qp, "active-set").duals))


def test_duals_of_another_problem_are_refused():
    qp, other = problem(2, 4, 5), Duals.unknown((4, 2))
    with pytest.raises(InputError, match="of shape"):
        qp.kkt(np.full((2, 4), 0.25), duals=other)
    with pytest.raises(InputError, match="of shape"):
        solve(qp, lambda qp: Answer(np.full((2, 4), 0.25), duals=other))


@pytest.mark.parametrize("raw", [True, False])
@pytest.mark.parametrize("backend", ["osqp", "scs", "projected-gradient", "active-set"])
@pytest.mark.parametrize("shape", [(20, 8, 10), (1, 600, 12)])
def test_a_start_at_the_optimum_saves_iterations(backend, raw, shape):
    qp = problem(*shape, seed=3)
    best = oracles.nearest_mixes(qp)
    kept = best.copy()
    cold, warm = (solve(qp, backend, start=start, raw=raw) for start in (None, best))
    assert warm.certificate.ok
    assert (warm.iterations or 0) < cold.iterations
    np.testing.assert_array_equal(best, kept)


@given(
    st.sampled_from(["osqp", "clarabel", "active-set"]),
    st.sampled_from([1, 4, 90, 600]),
    st.sampled_from([0.01, 100.0]),
    st.integers(0, 99),
)
def test_any_feasible_start_leads_to_the_optimum(backend, q, evenness, seed):
    qp = problem(1, q, 3, seed)
    start = np.random.default_rng(seed).dirichlet(np.full(q, evenness))
    found = solve(qp, backend, start=start)
    assert found.certificate.ok
    assert found.objective == pytest.approx(qp.objective(oracles.nearest_mixes(qp)), abs=1e-4)


@pytest.mark.parametrize(
    ("start", "words"),
    [([1, 0], "shape"), ([1, 1, 1], "sum to 1"), ([np.nan, 0, 1], "finite"), ("abc", "numbers")],
)
def test_a_bad_start_is_refused(start, words):
    with pytest.raises(InputError, match=words):
        solve(SimplexQP(np.eye(3), [1, 1, 0]), start=start)


def test_a_function_gets_the_settings_that_it_leaves_open():
    seen = {}

    def iterative(qp, accuracy, *, start=None, time_limit=7):
        seen.update(accuracy=accuracy, start=start.tolist(), time_limit=time_limit)
        return Answer(start, "gave up", 3, message="too tired")

    qp = SimplexQP(np.eye(2), [1, 0])
    found = solve(qp, iterative, accuracy=1e-4, time_limit=2, start=[0.5, 0.5])
    assert seen == {"accuracy": 1e-4, "start": [[0.5, 0.5]], "time_limit": 7}
    assert (found.status, found.iterations, found.message) == ("gave up", 3, "too tired")
