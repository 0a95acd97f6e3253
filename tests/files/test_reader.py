"""Files as people save them give the numbers of the clean file."""

import gzip
import io
import sys
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import arrays

from aa_cvx import InputError
from aa_cvx.files import read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CLEAN = "name,height,income\nJosé,1.75,52000.5\nAnna,1.62,-1200.25\nBo,1.9,73000\nLi,1.8,980\n"
HEADER, BODY = CLEAN.split("\n", 1)
NAMES = ["José", "Anna", "Bo", "Li"]
VALUES = [[1.75, 52000.5], [1.62, -1200.25], [1.9, 73000], [1.8, 980]]
FRAME = pd.read_csv(io.StringIO(CLEAN))
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def assert_clean(table):
    assert table.columns == ("height", "income")
    assert table.values.tolist() == VALUES
    assert table.labels["name"].tolist() == NAMES


def workbook(**sheets):
    book, content = openpyxl.Workbook(write_only=True), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def npy(array):
    content = io.BytesIO()
    np.save(content, array)
    return content.getvalue()


ROWS = [list(FRAME.columns), *FRAME.values.tolist()]
SAME = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n", ",\n", "\n \n,,\n")},
    **{repr(gap): CLEAN.replace(",", gap) for gap in ("\t", ";", "|", " , ", "   ")},
    "no last line end": CLEAN.rstrip(),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("52000", "52.000").replace("73000", "73.000"),
    "thousands spaces": GERMAN.replace("52000", "52\u00a0000").replace("73000", "73 000"),
    "thousands commas": CLEAN.replace("73000", '"73,000"').replace("52000.5", '"$52,000.50"'),
    "apostrophes": CLEAN.replace("73000", "73'000"),
    "brackets": CLEAN.replace("-1200.25", "(1200.25)"),
    "minus sign": CLEAN.replace("-", "−"),
    "percent": CLEAN.replace("1.75", "175%"),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "sep line": "sep=;\n" + GERMAN,
    "comments": f"# Exported, today\n{CLEAN}# end\n".replace("Bo,", "# aside\nBo,"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "pandas index": FRAME.to_csv(),
    "pandas index twice": FRAME.to_csv().replace(",name", "Unnamed: 0,name"),
    "R write.csv": '""' + FRAME.set_axis(list("1234")).to_csv(),
    "R write.table": FRAME.set_axis(list("1234")).to_csv(sep=" ", index_label=False, quoting=2),
    "gzip": gzip.compress(CLEAN.encode()),
    "xlsx": workbook(data=ROWS),
    "xlsx after notes": workbook(notes=[["About"], ["Version", 2]], data=ROWS),
    "xlsx with margins": workbook(data=[[None], *([None, *row] for row in ROWS)]),
    "parquet": FRAME.to_parquet(),
    "parquet index": FRAME.set_index("name").to_parquet(),
    "parquet gzip": gzip.compress(FRAME.to_parquet()),
    "npy records": npy(FRAME.to_records(index=False, column_dtypes={"name": "U8"})),
}


@pytest.mark.parametrize("form", SAME)
def test_same_as_the_clean_file(read, form):
    assert_clean(read(SAME[form]))


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN.encode("cp1252"), "Line 2 is not UTF-8.*--encoding"),
        ("Survey, 2024\n\n" + CLEAN, "above line 3.*--header"),
        ("Survey;;\n;;\n" + GERMAN, "above line 3"),
        ("Year,2024\nSource,census\n" + CLEAN + "\nSource: census\n", "line (3|9)"),
        ("Who,Measures,\n" + CLEAN, "above line 2"),
        (f"{HEADER}\n,m,EUR\n{BODY}", "line 2.*units"),
        (CLEAN + "Total,7.07,124780.25\n", "line 6.*totals"),
        (workbook(data=[["Survey"], [], *ROWS]), "above row 3"),
        (workbook(data=ROWS, more=[[1], [2]]), "'more'.*--sheet"),
    ],
    ids=range(9),
)
def test_same_with_a_warning(read, content, note):
    with pytest.warns(UserWarning, match=note):
        table = read(content)
    assert_clean(table)
    assert table.notes


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Москва", "Новосибирск", "Казань"]),
        ("cp932", ["東京のデータ", "おおさか", "北海道"]),
        ("gbk", ["北京市朝阳区", "上海市浦东新区", "广东省深圳市"]),
    ],
)
def test_code_pages_of_other_scripts(read, encoding, names):
    content = ("city,x\n" + "".join(f"{name},1.5\n" for name in names)).encode(encoding)
    assert read(content, encoding=encoding).labels["city"].tolist() == names
    with pytest.warns(UserWarning, match="--encoding"):
        assert read(content).labels["city"].tolist() == names


def test_one_stray_byte_spoils_no_other_name(read):
    with pytest.warns(UserWarning, match="Line 3"):
        table = read(CLEAN.encode().replace(b"Anna", b"Ann\xe4"))
    assert table.labels["name"].tolist()[:2] == ["José", "Annä"]


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAME["gzip"])))
    assert_clean(read_table("-"))


def test_no_header_keeps_the_first_row(read):
    with pytest.warns(UserWarning, match="--header 1"):
        table = read(BODY)
    assert (table.values.tolist(), table.columns) == (VALUES, ("x2", "x3"))
    assert read(BODY, header=0).values.tolist() == VALUES
    assert read(BODY, header=1).values.tolist() == VALUES[1:]


@pytest.mark.parametrize("header", ["0,1,2", "2019,2020,2021", ",400,450"])
def test_numbers_as_names(read, header):
    with pytest.warns(UserWarning, match="--no-header"):
        table = read(header + "\n7,0.5,1.5\n9,0.25,3.5\n")
    assert table.values[:, -1].tolist() == [1.5, 3.5]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("x\n1,5\n2,25\n", [[1.5], [2.25]]),
        ("x,y\n1,5\n2,25\n", [[1, 5], [2, 25]]),
        ("x,y,z\n1,234,567\n2,345,678\n", [[1, 234, 567], [2, 345, 678]]),
        ("x,y\n1.234,5.678\n", [[1.234, 5.678]]),
        ("x;y\n1.234;0,5\n2.345;1\n", [[1234, 0.5], [2345, 1]]),
        ("x;y\n1.234;0.5\n2.345;1\n", [[1.234, 0.5], [2.345, 1]]),
        ("x y\n1,5 2,5\n3,5 4,5\n", [[1.5, 2.5], [3.5, 4.5]]),
        ("# x y\n1.5e+00 2e+00\n3e+00 4e+00\n", [[1.5, 2], [3, 4]]),
        ("ENVI,CDF\n1,2\n", [[1, 2]]),
        ("PAR1,PAR2\n1,2\n", [[1, 2]]),
        ("firm,x\nShell,1\nBP,2\nTotal,7\n", [[1], [2], [7]]),
        (workbook(data=[["x", "y"], [1.125, "1,5"], [2.125, "2,5"]]), [[1.125, 1.5], [2.125, 2.5]]),
    ],
    ids=range(12),
)
def test_look_alikes(read, content, values):
    assert read(content).values.tolist() == values


def test_an_unsettled_decimal_mark_names_its_flag(read):
    content = "x;y\n1,234;5\n2,345;6\n"
    with pytest.raises(ValueError, match=r"line 2, column 'x'.*--decimal comma"):
        read(content)
    assert read(content, decimal="comma").values[0, 0] == 1.234
    assert read(content, decimal="point").values[0, 0] == 1234


def test_roles(read):
    frame = pd.DataFrame({"student": range(1, 31), "userId": 7, "day": "2024-01-05", "n": 3})
    with pytest.warns(UserWarning, match="--labels student,userId,date"):
        table = read(frame.assign(date=45300, town="Oslo", blank=None, valid=2).to_csv(index=False))
    assert table.columns == ("n", "valid")
    assert table.roles == {
        **{"student": "index", "userId": "index", "day": "date", "date": "date"},
        **{"town": "text", "blank": "empty"},
    }


def test_choosing_columns(read):
    content = "a,b,c,w,2\n1,2,3,4,5\n6,7,8,9,0\n"
    assert read(content, columns=["C", "1"]).values.tolist() == [[3, 1], [8, 6]]
    assert read(content, columns=["2"]).values.tolist() == [[5], [0]]
    assert read(content, columns=["b..4"], weights="w").columns == ("b", "c")
    table = read(content, labels="a", weights="w")
    assert (table.weights.tolist(), table.labels["a"].tolist()) == ([4, 9], ["1", "6"])
    assert read(content, like=["c", "A"]).values.tolist() == [[3, 1], [8, 6]]
    assert read("Body mass,leg.length\n1,2\n", like=["leg_length", "body_mass"]).values[0, 0] == 2
    with pytest.raises(ValueError, match="lacks 1 column of the model: '3'"):
        read(content, like=["a", "3"])


def test_missing_values(read):
    content = CLEAN.replace("1.62", "NA").replace("980", "-999")
    with pytest.warns(UserWarning, match="Left out 2 of 4 rows.*line 3, column 'height'"):
        table = read(content, na_values=["-999.0"])
    assert table.values.tolist() == [VALUES[0], VALUES[2]]
    assert table.describe_row(1) == "line 4 (Bo)"
    with pytest.warns(UserWarning, match="Filled 1 missing value"):
        assert read(content, missing="mean").values[1, 0] == pytest.approx((1.75 + 1.9 + 1.8) / 3)
    with pytest.warns(UserWarning, match="Filled"):
        assert read(content, missing="mean", means=[5, 6]).values[1, 0] == 5
    with pytest.warns(UserWarning, match="Left out 1"):  # A weight is never made up.
        assert len(read(content, missing="mean", weights="height").values) == 3


def test_npy_is_mapped_unless_it_must_change(read):
    array = np.arange(12, dtype=np.float32).reshape(4, 3) ** 2
    table = read(npy(array))
    assert isinstance(table.values, np.memmap)
    assert table.values.dtype == np.float32
    del table
    array[1, 1] = np.nan
    with pytest.warns(UserWarning, match="row 2, column 'x2'"):
        assert read(npy(array)).values.tolist() == array[[0, 2, 3]].tolist()


REFUSED = [
    (CLEAN.replace("1.62", "1.6z"), {}, "line 3, column 'height': '1.6z' is not a number"),
    (CLEAN.replace("1.75", "tall"), {}, "line 2, column 'height'"),
    (CLEAN.replace("980", "many"), {}, "line 5, column 'income'"),
    (CLEAN.replace("1.9", '"1,9"'), {}, "line 4, column 'height'"),
    (CLEAN.replace("José", '"Jo\nsé"').replace("1.9", "x"), {}, "line 5, column 'height'"),
    (BODY.replace("1.75", "tall"), {}, "line 1, column 'x2'"),
    ("x\n1\noops\n3\n4\n", {}, "line 3, column 'x'"),
    (CLEAN.replace("1.9", "1e999"), {}, "line 4.*not finite"),
    (CLEAN.replace("1.9", "1,9"), {}, "Line 4 has 4 cells"),
    (CLEAN.replace("Anna", '"Anna'), {}, "line 3 does not end"),
    (CLEAN.replace("1.9", ""), {"missing": "error"}, "line 4.*--missing drop"),
    ("x,y\n1,\n,2\n", {}, "Every row"),
    (CLEAN, {"columns": ["hieght"]}, "Did you mean 'height'"),
    (CLEAN, {"columns": ["name"]}, "line 2, column 'name'"),
    (CLEAN, {"weights": "income"}, "line 3.*negative"),
    (CLEAN, {"encoding": "klingon"}, "no text encoding"),
    (CLEAN, {"encoding": "ascii"}, "Line 2 is not valid ascii"),
    (CLEAN, {"header": 9}, "past the end"),
    (CLEAN, {"delimiter": "::"}, "one character"),
    (SAME["xlsx"], {"sheet": "other"}, "The sheets are: data"),
    ("", {}, "empty"),
    (HEADER, {}, "no rows"),
    ("a,b\nx,y\n", {}, "no numeric columns"),
    ('[{"x": 1}]', {}, "JSON"),
    (b"\xd0\xcf\x11\xe0 old", {}, "old or password-protected"),
    ("##fileformat=VCFv4.2\n#CHROM\tPOS\n1\t12\n", {}, "VCF.*scikit-allel"),
    (gzip.compress(b"##fileformat=VCFv4.3\n"), {}, "VCF"),
    (b"\x6c\x1b\x01\xff\x0f", {}, "PLINK.*bed_reader"),
    ("120012\n012912\n221100\n", {}, "geno"),
    ("2101" * 200 + "\n", {}, "geno"),
    (b"CDF\x01\0\0\0\0", {}, "NetCDF.*xarray"),
    ("ENVI\nsamples = 100\nlines = 100\n", {}, "ENVI.*spectral"),
    (b"II*\0\x08\0\0\0", {}, "TIFF.*tifffile"),
    (bytes(range(256)) * 4, {}, "binary"),
    *[(SAME[form][:-30], {}, "cut short") for form in ("gzip", "xlsx", "parquet", "npy records")],
    (npy(np.array([{}])), {}, "Python objects"),
    (npy(np.zeros((2, 2, 2, 2))), {}, r"shape \(2, 2, 2, 2\)"),
    (npy(np.zeros(2, complex)), {}, "not real"),
]


@pytest.mark.parametrize(("content", "options", "message"), REFUSED, ids=range(len(REFUSED)))
def test_refusals_name_the_file_and_the_cause(read, content, options, message):
    with pytest.raises(ValueError, match=f"table.dat: .*{message}"):
        read(content, **options)


@pytest.mark.parametrize("form", ["clean", "gzip", "xlsx", "parquet"])
def test_limits(read, monkeypatch, form):
    monkeypatch.setattr("aa_cvx.files.limits.MOST_CELLS", 10)
    with pytest.raises(ValueError, match="the limit is 10 cells"):
        read(SAME[form])


def test_the_size_limit_counts_unpacked_bytes(read, monkeypatch):
    monkeypatch.setattr("aa_cvx.files.limits.MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="more than the limit"):
        read(gzip.compress(b"1,2\n" * 1000))


@given(
    arrays(float, st.tuples(st.integers(1, 5), st.integers(1, 4)), elements=st.floats(-1e30, 1e30)),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", ".")]),
)
def test_what_pandas_writes_is_read_exactly(tmp_path_factory, values, style):
    path = tmp_path_factory.getbasetemp() / "exact.csv"
    frame = pd.DataFrame(values).add_prefix("v").assign(half=0.5)
    frame.to_csv(path, sep=style[0], decimal=style[1])
    assert read_table(path).values.tolist() == frame.values.tolist()


@given(st.lists(st.sampled_from([*'12.,;"\n\n\t #a-', "NA", "inf", "Total"]), max_size=30))
def test_any_text_is_read_or_refused(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("".join(pieces))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            table = read_table(path)
        except InputError as error:
            assert str(error).startswith(str(path))  # noqa: PT017
        else:
            assert np.isfinite(table.values).all()
            assert table.values.shape == (len(table.kept), len(table.columns))
