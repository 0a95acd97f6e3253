"""The manual's table of terms is true: what it allows is solved right, and the rest is refused."""

import re
from itertools import combinations
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from aa_cvx import InputError, verify
from tests.direct_model import Quartic, assert_optimal
from tests.problems import fast

N, D = 15, 4
RNG = np.random.default_rng(0)
CHANCES = RNG.dirichlet([0.5] * 3, N) @ RNG.random((3, D))
MEASURED = CHANCES + 0.05 * RNG.normal(size=(N, D))
DATA = {
    "bernoulli": 1.0 * (RNG.random((N, D)) < CHANCES),
    "poisson": 1.0 * RNG.poisson(2 * CHANCES),
}
GAPS = np.arange(N * D).reshape(N, D) % 7 == 3


def linear_rules(W, rows):
    return [W <= 0.9, 0.01 * cp.sum_squares(W), *([] if rows is None else [W[rows < 3, 0] == 0.2])]


def on_coefficients(W, rows):
    """The hinge keeps the B-step from being a simplex QP."""
    return [*linear_rules(W, rows), 0.01 * cp.sum(cp.pos(W - 0.8))]


TERMS = {
    "`alpha`": {"alpha": 0.1},
    "`sample_weight`": {"sample_weight": np.arange(N) % 4},
    "`standardize`": {"standardize": True},
    "`fixed_archetypes`": {"fixed_archetypes": [[0.15] * D]},
    "`constraints`, `penalty`": {
        "constraints": lambda a, j: [a[0] <= 0.6],
        "penalty": lambda a, j: 0.01 * cp.abs(a[1] - 0.5),
    },
    "`archetype_rules`": {
        "archetype_rules": lambda Z: [Z[0, 2] == Z[1, 2], 0.02 * cp.sum_squares(Z[1] - Z[0])]
    },
    "`coefficient_rules`": {"coefficient_rules": on_coefficients},
    '`missing="model"`': {"missing": "model"},
    "`entry_weight` by column": {"entry_weight": np.arange(1, D + 1)},
    "`entry_weight` by entry": {"entry_weight": RNG.uniform(0.2, 3, (N, D))},
    '`loss="huber"`': {"loss": "huber"},
    '`loss="bernoulli"`': {"loss": "bernoulli"},
    '`loss="poisson"`': {"loss": "poisson"},
    "`loss=Loss`": {"loss": Quartic()},
    "`peel`": {"peel": 0.1},
    "`relax`": {"relax": 0.1},
    "`archetypoids`": {"archetypoids": True},
}
PAGE = (Path(__file__).parents[2] / "docs" / "reference" / "terms.md").read_text("utf-8")
LINES = re.search(r"\| term \|.*\n.*\n((?:\|.*\n)+)", PAGE)[1].splitlines()
TABLE = {
    cells[1]: dict(zip(["refuses", "backends", "data"], cells[3:6], strict=True))
    for cells in ([cell.strip() for cell in line.split("|")] for line in LINES)
}
PAIRS = [(a, b) for a, b in combinations(TERMS, 2) if not TERMS[a].keys() & TERMS[b].keys()]


def arranged(*terms, **more):
    """Return an estimator with these terms, its data, and the weights for `fit`."""
    options = {name: value for term in terms for name, value in TERMS[term].items()}
    weights = {name: options.pop(name) for name in list(options) if name.endswith("_weight")}
    X = DATA.get(options.get("loss"), MEASURED)
    if any(TABLE[term]["backends"] == "CVXPY" for term in terms):
        options["backend"] = "clarabel"
    return fast(2, **options | more), np.where(GAPS & ("missing" in options), np.nan, X), weights


def test_the_table_lists_these_terms():
    assert list(TABLE) == list(TERMS)


@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_two_terms_are_solved_right_or_refused(first, second):
    model, X, weights = arranged(first, second)
    assert (first in TABLE[second]["refuses"]) == (second in TABLE[first]["refuses"])
    if first in TABLE[second]["refuses"]:
        with pytest.raises(InputError, match=r"[Dd]rop"):
            model.fit(X, **weights)
    else:
        assert_optimal(model.fit(X, **weights), X, **weights)
        assert verify(X, model, **weights).ok


@pytest.mark.parametrize("term", sorted(TERMS.keys() - {"`coefficient_rules`", "`archetypoids`"}))
def test_linear_rules_on_the_coefficients_go_with_a_term(term):
    model, X, weights = arranged(term, coefficient_rules=linear_rules, backend="clarabel")
    assert_optimal(model.fit(X, **weights), X, **weights)
    assert verify(X, model, **weights).ok


@pytest.mark.parametrize("backend", ["osqp", "active-set", "projected-gradient"])
@pytest.mark.parametrize("term", TERMS)
def test_a_term_runs_on_the_backends_that_are_listed(term, backend):
    model, X, weights = arranged(term, backend=backend)
    if TABLE[term]["backends"] == "CVXPY" and backend != "osqp":
        with pytest.raises(InputError, match="backend='clarabel'"):
            model.fit(X, **weights)
    else:
        assert_optimal(model.fit(X, **weights), X, **weights)


@pytest.mark.parametrize("kind", ["sparse", "Dask"])
@pytest.mark.parametrize("term", TERMS)
def test_a_term_runs_on_the_kinds_of_data_that_are_listed(term, kind):
    model, X, weights = arranged(term)
    given = sparse.csr_array(X)
    if kind == "Dask":
        given = pytest.importorskip("dask.array").from_array(X, (8, -1))
    if kind not in TABLE[term]["data"]:
        with pytest.raises(InputError, match=kind):
            model.fit(given, **weights)
        return
    model.coefficients_ = np.asarray(model.fit(given, **weights).coefficients_)
    assert_optimal(model, X, **weights)
    np.testing.assert_allclose(model.transform(given), model.transform(X), atol=1e-6)


def test_the_finer_points():
    with pytest.raises(InputError, match="alpha beside column weights"):
        fast(2, archetypoids=True, alpha=0.1).fit(MEASURED, entry_weight=[1, 2, 3, 4])
    with pytest.raises(InputError, match="of zero"):
        fast(2, archetypoids=True).fit(MEASURED, entry_weight=[0, 1, 1, 1])


def test_all_that_can_go_together():
    terms = [list(TERMS)[i] for i in (0, 1, 3, 4, 5, 6, 7, 9, 13, 14)]
    model, X, weights = arranged(*terms)
    assert_optimal(model.fit(X, **weights), X, **weights)
