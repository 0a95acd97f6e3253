"""What each block of a fit could truly gain, in decimal arithmetic with 200 digits.

Nothing here comes from aa_cvx. A constraint is handled by bisection on its one multiplier.
"""

from dataclasses import dataclass
from decimal import Context, Decimal, localcontext
from itertools import permutations

import numpy as np
from exact_solvers import (
    DIGITS,
    NO_CURVATURE,
    exactly,
    gain_by_newton,
    greatest,
    least_together,
    nearest_point,
    square,
)

# Logarithms take most of the time, and the data of a likelihood needs fewer digits.
log = np.vectorize(lambda value: value.ln(Context(prec=40)), otypes=[object])


@dataclass(frozen=True)
class Rule:
    """A rule of one of these kinds.

    On every archetype a: "bound" a[0] <= p, "l1" size·|a[0] − p|, "pull" size·‖a − p‖², and
    "ball" ‖a − p‖ <= size. Across archetypes: "order" Z[0, 0] + p <= Z[1, 0], "shared"
    Z[0, 0] == Z[1, 0], and "smooth" size·‖diff Z‖². On each row's coefficients w: "cap" w <= p for
    p above a half, "zeros" w[0] == 0 in the rows before p, and "ridge" size·‖w‖².
    """

    kind: str = "none"
    p: object = 0.0
    size: float = 0.0


@dataclass(frozen=True)
class Terms:
    """The model. `loss` is a name, or the threshold of Huber's."""

    loss: object = "squared"
    alpha: float = 0.0
    relax: float = 0.0
    n_fixed: int = 0
    rows_only: bool = False
    rule: Rule = Rule()


@dataclass(frozen=True)
class Truth:
    """The objective, each block's gain, and each column's largest residual in its own units."""

    objective: float
    gains: np.ndarray
    misses: np.ndarray


def truth(X, Z, W, weights, scale, terms, entry_weights=1.0):
    """Judge archetypes Z and coefficients W."""
    with localcontext(prec=DIGITS):
        rows, scale = np.flatnonzero(weights), exactly(scale)
        E = exactly(np.broadcast_to(entry_weights, X.shape)[rows])
        X, Z, W, s = exactly(X[rows]), exactly(Z), exactly(W[rows]), exactly(weights[rows])
        W, s = W / W.sum(axis=1)[:, None], s / s.sum()
        misses = np.abs((X - W @ Z) * (E > 0)).max(axis=0)
        fit = _Fit(X / scale, Z / scale, W, s, E, terms)
        gains = [s @ [fit.gain_of_row(i, row) for i, row in enumerate(rows)], *fit.a_step_gains()]
        return Truth(float(fit.objective()), np.array(gains, dtype=float), misses.astype(float))


class _Fit:
    def __init__(self, X, Z, W, shares, E, terms):
        self.X, self.Z, self.W, self.s, self.E, self.terms = X, Z, W, shares, E, terms
        self.kind, self.p, self.size = (
            terms.rule.kind,
            exactly(terms.rule.p)[()],
            Decimal(terms.rule.size),
        )
        k, identity = len(Z), exactly(np.eye(len(Z)))
        steps = np.diff(identity, axis=0)
        # The variance penalty and smoothness are both ⟨Z, VZ⟩.
        self.V = Decimal(terms.alpha) / k * (identity - Decimal(1) / k)
        self.V += self.size * (self.kind == "smooth") * steps.T @ steps
        self.hull = {
            "bernoulli": Decimal("1e-3") + Decimal("0.998") * X,
            "poisson": Decimal("1e-6") + X,
        }.get(terms.loss, X + Decimal(terms.relax) * (X - shares @ X))

    def objective(self):
        Z, W = self.Z, self.W
        ridge = self.size * (self.kind == "ridge") * (W**2).sum(axis=1)
        total = self.s @ (self.expand(W @ Z)[0] + ridge) + (Z * (self.V @ Z)).sum()
        return total + sum(map(self.penalty, Z))

    def expand(self, Y, rows=slice(None)):
        """Return the rows' losses, and each entry's descent and curvature."""
        X, E, loss = self.X[rows], self.E[rows], self.terms.loss
        if loss == "bernoulli":
            values, slopes = -X * log(Y) - (1 - X) * log(1 - Y), (Y - X) / Y / (1 - Y)
            curvatures = X / Y**2 + (1 - X) / (1 - Y) ** 2
        elif loss == "poisson":
            values = X * log(np.where(X > 0, X, Y) / Y) - X + Y
            slopes, curvatures = 1 - X / Y, X / Y**2
        else:
            squares = (E * (X - Y) ** 2).sum(axis=1)
            if loss == "squared":
                return squares, E * (X - Y), E
            weights = Decimal(loss) / np.maximum(np.sqrt(squares), Decimal(loss))
            E = E * weights[:, None]
            return weights * (2 - weights) * squares, E * (X - Y), E
        return (E * values).sum(axis=1), -E * slopes / 2, E * curvatures / 2

    def gain_of_row(self, i, position):
        Z, w = self.Z, self.W[i]
        if self.kind == "ridge":
            points = np.hstack([Z, self.size.sqrt() * exactly(np.eye(len(Z)))])
            target = np.append(self.X[i], 0 * w)
            return square(w @ points - target) - square(nearest_point(points, target) - target)
        corners = Z[1:] if self.kind == "zeros" and position < self.p else Z
        if self.kind == "cap":
            corners = np.array([self.p * a + (1 - self.p) * b for a, b in permutations(Z, 2)])

        def expand(y):
            return [part[0] for part in self.expand(y[None], [i])]

        # The nearest mix is the best under Huber's loss too, so one step is enough.
        return gain_by_newton(
            corners, w @ Z, expand, self.terms.loss not in ("bernoulli", "poisson")
        )

    def a_step_gains(self):
        Z, W = self.Z, self.W
        if self.kind in ("order", "shared", "smooth"):
            Q, descent = W.T * self.s @ W + self.V, W.T * self.s @ (self.X - W @ Z) - self.V @ Z
            return [-self.least_together(Q, descent)]
        return [self.gain_of_archetype(j) for j in range(self.terms.n_fixed, len(Z))]

    def gain_of_archetype(self, j):
        Z, w, s, V = self.Z, self.W[:, j], self.s, self.V
        others = self.W @ Z - np.outer(w, Z[j])

        def expand(z):
            values, descent, curvature = self.expand(others + np.outer(w, z))
            moved = np.vstack([*Z[:j], z, *Z[j + 1 :]])
            value = s @ values + (moved * (V @ moved)).sum()
            return value, (s * w) @ descent - V[j] @ moved, (s * w * w) @ curvature + V[j, j]

        if self.terms.rows_only:
            return expand(Z[j])[0] - min(expand(row)[0] for row in self.hull)
        if self.kind not in ("bound", "l1", "pull", "ball"):
            return gain_by_newton(self.hull, Z[j], expand, self.terms.loss == "squared")
        _, descent, curvatures = expand(Z[j])
        curvature = curvatures[0] or NO_CURVATURE
        target = Z[j] + descent / curvature
        value = curvature * square(Z[j] - target) + self.penalty(Z[j])
        return value - self.least_alone(target, curvature)

    def least_alone(self, target, curvature):
        """Minimise curvature·‖a − target‖² + penalty(a) over the hull, under the rule."""
        kind, p, size, first = self.kind, self.p, self.size, exactly(np.eye(1, len(target))[0])

        def dual(multiplier):
            if kind in ("bound", "l1"):
                a = nearest_point(self.hull, target - multiplier / curvature / 2 * first)
                slope = a[0] - p
            else:
                centre = (curvature * target + multiplier * p) / (curvature + multiplier)
                a = nearest_point(self.hull, centre)
                slope = square(a - p) - size**2 * (kind == "ball")
            return curvature * square(a - target) + multiplier * slope, slope

        if kind == "pull":
            return dual(size)[0]
        return greatest(dual, *((-size, size) if kind == "l1" else (Decimal(0), None)))

    def least_together(self, Q, descent):
        """Minimise the objective's change over all archetypes at once, under the rule."""
        Z, normal = self.Z, 0 * self.Z
        normal[:2, 0] += 1, -1

        def dual(multiplier):
            change, moved = least_together(self.hull, Z, Q, descent - multiplier / 2 * normal)
            here, there = ((normal * points).sum() + self.p for points in (Z, moved))
            return change + multiplier * here, there

        if self.kind == "smooth":
            return dual(Decimal(0))[0]
        return greatest(dual, Decimal(0) if self.kind == "order" else None, None)

    def penalty(self, a):
        if self.kind not in ("l1", "pull"):
            return 0
        return self.size * (abs(a[0] - self.p) if self.kind == "l1" else square(a - self.p))
