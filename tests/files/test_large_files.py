"""The quick way through a large text file agrees with pandas, and limits stop early."""

import bz2
import gzip
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

from aa_cvx import InputError
from aa_cvx.files import text_files

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 3)), columns=[*"abc"]).assign(
    n=np.arange(400) % 7,
    zip=[f"{n % 9:05}" for n in range(400)],
    who=[f"é, {n}" for n in range(400)],
)
FRAME.loc[300, "b"] = np.nan
CSV = FRAME.to_csv(index=False)
LINES = CSV.splitlines(keepends=True)


def with_line(line, at=350):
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
    "two lines": CSV.replace("é, 350", "é\n350"),
    "stray byte": CSV.encode().replace("é, 350".encode(), b"\xe9"),
}


@pytest.mark.parametrize("form", [*QUICK, *LOOSE])
def test_a_large_file_reads_like_a_small_one(read, monkeypatch, form):
    content, sizes = (QUICK | LOOSE)[form], []
    read_loose = text_files._read_loose
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        small = read(content, labels="zip")
        monkeypatch.setattr(text_files, "_START_BYTES", 4096)
        monkeypatch.setattr("aa_cvx.files.source._CHUNK", 5000)
        monkeypatch.setattr(
            text_files, "_read_loose", lambda *a: sizes.append(len(a[0])) or read_loose(*a)
        )
        large = read(content, labels="zip")
    assert (max(sizes) <= 4096) == (form in QUICK)
    assert large.values.tolist() == FRAME.dropna().iloc[:, :4].values.tolist()
    assert (large.lines.tolist(), large.notes) == (small.lines.tolist(), small.notes)
    assert pd.DataFrame(large.labels).equals(pd.DataFrame(small.labels))


def test_a_late_bad_cell_is_still_named(read, monkeypatch):
    monkeypatch.setattr(text_files, "_START_BYTES", 4096)
    with pytest.raises(InputError, match="line 351, column 'b': 'x'"):
        read(with_line("1,x,3,4,5,who\n"))
    with pytest.raises(InputError, match=r"line 2002.*--decimal"):
        read("a;b\n" + "12;5\n" * 2000 + "1.234;5\n")


@pytest.mark.parametrize("packing", [gzip, bz2])
def test_gigabytes_are_refused_before_they_are_held(read, packing, monkeypatch):
    monkeypatch.setattr("aa_cvx.files.source._ENOUGH_TO_PROJECT", 2**23)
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
