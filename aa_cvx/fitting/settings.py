"""How a model is to be fitted, as opposed to what is minimised."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from aa_cvx._util.checks import Floats, as_count, as_flag, as_non_negative
from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import parameter
from aa_cvx.backends import ActiveSet, Backend, get_backend
from aa_cvx.backends.assistance import Solver, assisted
from aa_cvx.qp.steps import as_archetypes

STARTS = ("aa++", "furthest-sum", "random")


@dataclass(frozen=True, eq=False)
class Settings:
    """The estimator's parameters of these names, checked. `n_init` is None for "auto".

    `solver` is the backend, with the help that the parameters allow it.
    """

    solver: Solver
    init: str | Floats
    n_init: int | None
    accelerate: bool
    max_iter: int
    tol: float
    backend_only: bool = False
    raw: bool = False
    watcher: Callable[[Any, Any], None] | None = None  # It gets the descent and each solved step.

    @classmethod
    def of(cls, given: dict[str, Any], k: int, n_columns: int) -> "Settings":
        """Take the settings from a dictionary of parameters, and refuse bad ones."""
        n_init = given["n_init"]
        automatic = isinstance(n_init, str) and n_init == "auto"
        backend = get_backend(given["backend"])
        backend_only, raw = (
            as_flag(given.get(name, False), name) for name in ("backend_only", "raw")
        )
        return cls(
            solver=assisted(backend, backend_only, raw),
            init=_as_start(given["init"], k, n_columns),
            n_init=None
            if automatic
            else as_count(n_init, f"{parameter('n_init')}, unless it is 'auto',"),
            accelerate=as_flag(given["accelerate"], "accelerate"),
            max_iter=as_count(given["max_iter"], "max_iter"),
            tol=as_non_negative(given["tol"], "tol"),
            backend_only=backend_only or raw,
            raw=raw,
        )

    @property
    def backend(self) -> Backend:
        """The backend itself."""
        return self.solver.backend

    def for_search(self, needs_cvxpy: bool) -> "Settings":
        """Return the settings of the search: the compiled solver's, unless that is ruled out."""
        solver = self.solver if self.backend_only or needs_cvxpy else assisted(ActiveSet())
        return replace(
            self, solver=solver, accelerate=self.accelerate or not needs_cvxpy, watcher=None
        )


def _as_start(init: Any, k: int, n_columns: int) -> str | Floats:
    if isinstance(init, str):
        name = init.lower().replace("_", "-")
        if name not in STARTS:
            raise InputError(
                f"init must be one of {', '.join(STARTS)} or a (k, d) array, but is {init!r}."
            )
        return name
    start = as_archetypes(init, n_columns, "init")
    if len(start) != k:
        raise InputError(f"init has {len(start)} rows, but n_archetypes is {k}. Make them agree.")
    return start
