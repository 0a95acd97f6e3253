"""What the paper's figures share."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aa_cvx._util.checks import Floats
from aa_cvx.plots.plane import draw_hull, draw_polygon, draw_samples
from aa_cvx.plots.style import axes_or_new, new_figure

Tables = dict[str, pd.DataFrame]


def two_panels(ratios: tuple[float, float] = (1, 1)) -> tuple[Figure, Axes, Axes]:
    """Make a wide figure with a left and a right panel."""
    figure = new_figure((9.5, 3.9))
    left, right = map(axes_or_new, figure.subplots(1, 2, width_ratios=ratios))
    return figure, left, right


def xy(table: pd.DataFrame) -> Floats:
    """Return the points of a table."""
    return table[["x", "y"]].to_numpy()


def draw_fit(ax: Axes, sample: pd.DataFrame, triangle: pd.DataFrame) -> None:
    """Draw a sample, its hull and its archetypes."""
    draw_samples(ax, xy(sample))
    draw_hull(ax, xy(sample))
    draw_polygon(ax, xy(triangle))
