"""The options that describe a model, shared by the commands that fit one."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aa_cvx._util.text import quoted
from aa_cvx.cli.own_backend import typed_backend
from aa_cvx.model.options import OPTIONS

if TYPE_CHECKING:
    from aa_cvx.files.table import Table

MODEL_FILE = "model.aacvx"

_SETTINGS = ("backend_only", "raw", "n_init", "max_iter", "tol")
_MOST_KS = 1000


def at_least(least: int, kind: type = int) -> Callable[[str], Any]:
    """Make an argument type for finite numbers from `least` up."""

    def convert(text: str) -> Any:
        try:
            if least <= (value := kind(text)) < math.inf:
                return value
        except ValueError:
            pass
        what = "a whole number" if kind is int else "a number"
        raise argparse.ArgumentTypeError(f"needs {what}, {least} or more, not {quoted(text)}")

    return convert


def k_values(text: str) -> list[int]:
    """Read ``2..10``, ``2-10`` or ``2,4,6..8``."""
    ks: set[int] = set()
    for part in text.split(","):
        span = re.fullmatch(r"\s*(\d+)\s*(?:(?:\.\.|-|:)\s*(\d+))?\s*", part)
        first, last = (int(span[1]), int(span[2] or span[1])) if span else (0, 0)
        if not 1 <= first <= last <= _MOST_KS:
            raise argparse.ArgumentTypeError(
                f"needs a range such as 2..10 or a list such as 2,4,8, within 1..{_MOST_KS}, "
                f"not {quoted(text)}"
            )
        ks.update(range(first, last + 1))
    return sorted(ks)


def add_model_options(parser: argparse.ArgumentParser, title: str = "the model") -> None:
    """Add a flag for each option of the model that is not a function."""
    how: dict[str, dict[str, Any]] = {
        "flag": {"action": "store_const", "const": True},
        "number": {"type": at_least(0, float), "metavar": "NUMBER"},
        "name": {"metavar": "NAME"},
        "table": {"metavar": "FILE"},
    }
    group = parser.add_argument_group(title)
    for name, option in OPTIONS.items():
        flag = "--" + name.replace("_", "-")
        spellings = dict.fromkeys([flag, flag.replace("ize", "ise")])
        if option.kind in how:
            group.add_argument(*spellings, help=option.help, **how[option.kind])


def given_model_options(args: argparse.Namespace, fixed: "Table | None") -> dict[str, Any]:
    """Return the model's options that were given. `fixed` is the file of --fixed-archetypes."""
    options = {
        name: value
        for name in OPTIONS
        if (value := vars(args).get(name)) is not None and OPTIONS[name].kind != "reading"
    }
    options |= {} if fixed is None else {"fixed_archetypes": fixed.values}
    options |= {"missing": "model"} if vars(args).get("missing") == "model" else {}
    return {"loss": "huber"} | options if "huber_threshold" in options else options


def add_fit_options(parser: argparse.ArgumentParser, backend: str) -> None:
    """Add the model's and the solver's options. `backend` is the default one."""
    add_model_options(parser)
    add = parser.add_argument_group("solving").add_argument
    add(
        "--backend",
        default=backend,
        metavar="NAME",
        help="the solver of the last descent, or your own as module:function (default %(default)s)",
    )
    add(
        "--backend-only",
        action="store_const",
        const=True,
        help="send every row of every step to that solver, in the search too, and polish",
    )
    add(
        "--raw",
        action="store_const",
        const=True,
        help="as --backend-only, and use its answers as they come",
    )
    add(
        "--seed",
        type=at_least(0),
        default=0,
        help="the same seed gives the same result (default 0)",
    )
    add(
        "--n-init", type=at_least(1), metavar="N", help="how many starts to try; 1 skips the search"
    )
    add("--max-iter", type=at_least(1), metavar="N", help="the most iterations of a start")
    add(
        "--tol",
        type=at_least(0, float),
        help="the certificate's tolerance, as a share of the objective",
    )
    add("--jobs", type=at_least(1), metavar="N", help="processes for resampling and choosing k")
    add("--quiet", "-q", action="store_true", help="show no progress")


def read_fixed(args: argparse.Namespace, table: "Table") -> "Table | None":
    """Read the file of --fixed-archetypes by the table's columns, if there is one."""
    from aa_cvx.files.results import read_result

    if args.fixed_archetypes is None:
        return None
    return read_result(args.fixed_archetypes, like=table.columns, decimal=args.decimal)


def fit_options(args: argparse.Namespace, fixed: "Table | None") -> dict[str, Any]:
    """Return the estimator's keyword arguments. What was not given keeps its default."""
    backend = typed_backend(args.backend)
    settings = {name: value for name in _SETTINGS if (value := vars(args)[name]) is not None}
    return given_model_options(args, fixed) | settings | {"backend": backend}


def model_path(path: Path) -> Path:
    """Accept a model file, or the folder in which ``fit --out`` put one."""
    return path / MODEL_FILE if path.is_dir() else path
