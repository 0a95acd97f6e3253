"""The false alarms, the power and the speed of `significance` and `enrichment`.

Usage: python examples/benchmarks/meaning.py {calibration,discoveries,times}
"""

import argparse
import time
import warnings

import numpy as np
from scipy import sparse, stats
from stored_rows import markdown_table

from aa_cvx import ArchetypalAnalysis, DataWarning, SolverWarning
from aa_cvx.analysis import enrichment, significance

SHAPE, K = (100, 5), 3


def mixes(rng, shape=SHAPE, k=K, noise=0.1):
    n, d = shape
    return rng.dirichlet(np.full(k, 0.5), n) @ rng.normal(size=(k, d)) + rng.normal(0, noise, shape)


def in_columns(rng, factors):
    """Turn a few factors into more columns without distorting them, and add a little noise."""
    axes = np.linalg.qr(rng.normal(size=(SHAPE[1], factors.shape[1])))[0]
    return factors @ axes.T + rng.normal(0, 0.05, SHAPE)


def cloud(rng, n_factors=2):
    factors = rng.normal(size=(SHAPE[0], n_factors))
    return factors @ rng.normal(size=(n_factors, SHAPE[1])) + rng.normal(0, 0.3, SHAPE)


def disk(rng):
    angles, radii = rng.uniform(0, 2 * np.pi, SHAPE[0]), np.sqrt(rng.random(SHAPE[0]))
    return in_columns(rng, np.c_[radii * np.cos(angles), radii * np.sin(angles)])


def simplex(rng, k, concentration=1.0):
    return in_columns(rng, 2 * rng.dirichlet(np.full(k, concentration), SHAPE[0]))


def clusters(rng):
    return rng.normal(size=(K, SHAPE[1]))[rng.integers(K, size=SHAPE[0])] + rng.normal(
        0, 0.1, SHAPE
    )


# Each kind of table, with its k.
TABLES = {
    "independent, normal": (lambda rng: rng.normal(size=SHAPE), 3),
    "independent, log-normal": (lambda rng: rng.lognormal(size=SHAPE), 3),
    "a normal cloud of two factors": (cloud, 3),
    "a normal cloud of three factors, k = 4": (lambda rng: cloud(rng, 3), 4),
    "a uniform disk": (disk, 3),
    "correlated and skewed": (lambda rng: np.exp(cloud(rng) / 3), 3),
    "three clusters": (clusters, 3),
    "a uniform triangle": (lambda rng: simplex(rng, 3), 3),
    "a uniform tetrahedron, k = 4": (lambda rng: simplex(rng, 4), 4),
}


def fitted(X, k):
    """Fit with the full search, so that the model has had more effort than the shuffled tables."""
    return ArchetypalAnalysis(k, backend="active-set", random_state=0).fit(X)


def calibration(n_tables=40):
    """Print the share of tables with p ≤ 0.05, from 19 permutations, with its 95% interval."""
    print("| table | t-ratio, components | t-ratio, columns | explained variance |")
    print("|---|---|---|---|")
    for name, (draw, k) in TABLES.items():
        p_values = []
        for seed in range(n_tables):
            X = draw(np.random.default_rng(seed))
            model = fitted(X, k)
            default, columns = (
                significance(X, model, 19, seed, null=null) for null in ("components", "columns")
            )
            p_values.append([default.p_value, columns.p_value, default.variance_p_value])
        cells = []
        for count in np.less_equal(p_values, 0.05).sum(axis=0):
            low, high = stats.binomtest(int(count), n_tables).proportion_ci()
            cells.append(f"{count / n_tables:.0%} ({100 * low:.0f} to {100 * high:.0f})")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def counts(rng, n_cells, n_genes):
    """Draw counts that depend on nothing. A gene is seen in 0.02% to 50% of the cells."""
    seen = np.geomspace(2e-4, 0.5, n_genes) * n_cells
    cells = [np.sort(rng.choice(n_cells, round(count), replace=False)) for count in seen]
    ends = np.cumsum([0, *map(len, cells)])
    values = rng.geometric(0.6, ends[-1]).astype(np.float32)
    return sparse.csc_array((values, np.concatenate(cells), ends), (n_cells, n_genes))


def discoveries(n_tables=20):
    """Count the tables of pure noise in which some gene has q ≤ 0.05. About one in 20 should."""
    found = np.zeros(2, int)
    for seed in range(n_tables):
        rng = np.random.default_rng(seed)
        X, genes = mixes(rng, (2000, 10), 4), counts(rng, 2000, 1000)
        result, dense = enrichment(X, fitted(X, 4), genes), genes.toarray()
        normal = [
            stats.mannwhitneyu(dense[near], dense[~near], alternative="greater").pvalue
            for near in result.near
        ]
        q_values = result.q_value, stats.false_discovery_control(np.ravel(normal))
        found += [q.min() <= 0.05 for q in q_values]
    print(f"Of {n_tables} tables: enrichment {found[0]}, the normal approximation {found[1]}")


def times():
    rng, seconds = np.random.default_rng(0), {}
    tables = {
        "mixes of four corners": mixes(rng, (2000, 10), 4),
        "normal noise": rng.normal(size=(2000, 10)),
    }
    for name, X in tables.items():
        task = f"`significance` with 999 shuffles of 2,000×10, {name}"
        model, start = fitted(X, 4), time.process_time()
        significance(X, model, 999, 0)
        seconds[task] = time.process_time() - start
    X, genes = mixes(rng, (10_000, 10), 4), counts(rng, 10_000, 20_000).tocsr()
    model, start = fitted(X, 4), time.process_time()
    enrichment(X, model, genes).to_frame()
    seconds["`enrichment` of 20,000 sparse genes in 10,000 cells"] = time.process_time() - start
    rows = [[task, f"{taken:.0f}"] for task, taken in seconds.items()]
    print(markdown_table(["task", "processor seconds"], rows))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (calibration, discoveries, times)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    warnings.simplefilter("ignore", SolverWarning)  # On noise, refits often find other optima.
    warnings.simplefilter("ignore", DataWarning)  # Skewed tables have far rows.
    studies[parser.parse_args().study]()
