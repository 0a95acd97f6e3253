"""What `read_table` was told."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aa_cvx._util.errors import InputError
from aa_cvx._util.text import quoted

POLICIES = ("drop", "mean", "model", "error")

_MARKS = {None: None, ".": ".", "point": ".", ",": ",", "comma": ","}
_LISTS = ("columns", "exclude", "labels", "na_values", "zero_values", "skip_rows", "keep_rows")


@dataclass
class Request:
    """The keywords of `read_table`, checked, and some more for the package's own use.

    Attributes
    ----------
    spare_labels : sequence of str
        Labels that the file need not have.
    is_result : bool
        Whether the file holds archetypes or coefficients, whose numbers are not to be doubted.
    n_rows : int, optional
        How many rows a saved model was fitted to. As many must be left to use.
    surplus : callable, optional
        Given more rows than that, it returns the positions of those that the fit did not have.
    """

    columns: Sequence[str] | None = None
    exclude: Sequence[str] = ()
    labels: Sequence[str] = ()
    weights: str | int | None = None
    like: Sequence[str] | None = None
    missing: str = "drop"
    means: Any = None
    na_values: Sequence[str] = ()
    zero_values: Sequence[str] = ()
    header: int | None = None
    skip_rows: Sequence[str] = ()
    keep_rows: Sequence[str] = ()
    transpose: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    drop_zero_rows: bool = False
    spare_labels: Sequence[str] = ()
    is_result: bool = False
    n_rows: int | None = None
    surplus: Callable[[Any], list[int]] | None = None

    def __post_init__(self) -> None:
        if self.missing not in POLICIES:
            raise InputError(
                f"missing must be one of {', '.join(POLICIES)}, but is {self.missing!r}."
            )
        if self.decimal not in _MARKS:
            raise InputError(f"--decimal must be point or comma, but is {self.decimal!r}.")
        self.decimal = _MARKS[self.decimal]
        for name in _LISTS:
            if (given := getattr(self, name)) is not None:
                setattr(self, name, [*map(str, [given] if np.isscalar(given) else given)])

    def skips(self, lines: np.ndarray | range, unit: str) -> np.ndarray:
        """Mark those of a file's lines that are to be skipped."""
        spans = _spans(self.skip_rows, "--skip-rows")
        last = lines[-1] if len(lines) else 0
        if beyond := [first for first, _ in spans if first > last]:
            raise InputError(f"--skip-rows names {unit} {beyond[0]}, but the last is {last}.")
        return _within(lines, spans)

    def keeps(self, lines: Any) -> np.ndarray:
        """Mark the lines that are data, whatever they look like."""
        return _within(lines, _spans(self.keep_rows, "--keep-rows"))


def _spans(choices: Sequence[str], flag: str) -> list[tuple[int, float]]:
    spans = []
    for choice in choices:
        match = re.fullmatch(r"([1-9]\d{0,15})(?:(\.\.|-)(\d{0,16}))?", choice.strip())
        if match is None or int(match[3] or match[1]) < int(match[1]):
            raise InputError(
                f"{flag} takes line numbers from 1, as in 2,14..16 or 90.., not {quoted(choice)}."
            )
        spans.append((int(match[1]), float(match[3] or "inf") if match[2] else int(match[1])))
    return spans


def _within(lines: Any, spans: list[tuple[int, float]]) -> np.ndarray:
    found = np.zeros(len(lines), dtype=bool)
    lines = np.asarray(lines) if spans else lines
    for first, last in spans:
        found |= (first <= lines) & (lines <= last)
    return found
