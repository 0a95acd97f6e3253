"""Subproblems as pictures: targets, their projections, and a whole fit as an animation."""

from collections.abc import Callable, Iterable
from itertools import islice

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike

from aa_cvx._util.checks import Floats, as_count, as_floats, as_matrix, as_positive
from aa_cvx._util.errors import InputError
from aa_cvx.fitting.stepping import Step
from aa_cvx.plots.plane import ORANGE, draw_hull, draw_polygon, draw_samples
from aa_cvx.plots.style import INK, MUTED, axes_or_new, legend_beside
from aa_cvx.qp import SimplexQP

_MOST_PROJECTIONS = 500


def plot_qp(qp: SimplexQP, weights: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw the hull of a QP's points, and a line from each target u to its answer Pᵀw.

    Parameters
    ----------
    qp : SimplexQP
        More than two columns are projected onto two principal components.
    weights : array-like of shape (m, q)
        Any weights, optimal or not. Of many targets, 500 get a line.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    qp.objective(weights)  # Refuses a wrong shape.
    plane, ax = _Plane(np.vstack([qp.points, qp.targets])), axes_or_new(ax)
    draw_samples(ax, plane(qp.targets), label="targets")
    draw_polygon(ax, plane(qp.points), label="hull of the points")
    _draw_projections(ax, qp, np.atleast_2d(as_floats(weights, "weights")), plane)
    plane.label(ax)
    return ax


def plot_step(X: ArrayLike, step: Step, *, ax: Axes | None = None) -> Axes:
    """Draw one subproblem of a fit.

    A B-step shows the samples projected onto the archetypes' hull. An A-step shows one target,
    its projection onto the data's hull, and the working set.

    Parameters
    ----------
    X : array-like of shape (n, d)
        More than two columns are projected onto two principal components.
    step : Step
        From `aa_cvx.iter_steps`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    X = _as_data(X, step)
    ax = axes_or_new(ax)
    _draw_step(ax, X, step, _Plane(X))
    return ax


def animate_steps(
    X: ArrayLike,
    steps: Iterable[Step],
    *,
    max_frames: int = 40,
    seconds_per_frame: float = 0.7,
    ax: Axes | None = None,
) -> FuncAnimation:
    """Animate a fit, with one `plot_step` frame for each subproblem.

    Parameters
    ----------
    X : array-like of shape (n, d)
    steps : iterable of Step
        From `aa_cvx.iter_steps`.
    max_frames : int
        Later steps are not taken.
    seconds_per_frame : float
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.animation.FuncAnimation
        Use ``.save("fit.gif")``, or ``.to_jshtml()`` in a notebook.
    """
    interval = 1000 * as_positive(seconds_per_frame, "seconds_per_frame")
    frames = list(islice(steps, as_count(max_frames, "max_frames")))
    if not frames:
        raise InputError("steps is empty. An iterator can be used once; call iter_steps again.")
    data = _as_data(X, frames[0])
    plane, axes = _Plane(data), axes_or_new(ax)
    moving = [np.vstack([step.archetypes, step.qp.targets[:1] * step.scale]) for step in frames]
    everything = plane(np.vstack([data, *moving]))
    margin = 0.06 * np.ptp(everything, axis=0).max() or 1.0
    low, high = everything.min(axis=0) - margin, everything.max(axis=0) + margin

    def draw(step: Step) -> list:
        axes.clear()
        _draw_step(axes, data, step, plane)
        # The same limits and the same legend in every frame keep the picture still.
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        if step.kind == "B":
            _draw_target(axes, np.empty((0, 2)), np.empty((0, 2)))
        handles, labels = axes.get_legend_handles_labels()
        order = np.argsort(labels)
        legend_beside(axes, [handles[i] for i in order], [labels[i] for i in order])
        return []

    figure = axes.get_figure(root=True)
    assert figure is not None
    return FuncAnimation(figure, draw, frames, interval=interval)


class _Plane:
    """The plane that some data is drawn in: its own, or that of two principal components."""

    def __init__(self, X: Floats) -> None:
        self._is_projected = X.shape[1] > 2
        self._origin, self._axes = np.zeros(X.shape[1]), np.eye(X.shape[1], 2)
        if self._is_projected:
            self._origin = X.mean(axis=0)
            self._axes = np.linalg.svd(X - self._origin, full_matrices=False)[2][:2].T

    def __call__(self, points: Floats) -> Floats:
        return (points - self._origin) @ self._axes

    def label(self, ax: Axes) -> None:
        if self._is_projected:
            ax.set(xlabel="Principal component 1", ylabel="Principal component 2")


def _as_data(X: ArrayLike, step: Step) -> Floats:
    if not isinstance(step, Step):
        raise InputError(f"A step must come from iter_steps, but is a {type(step).__name__}.")
    X = as_matrix(X, "X")
    if X.shape[1] != step.archetypes.shape[1]:
        raise InputError(
            f"X has {X.shape[1]} columns, but the step's archetypes have "
            f"{step.archetypes.shape[1]}. Pass the data that was given to iter_steps."
        )
    return X


def _draw_step(ax: Axes, X: Floats, step: Step, plane: _Plane) -> None:
    draw_samples(ax, plane(X), label="samples")
    draw_hull(ax, plane(X), label="data's hull")
    draw_polygon(ax, plane(step.archetypes), label="archetypes' hull")
    qp = SimplexQP(step.qp.points * step.scale, step.qp.targets * step.scale)
    _draw_projections(ax, qp, step.weights, plane)
    if step.kind == "A":
        _draw_target(ax, plane(qp.targets), plane(qp.points))
    what = "B-step" if step.index is None else f"A-step for archetype {step.index}"
    ax.set_title(f"{what}\niteration {step.iteration}, objective {step.objective:.5g}", fontsize=9)
    plane.label(ax)


def _draw_target(ax: Axes, target: Floats, working_set: Floats) -> None:
    x, y = working_set.T
    ax.scatter(x, y, s=45, facecolors="none", edgecolors=MUTED, label="working set")
    x, y = target.T
    ax.scatter(x, y, 150, ORANGE, marker="*", edgecolors=INK, lw=0.5, zorder=5, label="target")


def _draw_projections(
    ax: Axes, qp: SimplexQP, weights: Floats, plane: Callable[[Floats], Floats]
) -> None:
    rows = np.random.default_rng(0).permutation(len(weights))[:_MOST_PROJECTIONS]
    lines = np.stack([plane(qp.targets[rows]), plane(weights[rows] @ qp.points)], axis=1)
    width = 1.8 if len(rows) < 10 else 0.9
    ax.add_collection(
        LineCollection(list(lines), colors=ORANGE, linewidths=width, label="projection", zorder=0.9)
    )
