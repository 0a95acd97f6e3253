"""The gain that counts as none. The loop, the certifier and `verify` all ask here."""

from functools import cached_property

import numpy as np

from aa_cvx._util.checks import EPSILON, Floats
from aa_cvx.data import Units
from aa_cvx.data.sampling import spread_rows
from aa_cvx.model.problem import Problem

# Mixing rows, and writing and reading the result, each cost a few units in the last place.
_DIGITS_LOST = 8 * EPSILON
_COARSEST_RESOLUTION = 1e-3
_HIGHEST_FLOOR = 1e-4
_SAMPLE_ROWS = 64


class Limits:
    """tol × objective, with a floor near rounding error so that exact fits can pass."""

    def __init__(self, problem: Problem) -> None:
        self._data = problem.data
        # Under users' rules the bound comes from a solver, so the floor is near its accuracy.
        self._accuracy = 1e-10 if problem.rules else 256 * EPSILON

    def floor(self, Z: Floats) -> float:
        """Return the rounding error of a gain, which grows with the farthest archetype."""
        return self._accuracy * max(self._data.variance, *Z.dot(Z.T).diagonal().tolist())

    def threshold(self, tol: float, objective: float, penalty: float, floor: float) -> float:
        """Return the limit. Users' penalties may hold any constant, so their part is capped."""
        gain = tol * (objective - penalty + min(abs(penalty), self._data.variance))
        return gain if gain >= floor else max(gain, min(floor, self._highest_floor))

    @cached_property
    def resolution(self) -> float:
        """The distance that the last digits of an archetype in the data's units leave open."""
        units = self._data.original.units
        return min(float(np.linalg.norm(last_digits(units) * units.varies)), _COARSEST_RESOLUTION)

    @cached_property
    def _highest_floor(self) -> float:
        """A small share of the typical squared distance, so that one huge value hides nothing."""
        rows = self._data.rows(spread_rows(self._data, _SAMPLE_ROWS)[0]).dense()
        squares = np.square(np.diff(rows, axis=0)).sum(axis=1)
        squares = squares[squares > (16 * EPSILON) ** 2]
        typical = float(np.quantile(squares, 0.5, method="lower")) if len(squares) else 1.0
        return _HIGHEST_FLOOR * typical


def last_digits(units: Units) -> Floats:
    """Return each column's rounding error that comes from its offset, in normalised units."""
    return _DIGITS_LOST * np.abs(units.mean) / (units.column_scale * units.scale)
