"""Two curves: the objective against the iteration, and the evidence against k."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from sklearn.utils.validation import check_is_fitted

from aa_cvx._util.errors import InputError
from aa_cvx.analysis import Selection
from aa_cvx.analysis.credit import last_descent_of
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.plots.style import INK, MUTED, axes_or_new, colors, legend_beside

CURVE_SIZE = (7.2, 3.6)


def plot_convergence(model: ArchetypalAnalysis, *, ax: Axes | None = None) -> Axes:
    """Draw how far the objective was above its final value, on the whole way and by solver.

    The way begins at the winning start and goes through the swaps that led on. On a subsample the
    line is dotted, and gives that subsample's objective, which can lie below the final one. The
    scale is logarithmic beyond the certificate's threshold, and linear within it.

    Parameters
    ----------
    model : ArchetypalAnalysis
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_is_fitted(model)
    if not getattr(model, "history_", None):
        raise InputError("This model keeps no history; plot the convergence of a fresh fit.")
    excess = np.array([step.objective for step in model.history_]) - model.objective_
    threshold = model.certificate_.threshold or 1e-16
    decade = 10 ** np.floor(np.log10(threshold))

    ax = axes_or_new(ax, CURVE_SIZE)
    ax.set_yscale("symlog", linthresh=decade, linscale=0.6)
    legs, searcher = (model.search_.legs, model.search_.solver) if model.search_ else ((), "")
    way = [np.array(leg.objectives) - model.objective_ for leg in legs]
    firsts = 1 + np.cumsum([0, *map(len, way)])
    search_colour, last_colour = colors(2)

    def draw(first: int, values: Any, label: str, **style: Any) -> None:
        is_new = label not in ax.get_legend_handles_labels()[1]
        marker = "." if firsts[-1] + len(excess) <= 150 else ""
        steps = first + np.arange(len(values))
        ax.plot(
            steps, values, marker=marker, clip_on=False, label=label if is_new else "_", **style
        )

    draw(
        firsts[-1],
        excess,
        f"{last_descent_of(model).backend}: last descent",
        color=last_colour,
        zorder=3,
    )
    ax.axhline(threshold, color=MUTED, linestyle="--", label="Certificate's threshold")
    for leg, first, values in zip(legs, firsts, way, strict=False):
        is_sample = leg.n_rows < legs[-1].n_rows
        label = f"{searcher}: search" + (", on a subsample" if is_sample else "")
        draw(first, values, label, color=search_colour, linestyle=":" if is_sample else "-")
        if leg.kind == "swap":
            draw(first, values[:1], "A swap", color=INK, linestyle="", markersize=10)
    everything = np.concatenate([*way, excess])
    lowest = 3 * everything.min() if everything.min() < -threshold else 0
    ax.set(xlabel="Iteration", ylim=(lowest, 3 * max(everything.max(), 10 * threshold)))
    ax.set_ylabel("Objective above its final value")
    ax.set_title(
        f"{'Certified' if model.converged_ else 'Not certified'} at {model.objective_:.8g}",
        loc="left",
        fontsize="medium",
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    legend_beside(ax)
    return ax


def plot_selection(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """Draw the explained variance, its PCA ceiling, the held-out fit and the stability against k.

    Parameters
    ----------
    selection : Selection
        From `select_k`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(selection, Selection):
        raise InputError(f"selection must come from select_k, but is a {type(selection).__name__}.")
    ks, held_out = selection.ks, 1 - selection.held_out_error
    ax = axes_or_new(ax, CURVE_SIZE)
    if not np.isnan(selection.pca_ceiling).all():
        ax.plot(ks, selection.pca_ceiling, "_-", color=MUTED, label="PCA ceiling")
    explained = f"Explained {selection.measure}"
    ax.plot(ks, selection.explained_variance_ratio, "o-", color=INK, label=explained)
    ax.plot(ks, held_out, "s--", color=INK, mfc="white", ms=4, label="Explained on held-out rows")
    margin = selection.held_out_standard_error
    ax.fill_between(ks, held_out - margin, held_out + margin, color=INK, alpha=0.15, linewidth=0)
    ax.plot(ks, selection.stability, "^:", color=MUTED, label="Stability")
    if not selection.converged.all():
        failed = ~selection.converged
        ax.plot(ks[failed], held_out[failed], "x", color=INK, markersize=10, label="Not certified")
    verdict = "Suggested" if selection.is_clear else "Weakly suggested"
    label = f"{verdict}: k = {selection.suggested_k}"
    ax.axvline(selection.suggested_k, color=INK, linewidth=0.8, zorder=0, label=label)
    ax.set(xlabel="Number of archetypes, k", ylim=(min(0, held_out.min()) - 0.03, 1.03))
    ax.xaxis.set_major_locator(MaxNLocator(min(len(ks) + 1, 15), integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    legend_beside(ax, title="Measure")
    return ax
