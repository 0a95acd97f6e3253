"""The paper's metrics, closed forms and distributions, and studies of α and of consistency."""

from aa_cvx.theory.closed_forms import disk_optimum, large_alpha_bound, sector_integral
from aa_cvx.theory.consistency import ConsistencyStudy, consistency_study
from aa_cvx.theory.geometry import extreme_points, polygon_angles, polygon_area, regular_polygon
from aa_cvx.theory.metrics import (
    bottleneck_distance,
    hausdorff_distance,
    objective,
    variance,
)
from aa_cvx.theory.path import AlphaPath, alpha_path
from aa_cvx.theory.planar import PlanarOptimum, planar_optimum
from aa_cvx.theory.quadrature import (
    Quadrature,
    annulus_quadrature,
    best_regular_polygon,
    disk_quadrature,
    normal_quadrature,
)
from aa_cvx.theory.samplers import sample_annulus, sample_disk, sample_mixture, sample_normal

__all__ = [
    "AlphaPath",
    "ConsistencyStudy",
    "PlanarOptimum",
    "Quadrature",
    "alpha_path",
    "annulus_quadrature",
    "best_regular_polygon",
    "bottleneck_distance",
    "consistency_study",
    "disk_optimum",
    "disk_quadrature",
    "extreme_points",
    "hausdorff_distance",
    "large_alpha_bound",
    "normal_quadrature",
    "objective",
    "planar_optimum",
    "polygon_angles",
    "polygon_area",
    "regular_polygon",
    "sample_annulus",
    "sample_disk",
    "sample_mixture",
    "sample_normal",
    "sector_integral",
    "variance",
]
