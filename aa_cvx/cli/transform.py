"""``aa-cvx transform``: write new rows as mixes of a saved model's archetypes."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aa_cvx._util.naming import archetype_names, naming, without_names
from aa_cvx.cli.model_options import model_path
from aa_cvx.cli.output import add_output_options, check_writable, print_json, say
from aa_cvx.cli.own_backend import typed_backend
from aa_cvx.cli.preparing import require_whole_rows
from aa_cvx.cli.remembering import load_like, load_model
from aa_cvx.cli.table_options import add_table_options, describe_table

if TYPE_CHECKING:
    from aa_cvx.files.table import Table

HELP = "write the rows of a table as mixes of a saved model's archetypes"

# From here on a transform through CVXPY takes longer than loading the compiled backend.
_MANY_ROWS, _MANY_CELLS = 20_000, 100_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "model", metavar="MODEL", type=Path, help="a model file, or the folder of 'fit --out'"
    )
    add_table_options(parser, weights=False)
    parser.add_argument("--backend", metavar="NAME", help="the solver (default: the model's)")
    add_output_options(parser, "CSV", "write the coefficients here, not to standard output")


def run(args: argparse.Namespace) -> int:
    """Match the columns by name, prepare the rows as the fit did, and write their mixes."""
    source, out = model_path(args.model), args.out
    if out is not None:
        out = out / "coefficients.csv" if out.is_dir() else out
        check_writable([out], args.force, [args.file, str(source)])

    model = load_model(source)

    import numpy as np

    from aa_cvx._util.atomic import atomic_write
    from aa_cvx.backends import get_backend
    from aa_cvx.files.results import write_coefficients

    model.set_params(backend=typed_backend(args.backend) if args.backend else model.backend)
    backend = get_backend(model.backend).name
    if model.preparation_ is not None:
        require_whole_rows(args.missing)
    table = load_like(args, model, is_fitted_table=False)
    if not args.quiet:
        say("\n".join(filter(None, [describe_table(table), _speed_hint(table, backend)])))
        if model.preparation_ is not None:
            say(f"As for the fit, {model.preparation_}.")
    names = archetype_names(len(model.archetypes_), model.names)
    model = without_names(model)
    if args.missing == "model":  # New rows may have gaps, even if the fitted ones had none.
        model.set_params(missing="model")

    def solve(rows: slice) -> Any:
        with naming(table.columns, lambda row: table.describe_row((rows.start or 0) + row)):
            return model.transform(table.values[rows])

    whole = solve(slice(None)) if args.json else None
    coefficients = solve if whole is None else whole.__getitem__
    if out is not None:
        out.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(out) as file:
            write_coefficients(file, table, names, coefficients)
        if not args.quiet:
            say(f"Wrote {out}")
    if whole is not None:
        rows: list[Any] = [None] * len(table.lines)
        for place, row in zip(table.kept, np.asarray(whole).tolist(), strict=True):
            rows[place] = row
        print_json(
            {
                "coefficients": rows,
                "archetype_names": names,
                "columns": table.columns,
                "n_samples": len(table.kept),
                "labels": table.labels,
                "warnings": table.notes,
            }
        )
    elif out is None:
        write_coefficients(sys.stdout.buffer, table, names, coefficients, for_spreadsheet=False)
    return 0


def _speed_hint(table: "Table", backend: str) -> str | None:
    """Point to the compiled backend if the table is large."""
    is_large = len(table.kept) >= _MANY_ROWS or table.values.size >= _MANY_CELLS
    if not is_large or backend.strip().lower() == "active-set":
        return None
    return "This table is large: --backend active-set is much faster, and as well certified."
