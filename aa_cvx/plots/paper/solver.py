"""The bias of the paper's Algorithm 1."""

import numpy as np
from matplotlib.figure import Figure

from aa_cvx.plots.paper.parts import Tables, two_panels, xy
from aa_cvx.plots.plane import BLUE, GREEN, ORANGE, draw_polygon
from aa_cvx.plots.style import INK, MUTED


def bias(tables: Tables) -> Figure:
    """Draw the excess objective against τ, and the fixed points of one problem."""
    figure, left, right = two_panels()
    table = tables["summary"]
    left.axvline(0.5, color=MUTED, linewidth=0.8, linestyle=":", label="the paper's τ")
    left.loglog(table.tau, table.largest_excess, "^-", color=ORANGE, label="Algorithm 1, worst")
    left.loglog(table.tau, table.mean_excess, "o-", color=BLUE, label="Algorithm 1, mean")
    left.loglog(table.tau, table.reference_gap, color=GREEN, label="projected gradient, worst gap")
    left.set(xlabel="τ", ylabel="objective above the minimum", title="The bias grows with τ")
    left.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 0.08), fontsize="small")

    parts = dict(list(tables["example"].groupby("role")))
    target, best, ends = xy(parts["target"]), xy(parts["minimiser"]), parts["fixed point"]
    draw_polygon(right, xy(parts["point"]))
    right.plot(*np.vstack([target, best]).T, color=GREEN, linewidth=1)
    right.plot(*target.T, "*", color=INK, markersize=10)
    right.annotate("target", target[0], xytext=(-8, -3), textcoords="offset points", ha="right")
    right.plot(*best.T, "s", color=GREEN, markersize=8, label="minimiser")
    right.plot(ends.x, ends.y, ".", color=BLUE, zorder=5, label="fixed points of Algorithm 1")
    for end in ends[ends.tau.isin([0.1, 0.5])].itertuples():
        right.annotate(
            f"τ = {end.tau:g}",
            (end.x, end.y),
            xytext=(0, 9),
            textcoords="offset points",
            ha="center",
            fontsize="small",
        )
    right.set(aspect="equal", title="One problem")
    right.legend(frameon=False, fontsize="small", loc="upper right", bbox_to_anchor=(1.05, 0.85))
    return figure
