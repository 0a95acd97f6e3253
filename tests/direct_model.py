"""Any model, written directly in CVXPY from the manual's formulas, to judge a fit's blocks."""

import warnings

import cvxpy as cp
import numpy as np

from aa_cvx.model import Loss
from tests.oracles import shares_of

ACCURATE = {"solver": "CLARABEL", "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}


class Quartic(Loss):
    """A user's loss: (x − y)² + (x − y)⁴."""

    def value(self, x, y):
        return (y - x) ** 2 + (y - x) ** 4

    def slope(self, x, y):
        return 2 * (y - x) + 4 * (y - x) ** 3

    def curvature(self, x, y):
        return 2 + 12 * (y - x) ** 2

    def expression(self, x, y):
        return cp.square(y - x) + cp.power(y - x, 4)


class DirectModel:
    """The objective of an estimator's parameters on X, with its hull and its rules."""

    def __init__(self, model, X, sample_weight=None, entry_weight=None):
        self.model, gaps = model, np.isnan(X)
        kept = True if model.peeled_ is None else ~model.peeled_
        self.shares = shares_of(len(X), shares_of(len(X), sample_weight) * kept)
        self.weights = np.where(gaps, 0.0, 1.0 if entry_weight is None else entry_weight)
        self.X = X.astype(float)
        self.X[gaps] = model.gap_values_ if gaps.any() else 0
        self.n_fixed = 0 if model.fixed_archetypes is None else len(model.fixed_archetypes)
        mean = np.where(gaps, 0, X).T @ self.shares / (~gaps.T @ self.shares)
        rows = mean + (1 + model.relax) * (self.X[self.shares > 0] - mean)
        self.hull = {"bernoulli": 1e-3 + 0.998 * rows, "poisson": 1e-6 + rows}.get(model.loss, rows)

    def row_losses(self, W, Z):
        model, X, Y = self.model, self.X, W @ Z
        if model.loss in ("squared", "huber"):
            residuals = cp.multiply(np.sqrt(self.weights) / model.scale_, X - Y)
            if model.loss == "huber":
                return cp.huber(cp.norm(residuals, axis=1), model.huber_threshold_)
            return cp.sum(cp.square(residuals), axis=1)
        if model.loss == "bernoulli":
            entries = -cp.multiply(X, cp.log(Y)) - cp.multiply(1 - X, cp.log(1 - Y))
        elif model.loss == "poisson":
            entries = Y - X - cp.multiply(X, cp.log(Y)) + X * np.log(np.where(X > 0, X, 1))
        else:
            entries = model.loss.expression(X, Y)
        return cp.sum(cp.multiply(self.weights, entries), axis=1)

    def written(self, W, Z):
        """Return the objective and the rules' constraints, for CVXPY expressions W and Z."""
        model, k = self.model, Z.shape[0]
        spread = cp.multiply((np.eye(k) - 1 / k) @ Z, 1 / model.scale_[None])
        items = [self.shares @ self.row_losses(W, Z), model.alpha / k * cp.sum_squares(spread)]
        items += model.archetype_rules(Z) if model.archetype_rules else []
        for j in range(self.n_fixed, k):
            items += model.constraints(Z[j], j) if model.constraints else []
            items += [model.penalty(Z[j], j)] if model.penalty else []
        for share in np.unique(self.shares) if model.coefficient_rules else []:
            rows = np.flatnonzero(self.shares == share)
            written = model.coefficient_rules(W[rows], rows)
            items += [i if isinstance(i, cp.Constraint) else share * i for i in written]
        constraints = [item for item in items if isinstance(item, cp.Constraint) and item.size]
        return sum(item for item in items if isinstance(item, cp.Expression)), constraints

    def least(self, W, Z, weights):
        cost, constraints = self.written(W, Z)
        constraints = [c for c in constraints if c.variables()] + [cp.sum(weights, axis=1) == 1]
        with warnings.catch_warnings(action="ignore"):  # Of accuracy, which the tests then judge.
            cp.Problem(cp.Minimize(cost), constraints).solve(**ACCURATE)
        weights.value = weights.value / weights.value.sum(axis=1, keepdims=True)
        return cost.value

    def judge(self, W, Z):
        """Return the objective, the rules' worst violation, and the gains of the B- and A-steps."""
        cost, constraints = self.written(cp.Constant(W), cp.Constant(Z))
        violation = max([0, *(np.max(c.violation()) for c in constraints)])
        free = cp.Variable(W.shape, nonneg=True)
        least, learned = [self.least(free, cp.Constant(Z), free)], range(self.n_fixed, len(Z))
        for block in [learned] if self.model.archetype_rules else [[j] for j in learned]:
            if self.model.archetypoids:
                trials = (np.where(np.c_[: len(Z)] == block[0], row, Z) for row in self.hull)
                least.append(min(self.written(W, cp.Constant(trial))[0].value for trial in trials))
                continue
            w = cp.Variable((len(block), len(self.hull)), nonneg=True)
            rows = [w[block.index(j)] @ self.hull if j in block else z for j, z in enumerate(Z)]
            least.append(self.least(cp.Constant(W), cp.vstack(rows), w))
        return cost.value, violation, cost.value - np.array(least)


def assert_optimal(model, X, **weights):
    """Check a fit's objective, its rules and every block against the direct model."""
    direct = DirectModel(model, X, **weights)
    objective, violation, gains = direct.judge(model.coefficients_, model.archetypes_)
    assert model.converged_
    np.testing.assert_allclose(model.objective_, objective, rtol=1e-8)
    assert violation <= 1e-7
    # A negative gain would mean a point that the direct model does not allow.
    assert np.abs(gains).max() <= 1e-6 * abs(objective)
