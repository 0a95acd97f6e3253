import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from aa_cvx import ArchetypalAnalysis
from aa_cvx.cli.main import main
from aa_cvx.theory import regular_polygon

WINE = Path(__file__).parents[2] / "examples" / "data" / "wine.csv"
FIT = ("fit", "-k", "3", "--backend", "active-set", "--n-init", "1")


@pytest.fixture
def command(capsys, tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    shutil.copy(WINE, "wine.csv")

    def run(*words):
        status = main(words)
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def model(command):
    X = np.random.default_rng(0).normal(size=(40, 5))
    np.savetxt("X.csv", X, delimiter=",")
    return ArchetypalAnalysis(3, backend="active-set", n_init=1, random_state=0).fit(X)


def test_it_reads_back_what_fit_writes(command):
    wine = pd.read_csv("wine.csv")
    wine.loc[3, "ash"] = np.nan  # A row that both commands leave out.
    wine.to_csv("wine.csv", index=False)
    assert command(*FIT, "wine.csv", "--standardize", "--alpha", "0.1", "--out", "fit")[0] == 0
    files = ("--archetypes", "fit/archetypes.csv", "--coefficients", "fit/coefficients.csv")

    status, out, _ = command("verify", "wine.csv", *files, "--standardize", "--alpha", "0.1")
    assert status == 0
    assert "\nCertified" in out
    assert command("verify", "wine.csv", "--archetypes", "fit")[0] == 0
    assert command("verify", "wine.csv", "--archetypes", "fit", "--alpha", "0")[0] == 1
    status, out, _ = command("verify", "wine.csv", *files, "--alpha", "0.1")
    assert status == 1
    assert "With --standardize" in out


def test_a_folder_brings_its_columns_and_its_model(command):
    model = ("--columns", "ash,alcohol,hue", "--loss", "huber", "--peel", "0.05", "--relax", "0.1")
    assert command(*FIT, "wine.csv", *model, "--out", "fit")[0] == 0
    assert command("verify", "wine.csv", "--archetypes", "fit")[0] == 0


WRITERS = {
    "spaces.txt": np.savetxt,
    "plain.csv": lambda path, values: np.savetxt(path, values, delimiter=","),
    "array.npy": np.save,
    "pandas.csv": lambda path, values: pd.DataFrame(values).to_csv(path),
    "pandas-without-index.csv": lambda path, values: pd.DataFrame(values).to_csv(path, index=False),
    "r.csv": lambda path, values: (
        pd.DataFrame(values, index=range(1, len(values) + 1)).add_prefix("V").to_csv(path)
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_it_reads_other_tools_matrices(command, model, name):
    words = []
    for flag in "archetypes", "coefficients", "arch-coefficients":
        WRITERS[name](f"{flag}-{name}", getattr(model, flag.replace("-", "_") + "_"))
        words += [f"--{flag}", f"{flag}-{name}"]
    status, out, err = command("verify", "X.csv", *words, "--json")
    assert status == 0, out + err
    assert json.loads(out)["objective"] == pytest.approx(model.objective_)


def test_a_wrong_fit_exits_1_and_names_the_archetype_and_the_line(command, model):
    W = model.coefficients_.copy()
    W[6] = np.roll(W[6], 1)
    np.save("Z.npy", model.archetypes_ * [[1], [1.05], [1]])
    np.save("W.npy", W)
    words = ("verify", "X.csv", "--archetypes", "Z.npy", "--coefficients", "W.npy")
    status, out, _ = command(*words)
    assert status == 1
    assert "Archetype A2: outside the data's hull" in out
    assert "worst rows    line 7," in out
    found = json.loads(command(*words, "--json")[1])
    assert (found["ok"], found["outside_hull"]) == (False, [False, True, False])
    assert found["worst_lines"][0] == 7


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--archetypes", "absent.csv"), "absent.csv"),
        (("--archetypes", "ZT.csv"), "look transposed"),
        (("--archetypes", "Z.npy", "--coefficients", "C.npy"), "swapped with --arch-coefficients"),
        (("--archetypes", "Z.npy", "--backend", "nope"), "no backend 'nope'"),
        (("--archetypes", "."), "model.aacvx"),
    ],
)
def test_bad_input_exits_2(command, model, words, message):
    np.save("Z.npy", model.archetypes_)
    np.save("C.npy", model.arch_coefficients_)
    np.savetxt("ZT.csv", model.archetypes_.T, delimiter=",")
    status, out, err = command("verify", "X.csv", *words)
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.parametrize("flags", [["--archetypoids"], ["--peel", "0.05", "--loss", "huber"]])
def test_a_folder_is_audited_under_its_own_model(command, flags):
    assert command(*FIT, "wine.csv", "--standardize", *flags, "--out", "fit")[0] == 0
    assert command("verify", "wine.csv", "--archetypes", "fit")[0] == 0
    plain = (
        "verify",
        "wine.csv",
        "--archetypes",
        "fit/archetypes.csv",
        "--standardize",
        "--no-search",
    )
    assert command(*plain)[0] == 1
    assert command(*plain, *flags)[0] == 0


def test_a_bug_is_not_reported_as_bad_input_or_as_a_verdict(command, model, monkeypatch):
    monkeypatch.setattr("aa_cvx.Verification.to_dict", lambda found: int("a bug"))
    np.save("Z.npy", model.archetypes_)
    status, _, err = command("verify", "X.csv", "--archetypes", "Z.npy", "--json")
    assert status == 70
    assert "Traceback" in err
    assert "a bug in aa-cvx" in err


@pytest.fixture
def hexagon(command):
    """Every other corner is a local optimum, with the objective 1/12 or 1/6."""
    ring = regular_polygon(6)
    for name, rows in ("ring", ring.repeat([4, 2, 3, 2, 5, 2], 0)), ("local", ring[1::2]):
        np.save(f"{name}.npy", rows)
    np.save("best.npy", ring[::2])
    np.save("rounded.npy", ring[::2].round(4) * [1, 1.0001])
    np.save("pair.npy", ring[:2])


def test_it_leads_with_how_good_the_fit_is_and_exits_by_the_verdict(command, hexagon):
    status, out, _ = command("verify", "ring.npy", "--archetypes", "local.npy")
    assert status == 0
    assert out.startswith("'local.npy' is 100.00% above the global optimum.")
    assert "\nCertified" in out
    status, out, _ = command("verify", "ring.npy", "--archetypes", "local.npy", "--no-search")
    assert (status, out[:9]) == (0, "Certified")


@pytest.mark.parametrize(
    "words",
    [
        "ring.npy --archetypes local.npy best.npy",
        "ring.npy --archetypes local.npy --archetypes best.npy",
        "--archetypes local.npy best.npy ring.npy",
        "--archetypes local.npy ring.npy --archetypes best.npy",
    ],
)
def test_several_fits_are_ranked_wherever_the_table_is_named(command, hexagon, words):
    status, out, _ = command("verify", *words.split())
    assert status == 0
    assert out.startswith("'best.npy' is the global optimum, to within")


def test_json_keeps_its_keys_and_gains_the_comparison(command, hexagon):
    one = json.loads(command("verify", "--archetypes", "local.npy", "ring.npy", "--json")[1])
    assert (one["ok"], one["lower_bound"], one["objective"]) == (True, 0, pytest.approx(1 / 6))
    assert one["comparison"]["lower_bound"] == pytest.approx(1 / 12)
    status, out, _ = command(
        "verify", "ring.npy", "--archetypes", "local.npy", "rounded.npy", "--json"
    )
    both = json.loads(out)
    assert (status, both["ok"], both["fits"]["local.npy"]["ok"]) == (1, False, True)
    assert both["comparison"]["fits"]["local.npy"]["excess"] == pytest.approx(1)


def test_fits_that_cannot_be_compared_are_still_audited(command, hexagon):
    status, out, err = command("verify", "ring.npy", "--archetypes", "best.npy", "pair.npy")
    assert status == 1
    assert "differ in their number of archetypes" in err
    assert "The audit of pair.npy:\nNot certified" in out
    assert "with --tol 0.5" in out


def test_a_large_table_is_only_audited(command):
    X = np.random.default_rng(0).normal(size=(500, 2))
    np.save("large.npy", X)
    status, out, err = command("verify", "large.npy", "--archetypes", "large.npy")
    assert (status, out[:9]) == (0, "Certified")
    assert "too large for a quick search" in err


def test_a_table_beside_a_folder_is_judged_under_the_folders_model(command):
    assert command(*FIT, "wine.csv", "--standardize", "--out", "fit")[0] == 0
    assert command(*FIT, "wine.csv", "--out", "raw")[0] == 0
    assert command("verify", "wine.csv", "--archetypes", "fit/archetypes.csv", "fit")[0] == 0
    status, _, err = command("verify", "wine.csv", "--archetypes", "fit", "raw")
    assert status == 2
    assert "differ in --standardize" in err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--archetypes best.npy", "Name the table too"),
        ("ring.npy --archetypes best.npy local.npy --coefficients best.npy", "belong to one fit"),
    ],
)
def test_unclear_lists_of_fits_exit_2(command, hexagon, words, message):
    status, _, err = command("verify", *words.split())
    assert status == 2
    assert message in err
