"""Dots and polygons in the plane, in the colours that the teaching pictures share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from aa_cvx._util.checks import Floats
from aa_cvx.plots.style import MUTED, colors
from aa_cvx.theory.geometry import polygon_corners

BLUE, ORANGE, GREEN, RED = colors(4)


def draw_samples(ax: Axes, points: Floats, **style: Any) -> None:
    """Draw dots whose size suits their number, on equal scales."""
    count = len(points)
    defaults = {"s": np.clip(300 / np.sqrt(count), 1, 30), "color": BLUE, "linewidths": 0}
    defaults |= {"alpha": np.clip(30 / np.sqrt(count), 0.25, 0.8), "rasterized": count > 1000}
    ax.scatter(*points.T, **defaults | style)
    ax.set_aspect("equal")


def draw_hull(ax: Axes, points: ArrayLike, **style: Any) -> None:
    """Outline the convex hull of some data."""
    corners = polygon_corners(points)
    defaults: dict[str, Any] = {"color": MUTED, "linewidth": 1, "linestyle": "--"}
    ax.plot(*np.vstack([corners, corners[:1]]).T, **defaults | style)


def draw_polygon(ax: Axes, points: ArrayLike, *, size: float = 30, **style: Any) -> None:
    """Draw archetypes as diamonds, with their hull."""
    ax.fill(*polygon_corners(points).T, color=RED, alpha=0.1, linewidth=0)
    draw_hull(ax, points, color=RED, linewidth=1.5, linestyle="-", **style)
    x, y = np.transpose(points)
    ax.scatter(x, y, s=size, marker="D", color=RED, linewidths=0, zorder=4)
