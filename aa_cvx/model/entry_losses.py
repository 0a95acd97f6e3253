"""Losses on single entries: Σ_i s_i Σ_j e_ij·ℓ(x_ij, y_ij), for the fitted values Y = WZ."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.errors import InputError

# Logarithms see no number below this, so that a fixed archetype may sit on the domain's edge.
_TINY = 1e-15


class Loss(ABC):
    """A loss ℓ(x, y) for an entry x and its fitted value y, both in the data's units.

    It must be smooth and convex in y, and never negative. All methods work entry by entry, on two
    arrays of one shape. A fit checks `slope` against `value`, since the certificate rests on it.

    Attributes
    ----------
    domain : tuple of float
        The least and the greatest value that x and y may have.
    margin : float
        How far the hull is drawn in from each finite end of the domain, if ℓ is infinite there.
    """

    domain: tuple[float, float] = (-math.inf, math.inf)
    margin: float = 0.0

    @abstractmethod
    def value(self, x: Floats, y: Floats) -> Floats:
        """Return ℓ(x, y)."""

    @abstractmethod
    def slope(self, x: Floats, y: Floats) -> Floats:
        """Return ∂ℓ/∂y."""

    @abstractmethod
    def curvature(self, x: Floats, y: Floats) -> Floats:
        """Return ∂²ℓ/∂y². It only guides the steps, so an error in it only slows the fit."""

    def expression(self, x: Floats, y: Any) -> Any:
        """Return ℓ(x, y) for a CVXPY expression y. Only ``Step.to_cvxpy`` needs it."""
        raise InputError(
            f"{type(self).__name__} cannot be written in CVXPY. Give it a method expression(x, y)."
        )


@dataclass(frozen=True)
class Bernoulli(Loss):
    """ℓ = −x·log y − (1 − x)·log(1 − y), the negative log-likelihood of yes/no answers.

    Parameters
    ----------
    margin : float
        The ε of the hull, which is that of ε + (1 − 2ε)X.
    """

    margin: float = 1e-3
    domain = (0.0, 1.0)

    def value(self, x: Floats, y: Floats) -> Floats:
        y = np.clip(y, _TINY, 1 - _TINY)
        if (x * x == x).all():  # One logarithm is enough, and they take most of a fit's time.
            return -np.log(np.abs(y + (x - 1)))
        return (x - 1) * np.log(1 - y) - x * np.log(y)

    def slope(self, x: Floats, y: Floats) -> Floats:
        y = np.clip(y, _TINY, 1 - _TINY)
        return (y - x) / (y * (1 - y))

    def curvature(self, x: Floats, y: Floats) -> Floats:
        y = np.clip(y, _TINY, 1 - _TINY)
        return x / np.square(y) + (1 - x) / np.square(1 - y)

    def expression(self, x: Floats, y: Any) -> Any:
        import cvxpy as cp

        return -cp.multiply(x, cp.log(y)) - cp.multiply(1 - x, cp.log(1 - y))


@dataclass(frozen=True)
class Poisson(Loss):
    """ℓ = x·log(x/y) − x + y, the negative log-likelihood of counts, less its least value.

    Parameters
    ----------
    margin : float
        The ε of the hull, which is that of ε + X.
    """

    margin: float = 1e-6
    domain = (0.0, math.inf)

    def value(self, x: Floats, y: Floats) -> Floats:
        miss = x - y  # Written in this, the loss keeps its digits where y is close to x.
        return x * np.log1p(np.maximum(miss / np.maximum(y, _TINY), _TINY - 1)) - miss

    def slope(self, x: Floats, y: Floats) -> Floats:
        return 1 - x / np.maximum(y, _TINY)

    def curvature(self, x: Floats, y: Floats) -> Floats:
        return x / np.square(np.maximum(y, _TINY))

    def expression(self, x: Floats, y: Any) -> Any:
        import cvxpy as cp

        return cp.kl_div(x, y)
