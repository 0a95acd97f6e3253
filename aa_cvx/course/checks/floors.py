"""The exercises on global optima: lesson 12."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from aa_cvx.course.checks.marking import Case, Check, by_cases, call, pair


@by_cases("It gives the floor for four tables, one of them with k > d.")
def _pca_floor(answer: Any) -> Iterator[Case]:
    rng = np.random.default_rng(0)
    for n, d, k in (20, 4, 2), (30, 5, 4), (15, 3, 1), (25, 2, 3):
        X = rng.normal(size=(n, d)) * np.arange(1, d + 1) + 3
        variances, uncentred = (np.linalg.svdvals(A) ** 2 / n for A in (X - X.mean(axis=0), X))
        right = variances[k - 1 :].sum()
        slips = {
            "The flat through k points has k − 1 dimensions.": variances[k:].sum(),
            "Divide by n, and not by n − 1: np.cov needs ddof=0.": right * n / (n - 1),
            "That is what the flat explains. The floor is the rest.": variances[: k - 1].sum(),
            "The flat takes the largest eigenvalues, so mind their order.": (
                variances[::-1][k - 1 :].sum()
            ),
            "Subtract the mean first.": uncentred[k - 1 :].sum(),
        }
        yield Case(call(answer, X, k), right, f"For {d} columns and k = {k}", slips)


@by_cases("It gives the chance and the variance at four places on a segment.")
def _rounding(answer: Any) -> Iterator[Case]:
    rng = np.random.default_rng(0)
    for right in 0.2, 0.5, 0.9, 0.0:
        a, b = rng.normal(size=(2, 2))
        z, square = a + right * (b - a), np.square(b - a).sum()
        chance, variance = pair(call(answer, a, b, z), "the chance and the variance")
        case = f"For z at {right:.0%} of the way from a to b"
        slips = {"That is the chance of a. The nearer point is the likelier one.": 1 - right}
        yield Case(chance, right, f"{case} and its chance", slips)
        by_definition = right * np.square(b - z).sum() + (1 - right) * np.square(a - z).sum()
        slips = {
            "That is the most that it can be. Weight each squared distance by its chance.": (
                square / 4
            ),
            "The variance grows with the square of the segment's length.": right * (1 - right),
        }
        yield Case(variance, by_definition, f"{case} and its variance", slips)


@by_cases("It gives the largest excess in three cases.")
def _largest_excess(answer: Any) -> Iterator[Case]:
    for objective, best, h in (0.5, 0.4, 0.6), (2.0, 2.0, 1.0), (0.99, 1.0, 0.4):
        floor = best - h**2 / 4
        slips = {
            "The global optimum may be below the best on the grid.": objective / best - 1,
            "Give it as a share of the optimum.": objective - floor,
            "Subtract one from the ratio.": objective / floor,
            "Divide by the floor, and not by the fit's objective.": 1 - floor / objective,
        }
        case = f"For the objective {objective}, {best} on the grid and h = {h}"
        yield Case(call(answer, objective, best, h), objective / floor - 1, case, slips)


CHECKS: dict[str, Check] = {"12.1": _pca_floor, "12.2": _rounding, "12.3": _largest_excess}
