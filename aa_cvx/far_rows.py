"""Warn of an archetype that rests on a few far rows, and that almost no other row uses.

Archetypes are extremes, so a row of totals or a code for missing data takes one for itself. An
archetype counts as far if it lies beyond the ordinary rows by several times their whole range, in
columns that make up a good part of its distance from them. That test is the same in any units.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aa_cvx._util.arrays import smallest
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
    names = archetype_names(len(archetypes), fitted["names"])
    suspects = _suspects(data, archetypes, len(problem.fixed), sampled, few)
    for j, suspect in suspects.items():
        if (found := _far_rows(data, archetypes[j], suspect, sample, sampled)) is None:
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
        more = f"The same holds for {len(cases) - 5} more. " if len(cases) > 5 else ""
        warn(
            f"{''.join(cases[:5])}{more}If those are totals, codes or mistakes, {DROP_ROWS}. To "
            f"leave out whichever rows lie farthest, set {parameter('peel', 0.05)}.",
            DataWarning,
        )


class _Suspect(NamedTuple):
    """An archetype that may be far, and the columns in which it stands out most."""

    columns: Indices
    outermost: Indices  # The rows that lie farthest out in its main column, on its side.
    counts: Indices  # After so many of those there is a wide gap.


def _suspects(
    data: Data, archetypes: Floats, n_fixed: int, sampled: Any, few: int
) -> dict[int, _Suspect]:
    """Compare with the sample less its extremes. That mostly clears all, with no pass over X."""
    units = data.units
    columns = np.sort(
        smallest(-np.abs(archetypes - units.mean) / units.column_scale, _MOST_COLUMNS)
    )
    used, places = np.unique(columns, return_inverse=True)
    n_sampled = sampled.shape[0]
    trim = max(min(few, 3 + n_sampled // 10, (n_sampled - 3) // 2), 0)
    parts = np.array_split(used, -(-len(used) // _MOST_COLUMNS))
    extent = np.hstack([_extent(dense_floats(sampled[:, part]), trim) for part in parts])
    found = {}
    for j in range(n_fixed, len(archetypes)):
        point, scale = archetypes[j, columns[j]], units.column_scale[columns[j]]
        if (place := _far_column(point, extent[:, places[j]], scale, _FAR_ARCHETYPE)) is not None:
            found[j] = columns[j, place], np.sign(point[place] - extent[0, places[j, place]])
    if not found:
        return {}
    inwards = np.zeros((len(found), data.shape[1]))
    for direction, (column, side) in zip(inwards, found.values(), strict=True):
        direction[column] = -side
    outer, deepest = data.price(inwards, few + 1), units.rows(sampled).dot(inwards).max(axis=0)
    is_gap = np.diff(outer.score) > _FAR_ROW * (deepest[:, None] - outer.score[:, 1:])
    return {
        j: _Suspect(columns[j], index, np.flatnonzero(gaps) + 1)
        for j, index, gaps in zip(found, outer.index, is_gap, strict=True)
    }


def _far_rows(
    data: Data, archetype: Floats, suspect: _Suspect, sample: Indices, sampled: Any
) -> tuple[Indices, int] | None:
    """Return the few far rows out where an archetype lies, with the column that shows it best."""
    columns, outermost, counts = suspect
    point, scale = archetype[columns], data.units.column_scale[columns]
    for count in counts[::-1]:
        parts = sampled[~np.isin(sample, outermost[:count])], data.raw_rows(outermost[count:])
        others = np.vstack([dense_floats(part[:, columns]) for part in parts])
        spans = np.ptp(others, axis=0)
        if not (np.abs(point - others[0]) > _FAR_ARCHETYPE * spans)[spans > 0].any():
            continue  # This spares the sorting.
        extent = _extent(others)
        ranges = _ranges_needed(others, extent[1], (data.n_present - count) / count)
        if (best := _far_column(point, extent, scale, ranges)) is not None:
            return np.sort(outermost[:count]), int(columns[best])
    return None


def _extent(rows: Floats, trim: int = 0) -> Floats:
    """Return each column's least value, median and greatest value, less `trim` at either end."""
    ordered, n = np.sort(rows.T), len(rows)
    middle = (ordered[:, (n - 1) // 2] + ordered[:, n // 2]) / 2
    return np.array([ordered[:, trim], middle, ordered[:, n - 1 - trim]])


def _ranges_needed(others: Floats, middle: Floats, others_per_far_row: float) -> Floats:
    """Return how far out is far in each column. In a constant one, nothing is."""
    varying = (others != middle).sum(axis=0)
    usual = _FAR_ARCHETYPE * max(1.0, _ENOUGH_OTHERS / others_per_far_row)
    is_flat = varying < max(3, 0.1 * len(others))
    return np.where(varying == 0, np.nan, np.where(is_flat, _FAR_IF_FLAT, usual))


def _far_column(point: Floats, extent: Floats, scale: Floats, ranges: Floats | float) -> int | None:
    """Return the column in which the point is farthest out, if it is so many ranges from others."""
    low, middle, high = extent
    is_far = np.maximum(point - high, low - point) > ranges * (high - low)
    squares = np.square((point - middle) / scale)
    return int((squares * is_far).argmax()) if 4 * (squares @ is_far) > squares.sum() else None
