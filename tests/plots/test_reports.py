import base64
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from sklearn.exceptions import ConvergenceWarning

from aa_cvx import ArchetypalAnalysis
from aa_cvx._util.description import format_cell
from aa_cvx.analysis import bootstrap, describe, select_k
from aa_cvx.plots import (
    fit_report,
    plot_coefficients,
    plot_polytope,
    plot_simplex,
    selection_report,
)
from aa_cvx.plots.rows import groups_of, rows_to_draw
from aa_cvx.plots.style import new_figure
from tests.planted import QUICK, fitted, planted

COLUMNS = ["<script>c</script>", "cost $a^$", "温度\x07", "year"]


class Page(HTMLParser):
    """The tags, links, texts and pictures' texts of a page."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts, self.pictures = set(), [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        if tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(self.links[-1].partition(",")[2]))
            self.pictures.append(
                {(t.text or "").strip("\u200b") for t in svg.iterfind(".//{*}text")}
            )

    def handle_data(self, text):
        self.texts += [text.strip()] if text.strip() else []

    def after(self, text, count):
        return self.texts[self.texts.index(text) + 1 :][:count]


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
        )
    )


def test_users_text_stays_text(page):
    assert not page.tags & {"script", "b", "i", "u"}
    assert {"</title><b>", "<i>careful", "<script>c</script>", "温度"} <= set(page.texts)
    profiles, polytope, simplex, stack = page.pictures[:4]
    assert {"<script>c</script>", "cost $a^$", "温度", "$x$"} <= profiles
    assert {"_<i>", "$1-$2", "<b>", "$x$"} <= polytope & simplex & stack


def test_the_page_loads_nothing(page):
    assert len(page.pictures) == 6
    assert all(link.startswith(("data:", "#")) for link in page.links)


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


def test_the_summary_opens_with_words_and_names_absent_rows(page, fit):
    model, X, weights, *_ = fit
    summary = page.texts[page.texts.index("Summary", page.texts.index("Summary") + 1) + 1 :]
    assert summary[:2] == ["<b>", describe(X, model, sample_weight=weights)[0].replace("\x07", " ")]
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
    assert '<p class="verdict warning">Not certified' in fit_report(model, X)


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
