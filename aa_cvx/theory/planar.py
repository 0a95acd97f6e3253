"""The global optimum of a table whose rows lie in a plane, with a proof."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull

from aa_cvx._util.checks import (
    EPSILON,
    Floats,
    Indices,
    as_count,
    as_matrix,
    as_non_negative,
    as_sample_weight,
    dense,
)
from aa_cvx._util.errors import InputError
from aa_cvx._util.text import counted
from aa_cvx.theory.geometry import extreme_points
from aa_cvx.theory.metrics import objective as objective_of
from aa_cvx.theory.planar_search import BLUR, Boundary, OutOfTimeError, tightening_bounds

_THINNEST = 1e-10  # A table's width over its length.
_OUT_OF_TIME = "The time limit ended the search."
_OUT_OF_REACH = (
    "Memory or rounding ended the search, as happens when the table is very thin, k is large or "
    "tol is tiny."
)
_OFF_THE_PLANE = "The rows lie slightly off their plane, which keeps the two bounds apart."


class OutOfScopeError(InputError):
    """The proof does not apply to this table."""


@dataclass(frozen=True, eq=False, repr=False)
class PlanarOptimum:
    """The best archetypes that were found, and a floor that no others can go below.

    Attributes
    ----------
    archetypes : ndarray of shape (k, d)
        In their order round the hull. If k exceeds the number of its corners, some are repeated.
    arch_coefficients : ndarray of shape (k, n)
        Each archetype as a convex mix of the rows.
    objective : float
        The mean squared distance from the rows to the archetypes' hull.
    lower_bound : float
        No k archetypes in the rows' hull have a lower objective.
    ok : bool
        Whether the two agree to within ``tol`` times the objective, or the fit is exact up to
        rounding.
    obstacle : str
        What kept them apart, if it is not `ok`.
    """

    archetypes: Floats
    arch_coefficients: Floats
    objective: float
    lower_bound: float
    obstacle: str = ""

    @property
    def ok(self) -> bool:
        """Whether the global optimum is proved."""
        return not self.obstacle

    def __str__(self) -> str:
        subject = f"global optimum for {counted(len(self.archetypes), 'archetype')}"
        if not self.ok:
            return (
                f"Not proved: the {subject} lies between {self.lower_bound:.8g} and "
                f"{self.objective:.8g}. {self.obstacle}"
            )
        gap = self.objective - self.lower_bound
        return f"Proved: the {subject} is {self.objective:.8g}, to within {gap:.2g}."

    def __repr__(self) -> str:
        return (
            f"PlanarOptimum(ok={self.ok}, objective={self.objective:.8g}, "
            f"lower_bound={self.lower_bound:.8g})"
        )


def planar_optimum(
    X: Any,
    k: int,
    sample_weight: ArrayLike | None = None,
    tol: float = 1e-6,
    time_limit: float | None = 60,
) -> PlanarOptimum:
    """Find the global minimum of (1/n) ‖X − W·Z‖² for rows that lie in a plane, and prove it.

    Some optimal polygon has its vertices on the boundary of the rows' hull. A dynamic programme
    finds the best polygon on a grid of that boundary, and if the grid's points are at most h apart,

        best on the grid − h²/4  ≤  the global optimum  ≤  best on the grid.

    The grid is refined wherever an optimal vertex may still be, until the two bounds meet.

    Parameters
    ----------
    X : array-like of shape (n, d)
        The data. It may have any number of columns, as long as its rows lie in a plane or on a
        line: two principal components do, and so do shares of three parts.
    k : int
        The number of archetypes.
    sample_weight : array-like of shape (n,), optional
        Weights s replace 1/n by s_i/Σs. A row of weight zero is absent, from the hull too.
    tol : float
        How far the bounds may differ, as a share of the objective.
    time_limit : float or None
        After this many seconds, the bounds reached so far are returned.

    Returns
    -------
    PlanarOptimum

    Raises
    ------
    InputError
        If the rows do not lie in a plane.

    Examples
    --------
    >>> best = planar_optimum([[0, 0], [1, 0], [1, 1], [0, 1]], 2)
    >>> best.ok, round(best.objective, 6)
    (True, 0.25)
    """
    table, k, tol = as_matrix(dense(X), "X"), as_count(k, "k"), as_non_negative(tol, "tol")
    seconds = np.inf if time_limit in (None, np.inf) else as_non_negative(time_limit, "time_limit")
    deadline = time.monotonic() + seconds
    weights = as_sample_weight(sample_weight, len(table))
    weights = np.ones(len(table)) if weights is None else weights / weights.max()
    present = np.flatnonzero(weights)
    shares, plane = weights[present] / weights.sum(), _Plane(table[present], tol)

    if k == 1:
        mixes = shares[None]
        objective = float(shares @ np.square(plane.rows - mixes @ plane.rows).sum(axis=1))
        lower, obstacle = max(objective**0.5 - BLUR, 0) ** 2, ""
    else:
        mixes, objective, lower, obstacle = _best_polygon(plane, shares, k, tol, deadline)
        if plane.thickness > plane.rounding:
            # Projecting shortens every distance, so the floor holds for the rows as they are.
            objective = objective_of(plane.rows, mixes @ plane.rows, sample_weight=shares)
            if objective - lower > tol * objective:
                obstacle = obstacle or _OFF_THE_PLANE
    arch_coefficients = np.zeros((k, len(table)))
    arch_coefficients[:, present] = mixes
    archetypes = mixes @ table[present]
    return PlanarOptimum(
        archetypes, arch_coefficients, objective * plane.unit**2, lower * plane.unit**2, obstacle
    )


class _Plane:
    """The plane through three rows that are far apart.

    Attributes
    ----------
    rows : ndarray of shape (n, d)
        The rows less the first, divided by `unit`, so that the longest has length 1.
    points : ndarray of shape (n, 2)
        Their coordinates in the plane.
    thickness, rounding : float
        How far a row is from the plane at most, and how far its last digits could put it.
    """

    def __init__(self, table: Floats, tol: float) -> None:
        with np.errstate(over="ignore"):
            offsets = table - table[0]
            self.unit = float(np.linalg.norm(offsets, axis=1).max())
        if offsets.any() and not 1e-150 < self.unit < 1e150:
            raise InputError("The squares of X's values are beyond double precision. Rescale it.")
        self.unit = self.unit or 1.0
        self.rows = offsets / self.unit
        sizes = np.abs(table[:, offsets.any(axis=0)]).max(axis=0) / self.unit
        self.rounding = BLUR + 4 * EPSILON * float(np.linalg.norm(sizes))

        rest, self.points = self.rows.copy(), np.zeros((len(table), 2))
        axes = np.zeros((2, table.shape[1]))
        for axis, coordinates in zip(axes, self.points.T, strict=True):
            farthest = rest[np.linalg.norm(rest, axis=1).argmax()]
            if np.linalg.norm(farthest) > BLUR:
                direction = farthest - axes @ farthest @ axes
                axis[:] = direction / np.linalg.norm(direction)
                coordinates[:] = rest @ axis
                rest -= np.outer(coordinates, axis)
        self.thickness = float(np.linalg.norm(rest, axis=1).max())
        self._table, self._width = table, np.abs(self.points[:, 1]).max()
        if self.thickness > max(self.rounding, tol**0.5 * self._width):
            raise OutOfScopeError(
                f"The rows of X do not lie in a plane: they are up to "
                f"{self.thickness * self.unit:.2g} away from one. The proof needs a plane, so give "
                "two columns or two principal components. If the rows are rounded shares of three "
                "parts, divide each by its sum."
            )

    def corners(self) -> Indices:
        """Return the rows at the hull's corners, anticlockwise."""
        if self._width > max(self.rounding, _THINNEST):
            return ConvexHull(self.points / np.ptp(self.points, axis=0)).vertices
        ends = extreme_points(self._table)  # It sees each column on its own scale.
        if len(ends) > 2:
            raise OutOfScopeError(
                "The rows of X are so much longer in one direction than in the others that "
                "rounding hides their shape. Standardise the columns."
            )
        return ends


def _best_polygon(
    plane: _Plane, shares: Floats, k: int, tol: float, deadline: float
) -> tuple[Floats, float, float, str]:
    """Return the vertices as mixes of rows, the two bounds, and what kept those apart."""
    corners, mixes, vertices = plane.corners(), np.zeros((k, len(shares))), np.arange(k)
    if k >= len(corners):
        mixes[vertices, corners[vertices * len(corners) // k]] = 1
        return mixes, 0.0, 0.0, ""

    boundary, obstacle = Boundary(plane.points[corners]), _OUT_OF_REACH
    try:
        for best in tightening_bounds(boundary, plane.points, shares, k, deadline):
            if best.upper - best.lower <= tol * best.upper or best.upper <= plane.rounding**2:
                obstacle = ""
                break
    except OutOfTimeError:
        obstacle = _OUT_OF_TIME
    before, after, share = boundary.mixes(best.positions)
    mixes[vertices, corners[before]], mixes[vertices, corners[after]] = 1 - share, share
    return mixes, best.upper, best.lower, obstacle
