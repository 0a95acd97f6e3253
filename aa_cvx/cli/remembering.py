"""A model remembers how its table was read, so that later commands need no flags repeated."""

import argparse
import hashlib
import os
import re
import shlex
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aa_cvx._util.errors import DataWarning, warn
from aa_cvx._util.naming import without_names
from aa_cvx._util.text import as_argument
from aa_cvx.cli.model_options import model_path
from aa_cvx.cli.output import say
from aa_cvx.cli.table_options import given_table_options

if TYPE_CHECKING:
    from aa_cvx.files.table import Table

# What the cells mean holds for any file, the layout for a like one, and lines for the same one.
_MEANING = ("missing", "na_values", "zero_values", "drop_zero_rows")
_LAYOUT = ("header", "transpose", "delimiter", "decimal", "encoding", "sheet")
_LINES = ("skip_rows", "keep_rows")
_ROWS = {*_MEANING, *_LAYOUT, *_LINES}
_ENDS_HASHED = 2**20


def how_it_was_read(args: argparse.Namespace, table: "Table") -> dict[str, Any]:
    """Return what a model keeps as ``reading_``: the flags, with columns by their names."""
    given = given_table_options(args)
    reading = {name: given[name] for name in (*_MEANING, *_LAYOUT, *_LINES) if name in given}
    if args.labels:
        reading["labels"] = [name for name, role in table.roles.items() if role == "label"]
    if table.weights is not None:
        reading["weights"] = next(name for name, role in table.roles.items() if role == "weights")
    return reading | {"file": _fingerprint(args.file)}


def load_model(path: Path) -> Any:
    """Load a model file, or that of a results folder."""
    from aa_cvx._util.archive import check_size

    check_size(model_path(path), "model")  # Before the slow imports.
    from aa_cvx.estimator import load

    return load(model_path(path))


def load_like(
    args: argparse.Namespace, model: Any, *, is_fitted_table: bool, may_be_renamed: bool = False
) -> "Table":
    """Read FILE for a saved model: by its columns, and as its own table was read.

    Flags that are given win. A table of new rows has no weights, and takes the model's means. If
    the columns `may_be_renamed`, the caller matches them where the model's names are not found.
    """
    from aa_cvx.files.reader import read_as
    from aa_cvx.files.request import Request

    given, stored = given_table_options(args), getattr(model, "reading_", {})
    names = [*_MEANING, *_LAYOUT, "labels"]
    is_same_file = bool(stored.get("file")) and stored["file"] == _fingerprint(args.file)
    if is_fitted_table:
        names += ["weights", *_LINES]
    elif is_same_file:
        names += _LINES
    elif "skip_rows" in stored and "skip_rows" not in given:
        warn(
            f"The fit had {_as_flags({'skip_rows': stored['skip_rows']})}, which was not applied, "
            "since this may be another file. Pass it again if it holds here too.",
            DataWarning,
        )
    recalled = {name: stored[name] for name in names if name in stored and name not in given}
    if model.missing == "model" and "missing" not in given:
        recalled.setdefault("missing", "model")
    if recalled and not args.quiet:
        say(f"The fit's table was read with {_as_flags(recalled)}; trying the same.")
    recalled["spare_labels"] = recalled.pop("labels", ())

    columns: Sequence[str] | None = getattr(model, "feature_names_in_", None)
    like = None if columns is None else list(columns)
    own_mean = model.mean_ if model.preparation_ is None else model.preparation_.mean
    means = None if is_fitted_table or is_same_file else own_mean
    tries: list[dict[str, Any]] = [recalled | {"like": like, "means": means}]
    if recalled.keys() & _LAYOUT:
        tries.append({name: value for name, value in tries[0].items() if name not in _LAYOUT})
    # An earlier release may have read the file otherwise, and taken a line of numbers for data.
    if (recalled | given).get("transpose"):
        tries.append(tries[0] | {"keep_rows": [*recalled.get("keep_rows", ()), "1"]})
    if not stored or all(re.fullmatch(r"x\d+", name) for name in like or ()):
        tries.append(tries[0] | {"header": 0})
    same_flags = all(given[name] == stored.get(name) for name in given.keys() & _ROWS)
    if is_fitted_table:
        has_its_rows = not stored.get("file") or (is_same_file and same_flags)
    else:  # New rows need no weights, so more of them may be left.
        has_its_rows = is_same_file and same_flags and "weights" not in stored
    if has_its_rows and hasattr(model, "coefficients_"):
        as_fitted = {"n_rows": len(model.coefficients_), "surplus": partial(_surplus_rows, model)}
        ways = [*tries, *(way | {"keep_rows": "1.."} for way in tries)]
        tries = [*(way | as_fitted for way in ways), *tries]
    if may_be_renamed:
        tries.append(recalled)
    return read_as(args.file, *(Request(**options | given) for options in tries))


def _surplus_rows(model: Any, values: Any) -> list[int]:
    """Find the rows that the fit did not have: the others have its coefficients, in order."""
    import numpy as np

    Z = model.archetypes_
    scaled = (Z - Z.mean(axis=0)) / np.maximum(np.ptp(Z, axis=0), np.finfo(float).tiny)
    fitted, surplus = np.asarray(model.coefficients_), list[int]()
    for row, mix in enumerate(without_names(model).transform(values)):
        place = row - len(surplus)
        if place == len(fitted) or np.abs((mix - fitted[place]) @ scaled).max() > 1e-3:
            surplus.append(row)
    return surplus


def _as_flags(options: dict[str, Any]) -> str:
    def flag(name: str, value: Any) -> str:
        name = name.replace("_", "-")
        if isinstance(value, bool) or value == 0:
            return f"--{'' if value else 'no-'}{name}"
        cells = as_argument(value) if isinstance(value, list) else shlex.quote(str(value))
        return f"--{name}={cells}"

    return " ".join(flag(*option) for option in options.items())


def _fingerprint(path: str) -> str | None:
    """Tell a file from others by its size and its two ends. A pipe has none."""
    if not os.path.isfile(path):
        return None
    size = os.path.getsize(path)
    with open(path, "rb") as file:
        start = file.read(_ENDS_HASHED)
        file.seek(max(0, size - _ENDS_HASHED))
        return hashlib.sha256(b"%d" % size + start + file.read()).hexdigest()
