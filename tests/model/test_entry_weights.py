"""Weights on columns and on single entries."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import aa_cvx
from aa_cvx import InputError, verify
from tests.direct_model import assert_optimal
from tests.problems import fast, planted

X, CORNERS = planted(50, 5, 3)
COLUMNS = np.array([4.0, 1, 0.01, 9, 1])


def test_column_weights_are_a_change_of_units(tmp_path):
    weighted, rescaled = fast(3).fit(X, entry_weight=COLUMNS), fast(3).fit(X * COLUMNS**0.5)
    assert weighted.objective_ == pytest.approx(rescaled.objective_)
    np.testing.assert_allclose(weighted.archetypes_ * COLUMNS**0.5, rescaled.archetypes_, atol=1e-5)
    weighted.save(tmp_path / "model")
    loaded = aa_cvx.load(tmp_path / "model")
    np.testing.assert_allclose(loaded.transform(X), rescaled.transform(X * COLUMNS**0.5), atol=1e-5)
    assert loaded.score(X) == pytest.approx(-rescaled.objective_)
    assert verify(X, loaded).ok
    assert not verify(X, loaded.archetypes_).ok


def test_a_column_of_weight_zero_changes_nothing():
    noisy = np.c_[X, 1e3 * np.random.default_rng(0).normal(size=50)]
    model = fast(3, n_init=4).fit(noisy, entry_weight=[1, 1, 1, 1, 1, 0])
    assert model.objective_ == pytest.approx(fast(3, n_init=4).fit(X).objective_)
    np.testing.assert_allclose(
        model.transform(noisy), model.transform(np.c_[X, X[:, 0]]), atol=1e-6
    )


def test_weights_by_row_rank_fits_as_sample_weights_do():
    weights = 1.0 + np.arange(50) % 3
    by_entry = fast(3, n_init=4).fit(X, entry_weight=weights[:, None])
    by_row = fast(3, n_init=4).fit(X, sample_weight=weights)
    assert by_entry.objective_ == pytest.approx(by_row.objective_ * weights.mean(), rel=1e-5)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_uneven_weights_are_solved_right(seed):
    rng = np.random.default_rng(seed)
    weights = 10 ** rng.uniform(-2, 2, X.shape) * (rng.random(X.shape) < 0.95)
    model = fast(3).fit(X, entry_weight=weights)
    assert_optimal(model, X, entry_weight=weights)
    assert model.score(X, entry_weight=weights) == pytest.approx(-model.objective_, rel=1e-6)
    assert verify(X, model, entry_weight=weights).ok
    assert not verify(X, model).ok


def test_known_accuracy_gives_better_coefficients():
    rng = np.random.default_rng(0)
    W, corners = rng.dirichlet([0.3] * 3, 200), rng.normal(size=(3, 12))
    sigma = np.where(rng.random((200, 12)) < 0.2, 0.5, 0.02)
    noisy = W @ corners + sigma * rng.normal(size=sigma.shape)
    errors = []
    for weights in sigma**-2, None:
        model = fast(3, init=corners)
        mixes = model.fit_transform(noisy, entry_weight=weights) @ model.archetypes_
        errors.append(np.square(mixes - W @ corners).mean())
    assert errors[0] < errors[1] / 5


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        (np.ones(50), "use sample_weight"),
        ([1, 1, -1, 1, 1], "-1.0 in column 2"),
        (np.where(X[3, 1] == X, np.inf, 1), "inf in column 1 .* of row 3"),
        (np.zeros(5), "Every entry_weight is zero"),
        (np.c_[:50] != 4, "Nothing is observed in row 4"),
    ],
)
def test_bad_weights_are_named(weights, words):
    with pytest.raises(InputError, match=words):
        fast(3).fit(X, entry_weight=weights)


@pytest.mark.parametrize("by_entry", [False, True])
def test_named_weights_go_to_the_columns_of_their_names(by_entry):
    frame = pd.DataFrame(X, columns=list("abcde"))
    weights = COLUMNS * (1 + np.abs(X)) if by_entry else COLUMNS
    named = (pd.DataFrame if by_entry else pd.Series)(weights.T, frame.columns)[::-1].T
    model, plain = (fast(3).fit(frame, entry_weight=w) for w in (named, weights))
    assert model.objective_ == pytest.approx(plain.objective_)
    assert model.score(frame, entry_weight=named) == pytest.approx(-plain.objective_)
    assert verify(frame, model, entry_weight=named).ok
    first, second = (next(model.iter_steps(frame, entry_weight=w)) for w in (named, weights))
    assert first.objective == pytest.approx(second.objective)
    with pytest.raises(InputError, match="'e', 'z'"):
        model.fit(frame, entry_weight=named.T.rename({"e": "z"}).T)


def test_a_far_value_of_weight_zero_is_named_since_it_still_spans_the_hull():
    is_code = X[3, 1] == X
    with pytest.warns(aa_cvx.DataWarning, match="-99 in column 1 .* row 3 .*missing='model'"):
        next(fast(3).iter_steps(np.where(is_code, -99, X), entry_weight=~is_code))
