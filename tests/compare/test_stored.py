"""Results and problems on disk. The folder version_1 was written by aa-cvx at commit bc8bcc0."""

import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

from aa_cvx import InputError, SimplexQP
from aa_cvx._util.archive import read_archive, write_archive
from aa_cvx.analysis import Comparison, compare_backends, compare_on_problems
from aa_cvx.compare.problem_set import Problem, ProblemSet
from aa_cvx.plots import comparison_report

OLD = Path(__file__).with_name("version_1")
X = np.random.default_rng(0).normal(size=(30, 3))
QUICK = {"isolate": False, "verbose": False, "repeats": 1, "accuracies": 1e-6, "warm": True}


@pytest.fixture(scope="module")
def comparison():
    return compare_backends(X, 3, ["osqp", "active-set"], **QUICK)


@pytest.fixture(scope="module")
def folder(comparison, tmp_path_factory):
    comparison.save(folder := tmp_path_factory.mktemp("results"))
    return folder


def test_a_saved_comparison_comes_back_whole(comparison, folder):
    loaded = Comparison.load(folder)
    assert (loaded.to_dict(), str(loaded)) == (comparison.to_dict(), str(comparison))
    assert list(loaded.problems) == list(dict.fromkeys(row.problem for row in comparison.rows))
    for name, qp in comparison.problems.items():
        np.testing.assert_array_equal(loaded.problems[name].points, qp.points)
        np.testing.assert_array_equal(loaded.problems[name].targets, qp.targets)
    assert Comparison.load(folder / "comparison.json").problems == {}


@pytest.mark.parametrize("table", ["rows", "warm", "scaling"])
def test_a_rerun_gives_the_same_answers_to_the_bit(comparison, folder, table):
    again = compare_on_problems(folder, ["osqp", "active-set"], **QUICK)
    first, second = (c.to_frame(table).filter(regex="^(?!.*time)") for c in (comparison, again))
    assert len(first) >= 8
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def test_raw_fits_and_the_rankings_are_saved(comparison, folder):
    assert [fit.certified for fit in Comparison.load(folder).raw_fits] == [True, True]
    assert pd.read_csv(folder / "raw_fits.csv").polished.tolist() == [0, 0]
    assert pd.read_csv(folder / "ranking_by_accuracy.csv").accuracy.tolist() == [1e-6, 1e-6]


def test_the_problems_can_be_read_with_numpy_alone(folder):
    with zipfile.ZipFile(folder / "problems.zip") as archive:
        contents = json.loads(archive.read("contents.json"))["contents"]
        arrays = [np.load(io.BytesIO(archive.read(a["file"]))) for a in contents["arrays"]]
    first = contents["problems"][0]
    assert first["name"] == "early B-step"
    np.testing.assert_array_equal(arrays[first["targets"]], X)
    assert sum(np.array_equal(array, X) for array in arrays) == 1


@pytest.mark.parametrize("source", ["comparison.json", "comparison.pickle"])
def test_earlier_results_still_open(source, tmp_path):
    written = json.loads((OLD / "comparison.json").read_text())
    is_json = source.endswith(".json")
    old = Comparison.load(OLD) if is_json else pickle.loads((OLD / source).read_bytes())
    now = old.to_dict()
    assert (now["best"], old.problems, old.warm) == ("osqp", {}, ())
    assert old.best_cvxpy == ("osqp" if is_json else None)
    for table in "rows", "scaling", "fits", "ranking":
        for before, after in zip(written[table], now[table], strict=True):
            assert list(after.items())[: len(before)] == list(before.items())
    assert "RuntimeError: boom" in str(old)
    assert "osqp was given 10.3% of the B-steps' rows" in " ".join(str(old).split())
    if is_json:
        assert "RuntimeError: boom" in comparison_report(old)
    old.save(tmp_path)
    assert Comparison.load(tmp_path).to_dict() == now


def test_an_earlier_pickle_of_a_backend_has_the_automatic_form():
    backend = pickle.loads((OLD / "backend.pickle").read_bytes())
    assert (backend.form, repr(backend)) == ("auto", "CvxpyBackend('osqp', rho=1.0)")


def test_a_folder_without_problems_says_how_to_get_them(tmp_path):
    with pytest.raises(InputError, match="compare on the table again"):
        compare_on_problems(OLD)
    with pytest.raises(InputError, match="does not exist"):
        compare_on_problems(tmp_path / "nowhere")
    with pytest.raises(InputError, match="does not exist"):
        Comparison.load(tmp_path)


def test_another_comparisons_problems_are_not_taken_for_its_own(comparison, tmp_path):
    comparison.save(tmp_path)
    Comparison.load(OLD).save(tmp_path)
    assert Comparison.load(tmp_path).problems == {}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 99}, "upgrade"),
        ({"rows": []}, "no rows"),
        ({"rows": [{"backend": "a"}]}, "damaged"),
        ({"time_limit": "5"}, "wrong type"),
        ({"fits": [{"backend": "a", "status": "error", "time": "long"}]}, "wrong type"),
    ],
)
def test_damaged_results_are_refused(comparison, change, words, tmp_path):
    (tmp_path / "comparison.json").write_text(json.dumps(comparison.to_dict() | change))
    with pytest.raises(InputError, match=words):
        Comparison.load(tmp_path)


@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255), st.booleans())
def test_a_damaged_file_is_refused_or_gives_the_same_problem(tmp_path_factory, where, bits, cut):
    path, qp = tmp_path_factory.getbasetemp() / "damaged.zip", SimplexQP(X[:4], X[4])
    ProblemSet("", [Problem("p", "p", qp)]).write(path)
    content = bytearray(path.read_bytes())
    content[place := int(where * len(content))] ^= bits
    path.write_bytes(content[:place] if cut else content)
    try:
        (found,) = ProblemSet.read(path).ranked
    except InputError:
        return
    assert np.array_equal(found.qp.points, qp.points)
    assert np.array_equal(found.qp.targets, qp.targets)


@pytest.mark.parametrize(
    ("arrays", "start", "version", "words"),
    [
        ([np.eye(2), np.full((1, 2), np.nan)], None, 1, "damaged.*NaN"),
        ([np.eye(2), np.ones((1, 3))], None, 1, "damaged.*columns"),
        ([np.eye(2)], None, 1, "damaged"),
        ([np.eye(2), np.ones((1, 2))], 1, 1, "start is not feasible"),
        ([np.eye(2), np.ones((1, 2))], None, 2, "upgrade"),
        ([np.ones((2 * 10**6, 1), np.int8)] * 2, None, 1, "quarter of the available memory"),
    ],
)
def test_problems_that_make_no_sense_are_refused(folder, tmp_path, arrays, start, version, words):
    contents = read_archive(folder / "problems.zip", kind="problems", version=1)
    entry = {"name": "p", "kind": "p", "points": 0, "targets": 1, "start": start}
    contents |= {"arrays": arrays, "problems": [entry], "ranked": ["p"], "growing": []}
    write_archive(tmp_path / "problems.zip", contents, kind="problems", version=version)
    with pytest.raises(InputError, match=words):
        compare_on_problems(tmp_path)


def test_a_file_that_unpacks_too_large_is_refused_before_it_is_read(tmp_path):
    with zipfile.ZipFile(tmp_path / "problems.zip", "w") as archive:
        archive.writestr("array.npy", "Reading this would be another error.")
        archive.getinfo("array.npy").file_size = 2**50
    with pytest.raises(InputError, match="lower max_rows"):
        compare_on_problems(tmp_path)


def test_a_pickle_is_never_loaded(tmp_path):
    (tmp_path / "problems.zip").write_bytes(pickle.dumps({"p": SimplexQP(X, X[0])}))
    with pytest.raises(InputError, match="looks like a pickle"):
        compare_on_problems(tmp_path)
