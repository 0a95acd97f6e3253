"""Measure how time and memory grow with the number of archetypes, on a table and on a graph.

    python examples/benchmarks/many_archetypes.py [table] [graph]

The graph is that of examples/metacells.py, for simulated cells of twelve types. If SEACells is
installed, it groups the same cells, up to --most-for-peers of them. Each fit has its own process.
"""

import argparse
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from limited import resident_mib, run_limited
from sklearn.cluster import KMeans
from stored_rows import markdown_table

from aa_cvx import ArchetypalAnalysis

sys.path.insert(0, str(Path(__file__).parents[1]))

import metacells

KS, N_CELLS = (25, 50, 100, 200, 400), (5_000, 10_000, 30_000)


def simulated_cells(n):
    """Return 30 components of cells that lie between their own type and its ancestor."""
    rng = np.random.default_rng(0)
    centres = 1.2 * rng.normal(size=(12, 30))
    types = rng.choice(12, n, p=rng.dirichlet(np.full(12, 3.0)))
    immaturity = rng.beta(1, 4, (n, 1))
    means = (1 - immaturity) * centres[types] + immaturity * centres[types // 2]
    return means + rng.normal(size=(n, 30)) * np.linspace(1.2, 0.4, 30), types


def purity(groups, types):
    """Return the share of the cells that have their group's most common type."""
    return sum(np.bincount(types[groups == g]).max() for g in np.unique(groups)) / len(types)


def warm_up(**options):
    ArchetypalAnalysis(2, **options).fit(np.random.default_rng(0).normal(size=(50, 3)))


def on_the_table(k, options):
    X = np.random.default_rng(0).normal(size=(10_000, 30)) * np.linspace(2, 0.5, 30)
    yield warm_up(**options)
    began = time.perf_counter()
    model = ArchetypalAnalysis(k, random_state=0, **options).fit(X)
    assert model.converged_
    yield f"{time.perf_counter() - began:.1f}", f"{model.objective_:.3f}"


def by_aa_cvx(n):
    points, types = simulated_cells(n)
    yield warm_up(backend="active-set")
    began = time.perf_counter()
    model = metacells.fitted(metacells.neighbour_kernel(points), n // metacells.CELLS_IN_A_METACELL)
    groups = metacells.groups_of(model, points)
    assert model.converged_
    yield (
        f"{time.perf_counter() - began:.1f}",
        f"{resident_mib():,.0f}",
        f"{purity(groups, types):.2f}",
    )


def by_seacells(n):
    from anndata import AnnData
    from SEACells.core import SEACells

    points, types = simulated_cells(n)
    np.random.seed(0)  # noqa: NPY002

    def with_a_kernel():
        adata = AnnData(points, obsm={"X_pca": points})
        model = SEACells(adata, "X_pca", n // metacells.CELLS_IN_A_METACELL, verbose=False)
        model.construct_kernel_matrix()
        model.initialize_archetypes()
        return adata, model

    with_a_kernel()  # The warm-up, which compiles its search for neighbours.
    yield
    began = time.perf_counter()
    adata, model = with_a_kernel()
    model.fit()
    groups = adata.obs["SEACell"].to_numpy()
    yield (
        f"{time.perf_counter() - began:.1f}",
        f"{resident_mib():,.0f}",
        f"{purity(groups, types):.2f}",
    )


def cells_of(generator, *arguments, count):
    outcome = run_limited(generator, *arguments, seconds=900, gib=16)
    if outcome.status != "ok":
        print(f"{generator.__name__}{arguments}: {outcome.detail}", file=sys.stderr)
        return [outcome.status] * count
    return outcome.values[0]


def table(_):
    one_start = {"backend": "active-set", "n_init": 1}
    rows = [
        [k, *cells_of(on_the_table, k, one_start, count=2), *cells_of(on_the_table, k, {}, count=2)]
        for k in KS
    ]
    return markdown_table(["k", "one start, s", "objective", "default, s", "objective"], rows)


def graph(most_for_peers):
    rows = []
    for n in N_CELLS:
        (points, types), k = simulated_cells(n), n // metacells.CELLS_IN_A_METACELL
        runs_peer = n <= most_for_peers and find_spec("SEACells")
        theirs = cells_of(by_seacells, n, count=3) if runs_peer else "–––"
        by_means = purity(KMeans(k, random_state=0).fit_predict(points), types)
        rows.append([f"{n:,}", k, *cells_of(by_aa_cvx, n, count=3), *theirs, f"{by_means:.2f}"])
    figures = "MiB", "purity"
    header = "cells", "metacells", "`aa_cvx`, s", *figures, "SEACells, s", *figures
    return markdown_table([*header, "purity of k-means"], rows)


def main():
    parts = {"table": table, "graph": graph}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help="table, graph or both")
    parser.add_argument("--most-for-peers", type=int, default=10_000, metavar="CELLS")
    given = parser.parse_args()
    for name in given.parts or parts:
        print(parts[name](given.most_for_peers), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
