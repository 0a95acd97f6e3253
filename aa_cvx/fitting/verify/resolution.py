"""How much rounding may excuse."""

import numpy as np
from numpy.typing import NDArray

from aa_cvx.fitting.certificate import gain_threshold, highest_floor
from aa_cvx.fitting.data import Data
from aa_cvx.qp.checks import EPSILON, Floats

# Mixing rows, and writing and reading the result, each cost a few units in the last place.
_DIGITS_LOST = 8 * EPSILON
_COARSEST_RESOLUTION = 1e-3
_FARTHEST = 1e100
# A fit may stop right at its rounding floor, and an audit rounds differently.
_FLOOR_MARGIN = 2


def normalized(archetypes: Floats, data: Data, varies: NDArray[np.bool_]) -> tuple[Floats, float]:
    """Return normalised archetypes, and the distance that their last digits leave uncertain."""
    units = data.units
    with np.errstate(over="ignore"):
        Z = units.normalize(archetypes)
    if not np.abs(Z).max() < _FARTHEST:
        raise ValueError("The archetypes are astronomically far from X. Give both in one unit.")
    noise = _DIGITS_LOST * np.abs(units.mean) / (units.column_scale * units.scale)
    Z[~varies & (np.abs(Z) <= noise)] = 0  # A huge constant column must not blur the others.
    return Z, min(float(np.linalg.norm(noise[varies])), _COARSEST_RESOLUTION)


def rounding_floor(data: Data, Z: Floats, ruled: bool) -> float:
    """Return the gain that counts as rounding error.

    It grows with the farthest archetype, but one huge value must not excuse a poor fit of the rest.
    """
    floor = _FLOOR_MARGIN * gain_threshold(0.0, 0.0, data.variance, Z, ruled)
    return min(floor, highest_floor(data))
