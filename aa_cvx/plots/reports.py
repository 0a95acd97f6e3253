"""The HTML reports of a fit and of a choice of k."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from aa_cvx._util.checks import Indices
from aa_cvx._util.description import (
    Block,
    Grid,
    Heading,
    Terms,
    Verdict,
)
from aa_cvx._util.errors import InputError
from aa_cvx._util.text import counted, listed
from aa_cvx.analysis import Bootstrap, Enrichment, Selection, Significance
from aa_cvx.analysis.archetype_table import archetype_table
from aa_cvx.analysis.credit import who_solved
from aa_cvx.analysis.enrichment import enrichment as enrichment_of
from aa_cvx.analysis.features import as_categories, require_same_order
from aa_cvx.analysis.metric import column_scale, completed, mixes_of
from aa_cvx.analysis.own_columns import OwnColumns
from aa_cvx.analysis.profiles import nearest_rows, telling_columns
from aa_cvx.analysis.sample import (
    Sample,
    archetype_names,
    as_names,
    require_results_of,
    warn_of_entry_weights,
)
from aa_cvx.analysis.significance import statistics_of
from aa_cvx.analysis.words import model_in_words, rows_left_out
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.model import Loss, RowLoss
from aa_cvx.plots.blocks import Beside, PageBlock, picture
from aa_cvx.plots.curves import CURVE_SIZE, plot_convergence, plot_selection
from aa_cvx.plots.html import as_list, as_warnings, data_section, described, page
from aa_cvx.plots.maps import archetype_maps
from aa_cvx.plots.meaning import plot_significance
from aa_cvx.plots.mixtures import plot_coefficients, stack_size
from aa_cvx.plots.profiles import draw_profiles, profiles_size
from aa_cvx.plots.row_explorer import FittedRows, row_explorer, worst_rows_table
from aa_cvx.plots.rows import as_labels, is_scale

_MOST_COLUMNS, _MOST_FINDINGS = 200, 10
_CELL_WITH_NAME = 0.13  # The inches of a profile's cell under an archetype's upright name.
_MOST_ARCHETYPES_STACKED = 20  # Of more, the colours cannot be told apart.


def fit_report(
    model: ArchetypalAnalysis,
    X: Any,
    *,
    labels: ArrayLike | Mapping[str, ArrayLike] | None = None,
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
    reading_notes: Sequence[str] = (),
    image_shape: tuple[int, int] | None = None,
    pixels: ArrayLike | None = None,
) -> str:
    """Write a fit as one HTML page, with the archetypes in words and rows that can be explored.

    Parameters
    ----------
    model : ArchetypalAnalysis
        A fitted model. If it has a `preparation_`, the rows are measured in the prepared table,
        and the archetypes are shown in the table's own columns.
    X : array-like or sparse matrix of shape (n, d)
        The data that it was fitted on. Pass all of it: the page draws a sample of many rows.
    labels : array-like of shape (n,), or a DataFrame or mapping of several, optional
        Categories or numbers that the reader can colour the rows by, beginning with the first.
        One that gives most rows a text of their own is no colour, but is shown and searched.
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
        Warnings to show at the top.
    left_out : mapping of str to str, optional
        What the fit left out, such as ``{"Rows with gaps": "lines 4 and 9"}``. By default, the rows
        and columns of weight zero, and the peeled rows.
    reading_notes : sequence of str
        Notes on how the data was read. They stand lower down, with what was left out.
    image_shape : (int, int), optional
        The height and the width of an image whose pixels are the rows. Each archetype gets a map.
    pixels : array-like of int of shape (n,), optional
        Each row's position in the flattened image. By default, the rows are all its pixels.

    Returns
    -------
    str
        A page of at most 8 MB that loads nothing. Save it as UTF-8.
    """
    is_prepared = getattr(model, "preparation_", None) is not None
    fitted, prepared_rows = model.prepared(X) if is_prepared else (model, X)
    sample = Sample.of(prepared_rows, sample_weight, fitted, entry_weight)
    own, model = OwnColumns(model, X, sample, columns), fitted
    warn_of_entry_weights(model, entry_weight)
    require_results_of(model, bootstrap=bootstrap, enrichment=enrichment, significance=significance)
    if pixels is not None and image_shape is None:
        raise InputError("pixels are positions in an image, so give its image_shape too.")
    n, k = len(sample.weights), len(model.archetypes_)
    names = archetype_names(model, names)
    mixes = mixes_of(sample, model) if _lacks_rows(model, n) else np.asarray(model.coefficients_)
    row_names, labels = _row_names(X, row_names, n), _named_labels(X, labels, n)
    fit = FittedRows(model, sample, mixes, row_names, labels, names, own.fitted_names)
    maps: list[PageBlock] = []
    if image_shape is not None:
        maps = [Heading("Maps"), archetype_maps(mixes, sample.present, names, image_shape, pixels)]
    whole, filled = completed(sample, model, mixes).X, sample
    if sample.gaps is not None:
        filled = Sample(np.where(sample.gaps, whole, sample.X), sample.weights)

    observed = sample.well_observed().weights
    nearest = nearest_rows(model, whole, 3, observed)
    if enrichment is None and fit.coloring_labels:
        features = {name: _as_feature(label) for name, label in labels.items()}
        weights: dict[str, Any] = {"sample_weight": observed, "entry_weight": model.column_weights_}
        tested = enrichment_of(whole, model, features, **weights)
        enrichment = own.with_fitted_features(tested, features)
    descriptions = as_names(descriptions, k, "descriptions", "archetypes")
    descriptions = descriptions or own.in_words(enrichment)
    reading_notes = as_list(reading_notes)
    words = [Terms(list(zip(names, descriptions, strict=True))), *_summary(fit, own, reading_notes)]
    rows = row_explorer(fit, filled, nearest.ravel(), bootstrap)
    blocks = [Heading("Summary"), *_warnings(model, notes), Beside(words, [rows]), *maps]
    shown = telling_columns(*own.comparable, _MOST_COLUMNS)
    blocks += [Heading("Archetypes"), _archetype_table(own, shown, names)]
    blocks += [_profiles(own, shown, names), _usage_table(fit, nearest)]
    if enrichment is not None and enrichment.columns:
        enrichment = replace(enrichment, names=tuple(names))
        blocks += [Heading("Enrichment"), *described(enrichment, most=_MOST_FINDINGS)]
    worst = worst_rows_table(fit)
    if is_prepared:
        worst = replace(worst, caption=f"{worst.caption} The values are the prepared table's.")
    blocks += [Heading("Rows"), worst, *_stacked_mixes(fit)]
    if significance is not None:
        blocks += [Heading("Significance"), *_significance(significance)]
    if bootstrap is not None:
        intervals = own.intervals(bootstrap)
        blocks += [Heading("Uncertainty"), *_uncertainty(intervals, shown, names)]
    if selection is not None:
        blocks += [Heading("Choice of k"), *_selection(selection)]
    blocks += data_section(reading_notes, _left_out(fit, left_out))
    blocks += [Heading("Certificate"), *_certificate(own.model)]
    lead = "An archetype is an extreme profile. Every row is described as a mix of the archetypes."
    return page(title, blocks, lead=lead)


def selection_report(
    selection: Selection,
    *,
    title: str = "How many archetypes?",
    notes: Sequence[str] = (),
    reading_notes: Sequence[str] = (),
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
    reading_notes : sequence of str
        Notes on how the data was read and prepared. They stand lower down.

    Returns
    -------
    str
        A page with no scripts that loads nothing. Save it as UTF-8.
    """
    blocks = [Heading("Choice of k"), *as_warnings(notes), *_selection(selection)]
    return page(title, [*blocks, *data_section(reading_notes)])


def _lacks_rows(model: ArchetypalAnalysis, n_rows: int) -> bool:
    coefficients = getattr(model, "coefficients_", None)
    return coefficients is None or len(coefficients) != n_rows


def _row_names(X: Any, names: Any, n_rows: int) -> Sequence[Any]:
    """Return the rows' names. Only the few that the page shows are ever written out."""
    if names is None and hasattr(X, "columns"):
        names = getattr(X, "index", None)
    if isinstance(names, Sequence | pd.Index) and len(names) == n_rows and not np.isscalar(names):
        return names
    return as_names(names, n_rows, "row_names", "rows") or range(n_rows)


def _named_labels(X: Any, labels: Any, n_rows: int) -> dict[str, pd.Series]:
    if labels is None:
        return {}
    if hasattr(labels, "get_columns"):  # Polars.
        labels = labels.to_dict()
    if isinstance(labels, Mapping | pd.DataFrame):
        require_same_order(X, labels)
    else:
        name = getattr(labels, "name", None)
        labels = {"label" if name in (None, "") else name: labels}
    return {str(name): as_labels(own, n_rows).rename(str(name)) for name, own in labels.items()}


def _as_feature(label: pd.Series) -> pd.Series:
    """Test as categories whatever the plots colour as categories, such as a few codes."""
    return label if is_scale(label) else as_categories(label)


def _warnings(model: ArchetypalAnalysis, notes: Sequence[str]) -> list[Verdict]:
    """Return the notes, after the verdict on a fit that is not certified unless one quotes it."""
    warnings, verdict = as_warnings(notes), str(model.certificate_)
    if model.certificate_.ok or any(verdict in warning.text for warning in warnings):
        return warnings
    return [Verdict(verdict, False), *warnings]


def _summary(fit: FittedRows, own: OwnColumns, reading_notes: Sequence[str]) -> list[Block]:
    model, sample, (k, d) = fit.model, fit.sample, fit.model.archetypes_.shape
    rows = "weighted row" if np.ptp(sample.weights[sample.present]) else "row"
    count = len(sample.present)
    if model.peeled_ is not None and len(model.peeled_) == len(sample.weights):
        count -= int(np.asarray(model.peeled_)[sample.present].sum())
    columns = "column" if own.model.preparation_ is None else "prepared column"
    columns = f"standardised {columns}" if model.standardize else columns
    blocks: list[Block] = [
        f"With k = {k}, the archetypes explain {model.explained_variance_ratio_:z.1%} of the "
        f"variance of {counted(count, rows)} in {counted(d, columns)}. " + model_in_words(model)
    ]
    if (steps := own.model.preparation_) is not None:
        measured = "Distances, errors and tests are measured in the prepared table"
        blocks.append(f"{measured}, in which {steps}.{_judged_by(own)}")
    if model.certificate_.ok:
        blocks.append(Verdict(str(model.certificate_), True))
    if reading_notes:
        blocks.append(f"See {counted(len(reading_notes), 'note')} on reading the file under Data.")
    return blocks


def _judged_by(own: OwnColumns) -> str:
    return f" High and low are judged by {own.judged_by}." if own.judged_by else ""


def _left_out(fit: FittedRows, parts: Mapping[str, str] | None) -> Block:
    if parts is None:
        model, weights = fit.model, fit.sample.weights
        name_row = str if _lacks_rows(model, len(weights)) else fit.row_names.__getitem__
        parts = rows_left_out(model, weights, name_row)
        if unused := [fit.columns[j] for j in np.flatnonzero(np.isinf(column_scale(model)))]:
            parts["Columns of weight zero"] = listed(unused, 60)
    if not parts:
        return "The fit used every row and column that it was given."
    return Grid(["left out of the fit", "which"], list(parts.items()))


def _profiles(own: OwnColumns, shown: Indices, names: list[str]) -> PageBlock:
    size = partial(profiles_size, names, [own.names[j] for j in shown])
    caption = "Where each archetype ranks among the rows: 0 is the lowest, 100 the highest."
    plot = partial(draw_profiles, *own.comparable, names, own.names)
    return picture(plot, size(), caption + _judged_by(own), size(_CELL_WITH_NAME)[0])


def _stacked_mixes(fit: FittedRows) -> list[PageBlock]:
    if not 1 < len(fit.names) <= _MOST_ARCHETYPES_STACKED:
        return []
    labels = fit.first_color
    options: dict[str, Any] = {"sample_weight": fit.sample.weights, "names": fit.names}
    plot = partial(plot_coefficients, fit.model, fit.mixes, labels=labels, **options)
    caption = "Each row as a bar, split into its shares of the archetypes."
    return [picture(plot, stack_size(labels), caption)]


def _archetype_table(own: OwnColumns, shown: Indices, names: list[str]) -> Grid:
    columns, archetypes, mean = own.names, own.archetypes[:, shown], own.mean[shown]
    table = archetype_table(archetypes, names, [columns[j] for j in shown], mean=mean)
    caption = "The archetypes and the mean row, in the data's own units."
    if own.model.preparation_ is not None:
        caption += " Each fitted one is the same mix of its rows as in the prepared table."
    if len(shown) < len(columns):
        caption += f" These are the {len(shown)} of {len(columns):,} columns that differ most."
    return replace(table, caption=caption)


def _usage_table(fit: FittedRows, nearest: Indices) -> Grid:
    mixes, names, shares = fit.mixes, fit.names, fit.sample.weights / fit.sample.weights.sum()
    leads = np.bincount(mixes.argmax(axis=1), shares, minlength=len(names))
    rows = [
        [name, f"{mean:.1%}", f"{lead:.1%}", "; ".join(str(fit.row_names[i]) for i in close)]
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


def _uncertainty(result: Bootstrap, shown: Indices, names: list[str]) -> list[Block]:
    in_shown_columns = replace(
        result,
        archetypes=result.archetypes[:, shown],
        replicates=result.replicates[:, :, shown],
        names=tuple(names),
        columns=tuple(result.columns[j] for j in shown),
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
    settings = model.get_params(deep=False)
    if model.preparation_ is not None and model.preparation_.standardize:
        settings["standardize"] = "before the principal components"
    return [
        [name, in_words(value)]
        for name, value in settings.items()
        if name in ("n_archetypes", "alpha", "backend", "standardize", "random_state")
        or (name not in ("verbose", "names") and in_words(value) != in_words(defaults.get(name)))
    ]
