"""Publish the lessons of examples/course as pages: ``python docs/make_course.py``.

A lesson is a script in cells. Each ``# %% [markdown]`` cell becomes text, and each ``# %%`` cell
becomes a code block, followed by what it prints and the pictures that it shows or saves.
"""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
LESSONS = sorted((DOCS.parent / "examples" / "course").glob("[0-9]*.py"))


def publish(lesson, pictures):
    """Run a lesson, put its pictures in the given folder, and return its page."""
    plt.switch_backend("agg")
    _, *cells = re.split(r"^# %%", lesson.read_text(encoding="utf-8"), flags=re.MULTILINE)
    blocks, namespace, count = [], {"__name__": "__main__"}, 0
    for cell in cells:
        kind, _, body = cell.partition("\n")
        if kind.strip() == "[markdown]":
            blocks.append(re.sub(r"^# ?", "", body.strip(), flags=re.MULTILINE))
            continue
        blocks.append(f"```python\n{body.strip()}\n```")
        printed, images = _run(compile(body, lesson.name, "exec"), namespace)
        if printed:
            blocks.append(f"```text\n{printed.rstrip()}\n```")
        for suffix, content in images:
            count += 1
            name = f"{lesson.stem}_{count}{suffix}"
            (pictures / name).write_bytes(content)
            blocks.append(f"![The picture that this code draws](../images/course/{name})")
    blocks.append(f"This page is made from `examples/course/{lesson.name}`, which you can run.")
    return "\n\n".join(blocks) + "\n"


def _run(code, namespace):
    """Return what a cell prints, and the suffix and the bytes of each of its pictures."""
    printed, images = io.StringIO(), []

    def show():
        png = io.BytesIO()
        plt.savefig(png, format="png", dpi=90, bbox_inches="tight")
        plt.close()
        images.append((".png", png.getvalue()))

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with contextlib.redirect_stdout(printed), mock.patch.object(plt, "show", show):
            exec(code, namespace)
        images += [(path.suffix, path.read_bytes()) for path in sorted(Path(folder).iterdir())]
    return printed.getvalue(), images


if __name__ == "__main__":
    pictures = DOCS / "images" / "course"
    pictures.mkdir(parents=True, exist_ok=True)
    for lesson in LESSONS:
        page = DOCS / "course" / f"{lesson.stem}.md"
        page.write_text(publish(lesson, pictures), encoding="utf-8")
        print(page)
