"""The evidence behind the two tests: the shuffled tables, and a feature against distance."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import ArrayLike

from aa_cvx._util.checks import Floats, as_count
from aa_cvx._util.errors import InputError
from aa_cvx.analysis.features import Labels, Numbers, columns_of, require_same_order
from aa_cvx.analysis.fitted_features import fitted_among
from aa_cvx.analysis.metric import entry_loss
from aa_cvx.analysis.profiles import distances_of_rows
from aa_cvx.analysis.sample import Sample, archetype_names, warn_of_entry_weights
from aa_cvx.analysis.significance import Significance, statistics_of
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.plots.curves import CURVE_SIZE
from aa_cvx.plots.rows import draw_dots, groups_of, rows_to_draw
from aa_cvx.plots.style import INK, MUTED, axes_or_new, colors, legend_beside, literal, wrapped


def plot_significance(
    significance: Significance, *, variance: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw the histogram of the shuffled tables' t-ratios, and a line at the data's.

    Parameters
    ----------
    significance : Significance
        The result of `significance`.
    variance : bool
        Draw the explained variance instead, as happens anyway where there is no t-ratio.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    statistics = list(statistics_of(significance).items())
    name, (observed, null, p_value, shuffled) = statistics[-1 if variance else 0]
    null = null[~np.isnan(null)]
    low, high = min([observed, *null]), max([observed, *null])
    margin = max(0.02 * (high - low), 1e-3)
    label = f"{shuffled.capitalize()} shuffled"
    ax = axes_or_new(ax, CURVE_SIZE)
    ax.hist(null, 50, range=(low - margin, high + margin), color=MUTED, label=label)
    ax.axvline(observed, color=INK, linewidth=2, label=f"The data, p = {p_value:.3g}")
    ax.set(xlabel=name, ylabel="Number of tables")
    ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    legend_beside(ax, title="Table")
    return ax


def plot_enrichment(
    model: ArchetypalAnalysis,
    X: Any,
    feature: Any,
    archetype: int | str = 0,
    *,
    n_bins: int = 10,
    sample_weight: ArrayLike | None = None,
    entry_weight: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a feature against the rows' distance from an archetype.

    The rows are cut by distance into bins of equal count. Numbers are drawn as dots, with each
    bin's mean and two standard errors. Labels are drawn as their shares of each bin. A feature that
    the fit has seen is marked so, and has no standard errors.

    Parameters
    ----------
    model : ArchetypalAnalysis
        A fitted model.
    X : array-like or sparse matrix of shape (n, d)
        The data, with a sample in each row.
    feature : Series, array-like of shape (n,), or any one column that `enrichment` takes
        The numbers or labels to draw, one for each row of X.
    archetype : int or str
        Its position from 0, or its name.
    n_bins : int
        With ten, the first bin holds the rows that `enrichment` calls near by default.
    sample_weight : array-like of shape (n,), optional
        Rows of weight zero are absent. The others count alike, as in `enrichment`.
    entry_weight : array-like that broadcasts to X, optional
        As in `enrichment`.
    names : sequence of str, optional
        The archetypes' names. By default, A1 to Ak.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    sample = Sample.of(X, sample_weight, model, entry_weight).well_observed()
    names = archetype_names(model, names)
    warn_of_entry_weights(model, entry_weight)
    position = _position(archetype, names)
    require_same_order(X, feature)
    columns = list(columns_of(feature, len(sample.weights), sample.present))
    if len(columns) != 1:
        raise InputError(f"feature must be one column, but has {len(columns):,}. Choose one.")
    distances = distances_of_rows(sample, model)[position]
    edges = np.quantile(distances, np.linspace(0, 1, as_count(n_bins, "n_bins") + 1)[1:-1])
    bins = np.searchsorted(edges, distances)

    ax = axes_or_new(ax, CURVE_SIZE)
    if is_fitted := bool(fitted_among(columns, feature, sample, model)[0]):
        ax.set_title("A fitted feature has a trend even in noise", fontsize="medium")
    if isinstance(columns[0], Numbers):
        _draw_numbers(ax, columns[0], distances, bins, with_errors=not is_fitted)
    else:
        _draw_shares(ax, columns[0], distances, bins)
    ax.set_xlabel(
        f"Distance from {literal(names[position])}" + ", as loss" * bool(entry_loss(model))
    )
    return ax


def _position(archetype: int | str, names: list[str]) -> int:
    if archetype in names:
        return names.index(str(archetype))
    if not isinstance(archetype, Integral) or not 0 <= archetype < len(names):
        raise InputError(
            f"archetype must be a position from 0 to {len(names) - 1} or a name such as "
            f"{names[0]!r}, but is {archetype!r}."
        )
    return int(archetype)


def _draw_numbers(
    ax: Axes, column: Numbers, distances: Floats, bins: np.ndarray, with_errors: bool
) -> None:
    points = np.column_stack([distances, column.as_array(len(distances))])
    known = np.isfinite(points[:, 1])
    if not known.any():
        raise InputError("feature has no values to draw.")
    rows = rows_to_draw(known * 1.0, None)
    draw_dots(ax, points[rows], rows, known * 1.0, None)
    groups = pd.DataFrame(points[known]).groupby(bins[known])
    x, y = groups.mean().to_numpy().T
    errors, label = (
        (2 * groups.sem()[1], "Mean ± 2 standard errors") if with_errors else (None, "Mean")
    )
    ax.errorbar(x, y, errors, fmt="o-", color=INK, label=label)
    ax.set_ylabel(wrapped(column.name, 30))
    legend_beside(ax, title="Bins of equal count")


def _draw_shares(ax: Axes, column: Labels, distances: Floats, bins: np.ndarray) -> None:
    known = column.codes >= 0
    if not known.any():
        raise InputError("feature has no values to draw.")
    groups = groups_of(pd.Series(pd.Categorical.from_codes(column.codes[known], column.levels)))
    has_label = groups.codes[:, None] == np.arange(len(groups.names))
    means = pd.DataFrame(np.column_stack([distances[known], has_label])).groupby(bins[known]).mean()
    x, *shares = means.to_numpy().T
    for name, share, color in zip(groups.names, shares, colors(len(shares)), strict=True):
        ax.plot(x, share, "o-", color=color, markersize=4, label=wrapped(name))
    ax.set(ylabel="Share of the rows", ylim=(-0.03, 1.03))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    legend_beside(ax, title=column.name or "Label")
