import numpy as np
import pytest

from aa_cvx import SimplexQP, solve
from tests.problems import seeded_problems

TRIANGLE = SimplexQP([[0, 0], [2, 0], [0, 2]], [2, 2])


def test_a_table_worked_by_hand():
    table = TRIANGLE.kkt([0, 0.5, 0.5])
    np.testing.assert_allclose(table.gradient, [[0, -4, -4]], atol=1e-14)
    np.testing.assert_allclose(table.multipliers, [[4, 0, 0]], atol=1e-14)
    np.testing.assert_allclose(table.sum_multiplier, [4])
    assert table.active.tolist() == [[True, False, False]]
    assert table.ok
    assert "conditions hold" in str(table)


def test_wrong_weights_break_complementarity():
    table = TRIANGLE.kkt([0.5, 0.5, 0])
    np.testing.assert_allclose(table.complementarity, [[4, 2, 0]], atol=1e-14)
    np.testing.assert_allclose(table.certificate.gap, [6])
    assert not table.ok
    assert "conditions fail" in str(table)


@pytest.mark.parametrize("weights", [[-1, 1, 1], [np.nan, 0.5, 0.5], [np.inf, 0, 0]])
def test_infeasible_weights_fail_and_still_print(weights):
    assert "conditions fail" in str(TRIANGLE.kkt(weights))


@pytest.mark.parametrize(("q", "d", "m"), [(4, 13, 6), (60, 3, 1), (9, 2, 5), (5, 100, 2)])
@pytest.mark.parametrize("copies", [1, 2])
def test_the_multipliers_are_cvxpys_duals(q, d, m, copies):
    rng = np.random.default_rng(0)
    points = np.tile(rng.normal(size=(q, d)), (copies, 1))
    qp = SimplexQP(points + 3, 8 * rng.normal(size=(m, d)))  # The origin matters to one of them.
    problem, _ = qp.to_cvxpy()
    problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    signs, sums = problem.constraints
    table = qp.kkt(solve(qp, "active-set").weights)
    assert table.ok
    assert table.multipliers.max() > 0.1
    np.testing.assert_allclose(table.multipliers, signs.dual_value, atol=1e-5)
    np.testing.assert_allclose(table.sum_multiplier, sums.dual_value, atol=1e-5)


def test_a_shift_costs_the_multipliers_no_digits():
    shifted = SimplexQP(TRIANGLE.points + 1e8, TRIANGLE.targets + 1e8)
    np.testing.assert_allclose(shifted.kkt([0, 0.5, 0.5]).multipliers, [[4, 0, 0]], atol=1e-12)


def test_a_long_table_prints_the_support_and_the_point_that_should_enter():
    qp = SimplexQP(np.arange(500.0)[:, None], [1000.0])
    shown = [line.split()[0] for line in str(qp.kkt(np.eye(500)[7])).splitlines() if line]
    assert {"7", "499"} <= set(shown)
    assert len(shown) < 20


def test_the_frame_has_a_row_for_each_target_and_point():
    qp = seeded_problems()["wine B-step"]
    table = qp.kkt(np.full(qp.shape, 0.25))
    frame = table.to_frame()
    assert frame.loc[(5, 2), "multiplier"] == table.multipliers[5, 2]
    np.testing.assert_allclose(
        frame["complementarity"].groupby("target").sum(), table.certificate.gap
    )
    assert "of the 40 targets" in str(table)
