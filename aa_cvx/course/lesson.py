"""A lesson's one source, and the notebooks and scripts that are made from it.

The source is a script in Jupytext's percent format. A cell is in every version, unless a tag says
otherwise:

- ``starter`` is only for students, and ``answer`` only for the answers.
- ``notebook`` is only for notebooks, and ``script`` only for scripts.
"""

import ast
import json
import re
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

_MARKER = re.compile(r"^# %%( \[markdown\])?(?: tags=(\[.*\]))?\n", re.MULTILINE)
_SHOWS_ITSELF = ("print(", "plt.show(")
_METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


@dataclass(frozen=True)
class Cell:
    """Markdown or code, with its tags and its place in the source."""

    number: int
    is_text: bool
    source: str
    tags: tuple[str, ...]


@dataclass(frozen=True)
class Lesson:
    """The cells of all versions of a lesson. Its name is that of its files, without a suffix."""

    name: str
    cells: tuple[Cell, ...]

    @classmethod
    def parse(cls, name: str, source: str) -> "Lesson":
        """Split a script into its cells."""
        _, *parts = _MARKER.split(source)
        cells = []
        for number, start in enumerate(range(0, len(parts), 3)):
            markdown, tags, body = parts[start : start + 3]
            body = re.sub(r"^# ?", "", body, flags=re.MULTILINE) if markdown else body
            cells.append(
                Cell(number, bool(markdown), body.strip(), tuple(json.loads(tags or "[]")))
            )
        return cls(name, tuple(cells))

    def version(self, medium: str, answers: bool) -> list[Cell]:
        """Return the cells of the "notebook" or the "script", with the answers or the starters."""
        left_out = {"notebook", "script"} - {medium} | {"starter" if answers else "answer"}
        return [cell for cell in self.cells if left_out.isdisjoint(cell.tags)]

    def as_notebook(self, answers: bool) -> str:
        """Write a Jupyter notebook that has not been run."""
        cells = list(map(notebook_cell, self.version("notebook", answers)))
        notebook = {"cells": cells, "metadata": _METADATA, "nbformat": 4, "nbformat_minor": 5}
        return json.dumps(notebook, ensure_ascii=False, indent=1, sort_keys=True) + "\n"

    def as_script(self, answers: bool) -> str:
        """Write a script in cells, which prints what the notebook would show."""
        blocks = [
            "# %% [markdown]\n"
            + "\n".join(f"# {line}".rstrip() for line in cell.source.split("\n"))
            if cell.is_text
            else f"# %%\n{_printing(cell.source)}"
            for cell in self.version("script", answers)
        ]
        return "\n\n".join(blocks) + "\n"


def lessons() -> list[Lesson]:
    """Read the lessons that ship with the package, in their order."""
    sources = sorted((files("aa_cvx.course") / "lessons").iterdir(), key=lambda file: file.name)
    return [
        Lesson.parse(file.name.removesuffix(".py"), file.read_text(encoding="utf-8"))
        for file in sources
        if re.fullmatch(r"\d+_\w+\.py", file.name)
    ]


def notebook_cell(cell: Cell) -> dict[str, Any]:
    """Write a cell as a notebook holds it."""
    kind: dict[str, Any] = {"cell_type": "code", "execution_count": None, "outputs": []}
    return {
        **({"cell_type": "markdown"} if cell.is_text else kind),
        "id": f"cell-{cell.number}",
        "metadata": {"tags": list(cell.tags)} if cell.tags else {},
        "source": cell.source.splitlines(keepends=True),
    }


def _printing(code: str) -> str:
    """Print the value of a last line, which only a notebook shows by itself."""
    last, lines = ast.parse(code).body[-1], code.split("\n")
    expression = ast.get_source_segment(code, last) or ""
    if not isinstance(last, ast.Expr) or expression.startswith(_SHOWS_ITSELF):
        return code
    return "\n".join([*lines[: last.lineno - 1], f"print({expression})"])
