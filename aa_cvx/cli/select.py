"""``aa-cvx select``: fit several numbers of archetypes, and suggest one."""

import argparse
import sys

from aa_cvx.cli.advice import warn_of_scale
from aa_cvx.cli.column_weights import add_column_weights, column_weights
from aa_cvx.cli.model_options import add_fit_options, at_least, fit_options, k_values, read_fixed
from aa_cvx.cli.output import (
    add_output_options,
    check_writable,
    noted_warnings,
    notes_for_report,
    print_json,
    say,
)
from aa_cvx.cli.preparing import add_preparation_options, prepare
from aa_cvx.cli.table_options import add_table_options, describe_table, load_table

HELP = "compare numbers of archetypes, and suggest one"

_TABLE, _REPORT = "selection.csv", "selection.html"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "-k", type=k_values, metavar="RANGE", help="such as 2..10 or 2,4,8 (default 1..10)"
    )
    parser.add_argument(
        "--folds", type=at_least(2), default=5, metavar="N", help="for held-out error (default 5)"
    )
    add_column_weights(parser)
    add_output_options(parser, "DIR", f"write {_TABLE} and {_REPORT} here")
    add_preparation_options(parser)
    add_fit_options(parser, backend="active-set")
    add_table_options(parser)


def run(args: argparse.Namespace) -> int:
    """Print explained variance, held-out error and stability for each k."""
    if args.out is not None:
        check_writable([args.out / _TABLE, args.out / _REPORT], args.force, [args.file])
    with noted_warnings() as notes:
        table = load_table(args)
        given = fit_options(args, read_fixed(args, table)) | column_weights(args, table)
        prepared = prepare(args, table, given)
        warn_of_scale(args, prepared.rescaled)

        from aa_cvx.analysis import select_k

        if not args.quiet:
            say("Fitting each k to all the rows and to each fold...")
        selection = select_k(
            prepared.fitted.values,
            args.k,
            sample_weight=table.weights,
            n_folds=args.folds,
            random_state=args.seed,
            n_jobs=args.jobs,
            verbose=not args.quiet and sys.stderr.isatty(),
            **prepared.options,
        )
    if args.out is not None:
        from aa_cvx._util.atomic import atomic_folder
        from aa_cvx.files.writer import write_frame
        from aa_cvx.plots import selection_report

        title = f"Choosing k for {table.source}"
        warned, routine = notes_for_report(notes, table)
        routine = [*prepared.notes, *routine]
        page = selection_report(selection, title=title, notes=warned, reading_notes=routine)
        with atomic_folder(args.out) as folder:
            write_frame(folder / _TABLE, selection.to_frame())
            (folder / _REPORT).write_text(page, encoding="utf-8")
        if not args.quiet:
            say(f"Wrote {_TABLE} and {_REPORT} to {args.out}")
    if args.json:
        about = {"columns": table.columns, "n_samples": len(table.kept), "warnings": notes}
        print_json(selection.to_dict() | about | prepared.to_dict())
    else:
        print(describe_table(table), *prepared.notes, selection, sep="\n\n")
    return 0
