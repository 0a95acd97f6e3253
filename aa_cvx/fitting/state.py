"""Everything that a descent carries from one iteration to the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.certify.certifier import Proof
from aa_cvx.fitting.history import Iteration
from aa_cvx.model.steps.archetype import Archetype


@dataclass(frozen=True, eq=False)
class State:
    """A descent between two iterations, in normalised units. Each step makes a new state.

    The coefficients are not in it: they stay with the data, and follow from the archetypes.
    """

    archetypes: Sequence[Archetype]
    history: tuple[Iteration, ...] = ()
    look_ahead: Floats | None = None  # Where the next B-step is tried first, in the hull or not.
    momentum_age: int = 0  # For how many iterations the momentum has been building up.
    last_fall: float = 0.0  # The last iteration's gain, which sets the next A-steps' accuracy.
    next_pricing: int = 0  # The iteration at which all rows are next priced.
    pricing_pause: int = 1
    last_joint_move: int = 0  # The iteration at which it was made.
    n_joint_moves: int = 0
    next_proof: int = 0  # The first iteration at which to ask the certifier again.
    proved_objectives: tuple[float, ...] = ()  # Those that the certifier has seen.
    proof: Proof | None = None

    @cached_property
    def Z(self) -> Floats:
        """The archetypes as a matrix."""
        return np.array([archetype.point for archetype in self.archetypes])

    @cached_property
    def penalty(self) -> float:
        """What users' penalties add to the objective."""
        return sum(archetype.penalty for archetype in self.archetypes)

    @property
    def n_iter(self) -> int:
        """The number of iterations so far."""
        return len(self.history)

    @property
    def objective(self) -> float:
        """The objective after the last iteration."""
        return self.history[-1].objective if self.history else math.inf
