import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scipy import sparse, stats
from sklearn.decomposition import PCA

from aa_cvx import InputError
from aa_cvx.analysis import describe, enrichment
from aa_cvx.analysis.profiles import nearest_rows
from tests.planted import fitted, planted

N = 200
X = planted(3, 4, n=N)[0] * [100, 1, 1, 1]
MODEL = fitted(X, 3, standardize=True)
MIXES = MODEL.coefficients_


def rank_sums(values, result):
    """Return SciPy's effect and p-value for each archetype."""
    known, found = ~np.isnan(values), []
    for near in result.near:
        inside, rest = values[near & known], values[~near & known]
        test = stats.mannwhitneyu(inside, rest, alternative="greater", method="asymptotic")
        found.append([2 * test.statistic / (len(inside) * len(rest)) - 1, test.pvalue])
    return np.transpose(found)


def test_near_rows_are_the_nearest_in_the_models_scale():
    distances = np.linalg.norm((X - MODEL.archetypes_[:, None]) / X.std(axis=0), axis=2)
    near = enrichment(X, MODEL, X[:, 0], share=0.07).near
    assert np.array_equal(near, distances.argsort(axis=1).argsort(axis=1) < 14)


def test_numbers_without_skewed_ties_get_scipys_p_values():
    rng = np.random.default_rng(0)
    gaps = np.where(rng.random(N) < 0.3, np.nan, X[:, 1])
    even_ties = MIXES[:, 2].argsort().argsort() // 40 - 2.0
    features = np.c_[rng.normal(size=N), X[:, 0], gaps, even_ties]
    result = enrichment(X, MODEL, features, fitted=False)
    effect, p_value = np.stack([rank_sums(column, result) for column in features.T], axis=2)
    np.testing.assert_allclose(result.effect, effect, atol=1e-12)
    np.testing.assert_allclose(result.p_value, p_value, rtol=1e-9)
    np.testing.assert_allclose(result.mean_rest[0], np.nanmean(features[~result.near[0]], axis=0))
    np.testing.assert_allclose(result.mean_near[1], np.nanmean(features[result.near[1]], axis=0))

    p = p_value.ravel()  # Benjamini and Hochberg's definition.
    q = [min(12 * other / np.sum(p <= other) for other in p[p >= own]) for own in p]
    np.testing.assert_allclose(result.q_value.ravel(), q, rtol=1e-9)


@given(st.integers(0, 10**6), st.floats(0.02, 1), st.sampled_from(["csr", "csc", "coo"]))
def test_sparse_zeros_and_ties_are_ranked_as_scipy_ranks_them(seed, density, layout):
    rng = np.random.default_rng(seed)
    values = rng.choice([-2, 1, 1, 3, np.nan], N) * (rng.random(N) < density)
    stored = np.flatnonzero((values != 0) | (rng.random(N) < 0.1))  # Some zeros are stored too.
    matrix = sparse.coo_array((values[stored], (stored, 0 * stored)), (N, 1)).asformat(layout)
    result = enrichment(X, MODEL, matrix)
    effect, p_value = rank_sums(values, result)
    np.testing.assert_allclose(result.effect[:, 0], effect, atol=1e-12)
    np.testing.assert_allclose(result.p_value, enrichment(X, MODEL, values).p_value)
    assert (result.p_value[:, 0] >= p_value * (1 - 1e-9)).all()


@pytest.mark.parametrize(("hits", "misses"), [(3, 0), (4, 2), (6, 4), (10, 20)])
def test_rare_values_get_p_values_near_the_exact_ones(hits, misses):
    near = enrichment(X, MODEL, X[:, 0]).near[0]
    values = np.zeros(N)
    values[np.r_[np.flatnonzero(near)[:hits], np.flatnonzero(~near)[:misses]]] = 1
    result, exact = enrichment(X, MODEL, values), stats.hypergeom.sf(hits - 1, N, hits + misses, 20)
    assert exact / 5 < result.p_value[0, 0] < exact * 5
    assert rank_sums(values, result)[1, 0] < exact / 10


def test_labels_get_fishers_exact_test():
    labels = pd.Series(np.array(["a", "b", "c"])[MODEL.labels_], name="kind")
    labels[::7], labels[1] = None, "once"
    result = enrichment(X, MODEL, labels)
    assert result.features == ("kind = a", "kind = b", "kind = c")
    for (a, j), p_value in np.ndenumerate(result.p_value):
        has = labels.dropna() == "abc"[j]
        near = result.near[a, has.index]
        table = [[sum(has & near), sum(~has & near)], [sum(has & ~near), sum(~has & ~near)]]
        assert p_value == pytest.approx(stats.fisher_exact(table, "greater").pvalue, rel=1e-9)
        assert result.effect[a, j] == pytest.approx(has[near].mean() - has[~near].mean())


def test_a_row_of_the_frame_means_higher():
    noise = np.random.default_rng(0).normal(size=N)
    result = enrichment(X, MODEL, {"noise": noise, "up": MIXES[:, 1]}, names=["p", "q", "r"])
    frame = result.to_frame()
    assert list(frame) == ["archetype", "feature", "effect", "p_value", "q_value", "fitted"]
    assert len(frame) == np.sum(result.effect > 0)
    assert frame.loc[frame.feature == "up", "archetype"].tolist() == ["q"]
    assert frame[frame.archetype == "q"].feature.iloc[0] == "up"
    (sure,) = result.to_frame(0.05, means=True).itertuples()
    assert sure.mean_near > 0.8 > sure.mean_rest


@pytest.mark.filterwarnings("error")
def test_awkward_columns():
    up = MIXES[:, 0]
    features = pd.DataFrame(
        {
            "day": pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(up, "D"),
            "date": (pd.Timestamp("2020-01-01") + pd.to_timedelta(up * 999, "D")).date,
            "count": pd.Series(np.round(up * 99), dtype="Int64").mask(np.arange(N) < 9),
            "boxed": up.astype(object),
            "infinite": np.where(up > 0.9, np.inf, up),
            "flag": up > 0.7,
            "code": pd.Categorical((up > 0.7) * 1, [0, 1, 2]),
            "mixed": np.where(up > 0.7, "many", pd.Series([3] * N, dtype=object)),
            "constant": 1.0,
            "same": "x",
            "empty": np.nan,
            "blank": None,
            "id": [f"row {i}" for i in range(N)],
        }
    )
    result = enrichment(X, MODEL, features)
    expected = {"day", "date", "count", "boxed", "infinite"}
    expected |= {"flag = True", "code = 1", "mixed = many"}
    assert set(result.to_frame(0.05).query("archetype == 'A1'").feature) == expected
    assert not {"constant", "same = x", "empty"} & set(result.to_frame().feature)
    assert result.untested == ("blank", "id")
    assert enrichment(X, MODEL, features["id"]).to_frame().empty


def test_fitted_columns_of_noise_are_ranked_and_never_findings():
    rng = np.random.default_rng(0)
    noise, other = rng.normal(size=(N, 4)), rng.normal(size=N)
    model = fitted(noise, 3)
    result = enrichment(noise, model, noise)
    assert result.to_frame()["fitted"].all()
    assert result.q_value.min() < 1e-3
    assert "only ranked" in str(result)
    assert "q ≤" not in str(result)
    words = " ".join(describe(noise, model, result))
    assert ("top-ranked" in words, "higher" in words) == (True, False)
    mixed = enrichment(noise, model, np.c_[noise, other])
    assert "No feature is higher near an archetype at q ≤ 0.05 (1 feature tested)" in str(mixed)
    assert np.array_equal(mixed.q_value[:, 4:], enrichment(noise, model, other).q_value)


def test_a_fitted_column_is_known_in_other_forms():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(N, 3)), columns=[*"abc"]).assign(d=np.arange(N) % 2)
    seen = {
        "a": table["a"].round(1),
        "negated": -table["b"],
        "before its logarithm": np.exp(table["c"]),
        "sum": 1e9 + table["a"] + 2 * table["b"],
        "in words": np.where(table["d"], "no", "yes"),
    }
    unseen = {"related": table["a"] + rng.normal(0, 0.1, N), "constant": np.ones(N)}
    assert enrichment(table, fitted(table, 3), seen | unseen).fitted_columns == tuple(seen)


@pytest.mark.parametrize("n_genes", [20, 2000])
@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("is_scaled", [False, True])
def test_the_genes_behind_fitted_components_are_known(n_genes, storage, is_scaled):
    genes, others = np.random.default_rng(0).poisson(np.linspace(0.2, 3, n_genes), (2, N, n_genes))
    components = PCA(5, random_state=0).fit_transform(stats.zscore(genes) if is_scaled else genes)
    model = fitted(components, 3)
    assert enrichment(components, model, storage(genes)).fitted.all()
    others[:, :5] += 9 * (model.labels_[:, None] == 0)  # A real finding.
    assert not enrichment(components, model, storage(others)).fitted.any()
    assert enrichment(components, model, storage(others), fitted=True).fitted.all()


def test_nearly_unique_names_are_not_tested():
    names = np.array([f"player {n}" for n in range(N)])
    names[nearest_rows(MODEL, X)[0]] = "traded twice"
    assert enrichment(X, MODEL, {"who": names}).untested == ("who",)


def test_a_row_of_which_little_is_known_is_never_near():
    gaps = np.vstack([X, np.full((3, 4), np.nan)])
    gaps[N:, 0] = MODEL.archetypes_[:, 0]
    model = fitted(gaps, 3, standardize=True, missing="model")
    for table in gaps, np.vstack([gaps, np.full(4, np.nan)]):
        assert nearest_rows(model, table, N).max() < N
        assert not enrichment(table, model, np.arange(len(table)), share=0.9).near[:, N:].any()


def test_the_order_of_equal_rows_finds_nothing():
    corners = np.repeat(np.eye(3), 60, axis=0)
    result = enrichment(corners, fitted(corners, 3), np.tile(np.arange(60, 0, -1), 3))
    assert result.near.sum(axis=1).tolist() == [60, 60, 60]
    assert result.to_frame().empty


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_rows_of_weight_zero_are_absent(storage):
    weights = np.arange(N) % 3
    result = enrichment(storage(X), MODEL, storage(MIXES), sample_weight=weights)
    alone = enrichment(X[weights > 0], MODEL, MIXES[weights > 0])
    np.testing.assert_allclose(result.q_value, alone.q_value)


def test_bad_input_names_its_cause():
    frame = pd.DataFrame(X)
    with pytest.raises(InputError, match="each of the 200 rows"):
        enrichment(X, MODEL, sparse.csr_array(MIXES.T))
    with pytest.raises(InputError, match="each of the 200 rows"):
        enrichment(X, MODEL, {"short": [1, 2]})
    with pytest.raises(InputError, match="must be a column, a table"):
        enrichment(X, MODEL, "kind")
    with pytest.raises(InputError, match="numbers or labels"):
        enrichment(X, MODEL, pd.Series([[1]] * N))
    with pytest.raises(InputError, match=r"features\.loc"):
        enrichment(frame, MODEL, frame[::-1])
    with pytest.raises(InputError, match=r"features\.loc"):
        enrichment(frame, MODEL, {"reversed": frame[0][::-1]})
    with pytest.raises(InputError, match="share must be below 1"):
        enrichment(X, MODEL, MIXES, share=10)
    with pytest.raises(InputError, match="does not belong"):
        describe(X, fitted(X, 2), enrichment(X, MODEL, MIXES))


def test_words():
    corners = np.array([[0, 0, 5, 7], [1, 900, 5, 7], [9, 0, 0, 7]])
    table = pd.DataFrame(np.repeat(corners, [40, 20, 20], axis=0), columns=[*"abcd"])
    model = fitted(table, 3, standardize=True)
    features = {
        "sort": np.repeat(["sort x", "y", "z"], [40, 20, 20]),
        "home town": ["Oslo"] * 72 + ["Rome"] * 8,
        "age": [1] * 40 + [2] * 20 + [1] * 20,
    }
    assert describe(table, model, enrichment(table, model, features, fitted=False)) == [
        "high c, low a and b; mostly sort x and home town = Oslo",
        "high b and c; mostly sort y, higher age",
        "high a, low c and b; mostly sort z, more often home town = Rome",
    ]
    assert describe(table, fitted(table, 1)) == ["near the mean in every column"]
    asked = describe(table, model, columns=["a", "salt and pepper", "yes, often", "d"])
    assert asked[1] == 'high "salt and pepper" and "yes, often"'
    long = [letter * 50 for letter in "abcd"]
    assert describe(table, model, columns=long)[1] == "high " + "b" * 50
