"""The iterates of the paper's plain alternation from different starts, at α = 2."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from aa_cvx._util.checks import Floats
from aa_cvx.theory.experiments.plan import Claim, Outcome, Plan, point_table, span
from aa_cvx.theory.geometry import depth_in_polygon, polygon_angles, polygon_area
from aa_cvx.theory.metrics import bottleneck_distance
from aa_cvx.theory.samplers import sample_annulus, sample_mixture

_ALPHA = 2.0
_SNAPSHOTS = (0, 1, 2, 5, 10)
_PAPER_TOL = 1e-6
# The paper does not give its starts.
_RING_STARTS: dict[str, list] = {
    "wide": [[0, 6], [-5, -3], [5, -3]],
    "small": [[3, 3], [5, 2], [4, 4.5]],
    "thin": [[-6, 0], [6, 1], [2, -1]],
}
_MIXTURE_STARTS: dict[str, list] = {
    "wide": [[-8, -8], [14, 4], [4, 14]],
    "small": [[5, 9], [10, 6], [11, 11]],
}


@dataclass(frozen=True, eq=False)
class _Trail:
    """One run: its row of measures, its snapshots and where it ends."""

    measures: dict[str, object]
    snapshots: pd.DataFrame
    final: Floats


def annulus(plan: Plan) -> Outcome:
    """Start three times on the ring."""
    samples = {"annulus": sample_annulus(plan.n, plan.rng("annulus"))}
    outcome, finals = _follow_all(plan, samples, _RING_STARTS, tol=1e-7)
    apart, turned = (
        max(bottleneck_distance(*pair, up_to_rotation=turn) for pair in combinations(finals, 2))
        for turn in (False, True)
    )
    radius = np.linalg.norm(finals, axis=2).mean()
    claim = Claim(
        "The final triangle hardly depends on the start",
        f"areas {span(outcome.tables['fits'].area, '.3f')}; triangles of radius {radius:.2f} end "
        f"up to {apart:.2f} apart, and {turned:.3f} after turning",
        "within 10% of the radius, up to rotation",
        turned <= 0.1 * radius,
    )
    return Outcome(outcome.method, outcome.tables, [claim, *outcome.claims])


def mixture(plan: Plan) -> Outcome:
    """Start twice on each of the three mixtures."""
    samples = {
        f"Σ₂ = {value:g}·I": sample_mixture(
            plan.n, plan.rng("mixture", value), second_variance=value
        )
        for value in (4, 1, 0.25)
    }
    # These triangles are slivers, so telling inside from outside takes many digits.
    outcome, _ = _follow_all(plan, samples, _MIXTURE_STARTS, tol=1e-12)
    fits = outcome.tables["fits"]
    raced = [plan.fit(X, alpha=_ALPHA) for X in samples.values()]
    several = pd.DataFrame(
        {"data": data, "objective": model.objective_, "converged": model.converged_}
        for data, model in zip(samples, raced, strict=True)
    )
    gain = 1 - fits["data"].map(several.set_index("data").objective) / fits.objective
    claims = [
        Claim(
            "It converges in a few to about 20 iterations",
            f"{span(fits.iterations_by_paper_rule, '.0f')} by the paper's stopping rule",
            "at most 20",
            fits.iterations_by_paper_rule.max() <= 20,
        ),
        Claim(
            "The triangle is not regular",
            f"it is nearly a segment, with largest angle {span(fits.largest_angle, '.2f')}°; the "
            f"default several starts do better by at most {max(gain.max(), 0):.4%}",
            "largest angle above 65°",
            fits.largest_angle.min() > 65,
        ),
    ]
    tables = outcome.tables | {"several_starts": several}
    return Outcome(outcome.method, tables, outcome.claims + claims)


def _follow_all(
    plan: Plan, samples: dict[str, Floats], starts: dict[str, list], tol: float
) -> tuple[Outcome, list[Floats]]:
    def follow(case: tuple[str, str]) -> _Trail:
        data, start = case
        return _follow(
            plan, samples[data], np.array(starts[start], float), tol, data=data, start=start
        )

    trails = plan.each(follow, [(data, start) for data in samples for start in starts], "starts")
    fits = pd.DataFrame([trail.measures for trail in trails])
    claims = [
        _contains("the sample's mean", fits.sample_mean_depth),
        _contains("the distribution's mean, (0, 0)", fits.mean_depth),
    ]
    tables = {
        "fits": fits,
        "snapshots": pd.concat([trail.snapshots for trail in trails]),
        "sample": pd.concat([point_table(X, data=data) for data, X in samples.items()]),
    }
    method = (
        f"{plan.n:,} points and α = 2, by plain alternation with exact steps, run until certified. "
        "The starts are ours; the paper does not give its own."
    )
    return Outcome(method, tables, claims), [trail.final for trail in trails]


def _contains(what: str, depths: pd.Series) -> Claim:
    outside = -depths[depths <= 0]
    miss = f"; it is outside by {span(outside, '.2g')}" if len(outside) else ""
    count = f"in {len(depths) - len(outside)} of {len(depths)} runs{miss}"
    return Claim(f"The final triangle contains {what}", count, "in all", outside.empty)


def _follow(plan: Plan, X: Floats, init: Floats, tol: float, **labels: str) -> _Trail:
    model = plan.fit(X, alpha=_ALPHA, init=init, accelerate=False, tol=tol)
    later = np.array([iteration.archetypes for iteration in model.history_])
    # Move i leads to iteration i + 2. A run certified before the rule fires counts in full.
    stops = np.flatnonzero(np.square(np.diff(later, axis=0)).sum(axis=(1, 2)) < _PAPER_TOL) + 2
    final, iterates = model.archetypes_, [init, *later]
    shown = [min(iteration, model.n_iter_) for iteration in (*_SNAPSHOTS, model.n_iter_)]
    depth, sample_depth = depth_in_polygon([np.zeros(2), X.mean(axis=0)], final)
    measures = {
        "objective": model.objective_,
        "area": polygon_area(final),
        "largest_angle": polygon_angles(final)[-1],
        "mean_depth": depth,
        "sample_mean_depth": sample_depth,
        "iterations_by_paper_rule": stops.min(initial=model.n_iter_),
        "iterations": model.n_iter_,
        "converged": model.converged_,
    }
    snapshots = [
        point_table(iterates[iteration], **labels, snapshot=column, iteration=iteration)
        for column, iteration in enumerate(shown)
    ]
    return _Trail(labels | measures, pd.concat(snapshots), final)
