"""The rows that an analysis or a plot works on, with their weights."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils.validation import check_array, check_is_fitted

from aa_cvx._util import naming
from aa_cvx._util.checks import (
    Floats,
    Indices,
    as_sample_weight,
    dense_floats,
    require_finite,
    unmasked,
)
from aa_cvx._util.errors import DataWarning, InputError, as_input_errors, warn
from aa_cvx._util.messages import parameter
from aa_cvx.data import is_dask
from aa_cvx.data.entry_weights import as_entry_weight, by_column_name, of_rows
from aa_cvx.data.local import filled_and_measured
from aa_cvx.data.missing import Gaps, find_gaps
from aa_cvx.data.units import Moments
from aa_cvx.preparation import require_unprepared

_BLOCK_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class Sample:
    """A dense or CSR matrix and a weight for each row. It is finite but for NaN at the `gaps`.

    `entry_weights` has the shape (1, d) or (n, d).
    """

    X: Any
    weights: Floats
    entry_weights: Floats | None = None
    gaps: Gaps | None = None

    @classmethod
    def of(
        cls,
        X: Any,
        sample_weight: ArrayLike | None,
        model: Any = None,
        entry_weight: ArrayLike | None = None,
        *,
        allow_gaps: bool = False,
    ) -> "Sample":
        """Check the data, and that it has the columns that `model` was fitted on.

        The model says whether there may be gaps, and gives its column weights as the default.
        """
        if hasattr(X, "archetypes_"):
            raise InputError(
                "X is a model. In significance, enrichment and describe the model comes second; in "
                "bootstrap and the plots it comes first."
            )
        require_unprepared(model)
        if is_dask(X):
            raise InputError(
                "The analyses and the plots need the rows in memory, and a Dask array may not "
                "fit. Pass X.compute(), or a sample such as X[::100].compute()."
            )
        X = unmasked(X)
        given_names = [str(name) for name in getattr(X, "columns", ())]
        fitted_names = getattr(model, "feature_names_in_", None)
        entry_weight = by_column_name(entry_weight, getattr(X, "columns", fitted_names))
        with as_input_errors():
            X = check_array(X, accept_sparse="csr", ensure_all_finite=False, input_name="X")
        if sparse.issparse(X):
            X = sparse.csr_array(X, copy=not X.has_canonical_format)
            X.sum_duplicates()
        if model is not None:
            _require_same_columns(model, X.shape[1], given_names)
            allow_gaps = model.missing == "model"
            if entry_weight is None:
                entry_weight = model.column_weights_
        weights = as_sample_weight(sample_weight, X.shape[0])
        weights = np.ones(X.shape[0]) if weights is None else weights
        gaps = find_gaps(X) if allow_gaps else None
        sample = cls(X, weights, as_entry_weight(entry_weight, X.shape, gaps), gaps)
        if gaps is None:
            _ = sample.moments  # Measuring refuses NaN and infinity.
        else:
            require_finite(np.where(gaps, 0, X), "X")
        return sample

    @cached_property
    def moments(self) -> Moments:
        """The columns' means and spreads, over their observed entries."""
        return filled_and_measured(self.X, self.weights, self.gaps)[1]

    @property
    def weighs_single_entries(self) -> bool:
        """Whether the entries' weights differ between rows."""
        return self.entry_weights is not None and len(self.entry_weights) > 1

    @property
    def present(self) -> Indices:
        """The rows that have a positive weight."""
        return np.flatnonzero(self.weights)

    def well_observed(self) -> "Sample":
        """Give no weight to the rows with under half as many observed values as the median row.

        The fit fills in the rest of such a row, and so may put it right on an archetype.
        """
        observed = np.ones((1, self.X.shape[1]), dtype=bool) if self.gaps is None else ~self.gaps
        if self.entry_weights is not None:
            observed = observed & (self.entry_weights > 0)
        if len(observed) == 1:
            return self
        counts = observed.sum(axis=1)
        usual = np.median(counts[(self.weights > 0) & (counts > 0)])
        return replace(self, weights=self.weights * (2 * counts >= usual))

    def dense(self, rows: Indices, columns: Indices | None = None) -> Floats:
        """Return these rows as an array, with all their columns or only some."""
        return dense_floats(self.X[rows] if columns is None else self.X[np.ix_(rows, columns)])

    def blocks(self, k: int) -> Iterator[tuple[Indices, Floats]]:
        """Yield the present rows' positions and values, in blocks with room for k more columns."""
        present, step = self.present, max(1, _BLOCK_VALUES // max(k, self.X.shape[1]))
        for rows in np.split(present, range(step, len(present), step)):
            yield rows, self.dense(rows)

    def take(self, rows: Indices) -> "Sample":
        """Keep these rows, which are distinct and in order."""
        if len(rows) == len(self.weights):
            return self
        entries = of_rows(self.entry_weights, rows), of_rows(self.gaps, rows)
        return Sample(self.X[rows], self.weights[rows], *entries)

    def shuffled(self, rng: np.random.Generator) -> "Sample":
        """Put each column in a random order of its own. Sparse data stays sparse if it can."""
        if self.gaps is not None or self.weighs_single_entries:
            return self._shuffled_around_gaps(rng)
        if not sparse.issparse(self.X):
            return replace(self, X=rng.permuted(self.X, axis=0))
        X = self.X.tocsc()
        places = [rng.choice(X.shape[0], count, replace=False) for count in np.diff(X.indptr)]
        X = sparse.csc_array((X.data, np.concatenate(places), X.indptr), shape=X.shape)
        return replace(self, X=X.tocsr())

    def _shuffled_around_gaps(self, rng: np.random.Generator) -> "Sample":
        """Move each value with its weight. What counts for nothing stays, so no row is emptied."""
        X, weights = self.dense(np.arange(len(self.weights))), self.entry_weights
        counts = ~np.isnan(X) & (True if weights is None else weights > 0)
        sources = np.indices(X.shape)[0]
        for column, counted in zip(sources.T, counts.T, strict=True):
            column[counted] = rng.permutation(column[counted])
        if weights is not None and len(weights) > 1:
            weights = np.take_along_axis(weights, sources, 0)
        return replace(self, X=np.take_along_axis(X, sources, 0), entry_weights=weights)


def lacks_entry_weights(model: Any, entry_weight: Any) -> bool:
    """Say whether the fit had weights on single entries, which the caller has not given again."""
    return entry_weight is None and model.weighs_single_entries_


def warn_of_entry_weights(model: Any, entry_weight: Any) -> None:
    """Say so if column weights have to stand in for those."""
    if lacks_entry_weights(model, entry_weight):
        warn(
            "This model was fitted with a weight on each entry, but keeps only each column's mean, "
            "so the rows are measured by those. Pass the rows' own entry_weight.",
            DataWarning,
        )


def archetype_names(model: Any, names: Any = None) -> list[str]:
    """Return the given names as text, or the model's own, or A1 to Ak."""
    check_is_fitted(model)
    k = len(model.archetypes_)
    return as_names(names, k, "names", "archetypes") or naming.archetype_names(k, model.names)


def column_names(model: Any, columns: Any = None) -> list[str]:
    """Return the given names as text, or the model's, or scikit-learn's x0, x1 and so on."""
    d = model.archetypes_.shape[1]
    columns = getattr(model, "feature_names_in_", None) if columns is None else columns
    return as_names(columns, d, "columns", "columns") or naming.feature_names(d)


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
            f"{parameter('X')} has {n_columns} columns, but the model was fitted on "
            f"{model.archetypes_.shape[1]}. Pass the columns that it was fitted on."
        )
    for name, fitted in zip(names, getattr(model, "feature_names_in_", ()), strict=False):
        if name != fitted:
            raise InputError(
                f"X has the column {name!r} where the model has {fitted!r}. "
                "Pass X[model.feature_names_in_]."
            )
