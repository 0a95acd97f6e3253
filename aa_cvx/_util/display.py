"""A result as a notebook shows it: the verdict, and then tables and notes. All text is escaped.

Styles are inline, since notebooks strip style sheets from saved output. They set no colour on any
text and only translucent backgrounds, so they suit light and dark themes alike.
"""

import html
from collections.abc import Sequence
from dataclasses import dataclass

from aa_cvx._util.text import UNPRINTABLE

_MARKS = {True: ("✓ ", "0,158,115"), False: ("✗ ", "213,94,0"), None: ("", "128,128,128")}
_MOST_ROWS = 30


@dataclass(frozen=True)
class Grid:
    """A header and rows of cells, with the first `left` columns flush left.

    The rows at the positions `bold`, counted without the header, stand out.
    """

    cells: Sequence[Sequence[object]]
    caption: str = ""
    left: int = 1
    bold: Sequence[int] = ()


def card(verdict: str, ok: bool | None, *parts: Grid | str) -> str:
    """Write a verdict as good news, bad news or neither, with the parts that are not empty."""
    mark, colour = _MARKS[None if ok is None else bool(ok)]
    style = (
        f"border-left:4px solid rgb({colour});background:rgba({colour},0.14);padding:0.5em 0.8em"
    )
    body = (_table(part) if isinstance(part, Grid) else _note(part) for part in parts if part)
    # The last two classes keep MathJax from reading a name with dollar signs as a formula.
    return (
        '<div class="aa-cvx tex2jax_ignore mathjax_ignore" style="max-width:60em">'
        f'<div style="{style};font-weight:600">{mark}{_text(verdict)}</div>{"".join(body)}</div>'
    )


def yes_or_no(value: object) -> str:
    """Write a truth value as a word."""
    return "yes" if value else "no"


def _text(value: object) -> str:
    return html.escape(UNPRINTABLE.sub(" ", str(value)))


def _note(text: str) -> str:
    return f'<div style="margin:0.6em 0">{_text(text)}</div>'


def _table(grid: Grid) -> str:
    def line(cells: Sequence[object], tag: str, bold: bool) -> str:
        written = (
            f'<{tag} style="padding:0.25em 0.7em;text-align:'
            f'{"left" if column < grid.left else "right"}">{_text(cell)}</{tag}>'
            for column, cell in enumerate(cells)
        )
        style = "border-bottom:1px solid rgba(128,128,128,0.3)" + ";font-weight:700" * bold
        return f'<tr style="{style}">{"".join(written)}</tr>'

    header, *rows = grid.cells
    shown = [i for i in range(len(rows)) if i < _MOST_ROWS or i in grid.bold]
    body = "".join(line(rows[i], "td", i in grid.bold) for i in shown)
    hidden = len(rows) - len(shown)
    return (
        (_note(grid.caption) if grid.caption else "")
        + '<div style="overflow-x:auto"><table style="border-collapse:collapse;table-layout:auto;'
        + f'margin:0.6em 0"><thead>{line(header, "th", True)}</thead><tbody>{body}</tbody></table>'
        + "</div>"
        + (_note(f"The table leaves out {hidden:,} of its {len(rows):,} rows.") if hidden else "")
    )
