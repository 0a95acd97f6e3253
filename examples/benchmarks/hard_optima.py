"""Fit problems with many local optima from eight seeds, and hold the results to their targets.

python examples/benchmarks/hard_optima.py [--csv PATH K best=ERROR]
"""

import argparse
import time
from functools import partial

import numpy as np
from data_sets import DataSet, from_scikit_learn, from_table
from sklearn.datasets import load_sample_image
from stored_rows import markdown_table

from aa_cvx import ArchetypalAnalysis

WORST, MEDIAN = 0.01, 0.001
HARD = (
    DataSet("china", 9, lambda: load_sample_image("china.jpg").reshape(-1, 3)[::40], 0.000100788),
    DataSet("cancer", 12, partial(from_scikit_learn, "breast_cancer", True), 0.1425586),
    DataSet("wine", 10, partial(from_scikit_learn, "wine", True), 0.1983242),
    DataSet("digits", 16, partial(from_scikit_learn, "digits"), 0.3577879),
    DataSet("digits", 30, partial(from_scikit_learn, "digits"), 0.2783493),
)


def measure(data):
    X, errors, seconds = data.load(), [], []
    for seed in range(8):
        began = time.perf_counter()
        model = ArchetypalAnalysis(data.k, backend="active-set", random_state=seed).fit(X)
        seconds.append(time.perf_counter() - began)
        errors.append(1 - model.explained_variance_ratio_)
    excess = np.array(errors) / (data.best_known or min(errors)) - 1
    median, worst = np.median(excess), excess.max()
    verdict = "met" if median <= MEDIAN and worst <= WORST else "**missed**"
    figures = f"{median:+z.2%}", f"{worst:+z.2%}", f"{np.median(seconds):.3g}"
    return [data.name, str(data.k), *figures, verdict]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--csv", nargs="+", action="append", default=[], metavar="WORD")
    sets = [*HARD, *map(from_table, parser.parse_args().csv)]
    header = "data", "k", f"median (≤ {MEDIAN:.1%})", f"worst (≤ {WORST:.0%})", "seconds", "verdict"
    print(markdown_table(header, [measure(data) for data in sets]))


if __name__ == "__main__":
    main()
