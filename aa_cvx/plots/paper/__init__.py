"""The paper's figures, each drawn from the tables of one experiment and nothing else."""

from collections.abc import Callable

from matplotlib.figure import Figure

from aa_cvx.plots.paper import disk, penalty, solver, starts
from aa_cvx.plots.paper.parts import Tables

FIGURES: dict[str, Callable[[Tables], Figure]] = {
    "disk": disk.angles,
    "disk-optimum": disk.optimum,
    "disk-rate": disk.rate,
    "normal": penalty.area_against_alpha,
    "annulus": penalty.area_against_alpha,
    "divergence": penalty.divergence,
    "annulus-starts": starts.snapshots,
    "mixture": starts.snapshots,
    "gradient-flow": solver.bias,
}
