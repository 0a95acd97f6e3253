"""What ``aa-cvx fit`` found, in words and as JSON."""

import shutil
import textwrap
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from aa_cvx._util.naming import archetype_names
from aa_cvx._util.text import aligned, counted, listed, terminal_safe
from aa_cvx.analysis import Enrichment, Significance, describe, enrichment
from aa_cvx.analysis.profiles import nearest_rows
from aa_cvx.analysis.significance import CAVEAT
from aa_cvx.analysis.words import model_in_words, rows_left_out
from aa_cvx.cli.table_options import describe_table
from aa_cvx.cli.unfitted import columns_left_out, incomplete_rows, label_features
from aa_cvx.files.table import Table
from aa_cvx.search.optima import who_solved

_MOST_COLUMNS_SHOWN = 60


@dataclass(frozen=True, eq=False)
class Outcome:
    """A fit with its table, what its archetypes mean, and any further analysis."""

    table: Table
    model: Any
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
        cls, table: Table, model: Any, bootstrap: Any, selection: Any, notes: list[str], **more: Any
    ) -> "Outcome":
        """Find the nearest rows, test the labels, find the words, and put the parts together."""
        X, weights, labels = table.values, table.weights, label_features(table)
        nearest = nearest_rows(model, X, sample_weight=weights)
        tested = enrichment(X, model, labels, sample_weight=weights) if labels else None
        tested = tested if tested and tested.columns else None  # Names of rows say nothing.
        words = describe(X, model, tested, sample_weight=weights, columns=table.columns)
        return cls(table, model, nearest, bootstrap, selection, notes, words, tested, **more)

    def for_report(self) -> dict[str, Any]:
        """Return the keywords of `fit_report` that come from all rows, even if it plots a few."""
        table = self.table
        absent = rows_left_out(self.model, table.weights, table.describe_row)
        return {
            "descriptions": self.descriptions,
            "enrichment": self.enrichment,
            "significance": self.significance,
            "left_out": columns_left_out(table) | incomplete_rows(table) | absent,
        }

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        table, model, certificate = self.table, self.model, self.model.certificate_
        figures = ("ok", "b_gap", "a_gaps", "threshold", "infeasibility", "lower_bound")
        result = {
            "archetypes": model.archetypes_,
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
        for name in "bootstrap", "selection", "significance":
            if (part := getattr(self, name)) is not None:
                result[name] = part.to_dict()
        return result

    def __str__(self) -> str:
        names = archetype_names(len(self.nearest))
        nearest = [
            f"{name:<{len(names[-1])}}  " + "; ".join(map(self.table.describe_row, rows))
            for name, rows in zip(names, self.nearest, strict=True)
        ]
        parts = [
            self._in_words(names),
            "\n".join([describe_table(self.table), *self._rows_left_out()]),
            self._archetypes(names),
            "\n".join(["Rows nearest each archetype", *nearest]),
            "\n".join(self._special_rows()),
            str(self.enrichment or ""),
            f"{self.significance}\n{textwrap.fill(CAVEAT, _width())}" if self.significance else "",
            str(self.selection or ""),
            self._verdict(),
            textwrap.fill(str(self.model.cross_check_ or ""), _width()),
        ]
        return "\n\n".join(filter(None, parts))

    def _row(self, row: int) -> dict[str, Any]:
        place = self.table.kept[row]
        labels = {name: cells[place] for name, cells in self.table.labels.items()}
        return {"row": place + 1, "line": self.table.lines[place], "labels": labels}

    def _in_words(self, names: list[str]) -> str:
        indent = " " * (len(names[-1]) + 2)
        style: dict[str, Any] = {"subsequent_indent": indent, "break_on_hyphens": False}
        lines = [
            textwrap.fill(name.ljust(len(indent)) + terminal_safe(words), _width(), **style)
            for name, words in zip(names, self.descriptions, strict=True)
        ]
        return "\n".join(["The archetypes in words", *lines])

    def _rows_left_out(self) -> list[str]:
        table = self.table
        parts = incomplete_rows(table)
        parts |= rows_left_out(self.model, table.weights, table.describe_row)
        parts.pop("Peeled rows", None)  # They stand with the other special rows.
        return [f"{reason}: {rows}" for reason, rows in parts.items()]

    def _archetypes(self, names: list[str]) -> str:
        """Set the archetypes side by side, in as many panels as the terminal needs."""
        model, intervals = self.model, self.bootstrap
        rows = []
        for j, column in enumerate(self.table.columns[:_MOST_COLUMNS_SHOWN]):
            show = _formatter(np.append(model.archetypes_[:, j], model.mean_[j]))
            cells = [show(value) for value in model.archetypes_[:, j]]
            if intervals is not None:
                ends = zip(cells, intervals.lower[:, j], intervals.upper[:, j], strict=True)
                cells = [f"{cell} [{show(low)}, {show(high)}]" for cell, low, high in ends]
            rows.append([terminal_safe(column, 36), *cells, show(model.mean_[j])])
        rows.insert(0, ["", *names, "mean"])
        room = _width() - max(len(row[0]) for row in rows)
        step = max(1, room // (2 + max(len(cell) for row in rows for cell in row[1:])))
        panels = [
            aligned([[row[0], *row[start : start + step]] for row in rows])
            for start in range(1, len(names) + 2, step)
        ]
        title = "Archetypes, in the table's own units"
        if intervals is not None:
            title += f", with {intervals.confidence:.0%} bootstrap intervals"
        text = title + "\n" + "\n\n".join(panels)
        if (hidden := len(self.table.columns) - _MOST_COLUMNS_SHOWN) > 0:
            text += f"\n... and {counted(hidden, 'more column')}; --out and --json give them all."
        return text

    def _special_rows(self) -> list[str]:
        model, describe = self.model, self.table.describe_row
        lines = []
        if model.archetypoid_rows_ is not None:
            lines.append(f"The archetypes are {'; '.join(map(describe, model.archetypoid_rows_))}.")
        if model.peeled_ is not None:
            rows = np.flatnonzero(np.asarray(model.peeled_))
            first = listed([describe(row) for row in rows[:3]])
            lines.append(f"Peeled {counted(len(rows), 'row')}" + f", such as {first}" * bool(first))
        if model.huber_weights_ is not None:
            weights = np.asarray(model.huber_weights_)
            least = [row for row in np.argsort(weights, kind="stable")[:3] if weights[row] < 1]
            shown = "; ".join(f"{describe(row)}, {weights[row]:.2g}" for row in least)
            lines.append(
                f"Huber's loss gave {counted((weights < 1).sum(), 'row')} less weight"
                + f". The least: {shown}" * bool(shown)
            )
        return lines

    def _verdict(self) -> str:
        model = self.model
        scaled = " of the standardised columns" * model.standardize
        return (
            f"{textwrap.fill(model_in_words(model), _width())}\n"
            f"Explained variance{scaled}: {model.explained_variance_ratio_:z.2%}\n"
            f"{who_solved(model.search_, model.backend)}\n{model.certificate_}"
        )


def _width() -> int:
    return shutil.get_terminal_size((120, 24)).columns


def _formatter(values: np.ndarray) -> Any:
    """Give a column enough digits to show its size and to tell its values apart."""
    size = float(np.abs(values).max())
    spread = float(np.ptp(values))
    if size == 0:
        return "{:z.0f}".format
    unit = min(size / 1000, spread / 100 if spread > 1e-12 * size else size)
    last = int(np.floor(np.log10(unit)))
    if 1e-3 <= size < 1e12:
        return f"{{:z.{max(0, -last)}f}}".format
    return f"{{:z.{int(np.floor(np.log10(size))) - last}e}}".format
