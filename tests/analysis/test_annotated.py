import numpy as np
import pytest
from scipy import sparse

from aa_cvx import InputError
from aa_cvx.analysis import enrichment, fit_anndata
from tests.planted import QUICK, fitted, planted

anndata = pytest.importorskip("anndata")


@pytest.fixture
def adata():
    X = planted(3, 6, n=50)[0]
    data = anndata.AnnData(sparse.csr_matrix(X), layers={"twice": 2 * X}, obsm={"X_pca": -X[:, :4]})
    data.obs["size"] = np.arange(50) % 3
    data.var_names = [*"abcdef"]
    return data


def test_blood_cells_archetypes_are_cell_types(tmp_path):
    cells = pytest.importorskip("scanpy").datasets.pbmc68k_reduced()
    model = fit_anndata(cells, 4, n_pcs=10)
    X = cells.obsm["X_pca"][:, :10]
    types = enrichment(X, model, cells.obs["bulk_labels"]).to_frame(1e-10).groupby("archetype")
    genes = enrichment(X, model, cells.raw).to_frame(1e-10).groupby("archetype").feature.agg(set)
    genes_of = {
        row.feature.partition(" = ")[2]: genes[row.Index] for row in types.first().itertuples()
    }
    markers = {"CD19+ B": "CD79A", "CD14+ Monocyte": "FCGR3A", "CD8+ Cytotoxic T": "CD3D"}
    assert all(gene in genes_of[kind] for kind, gene in markers.items())

    for genes in cells, cells.raw, cells[:, "CD79A"]:
        assert enrichment(X, model, genes).fitted.all()
    assert not enrichment(X, model, cells.obs["bulk_labels"]).fitted.any()
    assert not enrichment(X, model, anndata.AnnData(cells.X[::-1].copy())).fitted.any()

    cells.write_h5ad(tmp_path / "cells.h5ad")
    again = anndata.read_h5ad(tmp_path / "cells.h5ad")
    assert np.array_equal(again.obsm["X_archetypes"], model.coefficients_)
    assert np.array_equal(again.uns["archetypes"]["archetypes"], model.archetypes_)
    assert again.obs["archetypes"].tolist() == [f"A{a + 1}" for a in model.labels_]
    assert again.uns["archetypes"]["params"]["n_pcs"] == 10


@pytest.mark.parametrize(
    ("choice", "factor", "width"),
    [({}, -1, 4), ({"n_pcs": 2}, -1, 2), ({"use_rep": "X"}, 1, 6), ({"layer": "twice"}, 2, 6)],
)
def test_the_chosen_matrix_is_fitted(adata, choice, factor, width):
    model = fit_anndata(adata, 3, sample_weight="size", **choice, **QUICK)
    expected = fitted(factor * adata.X.toarray()[:, :width], 3, adata.obs["size"])
    np.testing.assert_allclose(model.archetypes_, expected.archetypes_, atol=1e-2)


def test_a_copy_of_a_backed_file_with_objects_among_the_settings(adata, tmp_path):
    adata.write_h5ad(tmp_path / "in.h5ad")
    backed = anndata.read_h5ad(tmp_path / "in.h5ad", backed="r")
    odd = {"random_state": np.random.default_rng(0), "penalty": lambda a, j: 0 * a[0], "n_init": 1}
    result = fit_anndata(backed, 2, use_rep="X", key_added="two", copy=True, **odd)
    assert "two" not in {*backed.uns, *backed.obs}
    result.write_h5ad(tmp_path / "out.h5ad")
    again = anndata.read_h5ad(tmp_path / "out.h5ad")
    assert again.obsm["X_two"].shape == (50, 2)
    assert again.uns["two"]["var_names"].tolist() == [*"abcdef"]


def test_views_and_backed_files_give_the_same_results(adata, tmp_path):
    adata.raw = adata
    adata.write_h5ad(tmp_path / "in.h5ad")
    backed, view = anndata.read_h5ad(tmp_path / "in.h5ad", backed="r"), adata[:30]
    with pytest.warns(anndata.ImplicitModificationWarning):
        model = fit_anndata(view, 3, **QUICK)
    assert np.array_equal(view.obsm["X_archetypes"], model.coefficients_)
    assert "archetypes" not in {*adata.uns, *adata.obs}
    with pytest.raises(InputError, match="to_memory"):
        fit_anndata(backed[:30], 3)
    X = adata.obsm["X_pca"]
    for features in backed, backed.raw, backed.X:
        assert np.array_equal(
            enrichment(X, model, features).p_value, enrichment(X, model, adata).p_value
        )
    with pytest.raises(InputError, match="several tables"):
        enrichment(adata, model, adata.obs)
    with pytest.raises(InputError, match="fit_anndata"):
        fitted(adata, 3)


def test_a_layer_or_a_column_of_var_can_weigh_the_entries(adata):
    adata.var["say"], adata.layers["trust"] = np.arange(6), sparse.csr_matrix(abs(adata.X))
    for name, weights in ("say", np.arange(6)), ("trust", abs(adata.X.toarray())):
        model = fit_anndata(adata, 2, use_rep="X", entry_weight=name, **QUICK)
        assert model.column_weights_ == pytest.approx(np.atleast_2d(weights).mean(axis=0))
    assert "a weight on each entry" in adata.uns["archetypes"]["model"]


@pytest.mark.parametrize(
    ("choice", "cause"),
    [
        ({"layer": "counts"}, "It has twice"),
        ({"use_rep": "X_umap"}, "It has X_pca"),
        ({"use_rep": "X_pca", "layer": "twice"}, "only one"),
        ({"n_pcs": 9}, "has 4 columns"),
        ({"n_pcs": 2, "layer": "twice"}, "only to obsm"),
        ({"sample_weight": "mass"}, "It has size"),
        ({"entry_weight": "twice"}, "weights of genes"),
        ({"key_added": "a/b"}, "slash"),
    ],
)
def test_bad_input_names_its_cause_and_stores_nothing(adata, choice, cause):
    with pytest.raises(InputError, match=cause):
        fit_anndata(adata, **choice)
    assert not adata.uns
