"""A seeded suite of hard simplex QPs."""

from __future__ import annotations

from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats, as_count
from aa_cvx.compare.bench import Bench
from aa_cvx.compare.contenders import Backends
from aa_cvx.compare.problem_set import Problem, ProblemSet
from aa_cvx.compare.recording import growing_problems
from aa_cvx.compare.result import Comparison
from aa_cvx.qp import SimplexQP

_SIZES = [20, 60, 200, 600]


def hard_problems(random_state: int = 0) -> dict[str, SimplexQP]:
    """Return twelve small problems, each hard for a solver in one way.

    Parameters
    ----------
    random_state : int
        The seed of the problems.

    Returns
    -------
    dict of str to SimplexQP
    """
    rng = np.random.default_rng(as_count(random_state, "random_state", minimum=0))

    def normal(*shape: int) -> Floats:
        return rng.normal(size=shape)

    def mixes(points: Floats) -> Floats:
        return rng.dirichlet(np.ones(len(points)), 20) @ points

    few, cloud = normal(6, 8), normal(30, 4)
    stretch = np.logspace(0, -5, 8)[:, None] * np.linalg.qr(normal(8, 8))[0]
    return {
        "singular": SimplexQP(normal(12, 2), 2 * normal(20, 2)),
        "collinear": SimplexQP(np.outer(normal(8), normal(5)), normal(20, 5)),
        "ill-conditioned": SimplexQP(normal(8, 8) @ stretch, normal(20, 8) @ stretch),
        "duplicate points": SimplexQP(np.repeat(few, 3, axis=0), normal(20, 8)),
        "near duplicates": SimplexQP(np.vstack([few, few + 1e-7 * normal(6, 8)]), normal(20, 8)),
        "targets inside": SimplexQP(cloud, mixes(cloud)),
        "targets at the points": SimplexQP(few, few),
        "targets far outside": SimplexQP(few, 1e6 * normal(20, 8)),
        "large offset": SimplexQP(few + 1e8, normal(20, 8) + 1e8),
        "tall": SimplexQP(normal(400, 3), 3 * normal(3)),
        "wide": SimplexQP(normal(10, 2000), normal(20, 2000)),
        "large support": SimplexQP(normal(120, 200), 0.1 * normal(200)),
    }


def compare_on_suite(
    backends: Backends = None, *, random_state: int = 0, scaling: bool = True, **options: Any
) -> Comparison:
    """Compare backends on `hard_problems`.

    Parameters
    ----------
    backends : list or dict, optional
        As for `compare_backends`.
    random_state : int
        The seed of the problems.
    scaling : bool
        Also time both steps on 20 to 600 normal points in ten dimensions.
    **options
        As for `compare_on_problems`.

    Returns
    -------
    Comparison
    """
    problems = [Problem(name, name, qp) for name, qp in hard_problems(random_state).items()]
    X = np.random.default_rng([random_state, 1]).normal(size=(max(_SIZES), 10))
    growing = growing_problems(X, 2 * X[:5], 3 * X[5], _SIZES) if scaling else []
    description = f"the built-in suite, seed {random_state}"
    bench = Bench(backends, **options)
    with bench.open():
        return bench.compare(ProblemSet(description, problems, growing))
