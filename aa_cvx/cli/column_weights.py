"""``--column-weights NAME=W,...``, which gives each column its ``entry_weight``."""

import argparse
from typing import TYPE_CHECKING, Any

from aa_cvx._util.errors import InputError
from aa_cvx._util.text import listed, quoted
from aa_cvx.cli.model_options import at_least
from aa_cvx.cli.table_options import comma_list
from aa_cvx.files.names import Names

if TYPE_CHECKING:
    from aa_cvx.files.table import Table


def add_column_weights(parser: argparse.ArgumentParser) -> None:
    """Declare the flag."""
    parser.add_argument(
        "--column-weights",
        type=_named_weights,
        action="extend",
        metavar="NAME=W,...",
        help="multiply these columns' errors by W; the other columns have 1",
    )


def column_weights(args: argparse.Namespace, table: "Table") -> dict[str, Any]:
    """Return the keyword ``entry_weight``, with one weight for each column, if any was given."""
    if not args.column_weights:
        return {}
    names, weights = Names(table.columns), [1.0] * len(table.columns)
    for name, weight in args.column_weights:
        # A number could count the file's columns or the fitted ones, so only names will do.
        ends = [name] if names.find(name) is not None else name.split("..", 1)
        if unknown := [end for end in ends if names.find(end) is None]:
            raise InputError(
                f"--column-weights: {quoted(unknown[0])} is not among the fitted columns, which "
                f"are {listed(table.columns, 30)}."
            )
        for position in names.select([name], "--column-weights"):
            weights[position] = weight
    if not any(weights):
        raise InputError("--column-weights are all zero. Give some column a positive weight.")
    return {"entry_weight": weights}


def _named_weights(text: str) -> list[tuple[str, float]]:
    pairs = [cell.rpartition("=") for cell in comma_list(text)]
    if not pairs or not all(name for name, _, _ in pairs):
        raise argparse.ArgumentTypeError(f"needs pairs such as age=2,pay=0.5, not {quoted(text)}")
    return [(name.strip(), at_least(0, float)(weight)) for name, _, weight in pairs]
