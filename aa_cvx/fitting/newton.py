"""A Newton step on f(Z), the objective with the coefficients eliminated.

f is piecewise smooth. Take a row with weights w and residual r, and let the unit vectors Zᵀn_t span
the face of the archetypes' hull on which its mix lies. A move Δ of Z has the second-order term

    ‖Δᵀw‖² − Σ_t v_t²,    v_t = (Zᵀn_t)·(Δᵀw) − n_t·(Δr).

Alternation sees only the first part, which is why it crawls: the second is what the coefficients
give back by following the archetypes. Leaving out Δr gives the Gauss–Newton matrix, which is never
indefinite. The step stays on the faces of the data's hull that the A-steps have just found, and
within any linear constraints of the user's.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.optimize import nnls

from aa_cvx._util.checks import Floats
from aa_cvx.qp.faces import face_slots, orthonormal_faces
from aa_cvx.qp.support import group_supports
from aa_cvx.steps.hull.archetype import Archetype, points_of
from aa_cvx.steps.quadratic import Quadratic

# Where Newton's matrix is indefinite, these shares of its difference from Gauss–Newton's are tried.
_NEWTON_SHARES = (1.0, 0.85, 0.6, 0.0)
# The terms v are formed this many at a time, so that they stay in the cache.
_VALUES_AT_A_TIME = 15_000
# A constraint at a smaller angle to the faces is met all along them, but for rounding.
_PARALLEL = 1e-9


@dataclass(frozen=True, eq=False)
class NewtonStep:
    """The model's minimiser, and the gain from the archetypes that it predicts.

    `stiffness` is the curvature along the step, as a share of what alternation sees there.
    """

    point: Floats
    gain: float
    stiffness: float


class NewtonModel:
    """The second-order model of f about the point of the last B-step.

    Its variables are steps along orthonormal directions of each archetype's face.

    Parameters
    ----------
    quadratic : Quadratic
        From that B-step. It gives the exact gradient.
    archetypes : sequence of Archetype
        After the A-steps that followed. The first `n_fixed` stay put.
    limits : list of (slice, ndarray, ndarray)
        Some archetypes, with G and h of their constraints ⟨G_i, Z[block]⟩ ≤ h_i.
    X, W, shares : ndarray of shape (m, d), (m, k) and (m,)
        The rows from which the curvature is estimated, with the coefficients of the B-step.
    unseen : ndarray of shape (k,)
        The part of each archetype's curvature that comes from rows unlike these.
    """

    def __init__(
        self,
        quadratic: Quadratic,
        archetypes: Sequence[Archetype],
        n_fixed: int,
        limits: list[tuple[slice, Floats, Floats]],
        X: Floats,
        W: Floats,
        shares: Floats,
        unseen: Floats,
    ) -> None:
        self._Z, origin = points_of(archetypes), quadratic.origin
        self._lay_out_faces(archetypes, n_fixed)
        for block, G, h in limits:
            self._add_limits(block, G, h)
        # The move that the A-steps made is part of Δ, as k more variables that are held at one.
        owner = np.concatenate([self._owner, np.arange(len(origin))])
        directions = np.concatenate([self._directions, self._Z - origin])
        self._slope = np.einsum("ad,ad->a", directions, quadratic.descent[owner])

        root = np.sqrt(shares)[:, None]
        inner, weights, Q = directions.dot(directions.T), W * root, quadratic.Q.copy()
        Q.flat[:: len(Q) + 1] = quadratic.curvatures
        sampled = Q - quadratic.sums.gram + weights.T.dot(weights) + np.diag(unseen)
        self._alternation = Q[owner][:, owner] * inner
        self._gauss_newton = sampled[owner][:, owner] * inner
        self._newton = self._gauss_newton.copy()
        if not len(W):
            return

        # Every face of the archetypes' hull lies in their span, which may be far smaller than d.
        corners, in_span = origin, directions
        if origin.shape[1] > 2 * len(origin):
            axes = np.linalg.qr((origin[1:] - origin[0]).T)[0]
            corners, in_span = origin.dot(axes), directions.dot(axes)
        supports, group = group_supports(W > 0)
        slots, used = face_slots(supports)
        along, moves, spans = orthonormal_faces(corners[slots], used)
        n_t = np.zeros((*spans.shape, len(origin)))
        n_t[np.arange(len(slots))[:, None], :, slots] = moves.mT
        rows, t = np.nonzero(spans[group])
        along, n_t, weights = along[group[rows], t], n_t[group[rows], t], weights[rows]
        pulls = ((X - W.dot(origin)) * root).dot(directions.T)
        size, of_owner = 1 + _VALUES_AT_A_TIME // len(owner), np.eye(len(origin))[:, owner]
        for part in (slice(first, first + size) for first in range(0, len(rows), size)):
            v = along[part].dot(in_span.T)
            v *= weights[part].dot(of_owner)
            self._gauss_newton -= v.T.dot(v)
            v -= n_t[part].dot(of_owner) * pulls[rows[part]]
            self._newton -= v.T.dot(v)

    def step(self, damping: float) -> NewtonStep:
        """Minimise the model. A `damping` of 1 gives alternation's curvature, and 0 Newton's."""
        size = len(self._owner)
        cautious = self._gauss_newton + damping * (self._alternation - self._gauss_newton)
        difference = (1 - damping) * (self._newton - self._gauss_newton)
        for share in _NEWTON_SHARES if size else ():
            matrix = cautious + share * difference
            factor, failed = dpotrf(matrix[:size, :size], lower=True)
            if failed:
                continue
            slope = self._slope[:size] - matrix[:size, size:].sum(axis=1)
            steps, gain = self._within_faces(factor, slope)
            if not gain > 0:
                break
            moves = (np.arange(len(self._Z))[:, None] == self._owner) * steps
            own, plain = (
                steps.dot(m[:size, :size]).dot(steps) for m in (matrix, self._alternation)
            )
            return NewtonStep(self._Z + moves.dot(self._directions), gain, float(own / plain))
        return NewtonStep(self._Z, 0.0, 1.0)

    def _lay_out_faces(self, archetypes: Sequence[Archetype], n_fixed: int) -> None:
        """Find each variable's archetype and direction, and how it changes the rows' weights."""
        supports = [np.flatnonzero(a.weights) for a in archetypes[n_fixed:]]
        counts = np.array([len(support) for support in supports])
        used = np.arange(counts.max()) < counts[:, None]
        corners, weights = np.zeros((*used.shape, self._Z.shape[1])), []
        for place, a, support in zip(corners, archetypes[n_fixed:], supports, strict=True):
            place[: len(support)] = a.rows.take(support).dense()
            weights.append(a.weights[support])
        directions, moves, spans = orthonormal_faces(corners, used)
        owner = np.nonzero(spans)[0]
        changes = np.zeros((len(owner), *used.shape))
        changes[np.arange(len(owner)), owner] = moves[spans]
        self._owner, self._directions = owner + n_fixed, directions[spans]
        self._weights, self._changes = np.concatenate(weights), changes[:, used]

    def _add_limits(self, block: slice, G: Floats, h: Floats) -> None:
        """Treat each constraint's slack as one more weight, which must not turn negative."""
        changes = np.zeros((len(self._owner), len(h)))
        for place, archetype in enumerate(range(block.start, block.stop)):
            own = self._owner == archetype
            changes[own] = -self._directions[own] @ G[:, place].T
        matters = np.linalg.norm(changes, axis=0) > _PARALLEL * np.linalg.norm(G, axis=(1, 2))
        slack = np.maximum(h - np.einsum("pkd,kd->p", G, self._Z[block]), 0)
        self._weights = np.concatenate([self._weights, slack[matters]])
        self._changes = np.hstack([self._changes, changes[:, matters]])

    def _within_faces(self, factor: Floats, slope: Floats) -> tuple[Floats, float]:
        """Minimise θᵀLLᵀθ − 2·slope·θ with no weight negative; return θ and the gain."""
        free = best = dtrtrs(factor, slope, lower=True)[0]
        steps = dtrtrs(factor, free, lower=True, trans=1)[0]
        slack = self._weights + steps.dot(self._changes)
        if slack.min() < 0:
            # In the coordinates Lᵀθ this is a least-distance problem, which NNLS solves.
            length = np.linalg.norm(free)
            system = np.vstack([dtrtrs(factor, self._changes, lower=True)[0], -slack / length])
            system /= np.linalg.norm(system, axis=0)
            right = np.eye(1, len(system), len(steps))[0]
            try:
                residual = system.dot(nnls(system, right)[0]) - right
            except RuntimeError:
                return 0 * steps, 0.0
            best = free - length * residual[:-1] / residual[-1]
            steps = dtrtrs(factor, best, lower=True, trans=1)[0]
        return steps, float(best.dot(2 * free - best))
