"""A comparison of backends as one self-contained HTML page."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from statistics import median
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D

from aa_cvx._util.description import Grid, Heading
from aa_cvx.compare import Comparison
from aa_cvx.compare.ranking import accuracies_of, accuracy_text
from aa_cvx.compare.rows import SolveRow
from aa_cvx.compare.summary import milliseconds, number_text, ranking_table
from aa_cvx.plots.blocks import Choice, Interactive, PageBlock, Picture, script_data, svg_uri
from aa_cvx.plots.comparison import (
    backend_styles,
    plot_accuracy_against_time,
    plot_gap_against_time,
    plot_performance_profile,
    plot_time_against_n,
    slowest_problem,
)
from aa_cvx.plots.html import as_warnings, data_section, described, page
from aa_cvx.plots.style import new_figure, one_line

_KINDS_IN_A_TABLE = 6


def comparison_report(
    comparison: Comparison,
    *,
    title: str = "Backends compared",
    notes: Sequence[str] = (),
    reading_notes: Sequence[str] = (),
) -> str:
    """Return the tables and the plots as one HTML page, to be saved as UTF-8.

    Parameters
    ----------
    comparison : Comparison
        The result of `compare_backends` or of another comparison.
    title : str
        The page's title.
    notes : sequence of str
        Warnings to show at the top, as plain text.
    reading_notes : sequence of str
        Notes on how the data was read and prepared. They stand lower down.

    Returns
    -------
    str
        A page of at most 8 MB that loads nothing. Its legends switch backends on and off, and a
        control picks the accuracy of the ranking and the profile.
    """
    plots = _plots(comparison)  # First, as it refuses what is no comparison.
    advice, scope, *findings = described(comparison)
    rankings = _rankings(comparison)
    findings = [b for b in findings if not any(b in own for own in rankings.options.values())]
    machine = Grid(["item", "value"], list(comparison.environment.items()))
    blocks: list[PageBlock] = [Heading("Ranking"), advice, *as_warnings(notes), scope, rankings]
    blocks += [*findings, Heading("Plots"), *plots]
    blocks += [Heading("By problem"), *_by_kind(comparison)]
    blocks += data_section(reading_notes)
    blocks += [Heading("Machine"), machine]
    blocks += [Heading("Every answer"), *_every_answer(comparison)]
    lead = (
        "Every backend was given the same problems. A raw answer is certified when its relative "
        "gap and its infeasibility are both within the accuracy, whatever the solver claims. "
        "Times are medians after a warm-up."
    )
    return page(title, blocks, lead=lead)


def _rankings(comparison: Comparison) -> Choice:
    options: dict[str, list[PageBlock]] = {}
    for asked in accuracies_of(comparison.rows):
        caption = (
            f"Performance profile at accuracy {accuracy_text(asked)}: the share of problems "
            "certified within τ times the time of the fastest backend, shown or not. Higher is "
            "better."
        )
        options[accuracy_text(asked)] = [
            ranking_table(comparison.ranking_at(asked), comparison.best_at(asked)),
            _chart(comparison, plot_performance_profile, caption, accuracy=asked),
        ]
    return Choice("Accuracy", options, chosen=list(options)[len(options) // 2])


def _plots(comparison: Comparison) -> list[Interactive]:
    chart = partial(_chart, comparison)
    charts = [
        chart(
            plot_accuracy_against_time,
            "The error reached (relative gap or infeasibility) against time, as geometric means "
            "for each accuracy asked (dotted). Hollow: some answer was not certified.",
        ),
        chart(
            plot_gap_against_time,
            "The gap against time on the problem that took longest, "
            f"{one_line(slowest_problem(comparison))}, with a point for each accuracy. Hollow: not "
            "certified." + (" Dashed: from a warm start." if comparison.warm else ""),
        ),
    ]
    if comparison.scaling:
        accuracy = accuracy_text(comparison.scaling[0].accuracy)
        rest = f"against the number of rows, at accuracy {accuracy}. Hollow: not certified."
        charts += [chart(plot_time_against_n, f"The {s}-step {rest}", step=s) for s in "BA"]
    return charts


def _chart(
    comparison: Comparison, plot: Callable[..., Axes], caption: str, **options: Any
) -> Interactive:
    """Draw a still plot, and give its lines to ``scripts/backends.js`` to draw again."""
    figure, styles = new_figure((8.0, 4.4)), backend_styles(comparison)
    ax = plot(comparison, ax=figure.add_subplot(), **options)
    colors = [style["color"] for style in styles.values()]
    data = {
        "caption": caption,
        "backends": [
            {"name": one_line(name), "color": style["color"], "marker": style["marker"]}
            for name, style in styles.items()
        ],
        "x": _axis(ax.xaxis),
        "y": _axis(ax.yaxis),
        "lines": [
            {"backend": colors.index(line.get_color()), **_line(line)}
            for line in ax.lines
            if line.get_color() in colors
        ],
        "levels": [_line(line)["y"][0] for line in ax.lines if line.get_linestyle() == ":"],
    }
    return Interactive("backends", script_data(data), Picture(svg_uri(figure), caption))


def _axis(axis: Axis) -> dict[str, Any]:
    return {
        "title": axis.get_label_text(),
        "scale": axis.get_scale(),
        "range": axis.get_view_interval(),
        "ticks": axis.get_majorticklocs(),
    }


def _line(line: Line2D) -> dict[str, Any]:
    points = np.asarray(line.get_xydata())
    x, y = points[np.isfinite(points).all(axis=1)].T
    return {
        "x": x,
        "y": y,
        "steps": line.get_drawstyle() != "default",
        "warm": line.get_linestyle() == "--",
        "hollow": line.get_markerfacecolor() == "white",
        "alpha": line.get_alpha() or 1,
    }


def _by_kind(comparison: Comparison) -> list[str | Grid]:
    def cell(backend: str, kind: str) -> str:
        rows = [row for row in comparison.rows if (row.backend, row.kind) == (backend, kind)]
        times = [row.time for row in rows if row.certified]
        return f"{len(times)}/{len(rows)}" + (f" · {milliseconds(median(times))}" if times else "")

    blocks: list[str | Grid] = [
        "Certified answers at all the accuracies together, and their median time in milliseconds."
    ]
    kinds = list(dict.fromkeys(row.kind for row in comparison.rows))
    for first in range(0, len(kinds), _KINDS_IN_A_TABLE):
        shown = kinds[first : first + _KINDS_IN_A_TABLE]
        lines = [
            [s.backend, *(cell(s.backend, kind) for kind in shown)] for s in comparison.ranking
        ]
        blocks.append(Grid(["backend", *shown], lines))
    return blocks


def _every_answer(comparison: Comparison) -> list[str | Grid]:
    def line(row: SolveRow) -> list[Any]:
        errors = row.relative_gap, row.infeasibility, row.objective_difference, row.point_difference
        return [
            *(row.backend, accuracy_text(row.accuracy), row.status),
            "near miss" if row.near_miss else row.certified,
            *(number_text(value, ".2e") for value in errors),
            number_text(row.iterations, ","),
            *(number_text(1000 * time, ",.2f") for time in (row.solver_time, row.overhead_time)),
        ]

    header = ["asked", "status", "certified", "gap", "infeas.", "Δf", "Δpoint", "iter."]
    blocks: list[str | Grid] = [
        f"The gap is relative. Δf and Δpoint are the differences from {comparison.reference} in "
        "the objective and in the fitted point. The last two columns are milliseconds inside the "
        "solver and outside it."
    ]
    for problem in dict.fromkeys(row.problem for row in comparison.rows):
        lines = [line(row) for row in comparison.rows if row.problem == problem]
        blocks.append(Grid([problem, *header, "solver", "outside"], lines))
    return blocks
