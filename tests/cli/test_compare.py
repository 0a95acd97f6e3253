import json

import numpy as np
import pandas as pd
import pytest

from aa_cvx import compare_backends
from aa_cvx.cli.main import main

FORMS = ["gram", "least-squares"]
QUICK = ["--backends", "active-set,clarabel", "--accuracies", "1e-6", "--no-isolation"]


@pytest.fixture
def table(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3)), columns=["a", "b", "c"])
    frame.to_csv(tmp_path / "table.csv", index=False)
    return str(tmp_path / "table.csv")


def test_a_table_is_compared_and_all_files_are_written(table, tmp_path, capsys):
    command = [
        "compare",
        table,
        "-k",
        "3",
        *QUICK,
        "--repeats",
        "1",
        "--out",
        str(tmp_path / "out"),
    ]
    assert main(command) == 0
    saved = json.loads((tmp_path / "out/comparison.json").read_text())
    assert capsys.readouterr().out.splitlines()[-1] == saved["recommendation"]
    assert saved["recommendation"] in (tmp_path / "out/report.html").read_text("utf-8")
    assert pd.read_csv(tmp_path / "out/rows.csv").certified.tolist() == [True] * 18
    assert pd.read_csv(tmp_path / "out/fits.csv").certified.tolist() == [True] * 2

    assert main(command) == 2
    assert "--force" in capsys.readouterr().err


def test_stored_problems_are_rerun_in_other_forms_and_warm(table, tmp_path, capsys):
    first, second = str(tmp_path / "first"), str(tmp_path / "second")
    X = pd.read_csv(table)
    compare_backends(X, 3, "active-set", fits=False, isolate=False).save(first)
    again = ["compare", "--problems", first, *QUICK, "--repeats", "1", "--no-scaling"]
    assert main([*again, "--forms", "gram,least-squares", "--warm", "--out", second]) == 0
    assert "Warm beside cold" in capsys.readouterr().out
    assert "Warm beside cold" in (tmp_path / "second/report.html").read_text("utf-8")
    before, after = (pd.read_csv(f"{folder}/rows.csv") for folder in (first, second))
    assert set(zip(after.problem, after.kind, strict=True)) == set(
        zip(before.problem, before.kind, strict=True)
    )
    assert set(after.backend) == {"active-set", *(f"clarabel (form={form})" for form in FORMS)}
    assert pd.read_csv(f"{second}/warm.csv").certified.tolist() == [True] * 27

    assert main([*again, "--out", first, "--force"]) == 2
    assert "is the input" in capsys.readouterr().err


def test_the_suite_as_json(capsys):
    options = ["--reference", "active-set", "--no-scaling", "--json", "-q"]
    assert main(["compare", "--suite", "--seed", "2", *QUICK, *options]) == 0
    out, err = capsys.readouterr()
    found = json.loads(out)
    assert (len(found["rows"]), found["scaling"], err) == (24, [], "")
    assert found["description"].endswith("seed 2")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "or --suite"),
        (["TABLE"], "-k"),
        (["TABLE", "--suite"], "leave out FILE"),
        (["--problems", "nowhere"], "does not exist"),
        (["--problems", "TABLE"], "not an aa-cvx problems file"),
        (["--problems", ".", "-k", "2"], "leave out -k"),
        (["--problems", ".", "--suite"], "one of them"),
        (["--suite", "--forms", "dual"], "'gram' or 'least-squares'"),
        (["--suite", "--forms", "gram", "--backends", "active-set"], "for CVXPY solvers"),
        (["--suite", "--alpha", "0"], "leave out --alpha"),
        (["TABLE", "-k", "2", "--backends", "osqpp"], "Did you mean"),
        (["TABLE", "-k", "2", "--time-limit", "0"], "positive"),
    ],
)
def test_bad_input_exits_with_2(table, capsys, arguments, words):
    assert main(["compare", *(table if a == "TABLE" else a for a in arguments)]) == 2
    assert words in capsys.readouterr().err
