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
    A1=[f"n{n}" for n in range(16)], store=np.arange(16) % 5, w=np.arange(16) % 3 + 1
)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("aa_cvx.plots.fit_report", lambda *data, **options: "")
    FRAME.to_csv("t.csv", index=False)

    def run(command, status=0):
        fast = " --backend active-set --n-init 1" * command.startswith("fit")
        found = main([word.strip("'") for word in (command + fast).split()])
        out, err = capsys.readouterr()
        assert found == status, out + err
        return out, err

    return run


def test_a_folder_and_its_model_remember_the_flags(run):
    content = FRAME.to_csv(index=False, sep=";", decimal=",").replace(";n3;3;1", ";n3;3;-9")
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
