"""A slice of the campaign against rivals, and proof that it can tell a false bound."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).parents[2] / "examples" / "benchmarks"))

import data_sets
from planar_bounds import FAULTS, SHAPES, exact_objective, judge

from aa_cvx.theory import planar_optimum


@pytest.mark.parametrize("first", range(len(SHAPES)), ids=list(SHAPES))
def test_no_rival_goes_below_the_bound(first):
    for seed in range(first, 3 * len(SHAPES), len(SHAPES)):
        assert not judge(seed) & {*FAULTS, "refused"}, seed


def test_the_best_on_the_grid_is_caught_as_a_bound_without_its_allowance():
    def without_allowance(*arguments, **options):
        best = planar_optimum(*arguments, **options)
        return replace(best, lower_bound=best.objective * (1 - 1e-9))

    assert sum("false bound" in judge(seed, without_allowance) for seed in range(10)) >= 3


def test_the_exact_score_of_cases_worked_by_hand():
    square, weights, rows = np.array([[0.0, 0], [2, 0], [2, 2], [0, 2]]), np.ones(4), np.eye(4)
    assert exact_objective(square, weights, rows[:3]) == 2 / 4
    assert exact_objective(square, weights, np.array([rows[0], rows[:2].mean(axis=0)])) == 10 / 4
    assert exact_objective(square, weights, rows[[0, 0]]) == 16 / 4


@pytest.mark.parametrize("data", data_sets.BUILT_IN[4:6], ids=lambda data: data.name)
def test_the_benchmarks_best_known_fits_in_the_plane_are_proved(data):
    X = data.load()
    best = planar_optimum(X, data.k)
    assert best.ok
    assert best.objective / X.var(axis=0).sum() == pytest.approx(data.best_known, abs=1e-7)
