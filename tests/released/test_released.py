"""Programs and files from earlier releases keep working. Never write the files here again."""

import inspect
import json
import pickle
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import aa_cvx
from aa_cvx.cli.main import main
from aa_cvx.data import LocalData
from aa_cvx.fitting.settings import Settings
from aa_cvx.model.model import Model
from aa_cvx.model.problem import Problem
from aa_cvx.search.checkpoint import Checkpoint
from tests import oracles
from tests.problems import fast

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "names.json").read_text())
X = np.loadtxt(HERE / "table.csv", delimiter=",", skiprows=1)


def test_released_names_take_their_arguments():
    """In names.json, *name is a keyword-only parameter, and name? one with a default."""
    for path, signature in RELEASED["names"].items():
        found = pkgutil.resolve_name(path)
        if signature is None:
            continue
        old = signature.split()
        new = [p for p in inspect.signature(found).parameters.values() if p.name != "self"]
        by_position = [name.strip("?") for name in old if name[0] != "*"]
        positional = [p.name for p in new if p.kind is p.POSITIONAL_OR_KEYWORD]
        assert positional[: len(by_position)] == by_position, path
        assert {name.strip("*?") for name in old} <= {p.name for p in new}, path
        required = {p.name for p in new if p.default is p.empty and "VAR" not in p.kind.name}
        assert required <= {name.strip("*") for name in old}, path


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_released_flags_exist(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    words = capsys.readouterr().out.replace(",", " ").split()
    assert set(RELEASED["flags"][command].split()) <= set(words)


@pytest.mark.parametrize(
    "name", ["estimator.pickle", "estimator_0.2.0.pickle", "version_2.aacvx", "version_3.aacvx"]
)
def test_a_stored_estimator_opens_whole_and_refits(name):
    path = HERE / name
    model = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else aa_cvx.load(path)
    assert model.b_step_work_.backend_share > 0
    assert (model.certificate_.ok, model.cross_check_.ok) == (True, True)
    assert model.history_[-1].objective == model.objective_
    assert str(model.certificate_).startswith("Certified")
    expected = oracles.best_coefficients(X, model.archetypes_)
    np.testing.assert_allclose(model.transform(X), expected, atol=1e-4)
    assert clone(model).fit(X).objective_ == pytest.approx(model.objective_, rel=1e-5)


@pytest.mark.parametrize("name", ["estimator.pickle", "estimator_0.2.0.pickle"])
def test_a_pickle_from_before_names_and_preparations_can_be_named_and_saved(name, tmp_path):
    model = pickle.loads((HERE / name).read_bytes())
    assert [*model.to_frame().index] == ["A1", "A2", "A3"]
    assert model.prepared(X)[1] is X
    model.set_params(names=["x", "y", "z"]).save(tmp_path / "m.aacvx")
    assert aa_cvx.verify(X, aa_cvx.load(tmp_path / "m.aacvx")).names == ("x", "y", "z")


def test_a_version_1_checkpoint_resumes_in_the_middle_of_its_race(tmp_path):
    path = shutil.copy(HERE / "version_1.checkpoint", tmp_path)
    model = fast(3, n_init=8, checkpoint=path).fit(X)
    oracles.assert_consistent(model, X)
    assert model.objective_ == pytest.approx(0.05848078647, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "n_fits"),
    [("2_swaps", 3), ("3_starts", 2), ("3_swaps", 3), ("3_finish", 1)],
)
def test_a_later_checkpoint_resumes_from_all_its_fits(name, n_fits, tmp_path):
    path = shutil.copy(HERE / f"version_{name}.checkpoint", tmp_path)
    large = np.tile(X, (120, 1)) + 0.2 * np.cos(np.arange(120 * X.size) ** 2).reshape(
        -1, X.shape[1]
    )
    model = fast(5, n_init="auto", checkpoint=path)
    problem = Problem.of(Model.of(5, X.shape[1]), LocalData.of(large, None))
    race = Checkpoint(path, 0, 0).race(problem, Settings.of(model.get_params(), 5, X.shape[1]), 0)
    assert len(race.contenders) == n_fits
    oracles.assert_consistent(model.fit(large), large)
    assert model.objective_ == pytest.approx(0.01699841775, rel=1e-6)


def test_a_version_2_comparison_opens_with_its_problems():
    comparison = aa_cvx.compare.Comparison.load(HERE / "comparison_2")
    assert {standing.backend for standing in comparison.ranking} == {"active-set", "clarabel"}
    assert all(aa_cvx.solve(qp).certificate.ok for qp in comparison.problems.values())


def test_a_results_folder_serves_transform_and_verify(capsys):
    folder, table = str(HERE / "results"), str(HERE / "table.csv")
    assert main(["verify", table, "--archetypes", folder]) == 0
    capsys.readouterr()
    assert main(["transform", folder, table, "--json"]) == 0
    stored = np.loadtxt(HERE / "results" / "coefficients.csv", delimiter=",", skiprows=1)
    found = json.loads(capsys.readouterr().out)["coefficients"]
    np.testing.assert_allclose(found, stored, atol=1e-6)


def test_every_public_name_loads():
    assert all(getattr(aa_cvx, name) for name in aa_cvx.__all__)
