"""Both versions of each lesson run in a Jupyter kernel, and its page says what they show."""

import ast
import re
import runpy
from importlib.resources import files
from pathlib import Path

import matplotlib
import pytest

from aa_cvx.course.checks import CHECKS
from aa_cvx.course.lesson import lessons

jupytext = pytest.importorskip("jupytext")
nbformat = pytest.importorskip("nbformat")
pytest.importorskip("nbclient")

DOCS = Path(__file__).parents[2] / "docs"
PAGES = runpy.run_path(str(DOCS / "make_course.py"))
REMEDY = "The page is out of step with its lesson; run: python docs/make_course.py"
PRINTED = re.compile(r"```text\n(.*?)```", re.DOTALL)
DISPLAY = re.compile(r"^<div.*$", re.MULTILINE)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
CHECKED = re.compile(r'^check\("([\d.]+)"', re.MULTILINE)
each_lesson = pytest.mark.parametrize("lesson", lessons(), ids=lambda lesson: lesson.name)


@pytest.fixture(scope="module")
def run():
    with PAGES["kernel"]() as run:
        yield run


def parts(page):
    """Split a page into its source, the words that it printed, its verdicts and its numbers.

    The figures in a verdict's tables are times and rounding errors, which differ from run to run.
    """
    displays = DISPLAY.findall(page)
    frames = [re.sub("<.*?>", " ", html) for html in displays if 'class="docutils"' in html]
    printed = "".join(PRINTED.findall(page) + frames)
    verdicts = [(re.findall("[✓✗]", html), html.count("<tr")) for html in displays]
    words, numbers = "".join(NUMBER.sub("#", printed).split()), NUMBER.findall(printed)
    return DISPLAY.sub("", PRINTED.sub("", page)), words, verdicts, list(map(float, numbers))


@each_lesson
def test_both_versions_run_and_give_the_page(lesson, run):
    cells = run(lesson)
    for cell in cells:
        assert "stderr" not in [output.get("name") for output in cell.get("outputs", ())]
        for number in CHECKED.findall(cell.source):
            state = "has no answer yet" if "starter" in cell.metadata.tags else "is right"
            assert cell.outputs[-1].data["text/plain"].startswith(f"Exercise {number} {state}.")

    page, pictures = PAGES["publish"](lesson, cells)
    *text, numbers = parts(page)
    *kept_text, kept_numbers = parts((DOCS / "course" / f"{lesson.name}.md").read_text("utf-8"))
    assert text == kept_text, REMEDY
    assert numbers == pytest.approx(kept_numbers, rel=0.02, abs=1e-6), REMEDY
    assert pictures
    assert set(pictures) == {p.name for p in (DOCS / "images/course").glob(f"{lesson.name}_*")}

    in_view = re.sub("<details>.*?</details>", "", page, flags=re.DOTALL)
    assert not [cell for cell in lesson.cells if "answer" in cell.tags and cell.source in in_view]


@each_lesson
def test_the_cells_are_those_that_jupytext_reads(lesson):
    source = (files("aa_cvx.course") / "lessons" / f"{lesson.name}.py").read_text("utf-8")
    theirs = jupytext.reads(source, fmt="py:percent").cells
    assert [(c.is_text, c.source, list(c.tags)) for c in lesson.cells] == [
        (c.cell_type == "markdown", c.source, c.metadata.get("tags", [])) for c in theirs
    ]


@each_lesson
def test_the_versions_differ_only_in_the_answers_at_the_end(lesson):
    students, answers = (nbformat.reads(lesson.as_notebook(a), 4) for a in (False, True))
    nbformat.validate(students)
    nbformat.validate(answers)
    end = next(i for i, cell in enumerate(students.cells) if cell.source.startswith("## Exercises"))
    assert students.cells[: end + 1] == answers.cells[: end + 1]

    for version, own in (students, "starter"), (answers, "answer"):
        code = [cell for cell in version.cells[end:] if cell.cell_type == "code"]
        numbers = [number for cell in code for number in CHECKED.findall(cell.source)]
        assert [cell.metadata.tags for cell in code] in ([[own]] * 2, [[own]] * 3)
        assert numbers == [n for n in CHECKS if n.startswith(f"{int(lesson.name[:2])}.")]
    assert not [cell for cell in students.cells if "answer" in cell.metadata.get("tags", ())]


@each_lesson
def test_a_script_has_the_notebooks_code_and_needs_no_widget(lesson):
    script = lesson.as_script(answers=True)
    cells = jupytext.reads(script, fmt="py:percent").cells
    for made, source in zip(cells, lesson.version("script", answers=True), strict=True):
        head, _, last = source.source.rpartition("\n")
        assert made.source in (source.source, f"{head}\nprint({last})".lstrip())
    assert "explore(" not in ast.unparse(ast.parse(script))


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_a_script_prints_what_the_notebook_shows(capsys):
    matplotlib.use("Agg")
    exec(lessons()[5].as_script(answers=False), {})
    printed = capsys.readouterr().out
    assert "Certificate(ok=True" in printed
    assert "Exercise 6.2 has no answer yet." in printed
    assert "None" not in printed


def test_the_contents_list_every_lesson_and_no_page_is_left_over():
    names = [f"{lesson.name}.md" for lesson in lessons()]
    assert re.findall(r"\]\((\w+\.md)\)", (DOCS / "course/index.md").read_text("utf-8")) == names
    assert sorted(path.name for path in (DOCS / "course").glob("[0-9]*")) == names
