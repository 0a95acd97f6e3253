import os
import signal

import numpy as np
import pytest

from aa_cvx import available_backends, select_k
from aa_cvx.backends import ActiveSet, get_backend
from aa_cvx.backends.assistance import assisted
from aa_cvx.data import LocalData, as_source, load_data
from aa_cvx.model.model import Model
from aa_cvx.model.problem import Problem
from aa_cvx.steps.choice import Steps
from aa_cvx.steps.interfaces import Accuracy
from tests import oracles
from tests.problems import fast, planted

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

X, _ = planted(400, 5, 3, noise=0.2)
UNEVEN = ((0, 150, 1, 0, 249), (2, 3))


@pytest.fixture(scope="module")
def client():
    with distributed.Client(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        set_as_default=False,
        silence_logs=50,
    ) as client:
        yield client


@pytest.fixture
def cluster(client):
    import dask

    with dask.config.set(scheduler=client), client.as_current():
        yield client


@pytest.mark.parametrize(
    "options",
    [
        {"n_init": 3, "alpha": 0.1, "standardize": True},
        {"loss": "huber", "relax": 0.1, "fixed_archetypes": X[:1]},
        {"archetypoids": True, "init": "furthest-sum"},
        {"init": np.tile(X[0], (3, 1)), "accelerate": False},
    ],
)
def test_chunks_give_the_dense_fit(options):
    weights = (np.arange(400) > 150) * (1 + np.arange(400) % 3)
    dense, model = (
        fast(3, **options).fit(data, sample_weight=weights)
        for data in (X, da.from_array(X, UNEVEN))
    )
    assert model.objective_ == pytest.approx(dense.objective_, rel=1e-9)
    np.testing.assert_allclose(model.coefficients_, dense.coefficients_, atol=1e-6)
    np.testing.assert_array_equal(model.labels_, dense.labels_)
    if dense.huber_weights_ is not None:
        np.testing.assert_allclose(model.huber_weights_, dense.huber_weights_, atol=1e-6)


def test_many_chunks_pass_through_subsamples():
    data = planted(3500, 4, 3, noise=0.2)[0].astype(np.float32)
    model = fast(3).fit(da.from_array(data, (170, 4)))
    assert model.objective_ == pytest.approx(fast(3).fit(data).objective_, rel=1e-9)


def test_transform_is_lazy_and_right():
    model, calls = fast(3).fit(X), []
    watched = da.from_array(X, UNEVEN).map_blocks(lambda c: calls.append(1) or c, meta=X[:0])
    coefficients = model.transform(watched)
    points = model.inverse_transform(coefficients)
    assert not calls
    np.testing.assert_allclose(points, model.coefficients_ @ model.archetypes_, atol=1e-9)
    assert model.score(watched, sample_weight=np.arange(400)) == pytest.approx(
        model.score(X, sample_weight=np.arange(400))
    )


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (X, {"peel": 0.1}, "peel cannot work on a Dask array"),
        (X[:, 0], {}, "2-D"),
        (X[:0], {}, "empty"),
        (np.vstack([X, X[:1] * np.nan]), {}, "NaN in row 400"),
    ],
)
def test_bad_input_names_its_cause(data, options, cause):
    with pytest.raises(ValueError, match=cause):
        fast(3, **options).fit(da.from_array(data, 90))


def b_step_on(data, backend):
    return Steps.of(Problem.of(Model.of(3, 5), data), assisted(backend)).coefficients


def test_every_backend_works_on_the_workers(cluster):
    data, local = load_data(as_source(da.from_array(X, UNEVEN)), None, False), LocalData.of(X, None)
    for name in available_backends():
        Z, backend = local.rows(np.arange(3)).dense(), get_backend(name)
        far, near = (b_step_on(each, backend).solve(Z, Accuracy(1e-9)) for each in (data, local))
        assert far.sums.loss == pytest.approx(near.sums.loss, rel=1e-6)


def test_a_cluster_survives_a_killed_worker_and_its_graph_stays_small(cluster, monkeypatch):
    expected, task_counts = fast(3, init=X[:3]).fit(X), []
    before = set(cluster.run(os.getpid).values())

    def after_an_a_step():
        task_counts.append(
            cluster.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
        )
        if len(task_counts) == 9:
            holder = max(cluster.has_what().items(), key=lambda item: len(item[1]))[0]
            pid = cluster.run(os.getpid)[holder]
            os.kill(pid, signal.SIGTERM if os.name == "nt" else signal.SIGKILL)

    improve = ActiveSet.improve  # Only the A-steps run in this process, and see the patch.
    monkeypatch.setattr(ActiveSet, "improve", lambda *given: after_an_a_step() or improve(*given))
    model = fast(3, init=X[:3]).fit(da.from_array(X, UNEVEN))
    cluster.wait_for_workers(2)
    assert set(cluster.run(os.getpid).values()) != before
    assert model.objective_ == pytest.approx(expected.objective_, rel=1e-9)
    assert model.n_iter_ > 8
    assert max(task_counts[-9:]) <= max(task_counts[:9]) + 6
    model.coefficients_ = model.coefficients_.compute()
    oracles.assert_consistent(model, X)


def test_lost_coefficients_are_solved_again():
    data = load_data(as_source(da.from_array(X, 100)), None, False)
    key = b_step_on(data, ActiveSet()).solve(data.rows(np.arange(3)).dense(), Accuracy(1e-12)).key
    data._pass(lambda part: part.forget(key), len)
    expected = oracles.best_coefficients(X, X[:3])
    np.testing.assert_allclose(data.coefficients(key, np.arange(3)), expected, atol=1e-4)


def test_analysis_does_not_load_a_dask_array_unasked():
    with pytest.raises(ValueError, match="compute"):
        select_k(da.from_array(X, 100))
