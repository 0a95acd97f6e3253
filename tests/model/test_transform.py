import pickle

import numpy as np
import pandas as pd
import pytest

from aa_cvx import InputError
from tests import oracles
from tests.problems import fast

X = np.random.default_rng(3).normal(size=(90, 4))
BACKENDS = ["active-set", "osqp", "clarabel", "projected-gradient"]


@pytest.mark.parametrize("backend", BACKENDS[:3])
@pytest.mark.parametrize("ratio", [1e4, 1e6])
def test_it_is_as_tight_as_the_fit_beside_a_wide_column(ratio, backend):
    wide = X * [1, ratio, 1, 1]
    model = fast(4).fit(wide).set_params(backend=backend)
    W = model.transform(wide)
    error = oracles.objective(wide, model.archetypes_, W)
    assert error == pytest.approx(model.objective_, rel=1e-6)
    assert model.score(wide) == pytest.approx(-error, rel=1e-6)
    np.testing.assert_array_equal(W.argmax(axis=1), model.labels_)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_row_does_not_depend_on_the_others_even_with_ties(backend):
    flat, model = X[:25, :2], fast(7)
    together = model.fit_transform(flat)
    model.set_params(backend=backend)
    np.testing.assert_allclose(model.transform(flat), together, atol=1e-7)
    alone = np.vstack([model.transform(row[None]) for row in flat])
    np.testing.assert_allclose(alone, together, atol=1e-7)


def test_ties_go_to_the_most_even_mix():
    square = np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]])
    found = fast(4).fit(square).transform([[0.5, 0.5], [0.5, 0.25]])
    np.testing.assert_allclose(found, [[0.25] * 4, [0.375, 0.125, 0.375, 0.125]], atol=1e-7)


def test_a_dask_frame_keeps_its_names_and_rows_and_its_model_pickles():
    frames = pytest.importorskip("dask.dataframe")
    table = pd.DataFrame(X, columns=list("abcd"))
    model = fast(3).fit(frames.from_pandas(table, npartitions=3))
    assert list(model.feature_names_in_) == list("abcd")
    with pytest.raises(ValueError, match="same order"):
        model.transform(frames.from_pandas(table[list("bacd")], npartitions=3))
    oracles.assert_consistent(pickle.loads(pickle.dumps(model)), X)
    table.loc[71, "c"] = np.nan
    with pytest.raises(InputError, match="row 71"):
        model.transform(frames.from_pandas(table, npartitions=3)).compute()
