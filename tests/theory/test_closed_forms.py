import numpy as np
import pytest
from scipy.integrate import quad

from aa_cvx import theory


@pytest.mark.parametrize("angle", [1e-3, 0.03, 0.5, 0.999, 1.0, 2.0, np.pi])
def test_sector_integral_matches_integration_over_the_cap(angle):
    def strip(t):  # The strip at x = cos t; a product of sines gives cos t − cos(θ/2) exactly.
        height = 2 * np.sin((angle / 2 + t) / 2) * np.sin((angle / 2 - t) / 2)
        return height**2 * 2 * np.sin(t) ** 2 / np.pi

    expected = quad(strip, 0, angle / 2, epsabs=0)[0]
    assert theory.sector_integral(angle) == pytest.approx(expected, rel=1e-10, abs=0)


def test_sector_integral_keeps_the_shape_and_refuses_degrees():
    assert theory.sector_integral([[0, np.pi]]) == pytest.approx(np.array([[0, 1 / 8]]))
    with pytest.raises(ValueError, match="radians"):
        theory.sector_integral(120)


def test_disk_optimum_has_the_known_values():
    known = [0.5, 0.25, 0.03481624, 0.00727693, 0.00205462, 0.00071638]
    assert [theory.disk_optimum(k) for k in range(1, 7)] == pytest.approx(known, abs=5e-9)


def test_large_alpha_bound_by_hand():
    assert theory.large_alpha_bound([[-3], [3]], 4, 16) == pytest.approx(8 * 2 / 2 * 3)
