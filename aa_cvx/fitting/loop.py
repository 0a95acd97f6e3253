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
from typing import Literal

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.certify.certifier import certify_fit
from aa_cvx.certify.limits import EXACT_SHARE, Limits
from aa_cvx.fitting.history import Iteration, extended
from aa_cvx.fitting.joint_moves import joint_move, worst_fitted
from aa_cvx.fitting.look_ahead import LookAhead
from aa_cvx.fitting.settings import Settings
from aa_cvx.fitting.state import Ahead, State
from aa_cvx.model.steps.archetype import Archetype, points_of
from aa_cvx.model.steps.quadratic import Quadratic
from aa_cvx.model.steps.solver import StepSolver
from aa_cvx.qp.residuals import COARSEST_SHARE

_LONGEST_PRICING_PAUSE = 8
_MOST_FRUITLESS_PROOFS = 5
_NO_LOOK_AHEAD = Ahead(predicted_gain=0.0)
# Newton's method ends abruptly: its last fall may be this many thresholds.
_LAST_FALL = 30
_JOINT_MOVES_FOR_EACH_ARCHETYPE = 4
# A slow descent may be in a trap long before it settles, so it looks for one ever more rarely.
_ITERATIONS_TO_LOOK_FOR_TRAPS = frozenset(2**power for power in range(2, 32))


@dataclass(slots=True)
class Solved:
    """A step that has just been solved: the B-step, or the A-step of one archetype or of all."""

    quadratic: Quadratic
    Z: Floats
    archetypes: Sequence[Archetype]
    tolerance: float = 0.0  # What it was allowed to leave of the objective.
    kind: Literal["B", "A"] = "B"
    index: int | None = None
    target: Floats | None = None


class Descent:
    """The alternation from one start. `state` changes only at the end of a whole step."""

    def __init__(self, solver: StepSolver, settings: Settings, state: State) -> None:
        self.solver, self.settings, self.state = solver, settings, state
        self._limits, self._look_ahead = Limits(solver.problem), LookAhead(solver)

    def steps(self, rough_tol: float | None = None) -> Iterator[Solved | State]:
        """Descend, yielding each solved step, and the new state after each iteration.

        It ends with a proof in the state. With `rough_tol` it pauses instead, once an iteration
        gains less than that share of the objective.
        """
        while True:
            threshold = self.threshold(self.state, rough_tol)
            at_rest = self._is_at_rest(self.state, threshold)
            if at_rest or self._should_look_for_traps(self.state):
                before, self.state = self.state, self._joint_move(self.state)
                at_rest = at_rest and self.state is before
            if at_rest or self.state.n_iter >= self.settings.max_iter:
                if rough_tol is not None:
                    return
                self.state = self._certify(self.state)
                if self._is_finished(self.state):
                    return
            self.state = yield from self.iterate(self.state, threshold, rough_tol is None)
            yield self.state

    def iterations(self, rough_tol: float | None = None) -> Iterator[State]:
        """Descend, yielding only the states. Any watcher sees the steps."""
        for step in self.steps(rough_tol):
            if isinstance(step, State):
                yield step
            elif self.settings.watcher:
                self.settings.watcher(self, step)

    def threshold(self, state: State, tol: float | None = None) -> float:
        """Return the gain that counts as none, for the fit's tolerance or another."""
        limits, penalty, data = self._limits, state.penalty, self.solver.problem.data
        objective = state.objective if state.history else data.variance + penalty
        size, reach = max(limits.size(objective, penalty), 0.0), limits.reach(state.Z)
        floor = min(limits.solver_floor(reach), COARSEST_SHARE / 4 * size)
        tol = self.settings.tol if tol is None else tol
        return max(tol * size, limits.noise(reach, size), floor)

    # The steps. Each returns a new state.

    def iterate(
        self, start: State, threshold: float, is_final: bool
    ) -> Generator[Solved, None, State]:
        """Take a B-step and the A-steps: from the look-ahead, or plainly if that overshoots."""
        tolerance = threshold / 10 if is_final else threshold / 1000
        is_watched = self.settings.watcher is not None
        enough = 0.0 if is_final or is_watched else 10 * max(threshold, start.last_fall)
        for point in [start.Z] if start.ahead.point is None else [start.ahead.point, start.Z]:
            quadratic = self.solver.b_step(
                point, tolerance, is_watched, start.is_handed_over, enough
            )
            yield Solved(quadratic, point, start.archetypes, tolerance)
            # Unless the loss is quadratic, the A-steps are Newton steps, which can overshoot too.
            for model in quadratic.ever_stiffer() if point is start.Z else [quadratic]:
                archetypes, Z, pricing = yield from self._a_steps(start, model, tolerance)
                penalty = total_penalty(archetypes, quadratic)
                objective = quadratic.value(Z) + penalty
                if not quadratic.true_loss:
                    break
                at_point = quadratic.value(point) + total_penalty(start.archetypes, quadratic)
                if objective - tolerance <= at_point:
                    break
            if objective <= start.objective:
                break

        size = len(Z) * self.solver.problem.data.original.shape[1]
        history = extended(start.history, Iteration(objective, Z), size)
        before = start.objective if start.history else quadratic.sums.loss + penalty
        fall = max(before - objective, 0.0) if self.settings.accelerate else 0.0
        rest = pricing, start.joint_moves, start.proofs
        state = State(archetypes, Z, penalty, history, fall, _NO_LOOK_AHEAD, *rest)
        if not self.settings.accelerate:
            return state
        ahead = self._look_ahead.after(start, state, quadratic, threshold, is_final)
        return State(archetypes, Z, penalty, history, fall, ahead, *rest)

    def _a_steps(
        self, state: State, quadratic: Quadratic, tolerance: float
    ) -> Generator[Solved, None, tuple[list[Archetype], Floats, tuple[int, int]]]:
        """Move each archetype in turn (Gauss–Seidel), and then price all rows if that is due."""
        solver, accelerate = self.solver, self.settings.accelerate
        archetypes, enough = quadratic.measured(state.archetypes), max(tolerance, state.last_fall)
        if solver.problem.joint_rule:
            archetypes = solver.joint_step(archetypes, quadratic, tolerance, enough)
            yield Solved(quadratic, points_of(archetypes), archetypes, enough, "A")
            return archetypes, points_of(archetypes), state.pricing

        Z, curvatures = quadratic.origin.copy(), quadratic.curvatures
        # A gap overstates what is left to gain, so the last fall is accurate enough for now.
        tolerances = enough / len(Z) / curvatures
        if accelerate and not state.history:
            archetypes = solver.price(archetypes, quadratic.targets(), tolerances)[0]
        if state.is_handed_over:
            archetypes = [archetype.forgotten() for archetype in archetypes]
        if unused := quadratic.unused:  # These have no target, so they go where the fit is worst.
            seeds = worst_fitted(solver, Z, len(unused), self.threshold(state, 0.0))
            for index, seed in zip(unused, seeds, strict=False):
                archetypes[index] = archetypes[index].reseeded(seed)

        targets = np.empty_like(Z)
        for j, block in enumerate(zip(tolerances.tolist(), curvatures.tolist(), strict=True)):
            targets[j] = target = archetypes[j].point if j in unused else quadratic.target(Z, j)
            if accelerate:
                archetypes[j] = solver.a_step(archetypes[j], target, *block)
            else:
                one = targets[[j]], tolerances[[j]], curvatures[[j]]
                (archetypes[j],), _ = solver.project([archetypes[j]], *one)
            Z[j] = archetypes[j].point
            yield Solved(quadratic, Z, archetypes, enough / len(Z), "A", j, target)

        due, pause = state.pricing
        if not accelerate or state.n_iter < due:
            return archetypes, Z, state.pricing
        archetypes, gaps = solver.price(archetypes, targets, tolerances)
        # Price less often while the rows outside the working sets offer little.
        matters = curvatures @ gaps > max(state.last_fall, 10 * tolerance)
        pause = 1 if matters or state.ahead.damping else min(2 * pause, _LONGEST_PRICING_PAUSE)
        return archetypes, Z, (state.n_iter + pause, pause)

    def _joint_move(self, state: State) -> State:
        """Make a move that no single step could; return the same state if none applies."""
        allowed = _JOINT_MOVES_FOR_EACH_ARCHETYPE * len(state.Z) * self.settings.accelerate
        if len(state.joint_moves) >= allowed or state.n_iter >= self.settings.max_iter:
            return state
        moved = joint_move(self.solver, state, self.threshold(state), self.threshold(state, 0.0))
        if moved is None:
            return state
        kept = {"history": state.history, "last_fall": state.last_fall, "proofs": state.proofs}
        return State.at(moved, joint_moves=(*state.joint_moves, state.n_iter), **kept)

    def _certify(self, state: State) -> State:
        """Ask the certifier. If it refuses, the next iteration prices all rows, accurately."""
        tolerance = self.threshold(state) / 10
        proof = certify_fit(self.solver, state.archetypes, self.settings.tol, tolerance)
        proofs = (*state.proofs, (state.n_iter, proof.certificate.objective))
        return replace(state, proof=proof, proofs=proofs, pricing=(0, 1), last_fall=0.0)

    # The questions. None of them changes anything.

    def _is_at_rest(self, state: State, threshold: float) -> bool:
        """Say whether neither the last iterations nor a joint step promise a gain."""
        if state.n_iter in state.joint_moves[-1:]:
            return False
        if state.proofs:  # A proof costs about two iterations, so the next one waits.
            last = state.proofs[-1][0]
            if state.n_iter < last + 2 + last // 20:
                return False
        if abs(state.objective) <= (EXACT_SHARE / 100) ** 2:
            return True
        gain = state.ahead.predicted_gain
        if state.ahead.damping and gain <= threshold and state.last_fall <= _LAST_FALL * threshold:
            return True
        return gain <= threshold and state.has_settled(threshold)

    def _should_look_for_traps(self, state: State) -> bool:
        n_iter = state.n_iter
        return n_iter in _ITERATIONS_TO_LOOK_FOR_TRAPS and n_iter not in state.joint_moves[-1:]

    def _is_finished(self, state: State) -> bool:
        """Say whether the descent is certified, out of iterations, or getting nowhere."""
        assert state.proof is not None
        recent = [objective for _, objective in state.proofs[-_MOST_FRUITLESS_PROOFS:]]
        gained = recent[0] - recent[-1]
        is_stuck = len(recent) == _MOST_FRUITLESS_PROOFS and gained <= self.threshold(state, 0.0)
        return state.proof.certificate.ok or is_stuck or state.n_iter >= self.settings.max_iter


def total_penalty(archetypes: Sequence[Archetype], quadratic: Quadratic) -> float:
    """Add up users' penalties on the archetypes, and on the coefficients of a B-step."""
    return sum(archetype.penalty for archetype in archetypes) + quadratic.sums.penalty
