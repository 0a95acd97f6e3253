"""The objective as a function of the archetypes alone, which is all that the A-steps see."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from aa_cvx._util.checks import Floats
from aa_cvx.backends import Work
from aa_cvx.model.variance import VariancePenalty
from aa_cvx.steps.hull.archetype import Archetype

# An archetype that no row uses has no curvature. This proximal term stands in for it, so that the
# step is still a nearest-point problem and follows any penalty of the user's.
PROXIMAL_CURVATURE = 1e-3
# A Newton step that overshoots is taken again with so many times the curvature.
STIFFER, _MOST_STIFFENINGS = 4.0, 12
MOST_NEWTON_STEPS = 40  # For one bound on the A-steps.
# The moves of all earlier archetypes are brought to bear on so many later ones in one product.
_GROUP = 24


@dataclass(slots=True)
class Sums:
    """All that the A-steps need from a B-step. S is the diagonal matrix of the rows' shares.

    Attributes
    ----------
    gram : ndarray of shape (k, k)
        WᵀSW.
    residuals : ndarray of shape (k, d)
        WᵀS(X − WZ), at the archetypes Z of the B-step.
    loss, squared_error : float
        The mean loss and the mean squared distance of the rows.
    gap, infeasibility : float
        What better coefficients could gain, and how far these are off the simplex, if measured.
    curvature : ndarray of shape (k, k, d), or 0
        WᵀSW for each column, where entries have curvatures of their own. `residuals` is then minus
        half the loss's gradient.
    penalty : float
        What users' penalties on the coefficients add to the objective.
    """

    gram: Floats
    residuals: Floats
    loss: float
    squared_error: float
    work: Work
    gap: float = 0.0
    infeasibility: float = 0.0
    curvature: Any = 0
    penalty: float = 0.0

    @property
    def value(self) -> float:
        """What the B-step minimises."""
        return self.loss + self.penalty

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.gram + other.gram,
            self.residuals + other.residuals,
            self.loss + other.loss,
            self.squared_error + other.squared_error,
            self.work + other.work,
            self.gap + other.gap,
            max(self.infeasibility, other.infeasibility),
            self.curvature + other.curvature,
            self.penalty + other.penalty,
        )


class Separate:
    """A quadratic for each archetype on its own: curvature·‖stretch·(target − z)‖² + constant.

    Parameters
    ----------
    origin, descent : ndarray of shape (k, d)
        The archetypes about which it is written, and minus half the gradient there.
    diagonal : ndarray of shape (k,) or (k, d)
        Half the second derivative, which may differ between the columns.

    Attributes
    ----------
    own_curvatures, curvatures : ndarray of shape (k,)
        Zero for the `unused` archetypes, and the same with a proximal term for those.
    """

    def __init__(self, origin: Floats, descent: Floats, diagonal: Floats) -> None:
        self.origin, self.descent, self.diagonal = origin, descent, diagonal
        own = diagonal if diagonal.ndim == 1 else diagonal.max(axis=1)
        self.own_curvatures = self.curvatures = own
        self.unused = [j for j, value in enumerate(own.tolist()) if not value]
        if self.unused:
            self.curvatures = np.where(own, own, PROXIMAL_CURVATURE)
        self.divisors, self._stretches = self.curvatures[:, None], None
        if diagonal.ndim == 2:
            diagonal = np.where(own[:, None], diagonal, PROXIMAL_CURVATURE)
            self._stretches = np.sqrt(diagonal / self.divisors)
            self.divisors = np.where(diagonal, diagonal, np.inf)

    def measured(self, archetypes: Sequence[Archetype]) -> list[Archetype]:
        """Return the archetypes, set to measure distances as these quadratics do."""
        if self._stretches is None:
            return list(archetypes)
        return [
            a.stretched(stretch) for a, stretch in zip(archetypes, self._stretches, strict=True)
        ]

    def targets(self) -> Floats:
        """Return each archetype's target, the rest being at the origin."""
        return self.origin + self.descent / self.divisors

    def gains(self, points: Floats) -> Floats:
        """Return what each archetype gains by moving alone from the origin to its point."""
        moves, diagonal = points - self.origin, self.diagonal.reshape(len(points), -1)
        return np.einsum("ij,ij->i", moves, 2 * self.descent - diagonal * moves)


class Quadratic(Separate):
    """f(Z) for the coefficients of a B-step that was taken at `origin`, without users' penalties.

    With D = Z − origin, S the rows' shares, R the residuals and V the variance penalty's matrix,

        f(Z) = f(origin) − 2⟨D, WᵀSR − V·origin⟩ + ⟨D, QD⟩,    Q = WᵀSW + V.

    In one archetype this is Q_ll·‖u − z_l‖² plus a constant, and u is that archetype's target. If
    entries have curvatures of their own, each column has its own Q, of shape (k, k, d) in all. If
    the loss reweights the rows, f is an upper bound that is exact at `origin`.

    Parameters
    ----------
    key : str
        The name under which the data keeps the coefficients.
    true_loss : callable, optional
        The loss at any Z, if the quadratic only approximates it.
    stiffness : float
        A factor on Q, which shortens the steps.
    """

    def __init__(
        self,
        origin: Floats,
        sums: Sums,
        variance: VariancePenalty,
        key: str,
        true_loss: Callable[[Floats], float] | None = None,
        stiffness: float = 1.0,
    ) -> None:
        self.sums, self._variance, self.key, self.true_loss = sums, variance, key, true_loss
        is_even = isinstance(sums.curvature, int)
        self._of_loss = Q = sums.gram if is_even else sums.curvature
        descent = sums.residuals
        if variance.alpha:
            Q = Q + (variance.matrix if is_even else variance.matrix[..., None] * variance.columns)
            descent = descent + variance.descent(origin)
        self.Q = Q if stiffness == 1 else stiffness * Q
        super().__init__(origin, descent, self.Q.diagonal().T)

    def value(self, Z: Floats) -> float:
        """Return f(Z)."""
        moves, sums = Z - self.origin, self.sums
        if self.true_loss and moves.any():
            return self.true_loss(Z) + self._variance.value(Z)
        change = _curving(self._of_loss, moves) - 2 * np.vdot(moves, sums.residuals)
        return max(sums.loss + float(change), 0.0) + self._variance.value(Z)

    def stiffer(self) -> Iterator["Quadratic"]:
        """Yield ever more cautious quadratics, if this one only approximates the loss."""
        for power in range(1, _MOST_STIFFENINGS if self.true_loss else 0):
            parts = self.origin, self.sums, self._variance, self.key, self.true_loss
            yield Quadratic(*parts, stiffness=STIFFER**power)

    def penalty(self, archetypes: Sequence[Archetype]) -> float:
        """Add up users' penalties on these archetypes, and on the coefficients."""
        return sum(archetype.penalty for archetype in archetypes) + self.sums.penalty

    # All archetypes at once.

    def change(self, Z: Floats) -> float:
        """Return what the quadratic predicts for f(Z) − f(origin)."""
        moves = Z - self.origin
        return float(_curving(self.Q, moves) - 2 * np.vdot(moves, self.descent))

    def descent_at(self, Z: Floats) -> Floats:
        """Return minus half the quadratic's gradient at Z."""
        return self.descent - _times(self.Q, Z - self.origin)

    def matrix(self) -> Any:
        """Return Q as a sparse matrix that acts on Z's entries, listed row by row."""
        k, d = self.origin.shape
        places = np.arange(k * d).reshape(k, d)
        rows, columns, values = np.broadcast_arrays(
            places[:, None], places, self.Q.reshape(k, k, -1)
        )
        return sparse.csc_array((values.ravel(), (rows.ravel(), columns.ravel())))


class Sweep:
    """The archetypes while they move in turn, from the origin of a quadratic.

    Attributes
    ----------
    Z : ndarray of shape (k, d)
        Where they are now.
    """

    def __init__(self, quadratic: Quadratic) -> None:
        self.quadratic, self.Z = quadratic, quadratic.origin.copy()
        self._moves = np.empty_like(self.Z)
        self._first, self._descents = 0, quadratic.descent  # After the moves before `_first`.

    def target(self, index: int) -> Floats:
        """Return the best place for the next archetype, if the hull did not bind."""
        quadratic, Q = self.quadratic, self.quadratic.Q
        if index >= self._first + _GROUP:
            self._first, group = index, slice(index, index + _GROUP)
            self._descents = quadratic.descent[group] - _times(
                Q[group, :index], self._moves[:index]
            )
        recent = slice(self._first, index)
        descent = self._descents[index - self._first] - _times(
            Q[index, None, recent], self._moves[recent]
        )
        return self.Z[index] + descent[0] / quadratic.divisors[index]

    def move(self, block: slice, points: Floats) -> None:
        """Put the next archetypes in their new places."""
        self.Z[block] = points
        self._moves[block] = points - self.quadratic.origin[block]


def _curving(Q: Floats, moves: Floats) -> float:
    """Return ⟨D, QD⟩. The symmetric product DDᵀ takes half the work of QD."""
    if Q.ndim == 2:
        return float(np.vdot(Q, moves.dot(moves.T)))
    return float(np.vdot(moves, _times(Q, moves)))


def _times(Q: Floats, moves: Floats) -> Floats:
    return Q.dot(moves) if Q.ndim == 2 else np.einsum("lmj,mj->lj", Q, moves)
