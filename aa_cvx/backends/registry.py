"""Backends by name."""

from __future__ import annotations

import copy
import difflib
from collections.abc import Callable
from functools import cache

from numpy.typing import ArrayLike

from aa_cvx._util.cvxpy_lock import exclusive_cvxpy
from aa_cvx._util.errors import InputError
from aa_cvx.backends.active_set import ActiveSet
from aa_cvx.backends.cvxpy_backend import CvxpyBackend
from aa_cvx.backends.gradient_flow import GradientFlow
from aa_cvx.backends.interface import Answer, Backend, FunctionBackend
from aa_cvx.backends.options import SOLVERS
from aa_cvx.backends.projected_gradient import ProjectedGradient
from aa_cvx.qp.problem import SimplexQP

Function = Callable[..., ArrayLike | Answer]
BackendLike = str | Backend | Function

HAND_WRITTEN: dict[str, Backend] = {
    backend.name: backend for backend in (ProjectedGradient(), GradientFlow(), ActiveSet())
}
_registered: dict[str, Backend] = {}


def register_backend(name: str, backend: Backend | Function) -> None:
    """Make a solver of your own available by name, in this process.

    Parameters
    ----------
    name : str
        Letter case is ignored. A name of your own may be registered again; built-in ones may not.
    backend : callable or Backend
        A function from a `SimplexQP` to weights of shape (m, q) is enough. It is also given
        ``accuracy``, ``time_limit`` and ``start`` if it names them, with no default or with None.
    """
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"A backend's name must be non-empty text, but is {name!r}.")
    key = name.strip().lower()
    if key in HAND_WRITTEN or key in SOLVERS:
        raise InputError(f"{key!r} is a built-in backend; register yours under another name.")
    if isinstance(backend, Backend):
        _registered[key] = copy.copy(backend)
        object.__setattr__(_registered[key], "name", key)  # Also for frozen dataclasses.
    elif callable(backend):
        _registered[key] = FunctionBackend(backend, key)
    else:
        raise InputError(
            f"A backend is a function of a SimplexQP or a Backend object, not {backend!r}."
        )


def available_backends() -> list[str]:
    """List the backends that can be used here.

    Returns
    -------
    list of str
        CVXPY's installed QP solvers, then the hand-written ones, then those you registered.
    """
    return list(dict.fromkeys([*_cvxpy_solvers(), *HAND_WRITTEN, *_registered]))


def get_backend(backend: BackendLike) -> Backend:
    """Return the backend for a name in any letter case, a function, or a `Backend` itself."""
    if isinstance(backend, str):
        key = backend.strip().lower()
        backend = _registered.get(key) or HAND_WRITTEN.get(key) or CvxpyBackend(key)
    if isinstance(backend, CvxpyBackend) and backend.solver not in _cvxpy_solvers():
        raise InputError(_not_available(backend.solver))
    if isinstance(backend, Backend):
        return backend
    if callable(backend) and not isinstance(backend, type):
        return FunctionBackend(backend, getattr(backend, "__name__", "custom"))
    raise InputError(
        f"backend must be a name, a Backend object or a function, but is {backend!r}. "
        f"The names are: {', '.join(available_backends())}."
    )


@cache
def _cvxpy_solvers() -> tuple[str, ...]:
    import cvxpy as cp

    installed = [name.lower() for name in cp.installed_solvers()]
    others = [name for name in installed if name not in SOLVERS and _takes_qps(name)]
    return (*(name for name in SOLVERS if name in installed), *others)


def _takes_qps(solver: str) -> bool:
    import cvxpy as cp

    try:
        with exclusive_cvxpy():
            SimplexQP([[0], [1]], [2]).to_cvxpy()[0].get_problem_data(solver.upper())
    except cp.SolverError:
        return False
    return True


def _not_available(name: str) -> str:
    present = available_backends()
    if name in SOLVERS:
        problem = f"Backend {name!r} is not installed. Run: pip install {SOLVERS[name].package}"
    else:
        close = difflib.get_close_matches(name, [*present, *SOLVERS], n=1)
        problem = f"There is no backend {name!r}." + "".join(f" Did you mean {c!r}?" for c in close)
    return (
        f"{problem}\nInstalled backends: {', '.join(present)}.\n"
        'PIQP, DAQP, ProxQP and QOCO come with the extra aa-cvx[solvers]: pip install ".[solvers]" '
        "in the project's folder."
    )
