"""``aa-cvx verify``: audit a fit from any tool."""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aa_cvx._util.errors import InputError, NoHeaderWarning
from aa_cvx._util.naming import naming
from aa_cvx.cli.fit_files import RESULT_FILES
from aa_cvx.cli.model_options import add_model_options, at_least, given_model_options, model_path
from aa_cvx.cli.output import print_json, say
from aa_cvx.cli.table_options import add_table_options, describe_table, load_table
from aa_cvx.model.options import OPTIONS

if TYPE_CHECKING:
    from aa_cvx.files.table import Table

HELP = "audit a fit from any tool: exit 0 if it is certified, 1 if not, 2 for bad input"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument_group("the fit").add_argument
    add(
        "--archetypes",
        type=Path,
        required=True,
        metavar="FILE",
        help="a table with one archetype in each row, or the folder of 'fit --out'",
    )
    add("--coefficients", type=Path, metavar="FILE", help="a row of weights for each row of data")
    add(
        "--arch-coefficients", type=Path, metavar="FILE", help="a row of weights for each archetype"
    )
    add_model_options(parser, "the model that was fitted (a folder knows its own)")
    add = parser.add_argument_group("the audit").add_argument
    add("--tol", type=at_least(0, float), default=1e-6, help="the tolerance (default %(default)s)")
    add("--backend", metavar="NAME", help="the solver (default: by the size of the data)")
    add("--json", action="store_true", help="print JSON alone on standard output")
    add_table_options(parser)


def run(args: argparse.Namespace) -> int:
    """Print the verdict, and return 0 only if the fit is certified."""
    from aa_cvx.certify.verification import verify
    from aa_cvx.files.results import archetype_names, read_coefficients
    from aa_cvx.model_file import read_model

    source, coefficients, model = args.archetypes, args.coefficients, {}
    if source.is_dir():
        params = read_model(model_path(source)).params
        model = {name: value for name, value in params.items() if name in OPTIONS}
        coefficients = coefficients or source / RESULT_FILES[1]
        source = source / RESULT_FILES[0]
    table = load_table(args)
    given = _read_points(source, table, args.decimal)
    if given.has_header and set(given.columns) < set(table.columns) and args.file != "-":
        table = load_table(args, columns=given.columns)  # The fit used only some of them.
    say(describe_table(table))

    model |= given_model_options(args, lambda path: _read_points(path, table, args.decimal))
    k = len(given.values)
    fit = {
        "archetypes": given.values,
        "coefficients": coefficients and read_coefficients(coefficients, k),
        "arch_coefficients": args.arch_coefficients and _read(args.arch_coefficients).values,
        "sample_weight": table.weights,
        "tol": args.tol,
        "backend": args.backend,
    }
    with naming(table.columns, table.describe_row):
        found = verify(table.values, **fit, **model)
    may_be_standardized = not (found.ok or "standardize" in model or found.outside_hull.any())
    if may_be_standardized and verify(table.values, **fit, **model, standardize=True).ok:
        found = replace(found, notes=("With --standardize, it is certified.", *found.notes))

    names = archetype_names(k)
    if args.json:
        lines = [table.lines[table.kept[row]] for row in found.worst_rows]
        more = {"archetype_names": names, "worst_lines": lines, "warnings": table.notes}
        print_json(found.to_dict() | more)
    else:
        print(found.describe(names, table.describe_row))
    return 0 if found.ok else 1


def _read_points(path: Path | str, table: "Table", decimal: str | None) -> "Table":
    """Read points by the table's column names, or else as they stand."""
    try:
        return _read(path, like=table.columns, decimal=decimal)
    except InputError:
        points = _read(path, decimal=decimal)
        if len(points.columns) == len(table.columns):
            if set(points.columns) & set(table.columns):  # Positions could contradict the names.
                raise
            say(f"{points.source}: its column names differ, so they were matched by position.")
        return points


def _read(path: Path | str, **options: Any) -> "Table":
    from aa_cvx.files.reader import read_table

    with warnings.catch_warnings():  # A plain matrix is what other tools write.
        warnings.simplefilter("ignore", NoHeaderWarning)
        return read_table(path, missing="error", **options)
