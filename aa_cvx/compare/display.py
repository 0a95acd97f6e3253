"""A comparison, as a notebook shows it."""

from typing import TYPE_CHECKING

from aa_cvx._util.display import Grid, card
from aa_cvx.compare import summary

if TYPE_CHECKING:
    from aa_cvx.compare.result import Comparison


def of_comparison(comparison: "Comparison") -> str:
    """Show the recommendation, and then the tables of the printed summary."""
    rows, warm, fits = comparison.rows, comparison.warm, comparison.fits
    ranking, limit = comparison.ranking, comparison.time_limit
    best = [place for place, standing in enumerate(ranking) if standing.backend == comparison.best]
    caption = f"The backends' raw answers to {comparison.description}:"
    parts: list[Grid | str] = [
        Grid(summary.ranking_table(ranking, rows), caption, bold=best),
        summary.ranking_legend(rows, limit),
    ]
    if warm:
        table = summary.warm_table(rows, warm, limit)
        parts += [Grid(table, "Warm starts beside cold ones:"), summary.WARM_LEGEND]
    if fits:
        table = summary.fit_table(fits)
        parts += [Grid(table, "Whole fits from one start:", left=2), summary.fit_legend(fits)]
    if failures := comparison._failures:
        parts.append(Grid([["failures"], *([failure] for failure in failures)]))
    return card(comparison.recommendation, bool(best), *parts)
