"""The one certifier: a bound on what each block could gain, in normalised units.

A solver proposes better answers, and duality bounds how much better still any answer could be. So a
poor solver makes the bounds loose, but never wrong.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from aa_cvx._util.arrays import squared_distances
from aa_cvx._util.checks import Floats
from aa_cvx.certify.certificate import FitCertificate
from aa_cvx.certify.limits import Limits
from aa_cvx.qp.residuals import COARSEST_SHARE
from aa_cvx.steps.choice import Steps
from aa_cvx.steps.hull.archetype import Archetype, penalties_of, points_of
from aa_cvx.steps.interfaces import Claim
from aa_cvx.steps.quadratic import Quadratic


@dataclass(frozen=True, eq=False)
class Proof:
    """A certificate, and the evidence for it.

    Attributes
    ----------
    quadratic : Quadratic
        The objective at the archetypes and coefficients that were certified.
    size : float
        The part of the objective that gains are a share of.
    points, a_gains : ndarray of shape (k, d) and (k,)
        Where the solver moved each archetype on its own, and what that gained.
    """

    certificate: FitCertificate
    quadratic: Quadratic
    size: float
    points: Floats
    a_gains: Floats

    @property
    def unsolved(self) -> float:
        """The largest gap that the solver left in any step."""
        certificate = self.certificate
        return float(max(certificate.b_gap, *(certificate.a_gaps - self.a_gains)))


def certify(
    steps: Steps,
    held: Quadratic,
    best: Quadratic,
    starts: Sequence[Archetype],
    penalties: Floats,
    tol: float,
) -> Proof:
    """Bound the gain of the B-step and of each A-step, at some archetypes Z and coefficients W.

    Parameters
    ----------
    steps : Steps
        They hold the model and the data, and solve the A-steps again.
    held : Quadratic
        The measured sums of W at Z.
    best : Quadratic
        Those of a B-step at Z. A fit's coefficients come from that step, so it passes them twice.
    starts : sequence of Archetype
        Any allowed archetypes, from which the A-steps are solved.
    penalties : ndarray of shape (k,)
        Users' penalties on the archetypes Z.
    tol : float
    """
    Z, problem, limits = held.origin, steps.problem, Limits(steps)
    value = held.value(Z)
    finite = np.where(np.isfinite(penalties), penalties, 0)  # The objective shows the others.
    penalty = finite.sum() + np.nan_to_num(held.sums.penalty, posinf=0)
    size, reach = limits.size(value + penalty, penalty), limits.reach(Z)
    noise = limits.noise(reach, size) + limits.storage_noise(held)
    # Each bound includes the noise. The limit leaves room for that, up to a point.
    floor = 4 * noise + limits.solver_floor(reach)
    threshold = max(tol * size, min(floor, COARSEST_SHARE * size))
    exact_level = limits.exact_level(held)
    if exact_level is not None:
        threshold = max(threshold, floor + exact_level)
    allowance = noise if 4 * noise <= threshold else 4 * noise  # Without that room, nothing passes.

    gap = max(threshold / 10, noise / 4)
    about = partial(steps.coefficients.held, held.key, gap=gap, measured=False)
    moves = steps.archetypes.bound(Claim(held, about, finite, threshold - allowance, gap), starts)

    # These bounds hold for feasible weights only, which a backend could have spoilt.
    off_simplex = [held.sums.infeasibility, best.sums.infeasibility]
    off_simplex += [archetype.infeasibility() for archetype in (*starts, *moves.archetypes)]
    b_gain = held.sums.loss - best.sums.loss + best.sums.gap
    b_gain += held.sums.penalty - best.sums.penalty
    most_b, most = held.sums.loss - steps.least_objective, value - steps.least_objective
    is_learned = np.arange(len(Z)) >= len(problem.fixed)
    certificate = FitCertificate(
        objective=float(value + penalties.sum() + held.sums.penalty),
        b_gap=float(np.clip(b_gain, 0, most_b) + allowance),
        a_gaps=np.clip(moves.bounds, 0, most) + allowance * is_learned,
        threshold=float(threshold),
        infeasibility=max(off_simplex),
        exact=exact_level is not None,
        n_redundant=int(np.count_nonzero(is_unused(held) | is_repeated(held))),
        n_filled=0 if problem.data.gaps is None else int(np.count_nonzero(problem.data.gaps)),
        share_one_step=len(steps.archetypes.blocks) < len(Z),
    )
    return Proof(certificate, held, size, points_of(moves.archetypes), moves.gains)


def is_unused(quadratic: Quadratic) -> NDArray[np.bool_]:
    """Mark the archetypes on which no row has more than a trace of weight."""
    return quadratic.sums.gram.sum(axis=1) <= 1e-15


def is_repeated(quadratic: Quadratic) -> NDArray[np.bool_]:
    """Mark the archetypes that are at an earlier one, on the scale of the residuals."""
    squares = squared_distances(quadratic.origin, quadratic.origin)
    is_close = squares <= 1e-8 * quadratic.sums.squared_error + 1e-28
    return np.asarray(np.tril(is_close, -1).any(axis=1))


def certify_fit(
    steps: Steps, archetypes: Sequence[Archetype], tol: float, row_tolerance: float
) -> Proof:
    """Take a B-step at the archetypes, and certify the result."""
    Z = points_of(archetypes)
    best, _ = bounded_b_step(steps, Z, tol, row_tolerance)
    return certify(steps, best, best, archetypes, penalties_of(archetypes), tol)


def bounded_b_step(
    steps: Steps, Z: Floats, tol: float, row_tolerance: float
) -> tuple[Quadratic, float]:
    """Solve the B-step as tightly as the objective that it finds demands; return that tolerance."""
    limits, may_restart = Limits(steps), True
    while True:
        best = steps.coefficients.bound(Z, row_tolerance)
        value = limits.size(best.value(Z) + best.sums.penalty, best.sums.penalty)
        needed = max(tol * value, limits.noise(limits.reach(Z), value)) / 10
        if row_tolerance > 2 * needed:
            row_tolerance = needed
        elif may_restart and best.sums.gap > 10 * needed:  # It may have stalled at its warm start.
            steps.coefficients.forget()
            may_restart = False
        else:
            return best, row_tolerance
