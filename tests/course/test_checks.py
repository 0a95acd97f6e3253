"""Each check rejects wrong answers with advice that fits. test_lessons.py tries the right ones."""

import re

import cvxpy as cp
import numpy as np
import pytest
from scipy.spatial import ConvexHull

from aa_cvx import ArchetypalAnalysis, InputError, SimplexQP, a_step, solve, theory
from aa_cvx.backends.projected_gradient import project_onto_simplex
from aa_cvx.course import check
from aa_cvx.course.checks import CHECKS


def nearest(points, targets):
    return solve(SimplexQP(points, targets), "active-set").weights


def unclipped(a, b, u):
    t = (u - a) @ (b - a) / ((b - a) @ (b - a))
    return [1 - t, t]


def means_of_blocks(blocks):
    return [np.mean([W.T @ (X, W)[i] / len(X) for X, W in blocks], axis=0) for i in (0, 1)]


def all_at_once(X, W, Z):
    return np.vstack([nearest(X, a_step(X, Z, W, j).targets) @ X for j in range(len(Z))])


def outermost(X, k):
    return X[np.argsort(-np.linalg.norm(X - X.mean(axis=0), axis=1))[:k]]


def from_start(which):
    return lambda X, s: (
        ArchetypalAnalysis(3, init=s[which], backend="active-set").fit(X).archetypes_
    )


def from_the_lowest_start(X, starts):
    return from_start(np.argmin([theory.objective(X, start) for start in starts]))(X, starts)


def without_momentum(P, u, n_steps):
    w = np.full((1, len(P)), 1 / len(P))
    for _ in range(n_steps):
        w = project_onto_simplex(w - (w @ P - u) @ P.T / np.linalg.norm(P, 2) ** 2)
    return w[0]


def with_momentum(first=1, at_y=True):
    def answer(P, u, n_steps):
        w = previous = np.full((1, len(P)), 1 / len(P))
        for t in range(first, first + n_steps):
            y = w + (t - 2) / (t + 1) * (w - previous)
            step = ((y if at_y else w) @ P - u) @ P.T / np.linalg.norm(P, 2) ** 2
            previous, w = w, project_onto_simplex(y - step)
        return w[0]

    return answer


def sums_of_blocks(blocks):
    return [sum(W.T @ (X, W)[i] for X, W in blocks) for i in (0, 1)]


def all_blocks_at_once(blocks):
    X, W = map(np.vstack, zip(*blocks, strict=True))
    return W.T @ X / len(X), W.T @ W / len(X)


def growing_table(blocks):
    rows = []
    for X, W in blocks:
        rows.append((X.copy(), W.copy()))
    return all_blocks_at_once(rows)


def two_passes(blocks):
    n = sum(len(X) for X, _ in blocks)
    return [total / n for total in sums_of_blocks(blocks)]


def only_targets(X, W, Z):
    for j in range(len(Z)):
        Z[j] = a_step(X, Z, W, j).targets
    return Z


def theta_from_zero(v):
    return project_onto_simplex(v[None])[0] if np.maximum(v, 0).sum() > 1 else np.maximum(v, 0)


def gradient(P, u, w):
    return 2 * P @ (w @ P - u)


def certificate(lowest=-1e-8, least_sum=1 - 1e-8, most_sum=1 + 1e-8):
    return lambda P, u, w, limit: bool(
        w.min() >= lowest and least_sum <= w.sum() <= most_sum and gap(P, u, w) <= limit
    )


def gap(P, u, w):
    g = gradient(P, u, w)
    return g @ w - g.min()


def rungs(Z):
    return Z[1:, 0] >= Z[:-1, 0] + 0.5


WRONG = [
    ("1.1", lambda w: abs(w.sum() - 1) < 1e-8, "one is negative"),
    ("1.1", lambda w: w.min() >= 0 and w.sum() == 1, "only by rounding"),
    ("1.1", lambda w: w >= 0, "True or False"),
    ("1.1", lambda w: w.min() > -1e-8 and w.sum() < 1 + 1e-8, "less than one"),
    ("1.1", lambda w: w.min() > -1e-8 and w.sum() > 1 - 1e-8, "more than one"),
    ("1.1", lambda w: w.min() > 0 and abs(w.sum() - 1) < 1e-8, "may be zero"),
    ("1.2", lambda X, W, Z: np.linalg.norm(X - W @ Z, axis=1).mean(), "Square the distances"),
    ("1.2", lambda X, W, Z: np.square(X - W @ Z).sum(), "Divide the sum"),
    ("1.2", lambda X, W, Z: np.square(X - W @ Z).mean(), "number of entries"),
    ("1.2", lambda X, W, Z: np.square(X - W @ Z).sum(axis=1), "single number"),
    ("1.3", lambda X: X, "are enough"),
    ("1.3", lambda X: X[ConvexHull(X).vertices[1:]], "outside your hull"),
    ("1.3", lambda X: 100 * theory.regular_polygon(3), "outside the data's hull"),
    ("2.1", unclipped, "Clip t"),
    ("2.1", lambda a, b, u: nearest([b, a], u)[0], "a comes first"),
    ("2.2", lambda X, Z: np.full((len(X), len(Z)), 1 / len(Z)), "the best is"),
    ("2.2", lambda X, Z: np.full((len(X), len(Z)), 1 / len(X)), "sum to 1"),
    ("2.2", lambda X, Z: X @ np.linalg.pinv(Z), "negative"),
    ("2.2", lambda X, Z: cp.Variable((len(X), len(Z))), ".value"),
    ("2.3", [[0.5, 0, 0.25, 0.25]] * 2, "the same"),
    ("2.3", [[0.5, 0, 0.5, 0], [0, 0.5, 0, 0.5]], "not the target"),
    ("3.1", means_of_blocks, "differ in size"),
    ("3.1", lambda blocks: 1.0, "two things"),
    ("3.1", sums_of_blocks, "Divide by the number of rows"),
    ("3.1", all_blocks_at_once, "hold on to the blocks"),
    ("3.1", growing_table, "hold on to the blocks"),
    ("3.1", two_passes, "only once"),
    ("3.2", only_targets, "must still be projected"),
    ("3.2", all_at_once, "new places"),
    ("3.2", lambda X, W, Z: Z, "but yours is"),
    ("4.1", outermost, "another sample is"),
    ("4.1", lambda X, k: 2 * X[:k], "not a sample"),
    *[("4.2", from_start(which), "Fit from every start") for which in (0, -1)],
    ("4.2", from_the_lowest_start, "Fit from every start"),
    ("4.2", lambda X, starts: 100 * theory.regular_polygon(3), "outside"),
    ("5.1", lambda Z: Z.var(axis=0, ddof=1).sum(), "k - 1"),
    ("5.1", lambda Z: Z.var(axis=0).mean(), "Add up the columns"),
    ("5.1", lambda Z: len(Z) * Z.var(axis=0).sum(), "Divide by k."),
    ("5.1", lambda Z: np.square(Z).sum() / len(Z), "mean first"),
    ("5.2", lambda X, area: 0.001, "larger α"),
    ("5.2", lambda X, area: 5, "smaller α"),
    ("5.2", lambda X, area: -1, "negative"),
    ("5.3", lambda W: np.full(3, 1 / 3), "the data's mean is"),
    ("6.1", lambda v: np.maximum(v, 0) / np.maximum(v, 0).sum(), "not the nearest"),
    ("6.1", theta_from_zero, "may have to be negative"),
    ("6.1", lambda v: np.maximum(v, 0), "Subtract θ"),
    ("6.2", without_momentum, "Add the momentum"),
    ("6.2", with_momentum(at_y=False), "and not at w"),
    ("6.2", with_momentum(first=0), "from t = 1"),
    ("6.2", lambda P, u, n_steps: with_momentum()(P, u, min(n_steps, 6)), "momentum guarantees"),
    ("7.1", lambda P, u, w: gradient(P, u, w).max() - gradient(P, u, w) @ w, "gradient's sign"),
    (
        "7.1",
        lambda P, u, w: gradient(P, u, w) @ w - gradient(P, u, w).max(),
        "Subtract the smallest",
    ),
    ("7.1", lambda P, u, w: gap(P, u, w) / 2, "factor 2"),
    ("7.2", [0, 0.75, 0.25], "are the solution"),
    ("7.2", [-1, 1, 1], "The gap of these weights"),
    ("7.3", lambda P, u, w, limit: gap(P, u, w) <= limit, "one is negative"),
    ("7.3", lambda P, u, w, limit: gap(P, u, w) <= limit and w.min() > -1e-8, "do not sum"),
    ("7.3", certificate(least_sum=0), "sum to less than one"),
    ("7.3", certificate(lowest=-1e-4), "negative by more than"),
    ("7.3", certificate(most_sum=1.001), "sum of one by more than"),
    ("7.3", certificate(most_sum=1), "only by rounding"),
    ("7.3", certificate(lowest=0), "but for rounding"),
    ("7.3", lambda P, u, w, limit: certificate()(P, u, w, np.inf), "above the limit"),
    ("7.3", lambda P, u, w, limit: certificate()(P, u, w, 1e-6), "within the limit"),
    (
        "8.1",
        lambda X, row: solve(SimplexQP(X, X[row]), "active-set").objective > 1e-10,
        "outside the hull",
    ),
    ("8.1", lambda X, row: True, "inside the hull"),
    ("8.2", lambda X, u: (range(len(X)), nearest(X, u)[0]), "Drop the others"),
    ("8.2", lambda X, u: ([np.linalg.norm(X - u, axis=1).argmin()], [1]), "Go on adding"),
    ("8.2", lambda X, u: ([0.5], [1]), "positions in X"),
    ("9.1", theory.hausdorff_distance, "partner of its own"),
    ("9.1", lambda A, B: np.linalg.norm(A - B, axis=1).max(), "every order"),
    ("9.1", lambda A, B: theory.bottleneck_distance(A, B) ** 2, "not its square"),
    ("9.2", lambda low, high: (low**2 + (1 - high) ** 2) / 2, "squared distance"),
    ("9.2", lambda low, high: low**3 + (1 - high) ** 3, "x³/3"),
    ("9.3", lambda n, e: np.polyfit(n, e, 1)[0], "Take logarithms"),
    ("9.2", lambda low, high: low**3 / 3, "Both ends"),
    ("9.3", lambda n, e: -np.polyfit(np.log(n), np.log(e), 1)[0], "negative exponent"),
    ("9.3", lambda n, e: np.log(e[-1] / e[0]) / np.log(n[-1] / n[0]), "all the points"),
    ("10.1", lambda a, j: [a[0] >= 12, a[0] <= 14], "colour is above 3"),
    ("10.1", lambda a, j: [a[0] >= 12, a[0] <= 14, a[1] <= 3], "should be allowed"),
    ("10.1", lambda a, j: [cp.abs(a[0] - 13) >= 1], "not convex"),
    ("10.1", lambda a, j: [12 <= a[0] <= 14], "Your code raised"),
    ("10.1", lambda a, j: [a[0] == cp.Variable()], "no new variable"),
    ("10.2", lambda Z: [rungs(Z)], "Add the penalty"),
    ("10.2", lambda Z: [rungs(Z[:3]), 0.01 * cp.ptp(Z[:, 1])], "the last two"),
    ("10.2", lambda Z: [rungs(Z), cp.ptp(Z[:, 1])], "Multiply it by 0.01"),
    ("10.3", lambda W, rows: [W <= 0.8, W[:10, 2] == 0], "should be allowed"),
    ("10.3", lambda W, rows: [W <= 0.8], "row 9 uses"),
    ("10.3", lambda W, rows: [W <= 0.8, W[rows < 10, 2] == 0], "rows is None"),
    ("11.1", lambda r, v, longest: -(r @ v) / (v @ v), "between 0 and longest"),
    ("11.1", lambda r, v, longest: np.clip(r @ v / (v @ v), 0, longest), "Check the sign"),
    ("11.2", lambda qp, accuracy: np.full(qp.shape, 1 / qp.shape[1]), "relative gap"),
    ("11.3", lambda table: table.groupby("backend")["time"].sum().idxmin(), "not certified"),
    ("11.3", lambda t: t["backend"][t[t["certified"]]["time"][1:].idxmin()], "least time"),
    ("12.1", lambda X, k: np.linalg.eigvalsh(np.cov(X.T, ddof=0))[::-1][k:].sum(), "k − 1 dim"),
    ("12.1", lambda X, k: np.linalg.eigvalsh(np.cov(X.T))[::-1][k - 1 :].sum(), "ddof=0"),
    ("12.1", lambda X, k: np.linalg.eigvalsh(np.cov(X.T, ddof=0))[k - 1 :].sum(), "their order"),
    ("12.1", lambda X, k: np.linalg.eigvalsh(np.cov(X.T, ddof=0))[::-1][: k - 1].sum(), "the rest"),
    ("12.1", lambda X, k: np.linalg.eigvalsh(X.T @ X / len(X))[::-1][k - 1 :].sum(), "the mean"),
    ("12.2", lambda a, b, z: (p := ((z - a) / (b - a))[0], p * (1 - p)), "grows with"),
    ("12.2", lambda a, b, z: (((b - z) / (b - a))[0], 0), "chance of a"),
    ("12.2", lambda a, b, z: (((z - a) / (b - a))[0], (b - a) @ (b - a) / 4), "most that it"),
    ("12.3", lambda objective, best, h: objective / best - 1, "may be below"),
    ("12.3", lambda objective, best, h: objective - best + h**2 / 4, "as a share"),
    ("12.3", lambda objective, best, h: objective / (best - h**2 / 4), "Subtract one"),
    ("12.3", lambda objective, best, h: 1 - (best - h**2 / 4) / objective, "by the floor"),
]


@pytest.mark.parametrize(("exercise", "answer", "advice"), WRONG, ids=[case[0] for case in WRONG])
def test_a_wrong_answer_gets_advice(exercise, answer, advice):
    feedback = check(exercise, answer)
    assert feedback.ok is False
    assert not feedback
    assert advice in feedback.message


@pytest.mark.parametrize(
    ("exercise", "answer"),
    [
        ("5.1", lambda Z: np.square(Z - Z.mean(axis=0)).sum() / Z.shape[1]),
        ("6.1", lambda v: v),
    ],
)
def test_no_slip_is_named_that_only_happens_to_give_the_same_value(exercise, answer):
    assert re.search(r"but yours is [^A-Z]*$", check(exercise, answer).message)


def test_every_exercise_is_tried_with_a_wrong_answer():
    assert {exercise for exercise, *_ in WRONG} == set(CHECKS)


@pytest.mark.parametrize("exercise", CHECKS)
def test_nonsense_is_rejected_without_an_error(exercise):
    assert check(exercise, ...).ok is None
    for value in "text", np.nan, [], [[1], [1, 2]], {}, 1j:
        assert not check(exercise, value)
        assert not check(exercise, lambda *_, value=value: value)


def test_an_answer_may_differ_from_ours_and_change_its_arguments():
    def in_place(X, W, Z):
        X -= W @ Z
        return float(np.linalg.norm(X) ** 2 / len(X))

    assert check("1.2", in_place)
    assert check("1.3", lambda X: X[ConvexHull(X).vertices].tolist())
    assert check(7.2, [3, 1, 0.5])
    assert check("7.2", [0, 0, 0])  # Σ λⱼwⱼ is zero.
    assert check("6.2", with_momentum())
    assert check("7.3", certificate())
    assert check("10.1", lambda a, j: [cp.abs(a[0] - 13) <= 1, a[1] <= (3 if j == 0 else 99)])
    assert check("11.2", lambda qp, accuracy: solve(qp, "active-set").weights)


def test_an_error_is_shown_with_the_students_own_line():
    def spread(Z):
        return np.linalg.inv(Z)

    feedback = check("5.1", spread)
    assert "LinAlgError" in feedback.message
    assert feedback.message.endswith("return np.linalg.inv(Z)")


def test_an_unknown_exercise_is_named():
    with pytest.raises(InputError, match=r"no exercise '1\.9'.*1\.1, 1\.2"):
        check("1.9", abs)
