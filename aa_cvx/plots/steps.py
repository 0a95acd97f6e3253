"""Subproblems as pictures: targets, their projections, and a whole fit as an animation."""

from __future__ import annotations

import base64
import tempfile
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike

from aa_cvx._util.checks import Floats, as_count, as_flag, as_floats, as_matrix, as_positive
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
        A new figure gets a legend. Given axes get only its labels, so that panels can share one.

    Returns
    -------
    matplotlib.axes.Axes
    """
    qp.objective(weights)  # Refuses a wrong shape.
    plane, axes = _Plane(np.vstack([qp.points, qp.targets])), axes_or_new(ax)
    mixes = np.atleast_2d(as_floats(weights, "weights")) @ qp.points
    draw_samples(axes, plane(qp.targets), label="targets")
    _draw_corners(axes, plane(qp.points), "points", "hull of the points")
    _draw_projections(axes, plane(qp.targets), plane(mixes))
    plane.label(axes)
    if ax is None:
        legend_beside(axes)
    return axes


def plot_step(
    X: ArrayLike, step: Step, *, working_set: bool = True, ax: Axes | None = None
) -> Axes:
    """Draw one subproblem of a fit.

    A B-step shows a line from each sample to its mix of the archetypes. An A-step shows its target,
    and a line to where the archetype went. One that moves all archetypes together has no target.

    Parameters
    ----------
    X : array-like of shape (n, d)
        More than two columns are projected onto two principal components. Rows with missing values
        are left out.
    step : Step
        From `aa_cvx.iter_steps`, or from a model's ``iter_steps``.
    working_set : bool
        Ring the samples that an A-step was solved on.
    ax : matplotlib.axes.Axes, optional
        A new figure gets a legend. Given axes get only its labels, so that panels can share one.

    Returns
    -------
    matplotlib.axes.Axes
    """
    frames, axes = Frames(X, [step], working_set), axes_or_new(ax)
    frames.draw(axes, step)
    if ax is None:
        legend_beside(axes)
    return axes


def animate_steps(
    X: ArrayLike,
    steps: Iterable[Step],
    *,
    max_frames: int = 40,
    seconds_per_frame: float = 0.7,
    working_set: bool = True,
    ax: Axes | None = None,
) -> FuncAnimation:
    """Animate a fit, with one `plot_step` frame for each subproblem.

    Parameters
    ----------
    X : array-like of shape (n, d)
        The data, with a sample in each row.
    steps : iterable of Step
        From `aa_cvx.iter_steps`, or from a model's ``iter_steps``.
    max_frames : int
        Later steps are not taken.
    seconds_per_frame : float
        How long each step is shown.
    working_set : bool
        Ring the samples that each A-step was solved on.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.animation.FuncAnimation
        It plays as the last line of a notebook's cell. Elsewhere, use ``.save("fit.gif")``.
    """
    interval = 1000 * as_positive(seconds_per_frame, "seconds_per_frame")
    taken = list(islice(steps, as_count(max_frames, "max_frames")))
    if not taken:
        raise InputError("steps is empty. An iterator can be used once; call iter_steps again.")
    frames, axes = Frames(X, taken, working_set), axes_or_new(ax)

    def draw(step: Step) -> list:
        frames.replace(axes, step)
        frames.add_legend(axes)
        return []

    draw(taken[0])
    figure = axes.get_figure(root=True)
    assert figure is not None
    return _Film(figure, draw, taken, interval=interval)


class Frames:
    """Pictures of some steps of one fit, all in the same plane."""

    def __init__(self, X: ArrayLike, steps: Sequence[Step], working_set: bool) -> None:
        self._X = as_matrix(X, "X", allow_nan=True)
        self._rings = as_flag(working_set, "working_set")
        for step in steps:
            _require_step_on(self._X, step)
        complete = self._X[~np.isnan(self._X).any(axis=1)]
        if not len(complete):
            raise InputError(
                "Every row of X has a gap, so none can be drawn. Pass model.impute(X)."
            )
        self.plane = _Plane(complete)
        self._samples = self.plane(complete)
        moving = [np.vstack([step.archetypes, _target_of(step)]) for step in steps]
        everything = self.plane(np.vstack([complete, *moving]))
        margin = 0.06 * np.ptp(everything, axis=0).max() or 1.0
        self._limits = np.array([everything.min(axis=0) - margin, everything.max(axis=0) + margin])

    def draw(self, ax: Axes, step: Step) -> None:
        """Draw one step on the axes."""
        plane, qp = self.plane, step.qp
        draw_samples(ax, self._samples, label="samples")
        draw_hull(ax, self._samples, label="data's hull")
        _draw_corners(ax, plane(step.archetypes), "archetypes", "archetypes' hull")
        if step.kind == "B":
            rows = self._X if qp is None else qp.targets * step.scale
            _draw_projections(ax, plane(rows), plane(step.weights @ step.archetypes))
        elif qp is None:
            self._draw_target(ax, None, plane(self._X[step.working_set]))
        else:
            target, points = plane(_target_of(step)), qp.points * step.scale
            _draw_projections(ax, target, plane(step.weights @ points))
            self._draw_target(ax, target, plane(points))
        title = f"{step._title}\niteration {step.iteration}, objective {step.objective:.5g}"
        ax.set_title(title, fontsize=9)
        plane.label(ax)

    def replace(self, ax: Axes, step: Step) -> None:
        """Draw one step in place of the last, within limits that hold every step."""
        ax.clear()
        self.draw(ax, step)
        ax.set(xlim=self._limits[:, 0], ylim=self._limits[:, 1])
        ax.locator_params(nbins=5)

    def add_legend(self, ax: Axes) -> None:
        """Explain the marks of both kinds of step, so that the legend is the same in each frame."""
        nothing = np.empty((0, 2))
        _draw_projections(ax, nothing, nothing)
        self._draw_target(ax, nothing, nothing)
        handles, labels = ax.get_legend_handles_labels()
        entries = dict(sorted(zip(labels, handles, strict=True), key=lambda entry: entry[0]))
        legend_beside(ax, list(entries.values()), list(entries))

    def _draw_target(self, ax: Axes, target: Floats | None, working_set: Floats) -> None:
        if self._rings:
            x, y = working_set.T
            ax.scatter(x, y, s=70, facecolors="none", edgecolors=MUTED, label="working set")
        if target is not None:
            x, y = target.T
            ax.scatter(
                x, y, 260, ORANGE, marker="*", edgecolors=INK, lw=0.5, zorder=3, label="target"
            )


class _Film(FuncAnimation):
    """An animation that a notebook plays as a GIF, which needs no script and no network."""

    def _repr_html_(self) -> str:
        import matplotlib.pyplot as plt

        html = super()._repr_html_()  # None unless animation.html is set.
        if html is None:
            with tempfile.TemporaryDirectory() as folder:
                self.save(path := Path(folder, "fit.gif"), writer="pillow", dpi=90)
                gif = base64.b64encode(path.read_bytes()).decode()
            html = f'<img alt="A fit, one step at a time" src="data:image/gif;base64,{gif}">'
        plt.close(self._fig)  # type: ignore[attr-defined]  # Or a still picture would follow.
        return html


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


def _require_step_on(X: Floats, step: Step) -> None:
    if not isinstance(step, Step):
        raise InputError(f"A step must come from iter_steps, but is a {type(step).__name__}.")
    remedy = "Pass the data that was given to iter_steps."
    if X.shape[1] != (d := step.archetypes.shape[1]):
        raise InputError(
            f"X has {X.shape[1]} columns, but the step's archetypes have {d}. {remedy}"
        )
    if step.qp is None:  # Its rows are then looked up in X.
        rows = step.working_set
        if len(step.weights) != len(X) if rows is None else rows.max() >= len(X):
            raise InputError(f"X has {len(X):,} rows, which are not those of the step. {remedy}")


def _target_of(step: Step) -> Floats:
    """Return an A-step's target in the data's units, as one row; no rows if it has none."""
    if step.kind == "B" or step.qp is None:
        return step.archetypes[:0]
    return step.qp.targets * step.scale


def _draw_corners(ax: Axes, corners: Floats, label: str, label_of_hull: str) -> None:
    draw_polygon(ax, corners, label=label_of_hull)
    ax.collections[-1].set_label(label)


def _draw_projections(ax: Axes, targets: Floats, mixes: Floats) -> None:
    lines = np.stack([targets, mixes], axis=1)[np.isfinite(targets).all(axis=1)]
    lines = np.random.default_rng(0).permutation(lines)[:_MOST_PROJECTIONS]
    width = 1.8 if len(lines) < 10 else 0.9
    ax.add_collection(
        LineCollection(list(lines), colors=ORANGE, linewidths=width, label="projection", zorder=0.9)
    )
