import os
import pickle
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from threadpoolctl import threadpool_info

from aa_cvx import ArchetypalAnalysis
from tests import oracles
from tests.problems import fast, planted, standardized

X, _ = planted(60, 4, 3, noise=0.2)
RNG = np.random.default_rng(0)
BACKENDS = pytest.mark.parametrize("backend", ["osqp", "active-set"])


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


AWKWARD = {
    "duplicate rows": (np.repeat(X[:15], 4, axis=0), 3),
    "constant columns": (np.c_[X, np.full(60, 0.1), np.zeros(60)], 3),
    "one column": (X[:, :1], 3),
    "collinear": (np.outer(X[:, 0], [1, -2, 3]), 3),
    "d > n": (RNG.normal(size=(8, 30)), 3),
    "k > d + 1": (X[:, :2], 6),
    "k = 1": (X, 1),
    "integers": (RNG.integers(5, size=(40, 3)), 3),
    "bytes": (RNG.integers(256, size=(40, 3), dtype=np.uint8), 3),
    "booleans": (RNG.random((40, 5)) < 0.5, 3),
    "float32": (X.astype(np.float32), 3),
    "read-only": (read_only(X), 3),
    "column-major": (np.asfortranarray(X), 3),
    "a thousandfold column": (X * [1000, 1, 1, 1], 3),
    "a gross outlier": (np.vstack([X, [1e4, 0, 0, 0]]), 3),
}


@parametrize_with_checks([ArchetypalAnalysis(), ArchetypalAnalysis(backend="active-set", n_init=2)])
@pytest.mark.filterwarnings("ignore:n_archetypes is")
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@BACKENDS
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data_fits_and_is_left_alone(name, backend):
    data, k = AWKWARD[name]
    before = data.copy()
    oracles.assert_consistent(fast(k, backend=backend).fit(data), data)
    np.testing.assert_array_equal(data, before)


@BACKENDS
@pytest.mark.parametrize("alpha", [0, 0.5])
@pytest.mark.parametrize("data", [np.full((9, 2), 0.1), np.repeat(X[:2], 5, axis=0), X[:1], X[:3]])
def test_too_few_distinct_rows_fit_with_a_warning(data, alpha, backend):
    with pytest.warns(UserWarning, match="distinct rows"):
        model = fast(4, backend=backend, alpha=alpha).fit(data)
    oracles.assert_consistent(model, data)
    oracles.assert_on_simplex(model.transform(X[:, : data.shape[1]]))
    assert alpha or model.explained_variance_ratio_ == pytest.approx(1)


@BACKENDS
def test_the_same_seed_gives_the_same_bits(backend):
    data, _ = planted(3500, 3, 3, noise=0.2)
    first, second = (fast(3, backend=backend, n_init=2).fit(data) for _ in range(2))
    assert first.archetypes_.tobytes() == second.archetypes_.tobytes()
    assert first.coefficients_.tobytes() == second.coefficients_.tobytes()


@BACKENDS
@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e8)])
@pytest.mark.parametrize("alpha", [0, 0.05])
def test_units_change_nothing_else(alpha, factor, shift, backend):
    plain, moved = (
        fast(3, alpha=alpha, backend=backend, n_init=2).fit(data)
        for data in (X, X * factor + shift)
    )
    np.testing.assert_allclose((moved.archetypes_ - shift) / factor, plain.archetypes_, atol=1e-6)
    np.testing.assert_allclose(moved.transform(X * factor + shift), plain.coefficients_, atol=1e-6)
    assert moved.objective_ / factor**2 == pytest.approx(plain.objective_, rel=1e-7)


def test_order_does_not_depend_on_the_seed():
    first, *others = (fast(3, n_init=3, random_state=seed).fit(X).archetypes_ for seed in range(4))
    assert (np.diff(first[:, 0]) > 0).all()
    np.testing.assert_allclose(others, [first] * 3, atol=5e-3)


@pytest.mark.parametrize("n", [60, 4000])
def test_rows_of_weight_zero_are_absent(n):
    data, _ = planted(n, 4, 3, noise=0.2)
    model = fast(3, n_init=3).fit(np.vstack([50 * X[:5], data]), sample_weight=np.arange(n + 5) > 4)
    assert not model.arch_coefficients_[:, :5].any()
    assert model.objective_ == pytest.approx(fast(3, n_init=3).fit(data).objective_, rel=1e-5)


def test_summaries_match_their_definitions():
    weights = np.arange(60.0)
    model = fast(3, alpha=0.1).fit(X, sample_weight=weights)
    oracles.assert_consistent(model, X, weights)
    squares = ((X - model.inverse_transform(model.transform(X))) ** 2).sum(axis=1)
    total = weights @ ((X - np.average(X, axis=0, weights=weights)) ** 2).sum(axis=1)
    assert model.rss_ == pytest.approx(weights @ squares)
    assert model.explained_variance_ratio_ == pytest.approx(1 - model.rss_ / total)
    assert model.score(X) == pytest.approx(-squares.mean())
    assert model.score(X, sample_weight=weights) == pytest.approx(-model.rss_ / weights.sum())
    np.testing.assert_array_equal(model.labels_, model.coefficients_.argmax(axis=1))


def test_standardize_fits_scaled_columns_and_reports_the_original_ones():
    data = X * [1e4, 1, 1e-3, 5] + 7
    model, scaled = fast(3, standardize=True).fit(data), fast(3).fit(standardized(data))
    np.testing.assert_allclose((model.archetypes_ - model.mean_) / model.scale_, scaled.archetypes_)
    np.testing.assert_allclose(model.transform(data), scaled.coefficients_, atol=1e-8)
    assert model.objective_ == pytest.approx(scaled.objective_)


def test_works_with_the_rest_of_scikit_learn():
    frame = pd.DataFrame(X, columns=list("abcd"), index=range(100, 160))
    pipeline = make_pipeline(StandardScaler(), fast(2)).set_output(transform="pandas")
    search = GridSearchCV(pipeline, {"archetypalanalysis__n_archetypes": [1, 3]}, cv=2).fit(frame)
    model = search.best_estimator_[-1]
    assert list(model.feature_names_in_) == list("abcd")
    coefficients = pickle.loads(pickle.dumps(search)).transform(frame)
    assert list(coefficients.columns) == [f"archetypalanalysis{j}" for j in range(3)]
    assert coefficients.index.equals(frame.index)
    assert not hasattr(clone(model), "arch_coefficients_")


def test_verbose_shows_progress_on_standard_error(capsys):
    fast(3, verbose=True).fit(X)
    out, err = capsys.readouterr()
    assert (out, "objective" in err) == ("", True)


@BACKENDS
def test_threads_fit_at_once_and_give_blas_its_threads_back(backend):
    data, _ = planted(1500, 4, 3, noise=0.2)

    def archetypes(seed):
        return fast(3, backend=backend, random_state=seed).fit(data).archetypes_

    alone = [archetypes(seed) for seed in range(3)]
    before = threadpool_info()
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(archetypes, range(3))), alone)
    assert threadpool_info() == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_archetypes": 2.5}, "n_archetypes must be an integer"),
        ({"n_archetypes": 0}, "n_archetypes must be an integer of at least 1"),
        ({"alpha": -1}, "alpha must be a finite, non-negative"),
        ({"alpha": np.nan}, "alpha must be a finite"),
        ({"init": "kmeans"}, "furthest-sum"),
        ({"init": X[:2]}, "init has 2 rows"),
        ({"init": X[:3].T}, "transposed"),
        ({"n_init": 0}, "n_init"),
        ({"max_iter": 0}, "max_iter"),
        ({"tol": -1}, "tol"),
        ({"accelerate": "no"}, "True or False"),
        ({"random_state": "seed"}, "random_state"),
        ({"backend": None}, "The names are"),
    ],
)
def test_bad_settings_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        fast(3).set_params(**options).fit(X)


@pytest.mark.parametrize(
    ("data", "weights", "cause"),
    [
        (np.vstack([X, [1, np.nan, 1, 1]]), None, "NaN in row 60, column 1"),
        (np.vstack([X, [1, 1, -np.inf, 1]]), np.arange(61) < 60, "infinity in row 60, column 2"),
        (np.empty((0, 3)), None, "0 sample"),
        (X[:, 0], None, "2D"),
        (X * 1e200, None, "overflow"),
        (X * 1e-200, None, "underflow"),
        (X, -np.arange(60), "negative in row"),
        (X, np.zeros(60), "zero"),
        (X, np.ones(3), "60 rows"),
    ],
)
def test_bad_data_names_its_cause(data, weights, cause):
    with pytest.raises(ValueError, match=cause):
        fast(3).fit(data, sample_weight=weights)


def test_transform_needs_a_fit_and_the_same_columns():
    with pytest.raises(NotFittedError):
        fast(3).transform(X)
    model = fast(3).fit(X)
    with pytest.raises(ValueError, match="3 features"):
        model.transform(X[:, :3])
    with pytest.raises(ValueError, match="NaN in row 0"):
        model.transform(X * np.nan)
    with pytest.raises(ValueError, match="3 archetypes"):
        model.inverse_transform(X)


@BACKENDS
def test_a_far_row_does_not_spoil_the_rest_of_its_batch(backend):
    model, spoiled = fast(3, backend=backend).fit(X), np.vstack([X, [1e20, 0, 0, 0]])
    np.testing.assert_allclose(model.transform(spoiled)[:60], model.coefficients_, atol=1e-6)
    absent = fast(3, backend=backend).fit(spoiled, sample_weight=np.arange(61) < 60)
    assert absent.objective_ == pytest.approx(model.objective_, rel=1e-6)


def test_a_failed_refit_leaves_the_earlier_model_whole():
    frame = pd.DataFrame(X, columns=list("abcd"))
    model = fast(3).fit(frame)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(frame[list("dcba")] * np.nan)
    np.testing.assert_allclose(model.transform(frame), model.coefficients_, atol=1e-9)


def test_the_number_of_threads_does_not_change_the_bits():
    code = textwrap.dedent("""
        import hashlib, sys, threading, aa_cvx
        from tests.problems import fast, planted

        class Watched(aa_cvx.backends.ActiveSet):
            def improve(self, qp, weights, tolerance):
                if len(weights) == 4500:  # Half of the whole data.
                    seen.add(threading.get_ident())
                    all_at_work.wait(timeout=60)
                return super().improve(qp, weights, tolerance)

        seen, all_at_work = set(), threading.Barrier(int(sys.argv[1]))
        W = fast(3, backend=Watched()).fit(planted(9000, 3, 3, noise=0.2)[0]).coefficients_
        print(len(seen), hashlib.sha256(W.tobytes()).hexdigest())
    """)
    if joblib.cpu_count() < 2:
        pytest.skip("It needs two cores.")
    results = [
        subprocess.check_output(
            [sys.executable, "-c", code, count],
            cwd=Path(__file__).parents[1],
            env=os.environ | {"OMP_NUM_THREADS": count},
            text=True,
        ).split()
        for count in "12"
    ]
    assert [count for count, _ in results] == ["1", "2"]
    assert results[0][1] == results[1][1]


@pytest.mark.parametrize("is_chunked", [False, True])
def test_an_xarray_fits_as_its_values_do(is_chunked):
    xarray = pytest.importorskip("xarray")
    pytest.importorskip("dask")
    values = np.random.default_rng(0).normal(size=(60, 3))
    labelled = xarray.DataArray(values).chunk(25) if is_chunked else xarray.DataArray(values)
    plain, model = (ArchetypalAnalysis(3, random_state=0).fit(X) for X in (values, labelled))
    assert model.objective_ == plain.objective_
    assert np.array_equal(model.transform(labelled), plain.transform(values))
