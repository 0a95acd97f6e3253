"""How rows become dots: which are drawn, how large, and in what colour."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgba_array
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from aa_cvx._util.checks import Floats, Indices, as_matrix
from aa_cvx._util.errors import InputError
from aa_cvx._util.naming import archetype_names
from aa_cvx.analysis.features import MOST_CATEGORIES, as_series, names_single_rows
from aa_cvx.plots.style import (
    INK,
    PALE,
    colors,
    legend_beside,
    literal,
    text_width,
    width_of,
    wrapped,
)

_MOST_DOTS = 30_000
_MOST_VECTOR_DOTS = 1_000
_WIDEST_NAME = 0.15  # As a share of the figure's width.
# Shades of the rows' own colour, which no archetype shares.
SHADES = LinearSegmentedColormap.from_list("rows", ["#b3dcf2", *colors(1), "#001a2b"])


@dataclass(frozen=True, eq=False)
class LabelGroups:
    """Each row's position in `names`; −1 for a missing label or one of too many."""

    codes: Indices
    names: list[str]
    rest: str = "other"


def as_labels(labels: ArrayLike, n_rows: int) -> pd.Series:
    """Return one label for each row."""
    if np.shape(labels) != (n_rows,):
        raise InputError(
            f"labels has shape {np.shape(labels)}; give one label for each of the {n_rows} rows."
        )
    return as_series(labels)


def is_continuous(labels: pd.Series) -> bool:
    """Say whether labels are numbers with too many values to be categories."""
    return pd.api.types.is_any_real_numeric_dtype(labels) and labels.nunique() > MOST_CATEGORIES


def is_scale(labels: pd.Series) -> bool:
    """Say whether labels are numbers or times with too many values to be categories."""
    are_times = labels.dtype.kind in "mM"
    return labels.nunique() > MOST_CATEGORIES if are_times else is_continuous(labels)


def can_color(labels: pd.Series) -> bool:
    """Say whether labels are a scale or groups. Those that name single rows are neither."""
    return is_scale(labels) or not names_single_rows(labels.nunique(), labels.count())


def groups_of(labels: pd.Series) -> LabelGroups:
    """Group by label. Numbers fall into quartiles, and of too many names the commonest stay."""
    if is_continuous(labels):
        labels = pd.qcut(labels.where(np.isfinite(labels)), 4, duplicates="drop")
        labels = labels.cat.rename_categories(lambda part: f"{part.left:.12g} to {part.right:.12g}")
    codes, values = pd.factorize(labels, sort=True)
    kept = np.sort(np.argsort(-np.bincount(codes[codes >= 0]), kind="stable")[:MOST_CATEGORIES])
    renumbered = np.full(len(values) + 1, -1)
    renumbered[kept] = np.arange(len(kept))
    rest = "other" if len(kept) < len(values) else "missing"
    return LabelGroups(renumbered[codes], [str(values[code]) for code in kept], rest)


def archetype_colors(k: int, labels: pd.Series | None) -> list[str]:
    """Return a colour for each archetype, passing over those that rows with these labels have."""
    taken = 1 if labels is None or is_continuous(labels) else len(groups_of(labels).names)
    return colors(taken + k)[taken:]


def coefficients_of(model: Any, coefficients: ArrayLike | None) -> Floats:
    """Return the given coefficients, or those of the rows that the model was fitted on."""
    check_is_fitted(model)
    if coefficients is None:
        coefficients = getattr(model, "coefficients_", None)
    if coefficients is None:
        raise InputError("This model keeps no coefficients; pass model.transform(X) as well.")
    matrix = as_matrix(coefficients, "coefficients")
    is_convex = matrix.min() >= -1e-6 and np.allclose(matrix.sum(axis=1), 1, atol=1e-3)
    if matrix.shape[1] != len(model.archetypes_) or not is_convex:
        raise InputError(
            f"coefficients need {len(model.archetypes_)} non-negative columns that sum to one in "
            "each row. To plot data, pass model.transform(X)."
        )
    return matrix


def rows_to_draw(weights: Floats, model: Any) -> Indices:
    """Return the rows of positive weight, shuffled so that no group hides another.

    Of very many, return a seeded sample and the extreme rows that make up the archetypes.
    """
    rows = np.random.default_rng(0).permutation(np.flatnonzero(weights))[:_MOST_DOTS]
    mixes = getattr(model, "sparse_arch_coefficients_", None)
    if mixes is None or mixes.shape[1] != len(weights):
        return rows
    extremes = np.setdiff1d(mixes.indices, rows)
    return np.concatenate([rows, extremes[weights[extremes] > 0]])


def dot_areas(weights: Floats) -> Floats:
    """Return areas in square points that follow the weights, and suit the number of dots."""
    return np.clip(300 / np.sqrt(len(weights)), 3, 24) * np.clip(weights / weights.mean(), 0.2, 8)


def draw_dots(
    ax: Axes, points: Floats, rows: Indices, weights: Floats, labels: ArrayLike | None
) -> None:
    """Draw `points`, which stand for these rows, with areas that follow the rows' weights."""
    x, y = points.T
    count, total = len(rows), np.count_nonzero(weights)
    style: dict[str, Any] = {
        "s": dot_areas(weights[rows]),
        "alpha": float(np.clip(40 / np.sqrt(count), 0.5, 0.85)),
        "linewidths": 0,
        "rasterized": count > _MOST_VECTOR_DOTS,
    }
    if count < total:
        ax.set_title(f"{count:,} of {total:,} rows", loc="right", fontsize="small")
    if labels is None:
        ax.scatter(x, y, color=colors(1), **style)
        return
    series = as_labels(labels, len(weights))
    title = "Label" if series.name is None else str(series.name)
    if is_continuous(series[weights > 0]):
        values = series.to_numpy(float, na_value=np.nan)[rows]
        shades = SHADES.with_extremes(bad=PALE)
        dots = ax.scatter(x, y, c=values, cmap=shades, plotnonfinite=True, **style)
        ax.figure.colorbar(dots, ax=ax, label=wrapped(title, 30), shrink=0.8, alpha=1)
        return
    present = np.flatnonzero(weights)  # Not only the drawn rows, so that all plots agree.
    groups = groups_of(series.iloc[present])
    palette = [*colors(len(groups.names)), PALE]
    codes = groups.codes[np.searchsorted(present, rows)]
    ax.scatter(x, y, c=to_rgba_array(palette)[codes], **style)
    names = [*groups.names, groups.rest] if groups.codes.min() < 0 else groups.names
    handles = [Line2D([], [], marker="o", linestyle="", color=c) for c in palette[: len(names)]]
    legend_beside(ax, handles, [wrapped(name) for name in names], title)


def draw_archetypes(ax: Axes, points: Floats, names: list[str]) -> None:
    """Mark and name the archetypes, each name on its side away from the middle.

    The axes are widened to hold the names, which would else run into the legend or the ticks.
    Names that would leave little room for the plot go into a key above it.
    """
    if max(text_width(wrapped(name, 14), 11) for name in names) > _WIDEST_NAME * width_of(ax):
        names = _write_key(ax, names)
    ax.scatter(
        points[:, 0], points[:, 1], s=45, marker="D", color=INK, edgecolors="white", zorder=4
    )
    extent = np.ptp(points, axis=0)
    outward = (points - points.mean(axis=0)) / np.where(extent > 0, extent, 1)
    span = ax.dataLim.width or 1.0
    inches = ax.get_position().width * width_of(ax) * (0.8 if ax.get_legend() else 1)
    for point, (dx, dy), name in zip(points, outward, names, strict=True):
        angle = np.arctan2(dy, dx) if dx or dy else np.pi / 2
        x, y = np.cos(angle), np.sin(angle)
        share = min(text_width(wrapped(name, 14), 11) / inches, 0.3)
        if abs(x) > 0.4 and share > 0.1:  # The plots' margins hold shorter names.
            ax.update_datalim([(point[0] + np.sign(x) * span * share / (1 - share), point[1])])
        ax.annotate(
            wrapped(name, 14),
            point,
            xytext=(7 * x, 7 * y),
            textcoords="offset points",
            ha="left" if x > 0.4 else "right" if x < -0.4 else "center",
            va="bottom" if y > 0.4 else "top" if y < -0.4 else "center",
            color=INK,
            fontweight="bold",
            bbox={"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.75, "linewidth": 0},
            zorder=5,
        )


def _write_key(ax: Axes, names: list[str]) -> list[str]:
    """List the names in the title, and return the short marks that stand for them."""
    marks = archetype_names(len(names))
    entries = [f"{mark}: {literal(name, 36)}" for mark, name in zip(marks, names, strict=True)]
    step = max(1, int(0.65 * width_of(ax) / max(text_width(entry, 9) for entry in entries)))
    lines = ("; ".join(entries[first : first + step]) for first in range(0, len(names), step))
    ax.set_title("\n".join(lines), loc="left", fontsize="small", pad=12)
    return marks


def jitter(count: int) -> Floats:
    """Return heights that spread out dots which would all lie on one line."""
    return np.random.default_rng(0).uniform(-0.1, 0.1, count)
