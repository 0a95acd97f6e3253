"""Archetypal analysis with pluggable QP solvers and a certificate for every answer."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that the command line starts without importing the numerics.
_MODULE_OF: dict[str, str] = {}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'aa_cvx' has no attribute {name!r}")
    return getattr(import_module(f"aa_cvx.{_MODULE_OF[name]}"), name)
