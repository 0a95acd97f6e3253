"""What a fit is asked to do, checked once."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from aa_cvx.backends import Backend, get_backend
from aa_cvx.fitting.rules import RuleFunction
from aa_cvx.qp.checks import Floats, as_count, as_floats, as_non_negative, as_positive
from aa_cvx.qp.steps import as_archetypes

STARTS = ("aa++", "furthest-sum", "random")
LOSSES = ("squared", "huber")


@dataclass(frozen=True, eq=False)
class Settings:
    """The estimator's parameters in checked form. Given points are in the data's units."""

    k: int
    alpha: float
    backend: Backend
    init: str | Floats
    n_init: int | None
    accelerate: bool
    max_iter: int
    tol: float
    constraints: RuleFunction | None
    penalty: RuleFunction | None
    fixed: Floats
    loss: str
    huber_threshold: float | None
    relax: float
    archetypoids: bool

    @property
    def has_rules(self) -> bool:
        """Whether the user gave constraints or a penalty."""
        return bool(self.constraints or self.penalty)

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
        constraints: Any = None,
        penalty: Any = None,
        fixed_archetypes: Any = None,
        loss: Any = "squared",
        huber_threshold: Any = None,
        relax: Any = 0.0,
        archetypoids: Any = False,
    ) -> "Settings":
        """Refuse bad parameters, naming the cause."""
        k = as_count(n_archetypes, "n_archetypes")
        automatic = isinstance(n_init, str) and n_init == "auto"
        if not (isinstance(loss, str) and loss in LOSSES):
            raise ValueError(f"loss must be one of {', '.join(LOSSES)}, but is {loss!r}.")
        if huber_threshold is not None:
            huber_threshold = as_positive(huber_threshold, "huber_threshold")
            if loss != "huber":
                raise ValueError("huber_threshold has no effect unless loss is 'huber'. Set both.")
        relax = as_non_negative(relax, "relax")
        if as_flag(archetypoids, "archetypoids") and (constraints or penalty or relax):
            raise ValueError(
                "Archetypoids are rows of X, so they cannot go with constraints, penalty or relax. "
                "Drop one or the other."
            )
        return cls(
            k=k,
            alpha=as_non_negative(alpha, "alpha"),
            backend=get_backend(backend),
            init=_as_start(init, k, n_columns),
            n_init=None if automatic else as_count(n_init, "n_init, unless it is 'auto',"),
            accelerate=as_flag(accelerate, "accelerate"),
            max_iter=as_count(max_iter, "max_iter"),
            tol=as_non_negative(tol, "tol"),
            constraints=_as_rule(constraints, "constraints", "[a[0] >= 0]"),
            penalty=_as_rule(penalty, "penalty", "cp.norm1(a - prior[j])"),
            fixed=_as_fixed(fixed_archetypes, k, n_columns),
            loss=loss,
            huber_threshold=huber_threshold,
            relax=relax,
            archetypoids=bool(archetypoids),
        )


def as_flag(value: Any, name: str) -> bool:
    """Return True or False, refusing values that merely have a truth value."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, but is {value!r}.")
    return bool(value)


def draw_seed(random_state: Any) -> int:
    """Accept what scikit-learn accepts as a random state, and NumPy's generators too."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return int(random_state)
    if random_state is None or isinstance(random_state, np.random.RandomState):
        # None follows np.random.seed, as it does throughout scikit-learn.
        return int((random_state or np.random).randint(2**31 - 1))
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


def _as_fixed(fixed: Any, k: int, n_columns: int) -> Floats:
    if fixed is None:
        return np.empty((0, n_columns))
    name = "fixed_archetypes"
    points = as_archetypes(np.atleast_2d(as_floats(fixed, name)), n_columns, name)
    if len(points) > k:
        raise ValueError(
            f"{name} has {len(points)} rows, but n_archetypes is {k} and counts them too. Raise it."
        )
    return points


def _as_rule(rule: Any, name: str, example: str) -> RuleFunction | None:
    if rule is not None and not callable(rule):
        raise ValueError(
            f"{name} must be a function of the archetype a and its number j, such as "
            f"lambda a, j: {example}, but is {rule!r}."
        )
    return rule
