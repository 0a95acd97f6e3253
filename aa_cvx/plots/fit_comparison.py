"""Several fits of one table, drawn over the best one."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from aa_cvx.analysis.sample import archetype_names
from aa_cvx.plots.polytope import draw_rows_in_a_plane, outline
from aa_cvx.plots.style import INK, PALE, axes_or_new, colors, legend_beside, literal, markers
from aa_cvx.quality.result import FitComparison


def plot_fit_comparison(
    comparison: FitComparison,
    X: Any,
    *,
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each fit's archetypes and their hull over those of the best fit.

    An archetype that differs from the best fit's is named, and a dotted line joins the two. More
    than two columns are projected as in `plot_polytope`, which can hide a difference.

    Parameters
    ----------
    comparison : FitComparison
        What `compare_fits` returned.
    X : array-like or sparse matrix of shape (n, d)
        The table on which they were compared.
    sample_weight : array-like of shape (n,), optional
        Sets the dots' areas. Rows of weight zero are not drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax = axes_or_new(ax, (8.4, 4.4))  # The legend has long lines.
    ax, project = draw_rows_in_a_plane(comparison.best, X, sample_weight=sample_weight, ax=ax)
    ax.collections[-1].set_color(PALE)
    best, standings = project(comparison.best.archetypes_), comparison.standings()
    label = "the global optimum" if comparison.is_global else "the best fit found"
    ax.fill(*outline(best).T, fill=False, edgecolor=INK, linewidth=1.6, zorder=3)
    ax.plot(*best.T, "D", color=INK, markersize=5, label=label, zorder=5)
    names, count = archetype_names(comparison.best), len(standings)
    for name, color, marker in zip(standings, colors(count), markers(count), strict=True):
        points, partners = project(comparison.fits[name].archetypes), comparison.partners(name)
        label = f"{literal(name, 24)}\n{standings[name]}"
        ax.fill(*outline(points).T, fill=False, edgecolor=color, linewidth=1, zorder=4)
        ax.plot(*points.T, marker, color=color, fillstyle="none", markersize=10, label=label)
        for j in comparison.differing(name):
            ax.plot(*np.transpose([points[j], best[partners[j]]]), ":", color=color)
            ax.annotate(names[j], points[j], (7, 7), textcoords="offset points", color=color)
    legend_beside(ax)
    return ax
