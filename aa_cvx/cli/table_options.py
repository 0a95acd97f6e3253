"""The options with which every command reads its table."""

import argparse
import csv
from typing import TYPE_CHECKING, Any

from aa_cvx._util.text import counted, listed, terminal_safe

if TYPE_CHECKING:
    from aa_cvx.files.table import Table

_PASSED_ON = (
    *("columns", "exclude", "labels", "weights", "missing", "na_values", "zero_values", "header"),
    *("skip_rows", "keep_rows", "transpose", "delimiter", "decimal", "encoding", "sheet"),
    "drop_zero_rows",
)


def add_table_options(
    parser: argparse.ArgumentParser,
    *,
    weights: bool = True,
    optional: bool = False,
    gaps: bool = True,
) -> None:
    """Add the argument FILE, which may be `optional`, and the options that say how to read it.

    A command may take no row `weights`, and no table with `gaps`.
    """
    parser.add_argument(
        "file",
        metavar="FILE",
        nargs="?" if optional else None,
        help="a table: text, a workbook, Parquet, or a file of NumPy, R, MATLAB, AnnData, Stata "
        "or SPSS, compressed or not; - is standard input",
    )
    group = parser.add_argument_group("reading the table (worked out from the file by default)")
    add = group.add_argument
    as_list: dict[str, Any] = {"type": comma_list, "action": "extend", "metavar": "A,B"}
    add("--columns", **as_list, help="the columns to use: names, numbers from 1, or ranges as 2..5")
    add("--exclude", **as_list, help="columns to leave out")
    add("--labels", **as_list, help="columns that only label the rows")
    if weights:
        add("--weights", metavar="COLUMN", help="the column of row weights")
    add(
        "--missing",
        choices=("drop", "mean", *["model"] * gaps, "error"),
        help="leave out rows with missing values (default), fill in column means, "
        + "let the gaps count for nothing in the model, " * gaps
        + "or stop",
    )
    add("--na-values", **as_list, help="more cells that mean missing, such as -999")
    add("--zero-values", **as_list, help="cells that mean zero, such as - or ND")
    add(
        "--drop-zero-rows",
        action="store_const",
        const=True,
        help="leave out rows that are all zero, such as masked pixels, as missing",
    )
    as_lines: dict[str, Any] = as_list | {"metavar": "LINES"}
    add("--skip-rows", **as_lines, help="the lines to skip, such as 2,14..16 or 90..")
    add("--keep-rows", **as_lines, help="lines that are data, though like totals")
    add(
        "--transpose",
        action=argparse.BooleanOptionalAction,
        help="each column is a sample; of an image cube, the bands come first",
    )
    header = group.add_mutually_exclusive_group()
    header.add_argument("--header", type=int, metavar="LINE", help="the line of the column names")
    header.add_argument(
        "--no-header", dest="header", action="store_const", const=0, help="the first line is data"
    )
    add("--delimiter", metavar="CHAR", help="one character, tab or space")
    add("--decimal", metavar="{point,comma}", help="the decimal mark")
    add("--encoding", metavar="NAME", help="the text's encoding, such as cp1251")
    add("--sheet", metavar="NAME", help="one of a file's tables, by name or number")


def given_table_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the reading options that were given. An empty --weights asks for none."""
    given = {name: value for name in _PASSED_ON if (value := vars(args).get(name)) is not None}
    return given | {"weights": None} if given.get("weights") == "" else given


def load_table(args: argparse.Namespace, **more: Any) -> "Table":
    """Read FILE as the options say. `more` goes to `read_table`."""
    from aa_cvx.files.reader import read_table

    return read_table(args.file, **given_table_options(args) | more)


def describe_table(table: "Table") -> str:
    """Say how many rows were read, which columns were used, and why the others were not."""
    left_out = len(table.lines) - len(table.kept)
    lines = [
        f"{table.source}: {counted(len(table.kept), 'row')}"
        + f" ({left_out:,} more left out for missing values)" * (left_out > 0),
        f"Used {counted(len(table.columns), 'column')}: {listed(table.columns, 60)}",
    ]
    groups: dict[str, list[str]] = {"Labels": [], "Weights": [], "Not used": []}
    for name, role in table.roles.items():
        group = "Labels" if name in table.labels else "Weights" if role == "weights" else "Not used"
        reason = f" ({role})" * (role not in ("label", "weights", "not chosen"))
        groups[group].append(terminal_safe(name, 60) + reason)
    lines += [f"{group}: {listed(names, 30)}" for group, names in groups.items() if names]
    return "\n".join(lines)


def comma_list(text: str) -> list[str]:
    """Split at commas, except within double quotes."""
    cells = next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])
    return [cell.strip() for cell in cells if cell.strip()]
