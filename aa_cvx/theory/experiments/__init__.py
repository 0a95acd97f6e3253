"""The paper's experiments. Each turns a `Plan` into tables of numbers and checked claims."""

from collections.abc import Callable

from aa_cvx.theory.experiments import disk, gradient_flow, penalty, starts
from aa_cvx.theory.experiments.plan import Outcome, Plan

EXPERIMENTS: dict[str, Callable[[Plan], Outcome]] = {
    "disk": disk.angles,
    "disk-optimum": disk.optimum,
    "disk-rate": disk.rate,
    "normal": penalty.normal,
    "annulus": penalty.annulus,
    "divergence": penalty.divergence,
    "annulus-starts": starts.annulus,
    "mixture": starts.mixture,
    "gradient-flow": gradient_flow.bias,
}
