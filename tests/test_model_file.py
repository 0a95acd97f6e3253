import dataclasses
import json
import zipfile
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import aa_cvx
from aa_cvx import ArchetypalAnalysis
from aa_cvx.backends import CvxpyBackend, ProjectedGradient
from aa_cvx.fitting.history import Iteration

X = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)) * [1, 2, 5], columns=[*"xyé"])


def fitted(**options):
    defaults = {"backend": "active-set", "n_init": 1, "random_state": 0}
    return ArchetypalAnalysis(3, **defaults | options).fit(X)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.aacvx"


def plain(value):
    if dataclasses.is_dataclass(value):
        return [type(value).__name__, *dataclasses.astuple(value)]
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    return value.toarray() if sparse.issparse(value) else value


def edit(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    index = json.loads(members["contents.json"])
    change(index)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"contents.json": json.dumps(index)}).items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    "options",
    [
        {"standardize": True, "alpha": np.float32(0.5), "cross_check": True},
        {"loss": "huber", "peel": 0.1, "relax": 0.1},
        {"archetypoids": True, "fixed_archetypes": np.zeros((1, 3)), "init": X.values[:3]},
        {"backend": ProjectedGradient(max_iter=9999)},
    ],
)
def test_every_parameter_and_attribute_comes_back(path, options):
    model = fitted(**options)
    model.save(path)
    loaded = aa_cvx.load(path)
    np.testing.assert_equal(*({k: plain(v) for k, v in vars(m).items()} for m in (loaded, model)))
    np.testing.assert_array_equal(loaded.transform(X), model.transform(X))
    first = path.read_bytes()
    loaded.save(path)
    assert path.read_bytes() == first


def test_a_thinned_history_comes_back(path):
    model = fitted()
    model.history_ = (Iteration(2.0, None), Iteration(1.0, model.archetypes_))
    model.save(path)
    np.testing.assert_equal(plain(aa_cvx.load(path).history_), plain(model.history_))


def test_a_model_transforms_without_its_callables_generator_and_checkpoint(path, tmp_path):
    model = fitted(
        backend="clarabel",
        constraints=lambda a, j: [a[0] <= 1],
        penalty=lambda a, j: 0.01 * cp.norm1(a),
        random_state=np.random.RandomState(0),
    )
    model.set_params(checkpoint=tmp_path / "checkpoint").save(path)
    loaded = aa_cvx.load(path)
    assert {loaded.constraints, loaded.penalty, loaded.random_state, loaded.checkpoint} == {None}
    np.testing.assert_array_equal(loaded.transform(X), model.transform(X))


def test_backends_lose_only_code_and_text_and_say_so(path):
    model = fitted().set_params(backend=CvxpyBackend("highs", time_limit=9.0, log_file="x"))
    with pytest.warns(UserWarning, match="log_file"):
        model.save(path)
    edit(path, lambda index: index["contents"]["params"]["backend"]["options"].update(log_file="x"))
    assert repr(aa_cvx.load(path).backend) == "CvxpyBackend('highs', time_limit=9.0)"
    with pytest.warns(UserWarning, match="uses 'osqp'"):
        model.set_params(backend=lambda qp: aa_cvx.solve(qp).weights).save(path)
    assert aa_cvx.load(path).backend == "osqp"


def test_lazy_attributes_stay_on_the_cluster(path):
    da = pytest.importorskip("dask.array")
    model = fitted()
    model.coefficients_ = da.from_array(model.coefficients_)
    model.save(path)
    loaded = aa_cvx.load(path)
    assert not hasattr(loaded, "coefficients_")
    np.testing.assert_allclose(loaded.transform(X), model.coefficients_, atol=1e-6)


def test_an_unfitted_model_is_refused(path):
    with pytest.raises(ValueError, match="not fitted"):
        ArchetypalAnalysis().save(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda index: index.update(version=99), "newer aa-cvx"),
        (lambda index: index["contents"]["attributes"].pop("scale_"), "whole model"),
        (lambda index: index["contents"]["attributes"].update(n_features_in_=4), "disagree"),
        (lambda index: index["contents"]["attributes"].update(transform=1), "more than fitted"),
        (lambda index: index["contents"]["params"].update(colour=1), "colour"),
    ],
)
def test_a_file_that_is_no_model_of_this_version_is_refused(path, change, message):
    fitted().save(path)
    edit(path, change)
    with pytest.raises(ValueError, match=message):
        aa_cvx.load(path)


def test_a_version_1_file_still_loads():
    """Never write this fixture again: it stands for the files that users have kept."""
    model = aa_cvx.load(Path(__file__).parent / "released" / "version_1.aacvx")
    # It was fitted to six rows of this triangle; the objective bounds each corner's error.
    error = (model.archetypes_ - [[0, 0], [0, 200], [2, 0]]) / model.scale_
    assert (error**2).sum() / 6 <= model.certificate_.threshold < 1e-12
    assert (model.standardize, model.certificate_.ok, model.cross_check_.ok) == (True, True, True)
    assert model.history_[-1].objective == pytest.approx(0, abs=1e-12)
    new = pd.DataFrame({"width": [0.5, 2], "mass": [100, 200]})
    np.testing.assert_allclose(model.transform(new), [[0.25, 0.5, 0.25], [0, 0.5, 0.5]], atol=1e-7)
