"""Metacells: small groups of similar cells, found as the archetypes of a neighbour kernel.

This is the model of SEACells (Persad and others, 2023), with one more archetype that is fixed at
the origin. Without that one, the exact solution turns an archetype into a background, which
captures a large share of the cells.

Usage: python examples/metacells.py [CELLS.h5ad METACELLS.h5ad]

The first file needs counts in X, and principal components in obsm["X_pca"]. Without files, the
example takes 700 blood cells that come with scanpy.
"""

import sys

import numpy as np
from scipy import sparse
from sklearn.neighbors import KNeighborsClassifier, kneighbors_graph

from aa_cvx import ArchetypalAnalysis

CELLS_IN_A_METACELL = 75


def neighbour_kernel(points, n_neighbours=14):
    """Return the sparse similarities exp(−‖x − y‖² / (σ_x σ_y)) between neighbouring points.

    σ is the distance to a point's middle neighbour, so dense and thin regions count alike.
    """
    distances = kneighbors_graph(points, n_neighbours, mode="distance")
    widths = np.median(distances.data.reshape(-1, n_neighbours), axis=1)
    rows, columns = np.repeat(np.arange(len(widths)), n_neighbours), distances.indices
    scales = np.maximum(widths[rows] * widths[columns], 1e-300)  # Copies of a cell have no width.
    kernel = sparse.csr_array(
        (np.exp(-(distances.data**2) / scales), (rows, columns)), distances.shape
    )
    return kernel.maximum(kernel.T) + sparse.eye_array(len(widths), format="csr")


def fitted(kernel, n_metacells, n_init=1):
    """Fit the kernel's rows. The first archetype is the origin."""
    return ArchetypalAnalysis(
        n_metacells + 1,
        fixed_archetypes=np.zeros((1, kernel.shape[1])),
        backend="active-set",
        n_init=n_init,
        tol=1e-4,
        random_state=0,
    ).fit(kernel)


def groups_of(model, points):
    """Give each cell its main archetype. One that is wholly at the origin follows its neighbour."""
    weights = model.coefficients_[:, 1:]
    groups, has_one = weights.argmax(axis=1), weights.any(axis=1)
    if not has_one.all():
        nearest = KNeighborsClassifier(1).fit(points[has_one], groups[has_one])
        groups[~has_one] = nearest.predict(points[~has_one])
    return groups


def metacells(adata, n_metacells):
    """Put each cell's group into obs["metacell"]. Return the groups' summed counts, and the fit."""
    from anndata import AnnData

    points = np.asarray(adata.obsm["X_pca"])
    model = fitted(neighbour_kernel(points), n_metacells)
    _, groups, sizes = np.unique(groups_of(model, points), return_inverse=True, return_counts=True)
    members = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    summed = AnnData(members @ adata.X, var=adata.var.copy())
    summed.obs_names = [f"M{number}" for number in range(1, len(sizes) + 1)]
    summed.obs["n_cells"] = sizes
    adata.obs["metacell"] = summed.obs_names[groups].astype("category")
    return summed, model


def blood_cells():
    """Return scanpy's sample with counts. It stores their logarithms, for 10,000 in each cell."""
    import scanpy as sc

    adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    adata.X = np.rint(np.expm1(adata.X.toarray()) * adata.obs[["n_counts"]].to_numpy() / 10_000)
    return adata


def main(paths=()):
    from anndata import read_h5ad

    if len(paths) not in (0, 2):
        raise SystemExit("Give two files, to read the cells and to write the metacells, or none.")
    adata = read_h5ad(paths[0]) if paths else blood_cells()
    if "X_pca" not in adata.obsm:
        raise SystemExit(f"{paths[0]} has no obsm['X_pca']. Run scanpy.pp.pca on it first.")
    summed, model = metacells(adata, max(adata.n_obs // CELLS_IN_A_METACELL, 2))
    sizes = summed.obs["n_cells"]
    print(f"{adata.n_obs:,} cells form {summed.n_obs} metacells of {sizes.min()} to {sizes.max()}.")
    print(model.certificate_)
    if paths:
        summed.uns["cells"] = adata.obs[["metacell"]]
        summed.write_h5ad(paths[1])
    return adata, summed


if __name__ == "__main__":
    main(sys.argv[1:])
