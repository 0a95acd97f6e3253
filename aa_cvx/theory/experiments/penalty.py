"""Unbounded distributions: the area against α, and the divergence that α prevents."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

from aa_cvx._util.checks import Floats
from aa_cvx.theory.closed_forms import large_alpha_bound
from aa_cvx.theory.consistency import Sampler, power_law_exponent
from aa_cvx.theory.experiments.plan import Claim, Outcome, Plan, point_table, span
from aa_cvx.theory.geometry import depth_in_polygon, polygon_angles, polygon_area
from aa_cvx.theory.metrics import variance
from aa_cvx.theory.path import alpha_path
from aa_cvx.theory.quadrature import (
    Quadrature,
    annulus_quadrature,
    best_regular_polygon,
    normal_quadrature,
)
from aa_cvx.theory.samplers import sample_annulus, sample_normal

_MARKED_ALPHAS = (0.1, 0.5, 1.0, 2.0, 5.0)
_LARGE_ALPHAS = (10.0, 100.0, 1000.0)
_DIVERGENCE_STARTS = 4
_RINGS = 60  # Enough for four digits of an area.
_ORIGIN = np.zeros((1, 2))


def normal(plan: Plan) -> Outcome:
    """Fit N(0, 10·I) without a penalty, and along the path of α."""
    outcome, X = _area_against_alpha(plan, "normal", sample_normal, normal_quadrature(rings=_RINGS))
    tables = outcome.tables
    path, area_at_zero = tables["path"], tables["unpenalised"].area[0]

    def refit(repeat: int) -> dict[str, object]:
        model = plan.fit(sample_normal(plan.n, plan.rng("normal", repeat)))
        return {"area": polygon_area(model.archetypes_), "converged": model.converged_}

    others = pd.DataFrame(plan.each(refit, range(plan.choose(20, quick=2)), "normal, α = 0"))
    far = alpha_path(X, 3, _LARGE_ALPHAS, backend=plan.backend, random_state=plan.seed)
    large = far.to_frame().assign(
        distance=np.linalg.norm(far.archetypes - X.mean(axis=0), axis=2).max(axis=1),
        bound=[large_alpha_bound(X, 3, alpha) for alpha in _LARGE_ALPHAS],
    )
    balance = path.loss / (path.alpha * path.variance)
    exponent = power_law_exponent(path.loss / path.alpha, path.diameter)
    claims = [
        Claim(
            "The area is 233 at α = 0",
            f"{area_at_zero:.0f}; {len(others)} more samples give {span(others.area, '.0f')}",
            "233 within the samples' range",
            None if plan.quick else others.area.min() <= 233 <= others.area.max(),
        ),
        Claim(
            "The area is about 39 at α = 0.1",
            f"{path.area[0]:.2f}; {tables['population'].area[0]:.2f} on the population",
            "within 5%",
            abs(path.area[0] / 39 - 1) <= 0.05,
        ),
        Claim(
            "The triangle shrinks as α grows",
            f"area {path.area[0]:.3g} at α = 0.1 and {path.area.iloc[-1]:.3g} at α = 5",
            "falls at every step",
            path.area.is_monotonic_decreasing,
        ),
        Claim(
            "The loss F² and the penalty α·V are of the same order",
            f"their ratio runs from {span(balance)}",
            "within a factor of 10",
            balance.between(0.1, 10).all(),
        ),
        Claim(
            "The diameter scales like F²/α",
            f"like (F²/α)^{exponent:.2f}",
            "exponent within 0.2 of 1",
            abs(exponent - 1) <= 0.2,
        ),
        Claim(
            "For large α the archetypes are within 8·k^(1/2)·α^(−1/4)·σ of the mean",
            f"at most {(large.distance / large.bound).max():.1%} of that for α = 10 to 1,000; the "
            f"distance falls like α^{power_law_exponent(large.alpha, large.distance):.2f}",
            "below the bound",
            (large.distance <= large.bound).all(),
        ),
    ]
    more = {"other_samples": others, "large_alpha": large}
    return Outcome(outcome.method, tables | more, claims + outcome.claims)


def annulus(plan: Plan) -> Outcome:
    """Fit the ring without a penalty, and along the path of α."""
    outcome, X = _area_against_alpha(
        plan, "annulus", sample_annulus, annulus_quadrature(rings=_RINGS)
    )
    area = outcome.tables["path"].area
    low, median, high = np.quantile(np.linalg.norm(X, axis=1), [0.05, 0.5, 0.95])
    claims = [
        Claim(
            "With r from N(25, 50), the points gather around radius 5",
            f"median radius {median:.2f}, and 90% from {low:.2f} to {high:.2f}, taking 50 as the "
            "variance",
            "90% between 3 and 7",
            low >= 3 and high <= 7,
        ),
        Claim(
            "The triangle shrinks as α → 0 (probably a misprint for α → ∞)",
            f"it grows: area {area.iloc[-1]:.3g} at α = 5 and {area[0]:.3g} at α = 0.1"
            if area[0] > area.iloc[-1]
            else f"areas {span(area)}",
            "smaller at α = 0.1 than at α = 5",
            area[0] < area.iloc[-1],
        ),
    ]
    return Outcome(outcome.method, outcome.tables, claims + outcome.claims)


def divergence(plan: Plan) -> Outcome:
    """Grow normal samples, with and without a penalty."""
    sizes = plan.choose([100, 300, 1000, 3000, 10_000, 30_000, 100_000], quick=[100, 1000, 10_000])
    repeats, alphas = plan.choose(10, quick=2), (0.0, 0.1, 1.0)

    def measure(case: tuple[float, int, int]) -> dict[str, float]:
        alpha, n, repeat = case
        X = sample_normal(sizes[-1], plan.rng("divergence", repeat))[:n]
        model = plan.fit(X, alpha=alpha, n_init=_DIVERGENCE_STARTS)
        measured = {"area": polygon_area(model.archetypes_), "converged": model.converged_}
        return {"alpha": alpha, "n": n, "repeat": repeat} | measured

    cases = list(product(alphas, sizes, range(repeats)))
    fits = pd.DataFrame(plan.each(measure, cases, "divergence"))
    means = fits.groupby(["alpha", "n"], as_index=False).area.mean()
    limits = _population_areas(normal_quadrature(rings=_RINGS), alphas[1:])
    free = means[means.alpha == 0].area.to_numpy()
    settled = means[(means.alpha > 0) & (means.n == sizes[-1])].area.to_numpy()
    claims = [
        Claim(
            "At α = 0 the triangle of normal data grows without limit",
            f"mean area {free[0]:.0f} at n = 100 and {free[-1]:.0f} at n = {sizes[-1]:,}",
            "grows by 5% or more at every size",
            (free[1:] >= 1.05 * free[:-1]).all(),
        ),
        Claim(
            "At α > 0 it converges",
            "; ".join(
                f"α = {limit.alpha:g}: mean area {area:.2f}, limit {limit.area:.2f}"
                for area, limit in zip(settled, limits.itertuples(), strict=True)
            ),
            "within 5% of the limit",
            np.allclose(settled, limits.area, rtol=0.05),
        ),
    ]
    return Outcome(
        f"{repeats} samples, each fitted on its first n points from {_DIVERGENCE_STARTS} starts. "
        "A limit is the best regular triangle, by quadrature.",
        {"means": means, "limits": limits, "fits": fits},
        claims,
    )


def _area_against_alpha(
    plan: Plan, name: str, sampler: Sampler, population: Quadrature
) -> tuple[Outcome, Floats]:
    """Run what the normal and the annular experiment share; also return the sample."""
    X = np.asarray(sampler(plan.n, plan.rng(name)))
    free = plan.fit(X)
    alphas = plan.choose((np.arange(1, 51) / 10).tolist(), quick=list(_MARKED_ALPHAS))
    fitted = alpha_path(X, 3, alphas, backend=plan.backend, random_state=plan.seed)
    triangles = fitted.archetypes
    path = fitted.to_frame().assign(
        area=[polygon_area(triangle) for triangle in triangles],
        diameter=[pdist(triangle).max() for triangle in triangles],
        angle_error=[np.abs(polygon_angles(triangle) - 60).max() for triangle in triangles],
        mean_depth=[depth_in_polygon(_ORIGIN, triangle)[0] for triangle in triangles],
    )
    off_boundary = np.abs(depth_in_polygon(free.archetypes_, X)).max()
    claims = [
        Claim(
            "At α = 0 the archetypes lie on the boundary of the data's hull",
            f"within {off_boundary:.0e} of it",
            "within 1e-6 of the data's spread",
            off_boundary <= 1e-6 * np.sqrt(variance(X)),
        ),
        Claim(
            "The triangle stays close to regular",
            f"no angle is more than {path.angle_error.max():.1f}° from 60°",
            "within 5°",
            path.angle_error.max() <= 5,
        ),
        Claim(
            "The triangle always contains the distribution's mean",
            f"in {(path.mean_depth > 0).sum()} of {len(path)} fits",
            "in all",
            (path.mean_depth > 0).all(),
        ),
    ]
    every_triangle = zip([0.0, *alphas], [free.archetypes_, *triangles], strict=True)
    tables = {
        "path": path,
        "unpenalised": pd.DataFrame(
            {"area": [polygon_area(free.archetypes_)], "converged": [free.converged_]}
        ),
        "population": _population_areas(population, _MARKED_ALPHAS),
        "triangles": pd.concat([point_table(Z, alpha=alpha) for alpha, Z in every_triangle]),
        "sample": point_table(X),
    }
    method = f"One sample of {plan.n:,} points, and {len(alphas)} values of α with warm starts."
    return Outcome(method, tables, claims), X


def _population_areas(population: Quadrature, alphas: tuple[float, ...]) -> pd.DataFrame:
    areas = [polygon_area(best_regular_polygon(population, 3, alpha)) for alpha in alphas]
    return pd.DataFrame({"alpha": alphas, "area": areas})
