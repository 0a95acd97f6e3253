"""Compare all backends on the wine table and on the suite, and print the table of docs/speed.md.

    python examples/benchmarks/solvers.py [--plot docs/images/comparison-accuracy.png]

`aa-cvx compare` runs the same problems, and gives every figure.
"""

import argparse
from pathlib import Path

from data_sets import from_scikit_learn
from stored_rows import RESULTS, markdown_table

from aa_cvx import compare_backends, plots
from aa_cvx.analysis import compare_on_suite


def table(wine, suite):
    """Put the two rankings side by side, in the order of the first."""

    def cells(standing):
        milliseconds = float(f"{1e3 * standing.time:.3g}")
        return f"{standing.certified}/{standing.total}", standing.false_claims, f"{milliseconds:,g}"

    on_suite = {standing.backend: standing for standing in suite.ranking}
    rows = [[f"`{s.backend}`", *cells(s), *cells(on_suite[s.backend])] for s in wine.ranking]
    others = "false claims", "time, ms"
    header = "backend", "wine: certified", *others, "suite: certified", *others
    return markdown_table(header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", type=Path, default=RESULTS / "comparison-accuracy.png")
    args = parser.parse_args()
    wine = compare_backends(from_scikit_learn("wine"), 4, fits=False, scaling=False)
    print(table(wine, compare_on_suite(scaling=False)))
    plots.plot_accuracy_against_time(wine).figure.savefig(args.plot, dpi=100)


if __name__ == "__main__":
    main()
