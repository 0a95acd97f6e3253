import io
import re
from dataclasses import replace

import numpy as np
import pytest

from aa_cvx.compare.rows import FitRow
from aa_cvx.plots import (
    comparison_report,
    plot_accuracy_against_time,
    plot_gap_against_time,
    plot_performance_profile,
    plot_time_against_n,
)
from aa_cvx.plots.style import new_figure
from tests.comparisons import comparison_of, no_answer, row, three_backends

SCALING = [
    row("slow", "b", 0.002, n_targets=10),
    row("slow", "b", 0.02, False, n_targets=100),
    row("slow", "a", 0.3, kind="whole A-step", n_targets=1, n_points=100),
]


def drawn(plot, comparison, **options):
    ax = plot(comparison, ax=new_figure().add_subplot(), **options)
    hollow = [p for line in ax.lines if line.get_mfc() == "white" for p in line.get_xydata()]
    return {line.get_label(): line.get_xydata() for line in ax.lines}, hollow


def test_the_profile_ends_at_the_certified_share():
    lines, _ = drawn(plot_performance_profile, three_backends())
    assert list(lines) == ["slow", "hasty", "broken"]
    assert lines["slow"].tolist() == [[1, 0.5], [4, 1], [8, 1]]
    assert lines["hasty"].tolist() == [[1, 0.5], [8, 0.5]]
    assert lines["broken"].tolist() == [[1, 0], [8, 0]]


def test_a_profile_at_one_accuracy_follows_the_ranking_there():
    rows = [row("steady", "p", 0.004, accuracy=a) for a in (1e-3, 1e-6)]
    rows += [row("quick", "p", 0.001, accuracy=1e-3), row("quick", "p", 0.001, False)]
    loose, _ = drawn(plot_performance_profile, comparison_of(rows), accuracy=1e-3)
    tight, _ = drawn(plot_performance_profile, comparison_of(rows), accuracy=1e-6)
    assert (list(loose), list(tight)) == (["quick", "steady"], ["steady", "quick"])
    assert loose["steady"].tolist() == [[1, 0], [4, 1], [8, 1]]
    assert tight["quick"].tolist() == [[1, 0], [2, 0]]


def test_accuracy_against_time_shows_geometric_means():
    lines, hollow = drawn(plot_accuracy_against_time, three_backends())
    np.testing.assert_allclose(lines["slow"], [[8, 1e-8]])
    np.testing.assert_allclose(hollow, [[1, 1e-5]])
    assert not len(lines["broken"])


def test_gap_against_time_follows_one_problem_through_the_accuracies():
    sweep = [row("a", "hard", t, accuracy=g, relative_gap=g) for t, g in [(1, 1e-2), (3, 1e-5)]]
    late = row("a", "hard", 5, False, accuracy=1e-8, relative_gap=1e-7, infeasibility=1e-6)
    comparison = comparison_of([row("a", "easy", 0.001), *sweep, late, no_answer("b", "hard")])
    lines, hollow = drawn(plot_gap_against_time, comparison)
    np.testing.assert_allclose(lines["a"], [[1000, 1e-2], [3000, 1e-5], [5000, 1e-6]])
    np.testing.assert_allclose(hollow, [[5000, 1e-6]])
    assert not len(lines["b"])

    comparison = replace(comparison, warm=(row("a", "easy", 0.0005),))
    ax = plot_gap_against_time(comparison, "easy", ax=new_figure().add_subplot())
    shown = {
        line.get_linestyle(): line.get_xdata()[0] for line in ax.lines if len(line.get_xdata())
    }
    assert shown == {"-": 1, "--": 0.5}
    with pytest.raises(ValueError, match="The names are: easy, hard"):
        plot_gap_against_time(comparison, "harder")


def test_time_against_n():
    comparison = three_backends(scaling=SCALING)
    lines, hollow = drawn(plot_time_against_n, comparison)
    np.testing.assert_allclose(lines["slow"], [[10, 2], [100, 20]])
    np.testing.assert_allclose(hollow, [[100, 20]])
    lines, _ = drawn(plot_time_against_n, comparison, step="A")
    np.testing.assert_allclose(lines["slow"], [[100, 300]])


def test_bad_requests_are_refused():
    with pytest.raises(ValueError, match="scaling=True"):
        plot_time_against_n(three_backends())
    with pytest.raises(ValueError, match="'B' or 'A'"):
        plot_time_against_n(three_backends(), step="C")
    with pytest.raises(ValueError, match="result of compare_backends"):
        plot_performance_profile(three_backends().to_frame())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "plot", [plot_accuracy_against_time, plot_gap_against_time, plot_time_against_n]
)
def test_a_plot_without_any_answer_says_so(plot):
    rows = [no_answer(r"$\oops$", "p")]
    ax = plot(comparison_of(rows, scaling=rows), ax=new_figure().add_subplot())
    ax.figure.savefig(io.BytesIO(), format="svg")
    assert ax.texts[0].get_text() == "No backend gave an answer."


def test_the_report_is_self_contained_and_escaped():
    failed = FitRow("broken", "error", message="<script>alert(1)</script>")
    comparison = three_backends(scaling=SCALING, fits=[failed])
    html = comparison_report(comparison, title="<b>mine</b>", notes="a note")
    assert "<script>alert" not in html
    assert "<b>mine" not in html
    assert re.findall(r'<img alt="[^"]*" src="(\w+):', html) == ["data"] * 5
    for text in comparison.recommendation, "abacus", "a note", "&lt;script&gt;":
        assert text in html
