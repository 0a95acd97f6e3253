"""What ``aa-cvx fit`` found, in words and as JSON."""

import shutil
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from aa_cvx._util.description import Block, Grid, Terms, as_text, blocks_of
from aa_cvx._util.naming import archetype_names
from aa_cvx._util.text import counted, listed, terminal_safe
from aa_cvx.analysis import Enrichment, Significance, enrichment
from aa_cvx.analysis.archetype_table import archetype_table
from aa_cvx.analysis.credit import who_solved
from aa_cvx.analysis.features import MOST_CATEGORIES, as_categories
from aa_cvx.analysis.own_columns import OwnColumns
from aa_cvx.analysis.profiles import nearest_rows
from aa_cvx.analysis.sample import Sample
from aa_cvx.analysis.words import model_in_words, rows_left_out
from aa_cvx.cli.preparing import Prepared
from aa_cvx.cli.table_options import describe_table
from aa_cvx.files.cells import MISSING, any_number, is_number
from aa_cvx.files.table import Table

_MOST_COLUMNS_SHOWN = 60


@dataclass(frozen=True, eq=False)
class FitSummary:
    """A fit with its table, what its archetypes mean, and any further analysis.

    The model and the analyses are those of the prepared table, and `own` restates them.
    """

    prepared: Prepared
    model: Any
    own: OwnColumns
    nearest: np.ndarray
    bootstrap: Any
    selection: Any
    notes: list[str]
    descriptions: list[str]
    enrichment: Enrichment | None
    significance: Significance | None = None
    row_details: dict[str, np.ndarray] | None = None

    @classmethod
    def of(
        cls,
        prepared: Prepared,
        model: Any,
        bootstrap: Any,
        selection: Any,
        notes: list[str],
        **more: Any,
    ) -> "FitSummary":
        """Find the nearest rows, test the labels, find the words, and put the parts together."""
        table = prepared.fitted
        X, weights, labels = table.values, table.weights, label_features(table)
        nearest = nearest_rows(model, X, sample_weight=weights)
        own = OwnColumns(
            prepared.for_own_rows(model),
            prepared.own.values,
            Sample.of(X, weights, model),
            prepared.own.columns,
            prepared.rescaled.values,
        )
        tested = None
        if labels:
            found = own.with_fitted_features(
                enrichment(X, model, labels, sample_weight=weights), labels
            )
            tested = found if found.columns else None  # Names of rows say nothing.
        words = own.in_words(tested)
        return cls(
            prepared, model, own, nearest, bootstrap, selection, notes, words, tested, **more
        )

    @property
    def table(self) -> Table:
        """The table as it was read."""
        return self.prepared.own

    @property
    def names(self) -> list[str]:
        """What the archetypes are called."""
        return archetype_names(len(self.nearest), self.model.names)

    @cached_property
    def intervals(self) -> Any:
        """The bootstrap in the table's own columns, if there is one."""
        return None if self.bootstrap is None else self.own.intervals(self.bootstrap)

    def for_report(self) -> dict[str, Any]:
        """Return the keywords of `fit_report` that the summary has already worked out."""
        table = self.table
        absent = rows_left_out(self.model, table.weights, table.describe_row)
        return {
            "descriptions": self.descriptions,
            "enrichment": self.enrichment,
            "significance": self.significance,
            "left_out": _columns_left_out(table) | _incomplete_rows(table) | absent,
        }

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        table, model, certificate = self.table, self.model, self.model.certificate_
        figures = (
            "ok",
            "b_gap",
            "a_gaps",
            "threshold",
            "infeasibility",
            "lower_bound",
            "total_gain",
        )
        result = {
            "archetypes": self.own.archetypes,
            "archetype_names": self.names,
            "columns": table.columns,
            "descriptions": self.descriptions,
            "model": model_in_words(model),
            "n_samples": len(table.kept),
            "objective": model.objective_,
            "explained_variance_ratio": model.explained_variance_ratio_,
            "converged": model.converged_,
            "n_iter": model.n_iter_,
            "search": model.search_ and asdict(model.search_),
            "certificate": {name: getattr(certificate, name) for name in figures},
            "nearest_rows": [[self._row(row) for row in rows] for rows in self.nearest],
            "n_left_out": len(table.lines) - len(table.kept),
            "other_columns": table.roles,
            "warnings": self.notes,
        }
        if model.archetypoid_rows_ is not None:
            result["archetypoid_rows"] = [self._row(row) for row in model.archetypoid_rows_]
        if model.cross_check_ is not None:
            result["cross_check"] = model.cross_check_.to_dict()
        if self.enrichment is not None:
            result["enrichment"] = self.enrichment.to_frame(means=True).to_dict("records")
        parts = {"bootstrap": self.intervals, "selection": self.selection}
        for name, part in (parts | {"significance": self.significance}).items():
            if part is not None:
                result[name] = part.to_dict()
        if self.prepared.preparation is not None:
            result |= self.prepared.to_dict() | {"prepared_archetypes": model.archetypes_}
        return result

    def __str__(self) -> str:
        model, table = self.model, self.table
        names, width = self.names, shutil.get_terminal_size((120, 24))[0]
        nearest = ["; ".join(map(table.describe_row, rows)) for rows in self.nearest]
        analyses = self.enrichment, self.significance, self.selection
        parts: list[Sequence[Block]] = [
            [Terms(list(zip(names, self.descriptions, strict=True)), self._title_of_words())],
            [*describe_table(table).split("\n"), *self._rows_left_out(), *self._space()],
            self._archetypes(names, width),
            [Terms(list(zip(names, nearest, strict=True)), "Rows nearest each archetype")],
            self._special_rows(),
            *(blocks_of(result) for result in analyses if result is not None),
            self._fit(),
            [] if model.cross_check_ is None else blocks_of(model.cross_check_),
        ]
        return "\n\n".join(as_text(part, width) for part in parts if part)

    def _title_of_words(self) -> str:
        title, basis = "The archetypes in words", self.own.judged_by
        return f"{title}, judged by {basis}" if basis else title

    def _space(self) -> list[str]:
        if self.prepared.preparation is None:
            return []
        return [
            f"Prepared: {self.prepared.preparation}.",
            "All distances, errors and tests are measured in the prepared table.",
        ]

    def _row(self, row: int) -> dict[str, Any]:
        place = self.table.kept[row]
        labels = {name: cells[place] for name, cells in self.table.labels.items()}
        return {"row": place + 1, "line": self.table.lines[place], "labels": labels}

    def _rows_left_out(self) -> list[str]:
        table = self.table
        parts = _incomplete_rows(table)
        parts |= rows_left_out(self.model, table.weights, table.describe_row)
        parts.pop("Peeled rows", None)  # They stand with the other special rows.
        return [f"{reason}: {rows}" for reason, rows in parts.items()]

    def _archetypes(self, names: list[str], width: int) -> list[Block]:
        """Set the archetypes side by side, in as many panels as the terminal needs."""
        own, bootstrap, columns = self.own, self.intervals, self.table.columns
        shown = [terminal_safe(column, 36) for column in columns[:_MOST_COLUMNS_SHOWN]]
        title, intervals = "Archetypes, in the table's own units", None
        if self.prepared.preparation is not None:
            title += ", as the same mixes of its rows"
            title += "" if self.model.fixed_archetypes is None else " unless fixed"
        if bootstrap is not None:
            title += f", with {bootstrap.confidence:.0%} bootstrap intervals"
            intervals = bootstrap.lower, bootstrap.upper
        whole = archetype_table(own.archetypes, names, shown, mean=own.mean, intervals=intervals)
        first, *others = _panels(whole, width)
        blocks: list[Block] = [replace(first, title=title), *others]
        if hidden := len(columns) - len(shown):
            blocks.append(
                f"... and {counted(hidden, 'more column')}; --out and --json give them all."
            )
        return blocks

    def _special_rows(self) -> list[str]:
        model, describe = self.model, self.table.describe_row
        lines = []
        if model.archetypoid_rows_ is not None:
            lines.append(f"The archetypes are {'; '.join(map(describe, model.archetypoid_rows_))}.")
        if model.peeled_ is not None:
            rows = np.flatnonzero(np.asarray(model.peeled_))
            first = listed([describe(row) for row in rows[:3]])
            examples = f", such as {first}" if first else ""
            lines.append(f"Peeled {counted(len(rows), 'row')}{examples}")
        if model.huber_weights_ is not None:
            weights = np.asarray(model.huber_weights_)
            least = [row for row in np.argsort(weights, kind="stable")[:3] if weights[row] < 1]
            shown = "; ".join(f"{describe(row)}, {weights[row]:.2g}" for row in least)
            examples = f". The least: {shown}" if shown else ""
            count = counted((weights < 1).sum(), "row")
            lines.append(f"Huber's loss gave {count} less weight{examples}")
        return lines

    def _fit(self) -> list[Block]:
        model = self.model
        scaled = " of the standardised columns" if model.standardize else ""
        if self.prepared.preparation is not None:
            scaled += " of the prepared table"
        return [
            model_in_words(model),
            f"Explained variance{scaled}: {model.explained_variance_ratio_:z.2%}",
            *who_solved(model),
            *blocks_of(model.certificate_),
        ]


def _panels(table: Grid, width: int) -> list[Grid]:
    """Split a table's columns into tables of this width, each of which repeats the first column."""
    lines = [table.header, *table.rows]
    room = width - max(len(line[0]) for line in lines)
    step = max(1, room // (2 + max(len(cell) for line in lines for cell in line[1:])))
    panels = []
    for start in range(1, len(table.header), step):
        header, *rows = ([line[0], *line[start : start + step]] for line in lines)
        panels.append(Grid(header, rows))
    return panels


def label_features(table: Table) -> dict[str, Any]:
    """Return the labels of the kept rows. Those that are many different numbers become numbers."""
    features: dict[str, Any] = {}
    for name, cells in table.labels.items():
        if table.roles.get(name) == "index":  # An identifier is no property of a row.
            continue
        labels = as_categories(pd.Series(cells[np.asarray(table.kept)]).replace("", None))
        levels = labels.cat.categories
        words = (cell for cell in levels if not is_number(cell) and cell.lower() not in MISSING)
        if len(levels) > MOST_CATEGORIES and not any(words):
            features[name] = np.append(levels.map(any_number), np.nan)[labels.cat.codes]
        else:
            features[name] = labels
    return features


def _columns_left_out(table: Table) -> dict[str, str]:
    """Name the columns that were not fitted, each with its reason."""
    names = [f"{name} ({role})" for name, role in table.roles.items()]
    return {"Columns": listed(names, 60)} if names else {}


def _incomplete_rows(table: Table) -> dict[str, str]:
    """Give the places of the first rows that were left out for missing values."""
    if len(table.kept) == len(table.lines):
        return {}
    places = np.delete(table.lines, table.kept)
    unit = table.unit + "s" * (len(places) > 1)
    return {"Rows with missing values": f"{unit} {listed(places.tolist(), 20)}"}
