"""A self-contained HTML page of text, tables and figures. Every piece of text is escaped."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aa_cvx._util.description import (
    Block,
    Described,
    Grid,
    Heading,
    Verdict,
    blocks_of,
    format_cell,
    in_full,
)
from aa_cvx._util.version import __version__
from aa_cvx.plots.style import (
    PHONE_WIDTH,
    Size,
    legend_width,
    move_legend_below,
    new_figure,
    printable,
)

# In rem: the width of a digit in a table, and a cell's padding.
_LETTER, _PADDING = 0.56, 0.8
_LETTERS_BEFORE_WRAPPING = 11
_USUAL_LEGEND = 2.2  # Inches. A wider legend widens its figure, and does not squeeze the plot.


@dataclass(frozen=True)
class Picture:
    """A Matplotlib figure, embedded as SVG. Set ``rasterized=True`` on large scatters.

    `for_phones` takes its place on a narrow screen.
    """

    figure: Figure
    caption: str
    for_phones: Figure | None = None


def as_warnings(notes: Sequence[str]) -> list[Verdict]:
    """Make each note stand out."""
    return [Verdict(note, False) for note in ([notes] if isinstance(notes, str) else notes)]


def picture(plot: Callable[..., Axes], size: Size, caption: str, least_width: float = 0) -> Picture:
    """Call ``plot(ax=...)`` on a figure of this size, and if that is wide on one for phones."""
    figure = new_figure(size)
    legend = legend_width(plot(ax=figure.subplots()))
    figure.set_figwidth(size[0] + max(legend - _USUAL_LEGEND, 0))
    if size[0] <= (width := max(PHONE_WIDTH, least_width)):
        return Picture(figure, caption)
    narrow = new_figure((width, size[1]))
    move_legend_below(plot(ax=narrow.subplots()))
    return Picture(figure, caption, narrow)


PageBlock = Block | Picture


def page(title: str, blocks: Sequence[PageBlock], *, lead: str = "") -> str:
    """Return the page, to be saved as UTF-8. It has no scripts and loads nothing.

    The blocks start with a `Heading`. A result's description goes in as `described` gives it.
    """
    sections: list[tuple[str, list[PageBlock]]] = []
    for block in blocks:
        if isinstance(block, Heading):
            sections.append((block.text, []))
        else:
            sections[-1][1].append(block)
    return _template().render(title=title, sections=sections, lead=lead, version=__version__)


def described(result: Described, **options: Any) -> list[Block]:
    """Return a result's whole description, for a page."""
    return in_full(blocks_of(result, **options))


def _data_uri(figure: Figure) -> str:
    # Text stays text, so the browser's fonts draw any script, whatever Matplotlib's fonts lack.
    # Its warnings about those fonts therefore do not apply.
    svg = io.BytesIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "aa_cvx"}
    with mpl.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning, module=__name__)
        figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None}, bbox_inches="tight")
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _least_widths(table: Grid) -> list[float]:
    """Estimate each column's least width in rem. Text wraps, but a number stays on one line."""
    widths = []
    for i, is_numeric in enumerate(table.numeric_columns):
        cells = [format_cell(row[i]) for row in table.rows]
        word = max(map(_longest_word, [table.header[i], *cells]))
        letters = max([min(word, _LETTERS_BEFORE_WRAPPING), *map(len, cells if is_numeric else [])])
        widths.append(round(letters * _LETTER + _PADDING, 2))
    return widths


def _longest_word(cell: Any) -> int:
    return max(map(len, format_cell(cell).split()), default=0)


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True,
        finalize=printable,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(cell=format_cell, data_uri=_data_uri, widths=_least_widths)
    environment.tests["long"] = lambda cell: _longest_word(cell) > _LETTERS_BEFORE_WRAPPING
    environment.tests["a"] = lambda block, kind: type(block).__name__ == kind
    return environment.from_string((files("aa_cvx.plots") / "page.html").read_text("utf-8"))
