"""Warn of an archetype that rests on a few far rows, and that almost no other row uses.

Archetypes are extremes, so a row of totals or a code for missing data takes one for itself. An
archetype counts as far if it lies beyond the ordinary rows by several times their whole range, in
columns that make up a good part of its distance from them. That test is the same in any units.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats, Indices, dense_floats
from aa_cvx._util.errors import DataWarning, warn
from aa_cvx._util.messages import DROP_ROWS, parameter
from aa_cvx._util.naming import archetype_names, column_name, row_names
from aa_cvx.data import Data
from aa_cvx.data.sampling import spread_rows
from aa_cvx.model.problem import Problem

# How many ranges of the ordinary rows lie between them and a far archetype, or any far row.
_FAR_ARCHETYPE, _FAR_ROW = 3.0, 1.5
# Few rows have a narrow range by chance. With fewer for each far row, it must lie farther out.
_FEWEST_OTHERS, _ENOUGH_OTHERS = 5, 14
# The ranges needed in a nearly constant column, such as a rare word's count.
_FAR_IF_FLAT = 100.0
# A few rows are three, or this share of them all up to a hundred.
_FEW = 0.05
# The mean coefficient of the other rows, up to which they hardly use an archetype.
_LITTLE_USE = 0.12
_SAMPLE_ROWS, _MOST_COLUMNS = 256, 1024


def warn_of_far_rows(problem: Problem, fitted: Mapping[str, Any]) -> None:
    """Give one warning for all such archetypes, given the fitted attributes by name."""
    data, archetypes = problem.data.original, fitted["archetypes_"]
    n = data.n_present
    few = min(int(np.clip(_FEW * n, 3, 100)), n - _FEWEST_OTHERS)
    if few < 1:
        return
    sample, weights = spread_rows(data, _SAMPLE_ROWS)
    sampled, cases = data.raw_rows(sample), []
    names = archetype_names(len(archetypes))
    for j in range(len(problem.fixed), len(archetypes)):
        if (found := _far_rows(data, archetypes[j], sample, sampled, few)) is None:
            continue
        rows, column = found
        others = weights * ~np.isin(sample, rows)
        use = np.asarray(fitted["coefficients_"][:, j][sample]) @ others / others.sum()
        rests = np.isin(fitted["sparse_arch_coefficients_"][[j]].indices, rows).any()
        if rests and use <= _LITTLE_USE and data.shares_of(rows).sum() <= max(_FEW, 4 / n):
            cases.append(
                f"Archetype {names[j]} rests on {row_names(rows.tolist())}, far from all the "
                f"others in {column_name(column)}, and almost no other row uses it. "
            )
    if cases:
        more = f"The same holds for {len(cases) - 5} more. " * (len(cases) > 5)
        warn(
            f"{''.join(cases[:5])}{more}If those are totals, codes or mistakes, {DROP_ROWS}. To "
            f"leave out whichever rows lie farthest, set {parameter('peel', 0.05)}.",
            DataWarning,
        )


def _far_rows(
    data: Data, archetype: Floats, sample: Indices, sampled: Any, few: int
) -> tuple[Indices, int] | None:
    """Return the few far rows out where an archetype lies, with the column that shows it best."""
    offsets = (archetype - data.units.mean) / data.units.column_scale
    columns = np.sort(np.argsort(-np.abs(offsets))[:_MOST_COLUMNS])
    point, scale = archetype[columns], data.units.column_scale[columns]
    rows = dense_floats(sampled[:, columns])
    # The sample without its extremes clears nearly every archetype, with no pass over the data.
    trim = min(few, 3 + len(rows) // 10, (len(rows) - 3) // 2)
    inner = np.sort(rows, axis=0)[trim : len(rows) - trim] if trim > 0 else rows
    if (place := _far_column(point, inner, scale, _FAR_ARCHETYPE)) is None:
        return None
    side = np.sign(point[place] - inner[0, place])
    outermost = data.price(-side * np.eye(1, data.shape[1], columns[place]), few + 1).index[0]
    outer = dense_floats(data.raw_rows(outermost)[:, columns])
    heights, floor = side * outer[:, place], (side * rows[:, place]).min()
    for count in np.flatnonzero(-np.diff(heights) > _FAR_ROW * (heights[1:] - floor))[::-1] + 1:
        others = np.vstack([rows[~np.isin(sample, outermost[:count])], outer[count:]])
        ranges = _ranges_needed(others, (data.n_present - count) / count)
        if (best := _far_column(point, others, scale, ranges)) is not None:
            return np.sort(outermost[:count]), int(columns[best])
    return None


def _ranges_needed(others: Floats, others_per_far_row: float) -> Floats:
    """Return how far out is far in each column. In a constant one, nothing is."""
    varying = (others != np.median(others, axis=0)).sum(axis=0)
    usual = _FAR_ARCHETYPE * max(1.0, _ENOUGH_OTHERS / others_per_far_row)
    is_flat = varying < max(3, 0.1 * len(others))
    return np.where(varying == 0, np.nan, np.where(is_flat, _FAR_IF_FLAT, usual))


def _far_column(point: Floats, others: Floats, scale: Floats, ranges: Floats | float) -> int | None:
    """Return the column in which the point is farthest out, if it is so many ranges from others."""
    low, high, middle = others.min(axis=0), others.max(axis=0), np.median(others, axis=0)
    is_far = np.maximum(point - high, low - point) > ranges * (high - low)
    squares = np.square((point - middle) / scale)
    return int((squares * is_far).argmax()) if 4 * (squares @ is_far) > squares.sum() else None
