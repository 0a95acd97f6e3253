"""How fast fitted archetypes approach their limit as the sample grows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aa_cvx._util.checks import Floats, Indices, as_count, as_flag, as_matrix, draw_seed
from aa_cvx._util.errors import InputError
from aa_cvx._util.processes import run_each
from aa_cvx.backends.registry import BackendLike, get_backend
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.qp.steps import as_archetypes
from aa_cvx.theory.metrics import bottleneck_distance
from aa_cvx.theory.quadrature import Quadrature

if TYPE_CHECKING:
    import pandas as pd

Sampler = Callable[[int, np.random.Generator], ArrayLike]

_POPULATION_OVER_LARGEST_SIZE = 20


@dataclass(frozen=True, repr=False, eq=False)
class ConsistencyStudy:
    """Fits to r independent samples of each of s sizes, against their limit A⋆.

    Attributes
    ----------
    sizes : ndarray of shape (s,)
        The numbers n of rows in the samples.
    archetypes : ndarray of shape (s, r, k, d)
        The archetypes A_n of each fit.
    excess : ndarray of shape (s, r)
        F²_μ,α(A_n) − F²_μ,α(A⋆): the objective on the population, less that of the limit.
    distance : ndarray of shape (s, r)
        d₂,∞(A_n, A⋆), each fit's bottleneck distance from the limit.
    converged : ndarray of shape (s, r)
        Whether each fit is certified.
    limit : ndarray of shape (k, d)
        The archetypes A⋆ that the fits are measured against.
    limit_objective : float
        Their objective on the population.
    """

    sizes: Indices
    archetypes: Floats
    excess: Floats
    distance: Floats
    converged: NDArray[np.bool_]
    limit: Floats
    limit_objective: float

    @property
    def excess_rate(self) -> float:
        """The exponent p that best fits mean excess ∝ nᵖ; NaN unless all means are positive."""
        return power_law_exponent(self.sizes, self.excess.mean(axis=1))

    @property
    def distance_rate(self) -> float:
        """The same exponent for the mean distance."""
        return power_law_exponent(self.sizes, self.distance.mean(axis=1))

    def to_frame(self) -> pd.DataFrame:
        """Return a table with a row for each fit."""
        import pandas as pd

        size, repeat = np.indices(self.excess.shape).reshape(2, -1)
        columns = {c: getattr(self, c).ravel() for c in ("excess", "distance", "converged")}
        return pd.DataFrame({"n": self.sizes[size], "repeat": repeat} | columns)

    def __repr__(self) -> str:
        means = zip(self.sizes, self.excess.mean(axis=1), self.distance.mean(axis=1), strict=True)
        return "\n".join(
            [
                f"Means of {self.excess.shape[1]} repeats; "
                f"{self.converged.sum()} of {self.converged.size} fits certified",
                f"{'n':>9} {'excess':>10} {'distance':>10}",
                *(f"{n:>9} {excess:>10.3g} {distance:>10.3g}" for n, excess, distance in means),
                f"{'exponent':>9} {self.excess_rate:>10.2f} {self.distance_rate:>10.2f}",
            ]
        )


def consistency_study(
    sampler: Sampler,
    n_archetypes: int,
    sizes: Sequence[int],
    *,
    alpha: float = 0.0,
    repeats: int = 10,
    population: Quadrature | None = None,
    limit: ArrayLike | None = None,
    up_to_rotation: bool = False,
    backend: BackendLike = "active-set",
    n_init: int | str = "auto",
    random_state: Any = None,
    n_jobs: int = 1,
    verbose: bool = False,
) -> ConsistencyStudy:
    """Fit fresh samples of growing size, and measure each fit against the limit.

    Parameters
    ----------
    sampler : callable
        ``sampler(n, rng)`` returns an (n, d) sample, using the NumPy generator for all its draws.
    n_archetypes : int
        The number k of archetypes.
    sizes : sequence of int
        The numbers n of rows in the samples.
    alpha : float
        It must be positive for a distribution of unbounded support, or there is no limit.
    repeats : int
        Samples of each size.
    population : Quadrature, optional
        What stands for the distribution. By default, one sample 20 times the largest size.
    limit : array-like of shape (k, d), optional
        The minimiser A⋆, if it is known. By default, a fit to `population`; the excess can then be
        slightly negative, since that fit is itself an estimate.
    up_to_rotation : bool
        For a plane distribution that rotation about the origin leaves unchanged: measure the
        distance to the nearest rotation of the limit.
    backend, n_init, random_state
        As for `ArchetypalAnalysis`.
    n_jobs : int
        Processes; −1 is one for each core. The results do not depend on it.
    verbose : bool
        Show a progress bar on standard error.

    Returns
    -------
    ConsistencyStudy
    """
    if not callable(sampler):
        raise InputError("sampler must be a function of (n, rng), such as theory.sample_disk.")
    if not isinstance(population, Quadrature | None):
        raise InputError("population must be a Quadrature(nodes, weights), or None.")
    if np.ndim(sizes) != 1 or not len(sizes):
        raise InputError(f"sizes must be a list of one or more sample sizes, not {sizes!r}.")
    counts = np.array([as_count(n, "Each of sizes") for n in sizes])
    repeats, solver = as_count(repeats, "repeats"), get_backend(backend)
    up_to_rotation = as_flag(up_to_rotation, "up_to_rotation")
    root = np.random.default_rng(draw_seed(random_state))

    def fit(X: Floats, rng: np.random.Generator, weights: Floats | None = None) -> Any:
        return ArchetypalAnalysis(
            n_archetypes, alpha=alpha, backend=solver, n_init=n_init, random_state=rng
        ).fit(X, sample_weight=weights)

    if population is None:
        nodes = _draw(sampler, _POPULATION_OVER_LARGEST_SIZE * int(counts.max()), root)
        population = Quadrature(nodes, np.full(len(nodes), 1 / len(nodes)))
    if limit is None:
        limit = fit(population.nodes, root, population.weights).archetypes_
    best = as_archetypes(limit, population.nodes.shape[1], "limit")
    if len(best) != n_archetypes:
        raise InputError(f"limit has {len(best)} rows, but n_archetypes is {n_archetypes}.")
    least = population.objective(best, alpha=alpha)

    def measure(case: tuple[int, np.random.Generator]) -> tuple[Floats, float, float, bool]:
        n, rng = case
        model = fit(_draw(sampler, n, rng), rng)
        return (
            model.archetypes_,
            population.objective(model.archetypes_, alpha=alpha) - least,
            bottleneck_distance(model.archetypes_, best, up_to_rotation=up_to_rotation),
            model.converged_,
        )

    each_size = counts.repeat(repeats).tolist()
    cases = list(zip(each_size, root.spawn(len(each_size)), strict=True))
    rows = run_each(measure, cases, n_jobs, "consistency study" if verbose else None)
    archetypes, excess, distance, converged = (
        np.reshape(column, (len(counts), repeats, *np.shape(column[0])))
        for column in zip(*rows, strict=True)
    )
    return ConsistencyStudy(counts, archetypes, excess, distance, converged, best, least)


def power_law_exponent(x: ArrayLike, y: ArrayLike) -> float:
    """Return the least-squares slope of log y against log x, or NaN if there is none."""
    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    if np.ptp(x) == 0 or y.min() <= 0:
        return np.nan
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def _draw(sampler: Sampler, n: int, rng: np.random.Generator) -> Floats:
    sample = as_matrix(sampler(n, rng), "The sampler's result")
    if len(sample) != n:
        raise InputError(f"sampler({n}, rng) must return {n} rows, but gave shape {sample.shape}.")
    return sample
