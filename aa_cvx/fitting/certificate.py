"""The certificate of a whole fit: feasible, and no single block can gain more than a threshold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aa_cvx.fitting.data import Data
from aa_cvx.fitting.hull import Hull
from aa_cvx.fitting.subsamples import spread_rows
from aa_cvx.fitting.working_set import TOKEN_CURVATURE, WorkingSet
from aa_cvx.qp.certificate import FEASIBILITY_TOL
from aa_cvx.qp.checks import EPSILON, Floats

_HIGHEST_FLOOR = 1e-4
_SAMPLE_ROWS = 64


@dataclass(frozen=True, repr=False, eq=False)
class FitCertificate:
    """How much any one block could still lower the objective.

    This is blockwise optimality. The joint problem is not convex, so another start may do better.

    Attributes
    ----------
    ok : bool
        Whether the weights are feasible and `b_gap` and all `a_gaps` are within `threshold`.
    objective : float
    b_gap : float
        A bound on what solving the B-step again could gain.
    a_gaps : ndarray of shape (k,)
        The same for each archetype's A-step.
    threshold : float
        tol × objective, or a floor near rounding error if that is larger.
    infeasibility : float
        The size of the most negative weight or of the largest error in a sum of weights.
    lower_bound : float
        The residual of PCA with k − 1 components. No k archetypes can do better.
    """

    objective: float
    b_gap: float
    a_gaps: Floats
    threshold: float
    infeasibility: float
    lower_bound: float = 0.0

    @property
    def largest_gain(self) -> float:
        """The most that any one block could gain."""
        return float(np.max([self.b_gap, *self.a_gaps]))

    @property
    def ok(self) -> bool:
        """Whether the fit is certified."""
        return bool(self.infeasibility <= FEASIBILITY_TOL and self.largest_gain <= self.threshold)

    def rescaled(self, scale: float) -> "FitCertificate":
        """Return the certificate for the data multiplied by `scale`."""
        squares = ("objective", "b_gap", "a_gaps", "threshold", "lower_bound")
        return replace(self, **{name: getattr(self, name) * scale**2 for name in squares})

    def __repr__(self) -> str:
        return (
            f"FitCertificate(ok={self.ok}, objective={self.objective:.8g}, b_gap={self.b_gap:.3g}, "
            f"largest a_gap={self.a_gaps.max():.3g}, threshold={self.threshold:.3g}, "
            f"infeasibility={self.infeasibility:.3g}, lower_bound={self.lower_bound:.8g})"
        )

    def __str__(self) -> str:
        if self.ok:
            return (
                f"Certified: no single step can lower the objective, {self.objective:.8g}, by "
                f"more than {self.largest_gain:.2g} (limit {self.threshold:.2g})."
            )
        if not self.infeasibility <= FEASIBILITY_TOL:
            return f"Not certified: the weights are infeasible by {self.infeasibility:.2g}."
        block = "the B-step" if self.b_gap >= self.a_gaps.max() else "an A-step"
        return (
            f"Not certified: {block} may still lower the objective, {self.objective:.8g}, by up "
            f"to {self.largest_gain:.2g} (limit {self.threshold:.2g})."
        )


def gain_threshold(
    objective: float, tol: float, variance: float, archetypes: Floats, ruled: bool = False
) -> float:
    """Return tol × objective, with a floor near rounding error so that exact fits can pass.

    Under users' rules the bound comes from a solver, so the floor is near that solver's accuracy.
    """
    reach = float(max(archetypes.dot(archetypes.T).diagonal().tolist()))
    return max(tol * objective, (1e-10 if ruled else 256 * EPSILON) * max(variance, reach))


def highest_floor(data: Data) -> float:
    """Return the most that rounding may excuse, so that one huge value does not hide the rest.

    It is a small share of the median squared distance between different rows, from a sample.
    """
    rows = data.rows(spread_rows(data, _SAMPLE_ROWS)[0]).dense()
    squares = np.square(np.diff(rows, axis=0)).sum(axis=1)
    squares = squares[squares > (16 * EPSILON) ** 2]
    typical = float(np.quantile(squares, 0.5, method="lower")) if len(squares) else 1.0
    return _HIGHEST_FLOOR * typical


class ASteps:
    """Every archetype's A-step from the same point Z, each with the others held fixed."""

    def __init__(self, Z: Floats, M: Floats, Q: Floats) -> None:
        self._Z, self._exact_curvatures = Z, Q.diagonal()
        self.curvatures = np.where(Q.diagonal() > 0, Q.diagonal(), TOKEN_CURVATURE)
        self._steps = (M - Q @ Z) / self.curvatures[:, None]
        self.targets = Z + self._steps

    def gains(self, points: Floats) -> Floats:
        """Return Q_ll·(‖u − z_l‖² − ‖u − point‖²), in a form that does not cancel."""
        moves = points - self._Z
        return self._exact_curvatures * np.einsum("ij,ij->i", moves, 2 * self._steps - moves)


def a_step_gains(
    hull: Hull,
    starts: Sequence[WorkingSet],
    archetypes: Floats,
    M: Floats,
    Q: Floats,
    threshold: float,
    costs: Sequence[float] | None = None,
) -> Floats:
    """Bound each A-step's gain by Q_ll·[f(a_l) − (f(a′) − gap(a′))], for a′ solved from `starts`.

    The bound holds for any a′ in the hull, so it does not rely on the backend. `costs` are users'
    penalties at `archetypes`, if those are not the points of `starts`.
    """
    steps = ASteps(archetypes, M, Q)
    targets, curvatures = steps.targets, steps.curvatures
    solved, gaps = hull.project(starts, targets, threshold / 10 / curvatures, curvatures)
    gains = steps.gains(np.array([archetype.point for archetype in solved]))
    for index, archetype in enumerate(solved):
        gains[index] += (starts[index].cost if costs is None else costs[index]) - archetype.cost
        gains[index] += archetype.excess(targets[index], Q[index, index], gaps[index])
    return np.maximum(gains, 0)
