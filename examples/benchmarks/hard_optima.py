"""Fit problems with many local optima from several seeds, and compare with the best known fits.

python examples/benchmarks/hard_optima.py [--seeds N] [--csv PATH K best=ERROR]
"""

import argparse
import time
from functools import partial

import numpy as np
from data_sets import DataSet, disk, from_scikit_learn, from_table
from sklearn.datasets import load_sample_image
from stored_rows import markdown_table

from aa_cvx import ArchetypalAnalysis

HARD = (
    DataSet("disk", 3, disk, 0.0689005),
    DataSet("disk", 4, disk, 0.01442805),
    DataSet("china", 9, lambda: load_sample_image("china.jpg").reshape(-1, 3)[::40], 0.000100788),
    DataSet("cancer", 12, partial(from_scikit_learn, "breast_cancer", True), 0.1425586),
    DataSet("wine", 10, partial(from_scikit_learn, "wine", True), 0.1983242),
    DataSet("digits", 16, partial(from_scikit_learn, "digits"), 0.3577879),
    DataSet("digits", 30, partial(from_scikit_learn, "digits"), 0.2783493),
)


def measure(data, n_seeds):
    X, errors, seconds = data.load(), [], []
    for seed in range(n_seeds):
        began = time.perf_counter()
        model = ArchetypalAnalysis(data.k, backend="active-set", random_state=seed).fit(X)
        seconds.append(time.perf_counter() - began)
        errors.append(1 - model.explained_variance_ratio_)
    excess = np.array(errors) / (data.best_known or min(errors)) - 1
    figures = f"{np.median(excess):+z.2%}", f"{excess.max():+z.2%}", f"{np.mean(seconds):.2g}"
    return [data.name, "{:,}×{}, {}".format(*X.shape, data.k), *figures]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--csv", nargs="+", action="append", default=[], metavar="WORD")
    parser.add_argument("--seeds", type=int, default=8)
    given = parser.parse_args()
    sets = [*HARD, *map(from_table, given.csv)]
    ArchetypalAnalysis(2, backend="active-set").fit(disk()[:100])  # The warm-up.
    header = "data", "n×d, k", "median excess", "worst excess", "seconds"
    print(markdown_table(header, [measure(data, given.seeds) for data in sets]))


if __name__ == "__main__":
    main()
