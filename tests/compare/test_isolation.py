"""Backends that misbehave, in real worker processes."""

import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from aa_cvx import SimplexQP
from aa_cvx.analysis import compare_on_problems
from aa_cvx.backends import CvxpyBackend
from aa_cvx.compare.bench import Bench
from aa_cvx.compare.problem_set import Problem, ProblemSet
from aa_cvx.compare.worker import Failure, Worker

SEGMENT = SimplexQP([[0, 0], [4, 0]], [1, 1])
RIGHT = [0.75, 0.25]
KILLED = "SIGKILL" if os.name == "posix" else "exit code 9"


def raises(qp):
    raise RuntimeError("out of\ncheese")


def hangs(qp):
    sum(range(10**15))  # This loop is in C, and keeps the GIL.


def crashes(qp):
    print("last words", file=sys.stderr, flush=True)
    os.kill(os.getpid(), 9)


def is_noisy(qp):
    os.write(1, b"chatter" * 20_000)
    sys.stdin.read()
    return RIGHT


def compiles_for_long(qp):
    """Stay inside Numba's compiler for longer than the time limit and its grace."""
    import numba.extending

    if not hasattr(numba, "test_function"):

        def stub():
            pass

        numba.extending.overload(stub)(lambda: time.sleep(2) or (lambda: 0.25))
        numba.test_function = numba.njit(lambda: stub())
    return [0.75, numba.test_function()]


def name_the_process(qp):
    raise RuntimeError(os.getpid())


@pytest.fixture(scope="module")
def rows():
    lock = threading.Lock()
    backends = {  # They take their turns from the last to the first.
        "sound": lambda qp: RIGHT,
        "first pid": name_the_process,
        "raises": raises,
        "refused": CvxpyBackend("osqp", rho=-1.0),
        "exits": lambda qp: sys.exit(3),
        "nan": lambda qp: [np.nan, 1],
        "text": lambda qp: "done",
        "misshapen": lambda qp: [1, 0, 0],
        "infeasible": lambda qp: [1.5, 0.5],
        "unsendable": lambda qp: lock.locked(),
        "noisy": is_noisy,
        "compiles": compiles_for_long,
        "last pid": name_the_process,
        "hangs": hangs,
        "crashes": crashes,
    }
    found = compare_on_problems(
        {"segment": SEGMENT},
        backends,
        accuracies=[1e-3, 1e-6],
        time_limit=0.5,
        n_jobs=1,
        verbose=False,
    )
    return {name: [row for row in found.rows if row.backend == name] for name in backends}


@pytest.mark.parametrize(
    ("name", "statuses", "words"),
    [
        ("raises", ["error", "error"], "RuntimeError: out of cheese"),
        ("refused", ["error", "error"], "rho must be positive"),
        ("exits", ["error", "error"], "SystemExit: 3"),
        ("hangs", ["timeout", "skipped"], "No answer within 0.5 s"),
        ("crashes", ["crashed", "skipped"], f"{KILLED}. Its last output: last words"),
        ("nan", ["unknown", "unknown"], "NaN"),
        ("text", ["error", "error"], "real numbers"),
        ("misshapen", ["error", "error"], "shape"),
        ("infeasible", ["unknown", "unknown"], ""),
        ("unsendable", ["error", "error"], "isolate=False"),
    ],
)
def test_misbehaviour_becomes_failed_rows(rows, name, statuses, words):
    assert [row.status for row in rows[name]] == statuses
    assert not any(row.certified for row in rows[name])
    assert words in rows[name][0].message


@pytest.mark.parametrize("name", ["sound", "noisy", "compiles"])
def test_the_others_go_on(rows, name):
    assert [row.certified for row in rows[name]] == [True, True]


@pytest.mark.skipif(os.name != "posix", reason="signal 0 only tests for a process on POSIX")
def test_one_worker_serves_until_the_end_and_no_longer(rows):
    (pid,) = {int(rows[name][0].message.split()[-1]) for name in ("first pid", "last pid")}
    assert pid != os.getpid()
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)


def test_a_backend_that_never_answers_is_given_up(monkeypatch):
    monkeypatch.setattr(Worker, "run", lambda *_: Failure("crashed", "gone", killed=True))
    problems = [Problem(str(i), "", SEGMENT) for i in range(5)]
    found = Bench([crashes], accuracies=1e-6, verbose=False).compare(ProblemSet("", problems))
    assert [row.status for row in found.rows] == ["crashed"] * 3 + ["skipped"] * 2


def test_a_worker_that_cannot_start_is_an_error(monkeypatch):
    monkeypatch.setenv("PYTHONHOME", os.devnull)
    with pytest.raises(OSError, match="isolate=False"):
        Worker().run(range, (1,), 60)


@pytest.mark.skipif(os.name != "posix", reason="signals are POSIX")
def test_an_interrupt_ends_the_comparison_and_its_worker(tmp_path):
    def interrupts_and_hangs(qp):
        (tmp_path / "pid").write_text(str(os.getpid()))
        os.kill(os.getppid(), signal.SIGINT)
        time.sleep(1000)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            compare_on_problems({"segment": SEGMENT}, interrupts_and_hangs, time_limit=1000)
    finally:
        signal.signal(signal.SIGINT, previous)
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)


SCRIPT = """
import helper
from aa_cvx import SimplexQP, register_backend
from aa_cvx.analysis import compare_on_problems

open("runs", "a").write("script ")
quarter = 0.25
register_backend("mine", lambda qp: [1 - quarter, quarter])
problems = {"segment": SimplexQP([[0, 0], [4, 0]], [1, 1])}
found = compare_on_problems(problems, ["mine", helper.solver], n_jobs=1)
print(*{row.certified for row in found.rows})
"""


def test_an_unguarded_script_and_its_modules_run_once(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "helper.py").write_text(
        "open('runs', 'a').write('helper ')\ndef solver(qp): return [0.75, 0.25]"
    )
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "True\n", done.stderr
    assert (tmp_path / "runs").read_text() == "helper script "


def test_pythons_private_current_frames_still_shows_where_a_thread_is():
    """The worker uses it to tell importing and compiling from a hang."""
    frame = sys._current_frames()[threading.get_ident()]
    assert frame.f_globals["__name__"] == __name__
