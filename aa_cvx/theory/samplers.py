"""The paper's four distributions in the plane. The defaults are the paper's values."""

from __future__ import annotations

from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats, as_count, as_non_negative, as_positive, draw_seed
from aa_cvx.theory.geometry import from_polar


def sample_disk(n: int, random_state: Any = None) -> Floats:
    """Draw uniformly from the unit disk: radius √r and angle 2πθ, with r and θ uniform on [0, 1].

    Parameters
    ----------
    n : int
        The number of samples.
    random_state : int, numpy.random.Generator or None
        The same integer gives the same draws.

    Returns
    -------
    ndarray of shape (n, 2)
    """
    squared_radii, turns = as_generator(random_state).random((2, as_count(n, "n")))
    return from_polar(np.sqrt(squared_radii), turns)


def sample_normal(n: int, random_state: Any = None, *, variance: float = 10.0) -> Floats:
    """Draw from N(0, variance·I).

    Parameters
    ----------
    n : int
        The number of samples.
    random_state : int, numpy.random.Generator or None
        The same integer gives the same draws.
    variance : float
        The variance of each coordinate.

    Returns
    -------
    ndarray of shape (n, 2)
    """
    deviation = np.sqrt(as_positive(variance, "variance"))
    return as_generator(random_state).normal(size=(as_count(n, "n"), 2)) * deviation


def sample_annulus(
    n: int, random_state: Any = None, *, mean: float = 25.0, variance: float = 50.0
) -> Floats:
    """Draw from a ring: radius √|r| with r from N(mean, variance), and a uniform angle.

    The paper's N(25, 50) is read as a *variance* of 50, like its N(0, 10·I). That gives the ring
    around radius 5 that it describes; a standard deviation of 50 would leave no hole.

    Parameters
    ----------
    n : int
        The number of samples.
    random_state : int, numpy.random.Generator or None
        The same integer gives the same draws.
    mean, variance : float
        The mean and the variance of r, the squared radius.

    Returns
    -------
    ndarray of shape (n, 2)
    """
    rng, deviation = as_generator(random_state), np.sqrt(as_positive(variance, "variance"))
    squared_radii = rng.normal(as_non_negative(mean, "mean"), deviation, as_count(n, "n"))
    return from_polar(np.sqrt(np.abs(squared_radii)), rng.random(n))


def sample_mixture(n: int, random_state: Any = None, *, second_variance: float = 4.0) -> Floats:
    """Draw from N((8, 8), 9·I) and N((−8, −8), second_variance·I), with equal chances.

    Parameters
    ----------
    n : int
        The number of samples.
    random_state : int, numpy.random.Generator or None
        The same integer gives the same draws.
    second_variance : float
        The paper uses 4, 1 and 0.25.

    Returns
    -------
    ndarray of shape (n, 2)
    """
    rng = as_generator(random_state)
    deviation = np.sqrt(as_positive(second_variance, "second_variance"))
    is_first = rng.random((as_count(n, "n"), 1)) < 0.5
    noise = rng.normal(size=(n, 2))
    return np.where(is_first, 8 + 3 * noise, -8 + deviation * noise)


def as_generator(random_state: Any) -> np.random.Generator:
    """Use a generator as it is, and seed a new one from anything else that a fit accepts."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    return np.random.default_rng(draw_seed(random_state))
