"""Figures of the uniform disk."""

import numpy as np
from matplotlib.figure import Figure

from aa_cvx.plots.paper.parts import Tables, draw_fit, two_panels
from aa_cvx.plots.plane import BLUE, ORANGE, RED
from aa_cvx.plots.style import INK, MUTED


def angles(tables: Tables) -> Figure:
    """Draw the mean angles against n, and the triangle of the largest sample."""
    figure, left, right = two_panels((1.4, 1))
    means = tables["angles"]
    left.axhline(60, color=MUTED, linewidth=0.8)
    left.semilogx(means.n, means.largest, color=ORANGE, label="largest")
    left.semilogx(means.n, means.smallest, color=BLUE, label="smallest")
    left.set(xlabel="n", ylabel="mean angle (degrees)", title="The triangle becomes equilateral")
    left.legend(frameon=False)
    draw_fit(right, tables["sample"], tables["triangle"])
    right.set_title(f"n = {len(tables['sample']):,}")
    return figure


def optimum(tables: Tables) -> Figure:
    """Draw the function I, and how far the fits and the proved optima are from its closed form."""
    figure, left, right = two_panels()
    left.plot(tables["integral"].angle, tables["integral"].I, color=BLUE)
    left.set_xticks(np.linspace(0, np.pi, 5), ["0", "π/4", "π/2", "3π/4", "π"])
    left.set(xlabel="angle θ", ylabel="I(θ)", title="The cost of one chord")
    table = tables["objective"]
    right.axhline(0, color=INK, linewidth=1)
    for where, color in ("population", RED), ("sample", BLUE):
        fit, best = (
            100 * (table[f"{which}_on_{where}"] / table.closed_form - 1)
            for which in ("fit", "optimum")
        )
        right.plot(table.k, fit, "x", color=color, label=f"fit, on the {where}")
        label = f"proved optimum, on the {where}"
        right.plot(table.k, best, "o", color=color, fillstyle="none", markersize=9, label=label)
    right.set(xlabel="k", ylabel="F² above k·I(2π/k), in %", title="The least objective")
    right.margins(y=0.1)
    right.legend(frameon=False, fontsize="small")
    return figure


def rate(tables: Tables) -> Figure:
    """Draw the excess beside the paper's rate, and the distance to the limit."""
    figure, left, right = two_panels()
    means, fits = tables["means"], tables["fits"]
    for ax, column in (left, "excess_F"), (right, "distance"):
        ax.loglog(fits.n, fits[column], ".", color=BLUE, alpha=0.2, label="one sample")
        ax.loglog(means.n, means[column], "o-", color=BLUE, label="mean")
    scaled = means.bound * means.excess_F[0] / means.bound[0]
    left.loglog(means.n, scaled, "--", color=INK, label="(log n / n)^(1/2), scaled to meet it")
    left.set(xlabel="n", ylabel=r"$F_\mu(A_n) - F_\mu(A_\star)$", title="Excess objective")
    right.set(xlabel="n", ylabel=r"$d_{2,\infty}$", title="Distance to a regular triangle")
    left.legend(frameon=False, loc="lower left")
    return figure
