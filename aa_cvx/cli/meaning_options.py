"""The flags of ``aa-cvx fit`` that ask whether the archetypes are real, and how each row fits."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from aa_cvx._util.errors import InputError
from aa_cvx._util.naming import archetype_names
from aa_cvx.cli.model_options import at_least

if TYPE_CHECKING:
    from aa_cvx.files.table import Table


def add_meaning_options(add: Callable[..., Any]) -> None:
    """Declare the flags with a group's ``add_argument``."""
    add(
        "--significance",
        type=at_least(1),
        nargs="?",
        const=999,
        metavar="N",
        help="test the fit against N shuffled tables (999 if N is not given)",
    )
    add(
        "--row-details",
        action="store_true",
        help="add each row's main archetype and squared error to coefficients.csv",
    )


def check_meaning_options(args: argparse.Namespace) -> None:
    """Refuse, before the fit, what could not be done after it."""
    if args.row_details and args.out is None:
        raise InputError("--row-details adds columns to coefficients.csv, so it needs --out.")
    if args.significance and args.k < 2:
        raise InputError("--significance needs two or more archetypes. Raise -k.")
    if args.significance and args.scheduler:
        raise InputError("--significance runs on this machine. Drop it or --scheduler.")


def requested_meaning(
    args: argparse.Namespace,
    table: "Table",
    model: Any,
    announce: Callable[[str], None],
    **shared: Any,
) -> dict[str, Any]:
    """Compute what the flags ask for, as keywords of `FitSummary.of`. `shared` goes to the test."""
    import numpy as np

    from aa_cvx.analysis import significance
    from aa_cvx.analysis.profiles import errors_of_rows

    found: dict[str, Any] = {}
    if args.significance:
        announce(f"Refitting to {args.significance} shuffled tables")
        starts = {"n_init": args.n_init} if args.n_init else {}
        found["significance"] = significance(
            table.values, model, args.significance, **shared, **starts
        )
    if args.row_details:
        names = archetype_names(args.k, model.names)
        found["row_details"] = {
            "main_archetype": np.array(names)[np.asarray(model.labels_)],
            **errors_of_rows(model, table.values, np.asarray(model.coefficients_)),
        }
    return found
