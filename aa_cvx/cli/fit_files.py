"""The folder that ``aa-cvx fit --out`` writes."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aa_cvx._util.errors import InputError, StorageWarning, warn
from aa_cvx._util.memory import in_units, require_memory
from aa_cvx._util.messages import marked
from aa_cvx._util.naming import without_names
from aa_cvx._util.text import listed, quoted
from aa_cvx.cli.model_options import MODEL_FILE
from aa_cvx.cli.output import notes_for_report, say
from aa_cvx.files.names import Names

if TYPE_CHECKING:
    from aa_cvx.cli.fit_summary import FitSummary
    from aa_cvx.files.table import Table

_OPTIONAL_FILES = ("report.html", "enrichment.csv", "intervals.csv", "filled.csv")
RESULT_FILES = ("archetypes.csv", "coefficients.csv", MODEL_FILE, *_OPTIONAL_FILES)


def has_room_for_report(table: "Table", k: int) -> bool:
    """Tell whether the report fits in this machine's memory, and warn if it does not."""
    n = len(table.kept)
    # The coefficients, twice while they come from a cluster, and some 16 more numbers for a row.
    size = 8 * n * (2 * k + 16)
    try:
        require_memory(
            size,
            f"The report of {n:,} rows",
            f"It takes about {in_units(size)}, so report.html is left out. The other files are "
            "written.",
        )
    except InputError as error:
        warn(marked(error), StorageWarning)
        return False
    return True


def color_label(name: str, table: "Table") -> str:
    """Return the label that --color-by names, and warn if it cannot colour the rows."""
    from aa_cvx.plots.rows import can_color

    labels = list(table.labels)
    if (position := Names(labels).find(name)) is None:
        raise InputError(
            f"--color-by: {quoted(name)} is not among the labels ({listed(labels) or 'none'}). "
            "To make a numeric column a label, name it in --labels too."
        )
    name = labels[position]
    if not can_color(_labels(table, name)[name]):
        say(  # It casts no doubt on the fit, so it stays out of the report.
            f"warning: --color-by: most rows have a text of their own in {quoted(name)}, so it "
            "cannot colour them. Choose a label of groups, numbers or times, such as 2024-01-31."
        )
    return name


def write_results(
    out: Path, outcome: "FitSummary", model: Any, color_by: str | None, *, with_report: bool
) -> list[str]:
    """Write all the files or none, and return their names. `model` is the one to save."""
    from aa_cvx._util.atomic import atomic_folder, atomic_write
    from aa_cvx.files import results
    from aa_cvx.files.writer import write_frame

    table, names = outcome.table, outcome.names
    with atomic_folder(out) as folder:
        paths = (folder / name for name in RESULT_FILES)
        archetypes, coefficients, saved, report, enrichment, intervals, filled = paths
        results.write_archetypes(archetypes, outcome.own.archetypes, names, table.columns)
        with atomic_write(coefficients) as file:
            shares, extra = model.coefficients_.__getitem__, outcome.row_details
            results.write_coefficients(file, table, names, shares, extra=extra)
        model.save(saved)
        if with_report:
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


class _RowNames(Sequence[str]):
    """The names of a table's rows, each written only when it is asked for."""

    def __init__(self, table: "Table") -> None:
        self._table = table

    def __len__(self) -> int:
        return len(self._table.kept)

    def __getitem__(self, row: Any) -> Any:
        return self._table.describe_row(row)


def _report(outcome: "FitSummary", color_by: str | None) -> str:
    import numpy as np

    from aa_cvx.plots import fit_report

    table = outcome.table
    warned, routine = notes_for_report(outcome.notes, table)
    pixels = np.asarray(table.lines)[table.kept] - 1 if table.image_shape else None
    return fit_report(
        outcome.own.model,
        table.values,
        columns=table.columns,
        row_names=_RowNames(table),
        labels=_labels(table, color_by),
        sample_weight=table.weights,
        selection=outcome.selection,
        bootstrap=outcome.bootstrap,
        title=f"Archetypes of {Path(table.source).name}",
        notes=warned,
        reading_notes=routine,
        image_shape=table.image_shape,
        pixels=pixels,
        **outcome.for_report(),
    )


def _labels(table: "Table", color_by: str | None) -> dict[str, Any]:
    """Return the kept rows' labels: first the chosen one, then those with a few groups."""
    import pandas as pd

    from aa_cvx.analysis.features import MOST_CATEGORIES
    from aa_cvx.cli.fit_summary import label_features

    features, labels = label_features(table), {}
    for name, cells in table.labels.items():
        if table.image_shape and name != color_by:  # A pixel's name already gives its place.
            continue
        label = pd.Series(features[name] if name in features else cells[table.kept])
        may_be_times = table.roles[name] == "date" or (name == color_by and name in features)
        if may_be_times and label.nunique() > MOST_CATEGORIES:  # A few keep the user's spelling.
            label = _as_times(label)
        elif name == color_by and name not in features:
            with suppress(ValueError):
                label = pd.to_numeric(label)
        labels[name] = label

    def rank(name: str) -> tuple[bool, bool]:
        most = min(MOST_CATEGORIES, len(table.kept) / 2)
        return name != color_by, not 2 <= labels[name].nunique() <= most

    return {name: labels[name] for name in sorted(labels, key=rank)}


def _as_times(label: Any) -> Any:
    """Read text as times, if it is that and its days can be told from its months."""
    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    texts = label.astype(object)
    first = next(iter(texts.dropna()), None)
    if not isinstance(first, str):
        return label
    readings = []
    with warnings.catch_warnings(action="ignore"):  # Pandas warns if only the other order fits.
        forms = ["ISO8601"]
        if not re.match(r"\d{4}-\d\d", first):
            orders = [False] if first[:4].isdecimal() else [False, True]
            guesses = {guess_datetime_format(first, dayfirst=order) for order in orders}
            forms = [form for form in guesses if form and "%Y" in form and "%d" in form]
        for form in forms:
            with suppress(ValueError):  # Offsets may change, so all take that of the first.
                times = pd.to_datetime(texts, format=form, utc=True)
                readings.append(times.dt.tz_convert(pd.Timestamp(first).tz))
    return readings[0] if readings and readings[0].equals(readings[-1]) else label
