"""``aa-cvx fit``: find the archetypes of a table."""

import argparse
import copy
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aa_cvx._util.errors import InputError
from aa_cvx._util.memory import require_room_for_archetypes
from aa_cvx._util.naming import naming
from aa_cvx.cli.advice import warn_of_scale
from aa_cvx.cli.archetype_names import chosen_names
from aa_cvx.cli.column_weights import add_column_weights, column_weights
from aa_cvx.cli.fit_files import RESULT_FILES, color_label, has_room_for_report, write_results
from aa_cvx.cli.meaning_options import add_meaning_options, check_meaning_options, requested_meaning
from aa_cvx.cli.model_options import add_fit_options, at_least, fit_options, k_values, read_fixed
from aa_cvx.cli.output import add_output_options, check_writable, noted_warnings, print_json, say
from aa_cvx.cli.preparing import Prepared, add_preparation_options, prepare
from aa_cvx.cli.remembering import how_it_was_read
from aa_cvx.cli.table_options import add_table_options, comma_list, load_table

if TYPE_CHECKING:
    from aa_cvx.cli.fit_summary import FitSummary

HELP = "find the archetypes of a table"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "-k",
        "--n-archetypes",
        dest="k",
        type=at_least(1),
        required=True,
        help="the number of archetypes; 'aa-cvx select' suggests one",
    )
    parser.add_argument(
        "--names",
        type=comma_list,
        action="extend",
        metavar="A,B,C",
        help="names for the archetypes, in the order A1, A2, ... of the same fit without them",
    )
    add_column_weights(parser)
    add_output_options(
        parser, "DIR", "write archetypes.csv, coefficients.csv, the model and report.html here"
    )
    add_preparation_options(parser)
    add_fit_options(parser, backend="osqp")
    add = parser.add_argument_group("more analysis").add_argument
    add("--bootstrap", type=at_least(2), metavar="N", help="95%% intervals from N resamples")
    add("--select", type=k_values, metavar="RANGE", help="also compare these k, such as 2..10")
    add(
        "--cross-check",
        nargs="?",
        choices=["all"],
        const=True,
        default=False,
        help="solve the final steps again with the reference solver; with 'all', every step",
    )
    add_meaning_options(add)
    add("--color-by", metavar="COLUMN", help="the label that colours the report's points")
    add = parser.add_argument_group("long fits").add_argument
    add("--checkpoint", type=Path, metavar="PATH", help="save progress here, and resume from it")
    add("--scheduler", metavar="ADDRESS", help="fit on this Dask cluster")
    add_table_options(parser)


def run(args: argparse.Namespace) -> int:
    """Fit, print the summary, and write the results if asked."""
    if args.scheduler and (args.bootstrap or args.select):
        raise InputError("--bootstrap and --select run on this machine. Drop them or --scheduler.")
    check_meaning_options(args)
    if args.out is not None:
        inputs = [args.file, args.fixed_archetypes or args.file]
        check_writable([args.out / name for name in RESULT_FILES], args.force, inputs)
    with noted_warnings() as notes:
        table = load_table(args)
        has_all_mixes = args.row_details or not args.scheduler
        require_room_for_archetypes(args.k, len(table.kept), rows_in_memory=has_all_mixes)
        with_report = args.out is not None and has_room_for_report(table, args.k)
        color_by = args.color_by and color_label(args.color_by, table)
        fixed = read_fixed(args, table)
        names = chosen_names(args.names, args.k, fixed, table)
        prepared = prepare(args, table, fit_options(args, fixed) | column_weights(args, table))
        warn_of_scale(args, prepared.rescaled)

        from aa_cvx.cli.cluster import on_cluster

        rows = prepared.fitted.values
        with on_cluster(args.scheduler, rows) if args.scheduler else nullcontext(rows) as X:
            outcome = _analyse(args, prepared, X, names, notes)
            if args.out is not None:
                model = _to_save(args, outcome)
                written = write_results(args.out, outcome, model, color_by, with_report=with_report)
                if not args.quiet:
                    say(f"Wrote {', '.join(written)} to {args.out}")
            if args.json:
                print_json(outcome.to_dict())
            else:
                print(outcome)
    return 0


def _analyse(
    args: argparse.Namespace, prepared: Prepared, X: Any, names: list[str] | None, notes: list[str]
) -> "FitSummary":
    from aa_cvx.analysis import bootstrap, select_k
    from aa_cvx.cli.fit_summary import FitSummary
    from aa_cvx.estimator import ArchetypalAnalysis

    def announce(step: str) -> None:
        if not args.quiet:
            say(f"{step}...")

    table, options = prepared.fitted, dict(prepared.options)
    entry_weight = options.pop("entry_weight", None)
    bars = not args.quiet and sys.stderr.isatty()
    model = ArchetypalAnalysis(args.k, random_state=args.seed, verbose=bars, **options)
    model.set_params(cross_check=args.cross_check, names=names)
    announce(f"Fitting k = {args.k}")
    with naming(table.columns, table.describe_row):
        model.set_params(checkpoint=args.checkpoint).fit(X, None, table.weights, entry_weight)
    model.set_params(checkpoint=None, verbose=False)

    shared = {
        "sample_weight": table.weights,
        "random_state": args.seed,
        "n_jobs": args.jobs,
        "verbose": bars,
    }
    intervals = selection = None
    if args.bootstrap:
        announce(f"Refitting to {args.bootstrap} resamples")
        intervals = bootstrap(model, X, args.bootstrap, **shared)
    if args.select:
        announce("Comparing numbers of archetypes")
        selection = select_k(X, args.select, **shared, **prepared.options)
    meaning = requested_meaning(args, table, model, announce, **shared)
    return FitSummary.of(prepared, model, intervals, selection, notes, **meaning)


def _to_save(args: argparse.Namespace, outcome: "FitSummary") -> Any:
    """Return the model with all that it needs to read and to prepare such a table again."""
    import numpy as np

    table, model = outcome.table, copy.copy(outcome.own.model)
    if table.has_header or args.columns or table.roles:  # So that transform finds them again.
        model.feature_names_in_ = np.array(table.columns, dtype=object)
    model.reading_ = how_it_was_read(args, table)
    return model
