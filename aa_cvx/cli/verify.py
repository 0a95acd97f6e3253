"""``aa-cvx verify``: audit a fit from any tool."""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aa_cvx.cli.fit_files import RESULT_FILES
from aa_cvx.cli.model_options import at_least, model_path
from aa_cvx.cli.output import print_json, say
from aa_cvx.cli.table_options import add_table_options, describe_table, load_table

if TYPE_CHECKING:
    from aa_cvx.files.table import Table

HELP = "audit a fit from any tool: exit 0 if it is certified, 1 if not, 2 for bad input"

_MODEL = ("alpha", "standardize", "loss", "huber_threshold", "relax", "peel", "fixed_archetypes")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    amount = at_least(0, float)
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
    add = parser.add_argument_group(
        "the model that was fitted (a folder knows its own)"
    ).add_argument
    add("--alpha", type=amount, help="the variance penalty (default 0)")
    add("--standardize", "--standardise", action="store_const", const=True, help="as for fit")
    add("--loss", choices=("squared", "huber"), help="as for fit")
    add("--huber-threshold", type=amount, metavar="DISTANCE", help="as for fit")
    add("--peel", type=amount, metavar="SHARE", help="as for fit")
    add("--relax", type=amount, metavar="DELTA", help="as for fit")
    add("--fixed-archetypes", type=Path, metavar="FILE", help="the first archetypes, held fixed")
    add = parser.add_argument_group("the audit").add_argument
    add("--tol", type=amount, default=1e-6, help="the relative tolerance (default %(default)s)")
    add("--backend", metavar="NAME", help="the solver (default: by the size of the data)")
    add("--json", action="store_true", help="print JSON alone on standard output")
    add_table_options(parser)


def run(args: argparse.Namespace) -> int:
    """Print the verdict, and return 0 only if the fit is certified."""
    from aa_cvx.files.results import archetype_names, read_coefficients

    source, coefficients, model = args.archetypes, args.coefficients, {}
    if source.is_dir():
        model = _saved_model(source)
        coefficients = coefficients or source / RESULT_FILES[1]
        source = source / RESULT_FILES[0]
    table = load_table(args)
    given = _read_points(source, table, args.decimal)
    if given.has_header and set(given.columns) < set(table.columns) and args.file != "-":
        table = load_table(args, columns=given.columns)  # The fit used only some of them.
    say(describe_table(table))

    model |= {name: value for name in _MODEL if (value := vars(args)[name]) is not None}
    if args.huber_threshold is not None and args.loss is None:
        model["loss"] = "huber"
    if args.fixed_archetypes is not None:
        model["fixed_archetypes"] = _read_points(args.fixed_archetypes, table, args.decimal).values
    k = len(given.values)
    fit = {
        "archetypes": given.values,
        "coefficients": coefficients and read_coefficients(coefficients, k),
        "arch_coefficients": args.arch_coefficients and _read(args.arch_coefficients).values,
        "tol": args.tol,
        "backend": args.backend,
    }
    found = _audit(table, **fit, **model)
    may_be_standardized = not (found.ok or "standardize" in model or found.outside_hull.any())
    if may_be_standardized and _audit(table, **fit, **model, standardize=True).ok:
        found = replace(found, notes=("With --standardize, it is certified.", *found.notes))

    names = archetype_names(k)
    if args.json:
        lines = [table.lines[table.kept[row]] for row in found.worst_rows]
        more = {"archetype_names": names, "worst_lines": lines, "warnings": table.notes}
        print_json(found.to_dict() | more)
    else:
        print(found.describe(names, table.describe_row))
    return 0 if found.ok else 1


def _audit(table: "Table", peel: float = 0.0, **options: Any) -> Any:
    import numpy as np

    from aa_cvx.fitting.peeling import peeled_rows
    from aa_cvx.fitting.verify import verify

    weights = table.weights
    peeled = peeled_rows(table.values, weights, peel, options.get("standardize", False))
    if peeled is not None:
        weights = np.where(peeled, 0.0, 1.0 if weights is None else weights)
    return verify(table.values, sample_weight=weights, **options)


def _saved_model(folder: Path) -> dict[str, Any]:
    from aa_cvx.storage.model_file import read_model

    params = read_model(model_path(folder)).params
    if params.get("archetypoids"):
        raise ValueError(
            "This fit has archetypoids, which verify does not cover. To audit them as ordinary "
            f"archetypes, pass {folder / RESULT_FILES[0]}."
        )
    return {name: params[name] for name in _MODEL if name in params}


def _read_points(path: Path, table: "Table", decimal: str | None) -> "Table":
    """Read points by the table's column names, or else as they stand."""
    try:
        return _read(path, like=table.columns, decimal=decimal)
    except ValueError:
        points = _read(path, decimal=decimal)
        if len(points.columns) == len(table.columns):
            if set(points.columns) & set(table.columns):  # Positions could contradict the names.
                raise
            say(f"{points.source}: its column names differ, so they were matched by position.")
        return points


def _read(path: Path, **options: Any) -> "Table":
    from aa_cvx.files.reader import read_table

    with warnings.catch_warnings():  # A plain matrix is what other tools write.
        warnings.filterwarnings("ignore", ".*(no header|have no names)")
        return read_table(path, missing="error", **options)
