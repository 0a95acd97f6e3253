"""Every analysis follows the model: its gaps, its weights on entries, its loss and its rules."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats
from scipy.spatial import ConvexHull
from sklearn.decomposition import PCA

from aa_cvx import ArchetypalAnalysis, DataWarning, InputError, StorageWarning, load
from aa_cvx.analysis import bootstrap, describe, enrichment, select_k, significance
from aa_cvx.analysis.profiles import errors_of_rows, nearest_rows, percentiles
from aa_cvx.analysis.refits import refit, template_of
from aa_cvx.analysis.sample import Sample
from aa_cvx.analysis.selection import _folds
from aa_cvx.analysis.t_ratio import t_ratio
from aa_cvx.analysis.words import model_in_words
from aa_cvx.model import Loss
from aa_cvx.model.rules import Rules, singles_out_rows
from tests.planted import QUICK, fitted, planted

pytestmark = pytest.mark.filterwarnings("ignore:The test of significance refitted")

N, RNG = 40, np.random.default_rng(0)
X = planted(3, 4, n=N, noise=0.1)[0]
GAPS = np.arange(N * 4).reshape(N, 4) % 7 == 0
HOLED = np.where(GAPS, np.nan, X)
COLUMN_WEIGHTS, ENTRY_WEIGHTS = np.array([9, 1, 0.25, 1]), RNG.uniform(0.2, 3, X.shape)
ANSWERS, COUNTS = (RNG.random(X.shape) < special.expit(3 * X)) * 1.0, RNG.poisson(np.exp(X + 1))
RULED = {"backend": "clarabel", "n_init": 1, "tol": 1e-3}


class LogCosh(Loss):
    def value(self, x, y):
        return np.log(np.cosh(y - x))

    def slope(self, x, y):
        return np.tanh(y - x)

    def curvature(self, x, y):
        return np.cosh(y - x) ** -2


def squares(x, y):
    return (x - y) ** 2


def bernoulli(x, y):
    return -stats.bernoulli.logpmf(x, y)


# The table, the options, the entries' weights, and the loss of an entry written out.
MODELS = {
    "gaps": (HOLED, {"missing": "model"}, None, squares),
    "column weights": (X, {}, np.array([9, 1, 0, 1]), squares),
    "entry weights": (X, {}, ENTRY_WEIGHTS, squares),
    "bernoulli": (ANSWERS, {"loss": "bernoulli"}, None, bernoulli),
    "poisson": (COUNTS, {"loss": "poisson"}, COLUMN_WEIGHTS, special.kl_div),
    "own loss": (HOLED, {"loss": LogCosh(), "missing": "model"}, ENTRY_WEIGHTS, LogCosh().value),
}
each_model = pytest.mark.parametrize(
    ("table", "options", "weights", "loss"), MODELS.values(), ids=MODELS
)


def fit(table, k, weights=None, sample_weight=None, **options):
    model = ArchetypalAnalysis(k, **QUICK | {"random_state": 0} | options)
    return model.fit(table, sample_weight=sample_weight, entry_weight=weights)


@pytest.fixture
def fits(monkeypatch):
    """Record the model, the table and the entries' weights of every fit."""
    seen, original = [], ArchetypalAnalysis.fit

    def recorded(model, table, **given):
        seen.append((model, table, given.get("entry_weight")))
        return original(model, table, **given)

    monkeypatch.setattr(ArchetypalAnalysis, "fit", recorded)
    return seen


@each_model
def test_held_out_error_is_the_models_own_loss(table, options, weights, loss):
    found = select_k(
        table, [1], entry_weight=weights, n_folds=2, random_state=0, **QUICK, **options
    )
    e = np.broadcast_to(1.0 if weights is None else weights, table.shape) * ~np.isnan(table)
    mean = np.nansum(e * table, axis=0) / np.maximum(e.sum(axis=0), 1e-300)
    total, held_out = np.nansum(e * loss(table, mean)), 0
    for fold in _folds(np.arange(N), 2, 0):
        rest = np.setdiff1d(range(N), fold)
        point = fit(table[rest], 1, e[rest], **options).archetypes_
        held_out += np.nansum(e[fold] * loss(table[fold], point))
    assert found.held_out_error == pytest.approx([held_out / total], rel=1e-3)
    assert found.measure == ("loss" if "loss" in options else "variance")
    assert found.to_dict()["pca_ceiling"] == [None]
    assert "nan" not in str(found) + found._repr_html_()


def test_column_weights_are_a_change_of_units():
    stretched, shared = X * np.sqrt(COLUMN_WEIGHTS), {"n_folds": 2, "random_state": 0, **QUICK}
    pd.testing.assert_frame_equal(
        select_k(X, [3], entry_weight=COLUMN_WEIGHTS, **shared).to_frame(),
        select_k(stretched, [3], **shared).to_frame(),
        atol=1e-4,
    )
    weighted, plain = fit(X, 3, COLUMN_WEIGHTS), fit(stretched, 3)
    pairs = (weighted, X), (plain, stretched)
    first, second = (bootstrap(*pair, 3, random_state=0) for pair in pairs)
    np.testing.assert_allclose(
        first.replicates * np.sqrt(COLUMN_WEIGHTS), second.replicates, atol=1e-4
    )
    np.testing.assert_allclose(first.stability, second.stability, atol=1e-4)
    first, second = (significance(table, model, 3, 0) for model, table in pairs)
    np.testing.assert_allclose([first.t_ratio, *first.null], [second.t_ratio, *second.null], 1e-4)
    assert np.array_equal(*(enrichment(table, model, X).near for model, table in pairs))


@each_model
def test_refits_take_the_models_terms_and_each_entrys_weight(fits, table, options, weights, loss):
    model = fit(table, 2, weights, **options)
    given = {"entry_weight": weights} if np.ndim(weights) == 2 else {}
    bootstrap(model, table, 2, random_state=0, **given)
    assert significance(table, model, 1, 0, **given).variance_p_value == 1 / 2

    def entries(values, e):
        e = np.broadcast_to(1.0 if e is None else e, values.shape)
        return {(j, x, e[i, j]) for (i, j), x in np.ndenumerate(values) if x == x}

    assert len(fits) == 5
    for again, values, e in fits[1:]:
        assert (type(again.loss), again.missing) == (type(model.loss), model.missing)
        assert isinstance(model.loss, Loss) or again.loss == model.loss
        assert entries(values, e) <= entries(table, weights)
    shuffled = fits[-1][1]
    assert np.array_equal(np.isnan(shuffled), np.isnan(table))
    assert not np.array_equal(shuffled, table, equal_nan=True)


@each_model
def test_rows_errors_add_up_to_the_objective(table, options, weights, loss):
    weights = weights[0] if np.ndim(weights) == 2 else weights
    model = fit(table, 2, weights, **options)
    ((name, errors),) = errors_of_rows(model, table, model.coefficients_).items()
    assert name == ("loss" if "loss" in options else "squared_error")
    assert errors.mean() == pytest.approx(model.objective_)


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_under_a_likelihood_the_nearest_rows_are_the_likeliest(storage):
    model = fit(storage(COUNTS), 3, loss="poisson")
    losses = special.kl_div(COUNTS, model.archetypes_[:, None]).sum(axis=2)
    near = enrichment(storage(COUNTS), model, X, share=0.3).near
    assert np.array_equal(near, losses <= np.sort(losses)[:, [11]])


@pytest.mark.filterwarnings("error")
def test_gaps_are_filled_for_distances_and_left_out_of_ranks():
    frame = pd.DataFrame(HOLED, columns=[*"abcd"])
    model = fit(frame, 3, missing="model")
    filled = model.impute(frame).to_numpy()
    distances = np.linalg.norm(filled - model.archetypes_[:, None], axis=2)
    for table in frame, np.ma.array(X, mask=GAPS):
        assert np.array_equal(nearest_rows(model, table, N), distances.argsort(axis=1))
    sample, known = Sample.of(frame, None, model), X[~GAPS[:, 0], 0]
    ranks = percentiles(sample, known[:3, None], [0])[:, 0]
    assert ranks == pytest.approx(stats.percentileofscore(known, known[:3], kind="mean"))
    assert sample.moments.units(True).column_scale == pytest.approx(np.nanstd(HOLED, axis=0))

    filled[GAPS] = model.gap_values_
    project = PCA(2).fit(filled).transform
    simplex, hull = (ConvexHull(project(points)).volume for points in (model.archetypes_, filled))
    assert t_ratio(sample, model) == pytest.approx(simplex / hull)
    with pytest.raises(InputError, match="missing='model'"):
        describe(HOLED, fitted(X, 3))


def test_an_absent_row_may_be_empty():
    table, weights = np.vstack([np.full(4, np.nan), HOLED]), np.arange(N + 1) > 0
    model = fit(table, 2, sample_weight=weights, missing="model")
    assert not enrichment(table, model, table, sample_weight=weights).near[:, 0].any()


def test_an_entry_of_little_weight_hardly_moves_its_row():
    weights = np.ones(X.shape)
    (row, *_), *_ = nearest_rows(fitted(X, 3), X)
    weights[row, 1], spoiled = 1e-8, X.copy()
    spoiled[row, 1] += 5
    model = fit(X, 3, weights)
    assert enrichment(spoiled, model, X, entry_weight=weights).near[0, row]
    with pytest.warns(DataWarning, match="own entry_weight"):
        assert not enrichment(spoiled, model, X).near[0, row]


def test_words_pass_over_a_column_of_weight_zero():
    assert "x1" in str(describe(X, fit(X, 3)))
    assert "x1" not in str(describe(X, fit(X, 3, [1, 0, 1, 1])))


def test_a_model_that_lacks_a_part_is_not_refitted(tmp_path):
    fit(X, 2, ENTRY_WEIGHTS).save(tmp_path / "weighted")
    with pytest.warns(StorageWarning):
        fit(X, 2, loss=LogCosh()).save(tmp_path / "own")
    for name, remedy in ("weighted", "same entry_weight"), ("own", r"set_params\(loss"):
        with pytest.raises(InputError, match=remedy):
            bootstrap(load(tmp_path / name), X)
        with pytest.raises(InputError, match=remedy):
            significance(X, load(tmp_path / name))
    assert bootstrap(load(tmp_path / "own").set_params(loss=LogCosh()), X, 2).n_replicates == 2


def last_row_is_the_first_archetype(W, rows):
    return [] if rows is None else [W[i, 0] == 1 for i in np.flatnonzero(rows == N - 1)]


def test_rules_on_particular_rows_follow_those_rows_or_are_refused():
    model = fit(X, 2, coefficient_rules=last_row_is_the_first_archetype, **RULED)
    rows = np.arange(1, N, 2)
    half = refit(template_of(model), Sample.of(X, None), rows, np.ones(N // 2))
    assert half.coefficients_[-1] == pytest.approx([1, 0], abs=1e-6)
    assert fit(X[rows], 2, **RULED).coefficients_[-1].max() < 0.99
    with pytest.raises(InputError, match="single out particular rows"):
        significance(X, model)

    rules = {"coefficient_rules": last_row_is_the_first_archetype, **RULED}
    found = select_k(X, [2], n_folds=2, random_state=0, **rules)
    assert found.explained_variance_ratio == pytest.approx([model.explained_variance_ratio_])


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (lambda W, rows: [W <= 0.99, cp.sum_squares(W), cp.SOC(np.ones(N), W, axis=1)], False),
        (lambda W, rows: [W[i, 0] <= 0.5 for i in range(len(rows))], False),
        (lambda W, rows: [W[:, 0] <= 0.9 + rows / 400], True),
        (lambda W, rows: [cp.sum(W[rows == 7, 0])], True),
    ],
)
def test_rules_that_treat_all_rows_alike_are_told_from_the_others(rule, expected):
    assert singles_out_rows(Rules(coefficient_rules=rule), np.arange(N), (N, 3)) == expected


def test_rules_hold_in_every_refit_and_on_held_out_rows(fits):
    rules = {
        "coefficient_rules": lambda W, rows: [W <= 0.7],
        "archetype_rules": lambda Z: [Z[0, 0] == Z[1, 0]],
        **RULED,
    }
    model = fit(X, 2, **rules)
    significance(X, model, 1, 0)
    bootstrap(model, X, 2, random_state=0)
    for again, *_ in fits:
        assert again.coefficients_.max() < 0.7 + 1e-6
        assert again.archetypes_[0, 0] == pytest.approx(again.archetypes_[1, 0], abs=1e-6)

    found = select_k(X, [2], n_folds=2, random_state=0, **rules)
    assert (found.suggested_k, "rules fail at k = 1" in found.reason) == (2, True)
    errors = []
    for fold in _folds(np.arange(N), 2, 0):
        errors.append(-fit(np.delete(X, fold, axis=0), 2, **rules).score(X[fold]))
    assert found.held_out_error == pytest.approx([np.mean(errors) / X.var(axis=0).sum()])
    with pytest.raises(InputError, match=r"at k = 1: .*every k in ks"):
        select_k(X, [1], n_folds=2, **rules)


def test_a_column_that_only_one_fold_observes_is_named():
    table = np.c_[X, np.r_[1, np.full(N - 1, np.nan)]]
    with pytest.raises(InputError, match=r"one fold only.*column 4"):
        select_k(table, [1], n_folds=2, missing="model", **QUICK)


def test_the_model_in_words():
    assert model_in_words(fitted(X, 2)) == "The model is fitted by squared distances."
    assert model_in_words(fit(HOLED, 2, ENTRY_WEIGHTS, loss=LogCosh(), missing="model")) == (
        "The model is fitted by the loss LogCosh, with a weight on each entry and 23 missing "
        "values left out of the loss."
    )


def test_named_weights_are_matched_to_the_columns_as_in_a_fit():
    frame = pd.DataFrame(X, columns=list("abcd"))
    backwards = pd.Series(COLUMN_WEIGHTS, frame.columns)[::-1]
    model = ArchetypalAnalysis(3, random_state=0, **QUICK).fit(frame, entry_weight=backwards)

    def figures(weights):
        given = {"entry_weight": weights, "random_state": 0}
        return [
            bootstrap(model, frame, 2, **given).replicates,
            bootstrap(model, X, 2, **given).replicates,  # The model knows the names.
            select_k(frame, [2], n_folds=2, **given, **QUICK).held_out_error,
            significance(frame, model, 2, **given).variance_null,
        ]

    np.testing.assert_equal(figures(backwards), figures(COLUMN_WEIGHTS))
    with pytest.raises(InputError, match="not each of them once"):
        bootstrap(model, frame, 2, entry_weight=backwards.rename({"d": "e"}))
