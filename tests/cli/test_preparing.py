"""Preparing a table and naming its archetypes, from the flags to every output."""

import io
import json
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy import sparse
from sklearn.decomposition import PCA

import aa_cvx
from aa_cvx._util.errors import DataWarning, InputError
from aa_cvx.analysis import bootstrap, describe
from aa_cvx.cli.main import main
from aa_cvx.files import read_table
from aa_cvx.preparation import Preparation, with_components
from tests.problems import fast

FAST = ("--backend", "active-set", "--n-init", 2)
COLUMNS = ["a", "b", "c", "d"]
RNG = np.random.default_rng(0)
CORNERS = np.array([[9.0, 1, 1, 2], [1, 8, 2, 1], [2, 1, 9, 4]])
MIXES = np.vstack([np.eye(3), RNG.dirichlet(np.full(3, 0.5), 37)])
X = (MIXES @ CORNERS + RNG.uniform(0, 0.3, (40, 4))) * RNG.uniform(1, 30, (40, 1))
FRAME = pd.DataFrame(X, columns=COLUMNS).assign(kind=np.array(["p", "q", "r"])[MIXES.argmax(1)])
UNIT = X / np.linalg.norm(X, axis=1, keepdims=True)
LOGGED = np.log1p(1e4 * X / X.sum(axis=1, keepdims=True))


def scores(rows, count, weights=None):
    """Return principal components from their definition, up to their signs."""
    centred = rows - np.average(rows, axis=0, weights=weights)
    vectors = np.linalg.eigh(np.cov(rows.T, aweights=weights))[1]
    return centred @ vectors[:, ::-1][:, :count]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("t.csv", index=False)

    def run(*arguments, status=0):
        found = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert found == status, out + err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def fit(run):
    def fit(*more, file="t.csv", out="out", **how):
        return run("fit", file, "-k", 3, *FAST, "--out", out, "--force", *more, **how)

    return fit


@pytest.mark.parametrize(
    ("flags", "rows"),
    [
        ("--normalize length", UNIT),
        ("--normalize sum --log1p", LOGGED),
        ("--log1p --standardize --pca 2", scores(np.log1p(X) / np.log1p(X).std(axis=0), 2)),
        ("--normalize length --pca 2 --column-weights a=4", scores(UNIT * [2, 1, 1, 1], 2)),
    ],
)
def test_a_prepared_fit_is_repeated_and_shown_in_the_own_columns(run, fit, flags, rows):
    result = json.loads(fit(*flags.split(), "--json").out)
    model = aa_cvx.load("out/model.aacvx")
    W, B = model.coefficients_, model.arch_coefficients_
    assert result["objective"] == pytest.approx(((rows - W @ B @ rows) ** 2).sum() / len(X))
    assert aa_cvx.verify(rows, B @ rows).ok
    written = pd.read_csv("out/archetypes.csv")[COLUMNS]
    for shown in result["archetypes"], written, model.to_frame():
        np.testing.assert_allclose(shown, B @ X)

    FRAME[5:9][::-1].to_csv("new.csv", index=False, columns=COLUMNS[::-1])
    mixes = json.loads(run("transform", "out", "new.csv", "--json").out)["coefficients"]
    np.testing.assert_allclose(mixes, W[5:9][::-1], atol=1e-5)
    np.testing.assert_allclose(model.transform(FRAME[COLUMNS]), W, atol=1e-5)
    assert aa_cvx.verify(FRAME[COLUMNS], model).ok
    assert "prepared table" in run("verify", "t.csv", "--archetypes", "out", "--no-search").out


def test_python_gets_the_prepared_rows_or_a_refusal(fit):
    fit("--normalize", "length", "--pca", 2)
    model, frame = aa_cvx.load("out/model.aacvx"), FRAME[COLUMNS]
    for use in describe, lambda X, model: aa_cvx.compare_fits(X, {"m": model}):
        with pytest.raises(InputError, match=r"model\.prepared\(X\)"):
            use(frame, model)
    plain, rows = model.prepared(frame)
    np.testing.assert_allclose(abs(rows), abs(scores(UNIT, 2)), atol=1e-9)
    assert "PC1" in describe(rows, plain)[0]
    assert model.score(frame) == pytest.approx(-model.objective_, rel=1e-4)
    with pytest.warns(DataWarning, match="X as it is"):
        assert model.fit(frame).preparation_ is None


def test_a_model_file_with_a_broken_preparation_is_refused(fit):
    fit("--pca", 2)
    model = aa_cvx.load("out/model.aacvx")
    model.preparation_ = replace(model.preparation_, axes=None)
    model.save("broken.aacvx")
    with pytest.raises(InputError, match="damaged"):
        aa_cvx.load("broken.aacvx")


@settings(max_examples=12)
@given(st.sampled_from([1e-200, 1, 1e200]), st.booleans(), st.booleans(), st.integers(0, 99))
def test_units_storage_and_weights_do_not_change_the_prepared_rows(unit, thin, weighted, seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(1.0, (12, 5)) + np.eye(12, 5)[np.arange(12) % 5]
    repeats = rng.integers(0, 4, 12) if weighted else np.ones(12, dtype=int)
    expected = np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True))
    expected /= np.repeat(expected, repeats, axis=0).std(axis=0)
    table = (sparse.csr_array if thin else np.array)(counts * unit)
    steps = Preparation("sum", log1p=True)
    rows = steps.transform(table)
    assert sparse.issparse(rows) == thin
    steps = with_components(steps, rows, 2, repeats * 1.0 if weighted else None, True, None)
    found = steps.transform(table)
    np.testing.assert_allclose(abs(found), abs(scores(expected, 2, repeats)), atol=1e-7)


def test_a_sum_is_of_signed_values():
    np.testing.assert_allclose(Preparation("sum").transform([[3, -1]]), [[1.5, -0.5]])


def test_fixed_archetypes_intervals_and_filled_means_are_in_the_own_columns(run, fit):
    pd.DataFrame(100 * CORNERS[:1], ["Forest"], COLUMNS).to_csv("known.csv")
    flags = "--normalize sum --fixed-archetypes known.csv --bootstrap 3 --names Field,Bank"
    fit(*flags.split())
    model = aa_cvx.load("out/model.aacvx")
    np.testing.assert_allclose(model.archetypes_[0], CORNERS[0] / CORNERS[0].sum())
    np.testing.assert_allclose(model.to_frame().loc["Forest"], 100 * CORNERS[0])
    plain, rows = model.prepared(FRAME[COLUMNS])
    again = bootstrap(plain, rows, 3, random_state=0)
    mixes = np.array([weights.toarray() for weights in again.arch_coefficients])[:, 1:]
    np.testing.assert_allclose(mixes @ rows.to_numpy(), again.replicates[:, 1:])
    intervals = pd.read_csv("out/intervals.csv", index_col=0)
    lower = np.quantile(mixes @ X, 0.025, axis=0).ravel()
    np.testing.assert_allclose(intervals.loc[["Field", "Bank"], "lower"], lower)
    np.testing.assert_allclose(intervals.loc["Forest", "upper"], 100 * CORNERS[0])

    Path("gap.csv").write_text("a,b,c,d\n,20,30,40\n10,20,30,40\n")
    result = run("transform", "out", "gap.csv", "--missing", "mean", "--json")
    filled = pd.DataFrame([[X[:, 0].mean(), 20, 30, 40]], columns=COLUMNS)
    np.testing.assert_allclose(json.loads(result.out)["coefficients"][:1], model.transform(filled))


def test_verify_reads_other_tools_archetypes_and_notices_edits(run, fit):
    def verify(path, *more, status=0):
        return run("verify", "t.csv", "--archetypes", path, "--no-search", *more, status=status)

    fit("--normalize", "length", "--names", "P,Q,R")
    Z = pd.DataFrame(aa_cvx.load("out/model.aacvx").archetypes_, ["u", "v", "w"], COLUMNS)
    pd.concat([Z, Z.sum().to_frame("Total").T]).to_csv("tool.csv")
    found = json.loads(verify("tool.csv", "--normalize", "length", "--json").out)
    assert found["archetype_names"] == ["u", "v", "w"]
    verify("tool.csv", "--normalize", "sum", status=1)
    FRAME[:3].to_csv("rows.csv", index=False)
    found = json.loads(verify("rows.csv", "--normalize", "length", "--json", status=1).out)
    assert found["is_feasible"]
    assert "Drop --log1p" in verify("out", "--log1p", status=2).err

    edited = pd.read_csv("out/archetypes.csv", index_col=0)
    edited.loc["Q"] *= 2
    edited.to_csv("out/archetypes.csv")
    assert "Archetype Q: off the place" in verify("out", status=1).out


def test_verify_takes_components_as_scores_or_in_the_columns(run):
    pca = PCA(2).fit(np.log1p(X))
    Z = fast(3).fit(pca.transform(np.log1p(X))).archetypes_
    for points in Z, pca.inverse_transform(Z):
        np.savetxt("tool.csv", points, delimiter=",")
        run("verify", "t.csv", "--archetypes", "tool.csv", "--log1p", "--pca", 2, "--no-search")


def test_an_archetype_may_be_the_sum_of_two(run):
    Path("square.csv").write_text("name,a,b\no,0,0\nx,17.25,0\ny,0,31.5\nboth,17.25,31.5\n")
    flags = "--keep-rows", "2..", "--archetypes", "square.csv", "--no-search", "--json"
    assert len(json.loads(run("verify", "square.csv", *flags).out)["a_gaps"]) == 4


def test_select_and_compare_get_the_prepared_table(run, monkeypatch):
    flags = "--normalize", "length", "--pca", 2, "--json"
    result = json.loads(run("select", "t.csv", "-k", 2, "--folds", 2, *FAST, *flags).out)
    variances = scores(UNIT, 2).var(axis=0)
    assert result["pca_ceiling"] == pytest.approx([variances[0] / variances.sum()])
    kept = result["preparation"]["kept_variance_ratio"]
    assert kept == pytest.approx(variances.sum() / UNIT.var(axis=0).sum())

    def compare_backends(rows, *_, **__):
        return SimpleNamespace(to_dict=lambda: {"rows": rows})

    monkeypatch.setattr("aa_cvx.compare.compare_backends", compare_backends)
    rows = json.loads(run("compare", "t.csv", "-k", 2, *flags).out)["rows"]
    np.testing.assert_allclose(np.abs(rows), abs(scores(UNIT, 2)), atol=1e-9)


@pytest.mark.parametrize(
    ("row", "flags", "cause"),
    [
        ([1, -1, 0, 0], "--normalize sum", "line 9 (odd) sum to zero"),
        ([0, 0, 0, 0], "--normalize length", "line 9 (odd) are all zero"),
        ([1, -2, 3, 4], "--normalize sum --log1p", "line 9 (odd) has -2 in column 'b'"),
        (X[7], "--pca 5", "at most 4 principal components"),
        (X[7], "--log1p --missing model", "--missing drop"),
        (X[7], "--normalize sum --loss poisson", "Drop the loss"),
        (X[7], "--names x,y", "each of the 3"),
        (X[7], "--names x,y,x", "Two archetypes are called 'x'"),
        (X[7], "--names x,y,Kind", "another column called 'Kind'"),
    ],
)
def test_what_cannot_work_is_refused_before_the_fit(fit, row, flags, cause):
    frame = FRAME.copy()
    frame.loc[7] = [*row, "odd"]
    frame.to_csv("t.csv", index=False)
    err = fit(*flags.split(), status=2).err
    assert cause in err
    assert "Fitting" not in err


@pytest.mark.parametrize("names", [["=1+1", "<b>$x$", "é, f"], ["3", "1", "2"]])
def test_names_reach_every_output_as_text(run, fit, names):
    unnamed = json.loads(fit("--json").out)
    flags = "--names", ",".join(f'"{name}"' for name in names), "--row-details"
    result = json.loads(fit(*flags, "--json").out)
    assert (result["archetype_names"], result["archetypes"]) == (names, unnamed["archetypes"])
    safe = [name.replace("=", "'=") for name in names]
    read = {path.stem: pd.read_csv(path, dtype=str) for path in Path("out").glob("*.csv")}
    assert [*read["archetypes"]["archetype"]] == [*read["coefficients"]][1:4] == safe
    assert {*read["coefficients"]["main_archetype"]} == {*safe}
    assert [*read["enrichment"]["archetype"].unique()] == safe
    q_values = [finding["q_value"] for finding in result["enrichment"]]
    assert [*map(float, read["enrichment"]["q_value"])] == q_values
    assert [*pd.read_csv(io.StringIO(run("transform", "out", "t.csv").out))][1:] == safe
    audit = run("verify", "t.csv", "--archetypes", "out", "--no-search", "--json")
    assert json.loads(audit.out)["archetype_names"] == names
    model = aa_cvx.load("out/model.aacvx")
    assert [*model.to_frame().index] == [*model.get_feature_names_out()] == names


@pytest.mark.parametrize(
    ("labels", "names"),
    [("Forest Field", "Forest Field A3"), ("A3 A1", "A1 A2 A3"), ("soil soil", "A1 A2 A3")],
)
def test_fixed_archetypes_bring_labels_that_can_be_names(fit, labels, names):
    pd.DataFrame(X[:2], labels.split(), COLUMNS).to_csv("known.csv")
    result = fit("--fixed-archetypes", "known.csv", "--json")
    assert json.loads(result.out)["archetype_names"] == names.split()
    assert ("not used as names" in result.err) == ("soil" in labels)


def test_names_reach_warnings_and_results_in_python_and_can_change(tmp_path):
    with pytest.warns(DataWarning, match="Archetype far rests on row 40"):
        fast(3, names=["x", "y", "far"]).fit(np.vstack([UNIT, np.full(4, 500)]))
    model = fast(3, names=["x", "y", "z"], cross_check=True).fit(UNIT)
    assert "A-step for z" in model.certificate_._repr_html_()
    with pytest.raises(InputError, match="each of the 3"):
        model.set_params(names=["x", "y"])
    model.set_params(names=["x", "y", "<i>"]).save(tmp_path / "m.aacvx")
    model = aa_cvx.load(tmp_path / "m.aacvx")
    for result in model.certificate_, model.cross_check_, aa_cvx.verify(UNIT, model):
        assert "&lt;i&gt;" in result._repr_html_()


def test_nameless_labels_do_not_hide_the_first_column_of_a_bare_matrix(fit):
    np.save("t.npy", X)
    pd.DataFrame(X[:1], ["soil"], ["x1", "x2", "x3", "x4"]).to_csv("known.csv")
    result = json.loads(fit("--fixed-archetypes", "known.csv", "--json", file="t.npy").out)
    assert (result["archetype_names"][0], result["archetypes"][0]) == ("soil", [*X[0]])


def test_a_name_like_a_formula_comes_back_from_our_own_file(run, fit):
    fit("--names", "=1+1,@b,c")
    audit = run("verify", "t.csv", "--archetypes", "out/archetypes.csv", "--no-search", "--json")
    assert json.loads(audit.out)["archetype_names"] == ["=1+1", "@b", "c"]


@pytest.mark.parametrize("file", ["z.csv", "z.npy", "z.npz"])
def test_rows_of_zeros_can_be_left_out_and_that_is_remembered(run, fit, file):
    masked = X * (np.arange(40) % 4 > 0)[:, None]
    pd.DataFrame(masked, columns=COLUMNS).to_csv("z.csv", index=False)
    np.save("z.npy", masked.reshape(5, 8, 4))
    sparse.save_npz("z.npz", sparse.csr_array(masked))
    assert "--drop-zero-rows" in fit("--normalize", "sum", file=file, status=2).err
    assert "10 of 40" in fit("--normalize", "sum", "--drop-zero-rows", file=file).err
    model, kept = aa_cvx.load("out/model.aacvx"), masked.any(axis=1)
    np.testing.assert_allclose(model.to_frame(), model.arch_coefficients_ @ X[kept])
    result = run("transform", "out", file, "--json")
    assert "with --drop-zero-rows;" in result.err
    assert [mix is not None for mix in json.loads(result.out)["coefficients"]] == kept.tolist()
    run("verify", file, "--archetypes", "out", "--no-search")


@pytest.mark.parametrize("flags", ["--log1p", "--pca 2"])
def test_a_total_of_the_own_columns_is_no_finding(fit, flags):
    FRAME.assign(all=X.sum(axis=1)).to_csv("t.csv", index=False)
    found = json.loads(fit(*flags.split(), "--labels", "all", "--json").out)["enrichment"]
    assert {row["feature"] for row in found if row["fitted"]} == {"all"}


def test_a_label_that_names_single_rows_is_said_to_be_no_colour(fit):
    FRAME.assign(name=[f"n{row}" for row in FRAME.index]).to_csv("t.csv", index=False)
    assert "cannot colour" in fit("--color-by", "name").err
    assert "cannot colour" not in fit("--color-by", "kind").err
    assert "cannot colour" not in fit("--color-by", "d", "--labels", "d").err


def test_a_report_that_would_exhaust_memory_is_left_out_before_the_fit(fit, monkeypatch):
    fit()
    np.save("long.npy", np.tile(np.eye(3, 2), (130_000, 1)))
    monkeypatch.setattr("aa_cvx._util.memory.memory_limit", lambda: 2**26)
    err = fit("--n-init", 1, file="long.npy").err
    assert err.index("report.html is left out") < err.index("Fitting")
    written = {path.name for path in Path("out").iterdir()}
    assert written == {"archetypes.csv", "coefficients.csv", "model.aacvx"}


def test_a_cube_keeps_its_shape(tmp_path):
    np.save(tmp_path / "cube.npy", X.reshape(5, 8, 4))
    assert read_table(tmp_path / "cube.npy").image_shape == (5, 8)
    assert read_table(tmp_path / "cube.npy", transpose=True).image_shape == (8, 4)
