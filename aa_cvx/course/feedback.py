"""Check a student's answer to an exercise, and say what is wrong with it."""

from __future__ import annotations

import traceback
from dataclasses import dataclass
from typing import Any

from aa_cvx._util.description import (
    Block,
    Described,
    Verdict,
)
from aa_cvx._util.errors import InputError
from aa_cvx.course.checks import CHECKS
from aa_cvx.course.checks.marking import Blank, Mistake


@dataclass(frozen=True, repr=False)
class Feedback(Described):
    """What `check` found. It is true only for a right answer.

    Attributes
    ----------
    exercise : str
        The exercise's number, such as ``"2.1"``.
    ok : bool or None
        None if the exercise has not been answered yet.
    message : str
        The finding, in words.
    """

    exercise: str
    ok: bool | None
    message: str

    def __bool__(self) -> bool:
        return bool(self.ok)

    def _blocks(self) -> list[Block]:
        state = {True: "is right", False: "is not right yet", None: "has no answer yet"}[self.ok]
        return [Verdict(f"Exercise {self.exercise} {state}.", self.ok), *self.message.splitlines()]


def check(exercise: str, answer: Any) -> Feedback:
    """Try an answer to an exercise of the course on several cases.

    A wrong or missing answer raises no error, so a notebook runs to its end.

    Parameters
    ----------
    exercise : str
        Its number, such as ``"2.1"``.
    answer : callable or array-like
        The function or the value that the exercise asks for.

    Returns
    -------
    Feedback
    """
    number = str(exercise)
    if number not in CHECKS:
        raise InputError(f"There is no exercise {number!r}. The exercises are {', '.join(CHECKS)}.")
    try:
        if answer is None or answer is ...:
            raise Blank("Put your answer in place of the three dots, and run the cell again.")
        return Feedback(number, True, CHECKS[number](answer))
    except Blank as blank:
        return Feedback(number, None, str(blank))
    except Mistake as mistake:
        return Feedback(number, False, f"{mistake}{_origin(mistake.__cause__, answer)}")


def _origin(error: BaseException | None, answer: Any) -> str:
    """Quote the last line of the student's own code that an error passed through."""
    file = getattr(getattr(answer, "__code__", None), "co_filename", None)
    frames = traceback.extract_tb(error.__traceback__) if error else []
    own = [frame for frame in frames if frame.filename == file and frame.line]
    return f" It happened in line {own[-1].lineno}: {own[-1].line}" if own else ""
