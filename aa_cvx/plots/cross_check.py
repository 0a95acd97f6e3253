"""The disagreement between a backend and the reference solver, step by step."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from aa_cvx._util.errors import InputError
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.plots.style import INK, MUTED, axes_or_new, colors, legend_beside

# Figures below this share of the objective are rounding, and are drawn at that height.
_FLOOR = 1e-16


def plot_cross_check(model: ArchetypalAnalysis, *, ax: Axes | None = None) -> Axes:
    """Draw each step's duality gap, its limit, and the size of the disagreement with the reference.

    Parameters
    ----------
    model : ArchetypalAnalysis
        Fitted with ``cross_check="all"``.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    steps = getattr(getattr(model, "cross_check_", None), "steps", None)
    if not steps:
        raise InputError("This model has no record of its steps. Fit it with cross_check='all'.")
    number, size = np.arange(len(steps)), abs(model.objective_) or 1.0

    def share(values: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(values) / size, _FLOOR)

    ax = axes_or_new(ax, (7.6, 3.8))
    ax.plot(number, share(steps.limit), "_", color=MUTED, label="Gap asked for")
    for rows, name, color in zip((steps.is_b_step, ~steps.is_b_step), "BA", colors(2), strict=True):
        style: dict = {"color": color, "linestyle": "", "markersize": 5}
        gaps, differences = share(steps.gap[rows]), share(steps.disagreement[rows])
        ax.plot(
            number[rows], gaps, marker="o", fillstyle="none", label=f"{name}-step: gap", **style
        )
        ax.plot(number[rows], differences, marker=".", label=f"{name}-step: disagreement", **style)
    if (failed := steps.disagrees).any():
        heights = share(steps.disagreement[failed])
        ax.plot(number[failed], heights, "x", color=INK, markersize=9, label="Beyond the limit")
    ax.set(xlabel="Step", ylabel="Share of the final objective", yscale="log")
    verdict = f"disagrees on {failed.sum()} of" if failed.any() else "agrees on all"
    checked = np.count_nonzero(~np.isnan(steps.disagreement))
    ax.set_title(f"The reference {verdict} {checked} checked steps", loc="left", fontsize="medium")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_beside(ax)
    return ax
