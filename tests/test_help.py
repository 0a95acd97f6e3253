"""What ``help()`` shows of the public names is readable."""

import inspect
from importlib import import_module

import pytest

PACKAGES = ["", ".analysis", ".backends", ".course", ".files", ".model", ".plots", ".qp", ".theory"]


def callables_of(package):
    module = import_module(f"aa_cvx{package}")
    for name in module.__all__:
        if callable(item := getattr(module, name)):
            yield name, item
        for method in vars(item).values() if inspect.isclass(item) else ():
            if inspect.isfunction(method) and not method.__name__.startswith("_"):
                yield method.__qualname__, method


@pytest.mark.parametrize("package", PACKAGES)
def test_signatures_name_their_types_and_do_not_expand_them(package):
    """The remedy is ``from __future__ import annotations`` in the module that defines the name."""
    signatures = {
        name: str(inspect.signature(item))
        for name, item in callables_of(package)
        if not (inspect.isclass(item) and issubclass(item, Exception))
    }
    assert signatures
    expanded = ("numpy._typing", "numpy.ndarray[", "collections.abc")
    assert [name for name, text in signatures.items() if any(e in text for e in expanded)] == []
