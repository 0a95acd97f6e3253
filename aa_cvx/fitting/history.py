"""The record of a run's iterations, in bounded memory."""

from dataclasses import dataclass

from aa_cvx.qp.checks import Floats

_MOST_VALUES = 2**22


@dataclass(frozen=True, repr=False, eq=False, slots=True)
class Iteration:
    """The state after one B-step and one A-step for each archetype.

    Attributes
    ----------
    objective : float
    archetypes : ndarray of shape (k, d), or None
        Once a history's archetypes would pass 32 MiB, only those of every second iteration are
        kept, then every fourth, and so on. The last iteration always has them.
    """

    objective: float
    archetypes: Floats | None

    def __repr__(self) -> str:
        return f"Iteration(objective={self.objective:.10g})"


class History:
    """A growing list of iterations that thins out its archetypes, of `values_each` numbers."""

    def __init__(self, values_each: int) -> None:
        self._values_each = values_each
        self.iterations: list[Iteration] = []
        self._stride = 1

    def record(self, objective: float, archetypes: Floats) -> None:
        """Add an iteration."""
        count = len(self.iterations)
        if count // self._stride * self._values_each > _MOST_VALUES and self._stride < count:
            self._stride *= 2
            for position in range(self._stride // 2, count, self._stride):
                self.iterations[position] = Iteration(self.iterations[position].objective, None)
        self.iterations.append(Iteration(objective, None if count % self._stride else archetypes))
