"""Users' text in messages and in the terminal, where it must stay text."""

import re
import shlex
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import groupby

# What a CSV file never holds: control characters, but for tabs and line ends.
CONTROLS = r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]"
# Control characters, line separators, direction overrides, and undecodable bytes of file names.
UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def terminal_safe(text: object, most: int | None = None) -> str:
    """Spell out whatever would steer a terminal, and cut the text to `most` characters."""
    safe = UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(text))
    return safe if most is None or len(safe) <= most else safe[: most - 1] + "…"


def quoted(text: object) -> str:
    """Quote a name or a cell for a message."""
    return f"'{terminal_safe(text, 60)}'"


def listed(items: Sequence[object], most: int = 8) -> str:
    """Join the first items with commas, and count the rest."""
    shown = ", ".join(terminal_safe(item, 80) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def as_argument(names: Sequence[str]) -> str:
    """Write names as the list that a flag takes, ready to be pasted into a shell."""
    cells = ['"' + n.replace('"', '""') + '"' if "," in n or '"' in n else n for n in names]
    return shlex.quote(",".join(map(terminal_safe, cells)))


def spans(lines: Iterable[int], unit: str = "") -> str:
    """Write rising numbers as a flag takes them, "2,5..7", or as "lines 2, 5 to 7"."""
    runs = [
        [line for _, line in run] for _, run in groupby(enumerate(lines), lambda p: p[1] - p[0])
    ]
    parts = [f"{run[0]}..{run[-1]}" if run[1:] else str(run[0]) for run in runs]
    if not unit:
        return ",".join(parts) if len(parts) <= 8 else f"{runs[0][0]}..{runs[-1][-1]}"
    return f"{unit}{'s' * (sum(map(len, runs)) > 1)} {listed(parts).replace('..', ' to ')}"


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def aligned(rows: Sequence[Sequence[object]], flush_right: Sequence[bool]) -> str:
    """Lay out cells as a terminal-safe table. Each column is flush right or flush left."""
    cells = [[terminal_safe(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]

    def padded(position: int, cell: str) -> str:
        gap = " " * (widths[position] - _width(cell))
        return gap + cell if flush_right[position] else cell + gap

    return "\n".join("  ".join(padded(*cell) for cell in enumerate(row)).rstrip() for row in cells)


def _width(text: str) -> int:
    """Count terminal cells: two for East Asian characters, none for combining marks."""
    visible = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in visible)
