"""The uniform disk: the triangle's angles, the closed form, and the rate of convergence."""

import numpy as np
import pandas as pd

from aa_cvx.theory.closed_forms import disk_optimum, sector_integral
from aa_cvx.theory.consistency import consistency_study, power_law_exponent
from aa_cvx.theory.experiments.plan import Claim, Outcome, Plan, point_table, span
from aa_cvx.theory.geometry import polygon_angles, regular_polygon
from aa_cvx.theory.planar import planar_optimum
from aa_cvx.theory.quadrature import disk_quadrature
from aa_cvx.theory.samplers import sample_disk

PAPER_SIZES = (*range(4, 13), *range(13, 333, 10), *range(333, 30_034, 300))
# Fresh starts at each of the 14,100 fits would take several times as long. A local minimum of
# a large sample is just a turned triangle, and `rate` measures the angles of fresh fits too.
_LARGEST_FRESH_FIT = 333
_STARTS = 4


def angles(plan: Plan) -> Outcome:
    """Follow the triangle's largest and smallest angle as the sample grows."""
    sizes = plan.choose(PAPER_SIZES, quick=(4, 7, 13, 33, 103, 333, 933, 3033, 9033))
    repeats = plan.choose(100, quick=4)

    def grow(repeat: int) -> list[dict[str, object]]:
        rng, rows = plan.rng("disk", repeat), []
        X = sample_disk(sizes[-1], rng)
        for n in sizes:
            if n <= _LARGEST_FRESH_FIT:
                model = plan.fit(X[:n], n_init=_STARTS, random_state=rng)
            else:
                model = plan.fit(X[:n], init=model.archetypes_)
            smallest, *_, largest = polygon_angles(model.archetypes_)
            measured = {"smallest": smallest, "largest": largest, "converged": model.converged_}
            rows.append({"n": n, "repeat": repeat} | measured)
        return rows

    fits = pd.DataFrame([row for rows in plan.each(grow, range(repeats), "disk") for row in rows])
    means = fits.groupby("n", as_index=False)[["smallest", "largest"]].mean()
    X = sample_disk(sizes[-1], plan.rng("disk", 0))
    final = plan.fit(X)
    first, last = means.iloc[0], means.iloc[-1]
    claim = Claim(
        "The triangle becomes equilateral as n grows",
        f"mean angles {first.smallest:.1f}° and {first.largest:.1f}° at n = 4; "
        f"{last.smallest:.2f}° and {last.largest:.2f}° at n = {sizes[-1]:,}",
        "both within 2° of 60°",
        max(60 - last.smallest, last.largest - 60) <= 2,
    )
    return Outcome(
        f"{repeats} samples, each fitted on its first n points for {len(sizes)} values of n. Up to "
        f"n = {_LARGEST_FRESH_FIT} a fit has {_STARTS} starts; larger ones start from the last.",
        {
            "angles": means,
            "fits": fits,
            "sample": point_table(X),
            "triangle": point_table(final.archetypes_),
            "triangle_fit": pd.DataFrame(
                {"objective": [final.objective_], "converged": [final.converged_]}
            ),
        },
        [claim],
    )


def optimum(plan: Plan) -> Outcome:
    """Hold fits, the sample's proved optima and quadrature against the closed form k·I(2π/k)."""
    X, population = sample_disk(plan.n, plan.rng("disk-optimum")), disk_quadrature()

    def measure(k: int) -> dict[str, object]:
        model, best = plan.fit(X, k), planar_optimum(X, k, time_limit=None)
        return {
            "k": k,
            "closed_form": disk_optimum(k),
            "regular_by_quadrature": population.objective(regular_polygon(k)),
            "fit_on_sample": model.objective_,
            "fit_on_population": population.objective(model.archetypes_),
            "optimum_on_sample": best.objective,
            "floor_on_sample": best.lower_bound,
            "optimum_on_population": population.objective(best.archetypes),
            "converged": model.converged_ and best.ok,
        }

    table = pd.DataFrame(plan.each(measure, range(3, 9), "disk-optimum"))
    error = (table.regular_by_quadrature - table.closed_form).abs().max()
    above = table.fit_on_population / table.closed_form - 1
    best_above = table.optimum_on_population / table.closed_form - 1
    missed = table.fit_on_sample / table.floor_on_sample - 1
    angle = np.linspace(0, np.pi, 181)
    integral = np.asarray(sector_integral(angle))
    slope, bend = np.diff(integral).min(), np.diff(integral, 2).min()
    claims = [
        Claim(
            "F² = k·I(2π/k), about 0.035 for k = 3",
            f"{table.regular_by_quadrature[0]:.7f} by quadrature; largest error for k = 3 to 8 "
            f"is {error:.0e}",
            "errors below 1e-7",
            error < 1e-7,
        ),
        Claim(
            "The regular k-gon is optimal",
            f"fits to {plan.n:,} points are {span(above, '.1%')} above it on the population, "
            f"and the sample's proved optima {span(best_above, '.1%')}; on the sample, the fits "
            f"are {span(missed, '.2%')} above those optima",
            "none below it",
            min(above.min(), best_above.min()) >= 0,
        ),
        Claim(
            "I is increasing and strictly convex, with I(π) = 1/8",
            f"I(π) = {integral[-1]:.6f}; least first and second differences {slope:.0e} and "
            f"{bend:.0e}, in steps of 1°",
            "both positive",
            min(slope, bend) > 0 and np.isclose(integral[-1], 1 / 8),
        ),
    ]
    return Outcome(
        f"One sample of {plan.n:,} points, and a polar rule of {len(population.nodes):,} nodes.",
        {"objective": table, "integral": pd.DataFrame({"angle": angle, "I": integral})},
        claims,
    )


def rate(plan: Plan) -> Outcome:
    """Measure F_μ(A_n) − F_μ(A⋆) beside the bound (log n / n)^(1/2)."""
    sizes = plan.choose([30, 100, 300, 1000, 3000, 10_000, 30_000], quick=[30, 300, 3000])
    repeats = plan.choose(40, quick=4)
    study = consistency_study(
        sample_disk,
        3,
        sizes,
        repeats=repeats,
        population=disk_quadrature(),
        limit=regular_polygon(3),
        up_to_rotation=True,
        backend=plan.backend,
        random_state=plan.rng("disk-rate"),
        n_jobs=plan.n_jobs,
        verbose=plan.verbose,
    )
    fits = study.to_frame()
    fits["excess_F"] = np.sqrt(study.limit_objective + fits.excess) - np.sqrt(study.limit_objective)
    corners = [polygon_angles(triangle) for triangle in study.archetypes.reshape(-1, 3, 2)]
    fits["smallest"], fits["largest"] = list(map(min, corners)), list(map(max, corners))
    columns = ["excess_F", "distance", "smallest", "largest"]
    means = fits.groupby("n", as_index=False)[columns].mean()
    means["bound"] = np.sqrt(np.log(means.n) / means.n)
    measured, bound = (power_law_exponent(means.n, means[c]) for c in ("excess_F", "bound"))
    last = means.iloc[-1]
    claims = [
        Claim(
            "F_μ(A_n) − F_μ(A⋆) falls at least like (log n / n)^(1/2)",
            f"it falls like n^{measured:.2f}; the bound, like n^{bound:.2f}",
            "exponent at most the bound's",
            measured <= bound,
        ),
        Claim(
            "A_n tends to a regular inscribed triangle in d₂,∞",
            f"mean distance {means.distance[0]:.3f} at n = 30 and {last.distance:.4f} at "
            f"n = {sizes[-1]:,}, where the angles are {last.smallest:.2f}° and {last.largest:.2f}°",
            "falls at every size",
            means.distance.is_monotonic_decreasing,
        ),
    ]
    return Outcome(
        f"{repeats} fresh samples of each size, with the default starts. F_μ is by quadrature, and "
        "the distance is to the nearest rotation.",
        {"means": means, "fits": fits},
        claims,
    )
