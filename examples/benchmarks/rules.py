"""Time default fits under rules against the plain default fit of the same table.

python examples/benchmarks/rules.py [--large]
"""

import argparse
import time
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


def timed(X, rule, repeats):
    """Return the median seconds of a fit, and the fit."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        model = ArchetypalAnalysis(4, random_state=0, **RULES[rule]).fit(X)
        seconds.append(time.perf_counter() - began)
    return median(seconds), model


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--large", action="store_true", help="a million rows, for W <= 0.8 alone")
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES), metavar="RULE")
    given = parser.parse_args()
    tables = {"wine": from_scikit_learn("wine", standardize=True), "5,000 rows": four_corners(5000)}
    rules, repeats, rows = list(dict.fromkeys(["none", *given.rules])), 3, []
    timed(tables["wine"], "W <= 0.8", 1)  # The warm-up.
    if given.large:
        tables, rules, repeats = {"a million rows": four_corners(10**6)}, ["none", "W <= 0.8"], 1
    for name, X in tables.items():
        found = {rule: timed(X, rule, repeats) for rule in rules}
        for rule, (seconds, model) in found.items():
            figures = (
                f"{seconds:.2g}",
                f"{seconds / found['none'][0]:.1f}",
                f"{model.objective_:.8g}",
            )
            rows.append([name, f"`{rule}`", *figures, "yes" if model.converged_ else "no"])
    print(markdown_table(["data", "rule", "seconds", "× plain", "objective", "certified"], rows))


if __name__ == "__main__":
    main()
