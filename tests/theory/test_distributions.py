import numpy as np
import pytest

from aa_cvx import theory

SAMPLERS = [theory.sample_disk, theory.sample_normal, theory.sample_annulus, theory.sample_mixture]


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_seed_decides_the_sample(sampler):
    assert np.array_equal(sampler(5, 1), sampler(5, np.random.default_rng(1)))
    assert not np.array_equal(sampler(5, 1), sampler(5, 2))
    with pytest.raises(ValueError, match="n must be"):
        sampler(0)


def test_the_annulus_reads_50_as_a_variance():
    squared_radii = np.square(theory.sample_annulus(100_000, 0)).sum(axis=1)
    assert (squared_radii.mean(), squared_radii.var()) == pytest.approx((25, 50), rel=0.02)


def test_the_mixture_has_the_two_components():
    X = theory.sample_mixture(100_000, 0, second_variance=0.25)
    first = X.sum(axis=1) > -8
    assert first.mean() == pytest.approx(0.5, abs=0.01)
    for part, mean, variance in (X[first], 8, 9), (X[~first], -8, 0.25):
        assert part.mean(axis=0) == pytest.approx([mean] * 2, abs=0.05)
        assert part.var(axis=0) == pytest.approx([variance] * 2, rel=0.03)


@pytest.mark.parametrize(
    ("sampler", "rule"),
    [
        (theory.sample_disk, theory.disk_quadrature),
        (theory.sample_normal, theory.normal_quadrature),
        (theory.sample_annulus, theory.annulus_quadrature),
    ],
)
def test_quadrature_and_sampling_agree(sampler, rule):
    triangle = [[0.9, 0], [-0.2, 0.5], [0, -0.6]]
    sampled = theory.objective(sampler(200_000, 0), triangle)
    assert rule().objective(triangle) == pytest.approx(sampled, rel=0.01)


@pytest.mark.parametrize("k", [2, 3, 5, 8])
def test_quadrature_gives_the_disks_closed_form(k):
    value = theory.disk_quadrature().objective(theory.regular_polygon(k))
    assert value == pytest.approx(theory.disk_optimum(k), abs=1e-8)


@pytest.mark.parametrize(("alpha", "area", "value"), [(0.1, 39.048, 6.1136), (2, 1.700, 16.3078)])
def test_best_regular_triangle_of_the_normal_distribution(alpha, area, value):
    population = theory.normal_quadrature()
    triangle = theory.best_regular_polygon(population, 3, alpha)
    assert theory.polygon_area(triangle) == pytest.approx(area, rel=3e-4)
    assert population.objective(triangle, alpha=alpha) == pytest.approx(value, abs=1e-4)
