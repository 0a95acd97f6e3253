"""The exercises on the geometry, the two steps and the penalty: lessons 1, 2, 3 and 5."""

import tracemalloc
from collections.abc import Iterator
from typing import Any

import numpy as np

import aa_cvx.theory as theory
from aa_cvx.course.checks.marking import (
    SOLVER_TOL,
    Case,
    Check,
    Mistake,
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
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.qp import a_step


def _in_simplex(answer: Any) -> str:
    for w, right, why in [
        ([0.25, 0.25, 0.5], True, "are positive and sum to one"),
        ([0.0, 1.0], True, "sum to one, and a weight may be zero"),
        ([0.5, 0.6], False, "sum to more than one"),
        ([0.2, 0.3, 0.1], False, "sum to less than one"),
        ([0.75, -0.25, 0.5], False, "sum to one, but one is negative"),
        ([0.7, 0.2, 0.1], True, "miss a sum of one only by rounding"),
        ([-1e-12, 1.0], True, "are negative only by rounding"),
    ]:
        expect_truth(call(answer, np.array(w)), right, f"The weights {shown(w)} {why}")
    return "It tells convex mixes from other weights, and allows for rounding."


@by_cases("It gives the library's objective on three data sets.")
def _objective(answer: Any) -> Iterator[Case]:
    for X, W, Z in fits_in_progress():
        right, (n, d) = theory.objective(X, Z), X.shape
        slips = {
            "Divide the sum by the number of samples.": right * n,
            "Divide by the number of samples, and not by the number of entries.": right / d,
            "Square the distances.": np.linalg.norm(X - W @ Z, axis=1).mean(),
        }
        yield Case(call(answer, X, W, Z), right, f"For {n} samples of {d} columns", slips)


def _perfect_archetypes(answer: Any) -> str:
    for seed in range(3):
        X = theory.sample_normal(40, seed)
        Z, fewest = numbers(call(answer, X), (-1, 2)), len(theory.extreme_points(X))
        require(len(Z), "The result has no rows. Return one row for each archetype.")
        require(
            theory.objective(Z, X) < 1e-9,
            "An archetype lies outside the data's hull, and the problem does not allow that.",
        )
        left = theory.objective(X, Z)
        require(left < 1e-9, f"Some samples are outside your hull: the objective is {left:.3g}.")
        require(len(Z) == fewest, f"Your {len(Z)} archetypes fit exactly, but {fewest} are enough.")
    return "On three data sets your archetypes fit exactly, and none can be spared."


@by_cases("It finds the nearest point beside the segment, and beyond both of its ends.")
def _segment_weights(answer: Any) -> Iterator[Case]:
    for a, b, u in [
        ([0, 0], [4, 0], [1, 2]),
        ([1, 1, 0], [2, 3, 2], [2, 2, 2]),
        ([1, 0], [3, 1], [6, 2]),
        ([1, 0], [3, 1], [-2, 0]),
    ]:
        points, target = np.array([a, b], float), np.array(u, float)
        right = nearest_weights(points, target)[0]
        t = np.linalg.lstsq((points[1] - points[0])[:, None], target - points[0])[0][0]
        slips = {
            "The weight of a comes first.": right[::-1],
            "That point is on the line, but beyond the segment's end. Clip t.": [1 - t, t],
        }
        yield Case(call(answer, *points, target), right, f"For a = {a}, b = {b} and u = {u}", slips)


def _coefficients(answer: Any) -> str:
    for X, W, Z in fits_in_progress():
        yours = numbers(call(answer, X, Z), W.shape)
        require_simplex(yours)
        found, best = (np.square(X - weights @ Z).sum() / len(X) for weights in (yours, W))
        require(
            found <= best * (1 + SOLVER_TOL),
            f"Your weights are allowed, but their objective is {found:.5g}, and the best is "
            f"{best:.5g}. Minimise the sum of the squares of X - W @ Z.",
        )
    return "Your coefficients are optimal on three data sets."


def _two_mixes(answer: Any) -> str:
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    mixes = numbers(answer, (2, 4), "The list of two mixes")
    require_simplex(mixes)
    for weights in mixes:
        require(
            np.allclose(weights @ square, [0.25, 0.5], atol=SOLVER_TOL),
            f"The weights {shown(weights)} give {shown(weights @ square)}, and not the target.",
        )
    require(np.ptp(mixes, axis=0).max() > 0.01, "Both mixes are right, but they are the same.")
    return "Both mixes give the target exactly, so both are optimal."


@by_cases("Your M and Q are those of the whole table, from one block at a time.")
def _summaries(answer: Any) -> Iterator[Case]:
    for X, W, _ in fits_in_progress():
        blocks = list(zip(np.split(X.copy(), [3, 14]), np.split(W.copy(), [3, 14]), strict=True))
        found = pair(call(answer, blocks), "M and Q")
        for name, yours, factor in zip("MQ", found, (X, W), strict=True):
            right = W.T @ factor / len(X)
            parts = zip(np.split(W, [3, 14]), np.split(factor, [3, 14]), strict=True)
            means = [w.T @ part / len(w) for w, part in parts]
            slips = {
                "Divide by the number of rows in all the blocks.": right * len(X),
                "The blocks differ in size, so add their sums and divide once.": np.mean(means, 0),
            }
            yield Case(
                numbers(yours, right.shape, name), right, f"For {name} of three blocks", slips
            )
    _require_one_pass(answer)


def _require_one_pass(answer: Any) -> None:
    """Hand out blocks that can be read only once, and watch how much memory stays in use."""
    X, W, in_use = np.ones((2000, 8)), np.full((2000, 2), 0.5), []

    def blocks() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for _ in range(30):
            in_use.append(tracemalloc.get_traced_memory()[0])
            yield X.copy(), W.copy()

    was_tracing = tracemalloc.is_tracing()
    tracemalloc.start()
    try:
        M = numbers(pair(call(answer, blocks()), "M and Q")[0], (2, 8), "M")
        require(np.allclose(M, 0.5), "Your M is then wrong.")
    except Mistake as mistake:
        once = "The blocks may arrive one by one, and only once, so use a single loop."
        raise Mistake(f"{once} {mistake}") from mistake.__cause__
    finally:
        if not was_tracing:
            tracemalloc.stop()
    require(
        max(in_use) - in_use[0] < 5 * X.nbytes,
        "Your sums are right, but you hold on to the blocks. Add each to the sums, and let it go.",
    )


@by_cases("Your archetypes end where the library's A-steps put them, on three data sets.")
def _sweep(answer: Any) -> Iterator[Case]:
    for X, W, Z in fits_in_progress():
        right, together, free = Z.copy(), Z.copy(), Z.copy()
        for index in range(len(Z)):
            right[index] = nearest_weights(X, a_step(X, right, W, index).targets) @ X
            together[index] = nearest_weights(X, a_step(X, Z, W, index).targets) @ X
            free[index] = a_step(X, free, W, index).targets
        slips = {
            "Each target must use the new places of the archetypes before it.": together,
            "Those are the targets. Each must still be projected onto the data's hull.": free,
        }
        yield Case(call(answer, X, W, Z), right, f"For {len(Z)} archetypes", slips, 10 * SOLVER_TOL)


@by_cases("It gives V(Z) for three sets of archetypes.")
def _spread(answer: Any) -> Iterator[Case]:
    for _, _, Z in fits_in_progress():
        right, (k, d) = theory.variance(Z), Z.shape
        slips = {
            "Divide by k.": right * k,
            "Divide by k, and not by k - 1.": right * k / (k - 1),
            "Add up the columns; do not average them.": right / d,
            "Subtract the archetypes' mean first, which H does.": np.square(Z).sum() / k,
        }
        yield Case(call(answer, Z), right, f"For {k} archetypes of {d} columns", slips)


def _alpha_for_area(answer: Any) -> str:
    X = theory.sample_normal(100, 1)
    for wanted in 20.0, 2.0:
        alpha = float(numbers(call(answer, X, wanted), ()))
        require(alpha >= 0, f"α cannot be negative, but yours is {alpha:.3g}.")
        model = ArchetypalAnalysis(3, alpha=alpha, backend="active-set", random_state=0).fit(X)
        area = theory.polygon_area(model.archetypes_)
        require(
            abs(area / wanted - 1) <= 0.1,
            f"Asked for the area {wanted:g}, you gave α = {alpha:.3g}, where the area is "
            f"{area:.3g}. That needs a {'larger' if area > wanted else 'smaller'} α.",
        )
    return "Your α gives the wanted area to within 10%, for a large triangle and a small one."


def _mean_as_mix(answer: Any) -> str:
    for d, k in (2, 3), (5, 3):
        X = np.random.default_rng(d).exponential(size=(150, d))
        model = ArchetypalAnalysis(k, alpha=2, backend="active-set", n_init=1, random_state=0)
        model.fit(X)
        w = numbers(call(answer, model.coefficients_), (k,))
        require_simplex(w)
        require(
            np.allclose(w @ model.archetypes_, X.mean(axis=0), atol=0.005),
            f"Your mix is {shown(w @ model.archetypes_)}, but the data's mean is "
            f"{shown(X.mean(axis=0))}. Add up the k rows of M = QZ.",
        )
    return "Your weights mix the archetypes to the data's mean, in two fits."


CHECKS: dict[str, Check] = {
    **{"1.1": _in_simplex, "1.2": _objective, "1.3": _perfect_archetypes},
    **{"2.1": _segment_weights, "2.2": _coefficients, "2.3": _two_mixes},
    **{"3.1": _summaries, "3.2": _sweep},
    **{"5.1": _spread, "5.2": _alpha_for_area, "5.3": _mean_as_mix},
}
