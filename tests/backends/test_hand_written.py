import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numba.core import event
from scipy.integrate import solve_ivp

from aa_cvx import SimplexQP, solve
from aa_cvx.backends import ActiveSet, GradientFlow, ProjectedGradient, active_set
from aa_cvx.backends.projected_gradient import project_onto_simplex
from aa_cvx.qp.gram import GramQP
from tests import oracles


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=12))
def test_projection_meets_its_optimality_condition(values):
    v = np.array(values)
    w = project_onto_simplex(v)
    oracles.assert_on_simplex(w[None])
    assert (v - w)[w > 0].min() >= (v - w).max() - 1e-9


def test_projection_agrees_with_cvxpy():
    V, W = np.random.default_rng(0).normal(size=(5, 7)), cp.Variable((5, 7), nonneg=True)
    cp.Problem(cp.Minimize(cp.sum_squares(W - V)), [cp.sum(W, axis=1) == 1]).solve(**oracles.TIGHT)
    np.testing.assert_allclose(project_onto_simplex(V), W.value, atol=1e-6)


def test_reference_says_when_it_ran_out():
    rng = np.random.default_rng(0)
    solution = solve(
        SimplexQP(rng.normal(size=(9, 9)), rng.normal(size=9)), ProjectedGradient(2), raw=True
    )
    assert (solution.status, solution.certificate.ok) == ("iteration_limit", False)


def test_a_fit_with_the_reference_never_imports_cvxpy():
    code = (
        "import sys, numpy, aa_cvx\n"
        "X = numpy.random.default_rng(0).normal(size=(40, 3))\n"
        "model = aa_cvx.ArchetypalAnalysis(backend='projected-gradient', n_init=1).fit(X)\n"
        "model.transform(X)\n"
        "print(model.converged_, {'cvxpy', 'numba', 'matplotlib', 'dask'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True set()\n"


def test_gradient_flow_step_is_the_integrated_ode_then_the_projection():
    rng = np.random.default_rng(1)
    P, u = rng.normal(size=(4, 2)), rng.normal(size=2)
    flowed = solve_ivp(
        lambda t, w: P @ (u - w @ P), (0, 0.5), np.full(4, 0.25), rtol=1e-11, atol=1e-12
    )
    weights = solve(SimplexQP(P, u), GradientFlow(max_iter=1)).weights[0]
    np.testing.assert_allclose(weights, project_onto_simplex(flowed.y[:, -1]), atol=1e-9)


def test_gradient_flow_bias_is_reported_and_shrinks_with_tau():
    rng = np.random.default_rng(0)
    qp = SimplexQP(rng.normal(size=(3, 2)), rng.normal(size=(20, 2)))
    least = solve(qp, "clarabel").objective
    coarse, fine = (solve(qp, GradientFlow(tau, 50_000), accuracy=1e-9) for tau in (0.5, 0.02))
    assert not coarse.certificate.ok
    assert coarse.certificate.gap.sum() >= coarse.objective - least > 50 * (fine.objective - least)


@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 2, 3, 5, 8, 12, 13, 40]),
    st.integers(1, 15),
    st.sampled_from(["plain", "duplicates", "nearly duplicates", "grid", "uneven"]),
    st.booleans(),
)
def test_active_set_is_exact_from_any_start(seed, q, d, kind, warm):
    rng = np.random.default_rng(seed)
    points, targets = rng.normal(size=(q, d)), rng.normal(size=(40, d))
    if "duplicates" in kind:
        points = points[rng.integers(q // 2 + 1, size=q) % q] + 1e-8 * points * ("nearly" in kind)
    elif kind == "grid":
        points, targets = points.round(), targets.round()
    elif kind == "uneven":
        points, targets = (values * np.logspace(0, -5, d) for values in (points, targets))
    qp, start = SimplexQP(points, targets), rng.dirichlet(np.ones(q), 40) if warm else None
    answer = ActiveSet().solve(qp, accuracy=1e-9, start=start)
    assert answer.status == "optimal"
    assert qp.certify(answer.weights, tol=1e-11, feasibility_tol=1e-13).ok

    weights = np.zeros(qp.shape) if start is None else start
    problem = GramQP.of(points, targets)  # At a loose tolerance, rows share their factorisations.
    assert ActiveSet().improve(problem, weights, 1e-7).failed == 0
    oracles.assert_on_simplex(weights)
    assert problem.gaps(weights).max() <= 1e-7


@pytest.mark.parametrize("d", [2, 30, 300])
def test_active_set_ends_on_two_hundred_points_with_duplicates(d):
    rng = np.random.default_rng(d)
    points = rng.normal(size=(150, d))[np.arange(200) % 150]
    targets = np.vstack([rng.normal(size=(10, d)), rng.dirichlet(np.ones(200), 10) @ points])
    assert solve(SimplexQP(points, targets), "active-set", accuracy=1e-10).certificate.ok


@pytest.mark.parametrize("q", [1, 3])
def test_active_set_stays_feasible_when_the_points_all_but_coincide(q):
    rng = np.random.default_rng(0)
    weights = np.zeros((2000, q))
    ActiveSet().improve(
        GramQP.of(1e-16 * rng.normal(size=(q, 4)), rng.normal(size=(2000, 4))), weights, 1e-8
    )
    oracles.assert_on_simplex(weights)


def test_numbas_private_option_nrt_still_turns_off_allocation():
    from numba.core.errors import NumbaError

    from aa_cvx.backends.active_set_kernels import _extend_factor

    options = {"_nrt": _extend_factor.targetoptions["_nrt"]}
    with pytest.raises((NumbaError, RuntimeError), match="NRT"):
        pytest.importorskip("numba").njit(**options)(lambda n: np.empty(n))(1)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_only_a_user_at_a_terminal_is_told_of_compiling(is_terminal, monkeypatch, capsys):
    def compiles(*_):
        for _ in range(2):
            event.start_event("numba:compile")
            event.end_event("numba:compile")

    monkeypatch.setattr("aa_cvx.backends.active_set_kernels.solve_rows", compiles)
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    active_set._kernel.__wrapped__()
    assert capsys.readouterr().err.count("compiling") == is_terminal


def test_threads_wait_for_each_other_to_import_the_compiled_solver():
    with ThreadPoolExecutor(1) as pool:
        with active_set._IMPORTING:
            loading = pool.submit(active_set._kernel.__wrapped__)
            assert not wait([loading], timeout=0.2).done
        assert callable(loading.result())
