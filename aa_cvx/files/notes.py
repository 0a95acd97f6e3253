"""What the reader guessed, skipped or filled in."""

from typing import NamedTuple

from aa_cvx._util.errors import DataWarning


class Note(NamedTuple):
    """A sentence for the user, the class of its warning, and whether it casts doubt on a fit."""

    text: str
    category: type[DataWarning]
    is_doubt: bool


class Notes:
    """The notes of one reading.

    If the reading fails they are not shown, but for the `cause`, which may explain the failure.
    """

    def __init__(self) -> None:
        self.entries: list[Note] = []
        self.cause = ""

    def append(self, text: str, category: type[DataWarning] = DataWarning) -> None:
        """Note a choice that is routine for such a file."""
        self.entries.append(Note(text, category, is_doubt=False))

    def doubt(self, text: str, category: type[DataWarning] = DataWarning) -> None:
        """Note a sign that the numbers which were read are not those that the user means."""
        self.entries.append(Note(text, category, is_doubt=True))
