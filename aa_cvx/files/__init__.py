"""Tables in and out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aa_cvx.files.reader import read_table
    from aa_cvx.files.table import Table

__all__ = ["Table", "read_table"]

# Loaded on first use: the command line needs `text` before it needs NumPy or Arrow.
_MODULE_OF = {"Table": "table", "read_table": "reader"}


def __getattr__(name: str) -> Any:
    if name in _MODULE_OF:
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
