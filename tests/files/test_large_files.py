"""The quick way through a large text file agrees with pandas, and limits stop early."""

import bz2
import gzip
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

from aa_cvx import InputError

N = 16_000  # Over a mebibyte, which is where a file counts as large.
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 3)), columns=[*"abc"]).assign(
    n=np.arange(N) ** 2 % 7,
    zip=[f"{n % 9:05}" for n in range(N)],
    who=[f"é, {n}" for n in range(N)],
)
FRAME.loc[15_000, "b"] = np.nan
CSV = FRAME.to_csv(index=False)
LINES = CSV.splitlines(keepends=True)


def with_line(line, at=15_350):
    return "".join([*LINES[:at], line, *LINES[at:]])


QUICK = {
    "plain": CSV,
    "windows": "\ufeff" + CSV.replace("\n", "\r\n") + "\r\n",
    "title": "Survey\n\n" + CSV.rstrip(),
    "german": FRAME.to_csv(sep=";", decimal=",", na_rep="NA"),
    "gzip": gzip.compress(CSV.encode()),
    "total": CSV + ",".join(map(str, FRAME.iloc[:, :4].sum())) + ",,All\n",
}
LOOSE = {
    "empty line": with_line("\n"),
    "comment": with_line("# aside\n"),
    "note": CSV + ",,,,,\nSource: us,,,,,\n",
    "two lines": CSV.replace("é, 15350", "é\n15350"),
    "stray byte": CSV.encode().replace("é, 15350".encode(), b"\xe9"),
}


@pytest.mark.parametrize("form", [*QUICK, *LOOSE])
def test_a_large_file_reads_as_the_general_reader_has_it(read, form):
    content = (QUICK | LOOSE)[form]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        large = read(content, labels="zip")
        general = read(content, labels="zip", zero_values="unused")  # It rules out the quick way.
    assert large.values.tolist() == FRAME.dropna().iloc[:, :4].values.tolist()
    assert (large.lines.tolist(), large.notes) == (general.lines.tolist(), general.notes)
    assert pd.DataFrame(large.labels).equals(pd.DataFrame(general.labels))


def test_a_file_of_several_blocks_loses_no_row(read):
    table = read(LINES[0] + "".join(LINES[1:]) * 8, columns="a")
    assert table.values[:, 0].tolist() == FRAME["a"].tolist() * 8


def test_a_late_bad_cell_is_still_named(read):
    with pytest.raises(InputError, match="line 15351, column 'b': 'x'"):
        read(with_line("1,x,3,4,5,who\n"))
    with pytest.raises(InputError, match=r"line 100002.*--decimal"):
        read("a;b\n" + "12000;56789\n" * 100_000 + "1.234;5\n")


@pytest.mark.parametrize("above", ["", CSV], ids=["first", "last"])
@pytest.mark.parametrize("gap", [b",", b"\t"])
def test_a_line_of_too_many_cells_is_refused_before_it_is_split(read, above, gap):
    content = above.encode().replace(b",", gap) + (b"1" + gap) * 3_000_000
    with pytest.raises(InputError, match=r"One line has at least .* the limit is 200,000 columns"):
        read(content)


def test_too_many_lines_to_transpose_are_refused_before_they_are_split(read):
    with pytest.raises(InputError, match="Transposed, its 500,000 lines are columns"):
        read(b"1,2\n" * 500_000, transpose=True)


@pytest.mark.parametrize("packing", [gzip, bz2])
def test_gigabytes_are_refused_before_they_are_held(read, packing):
    content = packing.compress(b"1" * 2**21) * 2500
    tracemalloc.start()
    with pytest.raises(InputError, match=r"unpacks to about [45]\.\d GiB"):
        read(content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**27


def test_the_memory_that_there_is_counts(read, monkeypatch):
    monkeypatch.setattr("aa_cvx._util.memory.memory_limit", lambda: 2**27)
    with pytest.raises(InputError, match=r"more than the 128\.0 MiB"):
        read(gzip.compress(b"1,2\n" * 2**22))
    with pytest.raises(InputError, match="10,000,000,000 values"):
        read("%%MatrixMarket matrix array real general\n100000 100000\n1\n")


def test_the_count_in_a_message_is_true(read, monkeypatch):
    monkeypatch.setattr("aa_cvx.files.limits.MOST_CELLS", 10)
    with pytest.raises(InputError, match="4 rows of up to 3 cells"):
        read("a,b,c\n" + "1,2,3\n" * 3)
