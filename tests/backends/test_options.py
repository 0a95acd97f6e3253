"""The table of options, held against the installed solvers."""

import ctypes
import os

import numpy as np
import pytest

from aa_cvx import (
    ArchetypalAnalysis,
    InputError,
    SimplexQP,
    SolverWarning,
    available_backends,
    solve,
)
from aa_cvx.backends import Answer, CvxpyBackend, ProjectedGradient, projected_gradient
from aa_cvx.backends.options import SOLVERS
from aa_cvx.compare import hard_problems
from tests.problems import seeded_problems

INSTALLED = [name for name in SOLVERS if name in available_backends()]
PROBLEMS = {name: qp for name, qp in seeded_problems().items() if name != "tall A-step"}
EASY = PROBLEMS["wine B-step"]


def reaches_the_solver(name, option):
    """A solver's bindings refuse an object as a setting, unless the setting is dropped."""
    try:
        return solve(EASY, CvxpyBackend(name, **{option: object()}), raw=True).status != "optimal"
    except (ValueError, TypeError):
        return True


@pytest.mark.parametrize("name", INSTALLED)
@pytest.mark.filterwarnings("error::aa_cvx.SolverWarning")
def test_every_option_is_accepted_and_none_is_dropped(name):
    assert solve(EASY, name, time_limit=60, raw=True).status == "optimal"
    options = SOLVERS[name].options(1e-6, 60, "least-squares") | SOLVERS[name].options(1e-6, None)
    assert [o for o in options if not reaches_the_solver(name, o)] == []


@pytest.mark.parametrize("name", INSTALLED)
@pytest.mark.parametrize("more", [{}, {"ignore_dpp": True}], ids=["compiled once", "anew"])
def test_a_misspelt_option_is_named(name, more):
    if name in ("daqp", "proxqp", "qoco"):  # These drop it.
        with pytest.warns(SolverWarning, match="will run without max_itr,"):
            assert solve(EASY, CvxpyBackend(name, max_itr=object(), **more)).status == "optimal"
    else:
        with pytest.raises(InputError, match=r"failed: .*max_itr"):
            solve(EASY, CvxpyBackend(name, max_itr=5, **more))


@pytest.mark.parametrize("more", [{}, {"ignore_dpp": True}], ids=["compiled once", "anew"])
def test_a_value_that_osqp_refuses_is_an_input_error(more):
    with pytest.raises(InputError, match="OSQP_SETTINGS_VALIDATION_ERROR"):
        solve(EASY, CvxpyBackend("osqp", rho=-1.0, **more))


@pytest.mark.filterwarnings("ignore::aa_cvx.SolverWarning")
@pytest.mark.parametrize("more", [{}, {"ignore_dpp": True}], ids=["compiled once", "anew"])
@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("osqp", {"max_iter": 1}, "maximum iterations reached"),
        ("clarabel", {"max_iter": 1}, "MaxIterations"),
        ("clarabel", {"min_terminate_step_length": 2.0}, "InsufficientProgress"),
        ("scs", {"max_iters": 2}, "reached max_iters"),
        ("highs", {"qp_iteration_limit": 1}, "kIterationLimit"),
        ("piqp", {"max_iter": 1}, "PIQP_MAX_ITER_REACHED"),
        ("daqp", {"iter_limit": 1}, "exit flag -4"),
        ("proxqp", {"max_iter": 1}, "PROXQP_MAX_ITER_REACHED"),
        ("qoco", {"max_iters": 1}, "QOCO_MAX_ITER"),
    ],
)
def test_a_solution_holds_the_solvers_own_words(name, options, words, more):
    if name not in INSTALLED:
        pytest.skip(f"{name} is not installed")
    assert words in str(solve(EASY, CvxpyBackend(name, **options, **more), raw=True))
    assert solve(EASY, name).message == ""


@pytest.mark.filterwarnings("ignore::aa_cvx.NotCertifiedWarning")
def test_a_fit_passes_on_the_words_of_a_solver_that_gave_up():
    def gives_up(qp):
        return Answer(np.full(qp.shape, np.nan), "solver_error", message="licence expired")

    model = ArchetypalAnalysis(3, backend=gives_up, backend_only=True, n_init=1, max_iter=2)
    with pytest.warns(SolverWarning, match=r"solver_error \(licence expired\)"):
        model.fit(np.random.default_rng(0).normal(size=(20, 2)))


@pytest.mark.parametrize(("name", "cap"), [("osqp", 10_000), ("projected-gradient", 500)])
def test_a_time_limit_takes_the_place_of_our_cap_on_iterations(name, cap, monkeypatch):
    monkeypatch.setattr(projected_gradient, "_STEPS_WITHOUT_TIME_LIMIT", 500)
    rng, widths = np.random.default_rng(4 if name == "osqp" else 2), np.logspace(0, -4, 8)
    qp = SimplexQP(rng.normal(size=(8, 8)) * widths, rng.normal(size=(5, 8)) * widths / 4)
    capped, free = (solve(qp, name, accuracy=1e-11, time_limit=t, raw=True) for t in (None, 100))
    assert (capped.iterations, capped.certificate.ok) == (cap, False)
    assert (free.iterations > cap, free.certificate.ok) == (True, True)


def test_none_of_our_settings_fails_osqp_on_the_suite():
    failed = [
        (name, accuracy)
        for name, qp in hard_problems().items()
        for accuracy in (1e-3, 1e-6, 1e-9)
        if not solve(qp, "osqp", accuracy=accuracy, time_limit=100, raw=True).certificate.ok
    ]
    assert failed == []


@pytest.mark.parametrize("backend", [CvxpyBackend("osqp", max_iter=5), ProjectedGradient(5)])
def test_the_users_own_cap_holds_under_a_time_limit(backend):
    assert solve(EASY, backend, time_limit=100, raw=True).iterations == 5


@pytest.mark.parametrize("name", INSTALLED)
@pytest.mark.parametrize("accuracy", [1e-3, 1e-8])
def test_an_ordinary_problem_reaches_the_accuracy(name, accuracy):
    assert solve(EASY, name, accuracy=accuracy, raw=True).certificate.ok


@pytest.mark.parametrize("name", INSTALLED)
def test_solvers_are_silent_and_repeatable_even_when_they_fail(name, capfd):
    for qp in PROBLEMS["uneven columns"], PROBLEMS["duplicate points"], PROBLEMS["one point"]:
        first, again = (solve(qp, name, accuracy=1e-16, raw=True).weights for _ in range(2))
        np.testing.assert_array_equal(first, again)
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)
    assert tuple(capfd.readouterr()) == ("", "")


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", [name for name in INSTALLED if SOLVERS[name].time_limit])
def test_the_time_limit_stops_the_solver(name):
    rng = np.random.default_rng(0)
    problem, w = SimplexQP(rng.normal(size=(60, 80)), np.zeros(80)).to_cvxpy()
    assert CvxpyBackend(name).run(problem, w, 1e-9).status == "optimal"
    assert CvxpyBackend(name).run(problem, w, 1e-9, time_limit=1e-9).status != "optimal"


@pytest.mark.parametrize("name", [name for name in ("highs", "daqp") if name in INSTALLED])
def test_active_set_solvers_are_exact_on_singular_problems(name):
    solutions = {key: solve(qp, name, accuracy=1e-9, raw=True) for key, qp in PROBLEMS.items()}
    assert [key for key, solution in solutions.items() if not solution.certificate.ok] == []
