"""``aa-cvx compare``: give every backend the same problems, and say which to use."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from aa_cvx._util.errors import InputError
from aa_cvx.cli.flags import in_flags
from aa_cvx.cli.model_options import at_least
from aa_cvx.cli.output import add_output_options, check_writable, notes_for_report, print_json, say
from aa_cvx.cli.own_backend import typed_backend
from aa_cvx.cli.preparing import STEPS, Prepared, add_preparation_options, prepare
from aa_cvx.cli.table_options import add_table_options, describe_table, load_table

if TYPE_CHECKING:
    from aa_cvx.backends import Backend
    from aa_cvx.compare import Comparison

HELP = "compare the solver backends on a table, on a suite of hard problems, or on stored ones"

_REPORT = "report.html"
_SETTINGS = ("accuracies", "repeats", "time_limit", "warm", "n_jobs")
_OF_THE_FIT = ("alpha", "standardize", "fits")
_TABLE_ONLY = ("file", "k", "alpha", "standardize", "max_rows", "columns", "fits", *STEPS)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command."""
    add = parser.add_argument_group("the problems").add_argument
    add("-k", type=at_least(1), metavar="K", help="the number of archetypes")
    add("--alpha", type=at_least(0, float), metavar="A", help="the variance penalty (default 0)")
    add(
        "--standardize",
        "--standardise",
        action="store_true",
        default=None,
        help="divide each column by its standard deviation",
    )
    add(
        "--max-rows",
        type=at_least(0),
        metavar="N",
        help="sample a longer table (default 1000; 0: never)",
    )
    add("--suite", action="store_true", help="use the built-in hard problems instead of a table")
    add("--problems", type=Path, metavar="DIR", help="rerun the problems that --out wrote there")
    add(
        "--seed",
        type=at_least(0),
        default=0,
        help="for the start, the sample or the suite (default 0)",
    )
    add_preparation_options(parser)
    add = parser.add_argument_group("the comparison").add_argument
    add(
        "--backends",
        type=_names,
        action="extend",
        metavar="A,B",
        help="names, or module:function for your own (default: all the names)",
    )
    add(
        "--forms",
        type=_names,
        action="extend",
        metavar="A,B",
        help="enter each CVXPY solver in each of these: gram, least-squares, auto (default: auto)",
    )
    add("--warm", action="store_true", help="also solve each problem from a warm start")
    add("--accuracies", type=_numbers, metavar="A,B", help="default: 1e-3,1e-6,1e-9")
    add("--repeats", type=at_least(1), metavar="N", help="timed runs after the warm-up (default 3)")
    add("--time-limit", type=float, metavar="SECONDS", help="for one solve (default 5)")
    add(
        "--reference",
        metavar="NAME",
        help="a name or module:function (default: projected-gradient)",
    )
    add(
        "--fits",
        action=argparse.BooleanOptionalAction,
        help="whole fits, assisted and raw, with every backend and to the end; or none (default: "
        "with those that are mostly right, and raw ones for at most 50 iterations)",
    )
    add("--no-scaling", action="store_true", help="leave out the timings at growing n")
    add("--jobs", dest="n_jobs", type=at_least(1), metavar="N", help="backends at once (default 2)")
    add("--no-isolation", action="store_true", help="use no worker process, so stop no hang")
    add("--quiet", "-q", action="store_true", help="show no progress")
    add_output_options(parser, "DIR", "write the HTML report, the rows and the problems here")
    add_table_options(parser, weights=False, optional=True, gaps=False)


def run(args: argparse.Namespace) -> int:
    """Compare, print the summary and write the files. Failed rows are results, so exit 0."""
    _check_source(args)

    from aa_cvx.compare import compare_backends, compare_on_problems, compare_on_suite
    from aa_cvx.compare.problem_set import problems_file
    from aa_cvx.compare.result import SAVED_FILES

    files, inputs = (_REPORT, *SAVED_FILES), [args.file] if args.file else []
    if args.problems:
        inputs.append(str(problems_file(args.problems)))
    if args.out:
        check_writable([args.out / name for name in files], args.force, inputs)
    backends = args.backends and [typed_backend(text) for text in dict.fromkeys(args.backends)]
    if args.forms:
        backends = _in_forms(backends, args.forms)
    options = {
        name: value
        for name in (*_SETTINGS, *_OF_THE_FIT)
        if (value := vars(args)[name]) is not None
    }
    options.update(
        scaling=not args.no_scaling, isolate=not args.no_isolation, verbose=not args.quiet
    )
    if args.reference is not None:
        options["reference"] = typed_backend(args.reference)
    if args.max_rows is not None:
        options["max_rows"] = args.max_rows or None
    prepared = None
    if args.suite:
        comparison = compare_on_suite(backends, random_state=args.seed, **options)
        source = "the suite"
    elif args.problems:
        comparison = compare_on_problems(args.problems, backends, **options)
        source = f"the problems of {args.problems.resolve().name}"
    else:
        table = load_table(args)
        if not args.quiet:
            say(describe_table(table))
        prepared = prepare(args, table, options | {"random_state": args.seed})
        comparison = compare_backends(prepared.fitted.values, args.k, backends, **prepared.options)
        source = Path(table.source).name

    try:
        if args.out:
            _write(comparison, args.out, f"Backends compared on {source}", prepared)
    finally:  # A full disk must not cost the summary too.
        if args.json:
            print_json(comparison.to_dict() | (prepared.to_dict() if prepared else {}))
        else:
            print(*(prepared.notes if prepared else ()), comparison, sep="\n\n")
    if args.out and not args.quiet:
        say(f"Wrote {', '.join(files)} to {args.out}.")
    return 0


def _check_source(args: argparse.Namespace) -> None:
    if args.suite and args.problems:
        raise InputError("--suite and --problems each bring their own problems; give one of them.")
    if source := "--suite" if args.suite else "--problems" if args.problems else None:
        for name in _TABLE_ONLY:
            if vars(args)[name] is not None:
                flag = {"file": "FILE", "k": "-k"}.get(name, f"--{name.replace('_', '-')}")
                raise InputError(f"{source} brings its own problems; leave out {flag}.")
    elif args.file is None or args.k is None:
        raise InputError(
            "Give a table and -k, as in 'aa-cvx compare FILE -k 3', or --suite, or --problems DIR."
        )


def _in_forms(given: list["str | Backend"] | None, forms: list[str]) -> list["str | Backend"]:
    """Enter each named CVXPY solver once in each form, and any other backend once, as it is."""
    from aa_cvx.backends import CvxpyBackend
    from aa_cvx.compare.contenders import labelled

    backends = labelled(given).values()
    solvers = [b.solver for b in backends if isinstance(b, CvxpyBackend) and b.name == b.solver]
    if not solvers:
        raise InputError("--forms is for CVXPY solvers; add one to --backends, such as osqp.")
    formed = [
        CvxpyBackend(solver, form=form) for solver in solvers for form in dict.fromkeys(forms)
    ]
    return [*formed, *(backend for backend in backends if backend.name not in solvers)]


def _write(comparison: "Comparison", folder: Path, title: str, prepared: Prepared | None) -> None:
    from aa_cvx._util.atomic import atomic_folder
    from aa_cvx.plots.comparison_page import comparison_report

    doubts: list[str] = []
    routine: list[str] = []
    if prepared is not None:
        doubts, routine = notes_for_report(map(in_flags, prepared.own.notes), prepared.own)
        routine = [*prepared.notes, *routine]
    with atomic_folder(folder) as draft:
        report = comparison_report(comparison, title=title, notes=doubts, reading_notes=routine)
        (draft / _REPORT).write_text(report, encoding="utf-8")
        comparison.save(draft)


def _names(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _numbers(text: str) -> list[float]:
    try:
        return [float(cell) for cell in _names(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no list such as 1e-3,1e-6") from None
