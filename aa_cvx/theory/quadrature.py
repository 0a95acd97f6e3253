"""Whole distributions as weighted data sets, so that the population objective needs no sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar
from scipy.special import roots_legendre

from aa_cvx._util.checks import Floats, as_count, as_non_negative, as_positive
from aa_cvx.theory.geometry import from_polar, regular_polygon
from aa_cvx.theory.metrics import objective

# A normal variable has less than 1e-13 of its mass beyond this many standard deviations.
_TAIL = 8.0


@dataclass(frozen=True, repr=False, eq=False)
class Quadrature:
    """A rule for integrals over a distribution μ: ∫ f dμ ≈ Σ_i weights_i·f(nodes_i).

    Attributes
    ----------
    nodes : ndarray of shape (m, d)
        The points at which f is evaluated.
    weights : ndarray of shape (m,)
        Non-negative, with sum one.
    """

    nodes: Floats
    weights: Floats

    def objective(self, archetypes: ArrayLike, *, alpha: float = 0.0) -> float:
        """Return ∫ d²(x, co(A)) dμ(x) + α·V(A), for archetypes of shape (k, d)."""
        return objective(self.nodes, archetypes, alpha=alpha, sample_weight=self.weights)

    def __repr__(self) -> str:
        return f"Quadrature({len(self.nodes):,} nodes in {self.nodes.shape[1]}-D)"


def disk_quadrature(*, rings: int = 120) -> Quadrature:
    """Return a rule for the distribution of `sample_disk`.

    Parameters
    ----------
    rings : int
        The number of Gauss–Legendre radii. Each has three times as many evenly spaced angles.

    Returns
    -------
    Quadrature
    """
    return _polar_rule(np.ones_like, 1.0, rings)


def normal_quadrature(*, variance: float = 10.0, rings: int = 120) -> Quadrature:
    """Return a rule for the distribution of `sample_normal`.

    Parameters
    ----------
    variance : float
        As for `sample_normal`.
    rings : int
        As for `disk_quadrature`.

    Returns
    -------
    Quadrature
    """
    reach = _TAIL * np.sqrt(as_positive(variance, "variance"))
    return _polar_rule(lambda radii: _bell(radii, variance), reach, rings)


def annulus_quadrature(
    *, mean: float = 25.0, variance: float = 50.0, rings: int = 120
) -> Quadrature:
    """Return a rule for the distribution of `sample_annulus`.

    Parameters
    ----------
    mean, variance : float
        As for `sample_annulus`.
    rings : int
        As for `disk_quadrature`.

    Returns
    -------
    Quadrature
    """

    def density(radii: Floats) -> Floats:
        return _bell(radii**2 - mean, variance) + _bell(radii**2 + mean, variance)

    spread = _TAIL * np.sqrt(as_positive(variance, "variance"))
    return _polar_rule(density, np.sqrt(as_non_negative(mean, "mean") + spread), rings)


def best_regular_polygon(population: Quadrature, k: int, alpha: float) -> Floats:
    """Return the regular k-gon about the origin whose radius minimises the population's F²_α.

    Parameters
    ----------
    population : Quadrature
        A distribution in the plane that rotation leaves unchanged. The radius is limited to that
        of its outermost node.
    k : int
        The number of archetypes.
    alpha : float
        Positive; without a penalty, larger is always better.

    Returns
    -------
    ndarray of shape (k, 2)
    """
    alpha, unit = as_positive(alpha, "alpha"), regular_polygon(k)
    reach = np.linalg.norm(population.nodes, axis=1).max()
    best = minimize_scalar(
        lambda radius: population.objective(radius * unit, alpha=alpha),
        bounds=(0, reach),
        options={"xatol": 1e-6 * reach},
    )
    return best.x * unit


def _bell(offsets: Floats, variance: float) -> Floats:
    return np.exp(-(offsets**2) / (2 * variance))


def _polar_rule(density: Callable[[Floats], Floats], reach: float, rings: int) -> Quadrature:
    """Build the rule for a density, known up to a factor, that depends on the radius alone."""
    roots, shares = roots_legendre(as_count(rings, "rings"))
    radii, spokes = reach * (roots + 1) / 2, 3 * rings
    # Each ring is turned by a different amount, so that their errors along an edge cancel.
    twists = np.arange(rings)[:, None] * (np.sqrt(5) - 1) / 2
    nodes = from_polar(radii[:, None], (np.arange(spokes) + twists) / spokes).reshape(-1, 2)
    weights = np.repeat(shares * radii * density(radii), spokes)
    return Quadrature(nodes, weights / weights.sum())
