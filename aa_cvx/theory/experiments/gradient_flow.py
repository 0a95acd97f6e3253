"""How far the fixed points of the paper's Algorithm 1 are from the QP's minimisers."""

import numpy as np
import pandas as pd

from aa_cvx._util.checks import Floats
from aa_cvx.backends import GradientFlow, solve
from aa_cvx.qp import SimplexQP
from aa_cvx.theory.consistency import power_law_exponent
from aa_cvx.theory.experiments.plan import Claim, Outcome, Plan, point_table

_TAUS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0)
_PAPER_TAU = 0.5
_TARGETS = 25
_ACCURACY = 1e-10
_EXAMPLE = SimplexQP([[0.0, 0.0], [3.0, 0.5], [0.5, 1.5]], [1.5, 2.2])


def bias(plan: Plan) -> Outcome:
    """Run Algorithm 1 to its fixed point for each τ, beside projected gradient."""

    def measure(problem: int) -> pd.DataFrame:
        rng = plan.rng("gradient-flow", problem)
        qp = SimplexQP(rng.normal(size=(3, 2)), rng.normal(size=(_TARGETS, 2)))
        reference = solve(qp, "projected-gradient", accuracy=_ACCURACY, raw=True)
        runs = []
        for tau in _TAUS:
            weights, is_fixed = _fixed_point(qp, tau, reference.weights)
            measured = {
                "excess": _values(qp, weights) - _values(qp, reference.weights),
                "gap": qp.certify(weights).gap,
                "reference_gap": reference.certificate.gap,
                "at_fixed_point": is_fixed,
            }
            runs.append(pd.DataFrame({"tau": tau, "problem": problem} | measured))
        return pd.concat(runs)

    count = plan.choose(40, quick=4)
    runs = pd.concat(plan.each(measure, range(count), "gradient-flow"))
    summary = runs.groupby("tau", as_index=False).agg(
        mean_excess=("excess", "mean"),
        largest_excess=("excess", "max"),
        largest_gap=("gap", "max"),
        reference_gap=("reference_gap", "max"),
        at_fixed_point=("at_fixed_point", "mean"),
    )
    paper, small = summary[summary.tau == _PAPER_TAU].iloc[0], summary[summary.tau <= 0.05]
    claim = Claim(
        "Algorithm 1 with τ = 0.5 solves the subproblem, approximately",
        f"it ends {paper.mean_excess:.2g} above the minimum on average and "
        f"{paper.largest_excess:.2g} at worst, on problems of unit scale; projected gradient is "
        f"within {paper.reference_gap:.0e}. For small τ the excess falls like "
        f"τ^{power_law_exponent(small.tau, small.mean_excess):.1f}",
        "within 0.001 on average",
        paper.mean_excess <= 1e-3,
    )
    return Outcome(
        f"{count * _TARGETS:,} problems with three points in the plane and standard normal "
        "entries. Algorithm 1 starts at the minimiser, so all of its excess is bias.",
        {"summary": summary, "runs": runs, "example": _example()},
        [claim],
    )


def _fixed_point(qp: SimplexQP, tau: float, start: Floats) -> tuple[Floats, bool]:
    answer = GradientFlow(tau, max_iter=20_000).solve(qp, accuracy=1e-7 * tau, start=start)
    return answer.weights, answer.status == "fixed_point"


def _values(qp: SimplexQP, weights: Floats) -> Floats:
    return np.square(weights @ qp.points - qp.targets).sum(axis=1)


def _example() -> pd.DataFrame:
    qp = _EXAMPLE
    best = solve(qp, "projected-gradient", accuracy=_ACCURACY).weights
    ends = [
        point_table(_fixed_point(qp, tau, best)[0] @ qp.points, role="fixed point", tau=tau)
        for tau in _TAUS
    ]
    given = {"point": qp.points, "target": qp.targets, "minimiser": best @ qp.points}
    return pd.concat([*ends, *(point_table(points, role=role) for role, points in given.items())])
