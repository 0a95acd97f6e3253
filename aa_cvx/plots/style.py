"""What all plots share: colours, axes, legends, and users' names drawn as plain text."""

import re
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

INK = "#222222"
MUTED = "#8a8a8a"

# Okabe and Ito's seven hues, and five chosen to lie far from them under simulated protanopia,
# deuteranopia and tritanopia. The pale ones come last.
_PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7"),
    *("#552200", "#aadd88", "#443355", "#f0e442", "#003388", "#776633"),
)
_MARKERS = "os^DvPX"
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_ZERO_WIDTH_SPACE = "\u200b"

Size = tuple[float, float]
DEFAULT_SIZE = (6.8, 4.6)


def colors(count: int) -> list[str]:
    """Return colour-blind-safe colours. They repeat after twelve, so pair them with `markers`."""
    return [_PALETTE[i % len(_PALETTE)] for i in range(count)]


def markers(count: int) -> list[str]:
    """Return marker shapes. No pair of colour and shape repeats within 84."""
    return [_MARKERS[i % len(_MARKERS)] for i in range(count)]


def literal(text: Any, width: int = 40) -> str:
    """Prepare a user's text for Matplotlib: one line of at most `width`, never read as maths."""
    line = " ".join(printable(text).split())
    if len(line) > width:
        tail = (width - 1) // 3
        line = f"{line[: width - 1 - tail]}…{line[len(line) - tail :]}"
    if mpl.rcParams["text.parse_math"]:
        line = line.replace("$", r"\$")
    # Legends skip a label that begins with an underscore.
    return _ZERO_WIDTH_SPACE + line if line.startswith("_") else line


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


def legend_beside(
    ax: Axes, handles: Sequence[Artist] | None = None, labels: Sequence[str] | None = None
) -> None:
    """Put the legend to the right of the axes, where it hides nothing."""
    if handles is None or labels is None:
        handles, labels = ax.get_legend_handles_labels()
    ax.legend(
        handles,
        labels,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize="small",
        ncols=-(-len(labels) // 20) or 1,
    )
