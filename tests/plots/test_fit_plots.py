import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PathCollection
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError

from aa_cvx import ArchetypalAnalysis, plots
from aa_cvx.analysis import select_k
from aa_cvx.plots.style import new_figure
from tests.planted import QUICK, fitted, planted


@pytest.fixture
def ax():
    return new_figure().subplots()


@pytest.fixture(scope="module")
def fit():
    X = planted(3, 4, n=60, noise=0.2)[0] * [100, 1, 1, 1]
    return fitted(X, 3, standardize=True), X


def dots(ax):
    return [np.array(c.get_offsets()) for c in ax.collections if isinstance(c, PathCollection)]


def area(band):
    x, y = band.get_paths()[0].vertices.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


def test_two_columns_keep_their_units_and_absent_rows_are_hidden(ax):
    X = pd.DataFrame(planted(3, 2, n=30)[0] * [1, 50], columns=["u", "v"])
    weights = np.arange(30) % 3
    model = fitted(X, 3, weights, standardize=True)
    assert plots.plot_polytope(model, X, sample_weight=weights, ax=ax) is ax
    points, corners = dots(ax)
    assert sorted(map(tuple, points)) == sorted(map(tuple, X[weights > 0].to_numpy()))
    assert np.array_equal(corners, model.archetypes_)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("u", "v")


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_more_columns_use_the_weighted_standardised_principal_plane(ax, fit, storage):
    X, counts = fit[1], np.arange(60) % 4
    model = fitted(X, 3, counts, standardize=True)
    pca = PCA(2).fit(np.repeat(X, counts, axis=0) / model.scale_)
    plots.plot_polytope(model, storage(X), sample_weight=counts, ax=ax)
    assert abs(dots(ax)[1]) == pytest.approx(abs(pca.transform(model.archetypes_ / model.scale_)))
    assert f"{pca.explained_variance_ratio_[0]:.0%}" in ax.get_xlabel()


def test_a_thinned_plot_says_so_and_keeps_the_extreme_rows(ax):
    X = planted(3, 2, n=120_000)[0]
    model = fitted(X, 3)
    points = dots(plots.plot_polytope(model, X, ax=ax))[0]
    assert ax.get_title("right") == f"{len(points):,} of 120,000 rows"
    assert len(points) < 30_015
    assert set(map(tuple, X[model.arch_coefficients_.any(axis=0)])) <= set(map(tuple, points))


def test_simplex_puts_each_row_at_its_mix_in_its_labels_colour(ax, fit):
    mixes = np.array([[1, 0, 0], [0.5, 0.5, 0], [0.2, 0.3, 0.5]])
    labels = pd.Series(["b", None, "a"], index=[9, 8, 7])
    points, corners = dots(plots.plot_simplex(fit[0], mixes, labels=labels, ax=ax))
    legend = ax.get_legend()
    assert [text.get_text() for text in legend.texts] == ["a", "b", "missing"]
    for mix, handle in zip(mixes[[2, 0, 1]], legend.legend_handles, strict=True):
        (position,) = np.flatnonzero(np.isclose(points, mix @ corners).all(axis=1))
        red, green, blue, _ = np.round(255 * ax.collections[0].get_facecolors()[position])
        assert f"#{int(red):02x}{int(green):02x}{int(blue):02x}" == handle.get_color()


def test_numbers_get_a_colour_bar_and_many_names_are_pooled(fit):
    figure = new_figure()
    left, right = figure.subplots(1, 2)
    plots.plot_simplex(fit[0], labels=np.r_[np.nan, np.arange(59.0)], ax=left)
    plots.plot_simplex(fit[0], labels=[f"row {i}" for i in range(60)], ax=right)
    assert len(figure.axes) == 3
    assert [text.get_text() for text in right.get_legend().texts][12:] == ["other"]


@pytest.mark.parametrize("n", [50, 5000])
def test_each_band_has_the_area_of_its_weighted_mean_coefficient(ax, fit, n):
    rng = np.random.default_rng(0)
    mixes, weights = rng.dirichlet([0.3, 1, 2], n), rng.integers(0, 5, n)
    labels = rng.normal(size=n)
    plots.plot_coefficients(fit[0], mixes, labels=labels, sample_weight=weights, ax=ax)
    bands = ax.collections[:3]
    assert [area(band) for band in bands] == pytest.approx(weights @ mixes / weights.sum())
    assert len(bands[0].get_paths()[0].vertices) < 2000
    assert len(ax.get_xticks()) == 4


def test_profiles_print_percentiles(ax, fit):
    model, X = fit
    plots.plot_profiles(model, X, ax=ax)
    shown = np.array([int(text.get_text()) for text in ax.texts]).reshape(4, 3).T
    assert shown == pytest.approx(100 * (model.archetypes_[:, None] > X).mean(axis=1), abs=2.2)


def test_wide_profiles_keep_the_columns_that_differ(ax):
    rng = np.random.default_rng(0)
    X = np.hstack([np.full((40, 10), 1e6), planted(2, 60, n=40)[0] * rng.uniform(1e-3, 1, 60)])
    plots.plot_profiles(fitted(X, 2), X, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == [f"x{j}" for j in range(10, 70)]
    assert "60 of 70" in ax.get_xlabel()


def test_convergence_falls_to_zero(ax, fit):
    model = fit[0]
    excess = plots.plot_convergence(model, ax=ax).lines[0].get_ydata()
    assert excess + model.objective_ == pytest.approx([step.objective for step in model.history_])
    assert ax.lines[1].get_ydata()[0] == model.certificate_.threshold


def test_selection_draws_each_curve_and_the_suggestion(ax, fit):
    selection = select_k(fit[1], [2, 3], n_folds=2, random_state=0, standardize=True, **QUICK)
    lines = {line.get_label(): line for line in plots.plot_selection(selection, ax=ax).lines}
    assert np.array_equal(lines["PCA ceiling"].get_ydata(), selection.pca_ceiling)
    held_out = lines["Explained on held-out rows"].get_ydata()
    assert held_out == pytest.approx(1 - selection.held_out_error)
    assert ax.lines[-1].get_xdata()[0] == selection.suggested_k


@pytest.mark.filterwarnings("error", "ignore:n_archetypes is")
@pytest.mark.parametrize(
    ("X", "k"),
    [
        (np.arange(9.0)[:, None], 2),
        (np.outer(np.arange(9.0), [1, 2, 3]), 4),
        (np.ones((5, 3)), 2),
        (np.ones((1, 3)), 1),
    ],
    ids=["one column", "collinear", "all equal", "one row"],
)
def test_degenerate_fits_are_drawn_without_warnings(X, k):
    model, figure = fitted(X, k), new_figure((14, 4))
    axes = figure.subplots(1, 5)
    plots.plot_polytope(model, X, ax=axes[0])
    plots.plot_simplex(model, labels=[None] * len(X), ax=axes[1])
    plots.plot_coefficients(model, labels=[None] * len(X), ax=axes[2])
    plots.plot_profiles(model, X, ax=axes[3])
    plots.plot_convergence(model, ax=axes[4])
    figure.set_layout_engine("none")
    figure.savefig(io.BytesIO(), format="svg")
    assert all(np.isfinite(points).all() for ax in axes for points in dots(ax))


def test_bad_input_names_its_cause(ax, fit):
    model, X = fit
    with pytest.raises(NotFittedError):
        plots.plot_simplex(ArchetypalAnalysis(), ax=ax)
    with pytest.raises(ValueError, match=r"pass model\.transform"):
        plots.plot_simplex(model, X[:, :3], ax=ax)
    with pytest.raises(ValueError, match="one label for each of the 60 rows"):
        plots.plot_polytope(model, X, labels=["a"], ax=ax)
    with pytest.raises(ValueError, match="each of the 3 archetypes"):
        plots.plot_profiles(model, X, names=["a"], ax=ax)
    with pytest.raises(ValueError, match="must come from select_k"):
        plots.plot_selection(model, ax=ax)
