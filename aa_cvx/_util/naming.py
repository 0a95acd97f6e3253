"""The names of rows, columns and archetypes. For messages, a caller may set better ones."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import parameter
from aa_cvx._util.text import quoted

_MOST_ROWS_NAMED = 5

_columns: ContextVar[Sequence[Any] | None] = ContextVar("columns", default=None)
_row: ContextVar[Callable[[int], str] | None] = ContextVar("row", default=None)


@contextmanager
def naming(
    columns: Sequence[Any] | None, row: Callable[[int], str] | None = None
) -> Iterator[None]:
    """Use these names within the block; None keeps those of an outer block."""
    outer_columns = _columns.set(_columns.get() if columns is None else columns)
    outer_row = _row.set(row or _row.get())
    try:
        yield
    finally:
        _columns.reset(outer_columns)
        _row.reset(outer_row)


def archetype_names(k: int, names: Any = None) -> list[str]:
    """Return the k archetypes' own names, once they are checked, or else A1, A2, …."""
    if names is None:
        return [f"A{number}" for number in range(1, k + 1)]
    if isinstance(names, str | Set | Mapping | Iterator) or not isinstance(names, Iterable):
        raise InputError(f"names must be a list with a name for each archetype, but is {names!r}.")
    texts = [str(name) for name in names]
    if len(texts) != k:
        raise InputError(
            f"{parameter('names')} has {len(texts)}, but needs one name for each of the {k} "
            "archetypes."
        )
    seen = set()
    for text in texts:
        if not text.strip():
            raise InputError(f"One of {parameter('names')} is empty. Give each archetype a name.")
        if text in seen:
            raise InputError(f"Two archetypes are called {quoted(text)}. Give each its own name.")
        seen.add(text)
    return texts


def component_names(count: int) -> list[str]:
    """Name principal components PC1, PC2, …."""
    return [f"PC{number}" for number in range(1, count + 1)]


def feature_names(d: int) -> list[str]:
    """Name columns that have no names as scikit-learn does: x0, x1, …."""
    return [f"x{j}" for j in range(d)]


def column_name(index: int) -> str:
    """Name a column of X."""
    names = _columns.get()
    return f"column {index} (counting from 0)" if names is None else f"column {str(names[index])!r}"


def row_names(rows: Sequence[int]) -> str:
    """Name the first few of some rows of X."""
    name = _row.get()
    more = " and others" if len(rows) > _MOST_ROWS_NAMED else ""
    if name:
        return "; ".join(map(name, rows[:_MOST_ROWS_NAMED])) + more
    listed = ", ".join(map(str, rows[:_MOST_ROWS_NAMED]))
    noun = "rows" if len(rows) > 1 else "row"
    return f"{noun} {listed}{more} (counting from 0)"


def is_reordering(theirs: Sequence[Any], ours: Sequence[Any]) -> bool:
    """Tell whether two lists hold the same distinct column names, in different orders."""
    is_same_set = len(theirs) == len(set(ours)) == len(ours) and set(theirs) == set(ours)
    return is_same_set and theirs != ours


def without_names(model: Any) -> Any:
    """Return a copy of a model that takes bare arrays, whose columns the caller has matched."""
    twin = copy.copy(model)
    vars(twin).pop("feature_names_in_", None)
    return twin
