"""Where a command's words and files go."""

import argparse
import json
import math
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aa_cvx._util.errors import AaCvxWarning, InputError
from aa_cvx._util.text import listed, terminal_safe
from aa_cvx.cli.flags import in_flags

if TYPE_CHECKING:
    from aa_cvx.files.table import Table


def say(message: str) -> None:
    """Write progress, a warning or an error to standard error."""
    print(*map(terminal_safe, message.split("\n")), sep="\n", file=sys.stderr, flush=True)


@contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """Show each warning once, as a plain line on standard error, and list them for reports."""
    notes: list[str] = []

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if (note := in_flags(message)) not in notes:
            notes.append(note)
            say(f"warning: {note}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", AaCvxWarning)
        warnings.showwarning = show
        yield notes


def notes_for_report(warned: Iterable[str], table: "Table") -> tuple[list[str], list[str]]:
    """Split warnings into those for a report's top, and the routine notes on reading the table."""
    routine = [in_flags(note) for note in table.notes if note not in table.doubts]
    return [note for note in warned if note not in routine], routine


def print_json(result: Any) -> None:
    """Write strict JSON to standard output. Arrays become lists; NaN and infinity become null."""
    print(json.dumps(_plain(result), allow_nan=False))


def add_output_options(parser: argparse.ArgumentParser, metavar: str, out_help: str) -> None:
    """Add --out, --force and --json."""
    group = parser.add_argument_group("output")
    group.add_argument("--out", "-o", type=Path, metavar=metavar, help=out_help)
    group.add_argument("--force", action="store_true", help="overwrite earlier results")
    group.add_argument("--json", action="store_true", help="print JSON alone on standard output")


def check_writable(paths: Iterable[Path], force: bool, inputs: Iterable[str] = ()) -> None:
    """Refuse, before any long work, to overwrite results or inputs, or to write where we cannot."""
    paths = list(paths)
    for path in paths:
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir():
            raise InputError(f"{folder} is a file, but --out needs a folder there.")
        if path.is_dir():
            raise InputError(f"{path} is a folder, but a file is to be written there.")
        if not os.access(path if path.exists() else folder, os.W_OK):
            raise InputError(f"There is no permission to write {path}. Choose another --out.")
        if path.is_file() and any(os.path.exists(i) and path.samefile(i) for i in inputs):
            raise InputError(
                f"{path} is the input, and is never overwritten. Choose another --out."
            )
    existing = [path for path in paths if path.is_file()]
    if existing and not force:
        raise InputError(
            f"Earlier results exist: {listed(existing)}. "
            "Pass --force to overwrite them, or choose another --out."
        )


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
