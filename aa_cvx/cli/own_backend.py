"""A backend on the command line: a name, or ``module:function`` for a solver of the user's own.

Only what was typed is ever imported. The library's names, and so those in stored files, import
nothing.
"""

import copy
import difflib
import importlib
import inspect
import sys
import traceback
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import marked
from aa_cvx._util.text import listed, quoted

if TYPE_CHECKING:
    from aa_cvx.backends import Answer, Backend

_HOW = "For a solver of your own, write module:function, such as mine:solve for solve in mine.py."
_RECIPE = "A backend is a function of a SimplexQP, a Backend object or a subclass of Backend."


def typed_backend(text: str) -> "str | Backend":
    """Return a known name as it is, and load ``module:attribute`` as a backend of that name."""
    from aa_cvx.backends import get_backend

    if ":" not in text:
        try:
            get_backend(text)
        except InputError as error:
            raise InputError(f"{marked(error)}\n{_HOW}") from None
        return text
    name = text.strip()
    module_name, _, attribute = name.rpartition(":")
    if module_name.endswith(".py") or Path(module_name).name != module_name:
        raise InputError(
            f"The backend {quoted(name)} names a file, but needs a module. Write "
            f"{Path(module_name).stem}:{attribute}, and run the command in that file's folder or "
            "put the folder on PYTHONPATH."
        )
    if not all(part.isidentifier() for part in f"{module_name}.{attribute}".split(".")):
        raise InputError(f"The backend {quoted(name)} is not two Python names. {_HOW}")
    with redirect_stdout(sys.stderr):  # What the module prints must not get into our JSON or CSV.
        module = _imported(module_name, name)
        return _as_backend(_attribute(module, attribute), name)


def _imported(module_name: str, name: str) -> ModuleType:
    """Import as ``python -m`` would. Worker processes are given the same path."""
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.insert(0, folder)
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except SystemExit:
        raise InputError(
            f"Importing {module_name} for the backend {name} ended the program. Put its script "
            "part under: if __name__ == '__main__':"
        ) from None
    except Exception as error:
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        if missing and f"{module_name}.".startswith(f"{missing}."):
            raise InputError(
                f"There is no module {module_name} in {folder} or among the installed ones. Run "
                "the command in the module's folder, or put that folder on PYTHONPATH."
            ) from None
        remedy = f"Install {missing}" if missing else "Correct that"
        raise InputError(
            f"The backend {name} cannot be imported: {_described(error, name)}. {remedy}, and try "
            "again."
        ) from error
    local, found = Path(folder, f"{module_name}.py"), getattr(module, "__file__", None)
    if local.is_file() and not (found and local.samefile(found)):
        raise InputError(
            f"Python already has a module {module_name}, which hides {local}. Rename your file."
        )
    return module


def _attribute(module: ModuleType, path: str) -> Any:
    found: Any = module
    for part in path.split("."):
        if not hasattr(found, part):
            public = [name for name in dir(found) if not name.startswith("_")]
            callables = [name for name in public if callable(getattr(found, name, None))]
            if close := difflib.get_close_matches(part, public, n=1):
                hint = f"Did you mean {close[0]}?"
            else:
                hint = f"Its functions and classes are: {listed(callables) or 'none'}."
            where = getattr(module, "__file__", None) or module.__name__
            raise InputError(f"{where} has no {path}. {hint}")
        found = getattr(found, part)
    return found


def _as_backend(found: Any, name: str) -> "Backend":
    """Name it as typed, so that a subclass's work is not credited to the solver that it extends."""
    from aa_cvx.backends import Backend, get_backend

    if isinstance(found, type) and issubclass(found, Backend):
        try:
            found = found()
        except Exception as error:
            raise InputError(
                f"The backend {name} cannot be created without arguments: "
                f"{_described(error, name)}. Correct the class, or make an object of it in the "
                "module and name that."
            ) from error
    if isinstance(found, type) or not (isinstance(found, Backend) or callable(found)):
        kind = "another class" if isinstance(found, type) else f"of type {type(found).__name__}"
        raise InputError(f"The backend {name} is {kind}. {_RECIPE}")
    _check_parameters(found, name)
    original = get_backend(found)
    backend = copy.copy(original)
    object.__setattr__(backend, "name", name)  # Also for frozen dataclasses.
    if original is not found or not original.solve.__module__.startswith("aa_cvx."):
        object.__setattr__(backend, "solve", partial(_solve_or_explain, name, original.solve))
    return backend


def _solve_or_explain(
    name: str, solve: Callable[..., "Answer"], *problem: Any, **settings: Any
) -> "Answer":
    """Report an error in the user's solver as theirs. The command would call it a bug of ours."""
    try:
        return solve(*problem, **settings)
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"The backend {name} raised {_described(error, name)}. Correct that, and try again."
        ) from error


def _check_parameters(solver: Any, name: str) -> None:
    """Refuse a solver that cannot be called as a backend is."""
    from aa_cvx.backends import Backend

    is_object = isinstance(solver, Backend)
    try:
        signature = inspect.signature(solver.solve if is_object else solver)
    except (TypeError, ValueError):  # Compiled functions may have no signature.
        return
    settings = [
        s for s in ("accuracy", "time_limit", "start") if is_object or s in signature.parameters
    ]
    try:
        signature.bind("qp", **dict.fromkeys(settings))
    except TypeError as error:
        remedy = (
            "Write its method as solve(self, qp, *, accuracy, time_limit=None, start=None)."
            if is_object
            else "It must take a SimplexQP first, and may also take accuracy, time_limit and "
            "start. Give any other parameter a default."
        )
        raise InputError(f"The backend {name} cannot be called: {error}. {remedy}") from None


def _described(error: Exception, name: str) -> str:
    """Give an error's kind and words, and the last line of the backend's module that led to it."""
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__") == name.partition(":")[0]:
            place = f" ({Path(frame.f_globals.get('__file__', name)).name}, line {line})"
    return f"{type(error).__name__}: {error}".rstrip(".: ") + place
