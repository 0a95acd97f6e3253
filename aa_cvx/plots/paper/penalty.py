"""Figures of the variance penalty."""

import numpy as np
from matplotlib.figure import Figure

from aa_cvx.plots.paper.parts import Tables, draw_fit, two_panels, xy
from aa_cvx.plots.plane import BLUE, draw_polygon, draw_samples
from aa_cvx.plots.style import INK, MUTED, axes_or_new, colors, new_figure

_INSET_DOTS = 2000


def area_against_alpha(tables: Tables) -> Figure:
    """Draw the fit at α = 0, and the area against α with some of its triangles."""
    figure, left, right = two_panels((1, 1.7))
    sample, path, population = tables["sample"], tables["path"], tables["population"]
    triangles = dict(list(tables["triangles"].groupby("alpha")))
    draw_fit(left, sample, triangles[0])
    left.set_title(f"α = 0: area {tables['unpenalised'].area[0]:.1f}")

    right.plot(path.alpha, path.area, ".-", color=BLUE, label=f"{len(sample):,} samples")
    label = "best regular triangle of the population"
    right.plot(population.alpha, population.area, "o", color=INK, fillstyle="none", label=label)
    right.set(xlabel="α", ylabel="area", ylim=(0, None))
    right.legend(frameon=False, loc="upper right", fontsize="small")
    reach = 1.1 * np.linalg.norm(xy(triangles[path.alpha[0]]), axis=1).max()
    for position, alpha in enumerate(population.alpha):
        inset = right.inset_axes((0.13 + 0.175 * position, 0.42, 0.16, 0.3))
        draw_samples(inset, xy(sample)[:_INSET_DOTS], s=1, alpha=0.3)
        draw_polygon(inset, xy(triangles[alpha]), size=0)
        inset.plot(0, 0, ".", color=INK, markersize=3)
        inset.set(xlim=(-reach, reach), ylim=(-reach, reach), xticks=[], yticks=[])
        inset.set_title(f"α = {alpha:g}", fontsize="small")
        inset.spines[:].set_color(MUTED)
    return figure


def divergence(tables: Tables) -> Figure:
    """Draw the area against n for each α, with the limits that exist."""
    figure = new_figure((6.4, 3.9))
    ax, groups = axes_or_new(figure.subplots()), tables["means"].groupby("alpha")
    for (alpha, means), color in zip(groups, colors(groups.ngroups), strict=True):
        fits = tables["fits"][tables["fits"].alpha == alpha]
        ax.semilogx(fits.n, fits.area, ".", color=color, alpha=0.25)
        ax.semilogx(means.n, means.area, "o-", color=color, label=f"α = {alpha:g}")
    sizes = tables["means"].n
    ax.hlines(tables["limits"].area, sizes.min(), sizes.max(), INK, "dotted", label="limit")
    ax.set(xlabel="n", ylabel="area", title="Normal data: only a penalty gives a limit")
    ax.legend(frameon=False)
    return figure
