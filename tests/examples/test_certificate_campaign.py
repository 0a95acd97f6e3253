"""A slice of the campaign against the oracle, and proof that it can tell wrong from right."""

import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).parents[2] / "examples" / "benchmarks"))

import certificates
from awkward_cases import VARIANTS, case, in_cvxpy
from exact_oracle import Rule, Terms, truth

from aa_cvx import NotCertifiedWarning, verify
from tests.direct_model import DirectModel
from tests.problems import fast


@pytest.mark.parametrize("variant", VARIANTS)
def test_verdicts_agree_with_the_oracle(variant):
    seeds = [seed for seed in range(4 * len(VARIANTS)) if case(seed).variant == variant]
    outcomes = {seed: certificates.judge(seed) for seed in seeds}
    assert outcomes
    assert {s: words for s, words in outcomes.items() if set(words) & {*certificates.FAULTS}} == {}


def test_verify_accepts_coefficients_that_its_own_solver_cannot_match():
    assert certificates.judge(3416) == ["fits", "certified"]


def test_the_oracle_gives_the_gains_of_a_case_worked_by_hand():
    # One archetype at 1 for the rows 0, 2 and 7: moving it to the mean gains 4, and to 2 gains 3.
    arguments = np.array([[0.0], [2], [7]]), np.ones((1, 1)), np.ones((3, 1)), np.ones(3), [1.0]
    found = truth(*arguments, Terms())
    assert (found.objective, *found.gains) == pytest.approx((38 / 3, 0, 4))
    assert truth(*arguments, Terms(rule=Rule("bound", 2.0))).gains[1] == pytest.approx(3)
    assert truth(*arguments, Terms(rule=Rule("l1", 1.0, 2.0))).gains[1] == pytest.approx(1)


@pytest.mark.parametrize(
    "rule",
    [
        *(Rule("order", 0.2), Rule("shared"), Rule("smooth", size=0.1)),
        *(Rule("cap", 0.7), Rule("zeros", 4.0), Rule("ridge", size=0.1)),
        *("huber", "bernoulli", "poisson"),
    ],
    ids=lambda rule: getattr(rule, "kind", rule),
)
def test_the_oracle_gives_the_gains_of_the_model_written_in_cvxpy(rule):
    X, weights = np.random.default_rng(0).random((10, 3)), np.ones(10)
    options = {"loss": rule} if isinstance(rule, str) else in_cvxpy(rule)
    with pytest.warns(NotCertifiedWarning):
        model = fast(3, backend="clarabel", max_iter=1, **options).fit(X)
    Z, W = model.archetypes_, 0.5 * model.coefficients_ + [0, 0.25, 0.25]
    objective, _, gains = DirectModel(model, X).judge(W, Z)
    terms = Terms(model.huber_threshold_ or rule) if isinstance(rule, str) else Terms(rule=rule)
    found = truth(X, Z, W, weights, model.scale_, terms)
    assert found.objective == pytest.approx(objective)
    np.testing.assert_allclose(found.gains, gains, rtol=1e-2, atol=1e-8)


def test_a_verify_that_passes_everything_is_caught(monkeypatch):
    def lenient(*arguments, **options):
        return replace(verify(*arguments, **options), threshold=np.inf)

    monkeypatch.setattr(certificates, "verify", lenient)
    seeds = [seed for seed in range(220) if case(seed).variant == "stopped early"]
    words = {word for seed in seeds for word in certificates.judge(seed)}
    assert {"false certificate", "verify disagrees"} <= words


@pytest.mark.parametrize("seed", [201, 3401])
def test_rules_beside_a_no_data_code_are_no_fault(seed):
    words = certificates.judge(seed)
    assert "certified" in words
    assert not certificates.has_failed(Counter(words))


@pytest.mark.parametrize(
    ("notes", "word"),
    [((), "verify disagrees"), (("So the gains may be overstated.",), certificates.CAUTIOUS)],
)
def test_a_verify_that_refuses_everything_is_caught_whatever_it_says(monkeypatch, notes, word):
    def strict(*arguments, **options):
        return replace(verify(*arguments, **options), b_gap=np.inf, notes=notes)

    monkeypatch.setattr(certificates, "verify", strict)
    counts = Counter(word for seed in range(5) for word in certificates.judge(seed))
    assert counts[word] == counts["certified"] > 1
    assert certificates.has_failed(counts)
