"""When a descent stops, and how accurately it solves its steps until then."""

from abc import ABC, abstractmethod

from aa_cvx.certify.limits import EXACT_SHARE, Limits
from aa_cvx.fitting.state import State
from aa_cvx.qp.residuals import COARSEST_SHARE
from aa_cvx.steps.choice import Steps
from aa_cvx.steps.interfaces import Accuracy

_MOST_FRUITLESS_PROOFS = 5
# Newton's method ends abruptly: its last fall may be this many thresholds.
_LAST_FALL = 30
# With a failing backend, an iteration that gains less than this share is not worth another.
_CREEPING = 1e-3


class Goal(ABC):
    """The end of a descent in which a gain of `tol` times the objective counts as none."""

    def __init__(self, steps: Steps, tol: float, max_iter: int) -> None:
        self.tol, self.max_iter = tol, max_iter
        self._steps, self._limits = steps, Limits(steps)
        self._last: tuple[State, float, float] | None = None

    @abstractmethod
    def is_reached(self, state: State) -> bool:
        """Say whether the descent is over."""

    @abstractmethod
    def wants_proof(self, state: State) -> bool:
        """Say whether to ask the certifier now."""

    @abstractmethod
    def accuracy(self, state: State) -> Accuracy:
        """Return how well the next steps are to be solved."""

    def threshold(self, state: State, tol: float | None = None) -> float:
        """Return the gain that counts as none, for this goal's tolerance or another."""
        if self._last is None or self._last[0] is not state:
            self._last = state, *self._size_and_noise(state)
        _, size, noise = self._last
        return max((self.tol if tol is None else tol) * size, noise)

    def is_at_rest(self, state: State) -> bool:
        """Say whether neither the last iterations nor a forecast promise a gain."""
        if state.proofs:  # A proof costs about two iterations, so the next one waits.
            last = state.proofs[-1].n_iter
            if state.n_iter < last + 2 + last // 20:
                return False
        if abs(state.objective) <= (EXACT_SHARE / 100) ** 2:
            return True
        if self._steps.are_failing:
            return state.has_settled(self.threshold(state, max(self.tol, _CREEPING)))
        threshold = self.threshold(state)
        if state.forecast is None:
            return state.has_settled(threshold)
        has_slowed = state.last_fall <= _LAST_FALL * threshold or state.has_settled(threshold)
        return state.forecast <= threshold and has_slowed

    def _size_and_noise(self, state: State) -> tuple[float, float]:
        limits, penalty = self._limits, state.penalty
        objective = (
            state.objective if state.history else self._steps.problem.data.variance + penalty
        )
        size, reach = max(limits.size(objective, penalty), 0.0), limits.reach(state.Z)
        floor = min(limits.solver_floor(reach), COARSEST_SHARE / 4 * size)
        return size, max(limits.noise(reach, size), floor)


class Certified(Goal):
    """The goal of a fit: a proof. It gives up if proofs keep failing and nothing is gained."""

    def is_reached(self, state: State) -> bool:
        if state.proof is None:
            return False
        recent = [attempt.objective for attempt in state.proofs[-_MOST_FRUITLESS_PROOFS:]]
        gained = recent[0] - recent[-1]
        is_stuck = len(recent) == _MOST_FRUITLESS_PROOFS and gained <= self.threshold(state, 0.0)
        gives_up = is_stuck or self.sees_no_headway(state) or state.n_iter >= self.max_iter
        return state.proof.certificate.ok or gives_up

    def sees_no_headway(self, state: State) -> bool:
        """Say whether the backend's own gap blocks the proof, and has not halved since the last."""
        if state.proof is None or len(state.proofs) < 2 or not self._steps.are_failing:
            return False
        earlier, latest = state.proofs[-2:]
        return latest.unsolved > max(state.proof.certificate.threshold, earlier.unsolved / 2)

    def wants_proof(self, state: State) -> bool:
        return state.n_iter >= self.max_iter or self.is_at_rest(state)

    def accuracy(self, state: State) -> Accuracy:
        threshold = self.threshold(state)
        return Accuracy(threshold / 10, threshold, self.threshold(state, 0.0))


class AtRest(Goal):
    """The goal of a descent in the search, which pauses without a proof.

    With `is_watched`, no step is cut short, since a check would hold that against the backend.
    """

    def __init__(self, steps: Steps, tol: float, max_iter: int, is_watched: bool) -> None:
        super().__init__(steps, tol, max_iter)
        self._is_watched = is_watched

    def is_reached(self, state: State) -> bool:
        return state.n_iter >= self.max_iter or self.is_at_rest(state)

    def wants_proof(self, state: State) -> bool:
        return False

    def accuracy(self, state: State) -> Accuracy:
        threshold, noise = self.threshold(state), self.threshold(state, 0.0)
        return Accuracy(
            threshold / 1000, threshold, noise, is_final=False, may_stop_short=not self._is_watched
        )
