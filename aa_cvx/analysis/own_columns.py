"""A fit's archetypes in the table's own columns, even if the fit was of a prepared table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.errors import InputError
from aa_cvx._util.naming import component_names, feature_names
from aa_cvx.analysis.bootstrap import Bootstrap
from aa_cvx.analysis.enrichment import Enrichment, with_fitted
from aa_cvx.analysis.features import columns_of
from aa_cvx.analysis.fitted_features import fitted_among
from aa_cvx.analysis.sample import Sample, as_names, column_names
from aa_cvx.analysis.words import points_in_words
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.preparation import mean_row, rescaled, same_mixes


@dataclass(frozen=True, eq=False)
class OwnColumns:
    """A `model` with the rows X that it takes, and the `fitted` sample that they become.

    A caller that has the rows after the steps that keep the columns gives them as `rescaled_rows`.
    """

    model: ArchetypalAnalysis
    X: Any
    fitted: Sample
    given_names: Any
    rescaled_rows: Any = None

    def __post_init__(self) -> None:
        if self.model.preparation_ is None:
            return
        if (n := self.model.sparse_arch_coefficients_.shape[1]) != len(self.fitted.weights):
            raise InputError(
                f"This model's archetypes are mixes of the {n:,} rows of a prepared table, so X "
                "must be those rows. For others, pass what model.prepared(X) returns."
            )

    @cached_property
    def names(self) -> list[str]:
        """The columns' names."""
        if self.model.preparation_ is None:
            return column_names(self.model, self.given_names)
        d = self.model.n_features_in_
        stored = getattr(self.model, "feature_names_in_", feature_names(d))
        return as_names(self.given_names, d, "columns", "columns") or list(stored)

    @property
    def fitted_names(self) -> list[str]:
        """The names of the columns that were fitted."""
        steps = self.model.preparation_
        if steps is None or steps.axes is None:
            return self.names
        return component_names(len(steps.axes))

    @cached_property
    def sample(self) -> Sample:
        """The rows in their own units."""
        is_prepared = self.model.preparation_ is not None
        return Sample.of(self.X, self.fitted.weights) if is_prepared else self.fitted

    @property
    def archetypes(self) -> Floats:
        """The archetypes in those units."""
        steps = self.model.preparation_
        return self.model.archetypes_ if steps is None else steps.archetypes

    @property
    def mean(self) -> Floats:
        """The mean of the rows that were fitted, in those units."""
        steps = self.model.preparation_
        return self.model.mean_ if steps is None else steps.mean

    @cached_property
    def comparable(self) -> tuple[Sample, Floats]:
        """The rows and the archetypes after the steps that keep the columns.

        High and low are judged here, since a row's own size is what normalising sets aside.
        """
        steps = self.model.preparation_
        if steps is None or steps.axes is None:
            return self.fitted, self.model.archetypes_
        X = rescaled(steps, self.sample.X) if self.rescaled_rows is None else self.rescaled_rows
        counts = steps.axes.any(axis=0).astype(float)  # A column of weight zero is in no component.
        rows = Sample.of(X, self.fitted.weights, entry_weight=counts)
        fixed = None if self._fixed is None else rescaled(steps, self._fixed)
        return rows, self._mixed([self.model.sparse_arch_coefficients_], rows, fixed)[0]

    @property
    def judged_by(self) -> str:
        """What `comparable` holds, in words, if that is not the table itself."""
        steps = self.model.preparation_
        if steps is None:
            return ""
        if steps.log1p:
            return "the logarithms of the normalised rows" if steps.normalize else "the logarithms"
        return "the normalised rows" if steps.normalize else ""

    def with_fitted_features(self, tested: Enrichment, features: Any) -> Enrichment:
        """Mark the features that come from the table's own columns, which a preparation hides."""
        if self.model.preparation_ is None:
            return tested
        columns = list(columns_of(features, len(self.sample.weights), self.sample.present))
        marks = fitted_among(columns, features, self.sample, self.model)
        return with_fitted(tested, [column.name for column in compress(columns, marks)])

    def in_words(self, enrichment: Enrichment | None) -> list[str]:
        """Describe each archetype by the table's own columns, and by what is enriched near it."""
        rows, points = self.comparable
        return points_in_words(points, rows, self.names, enrichment)

    def intervals(self, bootstrap: Bootstrap) -> Bootstrap:
        """Return the bootstrap of the fit in the table's own units."""
        bootstrap = replace(bootstrap, columns=tuple(self.names))
        if self.model.preparation_ is None:
            return bootstrap
        replicates = self._mixed(bootstrap.arch_coefficients, self.sample, self._fixed)
        return replace(bootstrap, archetypes=self.archetypes, replicates=replicates)

    @property
    def _fixed(self) -> Floats | None:
        fixed = self.model.fixed_archetypes
        return None if fixed is None else self.archetypes[: len(np.atleast_2d(fixed))]

    def _mixed(self, fits: Any, rows: Sample, fixed: Floats | None) -> Floats:
        mean = mean_row(self.model, rows.X, rows.weights)
        return np.array([same_mixes(self.model, mixes, rows.X, mean, fixed) for mixes in fits])
