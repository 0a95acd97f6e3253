"""The two steps of archetypal analysis, each written as a simplex QP."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from aa_cvx._util.checks import Floats, as_count, as_matrix, as_non_negative, as_sample_weight
from aa_cvx._util.errors import InputError
from aa_cvx.qp.problem import SimplexQP


def b_step(X: ArrayLike, archetypes: ArrayLike) -> SimplexQP:
    """Pose the B-step: write each sample as the nearest convex mix of the archetypes.

    For each row x of X, minimise ‖x − Zᵀw‖² over the simplex. The penalty plays no part.

    Parameters
    ----------
    X : array-like of shape (n, d)
        The data, with a sample in each row.
    archetypes : array-like of shape (k, d)
        The archetypes Z.

    Returns
    -------
    SimplexQP
        Its weights, of shape (n, k), are the coefficients.
    """
    X = as_matrix(X, "X")
    return SimplexQP(points=as_archetypes(archetypes, X.shape[1]), targets=X)


def a_step(
    X: ArrayLike,
    archetypes: ArrayLike,
    coefficients: ArrayLike,
    index: int,
    alpha: float = 0.0,
    *,
    sample_weight: ArrayLike | None = None,
) -> SimplexQP:
    """Pose the A-step for one archetype: move it within the data's hull, the rest held fixed.

    With W the coefficients, Z the archetypes and l the index,

        M = WᵀX/n,    Q = WᵀW/n + (α/k)(I − 11ᵀ/k),    u = z_l + (M_l − Q_l·Z) / Q_ll,

    and the objective is Q_ll·‖u − z_l‖² plus terms without z_l. So the best z_l is the point of
    the hull nearest to u. If no sample uses the archetype, u is the worst-fitted sample.

    Parameters
    ----------
    X : array-like of shape (n, d)
        The data, with a sample in each row.
    archetypes : array-like of shape (k, d)
        The present archetypes Z.
    coefficients : array-like of shape (n, k)
        The present coefficients W.
    index : int
        Which archetype moves, from 0 to k − 1.
    alpha : float
        The weight α of the variance penalty.
    sample_weight : array-like of shape (n,), optional
        Weights s replace 1/n by s_i/Σs. Rows of weight zero are left out of the points.

    Returns
    -------
    SimplexQP
        Its weights, of shape (1, n), are the archetype's row of ``arch_coefficients``.
    """
    X = as_matrix(X, "X")
    Z = as_archetypes(archetypes, X.shape[1])
    W = as_matrix(coefficients, "coefficients")
    n, k = len(X), len(Z)
    if W.shape != (n, k):
        raise InputError(
            f"coefficients have shape {W.shape}, but need {(n, k)}: a row for each sample and "
            "a column for each archetype."
        )
    if as_count(index, "index", minimum=0) >= k:
        raise InputError(f"index is {index}, but the archetypes are numbered 0 to {k - 1}.")
    share = as_sample_weight(sample_weight, n)
    share = np.full(n, 1 / n) if share is None else share / share.sum()
    X, W, share = X[share > 0], W[share > 0], share[share > 0]

    M = (W.T * share) @ X
    Q = (W.T * share) @ W + variance_penalty(k, as_non_negative(alpha, "alpha"))
    if Q[index, index] == 0:
        return SimplexQP(points=X, targets=X[np.linalg.norm(X - W @ Z, axis=1).argmax()])
    return SimplexQP(points=X, targets=Z[index] + (M[index] - Q[index] @ Z) / Q[index, index])


def variance_penalty(k: int, alpha: float) -> Floats:
    """Return the matrix V = (α/k)(I − 11ᵀ/k), for which tr(ZᵀVZ) = (α/k) Σ‖z_l − z̄‖²."""
    return alpha / k * (np.eye(k) - 1 / k)


def as_archetypes(archetypes: ArrayLike, n_columns: int, name: str = "archetypes") -> Floats:
    """Convert to a finite matrix with the data's columns."""
    matrix = as_matrix(archetypes, name)
    if matrix.shape[1] != n_columns:
        hint = " It looks transposed." if len(matrix) == n_columns else ""
        raise InputError(
            f"{name} has shape {matrix.shape}, but X has {n_columns} columns. Give one "
            f"archetype in each row.{hint}"
        )
    return matrix
