import json
import subprocess
import sys

import pytest

from aa_cvx.cli.main import main
from aa_cvx.course.lesson import lessons

FIRST = "01_geometry.ipynb"


def names(folder):
    return sorted(path.name for path in folder.iterdir() if path.is_file())


def course(*arguments):
    return main(["course", *map(str, arguments)])


def test_the_lessons_and_their_answers_are_written_apart(tmp_path, capsys):
    out = tmp_path / "my class" / "week 1"
    assert course("--out", out) == 0
    assert names(out) == names(out / "answers") == [f"{one.name}.ipynb" for one in lessons()]
    students, answers = (
        json.dumps(json.loads((folder / FIRST).read_bytes())) for folder in (out, out / "answers")
    )
    assert "Your code goes here" in students
    assert "w.min() >= -1e-8" not in students
    assert "w.min() >= -1e-8" in answers
    assert f"jupyter lab '{out / FIRST}'" in capsys.readouterr().out


def test_scripts_with_the_answers_elsewhere(tmp_path, capsys):
    out, answers = tmp_path / "out", tmp_path / "key"
    assert course("--out", out, "--answers", answers, "--scripts", "-q") == 0
    assert names(out) == names(answers) == [f"{one.name}.py" for one in lessons()]
    assert not (out / "answers").exists()
    assert capsys.readouterr() == ("", "")


def test_a_changed_notebook_is_kept_until_force_is_given(tmp_path, capsys):
    course("--out", tmp_path, "-q")
    fresh = (tmp_path / FIRST).read_bytes()
    (tmp_path / FIRST).write_text("my work")
    (tmp_path / "10_rules.ipynb").unlink()

    assert course("--out", tmp_path, "-q") == 0
    assert (tmp_path / FIRST).read_text() == "my work"
    assert (tmp_path / "10_rules.ipynb").exists()
    warning = capsys.readouterr().err
    assert all(words in warning for words in ("Kept 1 file", FIRST, "--force"))

    assert course("--out", tmp_path, "--force") == 0
    assert (tmp_path / FIRST).read_bytes() == fresh
    assert "Wrote 1 file." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("answers", "message"), [("out", "another folder"), ("file/answers", "is a file")]
)
def test_a_bad_place_is_refused_before_anything_is_written(answers, message, tmp_path, capsys):
    (tmp_path / "file").touch()
    assert course("--out", tmp_path / "out", "--answers", tmp_path / answers) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_it_needs_nothing_of_jupyter_and_says_how_to_get_it(tmp_path):
    absent = ["jupyterlab", "ipywidgets", "jupytext", "nbformat", "IPython", "numpy"]
    program = (
        f"import sys; sys.modules.update(dict.fromkeys({absent})); "
        "from aa_cvx.cli.main import main; sys.exit(main())"
    )
    command = [sys.executable, "-c", program, "course", "--out", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "[course]" in done.stdout
    assert (tmp_path / FIRST).exists()
