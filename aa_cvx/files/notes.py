"""What the reader guessed, skipped or filled in."""

from aa_cvx._util.errors import DataWarning


class Notes:
    """Sentences for the user, each with the class of the warning that it becomes.

    If the reading fails they are not shown, but for the `cause`, which may explain the failure.
    """

    def __init__(self) -> None:
        self.entries: list[tuple[str, type[DataWarning]]] = []
        self.cause = ""

    def append(self, text: str, category: type[DataWarning] = DataWarning) -> None:
        """Add a note."""
        self.entries.append((text, category))
