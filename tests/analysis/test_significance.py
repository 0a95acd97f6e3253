import json

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA

from aa_cvx import ArchetypalAnalysis, InputError, NotCertifiedWarning, SolverWarning
from aa_cvx.analysis import significance, t_ratio
from aa_cvx.analysis.sample import Sample
from tests.planted import fitted, planted

# On noise, a refit often ends at another optimum than the model did.
pytestmark = pytest.mark.filterwarnings("ignore:The test of significance refitted")


@pytest.fixture(scope="module")
def fit():
    X = planted(3, 5, n=80)[0]
    return X, fitted(X, 3)


def test_a_planted_simplex_is_significant(fit):
    X, model = fit
    result = significance(X, model, 19, 0, null="columns")
    assert (result.p_value, result.variance_p_value) == (1 / 20, 1 / 20)
    assert result.null.shape == result.variance_null.shape == (19,)
    pca = PCA(2).fit(X)
    areas = [ConvexHull(pca.transform(points)).volume for points in (model.archetypes_, X)]
    assert result.t_ratio == pytest.approx(areas[0] / areas[1], rel=1e-6)
    assert result.explained_variance_ratio == model.explained_variance_ratio_
    assert json.loads(json.dumps(result.to_dict()))["null"] == result.null.tolist()
    assert "p = 0.05" in str(result)


def test_the_default_refits_and_shuffles_in_the_components(fit):
    X, model = fit
    result = significance(X, model, 19, 0)
    points = PCA(2).fit_transform(X)
    areas = [ConvexHull(P).volume for P in (fitted(points, 3).archetypes_, points)]
    assert result.t_ratio == pytest.approx(areas[0] / areas[1], rel=1e-2)
    assert (result.p_value, result.shuffled) == (1 / 20, "components")
    assert "with the components shuffled" in str(result)
    by_columns = significance(X, model, 19, 0, null="columns")
    assert np.array_equal(result.variance_null, by_columns.variance_null)
    assert "components shuffled" not in str(by_columns)


def test_a_correlated_cloud_has_no_corners():
    """With one shuffled table, it must win half of the time. Against the columns it always wins."""
    wins = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 20)) + rng.normal(0, 0.3, (60, 20))
        model = fitted(X, 3)
        results = (significance(X, model, 1, seed, null=null) for null in ("components", "columns"))
        wins.append([result.p_value == 0.5 for result in results])
    components, columns = np.mean(wins, axis=0)
    assert components == pytest.approx(0.5, abs=3 * 0.5 / 40**0.5)
    assert columns > 0.9


def test_the_components_keep_the_models_distances(fit):
    X = fit[0][:, :2] * [1000, 1]
    model = fitted(X, 3, standardize=True)
    rows, corners = t_ratio.in_components(Sample.of(X, None), model)
    expected = cdist(X / X.std(axis=0), model.archetypes_ / X.std(axis=0))
    np.testing.assert_allclose(cdist(rows.X, corners), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "k", "options", "reason"),
    [
        (np.asarray, 2, {}, "one component"),
        (lambda X: X.mean(axis=0) < X, 3, {"loss": "bernoulli"}, "loss"),
        (lambda X: np.where(np.eye(*X.shape), np.nan, X), 3, {"missing": "model"}, "gaps"),
        (np.asarray, 3, {"fixed_archetypes": [[0] * 5]}, "fixed archetypes"),
    ],
)
def test_columns_stand_in_where_components_make_no_sense(fit, change, k, options, reason):
    X = change(fit[0][:40])
    model = fitted(X, k, **options)
    result = significance(X, model, 1, 0)
    assert (result.shuffled, reason in result.why_columns) == ("columns", True)
    assert "not the components" in str(result)
    assert np.array_equal(result.null, significance(X, model, 1, 0, null="columns").null)


def test_p_values_are_uniform_on_independent_columns():
    """With one shuffled table, the data must win half of the time, however well it was fitted."""
    wins = []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        draw = [rng.uniform, rng.normal, rng.lognormal, rng.poisson][seed % 4]
        X = draw(size=(40, 6))
        model = fitted(X, 3)
        result = significance(X, model, 1, seed)
        wins.append([result.p_value == 0.5, result.variance_p_value == 0.5])
    assert np.mean(wins, axis=0) == pytest.approx([0.5, 0.5], abs=3 * 0.5 / 120**0.5)


def test_the_models_own_effort_gives_the_data_no_advantage():
    X = np.random.default_rng(0).normal(size=(60, 8))
    searched = fitted(X, 4, n_init=8)
    models = searched, fitted(X, 4, random_state=5), fitted(X, 4, init=searched.archetypes_)
    first, *others = (significance(X, model, 2, 0) for model in models)
    for other in others:
        assert np.array_equal(other.null, first.null)
        assert other.t_ratio == pytest.approx(first.t_ratio, rel=2e-2)
        assert other.explained_variance_ratio == pytest.approx(first.explained_variance_ratio, 2e-3)
    assert len({round(model.explained_variance_ratio_, 2) for model in models}) > 1


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("most_columns", [256, 1])
def test_the_ratio_follows_weights_and_scaling(monkeypatch, storage, most_columns):
    monkeypatch.setattr(t_ratio, "MOST_COLUMNS_FOR_A_FULL_SPECTRUM", most_columns)
    X, counts = planted(4, 6, n=60, noise=0.2)[0] * [1e3, 1, 1, 1, 1, 0], np.arange(60) % 4
    model = fitted(X, 4, counts, standardize=True)
    repeated = np.repeat(X, counts, axis=0) / model.scale_
    project = PCA(3).fit(repeated).transform
    simplex, hull = (ConvexHull(project(P)) for P in (model.archetypes_ / model.scale_, repeated))
    found = t_ratio.t_ratio(Sample.of(storage(X), counts), model)
    assert found == pytest.approx(simplex.volume / hull.volume, rel=1e-6)


def test_known_ratios():
    square = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], 5, axis=0)
    half = fitted(square, 3, fixed_archetypes=[[0, 0], [0, 1], [1, 0]])
    assert t_ratio.t_ratio(Sample.of(square, None), half) == pytest.approx(0.5)
    line = np.outer(np.arange(11), [1, 2])
    segment = fitted(line, 2, fixed_archetypes=[[1, 2], [4, 8]])
    assert t_ratio.t_ratio(Sample.of(line, None), segment) == pytest.approx(0.3)


def test_peeled_rows_are_not_in_the_hull(fit):
    X = np.vstack([fit[0], np.full(5, 50)])
    assert t_ratio.t_ratio(Sample.of(X, None), fitted(X, 3, peel=0.05)) > 0.7


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_shuffling_keeps_each_columns_values_and_parts_the_columns(storage):
    column = np.r_[np.zeros(100), np.arange(1, 101)]
    sample = Sample.of(storage(np.c_[column, column]), None)
    shuffled = sample.shuffled(np.random.default_rng(0))
    assert sparse.issparse(shuffled.X) == sparse.issparse(sample.X)
    X = shuffled.dense(np.arange(200))
    assert np.array_equal(np.sort(X, axis=0), sample.dense(np.arange(200)))
    assert abs(np.corrcoef([*X.T, column])[np.triu_indices(3, 1)]).max() < 0.25


@pytest.mark.parametrize(
    ("X", "k", "reason"),
    [
        (planted(3, 2, n=40)[0], 4, "fewer than the 3 dimensions"),
        (planted(3, 4, n=40, noise=0)[0], 4, "fewer than the 3 dimensions"),
        (planted(8, 9, n=40)[0], 8, "takes too long"),
    ],
)
def test_explained_variance_stands_alone_without_a_volume(X, k, reason):
    result = significance(X, fitted(X, k), 3, 0)
    assert result.t_ratio is None
    assert reason in str(result)
    assert np.array_equal(result.null, result.variance_null)
    assert result.p_value == (1 + np.sum(result.null >= result.explained_variance_ratio)) / 4


def test_ties_count_against_the_data():
    X = np.tile([[0, 0], [0, 1], [1, 0], [1, 1]], (10, 1))
    assert significance(X, fitted(X, 4), 9, 0).p_value == 1


def test_rows_of_weight_zero_are_absent(fit):
    X, model = fit
    padded = significance(np.vstack([X, X * 9]), model, 3, 0, sample_weight=[1] * 80 + [0] * 80)
    assert padded.to_dict() == significance(X, model, 3, 0).to_dict()


def test_a_seed_gives_the_same_bits_for_any_number_of_workers(fit, capsys):
    alone = significance(*fit, 4, 7).to_dict()
    assert significance(*fit, 4, 7, n_jobs=2, verbose=True).to_dict() == alone
    assert "4/4" in capsys.readouterr().err
    assert significance(*fit, 4, 8).to_dict() != alone


def test_rules_hold_in_the_refits():
    X = planted(3, 2, n=30)[0]
    pinned = ArchetypalAnalysis(2, n_init=1, constraints=lambda a, j: [a == X.mean(axis=0)]).fit(X)
    assert significance(X, pinned, 1, 0).variance_null == pytest.approx([0], abs=1e-6)


def test_failed_and_unfinished_refits_are_reported(fit, monkeypatch):
    with pytest.warns(NotCertifiedWarning, match="of the 8 fits"):
        significance(*fit, 3, 0, max_iter=1)
    with pytest.warns(SolverWarning, match="for other archetypes"):
        significance(*fit, 1, 0, alpha=10)
    shuffled, fails = Sample.shuffled, iter([False, True, False, True])
    monkeypatch.setattr(Sample, "shuffled", lambda *both: 1 / 0 if next(fails) else shuffled(*both))
    with pytest.warns(SolverWarning, match="1 of 3 shuffled tables.*ZeroDivisionError"):
        assert significance(*fit, 3, 0, null="columns").p_value == 2 / 4
    with pytest.raises(InputError, match="No shuffled table"):
        significance(*fit, 1, 0, null="columns")


def test_bad_input_names_its_cause(fit):
    X, model = fit
    with pytest.raises(InputError, match="two or more"):
        significance(X, fitted(X, 1))
    with pytest.raises(InputError, match="two that vary"):
        significance(X * [1, 0, 0, 0, 0], model)
    with pytest.raises(InputError, match="n_permutations"):
        significance(X, model, 0)
    with pytest.raises(InputError, match="'components' or 'columns'"):
        significance(X, model, null="rows")
    with pytest.raises(InputError, match="own k"):
        significance(X, model, n_archetypes=4)
    with pytest.raises(InputError, match="n_starts"):
        significance(X, model, n_starts=3)
    with pytest.raises(InputError, match="model comes second"):
        significance(model, X)
