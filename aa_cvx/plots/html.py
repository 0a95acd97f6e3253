"""A self-contained HTML page of text, tables and figures. Every piece of text is escaped."""

import base64
import io
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from numbers import Integral, Real
from typing import Any

import jinja2
import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from aa_cvx._util.version import __version__
from aa_cvx.plots.style import printable


@dataclass(frozen=True)
class Verdict:
    """A sentence that stands out, as good news or as a warning."""

    text: str
    ok: bool


@dataclass(frozen=True)
class Table:
    """Rows of cells. Numbers are rounded for reading, and None or NaN is shown as a dash."""

    header: Sequence[Any]
    rows: Sequence[Sequence[Any]]
    caption: str = ""


@dataclass(frozen=True)
class Picture:
    """A Matplotlib figure, embedded as SVG. Set ``rasterized=True`` on large scatters."""

    figure: Figure
    caption: str


Block = str | Verdict | Table | Picture


@dataclass(frozen=True)
class Section:
    """A heading and its blocks. A string is a paragraph."""

    heading: str
    blocks: Sequence[Block]


def page(title: str, sections: Sequence[Section], *, lead: str = "") -> str:
    """Return the page, to be saved as UTF-8. It has no scripts and loads nothing."""
    return _template().render(title=title, sections=sections, lead=lead, version=__version__)


def format_cell(value: Any) -> str:
    """Write a number with four significant digits, or all its whole digits; text stays as is."""
    if value is None or (isinstance(value, Real) and math.isnan(value)):
        return "–"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        return f"{value:,.0f}" if 999.95 <= abs(float(value)) < 1e12 else f"{value + 0:.4g}"
    return str(value)


def _data_uri(figure: Figure) -> str:
    # Text stays text, so the browser's fonts draw any script, whatever Matplotlib's fonts lack.
    # Its warnings about those fonts therefore do not apply.
    svg = io.BytesIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "aa_cvx"}
    with mpl.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning, module=__name__)
        figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _numeric_columns(table: Table) -> list[bool]:
    """Say which columns to align on the right: those whose cells all begin like a number."""

    def is_figure(cell: Any) -> bool:
        return format_cell(cell).lstrip("+-−<>≤≥ ")[:1] in "0123456789–"

    return [all(is_figure(row[i]) for row in table.rows) for i in range(len(table.header))]


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True,
        finalize=printable,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(cell=format_cell, data_uri=_data_uri, numeric=_numeric_columns)
    environment.tests["a"] = lambda block, kind: type(block).__name__ == kind
    return environment.from_string((files("aa_cvx.plots") / "page.html").read_text("utf-8"))
