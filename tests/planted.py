"""Data with known archetypes, and a quick fit, for the tests of the analysis and the plots."""

from tests.problems import fast, planted as mixes_of_corners

QUICK = {"backend": "active-set", "n_init": 1, "tol": 1e-5}


def planted(k, d, n=150, noise=0.02, seed=0):
    """Return mixes of k random corners, and the corners."""
    return mixes_of_corners(n, d, k, noise, seed, concentration=0.4)


def fitted(X, k, sample_weight=None, **options):
    return fast(k, **QUICK | options).fit(X, sample_weight=sample_weight)
