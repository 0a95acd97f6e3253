"""A slice of the campaign against the oracle, and proof that it can tell wrong from right."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).parents[2] / "examples" / "benchmarks"))

import certificates
from awkward_cases import VARIANTS, case
from exact_oracle import Rule, truth

from aa_cvx import verify


@pytest.mark.parametrize("variant", VARIANTS)
def test_verdicts_agree_with_the_oracle(variant):
    seeds = [seed for seed in range(6 * len(VARIANTS)) if case(seed).variant == variant]
    outcomes = {seed: certificates.judge(seed) for seed in seeds}
    assert outcomes
    assert {s: words for s, words in outcomes.items() if set(words) & {*certificates.FAULTS}} == {}


def test_the_oracle_gives_the_gains_of_a_case_worked_by_hand():
    # One archetype at 1 for the rows 0, 2 and 7: moving it to the mean gains 4, and to 2 gains 3.
    arguments = np.array([[0.0], [2], [7]]), np.ones((1, 1)), np.ones((3, 1)), np.ones(3), [1.0]
    found = truth(*arguments)
    assert (found.objective, *found.gains) == pytest.approx((38 / 3, 0, 4))
    assert truth(*arguments, rule=Rule("bound", 2.0)).gains[1] == pytest.approx(3)
    assert truth(*arguments, rule=Rule("l1", 1.0, 2.0)).gains[1] == pytest.approx(1)


def test_a_verify_that_passes_everything_is_caught(monkeypatch):
    def lenient(*arguments, **options):
        return replace(verify(*arguments, **options), threshold=np.inf)

    monkeypatch.setattr(certificates, "verify", lenient)
    seeds = [seed for seed in range(150) if case(seed).variant == "stopped early"]
    words = {word for seed in seeds for word in certificates.judge(seed)}
    assert {"false certificate", "verify disagrees"} <= words
