"""Seeded small tables with the faults of ordinary data, each with a model to fit."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from exact_oracle import Rule

CODES = (-999.0, -9999.0, 999999.0, 1e9, 1e20, 9.96921e36, -3.4028235e38)
VARIANTS = (
    *("plain", "alpha", "standardize", "huber", "relax", "peel", "fixed", "archetypoids"),
    *("sparse", "unaccelerated", "stopped early", "osqp", "rules, osqp", "rules, clarabel"),
    *("missing", "column weights", "entry weights", "bernoulli", "poisson"),
    *("archetype rules", "coefficient rules"),
)


@dataclass(frozen=True)
class Case:
    """`ordinary` is each column's spread before any code was put in; zero if it is a constant."""

    X: np.ndarray
    k: int
    weights: np.ndarray
    ordinary: np.ndarray
    variant: str
    options: dict
    rule: Rule
    entry_weights: np.ndarray | None


def case(seed):
    rng = np.random.default_rng([seed, 2026])
    n, d, k = rng.integers(6, 30), rng.choice([1, 2, 2, 3, 3, 4, 5, 9]), int(rng.integers(1, 6))
    X = _table(rng, n, d, k)

    def sometimes(chance=0.15):
        return rng.random() < chance

    if sometimes(0.4):
        X = X * 10 ** (rng.uniform(0, 12) * rng.permutation(np.linspace(0, 1, d) ** 3))
    if sometimes():
        X = X + X.std(axis=0) * 10 ** rng.uniform(0, 12) * (rng.random(d) < 0.5)
    if sometimes():
        X = np.c_[X, X[:, 0]]
    if sometimes():
        X[: n // 2] = X[rng.integers(n // 2, n, n // 2)]
    X = X * 10 ** rng.uniform(-4, 4)
    ordinary = np.ptp(X, axis=0)
    if sometimes():
        total = rng.dirichlet(np.ones(7), n).sum(axis=1)
        X, ordinary = np.c_[X, total * rng.choice([1, 100])], np.append(ordinary, 0)
    if sometimes():
        columns = slice(None) if sometimes(0.5) else 0
        X[rng.choice(n, rng.integers(1, 4), replace=False), columns] = rng.choice(CODES)
    weights = np.ones(n)
    if sometimes():
        weights = 10 ** rng.uniform(-rng.uniform(0, 12), 0, n) * (np.arange(n) % 7 > 0)

    variant = VARIANTS[seed % len(VARIANTS)]
    entry_weights = None
    if variant in ("bernoulli", "poisson"):
        X = _answers(rng, *X.shape, k, variant)
        ordinary = np.ptp(X, axis=0)
    if variant == "missing" or (variant in ("bernoulli", "poisson") and sometimes(0.3)):
        gaps = rng.random(X.shape) < rng.uniform(0.05, 0.4)
        gaps[np.arange(n), np.arange(n) % X.shape[1]] = gaps[1] = False
        X = np.where(gaps, np.nan, X)
    if variant.endswith("weights"):
        shape = X.shape if variant == "entry weights" else X.shape[1]
        entry_weights = 10 ** (rng.uniform(0, 4) * rng.uniform(-1, 1, shape))
    if variant in ("archetype rules", "coefficient rules"):
        k = min(max(k, 2), 3)
    rule = _rule(rng, X[weights > 0], variant) if "rules" in variant else Rule()
    options = {
        "alpha": {"alpha": 10 ** rng.uniform(-6, 2)},
        "standardize": {"standardize": True},
        "huber": {"loss": "huber"},
        "relax": {"relax": 0.2},
        "peel": {"peel": 0.1},
        "fixed": {"fixed_archetypes": 2 * X[1:2] - X[2:3]},
        "archetypoids": {"archetypoids": True},
        "unaccelerated": {"accelerate": False},
        "stopped early": {"max_iter": int(rng.integers(1, 12))},
        "osqp": {"backend": "osqp"},
        "bernoulli": {"loss": "bernoulli"},
        "poisson": {"loss": "poisson"},
    }.get(variant, {})
    if np.isnan(X).any():
        options["missing"] = "model"
    if "rules" in variant:
        backend = variant.partition(", ")[2] or str(rng.choice(["osqp", "clarabel"]))
        options = {"backend": backend, **in_cvxpy(rule)}
    return Case(X, k, weights, ordinary, variant, options, rule, entry_weights)


def _answers(rng, n, d, k, loss):
    """Draw yes/no answers or counts, of which some are rare and some nearly sure or very large."""
    means = rng.dirichlet(np.full(k, 0.3), n) @ rng.beta(0.3, 0.3, (k, d))
    if loss == "bernoulli":
        return 1.0 * (rng.random((n, d)) < means)
    return 1.0 * rng.poisson(means * 10 ** rng.uniform(0, rng.uniform(0, 5), d))


def _table(rng, n, d, k):
    corners = rng.normal(size=(k, d))
    mixes = np.vstack([corners, rng.dirichlet(np.full(k, 0.5), n - k) @ corners])
    return [
        rng.normal(size=(n, d)),
        mixes + 10 ** rng.uniform(-7, -1) * rng.normal(size=(n, d)),
        mixes if k > 1 else rng.random((n, d)),
        rng.standard_t(1.2, (n, d)),
        rng.lognormal(0, 2.5, (n, d)),
        rng.poisson(2, (n, d)) + np.eye(n, d),
        rng.dirichlet(np.full(d + 1, 0.4), n)[:, :d],
    ][rng.integers(7)]


def _rule(rng, X, variant):
    centre, spread = np.median(X, axis=0), np.linalg.norm(np.ptp(X, axis=0))
    weight = 10 ** rng.uniform(-3, 0)
    if variant == "archetype rules":
        order = Rule("order", rng.uniform(0, 0.5) * np.ptp(X[:, 0]))
        return [order, Rule("shared"), Rule("smooth", size=weight)][rng.integers(3)]
    if variant == "coefficient rules":
        ridge = Rule("ridge", size=weight * X.var(axis=0).sum())
        return [Rule("cap", rng.uniform(0.55, 0.95)), Rule("zeros", 4.0), ridge][rng.integers(3)]
    rules = [
        Rule("bound", X[:, 0].min() + 0.6 * np.ptp(X[:, 0])),
        Rule("l1", centre[0], spread * weight),
        Rule("pull", centre, weight),
        Rule("ball", X.mean(axis=0), 0.3 * spread),
    ]
    return rules[rng.integers(4 if "clarabel" in variant else 3)]


def in_cvxpy(rule):
    return {
        "bound": {"constraints": lambda a, j: [a[0] <= rule.p]},
        "l1": {"penalty": lambda a, j: rule.size * cp.abs(a[0] - rule.p)},
        "pull": {"penalty": lambda a, j: rule.size * cp.sum_squares(a - rule.p)},
        "ball": {"constraints": lambda a, j: [cp.norm(a - rule.p) <= rule.size]},
        "order": {"archetype_rules": lambda Z: [Z[0, 0] + rule.p <= Z[1, 0]]},
        "shared": {"archetype_rules": lambda Z: [Z[0, 0] == Z[1, 0]]},
        "smooth": {"archetype_rules": lambda Z: [rule.size * cp.sum_squares(Z[1:] - Z[:-1])]},
        "cap": {"coefficient_rules": lambda W, rows: [rule.p >= W]},
        "zeros": {"coefficient_rules": lambda W, rows: [W[rows < rule.p, 0] == 0]},
        "ridge": {"coefficient_rules": lambda W, rows: [rule.size * cp.sum_squares(W)]},
    }[rule.kind]
