"""A result's description, which is a list of blocks, and how a terminal and a notebook show it.

The third renderer, for a page, is `aa_cvx.plots.html`. Each keeps users' text as text.
"""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from aa_cvx._util.text import UNPRINTABLE, aligned, terminal_safe

_LONGEST_FIGURE = 40
_TEXT_WIDTH, _WIDEST_TEXT_CELL = 100, 64
_MOST_NOTEBOOK_ROWS = 30
_MARKS_AND_COLOURS = {
    True: ("✓ ", "0,158,115"),
    False: ("✗ ", "213,94,0"),
    None: ("", "128,128,128"),
}


@dataclass(frozen=True)
class Verdict:
    """A finding that stands out, as good news, bad news or neither."""

    text: str
    ok: bool | None


@dataclass(frozen=True)
class Heading:
    """The name of the blocks that follow. On a page it opens a section."""

    text: str


@dataclass(frozen=True)
class Bullets:
    """Sentences in a list."""

    items: Sequence[str]


@dataclass(frozen=True)
class Terms:
    """Short names, each with a text."""

    items: Sequence[tuple[str, str]]
    title: str = ""


@dataclass(frozen=True)
class Grid:
    """Rows of cells, between a title and a caption. The rows at the positions `bold` stand out."""

    header: Sequence[Any]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    title: str = ""
    bold: Sequence[int] = ()

    @property
    def numeric_columns(self) -> list[bool]:
        """Which columns are aligned on the right: those whose cells all look like numbers."""

        def is_figure(cell: Any) -> bool:
            text = format_cell(cell).lstrip("+-−<>≤≥ ")
            starts_as_one = text[:1].isdigit() or text in ("", "–", "inf", "nan")
            return starts_as_one and len(text) <= _LONGEST_FIGURE

        return [all(is_figure(row[i]) for row in self.rows) for i in range(len(self.header))]


@dataclass(frozen=True)
class Details:
    """Blocks for which a notebook and a page have room, and which text leaves out."""

    blocks: Sequence[Block]


# A string is a paragraph. An empty one is passed over.
Block = str | Verdict | Heading | Bullets | Terms | Grid | Details


class Described:
    """A result that `print`, a notebook and a report all show from its `_blocks`."""

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return as_notebook_html(self._blocks())

    def __str__(self) -> str:
        return as_text(self._blocks())

    __repr__ = __str__


def blocks_of(result: Described, **options: Any) -> list[Block]:
    """Return a result's description, to be made part of a larger one."""
    return result._blocks(**options)


def in_full(blocks: Sequence[Block]) -> list[Block]:
    """Arrange blocks for a reader who starts at the top: the verdict first, and details opened.

    Text keeps the given order instead, since a terminal leaves the last lines in view.
    """
    opened: list[Block] = []
    for block in filter(None, blocks):
        opened += in_full(block.blocks) if isinstance(block, Details) else [block]
    return sorted(opened, key=lambda block: not isinstance(block, Verdict))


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


def as_text(blocks: Sequence[Block], width: int | None = None) -> str:
    """Write blocks for a terminal.

    A verdict stays on one line, where it can be searched for. So does a paragraph, unless the
    terminal's `width` is given.
    """
    text, previous = "", None
    for block in blocks:
        if not block or isinstance(block, Details):
            continue
        is_set_off = isinstance(block, Heading | Terms | Grid) or isinstance(
            previous, Terms | Grid | Bullets
        )
        if previous is not None:
            text += "\n\n" if is_set_off and not isinstance(previous, Heading) else "\n"
        text += "\n".join(filter(None, _text_lines(block, width)))
        previous = block
    return text


def _text_lines(block: Block, width: int | None) -> list[str]:
    def wrapped(text: str, lead: str = "") -> str:
        return textwrap.fill(
            lead + terminal_safe(text),
            width or _TEXT_WIDTH,
            subsequent_indent=" " * len(lead),
            break_long_words=False,
            break_on_hyphens=False,
        )

    match block:
        case Verdict(text) | Heading(text):
            return [terminal_safe(text)]
        case Bullets(items):
            return [f"- {terminal_safe(item)}" for item in items]
        case Terms(items, title):
            names = [terminal_safe(name) for name, _ in items]
            indent = max(map(len, names), default=0) + 2
            pairs = zip(names, items, strict=True)
            return [wrapped(title), *(wrapped(text, n.ljust(indent)) for n, (_, text) in pairs)]
        case Grid(header, rows, caption, title):
            cells = [[_shortened(format_cell(cell)) for cell in row] for row in [header, *rows]]
            return [wrapped(title), aligned(cells, block.numeric_columns), wrapped(caption)]
    return [wrapped(str(block)) if width else terminal_safe(block)]


def _shortened(cell: str) -> str:
    """Drop the middle of a long cell, since names such as "question = answer" differ at the end."""
    half = _WIDEST_TEXT_CELL // 2
    return cell if len(cell) <= _WIDEST_TEXT_CELL else f"{cell[:half]}…{cell[1 - half :]}"


def as_notebook_html(blocks: Sequence[Block]) -> str:
    """Write blocks for a notebook.

    Styles are inline, since notebooks strip style sheets from saved output. They set no colour on
    any text and only translucent backgrounds, so they suit light and dark themes alike.
    """
    body = "".join(map(_block_html, in_full(blocks)))
    # The last two classes keep MathJax from reading a name with dollar signs as a formula.
    return f'<div class="aa-cvx tex2jax_ignore mathjax_ignore" style="max-width:60em">{body}</div>'


def _block_html(block: Block) -> str:
    match block:
        case Verdict(text, ok):
            mark, colour = _MARKS_AND_COLOURS[None if ok is None else bool(ok)]
            box = f"border-left:4px solid rgb({colour});background:rgba({colour},0.14)"
            return _element("div", mark + text, f"{box};padding:0.5em 0.8em;font-weight:600")
        case Heading(text):
            return _element("div", text, "margin:1em 0 0;font-weight:700")
        case Bullets(items):
            return f"<ul>{''.join(_element('li', item, 'margin:0.2em 0') for item in items)}</ul>"
        case Terms(items, title):
            lines = [_row_html(item, "td", [False, False], is_bold=False) for item in items]
            return _paragraph(title) + _table_html("", lines)
        case Grid(header, rows, caption, title, bold):
            numeric = block.numeric_columns
            shown = [i for i in range(len(rows)) if i < _MOST_NOTEBOOK_ROWS or i in bold]
            lines = [_row_html(rows[i], "td", numeric, is_bold=i in bold) for i in shown]
            table = _table_html(_row_html(header, "th", numeric, is_bold=True), lines)
            if hidden := len(rows) - len(shown):
                table += _paragraph(f"The table leaves out {hidden:,} of its {len(rows):,} rows.")
            return _paragraph(title) + table + _paragraph(caption)
    return _paragraph(str(block))


def _table_html(header: str, lines: list[str]) -> str:
    return (
        '<div style="overflow-x:auto"><table style="border-collapse:collapse;table-layout:auto;'
        f'margin:0.6em 0"><thead>{header}</thead><tbody>{"".join(lines)}</tbody></table></div>'
    )


def _row_html(cells: Sequence[Any], tag: str, numeric: list[bool], is_bold: bool) -> str:
    written = [
        _element(tag, format_cell(cell), f"padding:0.25em 0.7em;text-align:{side}")
        for cell, side in zip(cells, np.where(numeric, "right", "left"), strict=True)
    ]
    style = "border-bottom:1px solid rgba(128,128,128,0.3)"
    return f'<tr style="{style}{";font-weight:700" if is_bold else ""}">{"".join(written)}</tr>'


def _paragraph(text: str) -> str:
    return _element("div", text, "margin:0.6em 0") if text else ""


def _element(tag: str, text: str, style: str) -> str:
    return f'<{tag} style="{style}">{html.escape(UNPRINTABLE.sub(" ", text))}</{tag}>'
