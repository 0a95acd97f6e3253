"""Distances between point sets, and the objective of any point set."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment, minimize_scalar
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from aa_cvx._util.checks import Floats, as_matrix, as_non_negative, as_sample_weight
from aa_cvx._util.errors import InputError, warn
from aa_cvx._util.not_certified import NotCertifiedWarning
from aa_cvx.backends import solve
from aa_cvx.qp import b_step

_ACCURACY = 1e-11
_ALIGNMENTS_SEARCHED = 3


def bottleneck_distance(A: ArrayLike, B: ArrayLike, *, up_to_rotation: bool = False) -> float:
    """Return d₂,∞(A, B) = min_σ max_l ‖a_σ(l) − b_l‖, the longest move of the best pairing.

    The answer is one of the k² pairwise distances, so it is found by bisection: a length is
    enough if the pairs within it contain a perfect matching.

    Parameters
    ----------
    A, B : array-like of shape (k, d)
        The order of the rows does not matter.
    up_to_rotation : bool
        For d = 2, first turn B about the origin to suit A, for problems whose minimiser is only
        unique up to rotation. The angle comes from a local search near the best alignments, so
        for sets of unlike shape the result is an upper bound.

    Returns
    -------
    float
    """
    A, B = _as_pair(A, B)
    if len(A) != len(B):
        raise InputError(
            f"A has {len(A)} points and B has {len(B)}, but a pairing needs equally many. "
            "hausdorff_distance compares sets of different sizes."
        )
    return _best_rotation(A, B) if up_to_rotation else _bottleneck(cdist(A, B))


def hausdorff_distance(A: ArrayLike, B: ArrayLike) -> float:
    """Return d_H(A, B), the furthest that a point of either set is from the other set.

    Parameters
    ----------
    A : array-like of shape (k, d)
        The first set of points.
    B : array-like of shape (m, d)
        The second set. Both are taken as finite sets, not as their hulls.

    Returns
    -------
    float
    """
    A, B = _as_pair(A, B)
    return float(max(KDTree(A).query(B)[0].max(), KDTree(B).query(A)[0].max()))


def variance(points: ArrayLike) -> float:
    """Return V(A) = (1/k) Σ_l ‖a_l − ā‖². For a data set, this is its total variance.

    Parameters
    ----------
    points : array-like of shape (k, d)
        The set A, with a point in each row.

    Returns
    -------
    float
    """
    return float(as_matrix(points, "points").var(axis=0).sum())


def objective(
    X: ArrayLike,
    archetypes: ArrayLike,
    *,
    alpha: float = 0.0,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Return F²_α(A) = (1/n) Σ_i d²(x_i, co(A)) + α·V(A). The paper's F is its square root.

    Parameters
    ----------
    X : array-like of shape (n, d)
        The data, with a sample in each row.
    archetypes : array-like of shape (k, d)
        Any points; they need not lie in the hull of X.
    alpha : float
        The weight α of the variance penalty.
    sample_weight : array-like of shape (n,), optional
        Weights s replace 1/n by s_i/Σs.

    Returns
    -------
    float
    """
    alpha = as_non_negative(alpha, "alpha")
    distances = squared_distances(X, archetypes)
    loss = np.average(distances, weights=as_sample_weight(sample_weight, len(distances)))
    return float(loss) + alpha * variance(archetypes)


def squared_distances(X: ArrayLike, archetypes: ArrayLike) -> Floats:
    """Return d²(x, co(A)) for each row x of X."""
    qp = b_step(X, archetypes)
    solution = solve(qp, "active-set", accuracy=_ACCURACY)
    if not qp.certify(solution.weights).ok:
        warn(
            f"The distances are only upper bounds: {solution.certificate}",
            NotCertifiedWarning,
        )
    origin = qp.points[0]
    return np.square(qp.targets - origin - solution.weights @ (qp.points - origin)).sum(axis=1)


def _as_pair(A: ArrayLike, B: ArrayLike) -> tuple[Floats, Floats]:
    first, second = as_matrix(A, "A"), as_matrix(B, "B")
    if first.shape[1] != second.shape[1]:
        raise InputError(
            f"A has {first.shape[1]} columns and B has {second.shape[1]}. Both need one point in "
            "each row, with the same columns."
        )
    return first, second


def _bottleneck(distances: Floats) -> float:
    lengths = np.unique(distances)
    low, high = 0, len(lengths) - 1
    while low < high:
        middle = (low + high) // 2
        too_long = distances > lengths[middle]
        if too_long[linear_sum_assignment(too_long)].any():
            low = middle + 1
        else:
            high = middle
    return float(lengths[low])


def _best_rotation(A: Floats, B: Floats) -> float:
    if A.shape[1] != 2:
        raise InputError(f"up_to_rotation needs points in the plane, not in {A.shape[1]}-D.")
    a, b = A @ [1, 1j], B @ [1, 1j]

    def distance(offset: float, alignment: float) -> float:
        return _bottleneck(np.abs(a[:, None] - b * np.exp(1j * (alignment + offset))))

    # B's outermost point has some partner in A, and points roughly the same way as that partner.
    alignments = np.angle(a) - np.angle(b[np.abs(b).argmax()])
    aligned = np.array([distance(0.0, alignment) for alignment in alignments])
    window = (-np.pi / len(a), np.pi / len(a))
    searches = (
        minimize_scalar(distance, bounds=window, args=(alignment,), options={"xatol": 1e-9}).fun
        for alignment in alignments[np.argsort(aligned)[:_ALIGNMENTS_SEARCHED]]
    )
    return float(min(distance(0.0, 0.0), aligned.min(), *searches))
