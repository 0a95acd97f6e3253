"""The blocks that only a page can show: pictures, still or interactive, and their arrangement."""

from __future__ import annotations

import base64
import io
import json
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aa_cvx._util.description import Block
from aa_cvx.plots.style import PHONE_WIDTH, Size, legend_width, move_legend_below, new_figure

_USUAL_LEGEND = 2.2  # Inches. A wider legend widens its figure, and does not squeeze the plot.
_MOST_VECTOR_BYTES = 300_000


@dataclass(frozen=True)
class Picture:
    """An image as a data URI. `for_phones` takes its place on a narrow screen."""

    source: str
    caption: str
    for_phones: str = ""


@dataclass(frozen=True)
class Gallery:
    """Small pictures side by side, whose colours run through `shades` from 0% to 100%."""

    items: Sequence[Picture]
    shades: Sequence[str]
    caption: str


@dataclass(frozen=True)
class Interactive:
    """The JSON that ``scripts/<script>.js`` draws. Until it has done so, `still` is shown."""

    script: str
    data: str
    still: Picture


@dataclass(frozen=True)
class Beside:
    """Two columns of blocks. A narrow screen has one after the other."""

    left: Sequence[PageBlock]
    right: Sequence[PageBlock]


@dataclass(frozen=True)
class Choice:
    """Blocks of which a control shows one option at a time. Without scripts, all are shown."""

    name: str
    options: Mapping[str, Sequence[PageBlock]]
    chosen: str


PageBlock = Block | Picture | Gallery | Interactive | Beside | Choice


def picture(plot: Callable[..., Axes], size: Size, caption: str, least_width: float = 0) -> Picture:
    """Call ``plot(ax=...)`` on a figure of this size, and if that is wide on one for phones."""
    figure = new_figure(size)
    legend = legend_width(plot(ax=figure.subplots()))
    figure.set_figwidth(size[0] + max(legend - _USUAL_LEGEND, 0))
    if size[0] <= (width := max(PHONE_WIDTH, least_width)):
        return Picture(svg_uri(figure), caption)
    narrow = new_figure((width, size[1]))
    move_legend_below(plot(ax=narrow.subplots()))
    return Picture(svg_uri(figure), caption, svg_uri(narrow))


def svg_uri(figure: Figure) -> str:
    """Return a figure as SVG. Where it has very many shapes, they become pixels."""
    svg = _svg(figure)
    if len(re.sub(rb'base64,[^"]*', b"", svg)) > _MOST_VECTOR_BYTES:  # Not counting its pixels.
        shapes = [shape for ax in figure.axes for shape in ax.collections]
        if not all(shape.get_rasterized() for shape in shapes):
            for shape in shapes:
                shape.set_rasterized(True)
            svg = _svg(figure)
    return data_uri("image/svg+xml", svg)


def data_uri(media_type: str, content: bytes) -> str:
    """Return the address that holds a file's content itself."""
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def script_data(data: Any) -> str:
    """Write JSON that cannot end the script element around it. Arrays become lists."""
    options: dict[str, Any] = {"ensure_ascii": False, "allow_nan": False, "separators": (",", ":")}
    return json.dumps(data, default=lambda array: array.tolist(), **options).replace("<", r"\u003c")


def _svg(figure: Figure) -> bytes:
    # Text stays text, so the browser's fonts draw any script, whatever Matplotlib's fonts lack.
    # Its warnings about those fonts therefore do not apply.
    svg = io.BytesIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "aa_cvx"}
    with mpl.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning, module=__name__)
        figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None}, bbox_inches="tight")
    return svg.getvalue()
