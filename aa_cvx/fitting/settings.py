"""What a fit is asked to do, checked once."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from aa_cvx.backends import Backend, get_backend
from aa_cvx.qp.checks import Floats, as_count, as_non_negative
from aa_cvx.qp.steps import as_archetypes

STARTS = ("aa++", "furthest-sum", "random")


@dataclass(frozen=True, eq=False)
class Settings:
    """The estimator's parameters in checked form. A given start is in the data's units."""

    k: int
    alpha: float
    backend: Backend
    init: str | Floats
    n_init: int | None
    accelerate: bool
    max_iter: int
    tol: float

    @classmethod
    def checked(
        cls,
        n_columns: int,
        *,
        n_archetypes: Any,
        alpha: Any,
        backend: Any,
        init: Any,
        n_init: Any,
        accelerate: Any,
        max_iter: Any,
        tol: Any,
    ) -> "Settings":
        """Refuse bad parameters, naming the cause."""
        k = as_count(n_archetypes, "n_archetypes")
        automatic = isinstance(n_init, str) and n_init == "auto"
        return cls(
            k=k,
            alpha=as_non_negative(alpha, "alpha"),
            backend=get_backend(backend),
            init=_as_start(init, k, n_columns),
            n_init=None if automatic else as_count(n_init, "n_init, unless it is 'auto',"),
            accelerate=as_flag(accelerate, "accelerate"),
            max_iter=as_count(max_iter, "max_iter"),
            tol=as_non_negative(tol, "tol"),
        )


def as_flag(value: Any, name: str) -> bool:
    """Return True or False, refusing values that merely have a truth value."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, but is {value!r}.")
    return bool(value)


def as_generator(random_state: Any) -> np.random.Generator:
    """Accept what scikit-learn accepts as a random state, and NumPy's generators too."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return np.random.default_rng(int(random_state))
    if random_state is None or isinstance(random_state, np.random.RandomState):
        # None follows np.random.seed, as it does throughout scikit-learn.
        return np.random.default_rng((random_state or np.random).randint(2**31 - 1))
    raise ValueError(
        "random_state must be None, a non-negative integer or a NumPy random generator, but is "
        f"{random_state!r}."
    )


def _as_start(init: Any, k: int, n_columns: int) -> str | Floats:
    if isinstance(init, str):
        name = init.lower().replace("_", "-")
        if name not in STARTS:
            raise ValueError(
                f"init must be one of {', '.join(STARTS)} or a (k, d) array, but is {init!r}."
            )
        return name
    start = as_archetypes(init, n_columns, "init")
    if len(start) != k:
        raise ValueError(f"init has {len(start)} rows, but n_archetypes is {k}. Make them agree.")
    return start
