"""The two steps of the alternation, as the loop, the certifier and `iter_steps` see them.

Each can `solve` its block, `bound` what is left to gain there, and write itself `to_cvxpy`. All
that differs between models lies in their subclasses, and `Steps.of` chooses among those once.
Archetypes and objectives are in normalised units, but for those of `to_cvxpy` and `transform`.
"""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.backends import CvxpyBackend, Work
from aa_cvx.backends.assistance import Solver
from aa_cvx.backends.column_generation import generate_columns
from aa_cvx.model.problem import Problem
from aa_cvx.qp import SimplexQP
from aa_cvx.qp.support import Mask
from aa_cvx.steps.hull.archetype import Archetype, FixedArchetype
from aa_cvx.steps.hull.working_sets import at_nearest_rows, price
from aa_cvx.steps.quadratic import Quadratic, Sweep
from aa_cvx.steps.rules.rule import Rule

# The squared distance to which given points are found in the hull.
LOCATING_TOLERANCE = 1e-13


def new_key() -> str:
    """Make a name under which data can keep one run's coefficients."""
    return uuid.uuid4().hex


@dataclass(frozen=True, slots=True)
class Accuracy:
    """How well a step is to be solved.

    Attributes
    ----------
    gap : float
        What it may leave of the objective.
    threshold : float
        The gain that the descent counts as none.
    noise : float
        The gain that cannot be told from rounding.
    slack : float
        What the A-steps may leave instead, while the descent still gains as much.
    is_final : bool
        Whether the descent is to end in a proof.
    may_stop_short : bool
        Whether a B-step's Newton steps may stop once they gain little, whatever their gap.
    pricing : {"always", "first", "never"}
        Whether each A-step is solved over all rows, or on its working set alone; with "first",
        rows that would help are added before the first A-step.
    """

    gap: float
    threshold: float = 0.0
    noise: float = 0.0
    slack: float = 0.0
    is_final: bool = True
    may_stop_short: bool = False
    pricing: Literal["always", "first", "never"] = "always"

    @property
    def of_a_steps(self) -> float:
        """What all the A-steps together may leave."""
        return max(self.gap, self.slack)

    @property
    def little_gain(self) -> float:
        """The gain after which a row takes no further Newton step."""
        return 10 * max(self.threshold, self.slack) if self.may_stop_short else 0.0


@dataclass(frozen=True, eq=False)
class Posed:
    """A solved step in the data's units. The fields are those of the public `Step`."""

    qp: SimplexQP | None
    weights: Floats
    working_set: Indices | None
    scale: Floats
    is_plain: bool  # Whether `qp` is the whole step, with no rule beside it.


@dataclass
class CoefficientStep(ABC):
    """The B-step: the best coefficients W for given archetypes Z.

    W stays with the data, under `key`, as the next step's start. The A-steps need only the
    objective with W held fixed, so that is what comes back.
    """

    problem: Problem
    solver: Solver
    key: str = field(default_factory=new_key, kw_only=True)
    work: Work = field(default_factory=Work, init=False)

    @abstractmethod
    def solve(self, Z: Floats, accuracy: Accuracy) -> Quadratic:
        """Solve for the coefficients at Z."""

    @abstractmethod
    def bound(self, Z: Floats, gap: float) -> Quadratic:
        """Solve to a gap, and measure in the sums what better coefficients could still gain."""

    def to_cvxpy(self, Z: Floats, constant: float) -> tuple[Any, Any]:
        """Write the objective over W. `constant` is users' penalty on the archetypes."""
        import cvxpy as cp

        W = cp.Variable((self.problem.data.shape[0], len(Z)), name="w")
        penalty, constraints = self._written_rules(W)
        cost = self.problem.expression(W, cp.Constant(Z)) + penalty + constant
        return cp.Problem(cp.Minimize(cost), [W >= 0, cp.sum(W, axis=1) == 1, *constraints]), W

    @abstractmethod
    def held(self, key: str, Z: Floats, gap: float, measured: bool = True) -> Quadratic:
        """Do as `bound` does, but leave the coefficients under `key` as they are."""

    @abstractmethod
    def by_row(self, W: Floats, Z: Floats, gap: float) -> tuple[Floats, Floats]:
        """After `bound`, return each row's squared distance under W, and what it could gain."""

    @abstractmethod
    def transform(self, archetypes: Floats, gap: float, losses: bool) -> tuple[Floats, Mask]:
        """Solve each row on its own, and take the most even mix where several are best.

        Returns the coefficients, or one column of `losses`, and which rows are not certified.
        """

    def tie_breaker(self, Z: Floats) -> Callable[[Floats, Floats], Floats] | None:
        """Return a way to choose among equally good coefficients at Z, if there are any.

        It takes W and k tiny pulls, and solves the step with Σ pull_l·(1 − w_l)² added.
        """
        return None

    def posed(self, Z: Floats, W: Floats) -> Posed:
        """Describe the step at archetypes in the data's units."""
        return Posed(None, W, None, self.problem.data.units.column_scale, is_plain=False)

    def cost_of(self, W: Floats) -> Floats:
        """Return the mean penalty and the mean violation of some rows' coefficients."""
        return np.zeros(2)

    @property
    def is_ruled(self) -> bool:
        """Whether users' rules bear on the coefficients."""
        return False

    @property
    def is_same_for_all_rows(self) -> bool:
        """Whether the step can be taken on any selection of the rows."""
        return True

    @property
    def rules(self) -> list[Rule]:
        """The users' rules that this step hands to CVXPY."""
        return []

    @property
    def resolution(self) -> float:
        """The least gain that this step can find, beyond rounding."""
        return 0.0

    @property
    def is_simplex_qp(self) -> bool:
        """Whether any backend can solve this step, the reference among them."""
        return True

    def forget(self) -> None:
        """Free the coefficients."""
        self.problem.data.forget(self.key)

    def _written_rules(self, W: Any) -> tuple[Any, list[Any]]:
        if not self.is_ruled:
            return 0.0, []
        rules, everything = self.problem.model.rules, np.arange(W.shape[0])
        penalty, constraints = rules.on_coefficients(W, everything)
        shares = self.problem.data.shares_of(everything)
        if penalty.is_constant() and penalty.value == 0:
            return 0.0, constraints
        groups = (np.flatnonzero(shares == share) for share in np.unique(shares))
        return sum(shares[g[0]] * rules.on_coefficients(W[g], g)[0] for g in groups), constraints


@dataclass(frozen=True, eq=False)
class Claim:
    """That no A-step can gain more than `limit`, at some archetypes and coefficients.

    Attributes
    ----------
    held : Quadratic
        The objective about those archetypes.
    about : callable
        It gives the objective about others, for the same coefficients.
    penalties : ndarray of shape (k,)
        Users' penalties on the archetypes.
    gap : float
        The accuracy to solve to.
    """

    held: Any
    about: Callable[[Floats], Quadratic]
    penalties: Floats
    limit: float
    gap: float

    def is_settled(self, gains: Floats | float, bounds: Floats | float) -> bool:
        """Say whether each bound passes easily, or is within 1% of a gain that was found."""
        is_tight = bounds - gains <= np.maximum(self.gap, 0.01 * gains)
        return bool(np.all(is_tight | (bounds <= self.limit / 2)))


@dataclass(frozen=True, eq=False)
class Moves:
    """Where a solver moved each archetype, what that gained, and a bound on any move's gain."""

    archetypes: list[Archetype]
    gains: Floats
    bounds: Floats


@dataclass
class ArchetypeStep(ABC):
    """The A-steps: the best archetypes in the hull, for the coefficients of a `Quadratic`.

    A backend sees only a working set of rows for each archetype; see `working_sets`.
    """

    problem: Problem
    solver: Solver
    work: Work = field(default_factory=Work, init=False)

    @property
    @abstractmethod
    def blocks(self) -> list[slice]:
        """The archetypes that each A-step moves."""

    @abstractmethod
    def solve(
        self, block: slice, sweep: Sweep, starts: list[Archetype], accuracy: Accuracy
    ) -> list[Archetype]:
        """Move the archetypes of a block from their `starts`, with the others held fixed."""

    @abstractmethod
    def bound(self, claim: Claim, starts: Sequence[Archetype]) -> Moves:
        """Solve every A-step from any allowed archetypes, and bound what is left."""

    def to_cvxpy(
        self, block: slice, Z: Floats, W: Floats, rows: Indices, constant: float
    ) -> tuple[Any, Any]:
        """Write the objective over a block's weights on some rows.

        `constant` is users' penalty on the coefficients and on the other archetypes.
        """
        import cvxpy as cp

        model, data = self.problem.model, self.problem.data
        moved = range(max(block.start, len(model.fixed)), block.stop)
        mixes, w, on_simplex = model.hull.expression(
            data.raw_rows(rows), data.units.mean, len(moved)
        )
        points = [mixes[j - moved.start] if j in moved else cp.Constant(z) for j, z in enumerate(Z)]
        written = model.fixed.expression(cp.vstack(points))
        penalty, constraints = self._written_rules(block, written)
        cost = self.problem.expression(W, written) + penalty + constant
        return cp.Problem(cp.Minimize(cost), on_simplex + constraints), w

    def admitted(self, plain: Sequence[Archetype]) -> list[Archetype]:
        """Turn k plain archetypes into the model's: the first fixed, and all within any rules."""
        archetypes = list(plain)
        for index, point in enumerate(self.problem.fixed.points):
            archetypes[index] = FixedArchetype.at(point, plain[index])
        return archetypes

    def warm_starts(
        self, archetypes: Sequence[Archetype], quadratic: Quadratic, accuracy: Accuracy
    ) -> list[Archetype]:
        """Make the archetypes ready for the A-steps on a new quadratic."""
        return list(archetypes)

    def priced(
        self, archetypes: Sequence[Archetype], quadratic: Quadratic, accuracy: Accuracy
    ) -> tuple[list[Archetype], float]:
        """After steps on working sets alone, add the rows that would help; say by how much."""
        return list(archetypes), 0.0

    @abstractmethod
    def judged(self, Z: Floats) -> tuple[Floats, Floats]:
        """Return users' penalty on each of some archetypes, and how far each breaks their rules."""

    @abstractmethod
    def cost_of_orders(self, points: Floats) -> Callable[[list[int]], Floats]:
        """Return the function that gives the penalty and the violation of the points in an order.

        Rules that have helper variables do not count, since each of their values takes a solve.
        """

    def accepts(self, weights: Floats) -> bool:
        """Say whether an archetype may be the mix of rows that has these weights."""
        return True

    @abstractmethod
    def posed(self, block: slice, archetypes: Sequence[Archetype]) -> Posed:
        """Describe the step that has just given these archetypes."""

    @abstractmethod
    def gain_of(
        self,
        backend: CvxpyBackend,
        block: slice,
        quadratic: Quadratic,
        archetypes: Sequence[Archetype],
        tolerance: float,
    ) -> float:
        """Have a backend repeat the ruled step that has just given these archetypes.

        Returns by how much its objective is lower, or NaN if none of its answers meets the rules.
        """

    def with_rules(self, block: slice, qp: SimplexQP, quadratic: Quadratic) -> tuple[Any, Any]:
        """Write a posed QP that is not the whole step in CVXPY, with the rules beside it."""
        raise NotImplementedError

    @property
    @abstractmethod
    def rules(self) -> list[Rule]:
        """The users' rules that these steps follow."""

    @property
    @abstractmethod
    def is_simplex_qp(self) -> Mask:
        """For each archetype, whether any backend can solve its step, the reference among them."""

    @property
    def order_matters(self) -> bool:
        """Whether the rules may tell the learned archetypes apart."""
        return bool(self.rules)

    @property
    def limits(self) -> list[tuple[slice, Floats, Floats]] | None:
        """Each ruled block with its `Rule.limits`; None if some rule says more than those."""
        found = []
        for block in self.blocks:
            if rule := self._rule_of(block):
                if rule.limits is None:
                    return None
                found.append((block, *rule.limits))
        return found

    def nearest_to(self, points: Floats, tolerance: float = LOCATING_TOLERANCE) -> list[Archetype]:
        """Make a plain archetype of the hull's nearest point to each of these."""
        starts, count = at_nearest_rows(self.problem, points), len(points)
        return self.onto_the_hull(starts, points, np.full(count, tolerance), np.ones(count))[0]

    def onto_the_hull(
        self, starts: Sequence[Archetype], targets: Floats, tolerances: Floats, curvatures: Floats
    ) -> tuple[list[Archetype], Floats]:
        """Move each archetype to the hull's point nearest to its target; also return the gaps."""
        gaps = np.zeros(len(starts))

        def solve(j: int, start: Archetype) -> Archetype:
            moved, work = start.stepped(targets[j], curvatures[j], self.solver, tolerances[j])
            self.work += work
            return moved

        def add_rows(numbers: list[int], solved: list[Archetype]) -> list[Archetype]:
            renewed, found = price(self.problem, solved, targets[numbers], tolerances[numbers])
            gaps[numbers] = found
            return renewed

        return generate_columns(starts, solve, add_rows), gaps

    @abstractmethod
    def _rule_of(self, block: slice) -> Rule | None: ...

    @abstractmethod
    def _written_rules(self, block: slice, Z: Any) -> tuple[Any, list[Any]]: ...
