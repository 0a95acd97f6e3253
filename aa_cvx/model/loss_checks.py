"""Refuse data that is outside a loss's domain, and a loss that is not what it claims to be."""

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.errors import InputError
from aa_cvx._util.naming import column_name, row_names
from aa_cvx.data import Data
from aa_cvx.data.block import Block
from aa_cvx.data.sampling import spread_rows
from aa_cvx.model.entry_losses import Loss
from aa_cvx.model.hull import Hull

_PROBE_ROWS = 16
_STEP, _SLOPE_ERROR = 1e-5, 1e-3


def require_data_in_domain(loss: Loss, data: Data) -> None:
    """Name the first entry of the data that is outside the loss's domain."""

    def outside(block: Block, _: None) -> list[tuple[int, int, float]]:
        for span in block.dense_spans():
            if found := _first_outside(loss, block.raw(span), block.first_row + span.start):
                return found
        return []

    for row, column, value in data.total(None, outside) if np.isfinite(loss.domain).any() else []:
        raise InputError(
            f"X has {value:g} in {column_name(column)} of {row_names([row])}, but {_takes(loss)}. "
            "Recode or drop such values, or mark them as missing."
        )


def require_points_in_domain(loss: Loss, points: Floats, name: str) -> None:
    """Do the same for archetypes that a user gave."""
    for row, column, value in _first_outside(loss, points, 0):
        raise InputError(
            f"Row {row} of {name} has {value:g} in {column_name(column)}, but {_takes(loss)}."
        )


def require_sound(loss: Loss, data: Data, hull: Hull) -> None:
    """Try a loss on some rows, each against fitted values between the mean and another row."""
    raw = data.raw_rows(spread_rows(data, _PROBE_ROWS)[0])
    x = np.asarray(raw.toarray() if hasattr(raw, "toarray") else raw, dtype=np.float64)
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
    if (curvature < 0).any() or (np.subtract(tangents, values) > 1e3 * noise).any():
        raise InputError(
            f"{name} is not convex in y, so no certificate could hold. Use a convex loss."
        )
    if (np.array([value, *values]) < -noise).any():
        raise InputError(
            f"{name} is negative for some entries, but tolerances are shares of the objective. "
            "Subtract from each entry's loss its least value, which is mostly that at y = x."
        )


def _first_outside(loss: Loss, values: Floats, first_row: int) -> list[tuple[int, int, float]]:
    places = np.argwhere((values < loss.domain[0]) | (values > loss.domain[1]))[:1].tolist()
    return [(first_row + row, column, values[row, column]) for row, column in places]


def _takes(loss: Loss) -> str:
    low, high = loss.domain
    ends = [f"from {low:g}"] * (low > -np.inf) + [f"to {high:g}" if high < np.inf else "up"]
    return f"the {type(loss).__name__} loss takes only values {' '.join(ends)}"
