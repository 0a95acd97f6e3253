"""Moves of several blocks at once, for two traps in which no single step gains anything."""

import numpy as np

from aa_cvx.backends.refine import improve
from aa_cvx.fitting.data import Sums
from aa_cvx.fitting.hull import Hull
from aa_cvx.fitting.working_set import WorkingSet
from aa_cvx.qp.checks import Floats
from aa_cvx.qp.gram import GramQP

_FLAT = 1e-13
_INSIDE = 1e-9


def redundant_archetypes(hull: Hull, Z: Floats, first: int) -> list[int]:
    """List archetypes from `first` on that lie in the hull of those not listed.

    Rows inside that hull use them, so they never count as unused, yet they can leave for free.
    """
    centred = Z - Z.mean(axis=0)
    gram = centred @ centred.T
    if len(Z) < 2 or np.linalg.eigvalsh(gram)[1] > _FLAT * gram.trace():
        return []  # Affinely independent points are all corners.
    needed = list(range(len(Z)))
    for index in range(first, len(Z)):
        others = centred[[other for other in needed if other != index]]
        if len(others):
            weights = np.zeros((1, len(others)))
            improve(hull.backend, GramQP.of(others, centred[index][None]), weights, 0.0)
            if np.linalg.norm(weights @ others - centred[index]) < _INSIDE:
                needed.remove(index)
    return [index for index in range(len(Z)) if index not in needed]


def translated(hull: Hull, Z: Floats, sums: Sums, least_gain: float) -> list[WorkingSet] | None:
    """Shift all archetypes by the mean residual, as far as the hull allows; None if it is small.

    A large α ties the archetypes together, so that each alone can hardly move.
    """
    weight = sums.usage.sum()
    shift = (sums.moments - sums.usage @ Z).sum(axis=0) / weight
    return hull.nearest_to(Z + shift) if weight * (shift @ shift) > least_gain else None
