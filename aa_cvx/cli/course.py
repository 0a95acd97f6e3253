"""``aa-cvx course``: write the lessons to hand out, with the answers apart."""

import argparse
import shlex
from importlib.util import find_spec
from pathlib import Path

from aa_cvx._util.atomic import atomic_write
from aa_cvx._util.errors import InputError
from aa_cvx._util.text import counted, listed, terminal_safe
from aa_cvx.cli.output import check_writable, say
from aa_cvx.course.lesson import Lesson, lessons

HELP = "write the course as Jupyter notebooks, with the answers to its exercises apart"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command."""
    add = parser.add_argument
    add("--out", "-o", type=Path, metavar="DIR", required=True, help="folder for the lessons")
    add("--answers", type=Path, metavar="DIR", help="folder for the answers (default: OUT/answers)")
    add("--scripts", action="store_true", help="write Python scripts in place of notebooks")
    add("--force", action="store_true", help="overwrite lessons that were changed")
    add("--quiet", "-q", action="store_true", help="print only warnings and errors")


def run(args: argparse.Namespace) -> int:
    """Write the files that are missing. One that was changed is kept, with a warning."""
    answers, course = args.answers or args.out / "answers", lessons()
    if answers.resolve() == args.out.resolve():
        raise InputError(
            "The answers would take the lessons' place. Give --answers another folder."
        )
    suffix, write = (".py", Lesson.as_script) if args.scripts else (".ipynb", Lesson.as_notebook)
    contents = {
        folder / f"{lesson.name}{suffix}": write(lesson, with_answers).encode()
        for folder, with_answers in ((args.out, False), (answers, True))
        for lesson in course
    }
    changed = [
        path for path, new in contents.items() if path.is_file() and path.read_bytes() != new
    ]
    due = [path for path in contents if not path.is_file() or (args.force and path in changed)]
    check_writable(due, force=True)
    for path in due:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(contents[path])

    if changed and not args.force:
        names = listed([Path(path.parent.name, path.name) for path in changed])
        say(
            f"warning: Kept {counted(len(changed), 'file')} with changes: {names}. For a "
            "fresh copy of one, move it away and run this again. --force overwrites them all."
        )
    if not args.quiet:
        first = shlex.quote(str(next(iter(contents))))
        lines = [
            f"Wrote {counted(len(due), 'file')}. The {len(course)} lessons are in {args.out}, and "
            f"their answers in {answers}.",
            f"To begin: {'python' if args.scripts else 'jupyter lab'} {first}",
        ]
        missing = [name for name in ("jupyterlab", "ipywidgets") if find_spec(name) is None]
        if missing and not args.scripts:
            lines.append(f"That needs the extra [course], or: pip install {' '.join(missing)}")
        print(*map(terminal_safe, lines), sep="\n")
    return 0
