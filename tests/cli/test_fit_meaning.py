"""What ``aa-cvx fit`` says about the meaning of the archetypes."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from aa_cvx.cli.fit_summary import FitSummary
from aa_cvx.cli.main import main
from aa_cvx.cli.preparing import Prepared
from aa_cvx.files import read_table
from tests.planted import fitted

PATH = Path(__file__).parents[2] / "examples" / "data" / "wine.csv"
WINE = pd.read_csv(PATH)
FIT = ["fit", "t.csv", "-k", "3", "--standardize", "--backend", "active-set", "--labels", "age"]


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    age = (WINE["proline"] / 10).astype(object).mask(WINE.index == 9, "NA")
    more = {"age": age, "name": [f"wine {i}" for i in WINE.index]}
    WINE.assign(ash=WINE["ash"].mask(WINE.index == 5), **more).to_csv("t.csv", index=False)


def test_summary_report_and_row_details(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "300")
    assert main([*FIT, "--significance", "9", "--row-details", "--out", "o"]) == 0
    out, report = capsys.readouterr().out, Path("o/report.html").read_text(encoding="utf-8")
    words = out.splitlines()[3].removeprefix("A3  ")
    assert words.startswith("high proline")
    assert words.endswith("; mostly cultivar A, higher age")
    for text in (
        words,
        "cultivar = cultivar B",
        "line 7",
        "name (text)",
        "t-ratio",
        "fitted by squared",
    ):
        assert text in out
        assert text in report

    written, X = pd.read_csv("o/coefficients.csv"), WINE.drop(columns="cultivar", index=5)
    assert list(written)[3:] == ["A1", "A2", "A3", "main_archetype", "squared_error"]
    assert written.iloc[5, 3:].isna().all()
    mixes = written.drop(5)[["A1", "A2", "A3"]]
    misses = (X - mixes @ pd.read_csv("o/archetypes.csv", index_col=0)) / X.std(ddof=0)
    np.testing.assert_allclose(written["squared_error"].drop(5), np.square(misses).sum(axis=1))
    assert written["main_archetype"].drop(5).equals(mixes.idxmax(axis=1))
    assert main(["verify", "t.csv", "--labels", "age", "--archetypes", "o"]) == 0


def test_a_likelihood_with_gaps_is_named_and_followed(capsys):
    counts = WINE[["alcohol", "ash", "magnesium"]].round().iloc[::4]
    counts.mask(np.arange(counts.size).reshape(-1, 3) % 7 == 0).to_csv("n.csv", index=False)
    model = ["--loss", "poisson", "--missing", "model", "--backend", "active-set", "--n-init", "1"]
    more = ["--significance", "1", "--row-details", "--out", "o", "--json"]
    assert main(["fit", "n.csv", "-k", "2", *model, *more]) == 0
    result = json.loads(capsys.readouterr().out)
    assert "Poisson likelihood of counts, with 20 missing values" in result["model"]
    assert result["model"] in Path("o/report.html").read_text(encoding="utf-8")
    assert pd.read_csv("o/coefficients.csv")["loss"].mean() == pytest.approx(result["objective"])


def test_json(capsys):
    assert main([*FIT, "--significance", "4", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert "mostly cultivar B" in result["descriptions"][0]
    assert result["significance"]["variance_p_value"] == 1 / 5
    first = result["enrichment"][0]
    assert (first["feature"], first["mean_near"]) == ("cultivar = cultivar B", 1)


def test_a_sparse_table_has_the_same_meaning():
    table = read_table(PATH)
    model = fitted(table.values, 3, standardize=True)
    dense, thin = (
        FitSummary.of(Prepared(None, each, each, each, {}, {}), model, None, None, [])
        for each in (table, replace(table, values=sparse.csr_array(table.values)))
    )
    assert thin.to_dict()["enrichment"] == dense.to_dict()["enrichment"]
    assert thin.descriptions == dense.descriptions


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--row-details"], "needs --out"), (["--significance", "-k", "1"], "two or more")],
)
def test_flags_that_cannot_work_stop_before_the_fit(capsys, flags, cause):
    assert main([*FIT, *flags]) == 2
    err = capsys.readouterr().err
    assert cause in err
    assert "Fitting" not in err
