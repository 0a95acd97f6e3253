"""``--backend module:function``, with modules that are written into the current folder."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import aa_cvx
from aa_cvx.cli.main import main

MINE = """
import os
from aa_cvx.backends import ActiveSet, Answer, Backend, CvxpyBackend, ProjectedGradient
from my_helper import note

print("a greeting")

def solve(qp, accuracy):
    note(os.getpid())
    return ActiveSet().solve(qp, accuracy=accuracy).weights

class Solver(Backend):
    def solve(self, qp, *, accuracy, time_limit=None, start=None):
        return Answer(solve(qp, accuracy))

class Extended(ProjectedGradient):
    solve = Solver.solve

class Unfinished(Backend):
    pass

class Terse(Backend):
    def solve(self, qp):
        pass

def divides(qp):
    return 1 / 0

def takes_arrays(points, targets):
    pass

solver, tuned, number = Solver(), CvxpyBackend("osqp", rho=1.0), 3
"""
MODULES = {
    "mine": MINE,
    "my_helper": "def note(pid):\n    open(f'called by {pid}', 'w').close()",
    "my_typo": "def solve(:",
    "my_needy": "import a_package_that_is_not_there",
    "my_script": "raise SystemExit(1)",
}
FIT = ["fit", "table.csv", "-k", "3", "--n-init", "1", "-q"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name, text in MODULES.items():
        (tmp_path / f"{name}.py").write_text(text)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3)), columns=["a", "b", "c"])
    frame.to_csv(tmp_path / "table.csv", index=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    yield
    for name in MODULES:
        sys.modules.pop(name, None)


def callers():
    return len(list(Path().glob("called by *")))


@pytest.mark.parametrize("name", ["mine:solve", "mine:Solver", "mine:solver", "mine:Extended"])
def test_a_function_a_class_or_an_object_does_the_fit_and_gets_the_credit(name, capsys):
    assert main([*FIT, "--raw", "--backend", name]) == 0
    out = " ".join(capsys.readouterr().out.split())
    assert f"{name} was given every row" in out
    assert "Certified" in out
    assert "a greeting" not in out
    assert callers() == 1


@pytest.mark.parametrize(
    "command",
    [
        ["transform", "results", "table.csv"],
        ["verify", "table.csv", "--archetypes", "results"],
        ["select", "table.csv", "-k", "2", "--folds", "2", "--n-init", "1", "--jobs", "1"],
    ],
)
@pytest.mark.usefixtures("no_report")
def test_other_commands_take_one(command):
    assert main([*FIT, "--backend-only", "--out", "results"]) == 0
    assert main([*command, "--backend", "mine:solve"]) == 0
    assert callers() == 1


def test_a_comparison_takes_it_into_the_workers(capsys):
    names = ["mine:solve", "mine:Solver", "mine:tuned", "mine:divides"]
    command = ["compare", "table.csv", "-k", "2", "--accuracies", "1e-6", "--no-scaling", "--json"]
    options = ["--reference", "mine:solver", "--jobs", "1", "--repeats", "1", "--forms", "gram"]
    assert main([*command, *options, "--backends", ",".join([*names, "osqp"])]) == 0
    found = json.loads(capsys.readouterr().out)
    assert {fit["backend"]: fit["certified"] for fit in found["raw_fits"]} == {
        name: name != "mine:divides" for name in [*names, "osqp (form=gram)"]
    }
    assert found["reference"] == "mine:solver"
    assert "division by zero (mine.py, line" in found["rows"][4]["message"]


def test_the_script_finds_the_module_and_so_do_its_jobs():
    # As in the aa-cvx script, -P keeps the current folder off the path.
    command = [sys.executable, "-P", "-m", "aa_cvx", *FIT, "--backend", "mine:solve", "--raw"]
    done = subprocess.run(
        [*command, "--bootstrap", "2", "--jobs", "2", "--json"], capture_output=True, check=True
    )
    assert json.loads(done.stdout.splitlines()[-1])["converged"]
    assert callers() > 1


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("mine", "write module:function"),
        ("mine:", "not two Python names"),
        ("mine.py:solve", "Write mine:solve"),
        ("solvers/mine.py:solve", "put the folder on PYTHONPATH"),
        ("nowhere:solve", "There is no module nowhere in"),
        ("mine:slove", "mine.py has no slove. Did you mean solve?"),
        ("my_helper:solve", "Its functions and classes are: note."),
        ("mine:number", "is of type int. A backend is a function"),
        ("mine:Answer", "is another class"),
        ("mine:Unfinished", "cannot be created without arguments"),
        ("mine:Terse", "solve(self, qp, *, accuracy"),
        ("mine:takes_arrays", "must take a SimplexQP first"),
        ("mine:divides", "raised ZeroDivisionError: division by zero (mine.py, line 27)"),
        ("my_typo:solve", "(my_typo.py, line 1)"),
        ("my_needy:solve", "Install a_package_that_is_not_there"),
        ("my_script:solve", "if __name__ == '__main__'"),
    ],
)
def test_errors_name_the_cause_and_the_remedy(name, words, capsys):
    assert main([*FIT, "--raw", "--backend", name]) == 2
    assert words in capsys.readouterr().err


def test_a_file_that_a_loaded_module_hides_is_refused(capsys):
    Path("json.py").write_text(MINE)
    assert main([*FIT, "--backend", "json:loads"]) == 2
    assert "Rename your file" in capsys.readouterr().err


def test_a_stored_name_imports_nothing(capsys):
    sys.path.insert(0, str(Path.cwd()))
    X = pd.read_csv("table.csv")
    model = aa_cvx.ArchetypalAnalysis(2, n_init=1, random_state=0).fit(X)
    model.set_params(backend="mine:solve").save("model.aacvx")
    assert main(["transform", "model.aacvx", "table.csv"]) == 2
    assert "There is no backend 'mine:solve'" in capsys.readouterr().err
    main(["verify", "table.csv", "--archetypes", "model.aacvx"])

    quick = {"accuracies": 1e-6, "isolate": False, "fits": False, "scaling": False}
    aa_cvx.compare_backends(X, 2, {"mine:solve": "active-set"}, **quick).save("stored")
    assert aa_cvx.compare.Comparison.load("stored").best == "mine:solve"
    rerun = ["compare", "--problems", "stored", "--backends", "active-set", "--no-isolation"]
    assert main(rerun) == 0
    assert "mine" not in sys.modules
