"""The one certifier: a bound on what each block could gain, in normalised units.

A solver proposes better answers, and duality bounds how much better still any answer could be. So a
poor solver makes the bounds loose, but never wrong.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.certify.certificate import FitCertificate
from aa_cvx.certify.limits import Limits
from aa_cvx.model.steps.archetype import Archetype
from aa_cvx.model.steps.quadratic import Quadratic
from aa_cvx.model.steps.solver import StepSolver


@dataclass(frozen=True, eq=False)
class Proof:
    """A certificate, and the evidence for it.

    Attributes
    ----------
    quadratic : Quadratic
        The objective at the archetypes and coefficients that were certified.
    points, a_gains : ndarray of shape (k, d) and (k,)
        Where the solver moved each archetype on its own, and what that gained.
    """

    certificate: FitCertificate
    quadratic: Quadratic
    points: Floats
    a_gains: Floats


def certify(
    solver: StepSolver,
    held: Quadratic,
    best: Quadratic,
    starts: Sequence[Archetype],
    penalties: Floats,
    tol: float,
) -> Proof:
    """Bound the gain of the B-step and of each A-step, at some archetypes Z and coefficients W.

    Parameters
    ----------
    solver : StepSolver
        It holds the model and the data, and solves the A-steps again.
    held : Quadratic
        The audited sums of W at Z.
    best : Quadratic
        Those of a B-step at Z. A fit's coefficients come from that step, so it passes them twice.
    starts : sequence of Archetype
        Any allowed archetypes, from which the A-steps are solved.
    penalties : ndarray of shape (k,)
        Users' penalties at Z.
    tol : float
    """
    Z, limits = held.origin, Limits(solver.problem)
    value = held.value(Z)
    finite = np.where(np.isfinite(penalties), penalties, 0)  # The objective shows the others.
    threshold = limits.threshold(tol, value + finite.sum(), finite.sum(), limits.floor(Z))
    slope = 2 * float(np.linalg.norm(held.descent, axis=1).max())
    threshold += limits.resolution * (slope + limits.resolution)

    targets, curvatures = held.targets(), held.curvatures
    solved, gaps = solver.project(starts, targets, threshold / 10 / curvatures, curvatures)
    points = np.array([archetype.point for archetype in solved])
    a_gains = held.gains(points) + finite - [archetype.penalty for archetype in solved]
    left = [
        a.excess(*block) for a, *block in zip(solved, targets, held.Q.diagonal(), gaps, strict=True)
    ]

    # These bounds hold for feasible weights only, which a backend could have spoilt.
    off_simplex = [held.sums.infeasibility, best.sums.infeasibility]
    off_simplex += [archetype.infeasibility() for archetype in (*starts, *solved)]
    certificate = FitCertificate(
        objective=float(value + penalties.sum()),
        b_gap=max(held.sums.loss - best.sums.loss + best.sums.gap, 0.0),
        a_gaps=np.maximum(a_gains + left, 0),
        threshold=float(threshold),
        infeasibility=max(off_simplex),
    )
    return Proof(certificate, held, points, a_gains)


def certify_fit(
    solver: StepSolver, archetypes: Sequence[Archetype], tol: float, row_tolerance: float
) -> Proof:
    """Take a B-step at the archetypes, each row to `row_tolerance`, and certify the result."""
    Z = np.array([archetype.point for archetype in archetypes])
    best = solver.b_step(Z, row_tolerance, audit=True)
    return certify(solver, best, best, archetypes, np.array([a.penalty for a in archetypes]), tol)
