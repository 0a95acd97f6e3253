"""The archetypes as percentiles of each column."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from numpy.typing import ArrayLike

from aa_cvx._util.checks import Floats
from aa_cvx.analysis.profiles import percentiles, telling_columns
from aa_cvx.analysis.sample import Sample, archetype_names, column_names
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.plots.style import (
    INK,
    SLATE,
    VIOLET,
    Size,
    axes_or_new,
    literal,
    text_width,
    width_of,
    wrapped,
)

_MOST_COLUMNS = 60
_MOST_ARCHETYPES_WITH_NUMBERS = 20
_NAME_WIDTH = 28
_CELL_WITH_NUMBER = 0.22  # Inches.
_LOW_TO_HIGH = LinearSegmentedColormap.from_list("percentile", [SLATE, "#f7f7f7", VIOLET])


def plot_profiles(
    model: ArchetypalAnalysis,
    X: Any,
    *,
    sample_weight: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Show where each archetype ranks in each column: 0 is the lowest row, 100 the highest.

    Percentiles have no units, so all columns share one colour scale. Of more than 60 columns,
    those where the archetypes differ most are shown, and the plot says so.

    Parameters
    ----------
    model : ArchetypalAnalysis
        A fitted model.
    X : array-like or sparse matrix of shape (n, d)
        The data, with a sample in each row.
    sample_weight : array-like of shape (n,), optional
        Gives weighted percentiles.
    names, columns : sequence of str, optional
        The names of the archetypes (A1 to Ak by default) and of the columns (the model's).
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    sample = Sample.of(X, sample_weight, model)
    names, columns = archetype_names(model, names), column_names(model, columns)
    return draw_profiles(sample, model.archetypes_, names, columns, ax)


def draw_profiles(
    sample: Sample, archetypes: Floats, names: list[str], columns: list[str], ax: Axes | None
) -> Axes:
    """Do the work of `plot_profiles` for archetypes that are given in the sample's columns."""
    shown = telling_columns(sample, archetypes, _MOST_COLUMNS)
    ranks = percentiles(sample, archetypes, shown).T

    size = partial(profiles_size, names, [columns[j] for j in shown])
    ax = axes_or_new(ax, size())
    has_room = width_of(ax) >= size(_CELL_WITH_NUMBER)[0]
    cells = ax.pcolormesh(
        ranks, cmap=_LOW_TO_HIGH, vmin=0, vmax=100, edgecolors="white", linewidth=0.5
    )
    if has_room and len(names) <= _MOST_ARCHETYPES_WITH_NUMBERS:
        for (row, column), rank in np.ndenumerate(ranks):
            color = "white" if abs(rank - 50) > 31 else INK
            style: dict[str, Any] = {"ha": "center", "va": "center", "size": 8, "in_layout": False}
            ax.text(column + 0.5, row + 0.5, f"{rank:.0f}", color=color, **style)
    slant = {"rotation": 90} if max(map(len, names)) > 2 else {}
    ax.xaxis.tick_top()
    ax.set_xticks(
        np.arange(len(names)) + 0.5,
        [literal(n, _NAME_WIDTH) for n in names],
        minor=False,
        size=8,
        **slant,
    )
    ax.set_yticks(
        np.arange(len(shown)) + 0.5, [wrapped(columns[j], _NAME_WIDTH) for j in shown], size=8
    )
    ax.set_ylim(len(shown), 0)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    if len(shown) < len(columns):
        ax.set_xlabel(f"The {len(shown)} of {len(columns):,} columns\nthat differ most")
    ax.figure.colorbar(
        cells, ax=ax, label="Percentile", shrink=min(1, 14 / len(shown)), anchor=(0, 1)
    )
    return ax


def profiles_size(names: Sequence[str], columns: Sequence[str], cell: float = 0.3) -> Size:
    """Return the inches for these archetypes in these columns. `cell` is the width of one."""
    longest = max(map(len, columns))
    margins = 1.2 + max(text_width(wrapped(name, _NAME_WIDTH), 8) for name in columns)
    row = 0.22 if longest <= _NAME_WIDTH else 0.3
    top = 1.2 + max(text_width(literal(name, _NAME_WIDTH), 8) for name in names)
    width = min(margins + cell * max(len(names), 4), 14)
    return width, top + row * min(len(columns), _MOST_COLUMNS)
