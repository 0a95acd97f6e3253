import json
import pickle
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import load_wine

from aa_cvx import ArchetypalAnalysis, InputError, compare_fits, plots, theory
from aa_cvx.plots.style import new_figure
from tests import oracles

RING = theory.regular_polygon(6)
# Every other corner is a local optimum. The others are then 1/2 from the triangle.
HEXAGON = np.repeat(RING, [4, 2, 3, 2, 5, 2], axis=0)
WINE = load_wine(as_frame=True).data.iloc[::2, :6]
CLOUD = np.random.default_rng(0).normal(size=(30, 2))


def fitted(X, k=3, **options):
    options = {"backend": "active-set", "random_state": 0} | options
    return ArchetypalAnalysis(k, **options).fit(X)


def words(result):
    return " ".join(str(result).split())


@pytest.fixture(scope="module")
def on_the_hexagon():
    fits = {"outside": 3 * RING[::2], "local": RING[1::2], "early": 0.97 * RING[::2]}
    return compare_fits(HEXAGON, fits | {"right": RING[[4, 0, 2]]})


def test_the_figures_are_those_worked_by_hand(on_the_hexagon):
    frame = on_the_hexagon.to_frame()
    assert list(frame.index) == ["right", "early", "local", "outside", "search"]
    assert list(frame.columns) == ["objective", "certified", "after_descent", "excess"]
    assert frame.certified.tolist() == [True, False, True, False, True]
    early = (6 * 0.515**2 + 12 * 0.03**2) / 18
    np.testing.assert_allclose(frame.objective, [1 / 12, early, 1 / 6, 0, 1 / 12], atol=1e-9)
    np.testing.assert_allclose(frame.after_descent[:3], [1 / 12, 1 / 12, 1 / 6])
    np.testing.assert_allclose(frame.excess, 12 * frame.objective - 1, atol=1e-7)
    assert on_the_hexagon.best.objective_ == pytest.approx(1 / 12)
    assert (1 - 1e-6) / 12 <= on_the_hexagon.lower_bound <= 1 / 12


def test_the_words_tell_the_kinds_of_fit_apart(on_the_hexagon):
    text = words(on_the_hexagon)
    assert text.startswith("'right' is the global optimum, to within 0.000")
    assert (
        "'local' is 100.00% above the global optimum. It is certified, but only as a local" in text
    )
    assert "'early' is 6.81% above the global optimum. A descent from it reaches" in text
    assert "'outside' is not allowed by the model. It lies outside the data's hull" in text


def test_a_fit_outside_the_hull_never_wins():
    assert "is not a fit that the model allows" in words(
        compare_fits(HEXAGON, {"a": 3 * RING[::2]})
    )
    slightly = compare_fits(HEXAGON, {"a": 1.001 * RING[::2]})
    assert slightly.to_frame().excess["a"] < 0
    assert "does not count" in words(slightly)


def test_a_rounded_optimum_beats_a_certified_local_one():
    best = fitted(HEXAGON + 0.123456).archetypes_
    found = compare_fits(HEXAGON + 0.123456, {"a": RING[1::2] + 0.123456, "b": best.round(5)})
    assert found.to_frame().certified.to_dict() == {"b": False, "a": True, "search": True}
    assert "'b' is as good as the best. It is not certified" in words(found)


def test_it_names_the_archetypes_that_differ_in_the_fits_own_order():
    model = fitted(WINE, standardize=True)
    moved = model.to_frame().iloc[[2, 0, 1], ::-1].copy()
    moved.iloc[1] = (moved.iloc[1] + WINE.mean()[moved.columns]) / 2
    found = compare_fits(WINE, {"model": model, "moved": moved})
    assert (found.differing("model").tolist(), found.differing("moved").tolist()) == ([], [1])
    assert found.partners("moved").tolist() == [2, 0, 1]

    scaled, Z = WINE / WINE.std(ddof=0), moved[WINE.columns] / WINE.std(ddof=0)
    W = oracles.best_coefficients(scaled.values, Z.values)
    right = oracles.objective(scaled.values, Z.values, W)
    assert found.to_frame().objective["moved"] == pytest.approx(right)
    floor = np.linalg.eigvalsh(np.corrcoef(WINE.T))[:-2].sum()
    assert (found.lower_bound, found.planar) == (pytest.approx(floor), None)
    assert "global" not in words(found)
    assert "A better fit may exist" in words(found)


def test_the_proof_follows_the_weights_and_the_scaling_into_a_plane_in_space():
    X = np.random.default_rng(0).dirichlet([1, 2, 9], 40)
    X[0], weights = 7, np.arange(40) % 3
    found = compare_fits(X, {"rows": X[[1, 2, 4]]}, sample_weight=weights, standardize=True)
    copies = X.repeat(weights, axis=0)
    assert found.is_global
    assert found.lower_bound == pytest.approx(fitted(copies, standardize=True).objective_, rel=2e-6)


def test_the_proof_follows_the_columns_weights():
    X = np.c_[CLOUD, CLOUD[::-1, 0]]
    found = compare_fits(X, {"rows": X[:3]}, entry_weight=[9, 1, 0])
    assert found.is_global
    assert found.lower_bound == pytest.approx(fitted(CLOUD * [3, 1]).objective_, rel=2e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 0.3},
        {"relax": 0.3},
        {"peel": 0.1},
        {"loss": "huber"},
        {"archetypoids": True},
        {"fixed_archetypes": [[9.0, 9.0]]},
        {"penalty": lambda a, j: 0.01 * cp.sum_squares(a) - 1, "backend": "clarabel", "n_init": 1},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_model_brings_its_options_and_the_floor_holds_under_them(options):
    model = fitted(CLOUD, 2, **options)
    found = compare_fits(CLOUD, {"model": model, "array": model.archetypes_})
    np.testing.assert_allclose(found.to_frame().objective[:2], model.objective_, rtol=1e-6)
    assert found.lower_bound <= found.best.objective_
    assert found.is_global == ("relax" in options)  # That segment reaches the PCA floor.


def test_given_options_overrule_those_of_the_models():
    fits = {"plain": fitted(CLOUD), "drawn in": fitted(CLOUD, alpha=1)}
    with pytest.raises(InputError, match="differ in alpha"):
        compare_fits(CLOUD, fits)
    frame = compare_fits(CLOUD, fits, alpha=0).to_frame()
    assert frame.certified.to_dict() == {"plain": True, "drawn in": False, "search": True}
    assert fits["drawn in"].alpha == 1


def test_an_exact_fit_leaves_no_room_for_a_ratio():
    found = compare_fits(HEXAGON, {"exact": RING, "short": 0.9 * RING})
    assert found.to_frame().excess.to_dict() == {"exact": 0, "short": np.inf, "search": 0}
    assert "though an exact fit exists" in words(found)


def test_an_unfinished_proof_claims_no_optimum():
    found = compare_fits(CLOUD, {"a": fitted(CLOUD)}, time_limit=0)
    assert not found.is_global
    assert "global optimum" not in words(found)


def test_sparse_tables_and_other_tools_models_are_taken():
    theirs = SimpleNamespace(archetypes_=RING[1::2])
    found = compare_fits(sparse.csr_array(HEXAGON), {"theirs": theirs})
    assert found.to_frame().excess["theirs"] == pytest.approx(1)


def test_the_result_can_be_stored(on_the_hexagon):
    assert str(pickle.loads(pickle.dumps(on_the_hexagon))) == str(on_the_hexagon)
    assert json.loads(json.dumps(on_the_hexagon.to_dict()))["fits"]["local"]["differing"] == [
        0,
        1,
        2,
    ]


def test_names_stay_text():
    found = compare_fits(HEXAGON, {"<b>$x$\x1b": RING[::2], 7: RING[1::2]})
    assert "<b>" not in found._repr_html_()
    assert "\x1b" not in str(found)
    ax = plots.plot_fit_comparison(found, HEXAGON, ax=new_figure().subplots())
    assert ax.get_legend().texts[1].get_text().startswith(r"<b>\$x\$")


def test_the_picture_shows_each_fit_and_names_what_differs(on_the_hexagon):
    ax = plots.plot_fit_comparison(on_the_hexagon, HEXAGON, ax=new_figure().subplots())
    drawn = {line.get_label().split("\n")[0]: line.get_xydata() for line in ax.lines}
    np.testing.assert_array_equal(drawn["local"], RING[1::2])
    np.testing.assert_array_equal(drawn["the global optimum"], on_the_hexagon.best.archetypes_)
    assert len(ax.texts) == 6


@pytest.mark.parametrize(
    ("fits", "options", "message"),
    [
        (RING[:3], {}, "must be a dict"),
        ({}, {}, "must be a dict"),
        ({"search": RING[:3]}, {}, "Choose another"),
        ({"a": RING[:3], "b": RING[:4]}, {}, "a has 3, b has 4"),
        ({"a": RING[:3], "b": RING[:3].T}, {}, "With the fit 'b'.*transposed"),
        ({"a": ArchetypalAnalysis()}, {}, "not fitted"),
        ({"a": RING[:3]}, {"standardise": True}, "no such option"),
    ],
)
def test_bad_input_is_refused(fits, options, message):
    with pytest.raises(InputError, match=message):
        compare_fits(pd.DataFrame(HEXAGON), fits, **options)
