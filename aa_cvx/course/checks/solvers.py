"""The exercises on solving the simplex QP and proving the answer: lessons 6, 7, 8 and 11."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import aa_cvx.theory as theory
from aa_cvx._util.checks import Floats
from aa_cvx.course.checks.marking import (
    SOLVER_TOL,
    Case,
    Check,
    by_cases,
    call,
    expect_truth,
    fits_in_progress,
    nearest_weights,
    numbers,
    pair,
    require,
    require_simplex,
    shown,
)
from aa_cvx.qp import SimplexQP

# The problem of lesson 7, whose minimiser is (0, 0.75, 0.25).
_TRIANGLE, _TARGET = np.array([[0.0, 0], [4, 0], [0, 4]]), np.array([4.0, 2])


@by_cases("It projects four vectors exactly, large and negative ones among them.")
def _projection(answer: Any) -> Iterator[Case]:
    for entries in [0.9, 0.5, 0.1], [0.1, 0.2, 0.1, 0.3], [-30, -29.5], [500, 3, 499.25, -7]:
        v = np.array(entries, float)
        right, clipped = nearest_weights(np.eye(len(v)), v)[0], np.maximum(v, 0)
        slips = {
            "Dividing by the sum gives a point of the simplex, but not the nearest one.": (
                clipped / (clipped.sum() or 1)
            ),
            "θ may have to be negative, so start the search lower.": (
                clipped if clipped.sum() < 1 else right
            ),
            "Subtract θ before you cut off the negative entries.": clipped,
        }
        yield Case(call(answer, v), right, f"For v = {entries}", slips)


def _descend(
    P: Floats, u: Floats, steps: range, *, with_momentum: bool = True, at_y: bool = True
) -> Floats:
    """Take the lesson's steps with momentum, or with a slip. The points P must give L = 2."""
    w = previous = np.full(len(P), 1 / len(P))
    for t in steps:
        y = w + (t - 2) / (t + 1) * (w - previous) if with_momentum else w
        moved = y - P @ ((y if at_y else w) @ P - u)
        previous, w = w, nearest_weights(np.eye(len(P)), moved)[0]
    return w


@by_cases("It takes the right steps, and meets the bound where plain steps do not.")
def _momentum(answer: Any) -> Iterator[Case]:
    steps = 200
    for seed in range(3):
        rng = np.random.default_rng(seed)
        P = rng.normal(size=(6, 5))
        axes = np.linalg.svd(P - P.mean(axis=0), full_matrices=False)[0]
        best = np.array([0.7, 0.3, 0, 0, 0, 0])
        # Some slips end near the minimum too, but take another way there.
        P, first = axes * [1, 0.8, 0.6, 0.4, 0.2], range(1, 7)
        u = best @ P
        slips = {
            "That is the plain method. Add the momentum.": _descend(
                P, u, first, with_momentum=False
            ),
            "Take the gradient at y, and not at w.": _descend(P, u, first, at_y=False),
            "Count the steps from t = 1.": _descend(P, u, range(6)),
        }
        yield Case(call(answer, P, u, 6), _descend(P, u, first), "After 6 steps", slips, SOLVER_TOL)
        # In a long, thin cloud the plain method ends several times above the bound.
        P = axes * [1, *[0.05] * 4]
        w = numbers(call(answer, P, best @ P, steps), (6,))
        require_simplex(w)
        error = SimplexQP(P, best @ P).objective(w)
        bound = 4 * np.square(best - 1 / 6).sum() / (steps + 1) ** 2  # L = 2.
        require(
            error <= bound,
            f"After {steps} steps you are {error:.2g} above the minimum, but momentum guarantees "
            f"at most {bound:.2g}.",
        )


@by_cases("It gives the library's duality gap on three problems.")
def _duality_gap(answer: Any) -> Iterator[Case]:
    for X, _, Z in fits_in_progress():
        w = np.random.default_rng(0).dirichlet(np.ones(len(Z)))
        qp = SimplexQP(Z, X[-1])
        right, g = qp.certify(w).gap[0], qp.gradient(w)[0]
        slips = {
            "The gradient has a factor 2.": right / 2,
            "Check the gradient's sign, and take its smallest entry.": g.max() - g @ w,
            "Subtract the smallest entry of the gradient.": g @ w - g.max(),
        }
        yield Case(call(answer, Z, X[-1], w), right, f"For a problem with {len(Z)} points", slips)


def _false_proof(answer: Any) -> str:
    w = numbers(answer, (3,), "The weights")
    g = 2 * _TRIANGLE @ (w @ _TRIANGLE - _TARGET)
    # The lesson's two forms of the gap agree only where the weights sum to one.
    gap = min(g @ w - g.min(), (g - g.min()) @ w, key=abs)
    require(
        abs(gap) < 1e-6,
        f"The gap of these weights is {gap:.3g}. It would be zero if the whole gradient were.",
    )
    require(
        not SimplexQP(_TRIANGLE, _TARGET).certify(w, feasibility_tol=1e-4).ok,
        "These weights are the solution. Look outside the simplex.",
    )
    return "Their gap is zero, and yet they are not feasible, so they are no solution."


def _is_certified(answer: Any) -> str:
    for w, limit, right, why in [
        ([0, 0.75, 0.25], 1e-6, True, "are feasible, and their gap is zero"),
        (
            [0, 0.7, 0.3],
            0.5,
            False,
            "are feasible, but their gap of 0.96 is above the limit of 0.5",
        ),
        ([0, 0.7, 0.3], 1.0, True, "are feasible, and their gap of 0.96 is within the limit of 1"),
        ([-0.5, 1, 0.5], 1e-6, False, "have a gap of zero, but one is negative"),
        ([0, 1, 0.5], 1e-6, False, "have a gap of zero, but they do not sum to one"),
        (
            [0, 0.7, 0.25],
            100.0,
            False,
            "have a gap within the limit, but they sum to less than one",
        ),
        ([-1e-6, 0.75, 0.250001], 1.0, False, "have one that is negative by more than 1e-8"),
        ([0, 0.75, 0.250001], 1.0, False, "miss a sum of one by more than 1e-8"),
        ([0, 0.75, 0.25 + 1e-12], 1e-6, True, "miss a sum of one only by rounding"),
        ([-1e-12, 0.75, 0.25], 1e-6, True, "are optimal but for rounding"),
    ]:
        found = call(answer, _TRIANGLE, _TARGET, np.array(w, float), limit)
        expect_truth(found, right, f"In the lesson's problem, the weights {shown(w)} {why}")
    return "It accepts optimal weights, and rejects both poor and infeasible ones."


def _is_extreme(answer: Any) -> str:
    for d in 2, 4:
        X = np.random.default_rng(d).normal(size=(14, d))
        X[3] = X.mean(axis=0)
        extreme = theory.extreme_points(X)
        for row in range(len(X)):
            right = row in extreme
            case = f"Row {row} lies {'outside' if right else 'inside'} the hull of the other rows"
            expect_truth(call(answer, X, row), right, case)
    return "It classifies every row of two data sets."


def _lean_working_set(answer: Any) -> str:
    for d in 2, 3, 6:
        X, u = np.random.default_rng(d).normal(size=(2000, d)), np.full(d, 6 / np.sqrt(d))
        rows, weights = pair(call(answer, X, u), "the rows and their weights")
        rows = numbers(rows, (-1,), "The list of rows")
        require(
            len(rows) and np.isin(rows, range(len(X))).all(), "The rows must be positions in X."
        )
        require_simplex(weights := numbers(weights, rows.shape, "The list of weights"))
        everywhere = np.bincount(rows.astype(int), weights, len(X))
        certificate = SimplexQP(X, u).certify(everywhere, feasibility_tol=1e-4)
        require(
            certificate.ok,
            f"Over all {len(X):,} rows your gap is {certificate.gap[0]:.3g}. Go on adding the row "
            "with the largest gain until that gain is zero.",
        )
        require(
            len(rows) <= d + 1 and weights.min() > 1e-9,
            f"The answer is optimal, but it keeps {len(rows)} rows, of which only "
            f"{np.sum(weights > 1e-9)} have any weight. Drop the others.",
        )
    return "Your few rows solve the whole problem, in 2, 3 and 6 dimensions."


@by_cases("It finds the best step inside the range, and at both of its ends.")
def _step_length(answer: Any) -> Iterator[Case]:
    for r, v, longest in [
        ([3, 1], [-2, -1], 2.0),
        ([1, 2, 2], [0, -4, 0], 0.8),
        ([3, 1], [-2, -1], 0.5),
        ([3, 1], [1, 0], 1.0),
    ]:
        residual, direction = np.array(r, float), np.array(v, float)
        ends = np.array([residual, residual + longest * direction])
        right = longest * nearest_weights(ends, 0 * residual)[0, 1]
        free = np.linalg.lstsq(direction[:, None], -residual)[0][0]
        slips = {
            "Keep t between 0 and longest.": free,
            "Check the sign.": np.clip(-free, 0, longest),
        }
        case = f"For r = {r}, v = {v} and longest = {longest}"
        yield Case(call(answer, residual, direction, longest), right, case, slips)


def _backend(answer: Any) -> str:
    accuracy = 1e-8
    for X, _, Z in fits_in_progress():
        for step, qp in ("a B-step", SimplexQP(Z, X)), ("an A-step", SimplexQP(X, X[0] + 3)):
            weights = numbers(call(answer, qp, accuracy), qp.shape)
            require_simplex(weights)
            certificate = qp.certify(weights, tol=accuracy)
            require(
                certificate.ok,
                f"On {step}, your relative gap is {certificate.relative_gap:.2g} and your "
                f"infeasibility {certificate.infeasibility:.2g}, but both must be within "
                f"{accuracy:g}. Take weight from the worst point in use, and stop on the gap.",
            )
    return f"Your backend is certified at {accuracy:g} on three B-steps and three A-steps."


def _fastest_reliable(answer: Any) -> str:
    runs = [
        *[("hasty", True, 0.001), ("hasty", False, 0.001)],
        *[("uneven", True, 0.002), ("uneven", True, 0.09)],
        *[("steady", True, 0.02), ("steady", True, 0.03)],
    ]
    why = {
        "hasty": "It is the fastest, but one of its answers is not certified.",
        "uneven": "It has the fastest certified run, but not the least time in all.",
    }
    for names in ("hasty", "uneven", "steady"), ("osqp", "clarabel", "highs"):
        called = dict(zip(("hasty", "uneven", "steady"), names, strict=True))
        table = pd.DataFrame(runs, columns=["backend", "certified", "time"])
        found = call(answer, table.assign(backend=table["backend"].map(called)))
        require(
            isinstance(found, str), f"Return a backend's name, and not a {type(found).__name__}."
        )
        advice = {called[name]: text for name, text in why.items()}.get(found, "It is not there.")
        require(found == called["steady"], f"In a table of three, you chose {found!r}. {advice}")
    return "It passes over a fast backend that is sometimes wrong, and one that is sometimes slow."


CHECKS: dict[str, Check] = {
    **{"6.1": _projection, "6.2": _momentum},
    **{"7.1": _duality_gap, "7.2": _false_proof, "7.3": _is_certified},
    **{"8.1": _is_extreme, "8.2": _lean_working_set},
    **{"11.1": _step_length, "11.2": _backend, "11.3": _fastest_reliable},
}
