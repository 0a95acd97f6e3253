import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps
from matplotlib.colors import to_hex
from sklearn.exceptions import ConvergenceWarning

from aa_cvx import ArchetypalAnalysis, InputError
from aa_cvx._util.description import Bullets, Grid, Heading, Terms, format_cell
from aa_cvx.analysis import bootstrap, describe, select_k
from aa_cvx.plots import (
    fit_report,
    plot_coefficients,
    plot_polytope,
    plot_simplex,
    selection_report,
)
from aa_cvx.plots.html import page as page_of
from aa_cvx.plots.rows import groups_of, rows_to_draw
from aa_cvx.plots.style import new_figure
from tests.pages import Page
from tests.planted import QUICK, fitted, planted

COLUMNS = ["<script>c</script>", "cost $a^$", "温度\x07", "year"]


@pytest.fixture(scope="module")
def fit():
    X = planted(3, 4, n=40)[0] * [1, 1, 1, 0.1] + [0, 0, 0, 2020]
    X = pd.DataFrame(X, columns=COLUMNS, index=[f"<u>{i}" for i in range(40)])
    weights = np.arange(40) % 4
    model = fitted(X, 3, weights, standardize=True)
    shared = {"sample_weight": weights, "random_state": 0}
    selection = select_k(X, [2, 3], n_folds=2, standardize=True, **shared, **QUICK)
    return model, X, weights, selection, bootstrap(model, X, 4, **shared)


@pytest.fixture(scope="module")
def page(fit):
    model, X, weights, selection, intervals = fit
    return Page(
        fit_report(
            model,
            X,
            labels=["_<i>", "$1-$2"] * 20,
            sample_weight=weights,
            selection=selection,
            bootstrap=replace(intervals, failures={2: "<b>broke"}),
            names=["<b>", "$x$", "plain"],
            title="</title><b>",
            notes=["<i>careful"],
            reading_notes=["Skipped line 1."],
        )
    )


def test_users_text_stays_text(page):
    assert not page.tags & {"b", "i", "u"}
    assert {"</title><b>", "<i>careful", "<script>c</script>", "温度"} <= set(page.texts)
    polytope, profiles, stack = page.pictures[:3]
    assert {"<script>c</script>", "cost $a^$", "温度", "$x$"} <= profiles
    assert {"_<i>", "$1-$2", "<b>", "$x$"} <= polytope & stack


def test_small_percentages_have_one_notation(fit):
    gains = replace(fit[0].certificate_, objective=1.0, threshold=1e-7, a_gaps=np.zeros(3))
    for gain, text in (3e-20, "0.0000001%"), (2.5e-8, "0.0000025%"), (0.0, "0%"):
        assert str(replace(gains, b_gap=gain)).endswith(f"more than {text} (limit 0.00001%).")


def test_the_page_loads_nothing(page):
    assert len(page.pictures) == 5
    assert all(link.startswith(("data:", "#")) for link in page.links)


def test_the_policy_allows_no_source_but_the_page_itself():
    policy = re.search('Content-Security-Policy" content="(.*)"', page_of("", [Heading("")]))[1]
    assert policy.startswith("default-src 'none';")
    assert {source for part in policy.split(";") for source in part.split()[1:]} == {
        *("'none'", "data:", "'unsafe-inline'")
    }
    assert "script-src 'none'" in policy


def test_tables_hold_the_weighted_fit_in_its_own_units(page, fit):
    model, X, weights, selection, _ = fit
    years = [float(text.replace(",", "")) for text in page.after("year", 4)]
    expected = [*model.archetypes_[:, 3], np.average(X["year"], weights=weights)]
    assert years == pytest.approx(expected, abs=1e-3)
    text = " ".join(page.texts)
    assert "30 weighted rows in 4 standardised columns" in text
    assert f"{np.average(model.coefficients_[:, 0], weights=weights):.1%}" in page.texts
    assert {str(model.certificate_), selection.reason} <= set(page.texts)
    assert "1 of 5 replicates failed" in text
    assert "; <u>" in text


def test_warnings_and_words_come_first_and_what_was_left_out_later(page, fit):
    model, X, weights, *_ = fit
    summary = page.texts[page.texts.index("Summary", page.texts.index("Summary") + 1) + 1 :]
    words = describe(X, model, sample_weight=weights)[0].replace("\x07", " ")
    assert summary[:3] == ["<i>careful", "<b>", words]
    assert summary.index("Skipped line 1.") > summary.index("Rows")
    assert page.after("Rows of weight zero", 1) == ["<u>0; <u>4; <u>8; <u>12; <u>16 and 5 more"]


@pytest.mark.parametrize("n_groups", [0, 5, 12, 60])
def test_rows_and_archetypes_share_no_colour_and_legends_have_titles(n_groups):
    X = planted(3, 4, n=60)[0]
    model, labels = fitted(X, 14), np.arange(60) % n_groups if n_groups else None
    dots, stack = new_figure().subplots(1, 2)
    plot_simplex(model, labels=labels, ax=dots).collections[0].update_scalarmappable()
    bands = plot_coefficients(model, labels=labels, ax=stack).collections[:14]
    archetypes = {to_hex(band.get_facecolor()[0]) for band in bands}
    assert len(archetypes) == 14
    assert not archetypes & set(map(to_hex, dots.collections[0].get_facecolors()))
    assert all(ax.get_legend().get_title().get_text() for ax in (dots, stack) if ax.get_legend())


@pytest.mark.filterwarnings("error")
def test_the_report_follows_the_model_and_names_it():
    X = pd.DataFrame(np.round(np.exp(planted(3, 4, n=40)[0] + 1)), columns=[*"abcd"])
    X = X.mask(np.arange(160).reshape(40, 4) % 7 == 0)
    weights = np.random.default_rng(0).uniform(1, 2, X.shape) * [1, 1, 0, 1]
    options = {"loss": "poisson", "missing": "model", "random_state": 0, **QUICK}
    model = ArchetypalAnalysis(2, **options).fit(X, entry_weight=weights)
    selection = select_k(X, [1], entry_weight=weights, n_folds=2, **options)
    page = Page(fit_report(model, X, labels=X["a"] > 2, entry_weight=weights, selection=selection))
    text = " ".join(page.texts)
    assert "Poisson likelihood of counts, with a weight on each entry and 23 missing" in text
    assert page.after("Columns of weight zero", 1) == ["c"]
    assert float(page.after("a", 3)[2]) == pytest.approx(X["a"].mean(), abs=0.01)
    assert "no PCA ceiling" in text
    assert any("Explained loss" in picture for picture in page.pictures)
    assert "nan" not in text.split()


def test_a_gap_is_drawn_at_its_value_in_the_mix():
    X = planted(3, 2, n=30)[0]
    X[::4, 0] = np.nan
    model, weights = fitted(X, 3, missing="model"), np.arange(30) % 3
    dots = plot_polytope(model, X, sample_weight=weights, ax=new_figure().subplots()).collections[0]
    np.testing.assert_allclose(dots.get_offsets(), model.impute(X)[rows_to_draw(weights, model)])


@pytest.mark.parametrize(("k", "name"), [(2, "Adventurer"), (4, "Adventurous outdoor people")])
def test_long_names_stay_clear_of_the_legend(k, name):
    model, figure = fitted(planted(4, 4, n=30)[0], k), new_figure()
    names = [f"{name}{a}" for a in range(k)]
    ax = plot_simplex(model, labels=model.labels_, names=names, ax=figure.subplots())
    figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert max(text.get_window_extent().x1 for text in ax.texts) < legend.x0
    assert names[1] in ax.texts[1].get_text() + ax.get_title("left")


def test_quartiles_have_readable_names():
    assert groups_of(pd.Series(np.linspace(-1.075, 0.925, 41))).names[0] == "-1.076 to -0.575"


def test_an_uncertified_fit_is_flagged():
    X = planted(3, 2, n=30, noise=0.3)[0]
    with pytest.warns(ConvergenceWarning):
        model = fitted(X, 3, max_iter=1)
    html = fit_report(model, X)
    assert html.index('<p class="verdict warning">Not certified') < html.index("<dl")


def test_a_large_image_is_sampled_openly_and_mapped_whole():
    height, width = 40, 700
    left = np.tile(np.arange(width) < 200, height)
    X = np.column_stack([left, ~left, np.zeros(len(left))]) * 1.0
    model, pixels = fitted(X[::50], 2), np.arange(2 * width, len(X))
    odd = np.random.default_rng(0).choice(len(pixels), 10, replace=False)
    X = X[pixels]
    X[odd, 2] = np.arange(10, 0, -1)
    labels = {"id": [f"<{'😀' * 40}{i}" for i in pixels], "side": left[pixels]}
    html = fit_report(model, X, labels=labels, image_shape=(height, width), pixels=pixels)
    page = Page(html)
    (data,) = page.data
    assert len(html.encode()) < 8e6
    assert data["names"][:10] == [str(row) for row in odd]
    assert data["errors"][:3] == ["100", "81", "64"]
    assert page.after("mix", 3) == [str(odd[0]), "100", "x2: 10, fitted as 0"]
    assert f"cover {len(data['names']):,} of the 26,600 rows" in data["coverage"]
    assert data["colorings"][0]["name"] == "side"

    drawn = page.maps[model.archetypes_[:, 0].argmax()]
    assert drawn.shape == (20, 350, 4)
    assert not drawn[0, :, 3].any()
    assert (drawn[1:, :100] == colormaps["viridis"](1.0, bytes=True)).all()
    assert (drawn[1:, 100:] == colormaps["viridis"](0.0, bytes=True)).all()


@pytest.mark.filterwarnings("error")
def test_one_archetype_of_one_column_has_a_picture_with_any_labels():
    X = np.arange(20.0)[:, None]
    labels = pd.DataFrame({"day": pd.date_range("2020", periods=20), "blank": None})
    labels["size"] = [np.inf, np.nan, *range(18)]
    (data,) = Page(fit_report(fitted(X, 1), X, labels=labels)).data
    day, blank, size, *_ = data["colorings"]
    assert day["ends"] == ["2020-01-01", "2020-01-20"]
    assert (blank["legend"], size["ends"], size["codes"].count(-1)) == (["missing"], ["0", "17"], 2)
    assert [view["dots"][0] for view in data["views"]] == [[int(name) for name in data["names"]]]


def test_a_page_is_cut_to_its_size_and_says_so():
    long = '"' * 3000
    blocks = [Heading(""), Grid([long] * 3, [[long] * 3] * 300), Bullets([long] * 600)]
    html = page_of(long, [*blocks, Terms([(long, long)] * 5)])
    assert len(html.encode()) < 8e6
    assert "of 300 rows are shown" in html
    assert "of 600 entries are shown" in html
    assert "of 5 entries" not in html


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"image_shape": (5, 9)}, "45 pixels, but X has 40 rows"),
        ({"image_shape": 40}, "must be .height, width."),
        ({"image_shape": (5, 8), "pixels": range(1, 41)}, "from 0 to 39"),
        ({"pixels": range(40)}, "give its image_shape"),
        ({"labels": {"a": [1, 2]}}, "one label for each of the 40 rows"),
        ({"row_names": ["a"]}, "one for each of the 40 rows"),
    ],
)
def test_bad_arguments_name_their_cause(fit, options, message):
    with pytest.raises(InputError, match=message):
        fit_report(*fit[:2], **options)


def test_swapped_arguments_are_named(fit):
    with pytest.raises(InputError, match="X is a model"):
        fit_report(fit[1], fit[0])


def test_another_fits_bootstrap_is_refused(fit):
    _, X, _, _, intervals = fit
    with pytest.raises(ValueError, match="does not belong to this fit"):
        fit_report(fitted(X, 3), X, bootstrap=intervals)


def test_a_selection_has_a_report_of_its_own_with_the_same_bytes_each_time(fit):
    selection = fit[3]
    html = selection_report(selection)
    assert html == selection_report(selection)
    assert Page(html).after("3", 1) == [f"{selection.explained_variance_ratio[1]:.2%}"]


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (None, "–"),
        (np.nan, "–"),
        (np.True_, "yes"),
        (12345.6, "12,346"),
        (-0.0, "0"),
        (1e-9, "1e-09"),
    ],
)
def test_cells_are_rounded_for_reading(value, text):
    assert format_cell(value) == text
