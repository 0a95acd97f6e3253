import numpy as np
import pytest

from aa_cvx.theory import bottleneck_distance
from examples import kernel_archetypes, metacells, robust_fits, wine_blends


def test_kernel_archetypes_find_the_inner_cluster():
    plain, mapped_back = kernel_archetypes.main()
    assert bottleneck_distance(mapped_back, kernel_archetypes.CENTRES) < 0.3
    assert np.linalg.norm(plain, axis=1).min() > 2


def test_wine_blends_meet_limits_that_the_plain_fit_breaks():
    plain, limited = wine_blends.main()
    assert np.abs(plain.archetypes_[:, wine_blends.ALCOHOL] - 13).max() > 1
    assert np.abs(limited.archetypes_[:, wine_blends.ALCOHOL] - 13).max() == pytest.approx(0.5)
    assert limited.archetypes_[:, wine_blends.MALIC_ACID].max() <= 3 + 1e-7


def test_robust_study_shows_what_the_docs_say(tmp_path, capsys):
    robust_fits.main(tmp_path / "figure.png", seeds=[0])
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()]
    wide, flat, impure = np.array([float(row[2]) for row in rows]).reshape(3, 4)
    assert (wide[1:3] < wide[0] / 2).all()
    assert flat[2] < flat[0] / 10 < flat[1]
    assert impure[2] < impure[0] / 2
    assert (tmp_path / "figure.png").stat().st_size > 0


def test_metacells_sum_the_counts_of_cells_that_mostly_share_a_type(tmp_path):
    anndata = pytest.importorskip("anndata")
    pytest.importorskip("scanpy")
    paths = tmp_path / "cells.h5ad", tmp_path / "metacells.h5ad"
    metacells.blood_cells().write_h5ad(paths[0])
    cells, _ = metacells.main(paths)
    summed, groups = anndata.read_h5ad(paths[1]), cells.obs["metacell"]
    assert list(summed.uns["cells"]["metacell"]) == list(groups)
    expected = cells.to_df().groupby(groups, observed=True).sum().loc[summed.obs_names]
    np.testing.assert_allclose(summed.X, expected)
    assert summed.obs["n_cells"].max() < cells.n_obs / 4  # None is a background.
    types = cells.obs.groupby("metacell", observed=True)["bulk_labels"].value_counts()
    assert types.groupby("metacell", observed=True).max().sum() > 0.7 * cells.n_obs


def test_the_neighbour_kernel_is_symmetric_and_takes_copies_of_a_cell():
    points = np.random.default_rng(0).normal(size=(60, 3))
    points[:20] = points[0]
    kernel = metacells.neighbour_kernel(points).toarray()
    assert np.array_equal(kernel, kernel.T)
    assert (kernel.diagonal() == 1).all()
    assert kernel.min() == 0
    assert kernel.max() == 1
