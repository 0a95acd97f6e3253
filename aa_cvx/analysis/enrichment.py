"""What sets the rows near each archetype apart from the rest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from aa_cvx._util.checks import Floats, Indices, as_flag, as_non_negative, as_positive
from aa_cvx._util.description import (
    Block,
    Described,
    Details,
    Grid,
    Verdict,
)
from aa_cvx._util.errors import InputError
from aa_cvx._util.text import counted, listed
from aa_cvx.analysis.features import Numbers, columns_of, require_same_order
from aa_cvx.analysis.fitted_features import fitted_among
from aa_cvx.analysis.profiles import distances_of_rows
from aa_cvx.analysis.sample import Sample, archetype_names, warn_of_entry_weights
from aa_cvx.analysis.two_groups import Groups
from aa_cvx.estimator import ArchetypalAnalysis

if TYPE_CHECKING:
    import pandas as pd

# The false discovery rate at which summaries call a feature enriched.
LEVEL = 0.05
_HEADER = ["archetype", "feature", "near", "rest", "effect"]


@dataclass(frozen=True, repr=False, eq=False)
class Enrichment(Described):
    """For each of k archetypes and m features, the rows near the archetype against the rest.

    A feature is a column of numbers, or one label of a column of labels.

    Attributes
    ----------
    effect : ndarray of shape (k, m)
        The chance that a near row is higher than another row, less the chance that it is lower.
        For a label that is its share of the near rows, less its share of the rest.
    p_value, q_value : ndarray of shape (k, m)
        The p-value of the test that the feature is higher, and that value after Benjamini and
        Hochberg's adjustment. For `fitted` features they only rank, and are adjusted apart.
    mean_near, mean_rest : ndarray of shape (k, m)
        The feature's means in the two groups; for a label, its shares of them.
    near : boolean ndarray of shape (k, n)
        The rows that count as near each archetype.
    columns : tuple of str
        The column that each feature comes from.
    labels : tuple of str or None
        Each feature's label, or None for numbers.
    untested : tuple of str
        The columns in which most labels are unique, such as names.
    archetypes : ndarray of shape (k, d)
        The model's archetypes.
    names : tuple of str
        The archetypes' names.
    fitted_columns : tuple of str
        The columns that were fitted, or from which the fitted ones were computed.
    """

    effect: Floats
    p_value: Floats
    q_value: Floats
    mean_near: Floats
    mean_rest: Floats
    near: NDArray[np.bool_]
    columns: tuple[str, ...]
    labels: tuple[str | None, ...]
    untested: tuple[str, ...]
    archetypes: Floats
    names: tuple[str, ...]
    fitted_columns: tuple[str, ...] = ()

    @property
    def fitted(self) -> NDArray[np.bool_]:
        """Mark the m features that the fit has seen. They stand out even in noise."""
        fitted = set(self.fitted_columns)
        return np.array([column in fitted for column in self.columns], dtype=bool)

    @property
    def features(self) -> tuple[str, ...]:
        """The m names: the column's for numbers, and ``column = label`` for labels."""
        return tuple(map(_feature_name, self.columns, self.labels))

    def to_frame(self, max_q: float = 1.0, *, means: bool = False) -> pd.DataFrame:
        """Return a row for each feature that is higher near an archetype, the surest first.

        Parameters
        ----------
        max_q : float
            Keep only the rows whose q-value is at most this, such as 0.05.
        means : bool
            Add the columns ``mean_near`` and ``mean_rest``.

        Returns
        -------
        pandas.DataFrame
            With the columns ``archetype``, ``feature``, ``effect``, ``p_value``, ``q_value`` and
            ``fitted``. Where that is true, the p- and q-values are a ranking and no evidence.
        """
        import pandas as pd

        found = _higher_features(self, self.q_value <= as_non_negative(max_q, "max_q"))
        pairs = np.repeat(range(len(found)), list(map(len, found))), np.concatenate(found)
        figures = ["effect", "p_value", "q_value", *["mean_near", "mean_rest"] * means]
        return pd.DataFrame(
            {
                "archetype": np.array(self.names, dtype=object)[pairs[0]],
                "feature": np.array(self.features, dtype=object)[pairs[1]],
                **{name: getattr(self, name)[pairs] for name in figures},
                "fitted": self.fitted[pairs[1]],
            }
        )

    def _blocks(self, most: int = 5) -> list[Block]:
        """Describe the `most` surest findings of each archetype, and rank the fitted features."""
        blocks = [] if self.fitted.size and self.fitted.all() else self._tests(most)
        if self.fitted_columns:
            ranked = enumerate(ranked_features(self))
            rows = [self._finding(a, j)[:-1] for a, features in ranked for j in features[:most]]
            caveat = (
                "These features are only ranked, and not tested. They were fitted, or the fitted "
                "columns were computed from them, so they differ near an archetype even in noise."
            )
            blocks += [caveat if blocks else Verdict(caveat, None), Grid(_HEADER, rows)]
        if self.untested:
            blocks.append(f"Not tested, since most labels are unique: {listed(self.untested)}.")
        return blocks

    def _tests(self, most: int) -> list[Block]:
        found = significant_features(self)
        rows = [self._finding(a, j) for a, features in enumerate(found) for j in features[:most]]
        counts = list(map(len, found))
        level = f"q ≤ {LEVEL} ({counted(int((~self.fitted).sum()), 'feature')} tested)"
        blocks: list[Block] = [Verdict(f"No feature is higher near an archetype at {level}.", None)]
        if rows:
            where = f"{np.count_nonzero(counts)} of the {len(counts)} archetypes"
            cut = f"These are the surest {len(rows):,} of {sum(counts):,} findings."
            blocks = [
                Verdict(f"Some feature is higher near {where} than in the rest, at {level}.", True),
                Grid([*_HEADER, "q"], rows, cut if len(rows) < sum(counts) else ""),
                Details([self._legend()]),
            ]
        return blocks

    def _finding(self, a: int, j: int) -> list[str]:
        style = ".4g" if self.labels[j] is None else ".0%"
        return [
            self.names[a],
            _feature_name(self.columns[j], self.labels[j]),
            format(self.mean_near[a, j], style),
            format(self.mean_rest[a, j], style),
            f"{self.effect[a, j]:.2f}",
            f"{self.q_value[a, j]:.2g}" if self.q_value[a, j] else "< 1e-300",
        ]

    def _legend(self) -> str:
        sizes = self.near.sum(axis=1)
        near = counted(sizes.max(), "row")
        if sizes.min() < sizes.max():
            near = f"{sizes.min():,} to {near}"
        return (
            f"The {near} nearest each archetype were compared with the rest. Each label of a "
            "column is one feature. Near and rest are a label's shares or a number's means. The "
            "effect runs from 0, no difference, to 1, no overlap, and q is the false discovery "
            "rate."
        )


def enrichment(
    X: Any,
    model: ArchetypalAnalysis,
    features: Any,
    *,
    share: float = 0.1,
    sample_weight: ArrayLike | None = None,
    entry_weight: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    feature_names: Sequence[str] | None = None,
    fitted: bool | None = None,
) -> Enrichment:
    """Find the features that are higher in the rows nearest each archetype than in the rest.

    Numbers get a one-sided rank-sum test, and each label that occurs twice or more a
    hypergeometric one. A row that lacks a feature is left out of that feature's test. Columns of
    nearly unique names are not tested, and rows with few observed values are absent.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n, d)
        Rows with the model's columns. They need not be those that it was fitted on.
    model : ArchetypalAnalysis
        A fitted model.
    features : DataFrame, Series, dict of columns, array-like, sparse matrix or AnnData
        With one row for each row of X, in its order. Text, booleans and categories are labels.
    share : float
        The share of the rows that count as near an archetype, by distance in the model's scale, or
        by its likelihood. Rows that tie with the last of them count too.
    sample_weight : array-like of shape (n,), optional
        Rows of weight zero are absent. Every other row is one observation, whatever its weight.
    entry_weight : array-like that broadcasts to X, optional
        Needed only if the model was fitted with weights that differ between rows.
    names, feature_names : sequence of str, optional
        The names of the archetypes (the model's by default) and of the columns of `features`.
    fitted : bool, optional
        Whether the columns of X are among the features, or were computed from them. Such features
        are only ranked. By default, each feature is judged by its name and its values.

    Returns
    -------
    Enrichment
    """
    sample = Sample.of(X, sample_weight, model, entry_weight).well_observed()
    warn_of_entry_weights(model, entry_weight)
    require_same_order(X, features)
    near, rows = _near_rows(sample, model, share), sample.present
    groups, contrasts, untested = Groups(near[:, rows].T), [], []
    columns: list[str] = []
    labels: list[str | None] = []
    given = list(columns_of(features, near.shape[1], rows, feature_names))
    for column in given:
        if isinstance(column, Numbers):
            contrasts.append(groups.rank_sum(column))
            labels.append(None)
        elif len(levels := column.groups()):
            contrasts.append(groups.hypergeometric(column, levels))
            labels += [column.levels[level] for level in levels]
        else:
            untested.append(column.name)
        columns += [column.name] * (len(labels) - len(columns))
    effect, p_value, *means = np.concatenate([np.empty((4, len(near), 0)), *contrasts], axis=2)
    if fitted is None:
        marks = fitted_among(given, features, sample, model)
    else:
        marks = np.full(len(given), as_flag(fitted, "fitted"))
    result = Enrichment(
        effect=effect,
        p_value=p_value,
        q_value=p_value,
        mean_near=means[0],
        mean_rest=means[1],
        near=near,
        columns=tuple(columns),
        labels=tuple(labels),
        untested=tuple(untested),
        archetypes=model.archetypes_.copy(),
        names=tuple(archetype_names(model, names)),
        fitted_columns=(),
    )
    return with_fitted(result, [column.name for column in compress(given, marks)])


def with_fitted(result: Enrichment, columns: Sequence[str]) -> Enrichment:
    """Count these columns as fitted too, and work out the q-values."""
    seen, p_value = {*result.fitted_columns, *columns}, result.p_value
    # The small p-values of fitted features would lower the bar for the others.
    is_fitted, q_value = np.array([name in seen for name in result.columns], bool), p_value.copy()
    for family in is_fitted, ~is_fitted:
        adjusted = stats.false_discovery_control(p_value[:, family].ravel())
        q_value[:, family] = adjusted.reshape(len(p_value), -1)
    fitted_columns = tuple(dict.fromkeys(compress(result.columns, is_fitted)))
    return replace(result, q_value=q_value, fitted_columns=fitted_columns)


def significant_features(result: Enrichment) -> list[Indices]:
    """Return, for each archetype, the positions of the findings, surest first."""
    return _higher_features(result, (result.q_value <= LEVEL) & ~result.fitted)


def ranked_features(result: Enrichment) -> list[Indices]:
    """Return, for each archetype, the positions of the fitted features higher near it, in order."""
    return _higher_features(result, result.fitted)


def _higher_features(result: Enrichment, among: NDArray[np.bool_]) -> list[Indices]:
    is_higher = (result.effect > 0) & among
    orders = np.lexsort((-result.effect, result.p_value))
    return [order[higher[order]] for order, higher in zip(orders, is_higher, strict=True)]


def _feature_name(column: str, label: str | None) -> str:
    return column if label is None else f"{column} = {label}" if column else label


def _near_rows(sample: Sample, model: ArchetypalAnalysis, share: float) -> NDArray[np.bool_]:
    if as_positive(share, "share") >= 1:
        raise InputError(f"share must be below 1, such as 0.1, but is {share!r}.")
    distances = distances_of_rows(sample, model)
    last = max(math.ceil(round(share * distances.shape[1], 6)) - 1, 0)
    # Splitting a tie by position would find whatever the table is sorted by.
    reach = np.partition(distances, last, axis=1)[:, [last]]
    near = np.zeros((len(distances), len(sample.weights)), dtype=bool)
    near[:, sample.present] = distances <= reach * (1 + 1e-12)
    return near
