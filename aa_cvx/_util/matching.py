"""Pair the archetypes of two fits, and say how well they agree."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from aa_cvx._util.checks import Floats, Indices


def matched(archetypes: Floats, reference: Floats, scale: Floats) -> Floats:
    """Reorder `archetypes` to minimise the summed squared distance to the rows of `reference`."""
    return archetypes[matching_order(archetypes, reference, scale)]


def matching_order(archetypes: Floats, reference: Floats, scale: Floats) -> Indices:
    """Return the order in which `matched` puts the archetypes."""
    return linear_sum_assignment(_distances(reference, archetypes, scale) ** 2)[1]


def stability(replicates: Floats, reference: Floats, scale: Floats) -> Floats:
    """Score each reference archetype by the mean of max(0, 1 − move / separation).

    The move is the distance to its match in one of the (m, k, d) replicates, and the separation
    is the distance to the nearest other reference archetype. Coinciding archetypes score 0.
    """
    moves = np.linalg.norm((replicates - reference) / scale, axis=2)
    distances = _distances(reference, reference, scale)
    np.fill_diagonal(distances, np.inf)
    separation = distances.min(axis=1)
    relative = np.divide(moves, separation, out=np.ones_like(moves), where=separation > 0)
    return np.maximum(1 - relative, 0).mean(axis=0)


def _distances(first: Floats, second: Floats, scale: Floats) -> Floats:
    return cdist(first / scale, second / scale)
