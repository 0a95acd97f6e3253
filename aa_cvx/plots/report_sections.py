"""The sections that a report adds to the archetypes and the rows, one for each analysis."""

import math
from functools import partial
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.text import counted, listed
from aa_cvx.analysis import Bootstrap, Enrichment, Selection, Significance
from aa_cvx.analysis.bootstrap import describe_failures
from aa_cvx.analysis.enrichment import LEVEL, higher_features, strongest_rows
from aa_cvx.analysis.selection import SHARES_OF_THE_LOSS, evidence_table
from aa_cvx.analysis.significance import CAVEAT, statistic_rows
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.model import Loss, RowLoss
from aa_cvx.plots.curves import CURVE_SIZE, plot_convergence, plot_selection
from aa_cvx.plots.html import Block, Section, Table, Verdict, as_warnings, format_cell, picture
from aa_cvx.plots.meaning import plot_significance
from aa_cvx.search.optima import who_solved

_MOST_FINDINGS = 10
_STABILITY = (
    "Stability is 1 if refits find the same archetype, and 0 if it moves as far as its nearest "
    "neighbour is."
)


def told_apart(values: Floats) -> list[str]:
    """Round one column's values alike, to three digits of their spread, so years stay years."""
    size = float(np.abs(values).max())
    spread = np.ptp(values) if np.ptp(values) > 1e-13 * size else size
    if not 1e-6 < spread < 1e12:
        return [format_cell(value) for value in values]
    decimals = max(0, 2 - math.floor(math.log10(spread)))
    return [f"{value:z,.{decimals}f}" for value in values]


def enrichment_section(result: Enrichment) -> Section:
    """List the features that are higher near each archetype."""
    rows, total = strongest_rows(result, _MOST_FINDINGS), sum(map(len, higher_features(result)))
    sizes = np.unique(result.near.sum(axis=1))
    near = f"{sizes[0]:,} to " * (len(sizes) > 1) + counted(sizes[-1], "row")
    blocks: list[Block] = [
        f"The {near} nearest each archetype were compared with the rest, in "
        f"{counted(len(result.columns), 'feature')}. Each label of a column is one feature."
    ]
    caption = (
        f"The features that are higher near an archetype, at a false discovery rate q ≤ {LEVEL}. "
        "Near and Rest are a label's shares or a number's means. The effect runs from 0, no "
        "difference, to 1, no overlap."
    )
    if len(rows) < total:
        caption += f" These are the surest {len(rows):,} of {total:,}."
    if rows:
        blocks.append(Table(["Archetype", "Feature", "Near", "Rest", "Effect", "q"], rows, caption))
    else:
        blocks.append(f"None is higher near an archetype at a false discovery rate of {LEVEL}.")
    if result.untested:
        blocks.append(f"Not tested, since no label occurs twice: {listed(result.untested)}.")
    return Section("Enrichment", blocks)


def significance_section(result: Significance) -> Section:
    """Set the data's statistics against those of the shuffled tables."""
    rows = statistic_rows(result)
    caption = result.note or (
        "The t-ratio is the volume of the archetypes' simplex over that of the rows' convex hull, "
        "in the first k − 1 principal components."
    )
    return Section(
        "Significance",
        [
            f"The model was refitted to the data, and to {len(result.null):,} tables whose columns "
            f"were shuffled separately. {CAVEAT}",
            Table(["Statistic", "Data", "Shuffled, median", "p"], rows, caption),
            *(
                picture(
                    partial(plot_significance, result, variance=position > 0),
                    CURVE_SIZE,
                    f"{name}: the farther the line lies to the right of the bars, the less chance "
                    "explains it.",
                )
                for position, (name, *_) in enumerate(rows)
            ),
        ],
    )


def bootstrap_section(
    bootstrap: Bootstrap, shown: Indices, names: list[str], columns: list[str]
) -> Section:
    """Give the archetypes' stability, and their intervals in the shown columns."""
    rows = []
    for j in shown:
        ends = told_apart(np.concatenate([bootstrap.lower[:, j], bootstrap.upper[:, j]]))
        rows.append([columns[j], *map("{} to {}".format, ends, ends[len(names) :])])
    failures = describe_failures(bootstrap.failures, bootstrap.n_replicates)
    blocks: list[Block] = [
        *as_warnings([failures] if failures else []),
        f"The model was refitted to {len(bootstrap.replicates):,} resamples of the rows. The "
        "intervals show how much the fit depends on the sample. They lean inward, since no "
        "resample is more extreme than the data.",
        Table(
            ["", *names], [["Stability", *map("{:.2f}".format, bootstrap.stability)]], _STABILITY
        ),
        Table(["Column", *names], rows, f"{bootstrap.confidence * 100:g}% percentile intervals."),
    ]
    return Section("Uncertainty", blocks)


def selection_section(selection: Selection) -> Section:
    """Give the evidence for each k."""
    caption = "Look for the k after which the held-out curve flattens."
    curves = picture(partial(plot_selection, selection), CURVE_SIZE, caption)
    rows = list(zip(*evidence_table(selection).values(), strict=True))
    header = ["k", "Explained", "PCA ceiling", "Held-out error", "Stability", "Certified"]
    explanation = (
        "This model has no PCA ceiling."
        if np.isnan(selection.pca_ceiling).all()
        else "No k archetypes can explain more than the PCA ceiling."
    )
    explanation += (
        f" The held-out error is the {selection.measure} left in rows that a fit never saw, with "
        f"its standard error. {_STABILITY}"
    ) + f" {SHARES_OF_THE_LOSS}" * (selection.measure == "loss")
    verdict = Verdict(selection.reason, selection.is_clear)
    return Section("Choice of k", [verdict, curves, Table(header, rows, explanation)])


def certificate_section(model: ArchetypalAnalysis) -> Section:
    """Give the certificate's figures, the descent and the settings."""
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
        who_solved(model.search_, model.backend).replace("\n", " "),
    ]
    if getattr(model, "history_", None):
        caption = "The objective during the last descent, on all the data."
        blocks.append(picture(partial(plot_convergence, model), CURVE_SIZE, caption))
    return Section("Certificate", [*blocks, Table(["Setting", "Value"], _settings(model))])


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
