"""What all plots share: colours, axes, legends, and users' names drawn as plain text."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgba_array
from matplotlib.figure import Figure

INK = "#222222"
MUTED = "#8a8a8a"
PALE = "#bbbbbb"
# The two ends of the scale of percentiles. They stand for no label and no archetype.
SLATE, VIOLET = "#4a5257", "#6a1fb0"

# Okabe and Ito's seven hues, and five chosen to lie far from them under simulated protanopia,
# deuteranopia and tritanopia. The pale ones come last.
_PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7"),
    *("#552200", "#aadd88", "#443355", "#f0e442", "#003388", "#776633"),
)
_MARKERS = "os^DvPX"
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_ZERO_WIDTH_SPACE = "\u200b"
_LEGEND_LINES = 20
_LEGEND_STYLE: dict[str, Any] = {
    "frameon": False,
    "fontsize": "small",
    "alignment": "left",
    "title_fontproperties": {"size": "small", "weight": "bold"},
}

Size = tuple[float, float]
DEFAULT_SIZE = (6.8, 4.6)
# The inches at which a figure's text can still be read when it fills a phone's screen.
PHONE_WIDTH = 4.2


def colors(count: int) -> list[str]:
    """Return different colours. Only the first twelve are safe for colour-blind readers."""
    chosen = list(_PALETTE[:count])
    if count > len(chosen):  # Each further colour is the one farthest from all before it.
        grid = np.indices((12, 12, 12)).reshape(3, -1).T / 12
        taken = to_rgba_array([*chosen, INK, MUTED, PALE, SLATE, VIOLET, "white"])[:, :3]
        distances = np.square(grid[:, None] - taken).sum(axis=2).min(axis=1)
        while len(chosen) < count:
            farthest = grid[distances.argmax()]
            chosen.append(to_hex(tuple(farthest)))
            distances = np.minimum(distances, np.square(grid - farthest).sum(axis=1))
    return chosen


def markers(count: int) -> list[str]:
    """Return marker shapes. They repeat after seven."""
    return [_MARKERS[i % len(_MARKERS)] for i in range(count)]


def shortened(text: str, width: int) -> str:
    """Drop the middle of a text that is longer than `width`."""
    if len(text) <= width:
        return text
    tail = (width - 1) // 3
    return f"{text[: width - 1 - tail]}…{text[len(text) - tail :]}"


def one_line(text: Any, width: int = 40) -> str:
    """Return a user's text as one printable line of at most `width` letters."""
    return shortened(" ".join(printable(text).split()), width)


def literal(text: Any, width: int = 40) -> str:
    """Prepare a user's text for Matplotlib: one line of at most `width`, never read as maths."""
    line = one_line(text, width)
    if mpl.rcParams["text.parse_math"]:
        line = line.replace("$", r"\$")
    # Legends skip a label that begins with an underscore.
    return _ZERO_WIDTH_SPACE + line if line.startswith("_") else line


def wrapped(text: Any, width: int = 24) -> str:
    """Prepare a user's text as `literal` does, but on two lines if it is longer than `width`."""
    line = " ".join(printable(text).split())
    first = textwrap.wrap(line, width)[0] if line else ""
    lines = first, line[len(first) :]
    return "\n".join(literal(part, width) for part in lines if part)


def text_width(text: str, points: float) -> float:
    """Estimate the inches of the widest line. A browser draws it, so no font here can tell."""

    def ems(letter: str) -> float:
        is_wide = letter in "MWmw" or unicodedata.east_asian_width(letter) in "WF"
        return 1.0 if is_wide else 0.7 if letter.isupper() else 0.56

    return max(sum(map(ems, line)) for line in text.split("\n")) * points / 72


def printable(text: Any) -> str:
    """Replace the characters that a font, an SVG or a UTF-8 file cannot hold by spaces."""
    return _UNPRINTABLE.sub(" ", str(text))


def new_figure(size: Size = DEFAULT_SIZE) -> Figure:
    """Make a figure for a file or a report. It needs no screen, and pyplot never hears of it."""
    return Figure(figsize=size, layout="constrained")


def axes_or_new(ax: Axes | None, size: Size = DEFAULT_SIZE) -> Axes:
    """Return the given axes, or those of a new pyplot figure, with only two sides framed."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def width_of(ax: Axes) -> float:
    """Return the width in inches of the figure that holds the axes."""
    return ax.figure.bbox.width / ax.figure.dpi


def legend_beside(
    ax: Axes,
    handles: Sequence[Artist] | None = None,
    labels: Sequence[str] | None = None,
    title: str = "",
) -> None:
    """Put the legend to the right of the axes, where it hides nothing."""
    if handles is None or labels is None:
        handles, labels = ax.get_legend_handles_labels()
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
    place |= {"ncols": _legend_columns(labels), "title": wrapped(title)}
    ax.legend(handles, labels, **place, **_LEGEND_STYLE)


def legend_width(ax: Axes) -> float:
    """Estimate the inches that a legend from `legend_beside` takes; zero if there is none."""
    if (legend := ax.get_legend()) is None:
        return 0.0
    labels = [text.get_text() for text in legend.texts]
    return _legend_columns(labels) * (0.5 + max(text_width(label, 8.3) for label in labels))


def _legend_columns(labels: Sequence[str]) -> int:
    return -(-sum(label.count("\n") + 1 for label in labels) // _LEGEND_LINES) or 1


def move_legend_below(ax: Axes) -> None:
    """Hang the legend under the figure, which must then be saved with a tight bounding box."""
    if (legend := ax.get_legend()) is None:
        return
    labels = [text.get_text() for text in legend.texts]
    longest = max(len(line) for label in labels for line in label.split("\n"))
    # A phone's line holds about 60 letters, and a handle with its gaps takes the room of nine.
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0)}
    place |= {"ncols": max(1, 60 // (9 + longest)), "title": legend.get_title().get_text()}
    ax.figure.legend([*filter(None, legend.legend_handles)], labels, **place, **_LEGEND_STYLE)
    legend.remove()
