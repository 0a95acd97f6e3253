"""The commands fit, transform and select, as their users see them."""

import io
import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import aa_cvx
from aa_cvx.cli.main import COMMANDS, main
from aa_cvx.files import read_table

WINE = Path(__file__).parents[2] / "examples" / "data" / "wine.csv"
FAST = ("--backend", "active-set", "--n-init", 2)
CORNERS = np.array([[0.0, 0.0], [1.0, 3000.0], [4.0, 1000.0]])
MIXES = np.vstack([np.eye(3), np.random.default_rng(0).dirichlet(np.ones(3), 27)])
FRAME = pd.DataFrame(MIXES @ CORNERS, columns=["size", "mass"]).assign(
    name=["=cmd()", "<script>$x$", "\x1b[2Jé", *(f"row {n}" for n in range(27))]
)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("t.csv", index=False)

    def run(*arguments, status=0):
        try:
            found = main([str(argument) for argument in arguments])
        except SystemExit as exit:
            found = exit.code
        out, err = capsys.readouterr()
        assert found == status, err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def fit(run):
    return lambda *more, file="t.csv", **how: run("fit", file, "-k", 3, *FAST, *more, **how)


def test_json_is_the_estimators_result(run):
    result = json.loads(run("fit", WINE, "-k", 4, "--standardize", "--json", *FAST).out)
    wine = pd.read_csv(WINE).drop(columns="cultivar")
    options = {"backend": "active-set", "n_init": 2, "standardize": True, "random_state": 0}
    model = aa_cvx.ArchetypalAnalysis(4, **options).fit(wine)
    np.testing.assert_allclose(result["archetypes"], model.archetypes_)
    assert result["objective"] == pytest.approx(model.objective_)
    assert result["explained_variance_ratio"] == pytest.approx(model.explained_variance_ratio_)
    assert (result["columns"], result["n_samples"], result["converged"]) == ([*wine], 178, True)


def test_summary_with_the_default_backend(run):
    out = run("fit", "t.csv", "-k", 3, "--standardize").out
    rows = [line.split() for line in out.splitlines()]
    assert ["mass", "0", "3000", "1000"] in [row[:4] for row in rows]
    for text in ("size, mass", "name (text)", "A2  line 3 (<script>$x$)", "100.00%", "Certified"):
        assert text in out
    assert "\x1b" not in out


@pytest.mark.usefixtures("no_report")
def test_warnings_and_hints_go_to_standard_error(run, fit):
    assert "'mass' dominates" in fit().err
    assert fit("--standardize", "--quiet").err == ""
    result = fit("--max-iter", 1, "--json", file=WINE)
    assert not json.loads(result.out)["converged"]
    assert "Not certified" in result.err
    pd.concat([FRAME] * 700).to_csv("long.csv", index=False)
    run("fit", "t.csv", "-k", 2, "--out", "o")
    assert "--backend" not in run("transform", "o", "t.csv").err
    assert "--backend active-set" in run("transform", "o", "long.csv").err
    assert "--backend" not in run("transform", "o", "long.csv", "--backend", "active-set").err


def test_out_holds_aligned_and_safe_results(run, fit):
    FRAME.assign(size=FRAME["size"].mask(FRAME.index == 5)).to_csv("t.csv", index=False)
    result = fit("--standardize", "--out", "o", "--bootstrap", 4, "--color-by", "NAME")
    assert "Left out 1 of 30 rows" in result.err
    assert "95% bootstrap intervals" in result.out
    np.testing.assert_allclose(pd.read_csv("o/archetypes.csv", index_col=0), CORNERS, atol=1e-6)
    written = pd.read_csv("o/coefficients.csv", index_col="name")
    assert written.index[[0, 5, 29]].tolist() == ["'=cmd()", "row 2", "row 26"]
    expected = np.where(np.arange(30)[:, None] == 5, np.nan, MIXES)
    np.testing.assert_allclose(written, expected, atol=1e-6)
    assert pd.read_csv("o/intervals.csv")["column"].tolist() == ["size", "mass"] * 3
    report = Path("o/report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in report
    assert "<script>$x$" not in report
    assert "Left out 1 of 30 rows" in report
    run("verify", "t.csv", "--archetypes", "o")


@pytest.mark.usefixtures("no_report")
def test_results_are_replaced_whole_and_only_by_force(fit, monkeypatch):
    def contents():
        return {path.name: path.read_bytes() for path in Path("o").iterdir()}

    def interrupt(*data, **options):
        raise KeyboardInterrupt

    fit("--out", "o", "--bootstrap", 2)
    before = contents()
    assert "--force" in fit("--out", "o", "--alpha", 1, status=2).err
    with monkeypatch.context() as patch:
        patch.setattr("aa_cvx.plots.fit_report", interrupt)
        fit("--out", "o", "--alpha", 1, "--force", status=130)
    assert contents() == before
    assert "is the input" in fit("--out", "o", "--force", file="o/archetypes.csv", status=2).err
    fit("--out", "o", "--alpha", 1, "--force")
    assert aa_cvx.load("o/model.aacvx").alpha == 1
    assert set(before) - set(contents()) == {"intervals.csv"}


@pytest.mark.usefixtures("no_report")
def test_transform_matches_names_and_uses_the_stored_scaling(run, fit):
    fit("--standardize", "--out", "o")
    Path("new.csv").write_text("who,MASS,extra,size\na,1500,9,0.5\nb,,9,1\nc,3000,9,4\n")
    out = run("transform", "o/model.aacvx", "new.csv").out
    written = pd.read_csv(io.StringIO(out), index_col="who")
    scale = FRAME[["size", "mass"]].std(ddof=0).to_numpy()
    edge, point = (CORNERS[2] - CORNERS[1]) / scale, ([4, 3000] - CORNERS[1]) / scale
    t = point @ edge / (edge @ edge)
    np.testing.assert_allclose(written, [[0.5, 0.5, 0], [np.nan] * 3, [0, 1 - t, t]], atol=1e-6)

    assert json.loads(run("transform", "o", "new.csv", "--json").out)["coefficients"][1] is None
    run("transform", "o", "new.csv", "--missing", "mean", "--out", "filled.csv")
    filled = pd.read_csv("filled.csv", index_col="who").loc["b"] @ CORNERS
    np.testing.assert_allclose(filled, [1, FRAME["mass"].mean()], rtol=1e-6)
    assert "--force" in run("transform", "o", "new.csv", "--out", "filled.csv", status=2).err
    Path("new.csv").write_text("size,weight\n1,2\n")
    assert "'mass'" in run("transform", "o", "new.csv", status=2).err
    run("transform", "o", "new.csv", "--columns", "size,weight")


def test_weights_count_as_repeated_rows(run):
    Path("w.csv").write_text("x,w\n0,3\n4,1\n100,0\n")
    result = json.loads(run("fit", "w.csv", "-k", 1, "--weights", "w", "--json", *FAST).out)
    assert (result["columns"], result["archetypes"]) == (["x"], [[pytest.approx(1)]])


@pytest.mark.usefixtures("no_report")
def test_model_flags_reach_the_estimator(fit):
    Path("known.csv").write_text("mass,size\n-100,-1\n")
    flags = {"huber_threshold": 2.0, "peel": 0.1, "relax": 0.2, "tol": 1e-5, "max_iter": 900}
    arguments = [f"--{name.replace('_', '-')}={value}" for name, value in flags.items()]
    out = fit("--standardize", "--fixed-archetypes", "known.csv", "--out", "o", *arguments).out
    model = aa_cvx.load("o/model.aacvx")
    assert {name: getattr(model, name) for name in flags} == flags
    assert (model.loss, model.archetypes_[0].tolist()) == ("huber", [-1, -100])
    assert f"Peeled {model.peeled_.sum()} rows" in out
    result = json.loads(fit("--standardize", "--archetypoids", "--json", "--checkpoint", "c").out)
    assert [row["line"] for row in result["archetypoid_rows"]] == [2, 3, 4]


@pytest.mark.usefixtures("no_report")
def test_a_npy_file_is_fitted_and_transformed(run, fit):
    mixes = np.vstack([np.eye(3), np.random.default_rng(1).dirichlet(np.ones(3), 1500)])
    np.save("big.npy", (mixes @ CORNERS).astype(np.float32))
    fit("--standardize", "--out", "o", file="big.npy")
    run("transform", "o", "big.npy", "--out", "again.csv")
    for name in ("o/coefficients.csv", "again.csv"):
        np.testing.assert_allclose(read_table(name).values, mixes, atol=1e-5)


@pytest.mark.usefixtures("no_report")
def test_scheduler(fit):
    distributed = pytest.importorskip("distributed")
    np.save("t.npy", MIXES @ CORNERS)
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, processes=False, protocol="tcp", host="127.0.0.1",
        dashboard_address=None,
    ) as cluster:  # fmt: skip
        for file in ("t.csv", "t.npy"):
            address = cluster.scheduler_address
            fit("--standardize", "--scheduler", address, "--out", file[2:], file=file)
            written = read_table(f"{file[2:]}/coefficients.csv").values
            np.testing.assert_allclose(written, MIXES, atol=1e-6)


def test_select_finds_a_planted_k(run):
    rng = np.random.default_rng(0)
    X = rng.dirichlet(np.full(3, 0.5), 120) @ np.eye(3, 5) + 0.01 * rng.normal(size=(120, 5))
    np.save("p.npy", X)
    out = run("select", "p.npy", "-k", "2..4,5", "--folds", 3, *FAST, "--json", "--out", "o").out
    assert json.loads(out)["suggested_k"] == 3
    assert pd.read_csv("o/selection.csv")["k"].tolist() == [2, 3, 4, 5]
    assert "Choice of k" in Path("o/selection.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("fit absent.csv -k 2", "absent.csv: No such file"),
        ("fit . -k 2", "directory"),
        ("fit t.csv", "-k"),
        ("fit t.csv -k 2.5", "whole number"),
        ("fit t.csv -k 2 --alpha -1", "0 or more"),
        ("fit t.csv -k 2 --alpha nan", "0 or more"),
        ("fit t.csv -k 2 --backend osqq", "Did you mean 'osqp'"),
        ("fit t.csv -k 2 --columns sise", "Did you mean 'size'"),
        ("fit t.csv -k 2 --color-by size", "--labels"),
        ("fit t.csv -k 2 --out t.csv", "needs a folder"),
        ("fit t.csv -k 2 --peel 0.9", "peel"),
        ("select t.csv -k 5..2", "such as 2..10"),
        ("transform t.csv t.csv", "not an aa-cvx model file"),
    ],
)
def test_bad_input_gets_one_message(run, command, cause):
    result = run(*command.split(), status=2)
    assert (result.out, result.err.count("error:")) == ("", 1)
    assert cause in result.err


def test_help_imports_no_numerics():
    script = f"""
import contextlib, sys
from aa_cvx.cli.main import main
for command in {COMMANDS}:
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
sys.exit(" ".join({{"numpy", "pyarrow", "pandas"}} & set(sys.modules)) or 0)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("usage:") == len(COMMANDS)
