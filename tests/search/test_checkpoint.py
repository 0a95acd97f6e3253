import subprocess
import sys

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from tests import oracles
from tests.problems import fast, planted

X, _ = planted(4000, 4, 4, noise=0.3)


@pytest.mark.parametrize("share", [0.02, 0.4, 0.9])
def test_an_interrupted_race_resumes_where_it_was(share, calls, tmp_path):
    expected = fast(4, n_init=4).fit(X)
    total, calls.count = calls.count, 0
    calls.stop_at = int(share * total) + 1
    with pytest.raises(KeyboardInterrupt):
        fast(4, n_init=4, checkpoint=tmp_path / "state").fit(X)
    assert calls.count == calls.stop_at
    model = fast(4, n_init=4, checkpoint=tmp_path / "state", random_state=None).fit(X)
    oracles.assert_consistent(model, X)
    assert model.objective_ == pytest.approx(expected.objective_, rel=1e-6)
    assert calls.count < 1.3 * total


def test_a_killed_process_resumes(tmp_path):
    np.save(tmp_path / "X.npy", X)
    code = (
        "import os, numpy, aa_cvx\n"
        "class Dying(aa_cvx.backends.ActiveSet):\n"
        "    b_steps = []\n"
        "    def improve(self, qp, weights, tolerance):\n"
        "        self.b_steps += [1] * (len(weights) > 1000)\n"
        "        if len(self.b_steps) == 4:\n"
        "            os._exit(9)\n"
        "        return super().improve(qp, weights, tolerance)\n"
        "X = numpy.load('X.npy')\n"
        "aa_cvx.ArchetypalAnalysis(4, backend=Dying(), init=X[:4], checkpoint='state',"
        " checkpoint_interval=0).fit(X)"
    )
    expected = fast(4, init=X[:4]).fit(X)
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 9
    model = fast(
        4, init=X[:4], n_init="auto", random_state=None, checkpoint=tmp_path / "state"
    ).fit(X)
    assert [step.archetypes is None for step in model.history_[:4]] == [True] * 3 + [False]
    assert model.objective_ == pytest.approx(expected.objective_, rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"fixed_archetypes": X[:1]}, {"backend": "clarabel", "constraints": lambda a, j: [a[0] <= 0]}],
)
def test_raising_max_iter_continues_a_fit(options, tmp_path):
    model = fast(3, max_iter=2, checkpoint=tmp_path / "state", **options)
    with pytest.warns(ConvergenceWarning):
        first = model.fit(X[:80]).history_[0].objective
    assert model.set_params(max_iter=500).fit(X[:80]).history_[0].objective == first
    assert model.objective_ == pytest.approx(fast(3, **options).fit(X[:80]).objective_, rel=1e-5)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (X[:99], {}, "numbers of rows"),
        (X[:100][::-1], {}, "data, weights or scaling"),
        (X[:100] + 1, {}, "data, weights or scaling"),
        (X[:100], {"alpha": 1}, "alpha"),
        (X[:100], {"random_state": 1}, "random_state"),
    ],
)
def test_another_fits_checkpoint_is_refused_and_kept(data, options, cause, tmp_path):
    path = tmp_path / "state"
    fast(3, checkpoint=path).fit(X[:100])
    before = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        fast(3, checkpoint=path, **options).fit(data)
    assert path.read_bytes() == before


def test_a_foreign_file_is_never_overwritten(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("my notes")
    with pytest.raises(ValueError, match="not an aa-cvx checkpoint"):
        fast(3, checkpoint=path).fit(X[:100])
    assert path.read_text() == "my notes"


@pytest.mark.parametrize("share", [0.1, 0.5, 0.8, 0.99])
@pytest.mark.parametrize("options", [{"loss": "huber"}, {"n_init": "auto", "backend": "osqp"}])
def test_a_resumed_fit_ends_where_the_uninterrupted_one_does(options, share, calls, tmp_path):
    data = np.random.default_rng(0).standard_t(2, size=(300, 4))
    expected = fast(5, **options).fit(data)
    calls.stop_at, calls.count = int(share * calls.count) + 1, 0
    with pytest.raises(KeyboardInterrupt):
        fast(5, checkpoint=tmp_path / "state", **options).fit(data)
    model = fast(5, checkpoint=tmp_path / "state", **options).fit(data)
    assert model.objective_ == pytest.approx(expected.objective_, rel=1e-6)
    assert str(model.search_) == str(expected.search_)


def test_a_search_that_max_iter_cut_short_begins_anew_when_it_is_raised(tmp_path):
    data = np.random.default_rng(0).normal(size=(60, 3))
    model = fast(5, n_init="auto", max_iter=1, checkpoint=tmp_path / "state")
    with pytest.warns(ConvergenceWarning):
        model.fit(data)
    fresh = fast(5, n_init="auto").fit(data)
    assert model.set_params(max_iter=5000).fit(data).objective_ <= fresh.objective_ * (1 + 1e-6)


def test_a_resumed_search_keeps_the_name_of_its_solver(tmp_path):
    model = fast(3, n_init=2, checkpoint=tmp_path / "state").fit(X[:60])
    assert model.set_params(backend="scs", raw=True).fit(X[:60]).search_.solver == "active-set"
