import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps

import aa_cvx
from aa_cvx._util.errors import DataWarning
from aa_cvx.cli.main import main
from aa_cvx.files import read_table
from aa_cvx.plots import fit_report
from tests.pages import Page
from tests.planted import planted


@pytest.fixture
def report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def of(file, *flags):
        assert main(["fit", file, "-k", "2", "--backend", "active-set", "--out", "o", *flags]) == 0
        return Page(Path("o/report.html").read_text(encoding="utf-8"))

    return of


def test_a_prepared_cube_has_maps_and_archetypes_in_its_own_bands(report):
    rng = np.random.default_rng(0)
    cube = np.where(np.arange(6)[:, None] < 2, [9.0, 1, 1], [1, 2, 7]) * rng.uniform(
        1, 5, (4, 6, 1)
    )
    cube[0, 5] = np.nan
    np.save("cube.npy", cube)
    page = report("cube.npy", "--no-transpose", "--normalize", "sum", "--pca", "1", "--bootstrap=2")
    archetypes, intervals = pd.read_csv("o/archetypes.csv"), pd.read_csv("o/intervals.csv")
    *shown, mean = map(float, page.after("x3", 3))
    assert shown == pytest.approx(archetypes["x3"], abs=0.01)
    assert mean == pytest.approx(np.nanmean(cube[..., 2]), abs=0.01)
    ends = (
        next(text for text in page.texts if text.endswith("]")).strip("]").split("[")[1].split(",")
    )
    assert [*map(float, ends)] == pytest.approx(intervals.loc[0, ["lower", "upper"]], abs=0.01)

    drawn = page.maps[(archetypes["x1"] / archetypes["x3"]).argmax()]
    assert np.argwhere(drawn[..., 3] == 0).tolist() == [[0, 5]]
    is_full = (drawn == colormaps["viridis"](1.0, bytes=True)).all(axis=2)
    assert is_full.tolist() == [[True] * 2 + [False] * 4] * 4


def test_dates_colour_the_rows_unless_days_and_months_cannot_be_told_apart(report):
    days = pd.date_range("2020-01-02", periods=40)
    table = pd.DataFrame(planted(2, 2, n=40)[0], columns=["a", "b"]).assign(
        german=days.strftime("%d.%m.%Y"),
        american=days.strftime("%m/%d/%Y"),
        either=[f"{1 + i % 8:02}/{1 + i // 8:02}/2020" for i in range(40)],
        summer=[f"{day:%Y-%m-%d}T12:00+0{day.month}:00" for day in days],
    )
    table.to_csv("t.csv", index=False)
    (data,) = report("t.csv", "--color-by", "summer").data
    ends = {own["name"]: own.get("ends") for own in data["colorings"]}
    assert ends["german"] == ends["american"] == ["2020-01-02", "2020-02-10"]
    assert ends["summer"] == ["2020-01-02 12:00:00+01:00", "2020-02-10 11:00:00+01:00"]
    assert "either" not in ends


def test_python_and_the_command_report_a_prepared_fit_alike(report):
    table = pd.DataFrame(planted(3, 4, n=40)[0] + 9, columns=[*"abcd"])
    table.to_csv("t.csv", index=False)
    page = report(
        "t.csv", "--log1p", "--standardize", "--pca=2", "--column-weights=a=0", "--peel=0.1"
    )
    again = Page(fit_report(aa_cvx.load("o/model.aacvx"), table))
    assert again.after("A1", 3) == page.after("A1", 3)
    assert not re.search(r"\ba\b", " ".join(page.after("A1", 3)))
    kept = np.count_nonzero(~aa_cvx.load("o/model.aacvx").peeled_)
    assert kept < 40
    assert f"variance of {kept} rows" in " ".join(page.texts)
    assert page.after("standardize", 1) == ["before the principal components"]


def test_all_labels_are_there_and_only_doubts_stand_at_the_top(report):
    table = pd.DataFrame(planted(2, 2, n=40)[0] + 9, columns=["a", "b"])
    table.loc[3, "a"], table.loc[5, "b"] = -999, np.nan
    table["name"], table["day"] = [f"n{i}" for i in table.index], pd.date_range("2020", periods=40)
    table.assign(side=["l", "r"] * 20, kind=[*"uvwx"] * 10).to_csv("t.csv", index=False)
    page = report("t.csv", "--color-by", "kind")
    (data,) = page.data
    assert [coloring["name"] for coloring in data["colorings"][:3]] == ["kind", "side", "day"]
    assert data["colorings"][2]["ends"] == ["2020-01-01", "2020-02-09"]
    assert "n39" in next(label["texts"] for label in data["labels"] if label["name"] == "name")
    text = "\n".join(page.texts)
    assert text.index("like a code") < text.index("With k = 2") < text.index("Left out 1 of 40")


@pytest.mark.parametrize(
    ("cells", "doubt"),
    [
        (["5%", "7%", "900", "6%", "4%", "8%"], "in one unit"),
        (["5", "-", "9", "6", "4", "8"], "a dash counts as missing"),
        (["5 kg", "7 kg", "9 kg", "6 kg", "4 kg", "8 kg"], "remove the unit"),
        (["5", "", "", "", "", "8"], "Left out 4 of 6"),
        (["5", "", "9", "6", "4", "8"], None),
    ],
)
def test_a_note_says_whether_it_casts_doubt(tmp_path, cells, doubt):
    pd.DataFrame({"a": [1.5, 0.2, 3.1, 2.7, 0.9, 2.2], "b": cells}).to_csv(
        tmp_path / "t.csv", index=False
    )
    with pytest.warns(DataWarning):
        table = read_table(tmp_path / "t.csv")
    assert table.notes
    assert [doubt in note for note in table.doubts] == ([True] if doubt else [])


@pytest.mark.parametrize(
    ("command", "file"),
    [
        ("select -k 1..2 --folds 2 --n-init 1", "selection.html"),
        ("compare -k 2 --backends active-set --accuracies 1e-6 --no-isolation", "report.html"),
    ],
)
def test_the_other_reports_warn_of_doubts_only(tmp_path, command, file):
    table = pd.DataFrame(planted(2, 2, n=40)[0] + 9, columns=["a", "b"])
    table.loc[3, "a"], table.loc[5, "b"] = 999, np.nan
    table.to_csv(tmp_path / "t.csv", index=False)
    assert main([*command.split(), str(tmp_path / "t.csv"), "--log1p", "-o", str(tmp_path)]) == 0
    texts = Page((tmp_path / file).read_text(encoding="utf-8")).texts
    top, _, lower = "\n".join(texts).rpartition("\nData\n")
    for words, is_doubt in ("like a code", True), ("Left out 1", False), ("log(1 + x)", False):
        assert (words in top, words in lower) == (is_doubt, not is_doubt)
