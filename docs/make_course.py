"""Publish the lessons of aa_cvx/course as pages: ``python docs/make_course.py [NUMBER ...]``.

A page is the students' notebook as a Jupyter kernel runs it, with each answer folded away under its
exercise. It needs nbclient, ipykernel and ipywidgets, which are in the extra ``test``.
"""

import base64
import os
import re
import sys
import tempfile
from contextlib import contextmanager
from itertools import count, groupby
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from aa_cvx.course.lesson import lessons

DOCS = Path(__file__).resolve().parent
INLINE = "module://matplotlib_inline.backend_inline"
GIF = re.compile(r'src="data:image/gif;base64,([^"]+)"')


@contextmanager
def kernel():
    """Give a function that runs a lesson. All share one kernel, to import the library once."""
    client = NotebookClient(nbformat.v4.new_notebook(), kernel_name="python3", timeout=300)

    def execute(cells):
        client.nb.cells = cells
        for index, cell in enumerate(cells):
            client.execute_cell(cell, index)

    def run(lesson):
        """Run the students' notebook, then the cells that only the answers have. Return all."""
        execute([nbformat.v4.new_code_cell("%reset -f")])
        cells = {}
        for answers in False, True:
            notebook = nbformat.reads(lesson.as_notebook(answers), as_version=4)
            new = [cell for cell in notebook.cells if cell.id not in cells]
            execute(new)
            cells |= {cell.id: cell for cell in new}
        return sorted(cells.values(), key=lambda cell: int(cell.id.removeprefix("cell-")))

    environment = os.environ | {"MPLBACKEND": INLINE}
    with tempfile.TemporaryDirectory() as folder, client.setup_kernel(cwd=folder, env=environment):
        yield run


def publish(lesson, cells):
    """Return the page of a lesson that has been run, and its pictures by name."""
    pictures, numbers = {}, count(1)

    def picture(encoded, suffix):
        name = f"{lesson.name}_{next(numbers)}.{suffix}"
        pictures[name] = base64.b64decode(encoded)
        return f"![The picture that this code draws](../images/course/{name})"

    def shown(output):
        if output.output_type == "error":
            raise RuntimeError(f"{lesson.name} raised {output.ename}: {output.evalue}")
        if output.output_type == "stream":
            return f"```text\n{output.text.rstrip()}\n```"
        data = output.data
        if "image/png" in data:
            return picture(data["image/png"], "png")
        if gif := GIF.search(data.get("text/html", "")):
            return picture(gif[1], "gif")
        if "text/html" in data:
            return _for_the_site(data["text/html"])
        return data.get("text/latex") or f"```text\n{data['text/plain']}\n```"

    def blocks_of(cell):
        if cell.cell_type == "markdown":
            return [cell.source]
        outputs = list(map(shown, _joined(cell.outputs)))
        return [f"```python\n{cell.source}\n```", *([] if _has(cell, "starter") else outputs)]

    blocks = []
    for is_answer, group in groupby(cells, lambda cell: _has(cell, "answer")):
        own = [block for cell in group for block in blocks_of(cell)]
        blocks += ["<details>\n<summary>Answer</summary>", *own, "</details>"] if is_answer else own
    source = (
        f"<!-- docs/make_course.py makes this page from aa_cvx/course/lessons/{lesson.name}.py -->"
    )
    return "\n\n".join([*blocks, source]) + "\n", pictures


def _has(cell, tag):
    return tag in cell.metadata.get("tags", ())


def _joined(outputs):
    """Join printed text, which a kernel sends in pieces of any size."""
    for kind, group in groupby(outputs, lambda output: output.output_type):
        if kind == "stream":
            yield nbformat.v4.new_output(kind, text="".join(output.text for output in group))
        else:
            yield from group


def _for_the_site(html):
    """Put HTML on one line, which Markdown leaves alone, and let the site style pandas' tables."""
    html = re.sub(r"<style.*?</style>", "", html, flags=re.DOTALL)
    html = html.replace('border="1" class="dataframe"', 'class="docutils" style="margin:1em 0"')
    return re.sub(r"\s*\n\s*", "", html)


if __name__ == "__main__":
    images, wanted = DOCS / "images" / "course", set(map(int, sys.argv[1:]))
    with kernel() as run:
        for number, lesson in enumerate(lessons(), 1):
            if wanted and number not in wanted:
                continue
            page, pictures = publish(lesson, run(lesson))
            for old in images.glob(f"{lesson.name}_*"):
                old.unlink()
            for name, content in pictures.items():
                (images / name).write_bytes(content)
            (DOCS / "course" / f"{lesson.name}.md").write_text(page, encoding="utf-8")
            print(lesson.name, flush=True)
