"""What the commands call the archetypes: the names in ``--names``, or the labels in a file."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from aa_cvx._util.errors import DataWarning, InputError, warn
from aa_cvx._util.messages import marked
from aa_cvx._util.naming import archetype_names
from aa_cvx._util.text import quoted
from aa_cvx.files.names import Names, unguarded

if TYPE_CHECKING:
    from aa_cvx.files.table import Table

# The columns that can stand beside the archetypes' own, in coefficients.csv or in the summary.
_OUR_COLUMNS = ("row", "main_archetype", "squared_error", "loss", "mean")


def chosen_names(
    given: list[str] | None, k: int, fixed: "Table | None", table: "Table"
) -> list[str] | None:
    """Return the names of all k archetypes, or None if they have only their numbers.

    The `given` names are for them all, or for those that are not `fixed`.
    """
    n_fixed = 0 if fixed is None else min(len(fixed.kept), k)
    names = archetype_names(k)
    if given is not None and len(given) not in (k, k - n_fixed):
        or_free = f", or for each of the {k - n_fixed} that are not fixed" if n_fixed else ""
        raise InputError(
            f"--names has {len(given)}, but needs one name for each of the {k} archetypes{or_free}."
        )
    if fixed is not None and len(given or ()) < k:
        names = labelled_names(fixed, k, taken=[*table.labels, *_OUR_COLUMNS]) or names
    if given is not None:
        names[k - len(given) :] = given
        _check(names, [*table.labels, *_OUR_COLUMNS])
    return None if names == archetype_names(k) else names


def labelled_names(points: "Table", k: int, taken: Sequence[str] = ()) -> list[str] | None:
    """Name the first of k archetypes by the first column of text in their file, if it will do."""
    texts = [cells for name, cells in points.labels.items() if points.roles[name] != "date"]
    # A1 or 1 only numbers a row, and would mislead at another place.
    labels = [["" if re.fullmatch(r"A?\d+", cell) else cell for cell in cells] for cells in texts]
    first = next(filter(any, labels), None)
    if first is None:
        return None
    names = archetype_names(k)
    for place, label in enumerate(first[:k]):
        names[place] = unguarded(label) or names[place]
    try:
        _check(names, taken)
    except InputError as error:
        warn(f"{points.source}: its labels were not used as names. {marked(error)}", DataWarning)
        return None
    return names


def _check(names: list[str], taken: Sequence[str]) -> None:
    archetype_names(len(names), names)
    columns = Names(taken)
    for name in names:
        if columns.find(name) is not None:
            raise InputError(
                f"The results can have another column called {quoted(name)}, so no archetype may "
                "have that name. Choose another."
            )
