import numpy as np
from hypothesis import given, settings, strategies as st

from aa_cvx._util.arrays import smallest, squared_distances


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(1, 3000), st.integers(1, 12), st.integers(2, 5000), st.integers(0, 99))
def test_the_smallest_values_are_those_that_sorting_finds(length, count, n_levels, seed):
    values = np.random.default_rng(seed).integers(n_levels, size=(3, length)).astype(float)
    values[0] = -np.arange(length)  # The least ones are left over from the groups.
    values[1, ::3] = np.inf
    places = smallest(values, count)
    assert all(len(set(own)) == min(count, length) for own in places.tolist())
    found = np.take_along_axis(values, places, axis=1)
    assert np.array_equal(np.sort(found), np.sort(values)[:, :count])


def test_distances_between_many_wide_rows_keep_their_digits():
    rng = np.random.default_rng(0)
    A = 1e3 + rng.normal(size=(40, 3000))
    B = np.r_[A[:20] + 1e-9 * rng.normal(size=(20, 3000)), A[20:30], -A[30:]]
    expected = np.square(A[:, None] - B).sum(axis=2)
    np.testing.assert_allclose(squared_distances(A, B), expected, rtol=1e-8)
