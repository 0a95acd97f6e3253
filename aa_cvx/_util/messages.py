"""Messages that know which parameters they name, so that the command line can show flags.

    raise InputError(f"Raise {parameter('max_iter')}, or set {parameter('peel', 0.02)}.")

In Python that reads "Raise max_iter, or set peel=0.02.", and on the command line "Raise --max-iter,
or set --peel 0.02." `parameter` and `worded` put marks into the text. `InputError` and `warn` take
them out again, and any other text that users see must pass through `Message`.
"""

import re
from collections.abc import Callable
from typing import Self

# Unicode keeps these noncharacters for a program's own use, so they are in nobody's text.
_OPEN, _OR, _CLOSE = "\ufdd0", "\ufdd1", "\ufdd2"
_WORDS = f"[^{_OPEN}{_OR}{_CLOSE}]*"
_MARK = re.compile(f"{_OPEN}(?P<python>{_WORDS})(?:{_OR}(?P<command>{_WORDS}))?{_CLOSE}")


def parameter(name: str, value: object = ...) -> str:
    """Mark a parameter, as ``name`` or ``name=value``. A phrase for a name is left as it is."""
    if not name.isidentifier():
        return name
    if value is ...:
        return f"{_OPEN}{name}{_CLOSE}"
    return f"{_OPEN}{name}={repr(value) if isinstance(value, str) else value}{_CLOSE}"


def worded(python: str, command: str) -> str:
    """Mark advice that differs in more than a parameter's spelling. Neither may hold a mark."""
    return f"{_OPEN}{python}{_OR}{command}{_CLOSE}"


# Remedies that several messages give.
DROP_ROWS = worded(
    "drop those rows or give them a weight of zero", "leave them out with --skip-rows"
)
STANDARDIZE = worded("standardize the columns", "pass --standardize")


class Message(str):
    """The plain text that Python's users read. It keeps the `marked` text, also when pickled."""

    marked: str

    def __new__(cls, text: object) -> Self:
        """Take marked text, or the message of an error or a warning."""
        message = super().__new__(cls, _MARK.sub(r"\g<python>", marked(text)))
        message.marked = marked(text)
        return message


def marked(message: object) -> str:
    """Return a message, an error or a warning with its marks, to quote it in another."""
    match message:
        case Message(marked=text) | BaseException(args=[Message(marked=text)]):
            return text
    return str(message)


def for_command_line(message: object, spell: Callable[[str], str]) -> str:
    """Write a message with what `spell` makes of each ``name`` or ``name=value``."""

    def replacement(mark: re.Match[str]) -> str:
        if mark["command"] is not None:
            return mark["command"]
        words, before = spell(mark["python"]), mark.string[: mark.start()]
        opens_sentence = not before or before.endswith(". ")
        if opens_sentence and words != mark["python"]:  # Such as "the table" for X.
            return words[:1].upper() + words[1:]
        return words

    return _MARK.sub(replacement, marked(message))
