"""What a descent carries from one iteration to the next, and what it shows of each step."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from aa_cvx._util.checks import Floats
from aa_cvx.certify.certifier import Proof
from aa_cvx.fitting.history import Iteration, extended
from aa_cvx.steps.hull.archetype import Archetype, points_of
from aa_cvx.steps.interfaces import Accuracy
from aa_cvx.steps.quadratic import Quadratic


@dataclass(slots=True)
class Solved:
    """A step that has just been solved: the A-step of a `block`, or the B-step if that is None."""

    block: slice | None
    quadratic: Quadratic
    Z: Floats
    archetypes: Sequence[Archetype]
    accuracy: Accuracy


class Attempt(NamedTuple):
    """When a proof was tried, the objective there, and the gap that the solver left."""

    n_iter: int
    objective: float
    unsolved: float


@dataclass(eq=False, slots=True)
class State:
    """A descent between two iterations, in normalised units. It is never changed, only replaced.

    The coefficients are not in it: they stay with the data, and follow from the archetypes.

    Attributes
    ----------
    Z : ndarray of shape (k, d)
        Where the next B-step is taken. These are the archetypes' points, unless the descent was
        given its start or is looking ahead.
    penalty : float
        What users' penalties add to the objective.
    n_columns : int
        Those of the user's table, which decide how much of the history can be kept.
    last_fall : float
        What the last iteration gained.
    quadratic : Quadratic or None
        From its B-step.
    forecast : float or None
        What a layer expects further iterations to gain; infinite if it forbids stopping here.
    memory : mapping
        What each layer around the iteration remembers, under its own name.
    proofs : tuple of Attempt
        What became of each proof so far.
    proof : Proof or None
        The proof for these very archetypes.
    """

    archetypes: Sequence[Archetype]
    Z: Floats
    penalty: float
    n_columns: int
    history: tuple[Iteration, ...] = ()
    last_fall: float = 0.0
    quadratic: Quadratic | None = None
    forecast: float | None = None
    memory: Mapping[str, Any] = field(default_factory=dict)
    proofs: tuple[Attempt, ...] = ()
    proof: Proof | None = None

    @classmethod
    def at(cls, archetypes: Sequence[Archetype], n_columns: int, **rest: Any) -> "State":
        """Make the state at these archetypes."""
        penalty = sum(archetype.penalty for archetype in archetypes)
        return cls(archetypes, points_of(archetypes), penalty, n_columns, **rest)

    def after(self, quadratic: Quadratic, Z: Floats, archetypes: Sequence[Archetype]) -> "State":
        """Return the state after an iteration that moved the archetypes on this quadratic."""
        penalty = quadratic.penalty(archetypes)
        objective = quadratic.value(Z) + penalty
        history = extended(self.history, Iteration(objective, Z), len(Z) * self.n_columns)
        before = self.objective if self.history else quadratic.sums.loss + penalty
        return State(
            archetypes,
            Z,
            penalty,
            self.n_columns,
            history,
            last_fall=max(before - objective, 0.0),
            quadratic=quadratic,
            memory=self.memory,
            proofs=self.proofs,
        )

    def with_proof(self, proof: Proof) -> "State":
        """Return the state with the certifier's answer, whether that passes or not."""
        proofs = (*self.proofs, Attempt(self.n_iter, proof.certificate.objective, proof.unsolved))
        return replace(self, proof=proof, proofs=proofs)

    @property
    def has_forecast(self) -> bool:
        """Whether a layer has put a figure on what is left to gain."""
        return self.forecast is not None and self.forecast < math.inf

    @property
    def n_iter(self) -> int:
        """The number of iterations so far."""
        return len(self.history)

    @property
    def objective(self) -> float:
        """The objective after the last iteration."""
        return self.history[-1].objective if self.history else math.inf

    def has_settled(self, threshold: float) -> bool:
        """Say whether the last iterations gained less than the threshold each.

        The window grows with the descent, since one step says little about a slow valley.
        """
        window = 1 + self.n_iter // 12
        if self.n_iter <= window:
            return False
        return self.history[-1 - window].objective - self.objective <= window * threshold
