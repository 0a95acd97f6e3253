"""Time default fits under rules against the plain default fit of the same table.

python examples/benchmarks/rules.py [--large]
"""

import argparse
import time
import tracemalloc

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


def fitted(X, rule, k=4, seed=0):
    return ArchetypalAnalysis(k, random_state=seed, **rule).fit(X)


def measured(X, rules, k=4, n_seeds=8):
    """Return a row for each rule. They take turns, so that a busy moment slows them alike."""
    runs = {name: [] for name in rules}
    for seed in range(n_seeds):
        for name, rule in rules.items():
            began = time.perf_counter()
            model = fitted(X, rule, k, seed)
            runs[name].append((time.perf_counter() - began, model.objective_, model.converged_))
    plain, rows = np.array(runs["none"])[:, 0], []
    for name, run in runs.items():
        seconds, objectives, certified = np.array(run).T
        ratios = f"{seconds.sum() / plain.sum():.1f}", f"{(seconds / plain).max():.1f}"
        ends = f"{objectives.max():.8g}", f"{certified.sum():.0f} of {n_seeds}"
        rows.append([f"`{name}`", f"{seconds.mean():.2g}", *ratios, *ends])
    return rows


def summary_table(wine, mixture):
    """Make the table of docs/speed.md: the plain fit's seconds, and each rule's multiple."""
    rows = [["none", f"{wine[0][1]} s", f"{mixture[0][1]} s"]]
    for (rule, _, on_wine, *_), (_, _, on_mixture, *_) in zip(wine[1:], mixture[1:], strict=True):
        rows.append([rule, f"{on_wine}×", f"{on_mixture}×"])
    return markdown_table(["rule", "wine, standardised", "a mixture of 5,000×10"], rows)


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
        found = {"a million rows": measured(X, rules, n_seeds=1)}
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
        print(summary_table(found["wine"], found["5,000 rows"]), end="\n\n")
    rows = [[name, *row] for name, table in found.items() for row in table]
    header = "data", "rule", "seconds", "× plain", "worst seed", "highest objective", "certified"
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
