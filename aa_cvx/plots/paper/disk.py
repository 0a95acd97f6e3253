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
    """Draw the function I, and fitted objectives on its closed form."""
    figure, left, right = two_panels()
    left.plot(tables["integral"].angle, tables["integral"].I, color=BLUE)
    left.set_xticks(np.linspace(0, np.pi, 5), ["0", "π/4", "π/2", "3π/4", "π"])
    left.set(xlabel="angle θ", ylabel="I(θ)", title="The cost of one chord")
    table = tables["objective"]
    right.semilogy(table.k, table.closed_form, color=INK, linewidth=1, label="k·I(2π/k)")
    right.plot(table.k, table.fit_on_sample, "o", color=BLUE, label="fit, on its sample")
    right.plot(table.k, table.fit_on_population, "x", color=RED, label="fit, on the population")
    right.set(xlabel="k", ylabel="F²", title="The least objective")
    right.legend(frameon=False)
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
