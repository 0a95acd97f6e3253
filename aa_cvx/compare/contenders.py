"""The backends of a comparison: their labels, and their way into the worker."""

import contextlib
import pickle
import site
import sys
import sysconfig
import threading
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from aa_cvx._util.errors import InputError
from aa_cvx.backends import Backend, CvxpyBackend, available_backends, get_backend
from aa_cvx.backends.interface import FunctionBackend
from aa_cvx.backends.registry import BackendLike

Backends = BackendLike | Iterable[BackendLike] | Mapping[str, BackendLike] | None

_packing = threading.Lock()  # cloudpickle's list of modules to copy is global.


def labelled(backends: Backends) -> dict[str, Backend]:
    """Resolve the backends, and give each a label of its own."""
    if backends is None:
        backends = available_backends()
    if isinstance(backends, Mapping):
        found = {str(label): get_backend(backend) for label, backend in backends.items()}
    else:
        found = {}
        listed: Any = backends
        if isinstance(backends, str) or not isinstance(backends, Iterable):
            listed = [backends]
        for given in listed:
            backend = get_backend(given)
            label = base = _label(backend)
            if isinstance(given, str) and repr(found.get(label)) == repr(backend):
                continue
            count = 1
            while label in found:
                count += 1
                label = f"{base} {count}"
            found[label] = backend
    if not found:
        raise InputError("backends is empty; name at least one, or pass None for all of them.")
    return found


def _label(backend: Backend) -> str:
    if isinstance(backend, CvxpyBackend) and backend.settings and backend.name == backend.solver:
        options = ", ".join(f"{key}={value}" for key, value in backend.settings.items())
        return f"{backend.name} ({options})"
    return str(backend.name)


def pack(backend: Backend) -> bytes:
    """Serialise a backend, with the code of the user's own module if that is possible.

    To import that module again in the worker would run whatever else it does.
    """
    import cloudpickle

    code = backend.function if isinstance(backend, FunctionBackend) else backend
    code = getattr(code, "func", code)  # Look inside a functools.partial.
    module = sys.modules.get(getattr(code, "__module__", None) or "")
    with _packing:
        if module is not None and _is_users_own(module):
            cloudpickle.register_pickle_by_value(module)
            try:
                with contextlib.suppress(Exception):
                    return cloudpickle.dumps(backend)
            finally:
                cloudpickle.unregister_pickle_by_value(module)
        return cloudpickle.dumps(backend)


@cache
def unpack(packed: bytes) -> Backend:
    """Load a backend once in the worker, so that what it has compiled or cached is kept."""
    return pickle.loads(packed)


def _is_users_own(module: ModuleType) -> bool:
    import cloudpickle

    name, file = module.__name__, getattr(module, "__file__", None)
    if name.split(".")[0] in ("aa_cvx", "__main__") or file is None:
        return False
    if name in cloudpickle.list_registry_pickle_by_value():
        return False
    installed = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return not any(Path(file).is_relative_to(folder) for folder in installed)
