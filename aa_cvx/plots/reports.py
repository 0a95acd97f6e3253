"""The HTML reports of a fit and of a choice of k."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.analysis import Bootstrap, Selection
from aa_cvx.analysis.bootstrap import describe_failures, require_bootstrap_of
from aa_cvx.analysis.profiles import nearest_rows, telling_columns
from aa_cvx.analysis.sample import Sample, archetype_names, as_names, column_names
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.plots.curves import CURVE_SIZE, plot_convergence, plot_selection
from aa_cvx.plots.html import Block, Picture, Section, Table, Verdict, format_cell, page
from aa_cvx.plots.mixtures import STACK_SIZE, plot_coefficients, plot_simplex
from aa_cvx.plots.polytope import plot_polytope
from aa_cvx.plots.profiles import plot_profiles, profiles_size
from aa_cvx.plots.style import DEFAULT_SIZE, Size, new_figure
from aa_cvx.search.optima import who_solved

_MOST_COLUMNS = 200
_STABILITY = (
    "Stability is 1 if refits find the same archetype, and 0 if it moves as far as its nearest "
    "neighbour is."
)


def fit_report(
    model: ArchetypalAnalysis,
    X: Any,
    *,
    labels: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    selection: Selection | None = None,
    bootstrap: Bootstrap | None = None,
    names: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    row_names: Sequence[Any] | None = None,
    title: str = "Archetypal analysis",
    notes: Sequence[str] = (),
) -> str:
    """Write a fit as one HTML page, with its tables, its plots and its certificate.

    Parameters
    ----------
    model : ArchetypalAnalysis
        Fitted.
    X : array-like or sparse matrix of shape (n, d)
        The data that it was fitted on.
    labels : array-like of shape (n,), optional
        Categories or numbers that colour the rows.
    sample_weight : array-like of shape (n,), optional
        The weights that it was fitted with.
    selection : Selection, optional
    bootstrap : Bootstrap, optional
        Each adds a section.
    names, columns, row_names : sequence of str, optional
        For the archetypes (A1 to Ak by default), the columns (the model's) and the rows (a
        DataFrame's index, or positions counted from 0).
    title : str
    notes : sequence of str
        Warnings to show at the top.

    Returns
    -------
    str
        A page with no scripts that loads nothing. Save it as UTF-8.
    """
    sample = Sample.of(X, sample_weight, model)
    n, d = sample.X.shape
    names, columns = archetype_names(model, names), column_names(model, columns)
    if row_names is None and hasattr(X, "columns"):
        row_names = getattr(X, "index", None)
    row_names = as_names(row_names, n, "row_names", "rows") or range(n)
    X, shown = sample.X, telling_columns(sample, model.archetypes_, _MOST_COLUMNS)
    mixes = np.asarray(model.transform(X) if _lacks_rows(model, n) else model.coefficients_)
    shared: dict[str, Any] = {"sample_weight": sample.weights, "names": names}

    nearest = nearest_rows(model, X, 3, sample.weights)
    archetypes: list[Block] = [
        _archetype_table(model, sample, shown, names, columns),
        _picture(
            partial(plot_profiles, model, X, columns=columns, **shared),
            profiles_size(model),
            "Where each archetype ranks among the rows: 0 is the lowest, 100 the highest.",
        ),
        _usage_table(mixes, sample.weights, names, [[row_names[i] for i in r] for r in nearest]),
    ]
    shared["labels"] = labels
    rows = [
        _picture(
            partial(plot_polytope, model, X, bootstrap=bootstrap, columns=columns, **shared),
            DEFAULT_SIZE,
            "The rows and the outline of the archetypes"
            + (", seen along the two directions of most variance." if d > 2 else ".")
            + (" Crosses are the bootstrap's archetypes." if bootstrap else ""),
        ),
        _picture(
            partial(plot_simplex, model, mixes, **shared),
            DEFAULT_SIZE,
            "Each row at its mix of the archetypes. A row at a corner is purely that archetype.",
        ),
        _picture(
            partial(plot_coefficients, model, mixes, **shared),
            STACK_SIZE,
            "Each row as a bar, split into its shares of the archetypes.",
        ),
    ]
    sections = [
        Section("Summary", [*_warnings(notes), *_summary(model, sample)]),
        Section("Archetypes", archetypes),
        Section("Rows", rows),
    ]
    if bootstrap is not None:
        require_bootstrap_of(model, bootstrap)
        sections.append(_bootstrap_section(bootstrap, shown, names, columns))
    if selection is not None:
        sections.append(_selection_section(selection))
    sections.append(_certificate_section(model))
    lead = "An archetype is an extreme profile. Every row is described as a mix of the archetypes."
    return page(title, sections, lead=lead)


def selection_report(
    selection: Selection, *, title: str = "How many archetypes?", notes: Sequence[str] = ()
) -> str:
    """Write the result of `select_k` as one HTML page.

    Parameters
    ----------
    selection : Selection
    title : str
    notes : sequence of str
        Warnings to show at the top.

    Returns
    -------
    str
        A page with no scripts that loads nothing. Save it as UTF-8.
    """
    section = _selection_section(selection)
    return page(title, [Section(section.heading, [*_warnings(notes), *section.blocks])])


def _lacks_rows(model: ArchetypalAnalysis, n_rows: int) -> bool:
    coefficients = getattr(model, "coefficients_", None)
    return coefficients is None or len(coefficients) != n_rows


def _warnings(notes: Sequence[str]) -> list[Verdict]:
    return [Verdict(note, False) for note in ([notes] if isinstance(notes, str) else notes)]


def _picture(plot: Callable[..., Axes], size: Size, caption: str) -> Picture:
    figure = new_figure(size)
    plot(ax=figure.subplots())
    return Picture(figure, caption)


def _summary(model: ArchetypalAnalysis, sample: Sample) -> list[Block]:
    k, d = model.archetypes_.shape
    rows = "weighted rows" if np.ptp(sample.weights[sample.present]) else "rows"
    columns = "standardised columns" if model.standardize else "columns"
    return [
        f"With k = {k}, the archetypes explain {model.explained_variance_ratio_:z.1%} of the "
        f"variance of {len(sample.present):,} {rows} in {d:,} {columns}.",
        Verdict(str(model.certificate_), model.certificate_.ok),
    ]


def _archetype_table(
    model: ArchetypalAnalysis, sample: Sample, shown: Indices, names: list[str], columns: list[str]
) -> Table:
    values = np.vstack([model.archetypes_, sample.moments.mean])
    rows = [[columns[j], *_told_apart(values[:, j])] for j in shown]
    caption = "The archetypes and the mean row, in the data's own units."
    if len(shown) < len(columns):
        caption += f" These are the {len(shown)} of {len(columns):,} columns that differ most."
    return Table(["Column", *names, "Mean"], rows, caption)


def _told_apart(values: Floats) -> list[str]:
    """Round one column's values alike, to three digits of their spread, so years stay years."""
    size = float(np.abs(values).max())
    spread = np.ptp(values) if np.ptp(values) > 1e-13 * size else size
    if not 1e-6 < spread < 1e12:
        return [format_cell(value) for value in values]
    decimals = max(0, 2 - math.floor(math.log10(spread)))
    return [f"{value:z,.{decimals}f}" for value in values]


def _usage_table(
    mixes: Floats, weights: Floats, names: list[str], nearest: list[list[Any]]
) -> Table:
    shares = weights / weights.sum()
    leads = np.bincount(mixes.argmax(axis=1), shares, minlength=len(names))
    rows = [
        [name, f"{mean:.1%}", f"{lead:.1%}", "; ".join(map(str, close))]
        for name, mean, lead, close in zip(names, shares @ mixes, leads, nearest, strict=True)
    ]
    header = ["Archetype", "Mean coefficient", "Rows where it is the largest", "Nearest rows"]
    return Table(header, rows, "How much each archetype is used, and the rows most like it.")


def _bootstrap_section(
    bootstrap: Bootstrap, shown: Indices, names: list[str], columns: list[str]
) -> Section:
    rows = []
    for j in shown:
        ends = _told_apart(np.concatenate([bootstrap.lower[:, j], bootstrap.upper[:, j]]))
        rows.append([columns[j], *map("{} to {}".format, ends, ends[len(names) :])])
    failures = describe_failures(bootstrap.failures, bootstrap.n_replicates)
    blocks: list[Block] = [
        *_warnings([failures] if failures else []),
        f"The model was refitted to {len(bootstrap.replicates):,} resamples of the rows. The "
        "intervals show how much the fit depends on the sample. They lean inward, since no "
        "resample is more extreme than the data.",
        Table(
            ["", *names], [["Stability", *map("{:.2f}".format, bootstrap.stability)]], _STABILITY
        ),
        Table(["Column", *names], rows, f"{bootstrap.confidence * 100:g}% percentile intervals."),
    ]
    return Section("Uncertainty", blocks)


def _selection_section(selection: Selection) -> Section:
    caption = "Look for the k after which the held-out curve flattens."
    picture = _picture(partial(plot_selection, selection), CURVE_SIZE, caption)
    rows = [
        [
            k,
            f"{explained:z.2%}",
            f"{ceiling:.2%}",
            f"{error:.2%} ± {margin:.2%}",
            f"{stable:.2f}",
            ok,
        ]
        for k, explained, ceiling, error, margin, stable, ok in selection.to_frame().itertuples()
    ]
    header = ["k", "Explained", "PCA ceiling", "Held-out error", "Stability", "Certified"]
    explanation = (
        "No k archetypes can explain more than the PCA ceiling. The held-out error is the variance "
        f"left in rows that a fit never saw, with its standard error. {_STABILITY}"
    )
    verdict = Verdict(selection.reason, selection.is_clear)
    return Section("Choice of k", [verdict, picture, Table(header, rows, explanation)])


def _certificate_section(model: ArchetypalAnalysis) -> Section:
    certificate = model.certificate_
    figures: list[list[Any]] = [
        ["Objective", f"{certificate.objective:.8g}"],
        ["Most that the B-step could gain", certificate.b_gap],
        ["Most that one A-step could gain", certificate.a_gaps.max()],
        ["Threshold", certificate.threshold],
        ["Infeasibility of the weights", certificate.infeasibility],
        ["Floor that no k archetypes can pass", certificate.lower_bound],
        ["Iterations", model.n_iter_],
    ]
    blocks: list[Block] = [
        "The certificate bounds what any one step of the fit could still gain. The whole problem "
        "is not convex, so another start may do better.",
        Table(["Quantity", "Value"], figures),
        who_solved(getattr(model, "search_", None), model.backend).replace("\n", " "),
    ]
    if getattr(model, "history_", None):
        caption = "The objective during the last descent, on all the data."
        blocks.append(_picture(partial(plot_convergence, model), CURVE_SIZE, caption))
    return Section("Certificate", [*blocks, Table(["Setting", "Value"], _settings(model))])


def _settings(model: ArchetypalAnalysis) -> list[list[str]]:
    """List the main settings, and any other that is not at its default."""

    def in_words(value: Any) -> str:
        is_plain = value is None or np.isscalar(value)
        return str(value) if is_plain else str(getattr(value, "name", "given"))

    defaults = ArchetypalAnalysis().get_params(deep=False)
    return [
        [name, in_words(value)]
        for name, value in model.get_params(deep=False).items()
        if name in ("n_archetypes", "alpha", "backend", "standardize", "random_state")
        or (name != "verbose" and in_words(value) != in_words(defaults.get(name)))
    ]
