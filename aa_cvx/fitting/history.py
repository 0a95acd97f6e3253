"""The record of a descent: who solved it, and its iterations in bounded memory."""

from __future__ import annotations

from dataclasses import dataclass

from aa_cvx._util.checks import Floats

_MOST_VALUES = 2**22


@dataclass(frozen=True)
class LastDescent:
    """How the steps of a fit's last descent were solved.

    Attributes
    ----------
    backend : str
        The backend's name.
    raw : bool
        Whether its answers to simplex QPs were only projected onto the simplex.
    line_search : bool
        Whether those QPs were Newton steps, which a line search of ours may shorten.
    cvxpy_rules : bool
        Whether some steps were general CVXPY problems under users' rules. Their answers are checked
        and asked for again if need be, and Clarabel bounds them for the certificate.
    """

    backend: str
    raw: bool = False
    line_search: bool = False
    cvxpy_rules: bool = False


@dataclass(frozen=True, repr=False, eq=False, slots=True)
class Iteration:
    """The state after one B-step and one A-step for each archetype.

    Attributes
    ----------
    objective : float
        The objective after this iteration.
    archetypes : ndarray of shape (k, d), or None
        Once a history's archetypes would pass 32 MiB, only those of every second iteration are
        kept, then every fourth, and so on. The last iteration always has them.
    """

    objective: float
    archetypes: Floats | None

    def __repr__(self) -> str:
        return f"Iteration(objective={self.objective:.10g})"


def extended(history: tuple[Iteration, ...], new: Iteration, size: int) -> tuple[Iteration, ...]:
    """Append an iteration, and thin out the archetypes, which will have `size` numbers each."""
    count = len(history)
    stride, earlier_stride = _stride(count, size), _stride(count - 1, size)
    if stride > earlier_stride:
        history = tuple(_kept(step, number, stride) for number, step in enumerate(history))
    if size > _MOST_VALUES:
        return (*history, Iteration(new.objective, None))
    return (*history, _kept(new, count, stride))


def _stride(count: int, size: int) -> int:
    stride = 1
    while count // stride * size > _MOST_VALUES and stride < count:
        stride *= 2
    return stride


def _kept(step: Iteration, number: int, stride: int) -> Iteration:
    return Iteration(step.objective, None) if number % stride else step
