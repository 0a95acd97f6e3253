"""The rows that an analysis or a plot works on, with their weights."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils.validation import check_array, check_is_fitted

from aa_cvx._util.checks import Floats, Indices, as_sample_weight, unmasked
from aa_cvx._util.errors import InputError, as_input_errors
from aa_cvx.data import is_dask
from aa_cvx.data.local import measure
from aa_cvx.data.units import Moments
from aa_cvx.files import results

_BLOCK_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class Sample:
    """A finite dense or CSR matrix, a weight for each row, and the columns' moments."""

    X: Any
    weights: Floats
    moments: Moments

    @classmethod
    def of(cls, X: Any, sample_weight: ArrayLike | None, model: Any = None) -> "Sample":
        """Check the data, and that it has the columns that `model` was fitted on."""
        if hasattr(X, "archetypes_"):
            raise InputError(
                "X is a model. In significance, enrichment and describe the model comes second; in "
                "bootstrap and the plots it comes first."
            )
        if is_dask(X):
            raise InputError(
                "The analyses and the plots need the rows in memory, and a Dask array may not "
                "fit. Pass X.compute(), or a sample such as X[::100].compute()."
            )
        X = unmasked(X)
        given_names = [str(name) for name in getattr(X, "columns", ())]
        with as_input_errors():
            X = check_array(X, accept_sparse="csr", ensure_all_finite=False, input_name="X")
        if sparse.issparse(X):
            X = sparse.csr_array(X, copy=not X.has_canonical_format)
            X.sum_duplicates()
        if model is not None:
            _require_same_columns(model, X.shape[1], given_names)
        weights = as_sample_weight(sample_weight, X.shape[0])
        weights = np.ones(X.shape[0]) if weights is None else weights
        return cls(X, weights, measure(X, weights))

    @property
    def present(self) -> Indices:
        """The rows that have a positive weight."""
        return np.flatnonzero(self.weights)

    def dense(self, rows: Indices, columns: Indices | None = None) -> Floats:
        """Return these rows as an array, with all their columns or only some."""
        part = self.X[rows] if columns is None else self.X[np.ix_(rows, columns)]
        return np.asarray(part.toarray() if sparse.issparse(part) else part, dtype=np.float64)

    def scaled_blocks(self, model: Any) -> Iterator[tuple[Indices, Floats]]:
        """Yield blocks of the present rows: their positions, and them in the model's scale."""
        present, step = self.present, max(1, _BLOCK_VALUES // max(model.archetypes_.shape))
        for rows in np.split(present, range(step, len(present), step)):
            yield rows, scaled(self.dense(rows), model)

    def without_absent_rows(self) -> "Sample":
        """Drop the rows of weight zero."""
        rows = self.present
        if len(rows) == len(self.weights):
            return self
        return replace(self, X=self.X[rows], weights=self.weights[rows])

    def shuffled(self, rng: np.random.Generator) -> "Sample":
        """Put each column in a random order of its own. Sparse data stays sparse."""
        if not sparse.issparse(self.X):
            return Sample.of(rng.permuted(self.X, axis=0), self.weights)
        X = self.X.tocsc()
        places = [rng.choice(X.shape[0], count, replace=False) for count in np.diff(X.indptr)]
        X = sparse.csc_array((X.data, np.concatenate(places), X.indptr), shape=X.shape)
        return Sample.of(X, self.weights)


def scaled(points: Floats, model: Any) -> Floats:
    """Take points from the data's units to those in which the model measures distances."""
    return (points - model.mean_) / model.scale_


def archetype_names(model: Any, names: Any = None) -> list[str]:
    """Return the given names as text, or A1 to Ak."""
    check_is_fitted(model)
    k = len(model.archetypes_)
    return as_names(names, k, "names", "archetypes") or results.archetype_names(k)


def column_names(model: Any, columns: Any = None) -> list[str]:
    """Return the given names as text, or the model's, or scikit-learn's x0, x1 and so on."""
    d = model.archetypes_.shape[1]
    columns = getattr(model, "feature_names_in_", None) if columns is None else columns
    return as_names(columns, d, "columns", "columns") or [f"x{j}" for j in range(d)]


def as_names(names: Any, count: int, argument: str, things: str) -> list[str]:
    """Return `count` names as text, or none if none were given."""
    if names is None:
        return []
    texts = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(texts) != count:
        raise InputError(
            f"{argument} has {len(texts)} entries; give one for each of the {count} {things}."
        )
    return texts


def require_results_of(model: Any, **results: Any) -> None:
    """Refuse to show another fit's bootstrap, enrichment or significance. None passes."""
    for name, result in results.items():
        is_one = type(result).__name__ == name.capitalize()
        if result is None or (is_one and np.array_equal(result.archetypes, model.archetypes_)):
            continue
        raise InputError(f"{name} does not belong to this fit; pass what {name}() gives for it.")


def _require_same_columns(model: Any, n_columns: int, names: list[str]) -> None:
    check_is_fitted(model)
    if n_columns != model.archetypes_.shape[1]:
        raise InputError(
            f"X has {n_columns} columns, but the model was fitted on "
            f"{model.archetypes_.shape[1]}. Pass the columns that it was fitted on."
        )
    for name, fitted in zip(names, getattr(model, "feature_names_in_", ()), strict=False):
        if name != fitted:
            raise InputError(
                f"X has the column {name!r} where the model has {fitted!r}. "
                "Pass X[model.feature_names_in_]."
            )
