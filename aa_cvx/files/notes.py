"""What the reader guessed, skipped or filled in."""

from aa_cvx._util.errors import DataWarning


class Notes:
    """Sentences for the user, each with the class of the warning that it becomes."""

    def __init__(self) -> None:
        self.entries: list[tuple[str, type[DataWarning]]] = []

    def append(self, text: str, category: type[DataWarning] = DataWarning) -> None:
        """Add a note."""
        self.entries.append((text, category))
