"""The rows of a fit's report: the picture that can be explored, and the worst-fitted rows.

``scripts/rows.js`` draws the picture from the data that is put together here.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.description import Grid, format_cell
from aa_cvx.analysis import Bootstrap
from aa_cvx.analysis.metric import column_scale, entry_loss, row_errors
from aa_cvx.analysis.profiles import least
from aa_cvx.analysis.sample import Sample
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.plots.blocks import Interactive, picture, script_data
from aa_cvx.plots.mixtures import simplex_corners, simplex_points
from aa_cvx.plots.polytope import Plane, outline, plot_polytope
from aa_cvx.plots.rows import (
    SHADES,
    archetype_colors,
    can_color,
    dot_areas,
    groups_of,
    is_scale,
    rows_to_draw,
)
from aa_cvx.plots.style import DEFAULT_SIZE, PALE, colors, one_line

_MOST_ROWS, _MOST_BYTES = 20_000, 2_500_000
_MOST_LABELS, _MOST_LETTERS, _MOST_PARTS, _MOST_CROSSES = 30, 120, 6, 2_000
_N_WORST, _N_SHADES = 10, 32
_SAME_SPOT = "With more than three archetypes, different mixes can land on one spot."


@dataclass(frozen=True, eq=False)
class FittedRows:
    """All the rows of a fit, with their mixes (n, k), their names and their labels."""

    model: ArchetypalAnalysis
    sample: Sample
    mixes: Floats
    row_names: Sequence[Any]
    labels: Mapping[str, pd.Series]
    names: list[str]
    columns: list[str]

    @cached_property
    def errors(self) -> Floats:
        """Each row's squared distance from its mix, or its loss. An absent row has zero."""
        model, errors = self.model, np.zeros(len(self.mixes))
        fit = self.mixes, model.archetypes_, model.scale_, entry_loss(model)
        errors[self.sample.present] = row_errors(self.sample, *fit)
        return errors

    @property
    def error_name(self) -> str:
        """What `errors` holds."""
        return "squared error" if entry_loss(self.model) is None else "loss"

    @cached_property
    def worst(self) -> Indices:
        """The rows with the largest errors, the worst first."""
        present = self.sample.present
        return present[least(-self.errors[present], _N_WORST)]

    @cached_property
    def coloring_labels(self) -> list[str]:
        """The labels that can colour the rows. Those that name single rows cannot."""
        present = self.sample.present
        first = list(self.labels.items())[:_MOST_LABELS]
        return [name for name, label in first if can_color(label.iloc[present])]

    @property
    def first_color(self) -> pd.Series | None:
        """The label that colours the still pictures. They have no shades for times."""
        if not self.coloring_labels:
            return None
        label = self.labels[self.coloring_labels[0]]
        return None if label.dtype.kind in "mM" and is_scale(label) else label


def worst_rows_table(fit: FittedRows) -> Grid:
    """List the worst-fitted rows, each with the column in which its mix misses it most."""
    model, rows = fit.model, fit.worst
    values, fitted = fit.sample.dense(rows), fit.mixes[rows] @ model.archetypes_
    misses = np.nan_to_num(np.abs(values - fitted)) / column_scale(model)
    if fit.sample.weighs_single_entries:
        misses *= (
            np.broadcast_to(np.asarray(fit.sample.entry_weights), fit.sample.X.shape)[rows] > 0
        )
    names, lines = [*fit.names, "others"], []
    columns, mixes = misses.argmax(axis=1), _parts(fit.mixes[rows])
    for row, j, own, mixed, parts in zip(rows, columns, values, fitted, mixes, strict=True):
        mix = ", ".join(f"{names[a]} {percent}%" for a, percent in parts)
        miss = f"{fit.columns[j]}: {_told_apart(own[j], mixed[j])}"
        lines.append([str(fit.row_names[row]), fit.errors[row], miss, mix])
    present = fit.sample.present
    mean = np.average(fit.errors[present], weights=fit.sample.weights[present])
    caption = (
        f"The {len(rows)} worst-fitted of all {len(present):,} rows. The mean {fit.error_name} of "
        f"a row is {format_cell(mean)}."
    )
    return Grid(["row", fit.error_name, "farthest from its mix in", "mix"], lines, caption)


def row_explorer(
    fit: FittedRows, filled: Sample, named: Indices, bootstrap: Bootstrap | None
) -> Interactive:
    """Return the picture of the rows, whose gaps are `filled`.

    Of many rows it holds the worst-fitted, those that the page has `named`, and a seeded sample.
    """
    model, (k, d) = fit.model, fit.model.archetypes_.shape
    drawn = rows_to_draw(filled.weights, model)
    plane = Plane.of(model, filled, drawn, fit.columns)
    caption = "The rows and the outline of the archetypes"
    caption += ", seen along the two directions of most variance." if d > 2 else "."
    remarks = {
        "The dots' heights mean nothing.": d == 1,
        _SAME_SPOT: k > 3,
        "Gaps are filled in from the fit.": fit.sample.gaps is not None,
        "Crosses are the bootstrap's archetypes.": bootstrap is not None,
    }
    caption = " ".join([caption, *(remark for remark, applies in remarks.items() if applies)])
    crosses = np.empty((0, d)) if bootstrap is None else bootstrap.replicates.reshape(-1, d)
    corners = plane.project(model.archetypes_)
    in_the_data = {
        "name": "the data",
        "caption": caption,
        "axes": [one_line(title, 40) for title in plane.titles],
        "aspect": plane.aspect,
        "corners": corners.T,
        "outline": outline(corners).T,
        "crosses": plane.project(crosses[:_MOST_CROSSES]).T,
    }

    rows = pd.unique(np.concatenate([fit.worst, named, drawn]))[:_MOST_ROWS]
    points, colorings = plane.points(filled, rows), _colorings(fit, rows)
    while True:
        views = [in_the_data | {"dots": _rounded(points[: len(rows)])}, *_mixes_view(fit, rows)]
        data = script_data({"views": views, **_row_data(fit, rows, colorings)})
        if len(data.encode()) <= _MOST_BYTES or len(rows) <= _N_WORST:
            break
        rows = rows[: max(len(rows) * 3 // 4, _N_WORST)]

    options: dict[str, Any] = {"labels": fit.first_color, "sample_weight": filled.weights}
    options |= {"bootstrap": bootstrap, "names": fit.names, "columns": fit.columns}
    plot = partial(plot_polytope, model, filled.X, **options)
    return Interactive("rows", data, picture(plot, DEFAULT_SIZE, caption, DEFAULT_SIZE[0]))


def _mixes_view(fit: FittedRows, rows: Indices) -> list[dict[str, Any]]:
    if (k := len(fit.names)) == 1:  # One archetype has no mixes.
        return []
    corners = simplex_corners(fit.model)
    caption = "Each row at its mix of the archetypes. A row at a corner is purely that archetype."
    if k != 3:
        caption += " The dots' heights mean nothing." if k == 2 else f" {_SAME_SPOT}"
    view: dict[str, Any] = {
        "name": "the mixes",
        "caption": caption,
        "axes": ["", ""],
        "aspect": 1 if k > 2 else 3,
        "corners": corners.T,
        "outline": outline(corners).T,
        "crosses": [[], []],
        "dots": _rounded(simplex_points(fit.mixes[rows], corners)),
    }
    return [view]


def _row_data(fit: FittedRows, rows: Indices, colorings: list[dict[str, Any]]) -> dict[str, Any]:
    """Describe these rows, of which the first are the worst-fitted."""
    texts = {name: label.iloc[rows] for name, label in list(fit.labels.items())[:_MOST_LABELS]}
    return {
        "archetypes": [one_line(name, 40) for name in fit.names],
        "names": [one_line(fit.row_names[row], _MOST_LETTERS) for row in rows],
        "mixes": _parts(fit.mixes[rows]),
        "errorName": fit.error_name,
        "errors": [format_cell(error) for error in fit.errors[rows].tolist()],
        "sizes": (1.25 * np.sqrt(dot_areas(fit.sample.weights[rows])) + 1).round(1),
        "labels": [_label_texts(name, label) for name, label in texts.items()],
        "colorings": [own | {"codes": own["codes"][: len(rows)]} for own in colorings],
        "nWorst": len(fit.worst),
        "coverage": _coverage(fit, len(rows)),
    }


def _coverage(fit: FittedRows, count: int) -> str:
    total = len(fit.sample.present)
    text = f"The picture and the search cover all {total:,} rows."
    if count < total:
        text = (
            f"The picture and the search cover {count:,} of the {total:,} rows: the worst-fitted "
            "of them all, those nearest the archetypes, and a random sample."
        )
    if len(fit.labels) > _MOST_LABELS:
        text += f" They have the first {_MOST_LABELS} of the {len(fit.labels):,} labels."
    return text


def _parts(mixes: Floats) -> list[list[tuple[int, int]]]:
    """Return each mix's main archetypes with their whole percentages, and as −1 all the others."""
    first = np.argsort(-mixes, axis=1, kind="stable")[:, :_MOST_PARTS]
    shares = np.take_along_axis(mixes, first, axis=1)
    percents = np.rint(100 * np.column_stack([shares, 1 - shares.sum(axis=1)])).astype(int)
    parts = []
    for archetypes, own in zip(first.tolist(), percents.tolist(), strict=True):
        main, *others = zip([*archetypes, -1], own, strict=True)
        parts.append([main, *(part for part in others if part[1] > 0)])
    return parts


def _label_texts(name: str, label: pd.Series) -> dict[str, Any]:
    codes, values = pd.factorize(label)
    texts = [one_line(_label_text(value), _MOST_LETTERS) for value in values.tolist()]
    return {"name": one_line(name, 40), "texts": texts, "codes": codes}


def _label_text(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 1e5 <= abs(float(value)) < 1e15 else f"{value:.6g}"
    return str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else str(value)


def _colorings(fit: FittedRows, rows: Indices) -> list[dict[str, Any]]:
    """List the ways to colour these rows. A code of −1 takes the last colour of its palette."""
    present = fit.sample.present
    places, colorings = np.searchsorted(present, rows), []
    for name in fit.coloring_labels:
        label = fit.labels[name].iloc[present]  # Not only these rows, so that all pictures agree.
        own = _by_scale(label.iloc[places]) if is_scale(label) else _by_group(label, places)
        colorings.append({"name": one_line(name, 40), **own})
    plain = {"palette": colors(1), "codes": np.zeros(len(rows), int), "legend": []}
    colorings.append({"name": "nothing", **plain})
    if (k := len(fit.names)) > 1:
        main = {"codes": fit.mixes[rows].argmax(axis=1), "legend": [one_line(n) for n in fit.names]}
        palette = archetype_colors(k, fit.first_color)
        colorings.append({"name": "main archetype", "palette": palette, **main})
    errors = pd.Series([float(f"{error:.3g}") for error in fit.errors[rows]])
    return [*colorings, {"name": fit.error_name, **_by_scale(errors)}]


def _by_group(label: pd.Series, places: Indices) -> dict[str, Any]:
    groups = groups_of(label)
    legend = [*groups.names, groups.rest] if groups.codes.min() < 0 else groups.names
    palette = [*colors(len(groups.names)), PALE]
    return {"palette": palette, "codes": groups.codes[places], "legend": [*map(one_line, legend)]}


def _by_scale(label: pd.Series) -> dict[str, Any]:
    """Shade numbers or times from the lowest to the highest."""
    label = label.replace([np.inf, -np.inf], np.nan)
    label = label if label.dtype.kind in "mM" else label.astype(float)
    low, high = label.min(), label.max()
    shares = (label - low) / (high - low) if low < high else label.notna().map({True: 0.0})
    codes = (shares * (_N_SHADES - 1)).round().fillna(-1).to_numpy(int)
    palette = [*map(to_hex, SHADES(np.linspace(0, 1, _N_SHADES))), PALE]
    return {"palette": palette, "codes": codes, "ends": [_label_text(low), _label_text(high)]}


def _rounded(points: Floats) -> list[Floats]:
    """Return the x and the y of points, each to six digits of its range."""
    ranges = [np.ptp(own) or np.abs(own).max() or 1 for own in points.T]
    return [own.round(5 - int(np.log10(r) // 1)) for own, r in zip(points.T, ranges, strict=True)]


def _told_apart(value: float, fitted: float) -> str:
    """Write a value and its fit with four digits, or with as many as it takes to see the miss."""
    digits = next((n for n in range(4, 12) if f"{value:.{n - 1}g}" != f"{fitted:.{n - 1}g}"), 4)
    return f"{value:.{digits}g}, fitted as {fitted:.{digits}g}"
