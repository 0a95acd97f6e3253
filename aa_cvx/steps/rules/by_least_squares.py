"""A-steps under polyhedral rules for the search, as one call of SciPy's non-negative least squares.

CVXPY writes such a rule once, as a QP in the block's position and some helper variables. A slack
turns each inequality into an equation, and an equation with a heavy weight is one more row of a
least-squares problem. That is many times faster than a call to a QP solver, and as accurate as a
search needs. No certificate rests on its answers.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.steps.rules.canonical import canonical_qp

NAME = "SciPy's NNLS"
# An equation then misses by its multiplier over the square of this, and the rounding grows as much.
_HEAVY = 3e4
_SMALL_MISS, _MOST_CORRECTIONS = 1e-9, 3
# Dense arithmetic on a rule with more entries than this loses to a sparse solver.
_MOST_ENTRIES = 300_000


class LeastSquaresForm:
    """A rule as ½xᵀPx + q·x under Ax + slack = b, where x begins with the block's position."""

    def __init__(self, data: dict[str, Any], order: Indices, widths: Floats) -> None:
        self._widths, self._slope = np.atleast_2d(widths), data["q"][order]
        self._equations = sparse.vstack([data["A"], data["F"]]).toarray()[:, order]
        self._right = np.concatenate([data["b"], data["G"]])
        self._slacks = np.eye(len(self._right))[:, len(data["b"]) :]
        P = sparse.csr_array(data["P"])[order][:, order]
        curved = np.flatnonzero(P.diagonal())
        values, axes = np.linalg.eigh(P[curved][:, curved].toarray() / 2)
        self._root = np.zeros((len(curved), len(order)))
        self._root[:, curved] = (axes * np.sqrt(np.maximum(values, 0))).T

    @classmethod
    def of(
        cls, position: Any, penalty: Any, constraints: list[Any], widths: Floats
    ) -> "LeastSquaresForm | None":
        """Have CVXPY write a rule; None unless that is a QP of moderate size."""
        canonical = canonical_qp(position, penalty, constraints)
        if canonical is None:
            return None
        data, ours, theirs = canonical
        n_rows = len(data["b"]) + len(data["G"]) + np.count_nonzero(data["P"].diagonal())
        is_small = n_rows * (len(data["q"]) + n_rows) <= _MOST_ENTRIES
        return cls(data, np.concatenate([ours, theirs]), widths) if is_small else None

    def limits(self) -> tuple[Floats, Floats] | None:
        """Return G and h such that the rule is just ⟨G_i, block⟩ ≤ h_i; None if it is more."""
        if self._equations.shape[1] > self._widths.size or self._slope.any() or len(self._root):
            return None
        is_equation = ~self._slacks.any(axis=1)
        G = np.concatenate([self._equations, -self._equations[is_equation]])
        h = np.concatenate([self._right, -self._right[is_equation]])
        return G.reshape(-1, *self._widths.shape) / self._widths, h

    def solve(
        self, edges: Sequence[Floats], start: Floats, Q: Floats, descent: Floats
    ) -> tuple[list[Floats], Floats] | None:
        """Minimise ⟨Δ, QΔ⟩ − 2⟨descent, Δ⟩ + penalty over the moves Δ of m archetypes.

        Where the rule cannot be met, the answer breaks it as little as it can.

        Parameters
        ----------
        edges : list of ndarray of shape (q, d)
            From each archetype to the rows of its working set. Its move is a mix of them.
        start, descent : ndarray of shape (m, d)
        Q : ndarray of shape (m, m) or (m, m, d)

        Returns
        -------
        weights : list of ndarray of shape (q,)
        multipliers : ndarray of shape (m, d)
            The gradient of the Lagrangian in each archetype, by which rows are priced. In place
            of both there is None if SciPy gives up.
        """
        (m, d), sizes, scale = start.shape, [len(own) for own in edges], float(Q.max()) or 1.0
        owner = np.repeat(np.arange(m), sizes)
        placed = np.zeros((m, d, len(owner)))
        placed[owner, :, np.arange(len(owner))] = np.concatenate(edges)
        moves = placed.reshape(m * d, -1)  # Δ = moves·w

        # Each column of Z has its own Q = LLᵀ, and its part of the cost is ‖LᵀΔ − L⁻¹descent‖².
        L = np.linalg.cholesky(np.moveaxis(Q.reshape(m, m, -1), 2, 0) / scale + 1e-10 * np.eye(m))
        on_moves = (L.mT @ placed.swapaxes(0, 1)).reshape(m * d, -1)
        goal = np.linalg.solve(L, descent.T[:, :, None] / scale).ravel()

        # The slope s·x is, but for a constant, nearly (s·x/2h + h)² for a large h.
        slope = self._slope[None] / (2 * _HEAVY * scale)
        on_x = np.concatenate([_HEAVY * self._equations, self._root / scale**0.5, slope])
        right = np.concatenate([_HEAVY * self._right, np.zeros(len(self._root)), [-_HEAVY]])
        on_position, helpers = on_x[:, : m * d] / self._widths.ravel(), on_x[:, m * d :]
        right = right - on_position @ start.ravel()
        n_equations, n_ruled = len(self._right), len(right)
        slacks = np.zeros((n_ruled, self._slacks.shape[1]))
        slacks[:n_equations] = _HEAVY * self._slacks
        of_rule = np.hstack([on_position @ moves, helpers, -helpers, slacks])

        system = np.zeros((m + n_ruled + m * d, of_rule.shape[1]))
        system[owner, np.arange(len(owner))] = _HEAVY
        system[m : m + n_ruled], system[m + n_ruled :, : len(owner)] = of_rule, on_moves
        wanted = np.concatenate([np.full(m, _HEAVY), right, goal])
        right, heavy = wanted.copy(), slice(0, m + n_equations)
        for _ in range(_MOST_CORRECTIONS):  # The method of multipliers.
            try:
                x = nnls(system, right, maxiter=30 * system.shape[1])[0]
            except RuntimeError:
                return None
            reached = system @ x
            residuals, misses = reached - right, (reached - wanted)[heavy]
            if not _SMALL_MISS < np.abs(misses[m:]).max(initial=0) / _HEAVY < 1 / _HEAVY:
                break
            right[heavy] -= misses

        of_cost = (L @ residuals[m + n_ruled :].reshape(d, m, 1))[:, :, 0].T
        gradient = of_cost + (residuals[m : m + n_ruled] @ on_position).reshape(m, d)
        weights = np.split(x[: len(owner)], np.cumsum(sizes)[:-1])
        if not all(w.any() for w in weights):
            return None
        return [w / w.sum() for w in weights], 2 * scale * gradient
