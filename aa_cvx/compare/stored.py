"""Read back the JSON of a comparison, from this aa-cvx or from any earlier one."""

import json
import math
from dataclasses import fields
from pathlib import Path
from typing import Any

from aa_cvx._util.errors import InputError
from aa_cvx.backends.options import SOLVERS
from aa_cvx.compare.rows import FitRow, SolveRow

FILE_NAME = "comparison.json"
# Files without a version are of version 1, which had no warm runs and no list of CVXPY backends.
# A new key needs no new version, since every release passes over those that it does not know.
VERSION = 2


def read_results(path: Path) -> dict[str, Any]:
    """Return the fields of a `Comparison`, apart from its problems."""
    try:
        stored = json.loads(path.read_bytes())
        version = _typed(stored.get("version", 1), int)
        if version <= VERSION:
            return _results(stored)
    except FileNotFoundError:
        raise InputError(
            f"{path} does not exist. Give a folder that 'aa-cvx compare --out' wrote."
        ) from None
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged, or is not the JSON of a comparison ({type(error).__name__}: "
            f"{error}). Copy it again, or run the comparison anew."
        ) from error
    raise InputError(
        f"{path} is a version {version} comparison, from a newer aa-cvx. This one reads up to "
        f"version {VERSION}: upgrade it."
    )


def _results(stored: dict[str, Any]) -> dict[str, Any]:
    if not stored["rows"]:
        raise InputError("it has no rows")
    labels = dict.fromkeys(row["backend"] for row in stored["rows"])
    by_name = [label for label in labels if label.split(" ")[0] in SOLVERS]
    stored = {"warm": [], "raw_fits": [], "cvxpy_backends": by_name} | stored
    tables = {
        "rows": SolveRow,
        "scaling": SolveRow,
        "warm": SolveRow,
        "fits": FitRow,
        "raw_fits": FitRow,
    }
    return {
        **{name: tuple(_row(kind, row) for row in stored[name]) for name, kind in tables.items()},
        "description": _typed(stored["description"], str),
        "time_limit": _typed(stored["time_limit"], float),
        "reference": _typed(stored["reference"], str),
        "environment": {key: _typed(value, str) for key, value in stored["environment"].items()},
        "cvxpy_backends": tuple(_typed(label, str) for label in stored["cvxpy_backends"]),
    }


def _row(kind: Any, stored: dict[str, Any]) -> SolveRow | FitRow:
    return kind(
        **{f.name: _typed(stored[f.name], f.type) for f in fields(kind) if f.name in stored}
    )


def _typed(value: Any, kind: Any) -> Any:
    """Check a value's type. JSON has null in place of NaN, and may have 5 in place of 5.0."""
    if kind is float and (value is None or isinstance(value, int)):
        return math.nan if value is None else float(value)
    if not isinstance(value, kind):
        raise TypeError(f"{value!r:.40} is of the wrong type")
    return value
