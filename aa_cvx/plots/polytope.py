"""The data with the archetypes' polytope."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull, QhullError
from sklearn.utils.extmath import randomized_svd

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.analysis import Bootstrap
from aa_cvx.analysis.metric import column_scale, completed
from aa_cvx.analysis.sample import Sample, archetype_names, column_names, require_results_of
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.plots.rows import draw_archetypes, draw_dots, jitter, rows_to_draw
from aa_cvx.plots.style import INK, MUTED, axes_or_new, literal

_MOST_DENSE_VALUES = 2**23
_MOST_ARCHETYPES_WITH_INNER_EDGES = 6


def plot_polytope(
    model: ArchetypalAnalysis,
    X: Any,
    *,
    labels: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    bootstrap: Bootstrap | None = None,
    names: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the rows, the archetypes and the outline of their convex hull.

    One or two columns are drawn in their own units. More are projected onto the first two
    principal components, which follow the model's scaling and the weights. A gap is drawn at
    its value in the row's mix.

    Parameters
    ----------
    model : ArchetypalAnalysis
        A fitted model.
    X : array-like or sparse matrix of shape (n, d)
        Of more than 30,000 rows a seeded sample is drawn, and the plot says so.
    labels : array-like of shape (n,), optional
        Categories or numbers that colour the rows.
    sample_weight : array-like of shape (n,), optional
        Sets the dots' areas. Rows of weight zero are not drawn.
    bootstrap : Bootstrap, optional
        Its replicates are drawn as small crosses.
    names, columns : sequence of str, optional
        The names of the archetypes (A1 to Ak by default) and of the columns (the model's).
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax, project = draw_rows_in_a_plane(model, X, labels, sample_weight, columns, ax)
    corners, d = project(model.archetypes_), model.archetypes_.shape[1]
    if bootstrap is not None:
        require_results_of(model, bootstrap=bootstrap)
        x, y = project(bootstrap.replicates.reshape(-1, d)).T
        ax.scatter(x, y, s=12, marker="+", color=INK, alpha=0.4, linewidths=0.6, zorder=3)
    if d > 2 and len(corners) <= _MOST_ARCHETYPES_WITH_INNER_EDGES:
        edges = [np.array(pair) for pair in combinations(corners, 2)]
        ax.add_collection(LineCollection(edges, colors=MUTED, linewidths=0.7, linestyles=":"))
    ax.fill(*outline(corners).T, fill=False, edgecolor=INK, linewidth=1.2, zorder=3)
    draw_archetypes(ax, corners, archetype_names(model, names))
    return ax


def draw_rows_in_a_plane(
    model: ArchetypalAnalysis,
    X: Any,
    labels: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    columns: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> tuple[Axes, Callable[[Floats], Floats]]:
    """Draw the rows as the model sees them, and return the axes and the map into their plane."""
    sample = Sample.of(X, sample_weight, model)
    rows, d = rows_to_draw(sample.weights, model), sample.X.shape[1]
    # Only the rows that are drawn need their gaps filled.
    drawn = sample if sample.gaps is None else completed(sample.take(np.sort(rows)), model)
    places = rows if drawn is sample else np.argsort(np.argsort(rows))
    plane = Plane.of(model, drawn, places, column_names(model, columns))

    ax = axes_or_new(ax)
    if d == 1:
        ax.set(yticks=[], ylim=(-0.4, 0.4))
    draw_dots(ax, plane.points(drawn, places), rows, sample.weights, labels)
    ax.set(xlabel=literal(plane.titles[0]), ylabel=literal(plane.titles[1]))
    ax.margins(0.1)
    ax.set_aspect(plane.aspect or "auto")
    return ax, plane.project


@dataclass(frozen=True)
class Plane:
    """The map from whole rows to a picture, the titles of its axes, and their scales.

    `aspect` is the length of a unit of y over that of x, at which the picture shows the distances
    that the fit saw. It is None where that would squash the picture to a line.
    """

    project: Callable[[Floats], Floats]
    titles: list[str]
    aspect: float | None

    @classmethod
    def of(
        cls, model: ArchetypalAnalysis, sample: Sample, rows: Indices, columns: Sequence[str]
    ) -> Plane:
        """Find the plane in which to see these shuffled rows, which have no gaps."""
        scale, d = column_scale(model), len(columns)
        rows = rows[: max(_MOST_DENSE_VALUES // d, 2)]
        if d > 2:
            project, titles = _principal_plane(sample, rows, scale)
        else:
            project, titles = _own_plane, [*columns, ""][:2]
        unit = scale if d == 2 else np.ones(2)
        extent = np.ptp(project(sample.dense(rows)), axis=0) / unit
        return cls(project, titles, unit[0] / unit[1] if extent.max() < 3 * extent.min() else None)

    def points(self, sample: Sample, rows: Indices) -> Floats:
        """Return the places of these rows. Those of a single column are spread out."""
        d = sample.X.shape[1]
        blocks = np.array_split(rows, -(-len(rows) * d // _MOST_DENSE_VALUES))
        points = np.vstack([self.project(sample.dense(block)) for block in blocks])
        if d == 1:
            points[:, 1] = jitter(len(rows))
        return points


def _own_plane(points: Floats) -> Floats:
    return np.pad(points, [(0, 0), (0, 2 - points.shape[1])])


def _principal_plane(
    sample: Sample, rows: Indices, scale: Floats
) -> tuple[Callable[[Floats], Floats], list[str]]:
    """Return the projection onto two principal components of these shuffled rows, and titles."""
    mean = sample.moments.mean
    weighted = (sample.dense(rows) - mean) / scale * np.sqrt(sample.weights[rows, None])
    padded = np.pad(weighted, [(0, 1), (0, 0)])  # One row alone has no second component.
    _, values, axes = randomized_svd(padded, 2, n_iter=7, random_state=0)
    shares = values**2 / (np.vdot(weighted, weighted) or 1)
    titles = [f"PC {i + 1} ({shares[i]:.0%} of the variance)" for i in (0, 1)]
    return lambda points: (points - mean) / scale @ axes.T, titles


def outline(corners: Floats) -> Floats:
    """Return the corners of a plane set's hull, in order."""
    extent = np.ptp(corners, axis=0)
    try:
        unit_corners = (corners - corners[0]) / np.where(extent > 0, extent, 1)
        return corners[ConvexHull(unit_corners).vertices]
    except QhullError:  # Fewer than three corners, or all on one line.
        return corners[np.argsort(corners[:, extent.argmax()])]
