"""What a backend is, and what it returns."""

from __future__ import annotations

import inspect
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aa_cvx._util.checks import Floats, as_floats, unmasked
from aa_cvx._util.errors import InputError, SolverWarning, warn
from aa_cvx.qp.gram import GramQP
from aa_cvx.qp.kkt import Duals
from aa_cvx.qp.problem import SimplexQP


@dataclass(frozen=True, eq=False)
class Answer:
    """What a solver returned, unchecked.

    Attributes
    ----------
    weights : ndarray of shape (m, q)
        NaN where the solver gave nothing.
    status : str
        The solver's own claim. Nothing relies on it.
    iterations : int, optional
        The solver's iterations, if it counts them.
    solver_time : float, optional
        Seconds inside the solver, if some of the call went to modelling.
    message : str
        The solver's own words on what went wrong, if anything did.
    duals : Duals, optional
        The solver's multipliers for the problem that it was given.
    used_working_sets : bool
        Whether it solved a series of problems on a few of the points, in place of the whole.
    """

    weights: Floats
    status: str = "unknown"
    iterations: int | None = None
    solver_time: float | None = None
    message: str = ""
    duals: Duals | None = None
    used_working_sets: bool = False

    @property
    def account(self) -> str:
        """The status, with the solver's own words if it had any."""
        return f"{self.status} ({self.message})" if self.message else self.status


@dataclass(frozen=True)
class Work:
    """How many single-target problems were settled in each way.

    Attributes
    ----------
    reused : int
        Certified on a support that was already known, without the backend.
    solved : int
        Sent to the backend, and certified in the end.
    failed : int
        Sent to the backend, and not certified, even after any tighter retries.
    polished : int
        How many of `solved` were certified only after our polishing of the backend's answer.
    projection : float
        With ``raw``, the farthest that an answer was moved to put it on the simplex. It is
        infinite if some answer held no numbers.
    """

    reused: int = 0
    solved: int = 0
    failed: int = 0
    polished: int = 0
    projection: float = 0.0

    @property
    def backend_share(self) -> float:
        """The share of the problems that went to the backend."""
        return (self.solved + self.failed) / max(1, self.reused + self.solved + self.failed)

    def __add__(self, other: Work) -> Work:
        return Work(
            self.reused + other.reused,
            self.solved + other.solved,
            self.failed + other.failed,
            self.polished + other.polished,
            max(self.projection, other.projection),
        )

    def __setstate__(self, state: dict[str, Any] | list[int]) -> None:
        """Take a pickle, in which earlier releases listed the first three fields."""
        if isinstance(state, list):
            state = dict(zip(("reused", "solved", "failed"), state, strict=True))
        self.__dict__.update(state)


class Backend(ABC):
    """A solver of simplex QPs. Subclass it and write `solve`.

    Attributes
    ----------
    name : str
        How results and messages refer to it.
    polish : bool
        Whether known supports may spare it work and finish its nearly right answers.
    threaded : bool
        Whether several threads may usefully call it at once.
    """

    name: str = "custom"
    polish: bool = True
    threaded: bool = False

    @abstractmethod
    def solve(
        self,
        qp: SimplexQP,
        *,
        accuracy: float,
        time_limit: float | None = None,
        start: Floats | None = None,
    ) -> Answer:
        """Solve the problem once.

        Parameters
        ----------
        qp : SimplexQP
            The problem to solve.
        accuracy : float
            The gap to aim for, as a share of ``qp.scale``.
        time_limit : float, optional
            Seconds after which to return what there is.
        start : ndarray of shape (m, q), optional
            Feasible weights to start from, for solvers that can.
        """


class InPlaceBackend(Backend):
    """A backend that reuses supports itself, so a fit hands it whole blocks of rows."""

    @abstractmethod
    def improve(self, qp: GramQP, weights: Floats, tolerance: float) -> Work:
        """Bring each row's gap under `tolerance`, in place. Rows of zeros have no start."""


@dataclass(frozen=True)
class FunctionBackend(Backend):
    """A plain function from a `SimplexQP` to its weights, or to an `Answer`."""

    function: Callable[..., ArrayLike | Answer]
    name: str = "custom"

    def solve(
        self,
        qp: SimplexQP,
        *,
        accuracy: float,
        time_limit: float | None = None,
        start: Floats | None = None,
    ) -> Answer:
        """Call the function, with those of the settings that it asks for."""
        settings = {"accuracy": accuracy, "time_limit": time_limit, "start": start}
        found = self.function(qp, **{k: v for k, v in settings.items() if k in self._open_names})
        return found if isinstance(found, Answer) else Answer(np.asarray(unmasked(found)))

    @cached_property
    def _open_names(self) -> set[str]:
        """The parameters after the problem to which the function's author has given no value."""
        try:
            _, *others = inspect.signature(self.function).parameters.values()
        except (TypeError, ValueError):  # Compiled functions may have no signature.
            return set()
        return {p.name for p in others if p.default is None or p.default is p.empty}


def call_backend(
    backend: Backend,
    qp: SimplexQP,
    accuracy: float,
    time_limit: float | None = None,
    start: Floats | None = None,
) -> Answer:
    """Run a backend once, timed, and refuse an answer of the wrong type or shape."""
    began = time.perf_counter()
    answer = backend.solve(qp, accuracy=accuracy, time_limit=time_limit, start=start)
    elapsed = time.perf_counter() - began
    source = f"The answer of backend {backend.name!r}"
    if not isinstance(answer, Answer):
        raise InputError(f"{source} must be an aa_cvx.backends.Answer that wraps the weights.")
    weights = np.atleast_2d(as_floats(answer.weights, source))
    if weights.shape != qp.shape:
        raise InputError(
            f"{source} has shape {np.shape(answer.weights)}, but weights need shape {qp.shape}: "
            "a row for each target and a column for each point."
        )
    duals = answer.duals
    if duals is not None and not (isinstance(duals, Duals) and duals.fits(qp.shape)):
        raise InputError(f"{source} must have an aa_cvx.qp.Duals of shape {qp.shape}, or no duals.")
    seconds = elapsed if answer.solver_time is None else answer.solver_time
    return replace(answer, weights=weights, solver_time=seconds)


def joined(weights: Floats, answers: Sequence[Answer]) -> Answer:
    """Sum up the runs that each gave some rows of `weights`, under the status of the worst."""
    worst = max(
        answers, key=lambda a: (np.isnan(a.weights).any(), a.status != "optimal", bool(a.message))
    )
    iterations = sum(answer.iterations or 0 for answer in answers) or None
    seconds = sum(answer.solver_time or 0.0 for answer in answers)
    return Answer(weights, worst.status, iterations, seconds, worst.message)


def warn_of_error(backend: Backend, answer: Answer) -> None:
    """Pass on the words of a solver that gave up, where the user never sees its answer."""
    if answer.message and np.isnan(answer.weights).any():
        warn(f"Backend {backend.name!r} gave no answer to a step: {answer.account}.", SolverWarning)
