"""What the paper works out by hand: the disk's optimum, and the bound for large α."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import factorial

from aa_cvx._util.checks import Floats, as_count, as_floats, as_positive
from aa_cvx._util.errors import InputError
from aa_cvx.theory.metrics import variance

# I(θ) starts at θ⁷, so below θ = 1 the closed form cancels and its Taylor series takes over.
_POWERS = np.arange(7, 27, 2)
_SERIES = (-1.0) ** (_POWERS // 2) * (_POWERS / 2 - 7 / 6 - 2.0**_POWERS / 24) / factorial(_POWERS)


def sector_integral(angle: ArrayLike) -> float | Floats:
    """Return I(θ), the share of F² due to a chord of the unit disk that spans the angle θ.

    For the uniform distribution on the disk,

        I(θ) = [θ/4 − (13/12)·sin θ + θ·cos²(θ/2) − (1/3)·sin(θ/2)·cos³(θ/2)] / 2π.

    Parameters
    ----------
    angle : float or array-like
        θ in radians, from 0 to π.

    Returns
    -------
    float, or ndarray of the same shape
    """
    theta = as_floats(angle, "angle")
    if not ((theta >= 0) & (theta <= np.pi)).all():
        raise InputError(f"angle must be in radians, between 0 and π, but is {angle!r}.")
    sine, cosine = np.sin(theta / 2), np.cos(theta / 2)
    closed = theta / 4 - 13 / 12 * np.sin(theta) + theta * cosine**2 - sine * cosine**3 / 3
    value = np.where(theta < 1, theta[..., None] ** _POWERS @ _SERIES, closed) / (2 * np.pi)
    return value if value.ndim else float(value)


def disk_optimum(k: int) -> float:
    """Return the least F² of k archetypes for the uniform unit disk: k·I(2π/k).

    A regular inscribed k-gon attains it. For k = 2 that is a diameter, and for k = 1 the answer
    is the centre, with the disk's variance of 1/2.

    Parameters
    ----------
    k : int
        The number of archetypes.

    Returns
    -------
    float
    """
    return 0.5 if as_count(k, "k") == 1 else k * float(sector_integral(2 * np.pi / k))


def large_alpha_bound(X: ArrayLike, k: int, alpha: float) -> float:
    """Return 8·k^(1/2)·α^(−1/4)·σ, where σ² is the total variance of X.

    For large enough α, no archetype of a minimiser is further than this from the mean of X.

    Parameters
    ----------
    X : array-like of shape (n, d)
        The data, with a sample in each row.
    k : int
        The number of archetypes.
    alpha : float
        The weight α of the variance penalty.

    Returns
    -------
    float
    """
    return 8 * (as_count(k, "k") * variance(X)) ** 0.5 * as_positive(alpha, "alpha") ** -0.25
