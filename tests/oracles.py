"""Independent answers: the model written straight from its definition."""

import cvxpy as cp
import numpy as np
from scipy.optimize import nnls

TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def shares_of(n, sample_weight=None):
    weights = np.ones(n) if sample_weight is None else np.asarray(sample_weight, float)
    return weights / weights.sum()


def objective(X, archetypes, coefficients, alpha=0.0, sample_weight=None):
    squares = ((X - coefficients @ archetypes) ** 2).sum(axis=1)
    spread = ((archetypes - archetypes.mean(axis=0)) ** 2).sum() / len(archetypes)
    return shares_of(len(X), sample_weight) @ squares + alpha * spread


def best_coefficients(X, archetypes):
    W = cp.Variable((len(X), len(archetypes)), nonneg=True)
    cost = cp.sum_squares(X - W @ archetypes)
    cp.Problem(cp.Minimize(cost), [cp.sum(W, axis=1) == 1]).solve(**TIGHT)
    return W.value


def best_archetype(
    X, archetypes, coefficients, j, alpha=0.0, sample_weight=None, hull=None, rules=None, cost=None
):
    """Minimise the whole objective over archetype j; return it and the objective."""
    shares = shares_of(len(X), sample_weight)
    hull = X[shares > 0] if hull is None else hull
    w = cp.Variable(len(hull), nonneg=True)
    a, k = w @ hull, len(archetypes)
    Z = cp.vstack([a if i == j else archetypes[i] for i in range(k)])
    total = cp.sum_squares(cp.multiply(np.sqrt(shares)[:, None], X - coefficients @ Z))
    total += alpha / k * cp.sum_squares((np.eye(k) - 1 / k) @ Z)
    total += cost(a, j) if cost else 0
    problem = cp.Problem(cp.Minimize(total), [cp.sum(w) == 1, *(rules(a, j) if rules else [])])
    problem.solve(**TIGHT)
    return a.value, problem.value


def assert_on_simplex(weights):
    assert weights.min() >= 0
    np.testing.assert_allclose(weights.sum(axis=1), 1, rtol=0, atol=1e-12)


def assert_consistent(model, X, sample_weight=None):
    """Check a plain fit's attributes against their definitions."""
    X = np.asarray(X, float)
    size = np.abs(X).max() or 1.0
    assert model.converged_
    assert model.archetypes_.shape == (model.n_archetypes, X.shape[1])
    assert_on_simplex(model.coefficients_)
    assert_on_simplex(model.arch_coefficients_)
    np.testing.assert_allclose(model.arch_coefficients_ @ X, model.archetypes_, atol=1e-12 * size)
    value = objective(X, model.archetypes_, model.coefficients_, model.alpha, sample_weight)
    np.testing.assert_allclose(model.objective_, value, rtol=1e-9, atol=1e-13 * size**2)
    assert model.certificate_.lower_bound <= model.objective_ + 1e-13 * size**2


def nearest_mixes(qp):
    """Solve a simplex QP by non-negative least squares, which involves no CVXPY."""
    mixes = []
    for target in qp.targets:
        system = np.vstack([(qp.points - target).T, np.ones(len(qp.points))])
        mixes.append(nnls(system, np.eye(len(system))[-1])[0])
    return mixes / np.sum(mixes, axis=1, keepdims=True)
