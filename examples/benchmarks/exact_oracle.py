"""What each block of a fit could truly gain, in decimal arithmetic with 200 digits.

Nothing here comes from aa_cvx. The solver is Wolfe's method, and a rule is handled by bisection on
its one multiplier.
"""

from dataclasses import dataclass
from decimal import Decimal, localcontext

import numpy as np

DIGITS = 200
exactly = np.vectorize(lambda value: Decimal(float(value)), otypes=[object])


@dataclass(frozen=True)
class Rule:
    """A rule on every archetype: a[0] <= p ("bound"), size·|a[0] − p| ("l1"), size·‖a − p‖²
    ("pull") or ‖a − p‖ <= size ("ball")."""  # noqa: D205, D209

    kind: str
    p: object
    size: float = 0.0


@dataclass(frozen=True)
class Truth:
    """The objective, each block's gain, and each column's largest residual in its own units."""

    objective: float
    gains: np.ndarray
    misses: np.ndarray


def truth(X, Z, W, weights, scale, alpha=0.0, huber=None, relax=0.0, n_fixed=0, **more):
    """Judge archetypes Z and coefficients W. `more` may hold ``rule`` and ``rows_only``."""
    with localcontext(prec=DIGITS):
        present, scale = weights > 0, exactly(scale)
        X, Z, W, s = exactly(X[present]), exactly(Z), exactly(W[present]), exactly(weights[present])
        W, s, k = W / W.sum(axis=1)[:, None], s / s.sum(), len(Z)
        misses = np.abs(X - W @ Z).max(axis=0)
        X, Z, alpha, rule = X / scale, Z / scale, Decimal(alpha), more.get("rule")
        squares = ((X - W @ Z) ** 2).sum(axis=1)
        least = np.array([_square(nearest_point(Z, x) - x) for x in X])
        loss = s @ _losses(squares, huber)
        objective = loss + alpha / k * _square(Z - Z.sum(axis=0) / k)
        objective += sum(_penalty(rule, z) for z in Z)
        gains = [loss - s @ _losses(least, huber)]

        hull = X + Decimal(relax) * (X - s @ X)
        if huber:  # The A-step is that of the reweighted squares.
            s = s * [min(1, Decimal(huber) / square.sqrt()) if square else 1 for square in squares]
        for j in range(n_fixed, k):
            curvature = s @ W[:, j] ** 2 + alpha * (k - 1) / k**2
            slope = (s * W[:, j]) @ (X - W @ Z) - alpha / k * (Z[j] - Z.sum(axis=0) / k)
            curvature = curvature or Decimal("1e-60")
            target = Z[j] + slope / curvature
            if more.get("rows_only"):
                best = curvature * min(_square(row - target) for row in hull)
            else:
                best = _least_under(rule, hull, target, curvature)
            gains.append(curvature * _square(Z[j] - target) + _penalty(rule, Z[j]) - best)
    return Truth(float(objective), np.array(gains, dtype=float), misses.astype(float))


def nearest_point(points, target):
    """Return the point of the hull of `points` that is nearest to `target`."""
    offsets = points - target
    lengths = (offsets**2).sum(axis=1)
    support, w = [int(lengths.argmin())], np.array([Decimal(1)])
    while True:
        point = w @ offsets[support]
        scores = offsets @ point
        if point @ point - scores.min() <= lengths.max().scaleb(60 - DIGITS):
            return target + point
        support, w = [*support, int(scores.argmin())], np.append(w, Decimal(0))
        while min(best := _affine_minimiser(offsets[support])) <= 0:
            step, leaving = min(
                (w[i] and w[i] / (w[i] - b), i) for i, b in enumerate(best) if b <= 0
            )
            w = np.delete(w + step * (best - w), leaving)
            del support[leaving]
        w = best


def _affine_minimiser(offsets):
    edges = offsets[1:] - offsets[0]
    system = np.column_stack([edges @ edges.T, -edges @ offsets[0]])
    for i in range(len(edges)):  # Gauss–Jordan elimination; the matrix is positive definite.
        pivot_row = system[i] / system[i, i]
        system -= np.outer(system[:, i], pivot_row)
        system[i] = pivot_row
    return np.array([Decimal(1) - system[:, -1].sum(), *system[:, -1]])


def _least_under(rule, hull, target, curvature):
    """Minimise curvature·‖a − target‖² + penalty(a) over the hull, under the rule."""
    if rule is None:
        return curvature * _square(nearest_point(hull, target) - target)
    p, size, first = exactly(rule.p), Decimal(rule.size), exactly(np.eye(1, len(target))[0])

    def dual(multiplier):
        """Return the Lagrangian's least value, and its slope in the multiplier."""
        if rule.kind in ("bound", "l1"):
            a = nearest_point(hull, target - multiplier / curvature / 2 * first)
            slope = a[0] - p
        else:
            a = nearest_point(
                hull, (curvature * target + multiplier * p) / (curvature + multiplier)
            )
            slope = _square(a - p) - size**2 * (rule.kind == "ball")
        return curvature * _square(a - target) + multiplier * slope, slope

    if rule.kind == "pull":
        return dual(size)[0]
    low, high = (-size, size) if rule.kind == "l1" else (Decimal(0), Decimal("1e-9"))
    while rule.kind != "l1" and dual(high)[1] > 0:
        low, high = high, 16 * high
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if dual(middle)[1] > 0 else (low, middle)
    return max(dual(low)[0], dual(high)[0])


def _penalty(rule, a):
    if rule is None or rule.kind in ("bound", "ball"):
        return 0
    p = exactly(rule.p)
    return Decimal(rule.size) * (abs(a[0] - p) if rule.kind == "l1" else _square(a - p))


def _losses(squares, huber):
    if not huber:
        return squares
    delta = Decimal(huber)
    return np.array([r2 if r2 <= delta**2 else 2 * delta * r2.sqrt() - delta**2 for r2 in squares])


def _square(values):
    return (values**2).sum()
