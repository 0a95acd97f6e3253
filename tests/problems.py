"""Seeded data and simplex QPs for the tests, degenerate ones too."""

import numpy as np
from sklearn.datasets import load_breast_cancer, load_wine

from aa_cvx import ArchetypalAnalysis
from aa_cvx.qp import SimplexQP, a_step, b_step


def standardized(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


def seeded_problems(seed=0):
    rng = np.random.default_rng(seed)
    normal = lambda *shape: rng.normal(size=shape)  # noqa: E731
    wine, cancer = standardized(load_wine().data), load_breast_cancer().data
    few = normal(4, 3)
    uneven = np.array([1e3, 1, 1, 1])

    def a_step_of(X, k, alpha=0.0):
        archetypes = X[rng.choice(len(X), k, replace=False)]
        return a_step(X, archetypes, rng.dirichlet(np.full(k, 0.3), len(X)), 0, alpha)

    return {
        "wine B-step": b_step(wine[:40], wine[rng.choice(178, 4, replace=False)]),
        "raw cancer B-step": b_step(cancer[:20], cancer[rng.choice(569, 5, replace=False)]),
        "wine A-step": a_step_of(wine, 4),
        "penalised A-step": a_step_of(normal(50, 3), 3, alpha=0.5),
        "tall A-step": SimplexQP(normal(1500, 2), [5.0, 1.0]),
        "more points than dimensions": SimplexQP(normal(9, 2), normal(15, 2)),
        "duplicate points": SimplexQP(few[[0, 1, 1, 2, 3, 3, 0]], normal(10, 3)),
        "collinear points": SimplexQP(np.outer(normal(6), normal(3)), normal(10, 3)),
        "identical points": SimplexQP(np.full((4, 2), 0.1), normal(3, 2)),
        "one point": SimplexQP(normal(1, 3), normal(4, 3)),
        "targets inside": SimplexQP(few, rng.dirichlet(np.ones(4), 10) @ few),
        "targets at the points": SimplexQP(few, few),
        "targets far outside": SimplexQP(few, 1e4 * normal(10, 3)),
        "wide": SimplexQP(normal(5, 300), normal(6, 300)),
        "uneven columns": SimplexQP(normal(5, 4) * uneven, normal(10, 4) * uneven),
        "tiny": SimplexQP(1e-9 * few, 1e-9 * normal(5, 3)),
        "shifted": SimplexQP(few + 1e8, normal(5, 3) + 1e8),
    }


def planted(n, d, k, noise=0.05, seed=0, concentration=0.5):
    """Return noisy mixes of k random corners, and the corners."""
    rng = np.random.default_rng(seed)
    corners = rng.normal(size=(k, d))
    mixes = rng.dirichlet(np.full(k, concentration), n) @ corners
    return mixes + noise * rng.normal(size=(n, d)), corners


def fast(n_archetypes, **options):
    """Return a seeded one-start estimator on the compiled backend."""
    defaults = {"backend": "active-set", "n_init": 1, "random_state": 0}
    return ArchetypalAnalysis(n_archetypes, **defaults | options)
