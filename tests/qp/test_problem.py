import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import sparse

from aa_cvx import SimplexQP, a_step, b_step, solve
from tests import oracles

TRIANGLE = np.array([[0.0, 0], [1, 0], [0, 1]])
OUTSIDE = SimplexQP(TRIANGLE, [1, 1])


@pytest.mark.parametrize("form", ["least-squares", "gram"])
def test_cvxpy_form_gives_the_closed_form(form):
    qp = SimplexQP(TRIANGLE + 5, [[6, 6], [8, 5]])
    for factors, value in (None, 0.5 + 4), ([2, 0.25], 1 + 1):
        problem, w = qp.to_cvxpy(form, target_weights=factors)
        assert problem.solve(solver="CLARABEL") == pytest.approx(value)
        np.testing.assert_allclose(w.value, [[0, 0.5, 0.5], [0, 1, 0]], atol=1e-7)
    with pytest.raises(ValueError, match="form must be"):
        qp.to_cvxpy("dual")


def test_gap_matches_a_calculation_by_hand():
    # At the corner (1, 0): g = (0, 0, −2), so the gap is 2, above the true excess of 1/2.
    assert OUTSIDE.certify([0, 1, 0]).gap == pytest.approx([2])
    assert OUTSIDE.objective([0, 1, 0]) == pytest.approx(1)
    assert OUTSIDE.certify([0, 0.5, 0.5]).ok


@pytest.mark.parametrize(
    "weights",
    [
        [0, 0.51, 0.49],
        [-1, 1, 1],
        [0, 0.5, 0.5 + 1e-6],
        [0, 0, 0],
        [np.nan, 0.5, 0.5],
        [0, np.inf, 0],
    ],
)
def test_wrong_weights_are_rejected(weights):
    assert not OUTSIDE.certify(weights).ok


@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e8)])
def test_verdict_ignores_units(factor, shift):
    qp = SimplexQP(TRIANGLE * factor + shift, np.ones(2) * factor + shift)
    assert qp.certify([0, 0.5, 0.5]).ok
    assert not qp.certify([0, 0.501, 0.499]).ok


def test_a_far_target_does_not_excuse_a_wrong_corner():
    assert not SimplexQP(TRIANGLE, [1e9, 0]).certify([0, 0, 1]).ok


def test_problem_keeps_its_own_copy():
    points = TRIANGLE.copy()
    qp = SimplexQP(points, [1, 1])
    points[:] = 7
    np.testing.assert_array_equal(qp.points, TRIANGLE)


def test_prints_as_mathematics():
    assert "‖u − Pᵀw‖²" in str(OUTSIDE)
    assert r"\begin{bmatrix}0 & 0 \\ 1 & 0 \\ 0 & 1\end{bmatrix}" in OUTSIDE._repr_latex_()
    large = SimplexQP(np.full((500, 40), 1e-7), np.ones((300, 40)))
    assert r"1\cdot 10^{-7}" in large._repr_latex_()
    assert len(str(large)) + len(large._repr_latex_()) < 2000


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: SimplexQP(TRIANGLE, [1, np.nan]), "NaN in row 0, column 1"),
        (lambda: SimplexQP([[np.inf]], [1]), "infinity"),
        (lambda: SimplexQP(TRIANGLE, [1, 2, 3]), "2 columns but targets have 3"),
        (lambda: SimplexQP(np.empty((0, 2)), [1, 1]), "empty"),
        (lambda: SimplexQP([["a", "b"]], [1, 1]), "real numbers"),
        (lambda: SimplexQP(TRIANGLE * 1j, [1, 1]), "complex"),
        (lambda: SimplexQP(sparse.csr_array(TRIANGLE), [1, 1]), "toarray"),
        (lambda: OUTSIDE.certify(np.ones((3, 1))), "transposed"),
        (lambda: b_step(np.ones((5, 2)), TRIANGLE.T), "transposed"),
        (lambda: a_step(TRIANGLE, TRIANGLE, np.eye(3), 3), "numbered 0 to 2"),
        (lambda: a_step(TRIANGLE, TRIANGLE, np.eye(3), 0, alpha=-1), "alpha"),
        (lambda: a_step(TRIANGLE, TRIANGLE, np.eye(2), 0), "coefficients have shape"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([0, 0.3, 5]), st.booleans())
def test_a_step_minimises_the_whole_objective_over_one_archetype(seed, k, alpha, weighted):
    rng = np.random.default_rng(seed)
    X, archetypes = rng.normal(size=(12, 3)), 2 * rng.normal(size=(k, 3))
    W, j = rng.dirichlet(np.ones(k), 12), seed % k
    weights = rng.permutation(np.arange(12) % 4) if weighted else None
    qp = a_step(X, archetypes, W, j, alpha, sample_weight=weights)
    archetypes[j] = solve(qp, "active-set").weights[0] @ qp.points
    expected, least = oracles.best_archetype(X, archetypes, W, j, alpha, weights)
    np.testing.assert_allclose(archetypes[j], expected, atol=1e-4)
    assert oracles.objective(X, archetypes, W, alpha, weights) == pytest.approx(least, rel=1e-8)


def test_unused_archetype_aims_at_the_worst_sample():
    X = np.array([[0.0, 0], [1, 0], [5, 5]])
    qp = a_step(X, X[:2], np.tile([1.0, 0], (3, 1)), index=1)
    np.testing.assert_array_equal(qp.targets, [[5, 5]])
