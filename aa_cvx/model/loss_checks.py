"""Refuse data that is outside a loss's domain, and a loss that is not what it claims to be."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aa_cvx._util.checks import Floats, dense_floats
from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import parameter
from aa_cvx._util.naming import column_name, row_names
from aa_cvx.data import Data
from aa_cvx.data.block import Block
from aa_cvx.data.entry_weights import of_rows
from aa_cvx.data.sampling import spread_rows
from aa_cvx.model.entry_losses import Loss
from aa_cvx.model.hull import Hull
from aa_cvx.qp.support import Mask

_PROBE_ROWS, _FAR_ROWS = 16, 4
# Where a loss is tried between each column's least and greatest value.
_PLACES = np.linspace(0.01, 0.99, 9)
_STEP, _SLOPE_ERROR = 1e-5, 1e-3


def require_data_in_domain(loss: Loss, data: Data) -> None:
    """Name the first entry of the data that is outside the loss's domain."""

    def outside(values: Floats, block: Block, span: slice) -> Mask:
        return _is_outside(loss, values)

    if np.isfinite(loss.domain).any() and (entry := _first_entry(data, outside)):
        raise InputError(
            f"{entry}, but {_takes(loss)}. Recode or drop such values, or mark them as missing."
        )


def require_points_in_domain(loss: Loss, points: Floats, name: str) -> None:
    """Do the same for archetypes that a user gave."""
    for row, column in np.argwhere(_is_outside(loss, points))[:1].tolist():
        raise InputError(
            f"Row {row} of {name} has {points[row, column]:g} in {column_name(column)}, but "
            f"{_takes(loss)}."
        )


def require_possible(loss: Loss, data: Data, archetypes: Floats) -> None:
    """Name an entry whose loss is infinite for every mix, as all archetypes lie on one edge."""
    first = archetypes[0]
    on_edge = np.isin(first, loss.domain) & (archetypes == first).all(axis=0)
    if not (loss.margin and on_edge.any()):
        return

    def impossible(values: Floats, block: Block, span: slice) -> Mask:
        weights = of_rows(block.entry_weights, span)
        shares = np.reshape(block.shares_of(span), (-1, 1))
        counts = (shares if weights is None else shares * weights) > 0
        return on_edge & (values != first) & counts

    if entry := _first_entry(data, impossible):
        edge = first[entry.column]
        raise InputError(
            f"{entry}, but every archetype has {edge:g} there, so its {type(loss).__name__} loss "
            f"is infinite. Move the fixed archetypes off that value by about {loss.margin:g}, or "
            "drop the column."
        )


def require_sound(loss: Loss, data: Data, hull: Hull) -> None:
    """Try a loss on some ordinary rows and the farthest, against fitted values across the hull."""
    farthest = data.farthest_rows(min(_FAR_ROWS, data.n_present)).index[0]
    x = dense_floats(data.raw_rows(np.union1d(spread_rows(data, _PROBE_ROWS)[0], farthest)))
    mean = data.units.mean
    centre, move = hull.value(mean, mean), hull.factor * (np.roll(x, 1, axis=0) - mean)
    y, step = centre + 0.4 * move, _STEP * move
    below, value, above = (np.asarray(loss.value(x, y + sign * step)) for sign in (-1, 0, 1))
    slope, curvature = np.asarray(loss.slope(x, y)), np.asarray(loss.curvature(x, y))
    name = type(loss).__name__
    if any(
        part.shape != x.shape or not np.isfinite(part).all() for part in (value, slope, curvature)
    ):
        raise InputError(
            f"The methods of {name} must return one finite number for each entry. If the loss is "
            "not defined everywhere, give it a domain and a margin."
        )
    noise = 1e-12 * (np.abs(value) + np.abs(slope * y) + np.abs(curvature * y * y) + 1e-3)
    allowed = _SLOPE_ERROR * (np.abs(slope * step) + np.abs(curvature * move * step)) + noise
    if (np.abs((above - below) / 2 - slope * step) > allowed).any():
        raise InputError(f"The slope of {name} is not the derivative of its value in y. Mend it.")
    values = [np.asarray(loss.value(x, at)) for at in (centre + 0 * x, hull.value(x, mean))]
    tangents = [value + slope * (at - y) for at in (centre, hull.value(x, mean))]
    low, high = hull.value(np.array([x.min(axis=0), x.max(axis=0)]), mean)
    across = np.array([loss.value(x, low + place * (high - low) + 0 * x) for place in _PLACES])
    bulges = np.diff(across, 2, axis=0) < -1e3 * (noise + 1e-12 * np.abs(across).max(axis=0))
    is_under_tangent = np.subtract(tangents, values) > 1e3 * noise
    if (curvature < 0).any() or is_under_tangent.any() or bulges.any():
        raise InputError(
            f"{name} is not convex in y, so no certificate could hold. Use a convex loss."
        )
    if (np.array([value, *values]) < -noise).any():
        raise InputError(
            f"{name} is negative for some entries, but tolerances are shares of the objective. "
            "Subtract from each entry's loss its least value, which is mostly that at y = x."
        )


class _Entry(NamedTuple):
    row: int
    column: int
    value: float

    def __str__(self) -> str:
        return (
            f"{parameter('X')} has {self.value:g} in {column_name(self.column)} of "
            f"{row_names([self.row])}"
        )


def _first_entry(data: Data, test: Callable[[Floats, Block, slice], Mask]) -> _Entry | None:
    """Find the first entry that `test` marks. It gets some rows' values, their block and span."""

    def in_block(block: Block, _: None) -> list[_Entry]:
        for span in block.dense_spans():
            values = block.raw(span)
            for row, column in np.argwhere(test(values, block, span))[:1].tolist():
                return [_Entry(block.first_row + span.start + row, column, values[row, column])]
        return []

    return next(iter(data.total(None, in_block)), None)


def _is_outside(loss: Loss, values: Floats) -> Mask:
    return (values < loss.domain[0]) | (values > loss.domain[1])


def _takes(loss: Loss) -> str:
    low, high = loss.domain
    ends = [f"from {low:g}"] * (low > -np.inf) + [f"to {high:g}" if high < np.inf else "up"]
    return f"the {type(loss).__name__} loss takes only values {' '.join(ends)}"
