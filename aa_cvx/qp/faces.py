"""Orthonormal coordinates on faces of a convex hull."""

import numpy as np
from numpy.typing import NDArray

from aa_cvx._util.checks import EPSILON, Floats, Indices
from aa_cvx.qp.support import Mask


def face_slots(supports: Mask) -> tuple[Indices, Mask]:
    """List each support's points first, padded to one width, and say which entries are real."""
    counts = np.count_nonzero(supports, axis=1)
    slots = np.argsort(~supports, axis=1, kind="stable")[:, : counts.max()]
    return slots, np.arange(slots.shape[1]) < counts[:, None]


def orthonormal_faces(corners: Floats, used: Mask) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Find directions along several faces at once, without forming inner products.

    Parameters
    ----------
    corners : ndarray of shape (m, s, d)
        The points of m faces, of which those marked in `used`, of shape (m, s), count.

    Returns
    -------
    directions : ndarray of shape (m, t, d)
        Orthonormal, or zero where a face has fewer than t dimensions.
    moves : ndarray of shape (m, t, s)
        The changes of the weights that make a unit step in each direction. They sum to zero.
    spans : boolean ndarray of shape (m, t)
        Which directions are not zero.
    """
    spans = used[:, 1:]
    edges = (corners[:, 1:] - corners[:, :1]) * spans[:, :, None]
    factors = _by_qr(edges, spans) if 0 < edges.shape[1] <= edges.shape[2] else None
    if factors is None:
        left, lengths, directions = np.linalg.svd(edges, full_matrices=False)
        is_real = lengths > 4 * EPSILON * lengths[:, :1]
        moves = (left * spans[:, :, None] / np.where(is_real, lengths, np.inf)[:, None, :]).mT
        spans = is_real
    else:
        directions, moves = factors
    moves = np.concatenate([-moves.sum(axis=2, keepdims=True), moves], axis=2)
    return directions * spans[:, :, None], moves, spans


def _by_qr(edges: Floats, spans: Mask) -> tuple[Floats, Floats] | None:
    """Factorise faster than the SVD does, unless some face has affinely dependent points."""
    basis, triangle = np.linalg.qr(edges.mT)
    diagonal = np.einsum("mii->mi", triangle)
    longest = np.abs(triangle).max(axis=(1, 2))
    if (spans & (np.abs(diagonal) <= 1e-13 * longest[:, None])).any():
        return None
    diagonal[~spans] = 1.0
    return basis.mT, np.linalg.inv(triangle).mT * spans[:, :, None]
