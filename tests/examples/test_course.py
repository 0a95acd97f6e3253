"""The lessons run, their own assertions hold, and their pages say what they print."""

import re
import runpy
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"
COURSE = runpy.run_path(str(DOCS / "make_course.py"))
REMEDY = "The page is out of step with its lesson; run: python docs/make_course.py"
OUTPUT = re.compile(r"```text\n(.*?)```", re.DOTALL)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


def parts(page):
    """Split a page into its source, the words that it printed and the numbers among them."""
    printed = "".join(OUTPUT.findall(page))
    words = "".join(NUMBER.sub("#", printed).split())
    return OUTPUT.sub("", page), words, [float(number) for number in NUMBER.findall(printed)]


@pytest.mark.parametrize("lesson", COURSE["LESSONS"], ids=lambda lesson: lesson.stem)
def test_the_page_is_what_its_lesson_gives(lesson, tmp_path):
    *text, numbers = parts(COURSE["publish"](lesson, tmp_path))
    *kept_text, kept_numbers = parts((DOCS / "course" / f"{lesson.stem}.md").read_text("utf-8"))
    assert text == kept_text, REMEDY
    assert numbers == pytest.approx(kept_numbers, rel=0.02, abs=1e-6), REMEDY

    drawn = {path.name for path in tmp_path.iterdir()}
    assert drawn
    assert drawn == {path.name for path in (DOCS / "images/course").glob(f"{lesson.stem}_*")}


def test_the_contents_list_every_lesson_and_no_page_is_left_over():
    names = [f"{lesson.stem}.md" for lesson in COURSE["LESSONS"]]
    assert re.findall(r"\]\((\w+\.md)\)", (DOCS / "course/index.md").read_text("utf-8")) == names
    assert sorted(path.name for path in (DOCS / "course").glob("[0-9]*")) == names
