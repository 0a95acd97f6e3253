"""A comparison of backends as one self-contained HTML page."""

from collections.abc import Callable, Sequence
from statistics import median
from typing import Any

from aa_cvx.analysis.comparison import Comparison, summary
from aa_cvx.analysis.comparison.rows import SolveRow
from aa_cvx.analysis.comparison.summary import accuracy_text, figure, milliseconds
from aa_cvx.plots.comparison import (
    plot_accuracy_against_time,
    plot_performance_profile,
    plot_time_against_n,
)
from aa_cvx.plots.html import Picture, Section, Table, Verdict, page
from aa_cvx.plots.style import new_figure


def comparison_report(
    comparison: Comparison, *, title: str = "Backends compared", notes: Sequence[str] = ()
) -> str:
    """Return the tables and the plots as one HTML page, to be saved as UTF-8.

    Parameters
    ----------
    comparison : Comparison
    title : str
    notes : sequence of str
        Warnings to show at the top, as plain text.

    Returns
    -------
    str
    """
    plots, c = _plots(comparison), comparison
    header, *lines = summary.ranking_table(c.ranking, c.rows)
    ranking = Table(header, lines, summary.ranking_legend(c.time_limit))
    advice = Verdict(c.recommendation, c.best is not None)
    sections = [Section("Ranking", [advice, *(Verdict(n, False) for n in notes), ranking])]
    if c.fits:
        header, *lines = summary.fit_table(c.fits)
        sections.append(Section("Whole fits", [Table(header, lines, summary.fit_legend(c.fits))]))
    if failures := summary.failures([*c.rows, *c.scaling, *c.fits]):
        sections.append(Section("No answer", failures))
    sections += [
        Section("Plots", plots),
        Section("By problem", [_by_kind(c)]),
        Section("Every answer", [_every_answer(c)]),
        Section("Machine", [Table(["item", "value"], list(c.environment.items()))]),
    ]
    lead = (
        f"Every backend was given {c.description}. A raw answer is certified when its relative "
        "gap and its infeasibility are both within the accuracy, whatever the solver claims. "
        "Times are medians after a warm-up."
    )
    return page(title, sections, lead=lead)


def _plots(comparison: Comparison) -> list[Picture]:
    def picture(plot: Callable[..., Any], caption: str, **options: Any) -> Picture:
        canvas = new_figure((8.0, 4.4))
        plot(comparison, ax=canvas.add_subplot(), **options)
        return Picture(canvas, caption)

    pictures = [
        picture(
            plot_performance_profile,
            "Performance profile: the share of problems certified within τ times the fastest "
            "backend's time. Higher is better.",
        ),
        picture(
            plot_accuracy_against_time,
            "The error reached (relative gap or infeasibility) against time, as geometric means "
            "for each accuracy asked (dotted). Hollow: some answer was not certified.",
        ),
    ]
    if comparison.scaling:
        accuracy = accuracy_text(comparison.scaling[0].accuracy)
        rest = f"against the number of rows, at accuracy {accuracy}. Hollow: not certified."
        pictures += [picture(plot_time_against_n, f"The {s}-step {rest}", step=s) for s in "BA"]
    return pictures


def _by_kind(comparison: Comparison) -> Table:
    def cell(rows: list[SolveRow]) -> str:
        times = [row.time for row in rows if row.certified]
        return f"{len(times)}/{len(rows)}" + (f" · {milliseconds(median(times))}" if times else "")

    kinds = list(dict.fromkeys(row.kind for row in comparison.rows))
    lines = []
    for standing in comparison.ranking:
        own = [row for row in comparison.rows if row.backend == standing.backend]
        lines.append([standing.backend, *(cell([r for r in own if r.kind == k]) for k in kinds)])
    caption = "Certified answers, and the median time of those in milliseconds."
    return Table(["backend", *kinds], lines, caption)


def _every_answer(comparison: Comparison) -> Table:
    header = ["problem", "backend", "accuracy", "status", "certified", "gap", "infeasible"]
    header += ["Δ objective", "Δ point", "iterations", "solver", "CVXPY"]
    lines = [
        [
            *(row.problem, row.backend, accuracy_text(row.accuracy), row.status, row.certified),
            *(figure(value, ".1e") for value in (row.relative_gap, row.infeasibility)),
            *(figure(value, ".1e") for value in (row.objective_difference, row.point_difference)),
            figure(row.iterations, ","),
            milliseconds(row.solver_time),
            figure(1000 * row.overhead_time, ",.2f"),
        ]
        for row in comparison.rows
    ]
    caption = (
        f"The gap is relative, and Δ is the difference from {comparison.reference}. The last two "
        "columns are milliseconds inside the solver and outside it."
    )
    return Table(header, lines, caption)
