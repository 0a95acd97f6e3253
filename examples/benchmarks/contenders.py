"""Each tool as a function of (X, k, seed). The peers run with their own defaults."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np


@dataclass(frozen=True)
class Answer:
    """The (k, d) archetypes, and whether the tool certified them, if it can."""

    archetypes: np.ndarray
    certified: bool | None = None


@dataclass(frozen=True)
class Tool:
    """`package` is the name on PyPI. A tool with `every_seed` repeats however long it takes."""

    name: str
    package: str
    fit: Callable[[np.ndarray, int, int], Answer]
    every_seed: bool = False


def fit_ours(X, k, seed, **settings):
    from aa_cvx import ArchetypalAnalysis

    model = ArchetypalAnalysis(k, random_state=seed, **settings).fit(X)
    return Answer(model.archetypes_, model.converged_)


def fit_archetypes(X, k, seed):
    from archetypes import AA

    return Answer(AA(k, random_state=seed).fit(X).archetypes_)


def fit_partipy(X, k, seed, **settings):
    from partipy import AA

    model = AA(k, seed=seed, **settings)
    model.fit(X)
    return Answer(model.Z)


def fit_spams(X, k, seed):
    import spams

    # Its default start takes no seed.
    return Answer(spams.archetypalAnalysis(np.asfortranarray(X.T), p=k, computeXtX=True).T)


def fit_py_pcha(X, k, seed):
    np.mat = np.asmatrix  # noqa: NPY201  It was written before NumPy 2.
    from py_pcha import PCHA

    np.random.seed(seed)  # noqa: NPY002  It draws from the global generator.
    return Answer(np.asarray(PCHA(X.T, noc=k)[0]).T)


FAST_ONE, FAST_DEFAULT = "active-set, one start", "active-set, default"
OSQP_ONE, OSQP_DEFAULT = "osqp, one start", "osqp, default"
OURS = (
    Tool(OSQP_DEFAULT, "aa-cvx", fit_ours, every_seed=True),
    Tool(FAST_DEFAULT, "aa-cvx", partial(fit_ours, backend="active-set"), every_seed=True),
    Tool(FAST_ONE, "aa-cvx", partial(fit_ours, backend="active-set", n_init=1), every_seed=True),
    Tool(OSQP_ONE, "aa-cvx", partial(fit_ours, n_init=1)),
)
CORESET = {"coreset_algorithm": "standard", "coreset_fraction": 0.1}
PEERS = (
    Tool("archetypes", "archetypes", fit_archetypes),
    Tool("partipy", "partipy", fit_partipy),
    Tool("partipy, coreset", "partipy", partial(fit_partipy, **CORESET)),
    Tool("spams", "spams-bin", fit_spams),
    Tool("py_pcha", "py_pcha", fit_py_pcha),
)
