import tracemalloc

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import sparse

from aa_cvx._util import threads
from aa_cvx.data import LocalData, local, rotated
from aa_cvx.data.units import Moments
from tests import oracles
from tests.problems import fast, planted

X = planted(300, 8, 3, noise=0.3)[0]
X[np.abs(X) < 0.5] = 0
OPTIONS = [
    {},
    {"backend": "osqp", "alpha": 0.1},
    {"standardize": True, "relax": 0.1},
    {"loss": "huber", "peel": 0.02, "fixed_archetypes": X[:1]},
    {"archetypoids": True},
    {"backend": "clarabel", "constraints": lambda a, j: [a[0] <= 0.2], "tol": 1e-6},
]


def mapped(array, folder):
    np.save(folder / "data.npy", array)
    return np.load(folder / "data.npy", mmap_mode="r")


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@given(st.integers(0, 10**6), st.integers(1, 19), st.sampled_from([np.asarray, sparse.csr_array]))
def test_moments_of_parts_add_up_to_numpys(seed, split, kind):
    rng = np.random.default_rng(seed)
    data = np.c_[rng.normal(size=(20, 3)) * (rng.random((20, 3)) < 0.4), np.full(20, 0.1)]
    weights = rng.permutation(np.arange(20) // 8).astype(float)
    total = Moments.of(kind(data[:split]), weights[:split]) + Moments.of(
        kind(data[split:]), weights[split:]
    )
    mean = np.average(data, axis=0, weights=weights)
    np.testing.assert_allclose(total.mean, mean, atol=1e-14)
    np.testing.assert_allclose(total.squares, weights @ (data - mean) ** 2, atol=1e-12)
    assert total.squares[3] == 0


@pytest.mark.parametrize("options", OPTIONS)
def test_sparse_gives_the_dense_fit(options):
    weights = np.arange(300) % 3
    dense, model = (
        fast(3, **options).fit(data, sample_weight=weights) for data in (X, sparse.csr_matrix(X))
    )
    assert model.objective_ == pytest.approx(dense.objective_, rel=1e-6)
    assert model.certificate_.lower_bound == pytest.approx(dense.certificate_.lower_bound)
    np.testing.assert_allclose(model.transform(sparse.coo_array(X)), dense.transform(X), atol=1e-3)


def test_sparse_with_repeated_entries_and_empty_blocks_is_left_alone():
    data = np.vstack([np.zeros((8000, 8)), X])  # The first of its two blocks stores nothing.
    halves = sparse.csr_array(data / 2)
    doubled = sparse.csr_array(
        (np.repeat(halves.data, 2), np.repeat(halves.indices, 2), 2 * halves.indptr), data.shape
    )
    oracles.assert_consistent(fast(3).fit(doubled), data)
    assert doubled.nnz == 2 * halves.nnz


def test_sparse_nan_is_located():
    data = sparse.lil_array(X)
    data[7, 2] = np.nan
    with pytest.raises(ValueError, match="NaN in row 7, column 2"):
        fast(3).fit(data)


def test_wide_sparse_data_is_never_made_dense():
    rng = np.random.default_rng(0)
    shape, count = (1500, 20_000), 30_000
    data = sparse.csr_array((rng.random(count), rng.integers(shape, size=(count, 2)).T), shape)
    fast(2).fit(X)  # Compiles.
    assert peak_bytes(lambda: fast(2, tol=1e-5).fit(data)) < 8 * shape[0] * shape[1] / 4


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_mapped_data_gives_the_dense_fit_without_a_copy(dtype, tmp_path, monkeypatch):
    monkeypatch.setattr(local, "_BLOCK_VALUES", 10_000)
    monkeypatch.setattr(threads, "_thread_count", lambda: 1)
    data = planted(30_000, 100, 3)[0].astype(dtype)
    dense, model = (fast(3, init=data[:3]) for _ in range(2))
    dense.fit(data)
    on_disk = mapped(data, tmp_path)
    assert peak_bytes(lambda: model.fit(on_disk)) < data.astype(np.float32).nbytes
    np.testing.assert_array_equal(model.archetypes_, dense.archetypes_)
    assert "arch_coefficients_" not in vars(model)


def test_blocks_do_not_change_the_fit():
    whole = fast(3, init=X[:3]).fit(X[100:])
    repeated = np.vstack([np.tile(X[:100], (120, 1)), np.tile(X[100:], (150, 1))])
    weights = np.arange(len(repeated)) >= 12_000  # The first of the four blocks has none.
    in_blocks = fast(3, init=X[:3]).fit(repeated, sample_weight=weights)
    assert in_blocks.objective_ == pytest.approx(whole.objective_, rel=1e-6)
    np.testing.assert_allclose(in_blocks.archetypes_, whole.archetypes_, atol=2e-3)


def test_rotating_wide_data_does_not_change_the_fit(tmp_path):
    data, weights = planted(40, 600, 3, noise=0.5)[0], np.arange(1.0, 41)
    assert rotated.rotated_if_wide(LocalData.of(data, weights), 3).shape[1] <= 40
    model = fast(3, alpha=0.1).fit(data, sample_weight=weights)
    oracles.assert_consistent(model, data, weights)
    on_disk = mapped(data, tmp_path)
    assert rotated.rotated_if_wide(LocalData.of(on_disk, weights), 3).shape[1] == 600
    plain = fast(3, alpha=0.1).fit(on_disk, sample_weight=weights)
    np.testing.assert_allclose(
        model.history_[0].archetypes, plain.history_[0].archetypes, atol=1e-8
    )
    np.testing.assert_allclose(model.archetypes_, plain.archetypes_, atol=1e-8)


def test_a_sparse_column_far_from_zero_keeps_its_digits():
    data = X + np.eye(8)[0] * 1e8
    dense, model = (fast(3).fit(kind(data)) for kind in (np.array, sparse.csr_array))
    assert model.objective_ == pytest.approx(dense.objective_, rel=1e-9)
    np.testing.assert_allclose(
        model.transform(sparse.csr_array(data)), dense.coefficients_, atol=1e-6
    )
