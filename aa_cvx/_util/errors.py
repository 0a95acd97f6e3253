"""The error for bad input, and the warnings. Each is also of the standard class that suits it."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from aa_cvx._util.messages import Message, marked

_PACKAGE = str(Path(__file__).parents[1])


class InputError(ValueError):
    """Data, an argument or a file cannot be used. The message names the cause and the remedy."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(Message(arg) if isinstance(arg, str) else arg for arg in args))


class AaCvxWarning(Warning):
    """The base of every warning that aa_cvx gives."""


class DataWarning(AaCvxWarning, UserWarning):
    """Something in the data was guessed or skipped, or may spoil the result."""


class NoHeaderWarning(DataWarning):
    """A table has no column names, so its columns were taken by position."""


class RowsLeftOutWarning(DataWarning):
    """Rows of a table were left out because they have missing values."""


class SolverWarning(AaCvxWarning, RuntimeWarning):
    """A solver or a refit failed on the way, or two solvers disagree."""


class StorageWarning(AaCvxWarning, UserWarning):
    """A part of a model cannot be saved."""


def warn(message: str, category: type[Warning]) -> None:
    """Give a warning that points at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(Message(message), category, stacklevel=level)


@contextmanager
def as_input_errors() -> Iterator[None]:
    """Turn the ValueErrors of another library's checks on the input into our own."""
    try:
        yield
    except ValueError as error:
        raise InputError(marked(error)) from error
