"""``aa-cvx verify``: audit fits from any tools, and say how good they are."""

import argparse
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aa_cvx._util.errors import InputError
from aa_cvx._util.naming import archetype_names, naming
from aa_cvx.cli.archetype_names import labelled_names
from aa_cvx.cli.column_weights import add_column_weights, column_weights
from aa_cvx.cli.fit_files import RESULT_FILES
from aa_cvx.cli.flags import in_flags
from aa_cvx.cli.model_options import add_model_options, at_least, given_model_options
from aa_cvx.cli.output import print_json, say
from aa_cvx.cli.own_backend import typed_backend
from aa_cvx.cli.prepared_fits import in_prepared_columns, stored_preparation, with_edits
from aa_cvx.cli.preparing import Prepared, add_preparation_options, prepare
from aa_cvx.cli.remembering import load_like, load_model
from aa_cvx.cli.table_options import add_table_options, describe_table, load_table
from aa_cvx.files.names import Names

if TYPE_CHECKING:
    from aa_cvx.certify.verdict import Verification
    from aa_cvx.files.table import Table
    from aa_cvx.quality.result import FitComparison

HELP = "audit fits from any tools: exit 0 if all are certified, 1 if not, 2 for bad input"
# Rows × archetypes × (columns + archetypes). Up to here a search takes seconds.
_LARGEST_SEARCH = 10**8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument_group("the fits").add_argument
    add(
        "--archetypes",
        action="append",
        nargs="+",
        required=True,
        metavar="FILE",
        help="one or more of: a table with one archetype in each row, a model file, or the folder "
        "of 'fit --out'",
    )
    add("--coefficients", type=Path, metavar="FILE", help="a row of weights for each row of data")
    add(
        "--arch-coefficients", type=Path, metavar="FILE", help="a row of weights for each archetype"
    )
    add_model_options(parser, "the model that was fitted (a folder or a model file knows its own)")
    add_column_weights(parser)
    add_preparation_options(parser)
    add = parser.add_argument_group("the audit").add_argument
    add("--tol", type=at_least(0, float), default=1e-6, help="the tolerance (default %(default)s)")
    add("--backend", metavar="NAME", help="the solver (default: by the size of the data)")
    add("--no-search", action="store_true", help="only audit, and look for no better fit")
    add("--json", action="store_true", help="print JSON alone on standard output")
    add_table_options(parser, optional=True)  # It may have been taken for one more --archetypes.


def run(args: argparse.Namespace) -> int:
    """Print how good the fits are and their verdicts, and return 0 only if all are certified."""
    args.backend = args.backend and typed_backend(args.backend)
    sources = _sources(args)
    models = {path: load_model(path) for path in sources if path.is_dir() or _is_model_file(path)}
    stored = stored_preparation(args, [*models.values()])
    table = _load_table(args, sources, models)
    if not args.quiet:
        say(describe_table(table))

    from aa_cvx.quality.comparing import about_the_fit, shared_model

    fixed = args.fixed_archetypes and _read_points(args.fixed_archetypes, table, args.decimal)
    flags = given_model_options(args, fixed) | column_weights(args, table)
    prepared = prepare(args, table, flags, stored)
    table, given = prepared.fitted, dict(prepared.options)
    entry_weight = given.pop("entry_weight", None)
    options, entry_weight = shared_model([*models.values()], given, entry_weight)
    weights = {"sample_weight": table.weights, "entry_weight": entry_weight}
    audited = {}
    with naming(table.columns, table.describe_row):
        for path in sources:
            with about_the_fit(str(path)) if len(sources) > 1 else nullcontext():
                audited[str(path)] = _audit(
                    args, path, models.get(path), prepared, options, weights
                )
        comparison = None if args.no_search else _compare(args, table, audited, options, weights)
    verdicts = {name: found for name, (_, found) in audited.items()}
    (_print_json if args.json else _print_text)(verdicts, comparison, prepared)
    return 0 if all(found.ok for found in verdicts.values()) else 1


def _sources(args: argparse.Namespace) -> list[Path]:
    """Return the fits' paths. A table that is named right after them is set apart as FILE."""
    if args.file is None:
        lists = [names for names in args.archetypes if len(names) > 1]
        if not lists:
            raise InputError("Name the table too: aa-cvx verify FILE --archetypes FILE.")
        args.file = lists[-1].pop()
    sources = list(dict.fromkeys(Path(name) for names in args.archetypes for name in names))
    if len(sources) > 1 and (args.coefficients or args.arch_coefficients):
        raise InputError("Weights belong to one fit. Give one --archetypes, or leave them out.")
    return sources


def _load_table(args: argparse.Namespace, sources: list[Path], models: dict[Path, Any]) -> "Table":
    """Read the table as the first model did, or else with the columns of the first archetypes."""
    if models:
        path, model = next(iter(models.items()))
        columns = {tuple(getattr(each, "feature_names_in_", ())) for each in models.values()}
        if len(columns - {()}) > 1:
            raise InputError("The models were fitted to different columns. Verify them one by one.")
        return load_like(args, model, is_fitted_table=True, may_be_renamed=path.is_dir())
    table = load_table(args)
    given = _read_points(sources[0], table, args.decimal)
    places = list(map(Names(table.columns).find, given.columns))
    is_part = given.has_header and None not in places and len(places) < len(table.columns)
    return load_table(args, columns=given.columns) if is_part and args.file != "-" else table


def _audit(
    args: argparse.Namespace,
    path: Path,
    model: Any,
    prepared: Prepared,
    options: dict[str, Any],
    weights: dict[str, Any],
) -> tuple[Any, "Verification"]:
    """Read a fit and the weights that come with it. Return its archetypes and its verdict."""
    from aa_cvx.files.results import read_coefficients, read_result
    from aa_cvx.quality.comparing import audit

    coefficients, shown, stored = args.coefficients, None, None
    if model is None:
        points = _read_points(path, prepared.own, args.decimal)
        fit = in_prepared_columns(points, prepared, options.get("relax", 0.0))
        k = len(fit)
        names = labelled_names(points, k)
    else:
        if path.is_dir():  # Its CSV files are what is audited, so that an edit to them counts.
            shown = _read_points(path / RESULT_FILES[0], prepared.own, None).values
            coefficients = coefficients or path / RESULT_FILES[1]
        stored, model.preparation_ = model.preparation_, None  # The rows are prepared already.
        if shown is not None and stored is None:
            if len(shown) != len(model.archetypes_):
                model.names = None
            model.archetypes_, model.sparse_arch_coefficients_ = shown, None
        fit, k, names = model, len(model.archetypes_), model.names
    names = archetype_names(k, names)
    arrays = {
        "coefficients": coefficients and read_coefficients(coefficients, names),
        "arch_coefficients": args.arch_coefficients and read_result(args.arch_coefficients).values,
    }
    more = arrays | weights | {"tol": args.tol, "backend": args.backend}
    archetypes, found = audit(prepared.fitted.values, fit, options, **more)
    found = replace(found, names=tuple(names))
    if shown is not None and stored is not None:
        found = with_edits(found, shown, stored.archetypes)
    return archetypes, found


def _compare(
    args: argparse.Namespace,
    table: "Table",
    audited: dict[str, Any],
    options: dict[str, Any],
    weights: dict[str, Any],
) -> "FitComparison | None":
    """Search for a better fit, or say why not. The verdicts stand either way."""
    from aa_cvx.quality.comparing import compare_audited

    (n, d), k = table.values.shape, max(len(points) for points, _ in audited.values())
    if n * k * (d + k) > _LARGEST_SEARCH:
        say("The table is too large for a quick search. 'aa-cvx fit' can look for a better fit.")
        return None
    try:
        return compare_audited(table.values, audited, options, weights, args.backend)
    except InputError as error:
        say(f"There was no search for a better fit. {in_flags(error)}")
        return None


def _print_json(
    verdicts: dict[str, "Verification"], comparison: "FitComparison | None", prepared: Prepared
) -> None:
    table = prepared.own
    fits = {
        name: found.to_dict()
        | {
            "archetype_names": found.names,
            "worst_lines": [table.lines[table.kept[row]] for row in found.worst_rows],
        }
        for name, found in verdicts.items()
    }
    several = {"ok": all(found.ok for found in verdicts.values()), "fits": fits}
    findings = several if len(fits) > 1 else next(iter(fits.values()))
    print_json(
        findings
        | prepared.to_dict()
        | {"warnings": table.notes, "comparison": comparison and comparison.to_dict()}
    )


def _print_text(
    verdicts: dict[str, "Verification"], comparison: "FitComparison | None", prepared: Prepared
) -> None:
    from aa_cvx._util.description import Grid, Heading, Terms, as_text, blocks_of

    blocks = [*(blocks_of(comparison) if comparison else []), *prepared.notes]
    for name, found in verdicts.items():
        if comparison or len(verdicts) > 1:
            blocks.append(Heading(f"The audit of {name}:"))
        name_row, is_compared = prepared.own.describe_row, comparison is not None
        own = blocks_of(found, name_row=name_row, is_compared=is_compared)
        if comparison and len(verdicts) > 1:  # So many tables would push the answer out of view.
            own = [block for block in own if not isinstance(block, Terms | Grid)]
        blocks += own
    print(as_text([in_flags(block) if isinstance(block, str) else block for block in blocks]))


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
