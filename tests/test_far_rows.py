"""The warning about an archetype that rests on a few far rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import datasets

from aa_cvx import DataWarning
from tests.problems import fast

pytestmark = pytest.mark.filterwarnings("error::aa_cvx.DataWarning")

CLEAN = np.random.default_rng(0).uniform(size=(600, 4)) * [1, 10, 100, 5]
WITH_TOTAL = np.insert(CLEAN, 321, CLEAN.sum(axis=0), axis=0)


@pytest.mark.parametrize("kind", ["dense", "sparse", "mapped", "dask"])
def test_a_total_is_named_in_any_kind_of_data(tmp_path, kind):
    np.save(tmp_path / "X.npy", WITH_TOTAL)
    X = {
        "dense": lambda: WITH_TOTAL,
        "sparse": lambda: sparse.csr_array(WITH_TOTAL),
        "mapped": lambda: np.load(tmp_path / "X.npy", mmap_mode="r"),
        "dask": lambda: pytest.importorskip("dask.array").from_array(WITH_TOTAL, chunks=(400, 4)),
    }[kind]()
    with pytest.warns(DataWarning, match=r"A3 rests on row 321 \("):
        fast(3, n_init=1).fit(X)


@pytest.mark.parametrize("standardize", [False, True])
def test_codes_are_named_with_their_column(standardize):
    X = pd.DataFrame(CLEAN[:14].copy(), columns=[*"abcd"])
    X.loc[[2, 9], "b"] = -999
    with pytest.warns(DataWarning, match=r"rests on rows 2, 9 .* column 'b'"):
        fast(3, standardize=standardize).fit(X)


def test_a_code_is_named_in_a_tiny_table_and_among_rare_answers():
    rare = (np.random.default_rng(0).uniform(size=(200, 3)) < 0.08) * 1.0
    for X in CLEAN[:7].copy(), rare:
        X[4, 1] = -999
        with pytest.warns(DataWarning, match=r"rests on row 4 .* column 1 "):
            fast(3, n_init=1).fit(X)


def test_rows_without_weight_are_absent_and_heavy_ones_are_many():
    weights = np.ones(601)
    for weight in 0, 300:
        weights[321] = weight
        assert fast(3, n_init=1).fit(WITH_TOTAL, sample_weight=weights).converged_
    weights[321] = 2
    with pytest.warns(DataWarning, match="row 321"):
        fast(3, n_init=1).fit(WITH_TOTAL, sample_weight=weights)
    assert fast(3, n_init=1, peel=0.05).fit(WITH_TOTAL).peeled_[321]


@pytest.mark.parametrize("standardize", [False, True])
def test_clean_data_gets_no_warning(standardize):
    names = ["iris", "wine", "breast_cancer", "diabetes", "digits", "linnerud"]
    cases = [(getattr(datasets, f"load_{name}")().data, 6) for name in names]
    cases += [(np.random.default_rng(1).normal(size=(12, d)), 11) for d in (2, 200)]
    cases += [(np.c_[CLEAN[:12, 0], [0] * 8 + [0.1, 0.33, 0.58, 0.75]], 3)]
    for X, k in cases:
        assert fast(k, n_init=1, standardize=standardize).fit(X).converged_
