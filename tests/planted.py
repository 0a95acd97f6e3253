"""Data with known archetypes, and a quick fit, for the tests of the analysis and the plots."""

import numpy as np

from aa_cvx import ArchetypalAnalysis

QUICK = {"backend": "active-set", "n_init": 1, "tol": 1e-5}


def planted(k, d, n=150, noise=0.02, seed=0):
    """Return mixes of k random corners, and the corners."""
    rng = np.random.default_rng(seed)
    corners = rng.normal(size=(k, d))
    return rng.dirichlet(np.full(k, 0.4), n) @ corners + noise * rng.normal(size=(n, d)), corners


def fitted(X, k, sample_weight=None, **options):
    model = ArchetypalAnalysis(k, **QUICK | {"random_state": 0} | options)
    return model.fit(X, sample_weight=sample_weight)
