"""The alternating loop of the paper: one for every backend, model and kind of data.

    repeat
        B-step:   W ← the nearest mixes of the archetypes
        A-steps:  z_l ← the point of the hull nearest to its target, for l = 1, …, k
    until the certifier finds that no step can gain

With ``accelerate``, the B-step looks ahead, the A-steps keep to their working sets between
pricings, and a joint move may end a trap. None of these lets the objective rise.
"""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.certify.certifier import certify_fit
from aa_cvx.certify.limits import Limits
from aa_cvx.fitting.history import Iteration, extended
from aa_cvx.fitting.joint_moves import joint_move, worst_fitted
from aa_cvx.fitting.look_ahead import after_overshoot, with_momentum
from aa_cvx.fitting.settings import Settings
from aa_cvx.fitting.state import State
from aa_cvx.model.steps.archetype import Archetype
from aa_cvx.model.steps.quadratic import Quadratic
from aa_cvx.model.steps.solver import StepSolver

_LONGEST_PRICING_PAUSE = 8
_MOST_FRUITLESS_PROOFS = 5
_JOINT_MOVES_FOR_EACH_ARCHETYPE = 4
# A slow descent may be in a trap long before it settles, so it looks for one ever more rarely.
_ITERATIONS_TO_LOOK_FOR_TRAPS = frozenset(2**power for power in range(2, 32))


@dataclass(slots=True)
class Solved:
    """A step that has just been solved: the B-step, or the A-step of archetype `index`."""

    quadratic: Quadratic
    Z: Floats
    archetypes: list[Archetype]
    index: int | None = None
    target: Floats | None = None


class Descent:
    """The alternation from one start. `state` changes only at the end of a whole step."""

    def __init__(self, solver: StepSolver, settings: Settings, state: State) -> None:
        self.solver, self.settings, self.state = solver, settings, state
        self._limits = Limits(solver.problem)

    def steps(self, rough_tol: float | None = None) -> Iterator[Solved | State]:
        """Descend, yielding each solved step, and the new state after each iteration.

        It ends with a proof in the state. With `rough_tol` it pauses instead, once an iteration
        gains less than that share of the objective.
        """
        while True:
            at_rest = self._has_settled(self.state, rough_tol)
            if at_rest or self._should_look_for_traps(self.state):
                before, self.state = self.state, self._joint_move(self.state)
                at_rest = at_rest and self.state is before
            if at_rest or self.state.n_iter >= self.settings.max_iter:
                if rough_tol is not None:
                    return
                self.state = self._certify(self.state)
                if self._is_finished(self.state):
                    return
            self.state = yield from self.iterate(self.state)
            yield self.state

    def iterations(self, rough_tol: float | None = None) -> Iterator[State]:
        """Descend, yielding only the states."""
        return (step for step in self.steps(rough_tol) if isinstance(step, State))

    def threshold(self, state: State, tol: float | None = None) -> float:
        """Return the gain that counts as none, for the fit's tolerance or another."""
        variance = self.solver.problem.data.variance
        objective = state.objective if state.history else variance + state.penalty
        tol = self.settings.tol if tol is None else tol
        return self._limits.threshold(tol, objective, state.penalty, self._limits.floor(state.Z))

    # The steps. Each returns a new state.

    def iterate(self, state: State) -> Generator[Solved, None, State]:
        """Take a B-step and the A-steps: from the look-ahead, or plainly if that overshoots."""
        start, threshold = state, self.threshold(state)
        for point in [start.Z] if start.look_ahead is None else [start.look_ahead, start.Z]:
            quadratic = self.solver.b_step(point, threshold / 10)
            yield Solved(quadratic, point, list(start.archetypes))
            state = yield from self._a_steps(start.archetypes, state, quadratic, threshold)
            objective = quadratic.value(state.Z) + state.penalty
            if objective <= start.objective:
                break
            state = replace(state, momentum_age=after_overshoot(state.momentum_age))

        # Only rounding can lift a plain iteration, so the record does not rise.
        record = Iteration(min(objective, start.objective), state.Z)
        size = len(state.Z) * self.solver.problem.data.original.shape[1]
        history = extended(start.history, record, size)
        if not self.settings.accelerate:
            return replace(state, history=history, look_ahead=None)
        age = state.momentum_age + 1
        before = start.objective if start.history else quadratic.sums.loss + state.penalty
        return replace(
            state,
            history=history,
            momentum_age=age,
            look_ahead=with_momentum(state.Z, start.Z, age) if start.history else None,
            last_fall=max(before - objective, 0),
        )

    def _a_steps(
        self, starts: Sequence[Archetype], state: State, quadratic: Quadratic, threshold: float
    ) -> Generator[Solved, None, State]:
        """Move each archetype in turn (Gauss–Seidel), and then price all rows if that is due."""
        solver, accelerate = self.solver, self.settings.accelerate
        archetypes, Z, curvatures = list(starts), quadratic.origin.copy(), quadratic.curvatures
        # A gap overstates what is left to gain, so the last fall is accurate enough for now.
        tolerances = max(threshold / 10, state.last_fall) / len(Z) / curvatures
        if accelerate and not state.history:
            archetypes = solver.price(archetypes, quadratic.targets(), tolerances)[0]
        unused = np.flatnonzero(quadratic.unused).tolist()
        if unused:  # These have no target, so they move to where the fit is worst.
            seeds = worst_fitted(solver, Z, len(unused), self.threshold(state, 0.0))
            for index, seed in zip(unused, seeds, strict=False):
                archetypes[index] = archetypes[index].reseeded(seed)

        targets = np.empty_like(Z)
        for j, archetype in enumerate(archetypes):
            targets[j] = archetype.point if j in unused else quadratic.target(Z, j)
            if accelerate:
                archetypes[j] = solver.a_step(archetype, targets[j], tolerances[j], curvatures[j])
            else:
                block = targets[[j]], tolerances[[j]], curvatures[[j]]
                (archetypes[j],), _ = solver.project([archetype], *block)
            Z[j] = archetypes[j].point
            yield Solved(quadratic, Z, archetypes, j, targets[j])

        if not accelerate or state.n_iter < state.next_pricing:
            return replace(state, archetypes=archetypes)
        archetypes, gaps = solver.price(archetypes, targets, tolerances)
        # Price less often while the rows outside the working sets offer little.
        matters = curvatures @ gaps > max(state.last_fall, threshold)
        pause = 1 if matters else min(2 * state.pricing_pause, _LONGEST_PRICING_PAUSE)
        due = state.n_iter + pause
        return replace(state, archetypes=archetypes, next_pricing=due, pricing_pause=pause)

    def _joint_move(self, state: State) -> State:
        """Make a move that no single step could; return the same state if none applies."""
        allowed = _JOINT_MOVES_FOR_EACH_ARCHETYPE * len(state.Z) * self.settings.accelerate
        if state.n_joint_moves >= allowed or state.n_iter >= self.settings.max_iter:
            return state
        moved = joint_move(self.solver, state, self.threshold(state), self.threshold(state, 0.0))
        if moved is None:
            return state
        return replace(
            state,
            archetypes=moved,
            look_ahead=None,
            momentum_age=0,
            next_pricing=state.n_iter,
            last_joint_move=state.n_iter,
            n_joint_moves=state.n_joint_moves + 1,
        )

    def _certify(self, state: State) -> State:
        """Ask the certifier. If it refuses, the next iteration prices all rows, accurately."""
        tolerance = self.threshold(state) / 10
        proof = certify_fit(self.solver, state.archetypes, self.settings.tol, tolerance)
        return replace(
            state,
            proof=proof,
            proved_objectives=(*state.proved_objectives, proof.certificate.objective),
            next_proof=state.n_iter + 2 + state.n_iter // 20,  # A proof costs about two iterations.
            next_pricing=state.n_iter,
            last_fall=0.0,
        )

    # The questions. None of them changes anything.

    def _has_settled(self, state: State, tol: float | None) -> bool:
        """Say whether the last iterations gained less than tol × objective each.

        The window grows with the descent, since one step says little about a slow valley.
        """
        window = 1 + state.n_iter // 12
        if state.n_iter <= max(window, state.last_joint_move) or state.n_iter < state.next_proof:
            return False
        fall = state.history[-1 - window].objective - state.objective
        return fall <= window * self.threshold(state, tol)

    def _should_look_for_traps(self, state: State) -> bool:
        return state.last_joint_move < state.n_iter in _ITERATIONS_TO_LOOK_FOR_TRAPS

    def _is_finished(self, state: State) -> bool:
        """Say whether the descent is certified, out of iterations, or getting nowhere."""
        assert state.proof is not None
        recent = state.proved_objectives[-_MOST_FRUITLESS_PROOFS:]
        gained = recent[0] - recent[-1]
        is_stuck = len(recent) == _MOST_FRUITLESS_PROOFS and gained <= self._limits.floor(state.Z)
        return state.proof.certificate.ok or is_stuck or state.n_iter >= self.settings.max_iter
