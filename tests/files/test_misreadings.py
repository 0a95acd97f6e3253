"""Spreadsheets as analysts keep them: totals, notes, codes, identifiers and odd headers."""

import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from sklearn import datasets

from aa_cvx import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

X = (np.random.default_rng(5).uniform(1, 9, size=(14, 3)) * [100, 10, 1000]).round(1)
HEADER = "farm,wheat,barley,rain\n"


def rows(values, label=None):
    labels = [f"Farm {n}" if label is None else label for n in range(len(np.atleast_2d(values)))]
    cells = np.atleast_2d(values).round(3).tolist()
    return "".join(",".join([a, *map(str, b)]) + "\n" for a, b in zip(labels, cells, strict=True))


def total(part, label="Yhteensä"):
    return rows(X[part].sum(axis=0), label)


ALL, BODY = slice(None), rows(X)
A, B, C = slice(0, 4), slice(4, 9), slice(9, 14)
MEAN, SD = rows(X.mean(axis=0).round(2), "Mean"), rows(X.std(axis=0, ddof=1).round(2), "Std. dev.")
RANGE = rows(X.min(axis=0), "Min") + rows(X.max(axis=0), "Max")
SKIPPED = {
    "below": (BODY + total(ALL), "16"),
    "no label": (BODY + total(ALL, ""), "16"),
    "above": (total(ALL) + BODY, "2"),
    "sorted in": (rows(X[A]) + total(ALL) + rows(X[4:]), "6"),
    "rounded": (BODY + rows(X.sum(axis=0) + 0.2, "Kaikki"), "16"),
    "three digits": (BODY + rows([float(f"{v:.3g}") for v in X.sum(axis=0)], "Kaikki"), "16"),
    "with a ratio": (BODY + rows(X.sum(axis=0) * [1, 0, 1] + [0, 3.3, 0], "Kaikki"), "16"),
    "mean and deviation": (BODY + MEAN + SD, "16..17"),
    "range first": (BODY + RANGE + MEAN, "16..18"),
    "groups": ("".join(rows(X[g]) + total(g) for g in (A, B, C)) + total(ALL), "6,12,18..19"),
    "groups below": ("".join(total(g) + rows(X[g]) for g in (A, B, C)), "2,7,13"),
    "nested groups": (
        "".join(
            [rows(X[A]), total(A), rows(X[B]), total(B), total(slice(9)), rows(X[C]), total(C)]
        ),
        "6,12..13,19",
    ),
    "a group of one": (
        rows(X[:1]) + total([0], "") + rows(X[1:]) + total(slice(1, 14), ""),
        "3,17",
    ),
    "a mean in the middle": (rows(X[A]) + MEAN + rows(X[4:]), "6"),
    "at both ends": (total(ALL) + BODY + MEAN, "2,17"),
    "one subtotal": (rows(X[:9]) + total(B) + rows(X[C]), "11"),
    "subtotals at the end": (BODY + total(A) + total(B) + total(C) + total(ALL), "16..19"),
    "range alone": (BODY + RANGE, "16..17"),
    "a total of means": (BODY + rows(X.mean(axis=0), "Total"), "16"),
    "means of groups": (
        "".join(rows(X[g]) + total(g) + rows(X[g].mean(axis=0), "Average") for g in (A, B, C)),
        "6..7,13..14,20..21",
    ),
    "a named median": (BODY + rows(np.median(X, axis=0), "Median"), "16"),
    "the header again": (rows(X[A]) + HEADER + rows(X[4:]), "6"),
    "a note with commas": (BODY + "Source: a survey, 2021, wave 2, weighted, in part\n", "16"),
    "a note under numbers": (BODY + ",all values are provisional,,\n", "16"),
    "numbered columns": ("(1),(2),(3),(4)\n" + BODY, "2"),
    "notes": (BODY + ",,,\nLähde,ministry,,\nUpdated,2024,,\n", "17..18"),
    "a note at once": (BODY + "* provisional,,,\n", "16"),
    "units": (",t,-,-\n" + BODY, "2"),
    "descriptions": ("The farm,Wheat sold,Barley sold,Rain\n{a},{b},{c},{d}\n" + BODY, "2..3"),
}


@pytest.mark.parametrize("case", SKIPPED)
def test_rows_that_are_no_samples_are_skipped_and_named(read, case):
    body, lines = SKIPPED[case]
    with pytest.warns(UserWarning, match=f"--keep-rows {lines}\\.$"):
        table = read(HEADER + body)
    assert (table.values.tolist(), table.columns) == (X.tolist(), ("wheat", "barley", "rain"))
    assert read(HEADER + body, skip_rows=lines.split(",")).values.tolist() == X.tolist()


def test_a_total_can_be_kept_and_may_stand_in_a_numeric_column(read):
    assert len(read(HEADER + BODY + total(ALL), keep_rows=16).values) == 15
    with pytest.warns(UserWarning, match="line 16"):
        table = read("id,a,b,c\n" + BODY.replace("Farm ", "") + total(ALL))
    assert (table.values.tolist(), table.roles) == (X.tolist(), {"id": "index"})


def test_real_rows_that_look_like_summaries_stay(read):
    assert len(read(HEADER + BODY + "Total,512.3,41.7,3301.9\n").values) == 15
    with pytest.warns(UserWarning, match="Left out 1 of 15"):
        assert len(read(HEADER + BODY + "Farm 14,,,\n").lines) == 15
    ramp = np.outer(np.arange(1, 4), [137.5, 29.1, 8.3])
    corners = np.array([[0, 0, 0], [2, 0, 0], [0, 2, 0], [2, 2, 0], [1, 1, 4], [1, 1, 0.8]])
    for values in ramp, corners:
        assert read(HEADER + rows(values)).values.tolist() == values.round(3).tolist()


@pytest.mark.parametrize("label", ["mix 15", "", "Max", "SD"])
def test_a_mean_stays_unless_its_label_says_so(read, label):
    assert len(read(HEADER + BODY + rows(X.mean(axis=0), label)).values) == 15


def test_a_row_is_no_mean_by_its_constant_columns(read):
    values = np.c_[[4, 9, 13, 2, 8], [9, 8, 7, 6, 2], np.zeros((5, 3))]
    labels = ["Print", "Radio", "Media", "Film", "Web"]
    assert len(read("who,a,b,c,d,e\n" + "".join(map(rows, values, labels))).values) == 5


PORTION = np.array([45.1, 24.7, 2.73, 84.9, 7.6])
OTHER_DISHES = (np.random.default_rng(0).uniform(1, 9, size=(20, 5)) * PORTION).round(2)
BY_DESIGN = {
    "dilutions": np.c_[1000 / 2 ** np.arange(12), X[:12, 0]],
    "a planned mix": np.vstack([np.eye(3), (1 - np.eye(3)) / 2, np.full(3, 1 / 3)]),
    "a grid": np.mgrid[:3, :3, :3].reshape(3, -1).T * [1.237, 45.61, 0.913] + 1.111,
    "portions": np.vstack([OTHER_DISHES, np.outer([4, 6, 10, 20], PORTION), OTHER_DISHES[:5] + 1]),
}


@pytest.mark.parametrize("case", BY_DESIGN)
def test_rows_that_add_up_by_design_stay(read, case):
    values = BY_DESIGN[case]
    assert len(read(pd.DataFrame(values.round(4)).add_prefix("v").to_csv()).values) == len(values)


def test_the_last_row_of_a_sorted_table_is_no_maximum(read):
    values = np.c_[np.repeat([3, 7, 20, 44], 5), np.tile([1, 2, 4, 8, 30], 4)]
    with pytest.warns(UserWarning, match="--keep-rows 22\\.$"):
        table = read("who,a,b\n" + rows(values) + rows(values.mean(axis=0), "Mean"))
    assert table.values.tolist() == values.tolist()


def test_an_answer_that_reads_average_is_no_label_of_a_mean(read):
    labels = ["Low"] * 6 + ["Average"] * 8
    values = np.vstack([X[:13, :2], [X[:13, 0].mean().round(), 80.5]])
    assert len(read("said,a,b\n" + "".join(map(rows, values, labels))).values) == 14


def test_a_row_without_values_is_named_and_never_filled_in(read):
    content = HEADER + rows(X[A]) + "North,,,\n" + rows(X[4:])
    for missing in "mean", "model":
        with pytest.warns(UserWarning, match=r"no values at all: line 6 \('North'\)"):
            assert read(content, missing=missing).values.tolist() == X.tolist()
    with pytest.warns(UserWarning, match="Filled 3"):
        assert read(content, missing="mean", keep_rows=6).values[4] == pytest.approx(X.mean(axis=0))


def test_a_column_without_values_is_named(read):
    content = pd.DataFrame(X).add_prefix("v").assign(none=np.nan).to_csv(index=False)
    with pytest.warns(UserWarning, match="1 column with no values: 'none'"):
        assert read(content, missing="model").values.tolist() == X.tolist()
    with pytest.raises(InputError, match=r"'none' has no values.*--exclude none"):
        read(content, missing="model", columns="1..4")


@given(st.integers(0, 2**16), st.integers(3, 40), st.integers(1, 6), st.sampled_from([2, 5, 30]))
def test_small_counts_never_lose_a_row(tmp_path_factory, seed, n, d, most):
    from aa_cvx.files import read_table

    path = tmp_path_factory.getbasetemp() / "counts.csv"
    counts = np.random.default_rng(seed).integers(most, size=(n, d))
    pd.DataFrame(counts).add_prefix("q").to_csv(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        assert read_table(path).values.tolist() == counts.tolist()


@pytest.mark.parametrize(
    "name", ["iris", "wine", "breast_cancer", "diabetes", "digits", "linnerud"]
)
def test_clean_tables_get_no_warning(read, name):
    frame = getattr(datasets, f"load_{name}")(as_frame=True).frame
    assert read(frame.to_csv(index=False)).values.tolist() == frame.values.tolist()


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("farm,1990,2005,2010\n", ("1990", "2005", "2010")),
        ("farm,400,450,500\n", ("400", "450", "500")),
        ("farm,44300,49000,56000\n", ("44300", "49000", "56000")),
        (",Sold,,Kept\nfarm,rye,oats,rye\n", ("Sold rye", "Sold oats", "Kept rye")),
        ("farm,How much?,,Rain\n,rye,oats,Response\n", ("rye", "oats", "Rain")),
        (",2020,2020,2021\nfarm,rye,oats,rye\n", ("2020 rye", "2020 oats", "2021 rye")),
        ("farm,Rye,,Oats\n,2020,2021,2020\n", ("Rye 2020", "Rye 2021", "Oats 2020")),
        (",a,a,b\n,x,y,x\nfarm,,,\n", ("a x", "a y", "b x")),
    ],
)
def test_headers_of_numbers_and_of_several_rows(read, header, names):
    with pytest.warns(UserWarning, match="--(no-)?header"):
        table = read(header + BODY)
    assert (table.columns, table.values.tolist(), [*table.labels]) == (names, X.tolist(), ["farm"])


def test_a_scale_of_fractions_is_a_header_and_a_spectrum_is_not(read):
    sizes = np.geomspace(0.1, 50, 12).round(3)
    spectra = np.random.default_rng(0).uniform(0, 60, size=(6, 12)).round(2)
    with pytest.warns(UserWarning, match="--no-header"):
        assert read(rows(sizes, "sample") + rows(spectra)).values.tolist() == spectra.tolist()
    with pytest.warns(UserWarning, match="no header"):
        assert len(read(rows(np.sort(spectra))).values) == 6


@pytest.mark.parametrize(
    ("names", "scale"),
    [
        ([400.5, 500.5, 600.5, 667.6, 654.8, 750.5, 850.5, 950.5], 1),
        ([650.1, 400.5, 800.2, 520.3, 470.9], 1),
        (np.r_[400:700:9.7, 660:1300:9.7, 1250:1900:9.7].round(1).tolist(), 5000),
    ],
    ids=["a step back", "in no order", "as large as the data"],
)
def test_a_header_of_numbers_need_not_be_in_order(read, names, scale):
    spectra = (np.random.default_rng(0).uniform(size=(8, len(names))) * scale).round(3)
    content = "".join(",".join(map(str, row)) + "\n" for row in [names, *spectra.tolist()])
    with pytest.warns(UserWarning, match="--no-header"):
        table = read(content)
    assert (table.columns, table.values.tolist()) == (tuple(map(str, names)), spectra.tolist())


def test_a_large_first_row_is_no_header(read):
    values = np.vstack([4 * np.tile(X[0], 2) + [0, 0, 0, 1, 1, 1], np.tile(X, 2)])
    with pytest.warns(UserWarning, match="no header"):
        assert len(read(rows(values)).values) == 15


def test_names_with_spaces_in_aligned_text(read):
    table = read("town      net pay   rent\nNew York     12.5    3.5\nOslo          7.5    4.5\n")
    assert (table.columns, table.labels["town"][0]) == (("net pay", "rent"), "New York")
    with pytest.raises(InputError, match="3 names, but the rows have 2 cells"):
        read("net pay rent\n12.5 3.5\n7.5 4.5\n")


@pytest.mark.parametrize("cells", ["ND,ND,ND", "<0.1,BDL,<0.5", "lost,lost,lost"])
def test_a_first_row_of_bad_cells_is_not_units(read, cells):
    content = f"{HEADER}Farm X,{cells}\n{BODY}"
    with pytest.raises(InputError, match="line 2, column 'wheat'"):
        read(content)
    assert read(content, zero_values=cells.split(",")).values[0].tolist() == [0, 0, 0]


@pytest.mark.parametrize(("code", "count"), [("-999", 1), ("99999", 2), ("-5555.5", 3)])
def test_far_codes_name_their_flag(read, code, count):
    values = X.copy()
    values[3 : 3 + count, 1] = float(code)
    with pytest.warns(UserWarning, match=f"{count} in 'barley'.*--na-values={code}\\.$"):
        read(HEADER + rows(values))
    kept = read(HEADER + rows(values), na_values=code, missing="model").values
    assert np.argwhere(np.isnan(kept)).tolist() == [[3 + n, 1] for n in range(count)]


@pytest.mark.parametrize(("usual", "code"), [([0, 1], 9), ([1, 2, 3, 4, 5], 9), ([18, 40, 77], -1)])
def test_small_codes_name_their_flag(read, usual, code):
    answers = np.r_[np.resize(usual[::-1], 12), code, code]
    with pytest.warns(UserWarning, match=f"--na-values={code}\\.$"):
        read("who,a,b\n" + rows(np.c_[answers, X[:, 0]]))


def test_a_code_in_single_precision(read):
    values, file = X.astype(np.float32), io.BytesIO()
    values[[2, 5], 0] = -999.9
    np.save(file, values)
    with pytest.warns(UserWarning, match=r"--na-values=-999\.9\.$"):
        read(file.getvalue())
    with pytest.warns(UserWarning, match="Left out 2 of 14"):
        read(file.getvalue(), na_values=-999.9)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("PatientNo", [7, 3, 9, 4, 1, 8, 12, 40, 33, 21, 5, 6, 50, 2]),
        ("a", [f"{n:05}" for n in range(900, 15000, 1050)]),
        ("Kundennummer", [70, 3, 9, 4, 1, 8, 12, 40, 33, 21, 5, 6, 50, 2]),
        ("rok", np.arange(14) % 4 + 2001),
        ("d", np.arange(14) % 9 + 20240101),
        ("b", np.arange(14) * 3 + 70412),
        ("c", np.random.default_rng(0).integers(2 * 10**9, 9 * 10**9, 14)),
    ],
)
def test_identifiers_name_their_flag(read, name, cells):
    content = pd.DataFrame(X).add_prefix("v").assign(**{name: cells}).to_csv(index=False)
    with pytest.warns(UserWarning, match=f"--labels {name},"):
        read(content)
    assert read(content, labels=name).values.tolist() == X.tolist()
    assert read(content, exclude=name).roles == {name: "not chosen"}
    assert read(content, columns="1..4").values.shape == (14, 4)


def beside_measurements(name, cells):
    values = np.random.default_rng(1).uniform(1, 9, size=(len(cells), 2)).round(2)
    frame = pd.DataFrame({name: cells, "u": values[:, 0], "v": values[:, 1]})
    return frame.to_csv(index=False)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("dose", range(25)),
        ("ID", [28, 12, 12, 15, 20, 20, 24, 19]),
        ("ID", [10, 15, 20, 25, 32, 40, 50, 65]),
        ("NO", [31, 12, 7, 55, 20, 43, 24, 19]),
        ("date", range(45300, 45308)),
    ],
)
def test_numbers_that_are_left_out_on_a_guess_name_both_flags(read, name, cells):
    content = beside_measurements(name, cells)
    with pytest.warns(UserWarning, match=f"--columns {name},u,v;.*--labels {name}\\.$") as caught:
        assert read(content).columns == ("u", "v")
    assert len(caught) == 1
    assert read(content, columns=[name, "u", "v"]).values[:, 0].tolist() == list(cells)
    assert read(content, labels=name).columns == ("u", "v")


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("id", [3, 1, 2, 5, 4, 7]),
        ("user_id", [84230, 1517, 90301, 4402, 77001]),
        ("", [40, 7, 199, 23, 5]),
        ("", [*range(6), *range(5)]),
    ],
)
def test_a_plain_index_passes_in_silence(read, name, cells):
    assert read(beside_measurements(name, cells)).columns == ("u", "v")


@pytest.mark.parametrize(
    "cells",
    [[1, 2, 2, 2, 3, 4, 5, 5, 6], [1, 2, 2, 4, 5, 6, 6, 8, 9], [1, 2] * 5, [*range(1, 7), 1, 2, 3]],
    ids=["repeats", "ties", "pairs", "groups"],
)
def test_a_counter_is_fitted_with_a_warning(read, cells):
    with pytest.warns(UserWarning, match="--labels q,"):
        assert read(beside_measurements("q", cells)).columns == ("q", "u", "v")


def test_what_plink_records_is_named(read):
    lines = [f"7 i{n} 0 0 {n % 2 + 1} -9 {n % 3} {n // 3}\n" for n in range(6)]
    with pytest.warns(UserWarning, match="--labels FID,PAT,MAT,SEX,PHENOTYPE,"):
        read("FID IID PAT MAT SEX PHENOTYPE rs1_A rs2_C\n" + "".join(lines))


@pytest.mark.parametrize("n_numeric", [1, 3])
def test_answers_in_words_are_not_left_out_in_silence(read, n_numeric):
    answers = np.random.default_rng(0).choice(["Agree", "Neutral", "Disagree"], size=(2, 14))
    frame = pd.DataFrame(X[:, :n_numeric]).add_prefix("v").assign(q1=answers[0], q2=answers[1])
    with pytest.warns(UserWarning, match=f"2 of {n_numeric + 2} columns hold words.*'q1', 'q2'"):
        read(frame.to_csv(index=False))
    assert len(read(frame.to_csv(index=False), labels=["q1", "q2"]).columns) == n_numeric


def test_a_column_that_costs_most_rows_is_named(read):
    content = pd.DataFrame(X).add_prefix("v").assign(rare=[1.5, 2.5] + [None] * 12).to_csv()
    with pytest.warns(UserWarning, match="--exclude rare keeps 14 rows. --missing model"):
        read(content)
    assert np.isnan(read(content, missing="model").values).sum() == 12


def test_money_and_per_cent(read):
    assert read(
        "a,b,c\n $-   ,CHF 2.5,3 EUR\n$ (4.5),CHF 7,R$ 2\n", columns="a..b"
    ).values.tolist() == [
        [0, 2.5],
        [-4.5, 7],
    ]
    for cells, note in [
        ("12%\n15\n30%", "line 3.*'15' was read as 15"),
        ("$12\n€15\n$30", "line 3.*one unit"),
        ("12 kg\n15 kg\n30 kg", "remove the unit"),
        ("12\n-\n30", "--zero-values=-"),
    ]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*Left out")
            with pytest.warns(UserWarning, match=note):
                read("a,b\n" + "".join(f"{cell},1.5\n" for cell in cells.split("\n")))


def test_what_stands_beside_a_sheets_table(read):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in [["a", "b", "c"], *X.tolist()]:
        book.active.append(row)
    book.active["E3"], book.active["F3"], book.active["F17"], book.active["F4"] = "avg", 5, 6, "=A2"
    book.save(content)
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        assert read(content.getvalue()).values.tolist() == X.tolist()
    notes = " ".join(str(warning.message) for warning in caught)
    assert "2 nameless columns" in notes
    assert "1 formula (the first in F4)" in notes


def test_transposing(read):
    frame = pd.DataFrame(X, index=[f"g{n}" for n in range(14)], columns=["u", "v", "w"])
    table = read(frame.to_csv(), transpose=True, exclude="g0", skip_rows=3)
    assert table.values.tolist() == X[1:, [0, 2]].T.tolist()
    assert (table.columns[0], table.describe_row(1)) == ("g1", "column 4 (w)")
    with pytest.raises(InputError, match="column 3, row 'g1': 'oops'"):
        read(frame.to_csv().replace(str(X[1, 1]), "oops"), transpose=True)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Size um", 0.5 * 2.0 ** np.arange(14)),
        ("gene", [7157, 672, 1956, 3845, 4609, 5728, 207, 1029, 595, 2064, 367, 2099, 7422, 348]),
    ],
)
def test_transposing_finds_names_in_a_first_column_of_numbers(read, name, cells):
    frame = pd.DataFrame(X, pd.Index(cells, name=name), ["u", "v", "w"])
    with pytest.warns(UserWarning, match="taken as names.*--keep-rows 1"):
        table = read(frame.to_csv(), transpose=True)
    assert (table.columns, table.values.tolist()) == (tuple(map(str, cells)), X.T.tolist())
    assert read(frame.to_csv(), transpose=True, keep_rows=1).values[0].tolist() == list(cells)
    assert len(read(frame.to_csv(index=False), transpose=True).values) == 3


@pytest.mark.parametrize(
    "comments",
    [
        {"Comments": ["ok", "late", "wet", "torn"]},
        {"misc": ["", "", "no blood", ""]},
        {"misc": [f"this one was seen at the nest {n} times" for n in range(4)]},
    ],
)
def test_rows_are_never_named_by_comments(read, comments):
    frame = pd.DataFrame({"who": [*"aabc"], "x": [1.5, 2.5, 9, 4], **comments})
    assert read(frame.to_csv(index=False)).describe_row(2) == "line 4 (b)"


def test_rows_are_named_by_the_label_that_tells_them_apart(read):
    frame = pd.DataFrame({"league": "East", "who": [*"abcd"], "x": [1.5, 2.5, 9, 4]})
    assert read(frame.to_csv()).describe_row(2) == "line 4 (c)"
