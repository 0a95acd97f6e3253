"""A refusal names the slip that explains it, and no other, and gives a tol that works."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from sklearn.datasets import load_wine

from aa_cvx import ArchetypalAnalysis, verify

WINE = load_wine().data[:, [0, 3, 4, 9]]
MEAN, DEVIATION = WINE.mean(axis=0), WINE.std(axis=0)


def fitted(X, **options):
    return ArchetypalAnalysis(4, backend="active-set", random_state=0, **options).fit(X)


@pytest.fixture(scope="module")
def Z():
    return fitted(WINE, standardize=True).archetypes_


@pytest.mark.parametrize(
    ("hand_over", "standardize", "words"),
    [
        (lambda Z: Z.round(3), True, "only 3 decimals"),
        (lambda Z: np.char.mod("%.4g", Z).astype(float), True, "only 4 significant digits"),
        (lambda Z: Z, False, "With standardize=True, it is certified"),
        (lambda Z: Z.round(3), False, "With standardize=True, it is far closer"),
        (lambda Z: fitted(WINE).archetypes_, True, "Without standardize=True, it is certified"),
        (lambda Z: (Z - MEAN) / DEVIATION, False, "z-scores"),
        (lambda Z: (Z - MEAN) / WINE.std(axis=0, ddof=1), True, "z-scores"),
        (lambda Z: Z.T, True, "look transposed"),
    ],
)
def test_the_usual_slips_are_recognised(Z, hand_over, standardize, words):
    found = verify(WINE, hand_over(Z), standardize=standardize)
    assert not found.ok
    assert words in found.slip
    assert words in " ".join(str(found).split())
    assert "badly fitted row" not in str(found)


def test_z_scores_are_recognised_inside_the_hull_of_centred_data(Z):
    found = verify(10 * (WINE - MEAN), (Z - MEAN) / DEVIATION)
    assert "z-scores" in found.slip


@pytest.mark.parametrize(
    "spoil",
    [
        lambda Z: WINE[:4],
        lambda Z: MEAN + 1.1 * (Z - MEAN),
        lambda Z: (MEAN + 0.98 * (Z - MEAN)).round(6),
        lambda Z: (Z - WINE.min(axis=0)) / np.ptp(WINE, axis=0),
        lambda Z: 1000 * Z,
    ],
)
def test_a_poor_fit_is_not_excused(Z, spoil):
    found = verify(WINE, spoil(Z), standardize=True)
    assert (found.ok, found.slip) == (False, "")


@settings(max_examples=15)
@given(power=st.floats(-5, -1.5), seed=st.integers(0, 99))
def test_the_tol_that_is_named_passes_and_a_far_smaller_one_fails(Z, power, seed):
    moved = Z + 10**power * DEVIATION * np.random.default_rng(seed).normal(size=Z.shape)
    found = verify(WINE, moved, standardize=True, tol=1e-8)
    assert f"It would pass with tol={found.passing_tol}." in str(found)
    assert verify(WINE, moved, standardize=True, tol=found.passing_tol).ok
    assert not verify(WINE, moved, standardize=True, tol=found.passing_tol / 10).ok


def test_no_tol_is_named_for_a_certified_or_a_hopeless_fit(Z):
    assert verify(WINE, Z, standardize=True).passing_tol is None
    hopeless = verify(WINE, 10 * Z, standardize=True)
    assert hopeless.passing_tol == np.inf
    assert "does not pass even with tol=0.5" in str(hopeless)
    assert not verify(WINE, 10 * Z, standardize=True, tol=0.5).ok
