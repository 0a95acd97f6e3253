"""A fit of an AnnData, with the results stored where scanpy's tools put theirs."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aa_cvx._util.checks import as_count, as_flag, dense
from aa_cvx._util.errors import InputError
from aa_cvx._util.text import listed
from aa_cvx.analysis.features import matrix_of
from aa_cvx.analysis.sample import archetype_names
from aa_cvx.analysis.words import model_in_words
from aa_cvx.estimator import ArchetypalAnalysis


def fit_anndata(
    adata: Any,
    n_archetypes: int = 3,
    *,
    use_rep: str | None = None,
    layer: str | None = None,
    n_pcs: int | None = None,
    sample_weight: str | ArrayLike | None = None,
    entry_weight: str | ArrayLike | None = None,
    key_added: str = "archetypes",
    copy: bool = False,
    random_state: Any = 0,
    **options: Any,
) -> Any:
    """Fit the cells of an AnnData, and store the results in it. They survive ``write_h5ad``.

    With the default key, ``obsm["X_archetypes"]`` gets the (n, k) coefficients,
    ``obs["archetypes"]`` each cell's main archetype, and ``uns["archetypes"]`` the archetypes,
    the figures of the fit and its settings.

    Parameters
    ----------
    adata : anndata.AnnData
        The cells to fit.
    n_archetypes : int
        The number k of archetypes.
    use_rep : str, optional
        A key of ``obsm``, or ``"X"``. By default ``"X_pca"`` if there is one, and else ``"X"``.
    layer : str, optional
        A layer to fit instead. Sparse matrices stay sparse.
    n_pcs : int, optional
        Fit only so many leading columns of the entry of ``obsm``.
    sample_weight : str or array-like of shape (n,), optional
        The cells' weights, or the column of ``obs`` that holds them.
    entry_weight : str or array-like that broadcasts to the fitted matrix, optional
        The entries' weights, or the layer or the column of ``var`` that holds them.
    key_added : str
        The name under which the results are stored.
    copy : bool
        Store the results in a copy, and leave `adata` as it is.
    random_state : int, numpy.random.Generator, numpy.random.RandomState or None
        As for `ArchetypalAnalysis`, but 0 by default.
    **options
        Passed to `ArchetypalAnalysis`.

    Returns
    -------
    ArchetypalAnalysis or anndata.AnnData
        The fitted model, or with ``copy=True`` the copy.
    """
    import pandas as pd

    if not hasattr(adata, "obsm"):
        raise InputError(
            f"adata must be an AnnData, but is a {type(adata).__name__}. "
            "Fit other tables with ArchetypalAnalysis."
        )
    if not isinstance(key_added, str) or not key_added or "/" in key_added:
        raise InputError(f"key_added must be a name without a slash, but is {key_added!r}.")
    if use_rep is None:
        use_rep = "X_pca" if layer is None and "X_pca" in adata.obsm else "X"
    copy, X = as_flag(copy, "copy"), _representation(adata, use_rep, layer, n_pcs)
    if adata.isbacked and adata.is_view and not copy:
        raise InputError(
            "A view of a backed AnnData cannot store results. Pass adata.to_memory(), or copy=True."
        )
    if isinstance(sample_weight, str):
        sample_weight = adata.obs[_known(sample_weight, adata.obs.columns, "obs")]
    if isinstance(entry_weight, str):
        entry_weight = _named_weights(adata, entry_weight, use_rep)
    model = ArchetypalAnalysis(n_archetypes, random_state=random_state, **options)
    model.fit(X, sample_weight=sample_weight, entry_weight=entry_weight)

    if copy:
        adata = adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    names = archetype_names(model)
    settings = {"use_rep": use_rep, "layer": layer, "n_pcs": n_pcs, **model.get_params(deep=False)}
    adata.obsm[f"X_{key_added}"] = np.array(model.coefficients_)
    adata.obs[key_added] = pd.Categorical.from_codes(np.asarray(model.labels_), names)
    adata.uns[key_added] = {
        "archetypes": model.archetypes_.copy(),
        "names": np.array(names, dtype=object),
        "model": model_in_words(model),
        "objective": model.objective_,
        "explained_variance_ratio": model.explained_variance_ratio_,
        "converged": model.converged_,
        "certificate": str(model.certificate_),
        # An h5ad file cannot hold functions or other objects.
        "params": {name: value for name, value in settings.items() if np.isscalar(value)},
    }
    if use_rep == "X":  # The genes may be filtered later, and uns is not filtered with them.
        adata.uns[key_added]["var_names"] = adata.var_names.to_numpy(dtype=object)
    return adata if copy else model


def _representation(adata: Any, use_rep: str, layer: str | None, n_pcs: int | None) -> Any:
    if use_rep == "X":
        if n_pcs is not None:
            raise InputError("n_pcs applies only to obsm. Run scanpy.pp.pca first, or drop n_pcs.")
        return matrix_of(adata, None if layer is None else _known(layer, adata.layers, "layers"))
    if layer is not None:
        raise InputError("use_rep and layer each name the data to fit. Give only one.")
    X = adata.obsm[_known(use_rep, adata.obsm, "obsm")]
    if n_pcs is None:
        return X
    if as_count(n_pcs, "n_pcs") > X.shape[1]:
        raise InputError(f"n_pcs is {n_pcs}, but obsm[{use_rep!r}] has {X.shape[1]} columns.")
    return getattr(X, "iloc", X)[:, :n_pcs]


def _named_weights(adata: Any, name: str, use_rep: str) -> Any:
    if use_rep != "X":
        raise InputError(
            f"entry_weight names weights of genes, but obsm[{use_rep!r}] is fitted. Give an array, "
            "or fit the genes with use_rep='X'."
        )
    if name in adata.var.columns:
        return adata.var[name]
    return dense(adata.layers[_known(name, adata.layers, "var or in adata.layers")])


def _known(key: str, keys: Any, place: str) -> str:
    if key not in keys:
        raise InputError(f"{key!r} is not in adata.{place}. It has {listed(list(keys)) or 'none'}.")
    return key
