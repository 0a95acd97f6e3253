"""Everything that a descent carries from one iteration to the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from aa_cvx._util.checks import Floats
from aa_cvx.certify.certifier import Proof
from aa_cvx.fitting.history import Iteration
from aa_cvx.model.steps.archetype import Archetype, points_of


@dataclass(frozen=True, eq=False, slots=True)
class Ahead:
    """Where the next B-step is tried first, and what the look-ahead remembers."""

    point: Floats | None = None  # It may lie outside the hull.
    momentum_age: int = 0  # For how many iterations the momentum has been building up.
    damping: float = 0.0  # Of the Newton step; zero while momentum is in use.
    predicted_gain: float = math.inf  # Of a joint step; infinite if that has not been worked out.
    stiffness: float = 1.0  # Of that step; see `JointStep`.
    misses: int = 0  # How many Newton steps have disappointed since the last real gain.


@dataclass(frozen=True, eq=False, slots=True)
class State:
    """A descent between two iterations, in normalised units. Each step makes a new state.

    The coefficients are not in it: they stay with the data, and follow from the archetypes.
    """

    archetypes: Sequence[Archetype]
    Z: Floats  # Their points.
    penalty: float  # What users' penalties add to the objective there.
    history: tuple[Iteration, ...] = ()
    last_fall: float = 0.0  # The last iteration's gain, which sets the next A-steps' accuracy.
    ahead: Ahead = Ahead()
    pricing: tuple[int, int] = (0, 1)  # When all rows are next priced, and after what pause.
    joint_moves: tuple[int, ...] = ()  # The iterations at which they were made.
    proofs: tuple[tuple[int, float], ...] = ()  # The iteration and the objective of each so far.
    proof: Proof | None = None  # The last.
    is_handed_over: bool = False  # Whether another solver's answers are to be found again.

    @classmethod
    def at(cls, archetypes: Sequence[Archetype], **rest: Any) -> "State":
        """Make the state at these archetypes."""
        Z = points_of(archetypes)
        return cls(archetypes, Z, sum(archetype.penalty for archetype in archetypes), **rest)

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
