import csv
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from aa_cvx._util.text import aligned, terminal_safe
from aa_cvx.files import read_table, results
from aa_cvx.files.writer import write_csv


def cells(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_text_is_never_a_formula_and_numbers_stay_numbers(tmp_path):
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\tx", " =1"]
    plain = ["-3", 'a "b", c', "two\nlines", "a;=1"]
    write_csv(tmp_path / "t.csv", ["=name", "x"], [[text, -0.1] for text in formulas + plain])
    header, *rows = cells(tmp_path / "t.csv")
    assert header == ["'=name", "x"]
    assert rows == [[text, "-0.1"] for text in ["'" + text for text in formulas] + plain]
    assert '"a;=1"' in (tmp_path / "t.csv").read_text()


@pytest.mark.parametrize(("name", "marked"), [("size", False), ("größe", True)])
def test_excel_is_told_of_utf8_only_when_it_matters(tmp_path, name, marked):
    write_csv(tmp_path / "t.csv", [name], [[1]])
    assert (tmp_path / "t.csv").read_bytes().startswith(b"\xef\xbb\xbf") == marked


def test_archetypes_are_read_back_to_the_last_bit(tmp_path):
    archetypes = np.random.default_rng(0).normal(size=(3, 4)) * [1, 1e-20, 1e20, 1]
    for columns in (["=a", "archetype", "c, d", "é"], ["400", "410", "420", "430"]):
        results.write_archetypes(tmp_path / "a.csv", archetypes, ["A1", "A2", "A3"], columns)
        assert read_table(tmp_path / "a.csv", like=columns).values.tolist() == archetypes.tolist()


@pytest.mark.parametrize("label", ["", "id,"])
def test_coefficients_stay_aligned_across_blocks(tmp_path, label):
    rows = ["5,5", "NA,1", "NA,2", "3,NA", "7,1", "8,2", "NA,3"]
    lines = [f"{n}," * bool(label) + row for n, row in enumerate(rows)]
    (tmp_path / "in.csv").write_text("\n".join([label + "x,y", *lines]))
    with pytest.warns(UserWarning, match="Left out 4"):
        table = read_table(tmp_path / "in.csv")
    with (tmp_path / "out.csv").open("wb") as file:
        extra = {"main": np.array(["A1", "=A2", "A1"]), "A1": np.array([0.5, 1.5, 2.5])}
        wide = replace(table, columns=("x",) * 2**19)  # A block then holds two rows.
        results.write_coefficients(file, wide, ["A1", "A2"], table.values.__getitem__, extra=extra)
    written = pd.read_csv(tmp_path / "out.csv")
    assert list(written)[1:] == ["A1", "A2", "main", "A1 (2)"]
    assert written["main"].fillna("").tolist() == ["A1", "", "", "", "'=A2", "A1", ""]
    assert written["A1 (2)"].fillna(0).tolist() == [0.5, 0, 0, 0, 1.5, 2.5, 0]
    assert written["A1"].fillna(0).tolist() == [5, 0, 0, 0, 7, 8, 0]
    assert (
        results.read_coefficients(tmp_path / "out.csv", ["A1", "A2"]).tolist()
        == table.values.tolist()
    )


def test_terminal_text():
    assert terminal_safe("\x1b[2Jé\n\u202e") == "\\x1b[2Jé\\n\\u202e"
    assert aligned([["東京", 1], ["Oslo", 100]], [False, True]) == "東京    1\nOslo  100"
