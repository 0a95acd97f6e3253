"""Hold the bounds of `planar_optimum` against rivals, on thousands of small, awkward tables.

    python examples/benchmarks/planar_bounds.py [--tables 4000] [--first 0]
    python examples/benchmarks/planar_bounds.py --times

The rivals are brute force, descents from several starts, and the search's own finest answer. All
are scored in exact fractions, from the definition. Loose tolerances are tried too, since a bound
from a coarse grid is the one most likely to be false.
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from fractions import Fraction
from itertools import combinations

import data_sets
import numpy as np

from aa_cvx import ArchetypalAnalysis, InputError
from aa_cvx.theory import planar_optimum

TOLERANCES = (0.5, 0.03, 1e-3, 1e-6)
FAULTS = ("false bound", "false objective", "false proof", "outside the hull")


def on_edges(rng, n):
    corners, first = rng.normal(size=(5, 2)), rng.integers(5, size=n)
    share = rng.choice([0, 1 / 3, 0.5, 0.9], size=(n, 1))
    return share * corners[first] + (1 - share) * corners[first - 1]


def circle(rng, n):
    angles = rng.random(n) if rng.random() < 0.5 else np.arange(n) / n
    return np.c_[np.cos(2 * np.pi * angles), np.sin(2 * np.pi * angles)]


def turned(rng, X):
    return X @ np.linalg.qr(rng.normal(size=(2, 2)))[0]


SHAPES = {
    "normal": lambda rng, n: rng.normal(size=(n, 2)),
    "heavy tails": lambda rng, n: rng.standard_cauchy(size=(n, 2)),
    "grid": lambda rng, n: rng.integers(4, size=(n, 2)).astype(float),
    "turned grid": lambda rng, n: turned(rng, rng.integers(5, size=(n, 2)) / 10),
    "repeated": lambda rng, n: rng.normal(size=(6, 2))[rng.integers(6, size=n)],
    "nearly repeated": lambda rng, n: (
        circle(rng, 5)[rng.integers(5, size=n)]
        + 10.0 ** -rng.integers(6, 17) * rng.normal(size=(n, 2))
    ),
    "collinear": lambda rng, n: rng.normal(size=(n, 1)) * rng.normal(size=2) + 3,
    "a line and a row": lambda rng, n: turned(
        rng, np.c_[rng.normal(size=n), 0.3 * (np.arange(n) == 0)]
    ),
    "on edges": on_edges,
    "circle": circle,
    "thin": lambda rng, n: turned(rng, rng.normal(size=(n, 2)) * [1, 10 ** -rng.uniform(1, 4)]),
    "far": lambda rng, n: rng.normal(size=(n, 2)) + 10 ** rng.uniform(4, 10),
}


def case(seed):
    """Return the name of a shape, a table of that shape, its weights and k."""
    rng, name = np.random.default_rng(seed), list(SHAPES)[seed % len(SHAPES)]
    n = int(rng.choice([3, 4, 5, 6, 8, 12, 20, 40]))
    weights = [np.ones(n), rng.integers(3, size=n) + 0.0, 10 ** rng.uniform(-4, 0, n)][
        rng.integers(3)
    ]
    weights[0] = 1
    return name, SHAPES[name](rng, n), weights, int(rng.choice([1, 2, 2, 3, 3, 3, 4, 4, 5, 7]))


def exact_objective(X, weights, mixes):
    """Return the objective of archetypes that are mixes of the rows, with no rounding."""
    fractions = np.vectorize(Fraction, otypes=[object])
    X, weights, mixes = fractions(X), fractions(weights), fractions(np.maximum(mixes, 0))
    Z = [mix[mix > 0] @ X[mix > 0] / mix.sum() for mix in mixes]

    def cross(a, b, x):
        return (b[0] - a[0]) * (x[1] - a[1]) - (b[1] - a[1]) * (x[0] - a[0])

    def to_segment(a, b, x):
        along = min(max((x - a) @ (b - a) / ((b - a) @ (b - a) or 1), 0), 1)
        return (x - a - along * (b - a)) @ (x - a - along * (b - a))

    # Where all archetypes are on one side of a segment, it is a part of their hull's boundary.
    pairs = [(a, b) for a in Z for b in Z if (a != b).any()]
    edges = [(a, b) for a, b in pairs if all(cross(a, b, z) >= 0 for z in Z)] or [(Z[0], Z[0])]

    def square(x):
        is_inside = all(cross(a, b, x) > 0 for a, b in edges)
        return 0 if is_inside else min(to_segment(a, b, x) for a, b in edges)

    return float(
        sum(weight * square(x) for weight, x in zip(weights, X, strict=True) if weight)
    ) / (float(weights.sum()))


def brute_force(X, weights, k):
    """Try all sets of k ≤ 3 among points between two rows, inside the hull or on its boundary."""
    rows = np.eye(len(X))[weights > 0]
    steps = np.linspace(0, 1, 9 if k == 2 else 5)[1:-1]
    between = [t * a + (1 - t) * b for a, b in combinations(rows, 2) for t in steps]
    mixes = np.array([*rows, *between])
    points = (X - X[0]) @ [1, 1j]
    sets = np.array(list(combinations(range(len(mixes)), k)))
    tails = (mixes @ points)[sets][:, :, None]
    sides, offsets = np.roll(tails, 1, axis=1) - tails, points - tails
    ratios = offsets * sides.conj() / np.maximum(np.abs(sides) ** 2, 1e-300)
    squares = (np.abs(offsets - ratios.real.clip(0, 1) * sides) ** 2).min(axis=1)
    is_inside = (ratios.imag > 1e-12).all(axis=1) | (ratios.imag < -1e-12).all(axis=1)
    return mixes[sets[((squares * ~is_inside) @ weights).argmin()]]


def rivals(X, weights, k, seed):
    """Yield archetypes that were found by other means, as mixes of the rows."""
    if 2 <= k <= 3 <= np.count_nonzero(weights) <= 6:
        yield brute_force(X, weights, k)
    options = {"backend": "active-set", "n_init": 8, "max_iter": 300, "random_state": seed}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield ArchetypalAnalysis(k, **options).fit(X, sample_weight=weights).arch_coefficients_


def judge(seed, solve=planar_optimum):
    """Solve one case at each tolerance, and return the words that describe the outcome."""
    _, X, weights, k = case(seed)
    try:
        answers = [solve(X, k, weights, tol, time_limit=1) for tol in TOLERANCES]
    except InputError:
        return {"tables", "refused"}
    values = [exact_objective(X, weights, answer.arch_coefficients) for answer in answers]
    rival = min(exact_objective(X, weights, mixes) for mixes in rivals(X, weights, k, seed))
    least, blur = min(rival, *values), 1e-12 * np.ptp(X) + 1e-14 * np.abs(X).max()
    words = Counter(tables=1, proved=answers[-1].ok)
    words["better than the rivals"] = values[-1] ** 0.5 < 0.9999 * rival**0.5 - blur
    for tol, answer, value in zip(TOLERANCES, answers, values, strict=True):
        mixes = answer.arch_coefficients
        words["false bound"] += answer.lower_bound > least
        words["false objective"] += abs(answer.objective**0.5 - value**0.5) > blur
        words["false proof"] += answer.ok and (value * (1 - tol)) ** 0.5 > least**0.5 + blur
        words["outside the hull"] += not (
            mixes.min() >= 0
            and np.allclose(mixes @ (weights > 0), 1, rtol=0, atol=1e-14)
            and np.allclose(mixes @ X, answer.archetypes, rtol=0, atol=blur)
        )
    return set(+words)


def print_times():
    planar_optimum(data_sets.disk()[:100], 3)  # Compiles.
    for name, k in [("normal", 3), *(("disk", k) for k in range(3, 9))]:
        X, began = getattr(data_sets, name)(), time.process_time()
        best = planar_optimum(X, k)
        print(f"{name}, {time.process_time() - began:.2f} s. {best}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tables", type=int, default=4000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--times", action="store_true", help="time the benchmark's plane sets")
    args = parser.parse_args()
    if args.times:
        return print_times()
    counts = Counter(dict.fromkeys(FAULTS, 0))
    for seed in range(args.first, args.first + args.tables):
        words = judge(seed)
        counts.update(words)
        if words & {*FAULTS} or "proved" not in words:
            print(f"seed {seed} ({case(seed)[0]}): {', '.join(sorted(words))}", flush=True)
    print(*(f"{count:6,}  {word}" for word, count in counts.most_common()), sep="\n")
    return any(counts[fault] for fault in FAULTS)


if __name__ == "__main__":
    sys.exit(main())
