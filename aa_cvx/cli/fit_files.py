"""The folder that ``aa-cvx fit --out`` writes."""

import copy
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aa_cvx._util.naming import without_names
from aa_cvx.cli.model_options import MODEL_FILE

if TYPE_CHECKING:
    from aa_cvx.cli.fit_summary import FitSummary
    from aa_cvx.files.table import Table

_OPTIONAL_FILES = ("enrichment.csv", "intervals.csv", "filled.csv")
RESULT_FILES = ("archetypes.csv", "coefficients.csv", MODEL_FILE, "report.html", *_OPTIONAL_FILES)

_REPORT_CELLS = 2**23


def write_results(out: Path, outcome: "FitSummary", model: Any, color_by: str | None) -> list[str]:
    """Write all the files or none, and return their names. `model` is the one to save."""
    from aa_cvx._util.atomic import atomic_folder, atomic_write
    from aa_cvx.files import results
    from aa_cvx.files.writer import write_frame

    table, names = outcome.table, outcome.names
    with atomic_folder(out) as folder:
        paths = (folder / name for name in RESULT_FILES)
        archetypes, coefficients, saved, report, enrichment, intervals, filled = paths
        results.write_archetypes(archetypes, outcome.archetypes, names, table.columns)
        with atomic_write(coefficients) as file:
            shares, extra = model.coefficients_.__getitem__, outcome.row_details
            results.write_coefficients(file, table, names, shares, extra=extra)
        model.save(saved)
        with atomic_write(report) as file:
            file.write(_report(outcome, color_by).encode())
        if outcome.enrichment is not None:
            write_frame(enrichment, outcome.enrichment.to_frame(means=True))
        if outcome.intervals is not None:
            write_frame(intervals, outcome.intervals.to_frame())
        if model.missing == "model":
            with atomic_write(filled) as file:
                results.write_filled(file, table, without_names(model).impute)
        written = [name for name in RESULT_FILES if (folder / name).exists()]
    for name in {*_OPTIONAL_FILES} - {*written}:
        (out / name).unlink(missing_ok=True)  # It would belong to an earlier fit.
    return written


def _report(outcome: "FitSummary", color_by: str | None) -> str:
    import numpy as np

    from aa_cvx.plots import fit_report

    table, model = outcome.prepared.fitted, copy.copy(outcome.model)
    notes = [*outcome.prepared.notes, *outcome.notes]
    rows = table.sample(_REPORT_CELLS)
    if len(rows) < len(table.kept):
        rows = np.union1d(rows, outcome.nearest)
        notes.append(
            f"The fit used all {len(table.kept):,} rows. The plots, the mean row and the shares "
            f"below come from a sample of {len(rows):,}."
        )
    model.coefficients_ = np.asarray(model.coefficients_[rows])
    return fit_report(
        model,
        table.values[rows],
        columns=table.columns,
        row_names=[table.describe_row(row) for row in rows],
        labels=_colours(table, rows, color_by),
        sample_weight=None if table.weights is None else table.weights[rows],
        selection=outcome.selection,
        bootstrap=outcome.bootstrap,
        title=f"Archetypes of {Path(table.source).name}",
        notes=notes,
        **outcome.for_report(),
    )


def _colours(table: "Table", rows: Any, color_by: str | None) -> Any:
    """Return the chosen label of each row, or else the first that has a few repeated values."""
    import numpy as np
    import pandas as pd

    from aa_cvx.analysis.features import MOST_CATEGORIES
    from aa_cvx.files.cells import any_number

    places = np.asarray(table.kept)[rows]
    for name in [color_by] if color_by else table.labels:
        labels = pd.Series(table.labels[name][places], name=name).replace("", None)
        groups = labels.nunique()
        if color_by and groups > MOST_CATEGORIES:
            numbers = labels.map(any_number, na_action="ignore")
            return numbers if numbers.count() == labels.count() else labels
        if color_by or 2 <= groups <= min(MOST_CATEGORIES, len(labels) / 2):
            return labels
    return None
