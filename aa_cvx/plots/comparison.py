"""Views of a comparison of backends."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from statistics import geometric_mean
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, NullLocator, PercentFormatter

from aa_cvx._util.errors import InputError
from aa_cvx._util.text import listed
from aa_cvx.compare import Comparison
from aa_cvx.compare.ranking import accuracy_text, performance_ratios, rows_at
from aa_cvx.compare.recording import B_STEP, WHOLE_A_STEP
from aa_cvx.compare.rows import SolveRow
from aa_cvx.plots.style import INK, MUTED, axes_or_new, colors, legend_beside, literal, markers

_ROUNDING_ERROR = 1e-16
_HOLLOW: dict[str, Any] = {"label": None, "linestyle": "none", "markerfacecolor": "white"}
_WARM: dict[str, Any] = {"linestyle": "--", "alpha": 0.35}


def plot_performance_profile(
    comparison: Comparison, *, accuracy: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the Dolan–Moré performance profile.

    A backend's curve at τ is the share of problems that it certified within τ times the fastest
    certified time. It ends at its certified share. The legend is in the order of the ranking.

    Parameters
    ----------
    comparison : Comparison
        The result of `compare_backends` or of another comparison.
    accuracy : float, optional
        One of the comparison's accuracies. By default, a problem counts once for each of them.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    styles, title = backend_styles(comparison), ""
    rows: Sequence[SolveRow] = comparison.rows
    if accuracy is not None:
        ranking = comparison.ranking_at(accuracy)
        styles = {standing.backend: styles[standing.backend] for standing in ranking}
        rows, title = rows_at(rows, ranking[0].accuracy), f"At accuracy {accuracy_text(accuracy)}"
    ax, ratios = axes_or_new(ax), performance_ratios(rows)
    ax.set_title(title)
    end = 2 * max((r for own in ratios.values() for r in own if r < math.inf), default=1.0)
    for backend, style in styles.items():
        own = np.sort(ratios[backend])
        taus = np.unique([1.0, *own[np.isfinite(own)], end])
        shares = np.searchsorted(own, taus, side="right") / len(own)
        ax.plot(taus, shares, drawstyle="steps-post", markevery=max(1, len(taus) // 3), **style)
    ax.set(xscale="log", xlim=(1, end), ylim=(-0.02, 1.02))
    ax.set(xlabel="τ, as a multiple of the fastest time", ylabel="certified within τ")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    _label_plainly(ax.xaxis)
    legend_beside(ax)
    return ax


def plot_accuracy_against_time(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """Draw the error that each backend reached against its time, a point for each accuracy.

    The error is the larger of the relative gap and the infeasibility. Both coordinates are
    geometric means over the problems with an answer. A hollow point has an uncertified row.

    Parameters
    ----------
    comparison : Comparison
        The result of `compare_backends` or of another comparison.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    styles, ax = backend_styles(comparison), axes_or_new(ax)
    accuracies = list(dict.fromkeys(row.accuracy for row in comparison.rows))
    for accuracy in accuracies:
        ax.axhline(accuracy, color=MUTED, linewidth=0.6, linestyle=":")
    for backend, style in styles.items():
        points = []
        for accuracy in accuracies:
            rows = [r for r in comparison.rows if (r.backend, r.accuracy) == (backend, accuracy)]
            if answered := [row for row in rows if math.isfinite(_error(row))]:
                time = geometric_mean(1000 * row.time for row in answered)
                error = geometric_mean(map(_error, answered))
                points.append((time, error, all(row.certified for row in rows)))
        _draw(ax, points, style)
    _finish(ax, xlabel="time (ms)", ylabel="error reached")
    _label_plainly(ax.xaxis)
    return ax


def plot_gap_against_time(
    comparison: Comparison, problem: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw, for one problem, the gap that each backend reached against the time that it took.

    Each accuracy of the comparison gives a point, from a run of its own, so a sweep such as
    ``accuracies=np.logspace(-1, -9, 9)`` traces each solver's convergence. The gap is relative, and
    the infeasibility takes its place where that is larger. A hollow point was not certified. Warm
    runs are pale and dashed.

    Parameters
    ----------
    comparison : Comparison
        The result of `compare_backends` or of another comparison.
    problem : str, optional
        A problem's name. By default, the one on which the backends spent the most time.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    styles = backend_styles(comparison)
    problem = slowest_problem(comparison) if problem is None else problem
    problems = list(dict.fromkeys(row.problem for row in comparison.rows))
    if problem not in problems:
        raise InputError(f"There is no problem {problem!r}. The names are: {listed(problems, 12)}.")
    ax = axes_or_new(ax)
    for backend, style in styles.items():
        dashed = style | _WARM | {"label": None}
        for rows, look in (comparison.rows, style), (comparison.warm, dashed):
            own = [row for row in rows if (row.backend, row.problem) == (backend, problem)]
            points = [(1000 * row.time, _error(row), row.certified) for row in own]
            _draw(ax, [point for point in points if math.isfinite(point[1])], look)
    if comparison.warm:
        ax.plot([], [], color=INK, marker="o", markersize=5, label="from a warm start", **_WARM)
    ax.set_title(literal(problem))
    _finish(ax, xlabel="time (ms)", ylabel="relative gap")
    _label_plainly(ax.xaxis)
    return ax


def plot_time_against_n(comparison: Comparison, *, step: str = "B", ax: Axes | None = None) -> Axes:
    """Draw each backend's time for one step against the number of rows.

    A hollow point was not certified, and a missing one had no answer.

    Parameters
    ----------
    comparison : Comparison
        The result of `compare_backends` or of another comparison.
    step : {"B", "A"}
        The B-step has n targets, and the whole A-step has n points.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    styles, kind = backend_styles(comparison), {"B": B_STEP, "A": WHOLE_A_STEP}.get(step)
    if kind is None:
        raise InputError(f"step must be 'B' or 'A', but is {step!r}.")
    rows = [row for row in comparison.scaling if row.kind == kind]
    if not rows:
        raise InputError(
            "This comparison has no timings at growing n. Make it by compare_backends or "
            "compare_on_suite, with scaling=True."
        )
    ax = axes_or_new(ax)
    sizes = [row.n_targets if kind == B_STEP else row.n_points for row in rows]
    for backend, style in styles.items():
        points = [
            (n, 1000 * row.time, row.certified)
            for n, row in zip(sizes, rows, strict=True)
            if row.backend == backend and math.isfinite(row.gap)
        ]
        _draw(ax, points, style)
    _finish(ax, xlabel="rows n", ylabel=f"time of a {kind} (ms)")
    ax.set_xticks(sorted(set(sizes)), [f"{n:,}" for n in sorted(set(sizes))])
    ax.xaxis.set_minor_locator(NullLocator())
    _label_plainly(ax.yaxis)
    return ax


def slowest_problem(comparison: Comparison) -> str:
    """Name the problem on which the backends spent the most time."""
    seconds = Counter[str]()
    for row in comparison.rows:
        seconds[row.problem] += np.nan_to_num(row.time)
    return seconds.most_common(1)[0][0]


def backend_styles(comparison: Comparison) -> dict[str, dict[str, Any]]:
    """List the backends as ranked. Their looks go by the order given, which timing cannot move."""
    if not isinstance(comparison, Comparison):
        raise InputError(f"Pass the result of compare_backends, not a {type(comparison).__name__}.")
    names = list(dict.fromkeys(row.backend for row in comparison.rows))
    looks = {
        name: {"color": color, "marker": marker, "markersize": 5, "label": literal(name)}
        for name, color, marker in zip(names, colors(len(names)), markers(len(names)), strict=True)
    }
    return {standing.backend: looks[standing.backend] for standing in comparison.ranking}


def _error(row: SolveRow) -> float:
    return max(row.reached, _ROUNDING_ERROR)


def _draw(ax: Axes, points: Sequence[tuple[float, float, bool]], style: dict[str, Any]) -> None:
    """Join the points (x, y, certified), and leave the uncertified ones hollow."""
    x, y, certified = np.array(points).reshape(-1, 3).T
    ax.plot(x, y, linewidth=1.2, **style)
    ax.plot(x[certified == 0], y[certified == 0], **style | _HOLLOW)


def _finish(ax: Axes, xlabel: str, ylabel: str) -> None:
    if not any(np.size(line.get_xdata()) for line in ax.lines if line.get_marker() != "None"):
        ax.set(xlim=(1, 10), ylim=(0.1, 1))  # Logarithmic axes need some positive range.
        ax.text(0.5, 0.5, "No backend gave an answer.", ha="center", transform=ax.transAxes)
    ax.set(xscale="log", yscale="log", xlabel=xlabel, ylabel=ylabel)
    legend_beside(ax)


def _label_plainly(axis: Any) -> None:
    """Label a logarithmic axis 1, 10, 100, with more ticks between when its range is short."""
    low, high = axis.get_view_interval()
    between = (1,) if high > 100 * low else (1, 2, 5) if high > 4 * low else range(1, 10)
    axis.set_major_locator(LogLocator(subs=tuple(between)))
    axis.set_major_formatter("{x:,g}")
    axis.set_minor_formatter(NullFormatter())
