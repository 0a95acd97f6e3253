"""Missing values count for nothing."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.datasets import load_iris

import aa_cvx
from aa_cvx import ArchetypalAnalysis, InputError, SimplexQP, verify
from tests import oracles
from tests.direct_model import assert_optimal
from tests.problems import fast, planted


def with_gaps(X, share, seed=0):
    gaps = np.random.default_rng(seed).random(X.shape) < share
    gaps[np.arange(len(X)), np.arange(len(X)) % X.shape[1]] = False
    return np.where(gaps, np.nan, X)


WHOLE, _ = planted(60, 6, 3)
X = with_gaps(WHOLE, 0.2)


@pytest.fixture(scope="module")
def model():
    return ArchetypalAnalysis(3, missing="model", random_state=0).fit(X)


def error(found, corners):
    distances = cdist(found, corners)
    return np.sqrt(np.mean(distances[linear_sum_assignment(distances)] ** 2))


@pytest.mark.parametrize("share", [0.2, 0.4])
def test_planted_corners_are_found_nearly_as_well_as_from_the_whole_table(share):
    whole, corners = planted(400, 20, 4, noise=0.1, seed=3, concentration=0.3)
    gappy = with_gaps(whole, share)
    best = error(fast(4).fit(whole).archetypes_, corners)
    assert error(fast(4, missing="model").fit(gappy).archetypes_, corners) < 2 * best
    means = np.where(np.isnan(gappy), np.nanmean(gappy, axis=0), gappy)
    assert error(fast(4).fit(means).archetypes_, corners) > 2 * best


def test_the_default_fit_is_optimal_and_says_which_hull_it_is_for(model):
    assert_optimal(model, X)
    assert f"with its {np.isnan(X).sum()} missing values filled in" in str(model.certificate_)
    filled = X.copy()
    filled[np.isnan(X)] = model.gap_values_
    np.testing.assert_allclose(model.arch_coefficients_ @ filled, model.archetypes_)
    misses = np.nansum(np.square(X - model.coefficients_ @ model.archetypes_))
    assert model.rss_ == pytest.approx(misses)
    total = np.nansum(np.square(X - np.nanmean(X, axis=0)))
    assert model.explained_variance_ratio_ == pytest.approx(1 - misses / total)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_what_lies_under_a_mask_does_not_matter(seed):
    hidden = np.where(np.isnan(X), np.random.default_rng(seed).normal(0, 1e6, X.shape), X)
    masked = np.ma.array(hidden, mask=np.isnan(X))
    first, second = (fast(2, missing="model", tol=1e-4).fit(table) for table in (X, masked))
    np.testing.assert_array_equal(first.archetypes_, second.archetypes_)
    assert first.score(X) == first.score(masked)
    assert verify(masked, second, tol=1e-4).ok


def test_a_new_row_is_mixed_by_its_observed_entries(model):
    rows, Z = with_gaps(WHOLE[:12] + 0.1, 0.3, seed=1), model.archetypes_
    found, squares = model.transform(rows), []
    for row, w in zip(rows, found, strict=True):
        seen = ~np.isnan(row)
        (best,) = oracles.nearest_mixes(SimplexQP(Z[:, seen], row[seen]))
        np.testing.assert_allclose(w @ Z[:, seen], best @ Z[:, seen], atol=1e-6)
        squares.append(np.square(row - best @ Z)[seen].sum())
    assert model.score(rows) == pytest.approx(-np.mean(squares))
    np.testing.assert_allclose(model.transform(rows[3:4]), found[3:4], atol=1e-6)


def test_impute_fills_only_the_gaps_and_keeps_labels():
    frame = pd.DataFrame(X, index=np.arange(60) * 2, columns=list("abcdef"))
    model = fast(3, missing="model").fit(frame)
    filled = model.impute(frame)
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame)
    assert np.abs(filled.to_numpy() - WHOLE).mean() < 0.03
    assert frame.isna().any(axis=None)


def test_a_whole_table_gives_the_plain_fit():
    np.testing.assert_array_equal(
        fast(3, missing="model").fit(WHOLE).archetypes_, fast(3).fit(WHOLE).archetypes_
    )


def test_an_empty_row_or_column_is_named(model):
    frame = pd.DataFrame(X, columns=list("abcdef"))
    with pytest.raises(InputError, match="Nothing is observed in column 'c'"):
        fast(3, missing="model").fit(frame.assign(c=np.nan))
    empty = np.where(np.c_[:60] == 7, np.nan, X)
    for use in fast(3, missing="model").fit, model.transform, lambda t: verify(t, model):
        with pytest.raises(InputError, match="Nothing is observed in row 7"):
            use(empty)


def test_gaps_are_refused_by_default_and_infinities_always():
    with pytest.raises(InputError, match=r"missing=.model."):
        fast(3).fit(X)
    with pytest.raises(InputError, match="inf"):
        fast(3, missing="model").fit(np.where(np.c_[:60] == 7, np.inf, X))


def test_verify_passes_the_fit_and_refuses_others(model):
    assert verify(X, model).ok
    assert verify(X, model.archetypes_, missing="model").ok
    middle = model.archetypes_.mean(axis=0)
    assert not verify(X, middle + 0.95 * (model.archetypes_ - middle), missing="model").ok
    of_means = fast(3).fit(np.where(np.isnan(X), np.nanmean(X, axis=0), X))
    assert not verify(X, of_means.archetypes_, missing="model").ok


def test_it_saves_and_loads(model, tmp_path):
    model.save(tmp_path / "model")
    loaded = aa_cvx.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.transform(X), model.transform(X))
    assert verify(X, loaded).ok


@pytest.mark.parametrize("share", [0.03, 0.2, 0.7])
def test_a_checkpoint_resumes_among_the_refills(share, calls, tmp_path):
    fast(3, missing="model").fit(X)
    calls.stop_at, calls.count = int(share * calls.count), 0
    estimator = fast(3, missing="model", checkpoint=tmp_path / "state")
    with pytest.raises(KeyboardInterrupt):
        estimator.fit(X)
    assert_optimal(estimator.fit(X), X)
    assert estimator.objective_ == pytest.approx(fast(3, missing="model").fit(X).objective_, 1e-4)


FLOWERS = with_gaps(load_iris().data[::2], 0.25)


def assert_within_observed_range(model, X):
    low, high, columns = np.nanmin(X, axis=0), np.nanmax(X, axis=0), np.nonzero(np.isnan(X))[1]
    assert (low[columns] <= model.gap_values_).all()
    assert (model.gap_values_ <= high[columns]).all()
    mean, learned = np.nanmean(X, axis=0), model.archetypes_[model.fixed_archetypes is not None :]
    deflated = mean + (learned - mean) / (1 + model.relax)
    assert (low - 1e-9 <= deflated).all()
    assert (deflated <= high + 1e-9).all()


@pytest.mark.parametrize(
    "options",
    [
        {"relax": 0.2},
        {"relax": 1.0, "loss": "huber"},
        {"relax": 0.2, "backend": "clarabel", "constraints": lambda a, j: [a[0] <= 7.5]},
        {"fixed_archetypes": [[5, 3, -4, -2]]},
    ],
)
def test_refills_do_not_widen_the_hull(options):
    model = fast(4, missing="model", standardize=True, **options).fit(FLOWERS)
    assert model.converged_
    assert verify(FLOWERS, model).ok
    assert_within_observed_range(model, FLOWERS)


def test_the_inflated_hull_has_the_fitted_values_in_its_gaps():
    model = fast(3, missing="model", relax=0.2).fit(X)
    filled, mean = X.copy(), np.nanmean(X, axis=0)
    filled[np.isnan(X)] = model.gap_values_
    inflated = mean + 1.2 * (filled - mean)
    np.testing.assert_allclose(model.arch_coefficients_ @ inflated, model.archetypes_)
    np.testing.assert_allclose(inflated[np.isnan(X)], model.impute(X)[np.isnan(X)], atol=1e-4)
    assert verify(X, model.archetypes_, missing="model", relax=0.2).ok


@pytest.mark.parametrize("loss", ["bernoulli", "poisson"])
def test_refills_do_not_add_a_likelihoods_margin_again(loss):
    answers = with_gaps(np.c_[np.median(WHOLE, axis=0) < WHOLE, np.zeros(60)], 0.3)
    model = fast(2, missing="model", loss=loss).fit(answers)
    margin = 1e-3 if loss == "bernoulli" else 1e-6
    np.testing.assert_allclose(model.archetypes_[:, -1], margin, rtol=1e-6)


def test_an_archetype_cannot_fill_the_gaps_so_that_the_hull_reaches_it():
    rows = np.array([[0, 0], [0, 1], [1, np.nan]])
    found = verify(rows, [[0, 0], [0, 1], [1, 5]], missing="model")
    assert found.outside_hull.tolist() == [False, False, True]


def test_a_resumed_fit_does_not_widen_the_hull_either(calls, tmp_path):
    options = {"missing": "model", "relax": 0.2}
    whole = fast(3, **options).fit(FLOWERS)
    calls.stop_at, calls.count = calls.count // 2, 0
    estimator = fast(3, checkpoint=tmp_path / "state", **options)
    with pytest.raises(KeyboardInterrupt):
        estimator.fit(FLOWERS)
    assert_within_observed_range(estimator.fit(FLOWERS), FLOWERS)
    assert estimator.objective_ == pytest.approx(whole.objective_, 1e-4)


@pytest.mark.parametrize("dtype", ["Float64", object])
def test_the_na_of_pandas_is_a_gap_everywhere(dtype):
    frame = pd.DataFrame(X, columns=list("abcdef")).astype("Float64").astype(dtype)
    assert frame.to_numpy()[np.isnan(X)][0] is pd.NA
    model = fast(3, missing="model").fit(frame, entry_weight=frame * 0 + 1)
    assert model.objective_ == pytest.approx(fast(3, missing="model").fit(X).objective_)
    assert verify(frame, model).ok
    assert model.impute(frame).notna().all(axis=None)
    assert next(model.iter_steps(frame)).kind == "B"


def test_a_single_new_row_needs_no_weight_at_its_gaps(model):
    row = X[[np.isnan(X).any(axis=1).argmax()]]
    np.testing.assert_allclose(model.transform(row, entry_weight=row * 0 + 1), model.transform(row))


def test_a_wide_column_does_not_blur_the_mixes_of_new_rows():
    wide = np.c_[X, 1.7e9 + 1500.0 * np.arange(60)]
    model = fast(3, missing="model").fit(wide)
    assert model.score(wide) == pytest.approx(-model.objective_, rel=1e-6)


def test_rows_that_rounding_swamps_are_not_passed_in_silence():
    wide = np.c_[X, 1e5 * np.arange(60)]
    with pytest.warns(aa_cvx.NotCertifiedWarning):
        model = fast(3, missing="model").fit(wide)
    with pytest.warns(aa_cvx.NotCertifiedWarning, match="standardize"):
        model.transform(wide)
