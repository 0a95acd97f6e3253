"""Time default fits under rules against the plain default fit of the same table.

python examples/benchmarks/rules.py [--large]
"""

import argparse
import time
import tracemalloc
from statistics import median

import cvxpy as cp
import numpy as np
from data_sets import from_scikit_learn
from stored_rows import markdown_table

from aa_cvx import ArchetypalAnalysis

RULES = {
    "none": {},
    "a[1] <= 1": {"constraints": lambda a, j: [a[1] <= 1]},
    "0.1 * cp.abs(a[0])": {"penalty": lambda a, j: 0.1 * cp.abs(a[0])},
    "cp.diff(Z[:, 0]) >= 0.7": {"archetype_rules": lambda Z: [cp.diff(Z[:, 0]) >= 0.7]},
    "W <= 0.8": {"coefficient_rules": lambda W, rows: [W <= 0.8]},
    "0.1 * cp.sum_squares(W)": {"coefficient_rules": lambda W, rows: [0.1 * cp.sum_squares(W)]},
}


def four_corners(n):
    rng = np.random.default_rng(0)
    corners = 3 * rng.normal(size=(4, 10))
    return rng.dirichlet(np.full(4, 0.5), n) @ corners + 0.3 * rng.normal(size=(n, 10))


def fitted(X, rule, k=4):
    return ArchetypalAnalysis(k, random_state=0, **rule).fit(X)


def measured(X, rules, k=4, repeats=5):
    """Return a row for each rule. They take turns, so that a busy moment slows them alike."""
    seconds, models = {name: [] for name in rules}, {}
    for _ in range(repeats):
        for name, rule in rules.items():
            began = time.perf_counter()
            models[name] = fitted(X, rule, k)
            seconds[name].append(time.perf_counter() - began)
    return [
        [
            f"`{name}`",
            f"{median(seconds[name]):.2g}",
            f"{median(seconds[name]) / median(seconds['none']):.1f}",
            f"{model.objective_:.8g}",
            "yes" if model.converged_ else "no",
        ]
        for name, model in models.items()
    ]


def peak_memory(X, rule):
    """Return the most bytes that a fit holds at once, beside the table."""
    tracemalloc.start()
    fitted(X, rule)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--large", action="store_true", help="a million rows, for W <= 0.8 alone")
    wine, is_large = from_scikit_learn("wine", standardize=True), parser.parse_args().large
    fitted(wine, RULES["W <= 0.8"])  # The warm-up.
    if is_large:
        X, rules = four_corners(10**6), {name: RULES[name] for name in ("none", "W <= 0.8")}
        found = {"a million rows": measured(X, rules, repeats=1)}
        for name, rule in rules.items():
            print(
                f"{name}: {peak_memory(X, rule) / 1e6:.0f} MB beside the table's "
                f"{X.nbytes / 1e6:.0f} MB"
            )
    else:
        rising = {"archetype_rules": lambda Z: [cp.diff(Z[:, 0]) >= 0.5]}
        in_raw_units = {"none": {}, "cp.diff(Z[:, 0]) >= 0.5": rising}
        found = {
            "wine": measured(wine, RULES),
            "5,000 rows": measured(four_corners(5000), RULES),
            "raw wine, k = 3": measured(from_scikit_learn("wine"), in_raw_units, k=3),
        }
    rows = [[name, *row] for name, table in found.items() for row in table]
    print(markdown_table(["data", "rule", "seconds", "× plain", "objective", "certified"], rows))


if __name__ == "__main__":
    main()
