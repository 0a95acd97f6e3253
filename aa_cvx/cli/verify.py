"""``aa-cvx verify``: audit a fit from any tool."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from aa_cvx._util.errors import InputError
from aa_cvx._util.naming import archetype_names, naming
from aa_cvx.cli.advice import has_likelihood
from aa_cvx.cli.column_weights import add_column_weights, column_weights
from aa_cvx.cli.fit_files import RESULT_FILES
from aa_cvx.cli.flags import in_flags
from aa_cvx.cli.model_options import add_model_options, at_least, given_model_options
from aa_cvx.cli.output import print_json, say
from aa_cvx.cli.remembering import load_like, load_model
from aa_cvx.cli.table_options import add_table_options, describe_table, load_table
from aa_cvx.files.names import Names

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
        help="a table with one archetype in each row, a model file, or the folder of 'fit --out'",
    )
    add("--coefficients", type=Path, metavar="FILE", help="a row of weights for each row of data")
    add(
        "--arch-coefficients", type=Path, metavar="FILE", help="a row of weights for each archetype"
    )
    add_model_options(parser, "the model that was fitted (a folder or a model file knows its own)")
    add_column_weights(parser)
    add = parser.add_argument_group("the audit").add_argument
    add("--tol", type=at_least(0, float), default=1e-6, help="the tolerance (default %(default)s)")
    add("--backend", metavar="NAME", help="the solver (default: by the size of the data)")
    add("--json", action="store_true", help="print JSON alone on standard output")
    add_table_options(parser)


def run(args: argparse.Namespace) -> int:
    """Print the verdict, and return 0 only if the fit is certified."""
    source, coefficients = args.archetypes, args.coefficients
    model = load_model(source) if source.is_dir() or _is_model_file(source) else None

    from aa_cvx.files.results import read_coefficients, read_result

    if model is not None:
        table = load_like(args, model, is_fitted_table=True, may_be_renamed=source.is_dir())
    else:
        table = load_table(args)
    if source.is_dir():  # Its CSV files are what is audited, so that an edit to them counts.
        assert model is not None
        model.archetypes_ = _read_points(source / RESULT_FILES[0], table, None).values
        model.sparse_arch_coefficients_ = None
        coefficients = coefficients or source / RESULT_FILES[1]
    elif model is None:
        given = _read_points(source, table, args.decimal)
        places = list(map(Names(table.columns).find, given.columns))
        is_part = given.has_header and None not in places and len(places) < len(table.columns)
        if is_part and args.file != "-":
            table = load_table(args, columns=given.columns)  # The fit used only some of them.
    if not args.quiet:
        say(describe_table(table))

    options = given_model_options(args, lambda path: _read_points(path, table, args.decimal))
    k = given.values.shape[0] if model is None else len(model.archetypes_)
    fit = {
        "archetypes": given.values if model is None else model.set_params(**options),
        "coefficients": coefficients and read_coefficients(coefficients, k),
        "arch_coefficients": args.arch_coefficients and read_result(args.arch_coefficients).values,
        "sample_weight": table.weights,
        "tol": args.tol,
        "backend": args.backend,
        **column_weights(args, table),
    }
    from aa_cvx._util.description import as_text, blocks_of
    from aa_cvx.certify.verification import verify

    with naming(table.columns, table.describe_row):
        found = verify(table.values, **fit, **options)
        may_be_standardized = not (
            found.ok
            or model
            or args.standardize
            or has_likelihood(args)
            or found.outside_hull.any()
        )
        if may_be_standardized and verify(table.values, **fit, **options, standardize=True).ok:
            found = replace(found, notes=("With --standardize, it is certified.", *found.notes))

    names = archetype_names(k)
    if args.json:
        lines = [table.lines[table.kept[row]] for row in found.worst_rows]
        more = {"archetype_names": names, "worst_lines": lines, "warnings": table.notes}
        print_json(found.to_dict() | more)
    else:
        blocks = blocks_of(found, names=names, name_row=table.describe_row)
        print(as_text([in_flags(block) if isinstance(block, str) else block for block in blocks]))
    return 0 if found.ok else 1


def _read_points(path: Path | str, table: "Table", decimal: str | None) -> "Table":
    """Read points by the table's column names, or else as they stand."""
    from aa_cvx.files.results import read_result

    try:
        return read_result(path, like=table.columns, decimal=decimal)
    except InputError:
        points = read_result(path, decimal=decimal)
        if len(points.columns) == len(table.columns):
            if set(points.columns) & set(table.columns):  # Positions could contradict the names.
                raise
            say(f"{points.source}: its column names differ, so they were matched by position.")
        return points


def _is_model_file(path: Path) -> bool:
    if path.suffix == ".aacvx":
        return True
    from aa_cvx._util.archive import is_archive

    return path.is_file() and is_archive(path)
