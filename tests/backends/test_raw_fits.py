"""A backend on its own: raw fits, the verdict on its own answers, and the credit that it gets."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from sklearn.datasets import load_iris, load_wine

import aa_cvx
from aa_cvx import NotCertifiedWarning, SimplexQP, SolverWarning, available_backends, plots
from aa_cvx.analysis.credit import who_solved
from aa_cvx.backends import CvxpyBackend
from aa_cvx.backends.assistance import Raw
from aa_cvx.backends.registry import get_backend
from aa_cvx.plots.style import new_figure
from aa_cvx.qp.gram import GramQP
from tests import oracles
from tests.faulty_backends import FAULTY, exact_weights
from tests.problems import fast, planted

IRIS = load_iris().data[::3]
faulty = pytest.mark.parametrize("backend", FAULTY.values(), ids=FAULTY)


def exact(qp):
    unit = qp.normalized()
    return exact_weights(unit.points, unit.targets)


@pytest.mark.parametrize("backend", [b for b in available_backends() if b != "gradient-flow"])
def test_every_backend_certifies_a_raw_fit_of_wine(backend):
    X = load_wine().data
    model = fast(3, backend=backend, raw=True, standardize=True).fit(X)
    work = model.b_step_work_ + model.a_step_work_
    assert (model.converged_, work.reused, work.polished) == (True, 0, 0)
    assert model.b_step_work_.projection < 1e-7  # Early A-steps are asked for less.
    assert aa_cvx.verify(X, model).ok
    assert model.objective_ == pytest.approx(6.0361903, rel=1e-6)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(0, 0.3))
def test_a_raw_answer_is_only_projected(seed, blur):
    rng = np.random.default_rng(seed)
    qp = SimplexQP(rng.normal(size=(4, 3)), rng.normal(size=(6, 3)))
    given_weights, weights = exact(qp) + blur * rng.normal(size=qp.shape), np.zeros(qp.shape)
    solver = Raw(get_backend(lambda _: given_weights))
    work = solver.improve(GramQP.of(qp.points, qp.targets), weights, 1e-9)
    nearest = exact_weights(np.eye(4), given_weights)
    np.testing.assert_allclose(weights, nearest, atol=1e-9)
    moves = np.linalg.norm(nearest - given_weights, axis=1)
    assert work.projection == pytest.approx(moves.max(), abs=1e-9)
    assert work.solved == np.count_nonzero(qp.certify(weights).gap <= 1e-9)


def test_nothing_of_ours_solves_a_step_of_a_raw_fit(monkeypatch, forbid_the_compiled_solver):
    forbid_the_compiled_solver()
    monkeypatch.setattr(GramQP, "solve_on_support", None)
    model = fast(3, backend=exact, raw=True, n_init=2).fit(IRIS)
    oracles.assert_consistent(model, IRIS)
    assert model.search_.solver == model.last_descent_.backend == "exact"
    np.testing.assert_allclose(model.transform(IRIS), model.coefficients_, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"loss": "huber"}, {"loss": "poisson"}, {"constraints": lambda a, j: [a[0] <= 7]}],
)
def test_other_models_can_be_fitted_raw(options):
    expected = fast(3, backend="clarabel", init=IRIS[::20], **options).fit(IRIS).objective_
    model = fast(3, backend="clarabel", init=IRIS[::20], raw=True, **options).fit(IRIS)
    assert model.converged_
    assert model.objective_ == pytest.approx(expected, rel=1e-4)


@faulty
def test_a_raw_fit_names_a_faulty_backend_and_stops_soon(backend):
    with pytest.warns(
        NotCertifiedWarning, match=f"'{backend.__name__}' (makes no headway|could not)"
    ):
        model = fast(3, backend=backend, raw=True).fit(IRIS)
    assert not model.converged_
    assert model.n_iter_ < 100


def test_a_backend_without_headway_is_stopped_and_the_user_told_why():
    with pytest.warns(NotCertifiedWarning, match="makes no headway: it could not solve"):
        model = fast(3, backend=aa_cvx.backends.GradientFlow(max_iter=50), n_init="auto").fit(IRIS)
    assert model.n_iter_ <= 15
    assert "could not confirm" in who_solved(model)[0]


@faulty
@pytest.mark.parametrize("cross_check", [True, "all"])
@pytest.mark.filterwarnings("ignore::aa_cvx.AaCvxWarning")
def test_the_cross_check_names_a_faulty_backend(backend, cross_check):
    check = fast(3, backend=backend, cross_check=cross_check, max_iter=8).fit(IRIS).cross_check_
    assert check.backend_ok is False
    assert f"Without our help, {backend.__name__} is wrong or inexact" in str(check)


def test_polishing_that_hid_a_fault_is_told_in_the_warning_the_plot_and_the_file(tmp_path):
    model = fast(3, backend=FAULTY["stray_ridge"], backend_only=True, cross_check="all")
    with pytest.warns(SolverWarning, match="polishing and the reuse of supports hid that"):
        model.fit(IRIS)
    assert (model.converged_, model.cross_check_.ok) == (True, True)
    assert model.b_step_work_.polished > model.b_step_work_.solved / 2
    title = plots.plot_cross_check(model, ax=new_figure().subplots()).get_title()
    assert "the backend is wrong or inexact" in title
    with pytest.warns(aa_cvx.StorageWarning):
        model.save(tmp_path / "model")
    loaded = aa_cvx.load(tmp_path / "model")
    assert str(loaded.cross_check_) == str(model.cross_check_)
    assert who_solved(loaded) == who_solved(model)  # Though its parameter is now "osqp".


def test_weights_off_the_simplex_are_named_though_their_projection_is_right():
    with pytest.warns(SolverWarning, match="up to .* off the simplex"):
        fast(
            3, backend=lambda qp: exact(qp) + 2e-3 / qp.shape[1] ** 0.5, raw=True, cross_check=True
        ).fit(IRIS)


def halfway(qp, start):
    return (exact(qp) + start) / 2 if qp.shape[1] == 3 else exact(qp)


@pytest.mark.parametrize(
    ("X", "backend"),
    [
        (
            np.where(np.eye(*IRIS.shape), np.nan, IRIS)[:20],
            halfway,
        ),  # Repeated calls would mend it.
        (np.eye(3), lambda qp: np.full(qp.shape, np.nan)),  # Our own start is optimal.
    ],
)
@pytest.mark.filterwarnings("ignore::aa_cvx.AaCvxWarning")
def test_our_own_work_is_never_taken_for_the_backends_answer(X, backend):
    model = fast(3, backend=backend, missing="model", cross_check=True, max_iter=5).fit(X)
    assert model.cross_check_.backend_ok is False


def test_the_sentences_follow_the_fit_and_not_the_parameters():
    model = fast(3, backend="osqp", n_init=2, constraints=lambda a, j: []).fit(IRIS)
    sentences = who_solved(model)
    assert "rules" not in " ".join(sentences)
    assert who_solved(model.set_params(raw=True, backend="scs")) == sentences


@pytest.mark.parametrize("backend", ["osqp", "clarabel", "active-set", exact])
def test_a_right_backend_passes_on_its_own(backend):
    model = fast(3, backend=backend, cross_check="all").fit(planted(30, 3, 3)[0])
    assert model.cross_check_.backend_ok
    assert model.b_step_work_.polished == 0 or backend in ("osqp", "clarabel")


def test_the_sentences_give_the_shares_that_the_backend_counts():
    def counting(qp):
        rows.append(qp.shape[0])
        return exact(qp)

    rows, X = [], planted(400, 5, 3)[0]
    model = fast(3, backend=counting, init=X[:3]).fit(X)
    first, shares = who_solved(model)
    work = model.b_step_work_ + model.a_step_work_
    assert work.solved == sum(rows)
    assert first == "There was no search."
    assert f"counting was given {model.b_step_work_.backend_share:.0%} of the B-steps'" in shares
    assert "every" not in shares


def test_the_default_descent_is_said_to_confirm_the_search_and_the_plot_shows_both():
    model = aa_cvx.ArchetypalAnalysis(4, random_state=0).fit(planted(20_000, 6, 4, noise=0.3)[0])
    assert "The last descent only confirmed that result" in who_solved(model)[0]
    legs = model.search_.legs
    assert (legs[0].kind, legs[-1].n_rows) == ("start", 20_000)
    assert legs[-1].objectives[-1] == model.search_.objective
    ax = plots.plot_convergence(model, ax=new_figure().subplots())
    assert {"osqp: last descent", "active-set: search", "active-set: search, on a subsample"} <= {
        text.get_text() for text in ax.get_legend().get_texts()
    }
    assert ax.lines[0].get_xdata()[-1] == sum(len(leg.objectives) for leg in legs) + model.n_iter_


@pytest.mark.skipif(sys.platform == "win32", reason="It sends a POSIX signal.")
@pytest.mark.parametrize("solver", ["osqp", "scs"])
@pytest.mark.parametrize("by_cvxpy", [{}, {"ignore_dpp": True}])
def test_ctrl_c_inside_a_solver_is_raised(solver, by_cvxpy):
    rng = np.random.default_rng(0)
    qp = SimplexQP(rng.normal(size=(6, 8)), rng.normal(size=(20, 8)))
    cap = "max_iter" if solver == "osqp" else "max_iters"
    aa_cvx.solve(qp, CvxpyBackend(solver, **by_cvxpy), raw=True)
    endless = CvxpyBackend(solver, eps_abs=1e-300, eps_rel=1e-300, **{cap: 10**9}, **by_cvxpy)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    press = ["sh", "-c", f"sleep 0.3; kill -INT {os.getpid()}"]
    with subprocess.Popen(press), pytest.raises(KeyboardInterrupt):
        aa_cvx.solve(qp, endless, raw=True, time_limit=30)
    signal.signal(signal.SIGINT, handler)
