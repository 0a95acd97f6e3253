"""Extreme points in any dimension, and convex polygons in the plane."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import ConvexHull, QhullError

from aa_cvx._util.checks import EPSILON, Floats, Indices, as_count, as_matrix, as_non_negative
from aa_cvx._util.errors import InputError
from aa_cvx.backends import solve
from aa_cvx.qp import SimplexQP

# Above this, a hull has too many facets to list.
_MOST_DIMENSIONS_FOR_QHULL = 5
_BLOCK = 512


def extreme_points(X: ArrayLike) -> Indices:
    """Find the rows that are no convex mix of other rows: the vertices of co(X).

    Flat data is first reduced to the dimensions that it spans. Up to five of them are handled by
    Qhull; beyond that, each row is tested by a simplex QP against the others.

    Parameters
    ----------
    X : array-like of shape (n, d)
        The data, with a sample in each row.

    Returns
    -------
    ndarray of shape (h,)
        Row numbers, ascending. Of equal rows, the first is given. A row within rounding error of
        a face is not extreme.
    """
    X = as_matrix(X, "X")
    distinct = np.sort(np.unique(X, axis=0, return_index=True)[1])
    points, noise = _spanned_coordinates(X[distinct])
    dimensions = points.shape[1]
    if dimensions == 0:
        return distinct[:1]
    if dimensions == 1:
        return distinct[np.sort([points.argmin(), points.argmax()])]
    if dimensions <= _MOST_DIMENSIONS_FOR_QHULL:
        try:
            return distinct[np.sort(ConvexHull(points, qhull_options=f"C-{noise:.3g}").vertices)]
        except QhullError:
            pass  # Qhull gives up on some nearly flat faces; the QPs answer the same question.
    return distinct[_separable(points, noise)]


def polygon_area(points: ArrayLike) -> float:
    """Return the area of co(A), which is zero for points on a line.

    Parameters
    ----------
    points : array-like of shape (k, 2)
        In any order.

    Returns
    -------
    float
    """
    corners = polygon_corners(points)
    x, y = (corners - corners[0]).T
    return float(abs(x[:-1] @ y[1:] - y[:-1] @ x[1:]) / 2)


def polygon_angles(points: ArrayLike) -> Floats:
    """Return the interior angles of co(A), in degrees.

    Parameters
    ----------
    points : array-like of shape (k, 2)
        In any order.

    Returns
    -------
    ndarray of shape (h,)
        One for each of the h extreme points, ascending. The ends of a segment, and a single
        point, have angle zero.
    """
    corners = polygon_corners(points) @ [1, 1j]
    back, ahead = np.roll(corners, 1) - corners, np.roll(corners, -1) - corners
    return np.sort(np.abs(np.angle(back * ahead.conj(), deg=True)))


def regular_polygon(k: int, *, radius: float = 1.0) -> Floats:
    """Return the vertices radius·(cos 2πl/k, sin 2πl/k), for l = 0, …, k − 1.

    Parameters
    ----------
    k : int
        The number of vertices.
    radius : float
        Their distance from the origin.

    Returns
    -------
    ndarray of shape (k, 2)
    """
    turns = np.arange(as_count(k, "k")) / k
    return from_polar(np.array(as_non_negative(radius, "radius")), turns)


def from_polar(radii: Floats, turns: Floats) -> Floats:
    """Return points of the plane, with angles given as shares of a full turn."""
    angles = 2 * np.pi * turns
    return np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=-1)


def polygon_corners(points: ArrayLike) -> Floats:
    """Return the extreme points of a plane set, anticlockwise."""
    points = as_matrix(points, "points")
    if points.shape[1] != 2:
        raise InputError(
            f"A polygon needs points in the plane, of shape (k, 2), not {points.shape}."
        )
    corners = points[extreme_points(points)]
    x, y = (corners - corners.mean(axis=0)).T
    return corners[np.argsort(np.arctan2(y, x))]


def depth_in_polygon(points: ArrayLike, polygon: ArrayLike) -> Floats:
    """Return each point's distance to the nearest edge's line, negative outside the polygon."""
    corners, queries = polygon_corners(polygon) @ [1, 1j], as_matrix(points, "points") @ [1, 1j]
    edges = np.roll(corners, -1) - corners
    return ((queries[:, None] - corners) * edges.conj() / np.abs(edges)).imag.min(axis=1)


def _spanned_coordinates(X: Floats) -> tuple[Floats, float]:
    """Whiten the rows within their affine span; also return the rounding error that is left."""
    # Extreme points survive any affine map. This one makes every entry's rounding error ε.
    scaled = X / np.maximum(np.abs(X).max(axis=0), np.finfo(float).tiny)
    offsets = scaled - scaled[0]
    offsets -= offsets.mean(axis=0)
    _, spreads, axes = np.linalg.svd(offsets / np.sqrt(len(X)), full_matrices=False)
    error = 4 * EPSILON * np.sqrt(X.shape[1])
    spanned = spreads > 16 * error
    points = offsets @ (axes[spanned].T / spreads[spanned])
    return points, float(error / spreads[spanned].min(initial=1.0))


def _inside_the_outermost(points: Floats, noise: float) -> NDArray[np.bool_]:
    """Cheaply mark points that are mixes of the outermost ones, for as long as that finds any."""
    order = np.argsort(np.linalg.norm(points, axis=1))
    outermost, inner = points[order[-_BLOCK:]], order[:-_BLOCK]
    inside = np.zeros(len(points), dtype=bool)
    for first in range(0, len(inner), _BLOCK):
        rows = inner[first : first + _BLOCK]
        inside[rows] = np.linalg.norm(_residuals(outermost, points[rows]), axis=1) <= noise
        if not inside[rows].any():
            break
    return inside


def _residuals(points: Floats, targets: Floats) -> Floats:
    weights = solve(SimplexQP(points, targets), "active-set", accuracy=1e-14).weights
    return targets - weights @ points


def _separable(points: Floats, noise: float) -> Indices:
    """Keep the points that some plane separates from the others."""

    def sticks_out(point: Floats, others: Floats, direction: Floats) -> bool:
        margin = point @ direction - (others @ direction).max()
        return bool(margin > noise * np.linalg.norm(direction))

    kept = ~_inside_the_outermost(points, noise)
    for row in np.flatnonzero(kept):
        kept[row] = False
        point, others = points[row], points[kept]
        if sticks_out(point, others, point):
            kept[row] = True
        else:
            kept[row] = sticks_out(point, others, _residuals(others, point)[0])
    return np.flatnonzero(kept)
