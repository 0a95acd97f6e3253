"""Measure any coefficients row by row, and look for other optimal ones."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from aa_cvx.backends import Backend
from aa_cvx.backends.refine import improve
from aa_cvx.fitting.data import LocalData, Rows
from aa_cvx.fitting.data.block import huber_weights, squared_residuals
from aa_cvx.qp.checks import Floats
from aa_cvx.qp.gram import GramQP

_VALUES_AT_A_TIME = 2**19
_MOST_ROWS_AT_A_TIME = 20_000
# Archetypes this near to a flat of too few dimensions leave their coefficients undetermined.
_FLAT = 1e-5


@dataclass(frozen=True, eq=False)
class Measured:
    """Coefficients, each row's squared distance and gap, and the sums that the A-steps need."""

    weights: Floats
    squares: Floats
    gaps: Floats
    usage: Floats
    moments: Floats

    @classmethod
    def of(cls, data: LocalData, Z: Floats, weights: Floats, huber: float | None) -> "Measured":
        """Take one pass over the data, in which no solver has a part."""
        n, gram, shares = data.shape[0], Z @ Z.T, shares_of(data)
        squares, gaps = np.empty(n), np.empty(n)
        usage, moments = np.zeros(gram.shape), np.zeros(Z.shape)
        for span, rows in _blocks(data):
            W = weights[span]
            squares[span] = squared_residuals(rows, W, Z)
            gaps[span] = rows.as_targets(Z, gram).gaps(W)
            shared = W.T * (shares[span] * (huber_weights(squares[span], huber) if huber else 1))
            usage += shared @ W
            moments += rows.mix(shared)
        return cls(weights, squares, gaps, usage, moments)

    @property
    def least_squares(self) -> Floats:
        """What no coefficients can bring each row's squared distance below; these are feasible."""
        return np.maximum(self.squares - self.gaps, 0)


def shares_of(data: LocalData) -> Floats:
    """Return each row's share of the objective."""
    return np.full(data.shape[0], 1 / data.shape[0]) if data.shares is None else data.shares


def row_losses(squares: Floats, huber: float | None) -> Floats:
    """Return the loss of rows at these squared distances."""
    if not huber:
        return squares
    reweighting = huber_weights(squares, huber)
    return reweighting * (2 - reweighting) * squares


def leave_a_choice(Z: Floats) -> bool:
    """Say whether different mixes of these archetypes give the same point, or nearly."""
    centred = Z - Z.mean(axis=0)
    spreads = np.linalg.eigvalsh(centred @ centred.T)
    return len(Z) > 1 and bool(spreads[1] <= _FLAT * spreads[-1])


def leaning(data: LocalData, Z: Floats, start: Floats, pulls: Floats, backend: Backend) -> Floats:
    """Solve the B-step with Σ pull_l·(1 − w_l)² added; tiny pulls only break its ties."""
    weights, gram = start.copy(), Z @ Z.T + np.diag(pulls)
    for span, rows in _blocks(data):
        qp = GramQP(gram, rows.dot(Z) + pulls)
        improve(backend, qp, weights[span], qp.rounding_error())
    return weights


def _blocks(data: LocalData) -> Iterator[tuple[slice, Rows]]:
    n, d = data.shape
    size = _MOST_ROWS_AT_A_TIME
    if not sparse.issparse(data.source):
        size = min(size, 1 + _VALUES_AT_A_TIME // d)
    for first in range(0, n, size):
        span = slice(first, first + size)
        yield span, data.units.rows(data.source[span])
