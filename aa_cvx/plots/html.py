"""A self-contained HTML page of bounded size. Every piece of text is escaped."""

import base64
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from importlib.resources import files
from itertools import compress
from typing import Any

import jinja2

from aa_cvx._util.description import (
    Block,
    Bullets,
    Described,
    Grid,
    Heading,
    Terms,
    Verdict,
    blocks_of,
    format_cell,
    in_full,
)
from aa_cvx._util.version import __version__
from aa_cvx.plots.blocks import Beside, Choice, Gallery, Interactive, PageBlock, Picture
from aa_cvx.plots.style import one_line, printable, shortened

_MOST_BYTES = 7_900_000  # Under 8 MB also where saving the page doubles its line ends.
# In rem: the width of a digit in a table, a cell's padding, and a card on a phone.
_LETTER, _PADDING, _CARD = 0.56, 0.8, 20
_LETTERS_BEFORE_WRAPPING = 11
_CUT = "To keep the page small,"


def as_warnings(notes: Sequence[str]) -> list[Verdict]:
    """Make each note stand out."""
    return [Verdict(note, False) for note in as_list(notes)]


def as_list(notes: Sequence[str]) -> list[str]:
    """Take a single text for one note."""
    return [notes] if isinstance(notes, str) else list(notes)


def data_section(notes: Sequence[str], *first: Block) -> list[Block]:
    """Return the section on how the data was read, if there is anything to say."""
    blocks = [*first, Bullets(as_list(notes))] if notes else [*first]
    return [Heading("Data"), *blocks] if blocks else []


def described(result: Described, **options: Any) -> list[Block]:
    """Return a result's whole description, for a page."""
    return in_full(blocks_of(result, **options))


def page(title: str, blocks: Sequence[PageBlock], *, lead: str = "") -> str:
    """Return the page, to be saved as UTF-8. It loads nothing, and has at most 8 MB.

    The blocks start with a `Heading`. A result's description goes in as `described` gives it.
    Where the page would be larger, its longest tables, lists and texts are cut, and say so.
    """
    sections: list[tuple[str, list[PageBlock]]] = []
    for block in blocks:
        if isinstance(block, Heading):
            sections.append((block.text, []))
        else:
            sections[-1][1].append(block)
    scripts = _scripts(sorted(set(_script_names(blocks))))
    fixed = {"title": shortened(title, 300), "lead": lead, "version": __version__}
    fixed |= {"allowed_scripts": " ".join(map(_fingerprint, scripts)) or "'none'"}
    most = 1024
    while True:
        cut = [(heading, _cut_all(own, most)) for heading, own in sections]
        html = _template().render(sections=cut, scripts=scripts, **fixed)
        if len(html.encode()) <= _MOST_BYTES or most == 1:
            return html
        most //= 2


def _script_names(blocks: Sequence[PageBlock]) -> Iterator[str]:
    for block in blocks:
        match block:
            case Interactive(script):
                yield script
            case Beside(left, right):
                yield from _script_names([*left, *right])
            case Choice(_, options):
                yield "choice"
                yield from _script_names([inner for own in options.values() for inner in own])


def _scripts(names: list[str]) -> list[str]:
    """Return BokehJS, what our scripts share, and those of these names."""
    if not names:
        return []
    bokeh, ours = files("bokeh") / "server" / "static" / "js", files("aa_cvx.plots") / "scripts"
    paths = [bokeh / "bokeh.min.js", bokeh / "bokeh-api.min.js", ours / "shared.js"]
    return [path.read_text("utf-8") for path in [*paths, *(ours / f"{n}.js" for n in names)]]


def _fingerprint(script: str) -> str:
    """Name a script in the page's security policy, which lets no other script run."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def _cut_all(blocks: Sequence[PageBlock], most: int) -> list[PageBlock]:
    kept = [_cut(block, most) for block in blocks[:most]]
    return [*kept, *_omission(blocks, most, "tables and paragraphs")]


def _cut(block: PageBlock, most: int) -> PageBlock:
    """Keep `most` rows, columns or items of a block, and letters and bytes in proportion."""

    def text(cell: Any) -> Any:
        return shortened(cell, 8 * most) if isinstance(cell, str) else cell

    def caption(own: str, *omissions: list[str]) -> str:
        return " ".join(filter(None, [text(own), *(o for said in omissions for o in said)]))

    match block:
        case Grid(header, rows):
            omitted = _omission(rows, most, "rows"), _omission(header, most, "columns")
            header, *rows = ([*map(text, row[:most])] for row in [header, *rows[:most]])
            return Grid(header, rows, caption(block.caption, *omitted), block.title, block.bold)
        case Terms(items, title):
            kept = [(text(name), text(words)) for name, words in items[:most]]
            return Terms(kept, caption(title, _omission(items, most, "entries")))
        case Bullets(items):
            return Bullets([*map(text, items[:most]), *_omission(items, most, "entries")])
        case Gallery(items, shades, own):
            named = [replace(item, caption=text(item.caption)) for item in items[:most]]
            return Gallery(named, shades, caption(own, _omission(items, most, "pictures")))
        case Picture(source, _, for_phones) if len(source) + len(for_phones) > 20_000 * most:
            return f"{_CUT} a picture is left out."
        case Interactive(_, data, still) if len(data) + len(still.source) > 200_000 * most:
            return _cut(still, most)
        case Beside(left, right):
            return Beside(_cut_all(left, most), _cut_all(right, most))
        case Choice(_, options):
            return replace(block, options={o: _cut_all(own, most) for o, own in options.items()})
        case Verdict(words, ok):
            return Verdict(text(words), ok)
    return text(block)


def _omission(things: Sequence[Any], most: int, noun: str) -> list[str]:
    if len(things) <= most:
        return []
    return [f"{_CUT} only the first {most:,} of {len(things):,} {noun} are shown."]


def _least_widths(table: Grid) -> list[float]:
    """Estimate each column's least width in rem. Text wraps, but a number stays on one line."""
    widths = []
    for i, is_numeric in enumerate(table.numeric_columns):
        cells = [format_cell(row[i]) for row in table.rows]
        word = max(map(_longest_word, [table.header[i], *cells]))
        in_three_lines = max(map(len, cells), default=0) // 3
        wrapping = min(max(word, in_three_lines), _LETTERS_BEFORE_WRAPPING)
        letters = max([wrapping, *map(len, cells if is_numeric else [])])
        widths.append(round(letters * _LETTER + _PADDING, 2))
    return widths


def _card_columns(widths: list[float], is_numeric: list[bool]) -> str:
    """Give the CSS grid on which the figures of all a table's cards line up."""
    figures = list(compress(widths[1:], is_numeric[1:]))
    if sum(figures) <= _CARD:
        return " ".join(f"minmax(0, {width}fr)" for width in figures or [1])
    return f"repeat(auto-fill, minmax(min({max(figures)}rem, 100%), 1fr))"


def _longest_word(cell: Any) -> int:
    return max(map(len, format_cell(cell).split()), default=0)


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(cell=format_cell, widths=_least_widths, card_columns=_card_columns)
    environment.filters.update(one_line=one_line)
    environment.tests["long"] = lambda cell: _longest_word(cell) > _LETTERS_BEFORE_WRAPPING
    environment.tests["a"] = lambda block, kind: type(block).__name__ == kind
    return environment.from_string((files("aa_cvx.plots") / "page.html").read_text("utf-8"))
