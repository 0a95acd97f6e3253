"""The HTML reports of a fit and of a choice of k."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.description import (
    Block,
    Grid,
    Heading,
    Terms,
    Verdict,
)
from aa_cvx._util.text import listed
from aa_cvx.analysis import Bootstrap, Enrichment, Selection, Significance, describe
from aa_cvx.analysis.archetype_table import archetype_table
from aa_cvx.analysis.credit import who_solved
from aa_cvx.analysis.enrichment import enrichment as enrichment_of
from aa_cvx.analysis.metric import column_scale, completed, mixes_of
from aa_cvx.analysis.profiles import nearest_rows, telling_columns
from aa_cvx.analysis.sample import (
    Sample,
    archetype_names,
    as_names,
    column_names,
    require_results_of,
    warn_of_entry_weights,
)
from aa_cvx.analysis.significance import statistics_of
from aa_cvx.analysis.words import model_in_words, rows_left_out
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.model import Loss, RowLoss
from aa_cvx.plots.curves import CURVE_SIZE, plot_convergence, plot_selection
from aa_cvx.plots.html import PageBlock, as_warnings, described, page, picture
from aa_cvx.plots.meaning import plot_significance
from aa_cvx.plots.mixtures import plot_coefficients, plot_simplex, stack_size
from aa_cvx.plots.polytope import plot_polytope
from aa_cvx.plots.profiles import plot_profiles, profiles_size
from aa_cvx.plots.rows import as_labels, is_continuous
from aa_cvx.plots.style import DEFAULT_SIZE

_MOST_COLUMNS, _MOST_FINDINGS = 200, 10
_CELL_WITH_NAME = 0.13  # The inches of a profile's cell under an archetype's upright name.
_STRIP_SIZE = (6.8, 2.0)


def fit_report(
    model: ArchetypalAnalysis,
    X: Any,
    *,
    labels: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    entry_weight: ArrayLike | None = None,
    selection: Selection | None = None,
    bootstrap: Bootstrap | None = None,
    enrichment: Enrichment | None = None,
    significance: Significance | None = None,
    names: Sequence[str] | None = None,
    descriptions: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    row_names: Sequence[Any] | None = None,
    title: str = "Archetypal analysis",
    notes: Sequence[str] = (),
    left_out: Mapping[str, str] | None = None,
) -> str:
    """Write a fit as one HTML page, with each archetype in words, tables, plots and certificate.

    Parameters
    ----------
    model : ArchetypalAnalysis
        A fitted model.
    X : array-like or sparse matrix of shape (n, d)
        The data that it was fitted on.
    labels : array-like of shape (n,), optional
        Categories or numbers that colour the rows.
    sample_weight : array-like of shape (n,), optional
        The weights that it was fitted with.
    entry_weight : array-like that broadcasts to X, optional
        The entries' weights in the fit. They are needed only if they differ between rows.
    selection : Selection, optional
        The result of `select_k`, which adds a section.
    bootstrap : Bootstrap, optional
        The result of `bootstrap`, which adds a section.
    enrichment : Enrichment, optional
        The enrichment to show. By default, it is that of `labels`.
    significance : Significance, optional
        The result of `significance`, which adds a section.
    descriptions : sequence of str, optional
        The words for each archetype, in place of those of `aa_cvx.analysis.describe`.
    names, columns, row_names : sequence of str, optional
        The names of the archetypes (A1 to Ak by default), the columns (the model's) and the rows
        (a DataFrame's index, or positions counted from 0).
    title : str
        The page's title.
    notes : sequence of str
        Warnings to show in the summary.
    left_out : mapping of str to str, optional
        What the fit left out, such as ``{"Rows with gaps": "lines 4 and 9"}``. By default, the rows
        and columns of weight zero, and the peeled rows.

    Returns
    -------
    str
        A page with no scripts that loads nothing. Save it as UTF-8.
    """
    sample = Sample.of(X, sample_weight, model, entry_weight)
    warn_of_entry_weights(model, entry_weight)
    require_results_of(model, bootstrap=bootstrap, enrichment=enrichment, significance=significance)
    (n, d), k = sample.X.shape, len(model.archetypes_)
    names, columns = archetype_names(model, names), column_names(model, columns)
    if row_names is None and hasattr(X, "columns"):
        row_names = getattr(X, "index", None)
    row_names = as_names(row_names, n, "row_names", "rows") or range(n)
    X, shown = sample.X, telling_columns(sample, model.archetypes_, _MOST_COLUMNS)
    mixes = mixes_of(sample, model) if _lacks_rows(model, n) else np.asarray(model.coefficients_)
    whole = completed(sample, model, mixes).X
    shared: dict[str, Any] = {"sample_weight": sample.weights, "names": names}

    series = None if labels is None else as_labels(labels, n)
    observed = sample.well_observed().weights
    if enrichment is None and series is not None:
        weights: dict[str, Any] = {"sample_weight": observed, "entry_weight": model.column_weights_}
        enrichment = enrichment_of(whole, model, _as_feature(series), **weights)
    descriptions = as_names(descriptions, len(names), "descriptions", "archetypes") or describe(
        X, model, enrichment, sample_weight=sample.weights, columns=columns
    )
    if left_out is None:
        name_row = str if _lacks_rows(model, n) else row_names.__getitem__
        left_out = rows_left_out(model, sample.weights, name_row)
        if unused := [columns[j] for j in np.flatnonzero(np.isinf(column_scale(model)))]:
            left_out["Columns of weight zero"] = listed(unused, 60)
    summary: list[Block] = [
        Terms(list(zip(names, descriptions, strict=True))),
        *as_warnings(notes),
        *_summary(model, sample),
        _left_out(left_out),
    ]
    size = partial(profiles_size, names, [columns[j] for j in shown])
    nearest = nearest_rows(model, whole, 3, observed)
    archetypes: list[PageBlock] = [
        _archetype_table(model, sample, shown, names, columns),
        picture(
            partial(plot_profiles, model, X, columns=columns, **shared),
            size(),
            "Where each archetype ranks among the rows: 0 is the lowest, 100 the highest.",
            least_width=size(_CELL_WITH_NAME)[0],
        ),
        _usage_table(mixes, sample.weights, names, [[row_names[i] for i in r] for r in nearest]),
    ]
    shared["labels"] = labels
    filled = X if sample.gaps is None else np.where(sample.gaps, whole, X)
    rows = [
        picture(
            partial(plot_polytope, model, filled, bootstrap=bootstrap, columns=columns, **shared),
            DEFAULT_SIZE,
            "The rows and the outline of the archetypes"
            + (", seen along the two directions of most variance." if d > 2 else ".")
            + (" Gaps are filled in from the fit." if sample.gaps is not None else "")
            + (" Crosses are the bootstrap's archetypes." if bootstrap else ""),
        ),
        picture(
            partial(plot_simplex, model, mixes, **shared),
            DEFAULT_SIZE if k > 2 else _STRIP_SIZE,
            "Each row at its mix of the archetypes. A row at a corner is purely that archetype."
            + (" The dots' heights mean nothing." if k == 2 else ""),
        ),
        picture(
            partial(plot_coefficients, model, mixes, **shared),
            stack_size(series),
            "Each row as a bar, split into its shares of the archetypes.",
        ),
    ]
    blocks = [Heading("Summary"), *summary, Heading("Archetypes"), *archetypes]
    if enrichment is not None and enrichment.columns:
        enrichment = replace(enrichment, names=tuple(names))
        blocks += [Heading("Enrichment"), *described(enrichment, most=_MOST_FINDINGS)]
    blocks += [Heading("Rows"), *(rows if k > 1 else rows[:1])]  # One archetype has no mixes.
    if significance is not None:
        blocks += [Heading("Significance"), *_significance(significance)]
    if bootstrap is not None:
        blocks += [Heading("Uncertainty"), *_uncertainty(bootstrap, shown, names, columns)]
    if selection is not None:
        blocks += [Heading("Choice of k"), *_selection(selection)]
    blocks += [Heading("Certificate"), *_certificate(model)]
    lead = "An archetype is an extreme profile. Every row is described as a mix of the archetypes."
    return page(title, blocks, lead=lead)


def selection_report(
    selection: Selection, *, title: str = "How many archetypes?", notes: Sequence[str] = ()
) -> str:
    """Write the result of `select_k` as one HTML page.

    Parameters
    ----------
    selection : Selection
        The result of `select_k`.
    title : str
        The page's title.
    notes : sequence of str
        Warnings to show at the top.

    Returns
    -------
    str
        A page with no scripts that loads nothing. Save it as UTF-8.
    """
    return page(title, [Heading("Choice of k"), *as_warnings(notes), *_selection(selection)])


def _lacks_rows(model: ArchetypalAnalysis, n_rows: int) -> bool:
    coefficients = getattr(model, "coefficients_", None)
    return coefficients is None or len(coefficients) != n_rows


def _summary(model: ArchetypalAnalysis, sample: Sample) -> list[Block]:
    k, d = model.archetypes_.shape
    rows = "weighted rows" if np.ptp(sample.weights[sample.present]) else "rows"
    columns = "standardised columns" if model.standardize else "columns"
    return [
        f"With k = {k}, the archetypes explain {model.explained_variance_ratio_:z.1%} of the "
        f"variance of {len(sample.present):,} {rows} in {d:,} {columns}.",
        model_in_words(model),
        Verdict(str(model.certificate_), model.certificate_.ok),
    ]


def _as_feature(series: pd.Series) -> pd.Series:
    """Test as categories whatever the plots colour as categories, such as a few codes."""
    series = series if is_continuous(series) else series.astype("category")
    return series.rename("label" if series.name is None else series.name)


def _left_out(parts: Mapping[str, str]) -> Block:
    if not parts:
        return "Every row and column of the data was fitted."
    return Grid(["left out of the fit", "which"], list(parts.items()))


def _archetype_table(
    model: ArchetypalAnalysis, sample: Sample, shown: Indices, names: list[str], columns: list[str]
) -> Grid:
    archetypes, mean = model.archetypes_[:, shown], sample.moments.mean[shown]
    table = archetype_table(archetypes, names, [columns[j] for j in shown], mean=mean)
    caption = "The archetypes and the mean row, in the data's own units."
    if len(shown) < len(columns):
        caption += f" These are the {len(shown)} of {len(columns):,} columns that differ most."
    return replace(table, caption=caption)


def _usage_table(
    mixes: Floats, weights: Floats, names: list[str], nearest: list[list[Any]]
) -> Grid:
    shares = weights / weights.sum()
    leads = np.bincount(mixes.argmax(axis=1), shares, minlength=len(names))
    rows = [
        [name, f"{mean:.1%}", f"{lead:.1%}", "; ".join(map(str, close))]
        for name, mean, lead, close in zip(names, shares @ mixes, leads, nearest, strict=True)
    ]
    header = ["archetype", "mean coefficient", "rows where it is the largest", "nearest rows"]
    return Grid(header, rows, "How much each archetype is used, and the rows most like it.")


def _significance(result: Significance) -> list[PageBlock]:
    pictures = [
        picture(
            partial(plot_significance, result, variance=position > 0),
            CURVE_SIZE,
            f"{name}: the farther the line lies to the right of the bars, the less chance "
            "explains it.",
        )
        for position, name in enumerate(statistics_of(result))
    ]
    return [*described(result), *pictures]


def _uncertainty(
    result: Bootstrap, shown: Indices, names: list[str], columns: list[str]
) -> list[Block]:
    in_shown_columns = replace(
        result,
        archetypes=result.archetypes[:, shown],
        replicates=result.replicates[:, :, shown],
        names=tuple(names),
        columns=tuple(columns[j] for j in shown),
    )
    return described(in_shown_columns)


def _selection(selection: Selection) -> list[PageBlock]:
    verdict, *evidence = described(selection)
    caption = "Look for the k after which the held-out curve flattens."
    return [verdict, picture(partial(plot_selection, selection), CURVE_SIZE, caption), *evidence]


def _certificate(model: ArchetypalAnalysis) -> list[PageBlock]:
    """Give the certificate, any cross-check, the descent and the settings."""
    blocks: list[PageBlock] = [*described(model.certificate_)]
    if model.cross_check_ is not None:
        blocks += described(model.cross_check_)
    blocks.append(" ".join(who_solved(model)))
    if getattr(model, "history_", None):
        caption = (
            "The objective on the way to this fit, by solver. Descents that lost are left out."
        )
        blocks.append(picture(partial(plot_convergence, model), CURVE_SIZE, caption))
    return [*blocks, Grid(["setting", "value"], _settings(model))]


def _settings(model: ArchetypalAnalysis) -> list[list[str]]:
    """List the main settings, and any other that is not at its default."""

    def in_words(value: Any) -> str:
        is_plain = value is None or np.isscalar(value)
        if isinstance(value, Loss | RowLoss):
            return type(value).__name__
        return str(value) if is_plain else str(getattr(value, "name", "given"))

    defaults = ArchetypalAnalysis().get_params(deep=False)
    return [
        [name, in_words(value)]
        for name, value in model.get_params(deep=False).items()
        if name in ("n_archetypes", "alpha", "backend", "standardize", "random_state")
        or (name != "verbose" and in_words(value) != in_words(defaults.get(name)))
    ]
