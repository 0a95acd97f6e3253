"""Column names: making them unique, and finding the ones that a user or a model asks for."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from aa_cvx._util.errors import InputError
from aa_cvx._util.text import CONTROLS, listed, quoted


def tidy(name: str) -> str:
    """Compose accents, and reduce line breaks and runs of spaces to one space."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def unguarded(name: str) -> str:
    """Remove the apostrophe with which the writer keeps a name from being a formula."""
    return re.sub(r"^'(?=[=+\-@＝＋－＠])", "", name)


def unique_names(names: Iterable[str]) -> list[str]:
    """Tell repeated names apart as ``size``, ``size (2)``, and so on."""
    taken: dict[str, int] = {}
    for name in names:
        free = name
        while free in taken:
            taken[name] += 1
            free = f"{name} ({taken[name]})"
        taken[free] = 1
    return list(taken)


class Names:
    """The names of a table's columns, in order."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = list(names)
        self._exact = {name: position for position, name in enumerate(names)}
        self._loose = defaultdict(list)
        for position, name in enumerate(names):
            self._loose[_loosely(name)].append(position)

    def find(self, name: str) -> int | None:
        """Return a name's position. Its spelling counts only where it tells columns apart."""
        alike = self._loose.get(_loosely(name), [])
        return self._exact.get(name, alike[0] if len(alike) == 1 else None)

    def select(self, choices: Iterable[str | int], flag: str) -> list[int]:
        """Return the positions of names, numbers from 1, and ranges such as ``2..5`` of either."""
        positions: list[int] = []
        for choice in map(str, choices):
            if (position := self.position(choice)) is not None:
                positions.append(position)
                continue
            span = re.fullmatch(r"(\d+)-(\d+)", choice) or re.fullmatch(r"(.+)\.\.(.+)", choice)
            first, last = map(self.position, span.groups()) if span else (None, None)
            if first is None or last is None or first > last:
                raise InputError(f"{flag}: there is no column {quoted(choice)}.{self.hint(choice)}")
            positions.extend(range(first, last + 1))
        return list(dict.fromkeys(positions))

    def hint(self, name: str) -> str:
        """Suggest the nearest name, and list the columns."""
        close = difflib.get_close_matches(name, self._names, n=1)
        guess = "".join(f" Did you mean {quoted(match)}?" for match in close)
        return f"{guess} The columns are: {listed(self._names, 30)}."

    def position(self, choice: str) -> int | None:
        """Return the position of a name, or of a number from 1."""
        position = self.find(choice)
        if position is None and choice.isdecimal() and 1 <= int(choice) <= len(self._names):
            return int(choice) - 1
        return position


def one_of(tables: Mapping[str, str], choice: str | None) -> str:
    """Return the name of the only table in a file, or of the chosen one. Each has its size."""
    names = list(tables)
    if not names:
        raise InputError("It holds no table of numbers. Save a numeric matrix or a data frame.")
    position = 0 if choice is None else Names(names).position(choice)
    if position is not None and (choice is not None or len(names) == 1):
        return names[position]
    found = listed([f"{quoted(name)} ({size})" for name, size in tables.items()], 30)
    if choice is None:
        raise InputError(f"It holds {len(names):,} tables: {found}. Choose one with --sheet.")
    raise InputError(f"--sheet: there is no table {quoted(choice)}. The tables are: {found}.")


def _loosely(name: str) -> str:
    """Ignore case, _ or . for a space, and what the writer does to keep a name harmless."""
    name = unguarded(re.sub(CONTROLS, "\ufffd", tidy(name)))
    return re.sub(r"(?<=\w)(_|\.(?=[^\W\d]))", " ", name).casefold()
