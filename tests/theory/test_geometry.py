from itertools import product

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

from aa_cvx import theory
from aa_cvx.theory.geometry import depth_in_polygon


def is_mix_of_the_others(X, row):
    others = np.delete(X, row, axis=0)
    equations = np.vstack([others.T, np.ones(len(others))])
    return linprog(np.zeros(len(others)), A_eq=equations, b_eq=[*X[row], 1]).status == 0


@pytest.mark.parametrize("d", [1, 2, 3, 5, 6, 9])
def test_extreme_points_match_linear_programming(d):
    rng = np.random.default_rng(d)
    X = rng.normal(size=(40, d)) * rng.random((40, 1)) ** 2
    expected = [row for row in range(40) if not is_mix_of_the_others(X, row)]
    assert len(expected) < 40
    assert theory.extreme_points(X).tolist() == expected


@pytest.mark.parametrize("offset", [0, 1e6])
@pytest.mark.parametrize("spanned", [1, 2, 3, 4, 6])
def test_a_tilted_flat_lattice_has_only_its_corners(spanned, offset):
    lattice = np.array(list(product([-1, 0, 1], repeat=spanned)))
    X = lattice @ np.random.default_rng(0).normal(size=(spanned, 8)) + offset
    assert theory.extreme_points(X).tolist() == np.flatnonzero(lattice.all(axis=1)).tolist()


def test_many_rows_in_six_dimensions_match_qhull():
    X = np.random.default_rng(0).normal(size=(700, 6))
    assert theory.extreme_points(X).tolist() == sorted(ConvexHull(X).vertices)


def test_columns_of_very_different_scales_are_not_taken_for_flat():
    X = theory.sample_disk(200, 0)
    expected = sorted(ConvexHull(X).vertices)
    assert theory.extreme_points(X * [1e12, 1e-12]).tolist() == expected


def test_of_equal_rows_the_first_is_extreme():
    assert theory.extreme_points([[0, 7]] * 4).tolist() == [0]
    assert theory.extreme_points([[1, 0], [0, 0], [1, 0], [0, 1], [0, 0]]).tolist() == [0, 1, 3]


@given(st.integers(0, 2**32 - 1), st.integers(3, 12))
def test_area_and_angles_of_any_polygon(seed, k):
    points = np.random.default_rng(seed).normal(size=(k, 2))
    hull = ConvexHull(points)
    assert theory.polygon_area(points) == pytest.approx(hull.volume)
    assert theory.polygon_angles(points).sum() == pytest.approx(180 * (len(hull.vertices) - 2))


def test_known_polygons():
    assert theory.polygon_angles([[0, 0], [0, 1], [3**0.5, 0]]) == pytest.approx([30, 60, 90])
    assert theory.polygon_angles(theory.regular_polygon(6)) == pytest.approx([120] * 6)
    assert theory.polygon_area(theory.regular_polygon(4, radius=3)) == pytest.approx(18)
    assert theory.polygon_area(np.array([[0, 0], [1, 0], [0, 1]]) + 1e12) == 0.5


def test_a_segment_and_a_point_have_no_area():
    segment = [[0, 0], [1, 1], [3, 3]]
    assert theory.polygon_area(segment) == theory.polygon_area([[2, 2]]) == 0
    assert theory.polygon_angles(segment).tolist() == [0, 0]


def test_depth_is_negative_outside():
    square = [[0, 0], [4, 4], [0, 4], [4, 0]]
    assert depth_in_polygon([[1, 2], [4, 1], [7, 2]], square) == pytest.approx([1, 0, -3])


def test_a_polygon_must_be_plane():
    with pytest.raises(ValueError, match="plane"):
        theory.polygon_area(np.eye(3))
