"""Choose among equally good coefficients those with which the A-steps gain least."""

from collections.abc import Callable

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.backends import Backend
from aa_cvx.backends.refine import improve
from aa_cvx.certify.certifier import Proof
from aa_cvx.data import LocalData
from aa_cvx.data.block import Block
from aa_cvx.qp.residuals import ResidualQP

_TIE_BREAKS = 8
# The extra term is as small as the limit on a gain, and at most this, so it only breaks ties.
_STRONGEST_PULL = 1e-7
_FLAT = 1e-5


def has_ties(Z: Floats) -> bool:
    """Say whether the archetypes are affinely dependent, or nearly, so that weights can tie."""
    centred = Z - Z.mean(axis=0)
    spreads = np.linalg.eigvalsh(centred @ centred.T)
    return len(Z) > 1 and bool(spreads[1] <= _FLAT * spreads[-1])


def break_ties(
    data: LocalData, backend: Backend, W: Floats, proof: Proof, certify: Callable[[Floats], Proof]
) -> tuple[Floats, Proof]:
    """Solve the B-step again with a tiny Σ pull_l·(1 − w_l)² added, and keep the best result.

    An archetype that holds more weight gains less by moving, so those that fail pull harder.
    """
    best, Z = (W, proof), proof.quadratic.origin
    pulls = np.full(len(Z), min(proof.certificate.threshold, _STRONGEST_PULL))

    def solve(block: Block) -> Floats:
        weights, points = W[block.span].copy(), np.c_[Z, np.diag(np.sqrt(pulls))]
        for span, rows, _ in block.parts(Z, Z @ Z.T, 0.0):
            targets = np.c_[rows.dense(), np.tile(np.sqrt(pulls), (len(rows), 1))]
            improve(backend, ResidualQP.of(points, targets), weights[span], 1e-6 * pulls.min())
        return weights

    for _ in range(_TIE_BREAKS):
        if best[1].certificate.ok:
            break
        W = data.join(solve, backend.threaded)
        found = (proof := certify(W)).certificate
        if found.largest_gain < best[1].certificate.largest_gain:
            best = W, proof
        pulls *= np.where(found.a_gaps > found.threshold, 1.0, 0.4)
    return best
