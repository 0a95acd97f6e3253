from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps

from aa_cvx.cli.main import main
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
