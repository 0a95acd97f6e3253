"""Seeded small tables with the faults of ordinary data, each with a model to fit."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from exact_oracle import Rule

CODES = (-999.0, -9999.0, 999999.0, 1e9, 1e20, 9.96921e36, -3.4028235e38)
VARIANTS = (
    *("plain", "alpha", "standardize", "huber", "relax", "peel", "fixed", "archetypoids"),
    *("sparse", "unaccelerated", "stopped early", "osqp", "rules, osqp", "rules, clarabel"),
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
    rule: Rule | None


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
    rule = _rule(rng, X[weights > 0], variant) if "rules" in variant else None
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
    }.get(variant, {})
    if rule:
        options = {"backend": variant.removeprefix("rules, "), **_in_cvxpy(rule)}
    return Case(X, k, weights, ordinary, variant, options, rule)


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
    rules = [
        Rule("bound", X[:, 0].min() + 0.6 * np.ptp(X[:, 0])),
        Rule("l1", centre[0], spread * 10 ** rng.uniform(-3, 0)),
        Rule("pull", centre, 10 ** rng.uniform(-3, 0)),
        Rule("ball", X.mean(axis=0), 0.3 * spread),
    ]
    return rules[rng.integers(4 if "clarabel" in variant else 3)]


def _in_cvxpy(rule):
    return {
        "bound": {"constraints": lambda a, j: [a[0] <= rule.p]},
        "l1": {"penalty": lambda a, j: rule.size * cp.abs(a[0] - rule.p)},
        "pull": {"penalty": lambda a, j: rule.size * cp.sum_squares(a - rule.p)},
        "ball": {"constraints": lambda a, j: [cp.norm(a - rule.p) <= rule.size]},
    }[rule.kind]
