"""The disagreement between a backend and the reference solver, step by step."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from aa_cvx._util.checks import Floats
from aa_cvx._util.errors import InputError
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.plots.style import INK, MUTED, VIOLET, axes_or_new, colors, legend_beside

# Figures below this share of the objective are rounding, and are drawn at that height.
_FLOOR = 1e-16


def plot_cross_check(model: ArchetypalAnalysis, *, ax: Axes | None = None) -> Axes:
    """Draw each step's duality gap, its limit, and the size of the disagreement with the reference.

    All are shares of the final objective, and anything below 1e-16 is drawn at that height. A
    triangle marks by how much the backend's own answer is too high, where it misses.

    Parameters
    ----------
    model : ArchetypalAnalysis
        Fitted with ``cross_check="all"``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    steps = getattr(getattr(model, "cross_check_", None), "steps", None)
    if not steps:
        raise InputError("This model has no record of its steps. Fit it with cross_check='all'.")
    number, size = np.arange(len(steps)), abs(model.objective_) or 1.0
    verdicts, ax = steps.verdicts, axes_or_new(ax, (7.6, 4.0))

    def draw(values: Floats, rows: Any, marker: str, label: str, **style: Any) -> None:
        if (rows := rows & ~np.isnan(values)).any():
            shares = np.maximum(np.abs(values[rows]) / size, _FLOOR)
            style.setdefault("markersize", 5)
            ax.plot(number[rows], shares, marker, label=label, **style)

    draw(steps.limit, True, "_", "gap asked for", color=MUTED)
    for rows, name, color in zip((steps.is_b_step, ~steps.is_b_step), "BA", colors(2), strict=True):
        draw(steps.gap, rows, "o", f"{name}-step: gap", color=color, fillstyle="none")
        draw(steps.disagreement, rows, ".", f"{name}-step: disagreement", color=color)
    for verdict, marker in ("disagrees", "x"), ("inconclusive", "+"):
        draw(steps.disagreement, verdicts == verdict, marker, verdict, color=INK, markersize=8)
    if steps.backend_excess is not None:
        label = "the backend's own\nanswer misses"
        draw(steps.backend_excess, steps.backend_misses, "^", label, color=VIOLET, fillstyle="none")
    verdict = "disagrees" if "disagrees" in verdicts else "agrees"
    count = np.count_nonzero(verdicts == verdict)
    title = f"The reference {verdict} on {count} of {len(steps)} steps"
    if n_misses := np.count_nonzero(steps.backend_misses):
        title += f"\nWithout our help, the backend is wrong or inexact on {n_misses}"
    ax.set_title(title)
    ax.set(xlabel="step", ylabel="share of the final objective", yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_beside(ax)
    return ax
