"""The table of options, held against the installed solvers."""

import ctypes
import os

import numpy as np
import pytest

from aa_cvx import SimplexQP, available_backends, solve
from aa_cvx.backends import CvxpyBackend
from aa_cvx.backends.options import SOLVERS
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
def test_every_option_is_accepted_and_none_is_dropped(name):
    assert solve(EASY, name, time_limit=60, raw=True).status == "optimal"
    assert [o for o in SOLVERS[name].options(1e-6, 60) if not reaches_the_solver(name, o)] == []


@pytest.mark.parametrize("name", INSTALLED)
def test_which_solvers_drop_an_unknown_option(name):
    assert reaches_the_solver(name, "no_such_option") == (name not in ("daqp", "proxqp", "qoco"))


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
