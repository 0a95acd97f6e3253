"""What the commands remember of a table, and what they say when they cannot go on."""

import errno
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import aa_cvx
from aa_cvx.cli.flags import in_flags
from aa_cvx.cli.main import COMMANDS, build_parser, main
from aa_cvx.data import local

X = np.random.default_rng(0).uniform(1, 9, size=(16, 3)).round(2)
FRAME = pd.DataFrame(X, columns=["a", "=b", "\x1bc"]).assign(
    A1=[f"n{n}" for n in range(16)], store=np.arange(16) * 2 % 5, w=3 - np.arange(16) % 3
)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("t.csv", index=False)

    def run(command, status=0):
        fast = " --backend active-set --n-init 1" * command.startswith("fit")
        found = main([word.strip("'") for word in (command + fast).split()])
        out, err = capsys.readouterr()
        assert found == status, out + err
        return out, err

    return run


def test_a_folder_and_its_model_remember_the_flags(run):
    content = FRAME.to_csv(index=False, sep=";", decimal=",").replace(";n3;1;3", ";n3;1;-9")
    Path("t.csv").write_text(content.replace(f"{X[5, 0]}".replace(".", ","), "-9"))
    flags = "--labels store --weights w --missing mean --na-values=-9 --skip-rows 4 --delimiter ;"
    run(f"fit t.csv -k 3 --standardize {flags} --out o")
    for fit in "o", "o/model.aacvx":
        assert "--weights=w" in run(f"verify t.csv --archetypes {fit}")[1]
        run(f"verify t.csv --archetypes {fit} --alpha 0.5", status=1)
    again = pd.read_csv(io.StringIO(run("transform o t.csv")[0])).drop(index=2)
    first = pd.read_csv("o/coefficients.csv").drop(index=2)
    pd.testing.assert_frame_equal(again, first, atol=1e-6)
    assert (len(again), "store" in again) == (14, True)

    FRAME.drop(columns=["store", "w"]).to_csv("new.csv", index=False)
    out, err = run("transform o new.csv --json")
    assert json.loads(out)["n_samples"] == 16
    assert "--skip-rows=4, which was not applied" in err
    assert not hasattr(aa_cvx.load("o/model.aacvx").fit(X), "reading_")


def test_weights_can_be_unset_and_an_edited_folder_is_what_is_audited(run):
    run("fit t.csv -k 3 --weights w --out o")
    run("verify t.csv --archetypes o --weights ''", status=1)
    archetypes = pd.read_csv("o/archetypes.csv")
    archetypes.assign(a=archetypes["a"] * 0.9 + 0.5).to_csv("o/archetypes.csv", index=False)
    run("verify t.csv --archetypes o", status=1)
    run("verify t.csv --archetypes o/model.aacvx")


def test_a_model_saved_in_python_is_audited(run):
    np.save("X.npy", X)
    aa_cvx.ArchetypalAnalysis(2, alpha=0.1, backend="active-set", n_init=1).fit(X).save("m")
    run("verify X.npy --archetypes m")
    np.save("X.npy", X[::-1])
    run("verify X.npy --archetypes m", status=1)


def test_a_model_that_knows_no_flags_is_audited_on_the_rows_that_it_had(run):
    frame = pd.DataFrame(np.vstack([X, X.mean(axis=0)]), columns=[*"abc"])
    frame.to_csv("t.csv", index=False)
    for rows in frame, frame[:-1]:
        aa_cvx.ArchetypalAnalysis(2, backend="active-set", n_init=1).fit(rows).save("m")
        assert f"{len(rows)} rows" in run("verify t.csv --archetypes m")[1]


EARLIER = {
    "a mean": (np.insert(X, 5, X.mean(axis=0), axis=0), {}, "--skip-rows 7"),
    "a header": (np.vstack([[650, 400, 520], X / 10]), {"header": False}, "--no-header"),
    "a first column": (np.c_[100 * 2 ** np.arange(16), X], {}, "--transpose --keep-rows 1"),
}


@pytest.mark.parametrize("guess", EARLIER)
def test_a_folder_keeps_the_rows_that_an_earlier_release_guessed(run, guess):
    """A flag stands in for the earlier guess, and is then taken out of what the model stores."""
    values, style, flags = EARLIER[guess]
    pd.DataFrame(values).add_prefix("v").to_csv("t.csv", index=False, **style)
    run(f"fit t.csv -k 3 {flags} --out o")
    model = aa_cvx.load("o/model.aacvx")
    model.reading_ = {k: v for k, v in model.reading_.items() if k in ("file", "transpose")}
    model.save("o/model.aacvx")
    for fit in "o", "o/model.aacvx":
        run(f"verify t.csv --archetypes {fit}")
    mixes = json.loads(run("transform o t.csv --json")[0])["coefficients"]
    np.testing.assert_allclose(mixes, model.coefficients_, atol=1e-4)


@pytest.mark.parametrize(("loss", "values"), [("bernoulli", X > 5), ("poisson", X.round())])
def test_a_folder_remembers_its_likelihood(run, loss, values):
    pd.DataFrame(values + 0, columns=[*"abc"]).to_csv("t.csv", index=False)
    run(f"fit t.csv -k 2 --loss {loss} --out o")
    run("verify t.csv --archetypes o")
    run("verify t.csv --archetypes o --loss squared", status=1)
    mixes = json.loads(run("transform o t.csv --json")[0])["coefficients"]
    np.testing.assert_allclose(mixes, pd.read_csv("o/coefficients.csv"), atol=1e-3)


def test_column_weights_are_those_of_the_columns_squared_errors(run):
    flags = "--columns 1..3 --column-weights a=4 -k 3"
    result = json.loads(run(f"fit t.csv {flags} --out o --json")[0])
    model = aa_cvx.load("o/model.aacvx")
    errors = np.square(X - model.coefficients_ @ model.archetypes_).mean(axis=0)
    assert model.column_weights_.tolist() == [4, 1, 1]
    assert result["objective"] == pytest.approx(errors @ [4, 1, 1])
    run("verify t.csv --archetypes o")
    run("verify t.csv --archetypes o/archetypes.csv --column-weights a=4")
    run("verify t.csv --archetypes o/archetypes.csv", status=1)
    mixes = json.loads(run("transform o t.csv --json")[0])["coefficients"]
    np.testing.assert_allclose(mixes, model.coefficients_, atol=1e-5)


def test_new_rows_may_have_gaps(run):
    run("fit t.csv --columns 1..3 -k 2 --out o")
    FRAME.assign(a=np.nan).to_csv("new.csv", index=False)
    mixes = json.loads(run("transform o new.csv --missing model --json")[0])["coefficients"]
    first, second = aa_cvx.load("o/model.aacvx").archetypes_[:, 1:]
    shares = (X[:, 1:] - second) @ (first - second) / np.square(first - second).sum()
    np.testing.assert_allclose(np.array(mixes)[:, 0], shares.clip(0, 1), atol=1e-6)


def test_a_sparse_file_reaches_the_solver_sparse(run, monkeypatch):
    matrix = sparse.random_array((12, 60), density=0.3, rng=0)
    sparse.save_npz("t.npz", matrix)
    kinds, measure = set(), local.measure

    def spy(source, *more):
        kinds.add(sparse.issparse(source))
        return measure(source, *more)

    monkeypatch.setattr("aa_cvx.data.local.measure", spy)
    result = json.loads(run("fit t.npz -k 3 --transpose --out o --json")[0])
    run("verify t.npz --archetypes o")
    mixes = np.array(json.loads(run("transform o t.npz --json")[0])["coefficients"])
    error = np.square(matrix.toarray().T - mixes @ result["archetypes"]).sum(axis=1).mean()
    assert (kinds, error) == ({True}, pytest.approx(result["objective"]))


def test_every_command_takes_q(run):
    words = {"fit": "t -k 2", "transform": "m t", "select": "t", "verify": "t --archetypes a"}
    words["course"] = "--out o"
    for command in COMMANDS:
        assert build_parser().parse_args([command, *words.get(command, "").split(), "-q"]).quiet
    for command in (
        "fit t.csv -k 2 --out o",
        "verify t.csv --archetypes o",
        "transform o t.csv -o c",
    ):
        assert run(command + " -q")[1] == ""


@pytest.mark.parametrize(
    ("flags", "status", "advice"),
    [
        ("-k 100000", 2, "-k is 100,000, but the table has only 16 rows"),
        ("-k 17", 0, "-k is 17, but the table has only 16 distinct rows, so"),
        ("-k 3 --max-iter 1", 0, "--max-iter 1; raise it, or loosen --tol."),
        ("-k 3 --peel 0.9", 2, "use --peel 0.02."),
        ("-k 3 --column-weights A1=2", 2, "'A1' is not among the fitted columns"),
        ("-k 3 --columns a --column-weights a=0", 2, "are all zero"),
        ("-k 3 --loss poisson --standardize", 2, "--standardize. Drop that; --column-weights can"),
        ("-k 3 --loss bernoulli", 2, "in column 'a' of line 2 (n0)"),
        ("-k 3 --skip-rows 99", 2, "line 99, but the last is 17"),
    ],
)
def test_advice_names_flags(run, flags, status, advice):
    assert advice in run(f"fit t.csv {flags}", status)[1]


def test_a_users_own_words_are_not_taken_for_parameters():
    message = "max_iter.csv: line 4 (relax), column 'tol' is odd."
    assert in_flags(message) == message


def test_a_failed_write_names_its_file(run, monkeypatch):
    def fill_the_disk(file, *more, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("aa_cvx.files.results.write_blocks", fill_the_disk)
    err = run("fit t.csv -k 2 --out o", status=2)[1]
    assert f"{Path('o', 'coefficients.csv')}: No space" in err
    assert not Path("o").exists()


def test_gaps_reach_the_model_and_are_filled_in(run):
    gaps = X.copy()
    gaps[[1, 4, 9], [0, 2, 1]] = gaps[6] = np.nan
    pd.DataFrame(gaps, FRAME["A1"].rename("who"), [*"abc"]).to_csv("t.csv")
    assert "line 8 ('n6')" in run("fit t.csv -k 3 --missing model --out o")[1]
    model, filled = aa_cvx.load("o/model.aacvx"), pd.read_csv("o/filled.csv", index_col="who")
    mixes = np.insert(model.coefficients_, 6, np.nan, axis=0)
    expected = np.where(np.isnan(gaps), mixes @ model.archetypes_, gaps)
    np.testing.assert_allclose(filled[[*"abc"]], expected, atol=1e-4)
    for fit in "o", "o/model.aacvx":
        run(f"verify t.csv --archetypes {fit}")
    again = pd.read_csv(io.StringIO(run("transform o t.csv")[0]), index_col="who")
    np.testing.assert_allclose(again, mixes, atol=1e-4)
    choose = "select t.csv -k 2 --folds 2 --n-init 1 --missing model --column-weights a=2 --json"
    assert json.loads(run(choose)[0])["n_samples"] == 15
    run("fit t.csv -k 3 --out o --force")
    assert not Path("o/filled.csv").exists()
