"""Two views of the coefficients: the simplex plot and the stacked plot."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.optimize import isotonic_regression
from scipy.spatial.distance import pdist

from aa_cvx._util.checks import Floats, Indices, as_sample_weight
from aa_cvx.analysis.metric import column_scale
from aa_cvx.analysis.sample import archetype_names
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.plots.polytope import outline
from aa_cvx.plots.rows import (
    archetype_colors,
    as_labels,
    coefficients_of,
    draw_archetypes,
    draw_dots,
    groups_of,
    jitter,
    rows_to_draw,
)
from aa_cvx.plots.style import (
    INK,
    MUTED,
    Size,
    axes_or_new,
    legend_beside,
    literal,
    width_of,
    wrapped,
)

_MOST_BARS = 400
_NAME_WIDTH = 32
_LETTERS_PER_INCH, _LINE_HEIGHT = 12, 0.15


def plot_simplex(
    model: ArchetypalAnalysis,
    coefficients: ArrayLike | None = None,
    *,
    labels: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Put the archetypes on a circle, and each row at its mix of their places.

    With three archetypes this is the ternary plot, and loses nothing. With more, different mixes
    can land on one spot; similar archetypes are placed side by side to keep that rare.

    Parameters
    ----------
    model : ArchetypalAnalysis
        A fitted model.
    coefficients : array-like of shape (n, k), optional
        The mixes to draw, such as ``model.transform(X)``. By default, ``model.coefficients_``.
    labels : array-like of shape (n,), optional
        Categories or numbers that colour the rows.
    sample_weight : array-like of shape (n,), optional
        Sets the dots' areas. Rows of weight zero are not drawn.
    names : sequence of str, optional
        The archetypes' names. By default, A1 to Ak.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    mixes, names = coefficients_of(model, coefficients), archetype_names(model, names)
    weights, k = _row_weights(sample_weight, len(mixes)), len(names)
    rows, corners = rows_to_draw(weights, model), simplex_corners(model)

    ax = axes_or_new(ax)
    ax.fill(*outline(corners).T, fill=False, edgecolor=MUTED, linewidth=1)
    draw_dots(ax, simplex_points(mixes[rows], corners), rows, weights, labels)
    draw_archetypes(ax, corners, names)
    ax.margins(0.08)
    ax.set_aspect("equal" if k > 2 else "auto")
    ax.set_axis_off()
    return ax


def simplex_corners(model: ArchetypalAnalysis) -> Floats:
    """Return the archetypes' places on the unit circle, with similar ones side by side."""
    order = np.arange(k := len(model.archetypes_))
    if k > 3:
        distances = pdist(model.archetypes_ / column_scale(model))
        order = leaves_list(linkage(distances, "average", optimal_ordering=True))
    angles = (np.pi / 2 if k > 2 else np.pi) - 2 * np.pi * np.argsort(order) / k
    return np.column_stack([np.cos(angles), np.sin(angles)]).round(12)


def simplex_points(mixes: Floats, corners: Floats) -> Floats:
    """Return the rows' places among the corners. Rows that would lie on a line are spread out."""
    points = mixes @ corners
    if len(corners) <= 2:
        points[:, 1] = jitter(len(points))
    return points


def plot_coefficients(
    model: ArchetypalAnalysis,
    coefficients: ArrayLike | None = None,
    *,
    labels: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Stack each row's coefficients in a bar, with the rows sorted by their main archetype.

    Of more than 400 rows, neighbours are averaged into one bar, so each colour's area is still
    that archetype's share of the whole.

    Parameters
    ----------
    model : ArchetypalAnalysis
        A fitted model.
    coefficients : array-like of shape (n, k), optional
        The mixes to draw, such as ``model.transform(X)``. By default, ``model.coefficients_``.
    labels : array-like of shape (n,), optional
        Categories that group the rows. Numbers with many values are grouped by quartile.
    sample_weight : array-like of shape (n,), optional
        Sets the bars' widths.
    names : sequence of str, optional
        The archetypes' names. By default, A1 to Ak.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    mixes, names = coefficients_of(model, coefficients), archetype_names(model, names)
    weights = _row_weights(sample_weight, len(mixes))
    present = np.flatnonzero(weights)
    series = None if labels is None else as_labels(labels, len(mixes)).iloc[present]
    groups = None if series is None else groups_of(series)
    codes = np.zeros(len(present), np.intp)
    if groups:
        codes = np.where(groups.codes < 0, len(groups.names), groups.codes)
    main = mixes.argmax(axis=1)[present]
    kinds = codes * len(names) + main
    order = np.argsort(2 * kinds - mixes[present, main], kind="stable")  # The purest come first.
    rows, codes = present[order], codes[order]
    shares = weights[rows] / weights.sum()

    firsts = _bar_starts(shares, kinds[order])
    widths = np.add.reduceat(shares, firsts)
    bars = sparse.csr_array((shares, rows, np.append(firsts, len(rows))), (len(firsts), len(mixes)))
    heights = bars @ mixes / widths[:, None]
    edges = np.concatenate([[0], widths.cumsum()])

    ax = axes_or_new(ax, stack_size(series))
    palette = archetype_colors(len(names), series)
    bands = ax.stackplot(
        edges, np.vstack([heights, heights[-1]]).T, step="post", colors=palette, lw=0
    )
    legend_beside(ax, bands[::-1], [wrapped(name) for name in reversed(names)], "Archetype")
    ax.set(xlim=(0, 1), ylim=(0, 1), ylabel="Coefficient")
    if groups:
        _mark_groups(ax, np.bincount(codes, shares).astype(float), [*groups.names, groups.rest])
    else:
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    by = "" if series is None else f"{literal(series.name or 'label', 24)},\nthen by "
    ax.set_xlabel(f"{len(present):,} rows, sorted by {by}their main archetype")
    return ax


def stack_size(labels: pd.Series | None) -> Size:
    """Return the inches for the stacked plot, with room for the groups' names to stand upright."""
    names = [] if labels is None else groups_of(labels).names
    return 8.4, 3.6 + min(max(map(len, names), default=0), _NAME_WIDTH) / 16


def _row_weights(sample_weight: ArrayLike | None, n_rows: int) -> Floats:
    weights = as_sample_weight(sample_weight, n_rows)
    return np.ones(n_rows) if weights is None else weights


def _bar_starts(shares: Floats, kinds: Indices) -> Indices:
    """Cut sorted rows into bars of about equal weight, never joining rows of different kinds."""
    if len(shares) <= _MOST_BARS:
        return np.arange(len(shares))
    bars = np.floor((shares.cumsum() - shares) * _MOST_BARS)
    return np.flatnonzero((np.diff(bars, prepend=-1) > 0) | (np.diff(kinds, prepend=-1) > 0))


def _mark_groups(ax: Axes, widths: Floats, names: list[str]) -> None:
    """Divide the groups by lines, and name them; upright if need be, and never over each other."""
    ends, texts = widths.cumsum(), [literal(name, _NAME_WIDTH) for name in names[: len(widths)]]
    ax.vlines(ends[:-1], 0, 1, color="white", linewidth=2.5)
    ax.vlines(ends[:-1], 0, 1, color=INK, linewidth=0.8)
    middles, inches = ends - widths / 2, 0.65 * width_of(ax)
    if all(
        len(text) <= _LETTERS_PER_INCH * inches * w for text, w in zip(texts, widths, strict=True)
    ):
        ax.set_xticks(middles, texts)
        return
    # The nearest places that are a line of text apart, each joined to its group by a stroke.
    steps = np.arange(len(texts)) * min(_LINE_HEIGHT / inches, 1 / len(texts))
    places = np.clip(isotonic_regression(middles - steps).x, 0, 1 - steps[-1]) + steps
    ax.set_xticks(places, texts, rotation=90, size="small")
    ax.tick_params(axis="x", length=0, pad=14)
    for middle, place in zip(middles, places, strict=True):
        stroke = {"arrowstyle": "-", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0}
        end = ("data", "offset points")
        ax.annotate("", (middle, 0), (place, -12), textcoords=end, arrowprops=stroke)
