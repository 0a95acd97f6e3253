"""The exercises on starts and on consistency: lessons 4 and 9."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.spatial.distance import cdist

import aa_cvx.theory as theory
from aa_cvx.course.checks.marking import (
    Case,
    Check,
    by_cases,
    call,
    fits_in_progress,
    numbers,
    require,
)


def _furthest_first(answer: Any) -> str:
    for X, _, _ in fits_in_progress():
        start = numbers(call(answer, X, 5), (5, X.shape[1]))
        for place, point in enumerate(start):
            before = start[:place] if place else X.mean(axis=0, keepdims=True)
            whence = "the nearest of those chosen before it" if place else "the data's mean"
            own, most = cdist([point], before).min(), cdist(X, before).min(axis=1).max()
            require(cdist([point], X).min() < 1e-9, f"Row {place} of your start is not a sample.")
            require(
                np.isclose(own, most),
                f"Row {place} of your start is {own:.3g} from {whence}, but another sample is "
                f"{most:.3g} away.",
            )
    return "Each of your rows is the farthest from those before it, on three data sets."


def _best_of(answer: Any) -> str:
    # Every other corner of this hexagon is a local optimum, and the even ones have more samples.
    # Only the second start leads to them, although the first begins lowest.
    corners = theory.regular_polygon(6)
    X = np.repeat(corners, [4, 2, 3, 2, 5, 2], axis=0)
    starts = [0.75 * corners[rows] for rows in ([1, 3, 5], [1, 2, 3], [0, 1, 2])]
    best = theory.objective(X, corners[::2])
    for turn in range(3):
        Z = numbers(call(answer, X, [s.copy() for s in starts[turn:] + starts[:turn]]), (3, 2))
        require(theory.objective(Z, X) < 1e-6, "An archetype lies outside the data's hull.")
        found = theory.objective(X, Z)
        require(
            found <= best * 1.001,
            f"Your archetypes have the objective {found:.4g}, but one of the starts leads to "
            f"{best:.4g}. Fit from every start, and keep the fit that ends lowest.",
        )
    return "It finds the better of two local optima, in whichever order three starts come."


@by_cases("It gives the bottleneck distance for five pairs of sets.")
def _bottleneck(answer: Any) -> Iterator[Case]:
    rng = np.random.default_rng(0)
    from_the_paper = np.array([[[0, 0], [1, 0], [2, 0]], [[2, 0.1], [0.5, 0], [2, -0.1]]])
    for A, B in [from_the_paper, *rng.normal(size=(4, 2, 4, 3))]:
        right = theory.bottleneck_distance(A, B)
        in_order = cdist(A, B).diagonal().max()
        slips = {
            "That pairs the rows in their given order. Try every order.": in_order,
            "Each point needs a partner of its own, and not just its nearest.": (
                theory.hausdorff_distance(A, B)
            ),
            "Take the distance, and not its square.": right**2,
        }
        yield Case(call(answer, A, B), right, f"For two sets of {len(A)} points", slips)


@by_cases("It agrees with numerical integration for four pairs of archetypes.")
def _population_objective(answer: Any) -> Iterator[Case]:
    def squared_distance(x: float, low: float, high: float) -> float:
        return float(x - np.clip(x, low, high)) ** 2

    for low, high in (0.3, 0.9), (0.0, 0.5), (0.5, 0.5), (0.0, 1.0):
        right = quad(squared_distance, 0, 1, (low, high), points=(low, high))[0]
        slips = {
            "Integrate the squared distance, and not the distance.": (low**2 + (1 - high) ** 2) / 2,
            "The integral of x² is x³/3.": 3 * right,
            "Both ends of the interval count.": low**3 / 3,
        }
        yield Case(call(answer, low, high), right, f"For archetypes at {low} and {high}", slips)


@by_cases("It recovers three exponents, one of them from noisy errors.")
def _exponent(answer: Any) -> Iterator[Case]:
    sizes = np.array([10.0, 100, 1000, 10_000])
    # This noise is orthogonal to the constant and to log n, so the fitted line is the true one.
    for right, noise in (-1.0, 0.0), (-0.5, 0.0), (-3.0, 0.1):
        errors = 5 * sizes**right * np.exp(noise * np.array([1, -3, 3, -1]))
        slips = {
            "An error that falls has a negative exponent.": -right,
            "Take logarithms of both the sizes and the errors.": np.polyfit(sizes, errors, 1)[0],
            "Fit the line to all the points, and not only to its ends.": (
                np.log(errors[-1] / errors[0]) / np.log(1000)
            ),
        }
        yield Case(call(answer, sizes, errors), right, f"For errors near 5·n^{right:g}", slips)


CHECKS: dict[str, Check] = {
    **{"4.1": _furthest_first, "4.2": _best_of},
    **{"9.1": _bottleneck, "9.2": _population_objective, "9.3": _exponent},
}
