"""The help that a backend gets with a step, as layers around it.

    ReusingSupports(Polishing(backend))    the default
    Polishing(backend)                     with ``backend_only``
    Raw(backend)                           with ``raw``

Each layer is a `Solver`, and that is all that the steps know of it.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.backends.cvxpy_backend import CvxpyBackend
from aa_cvx.backends.interface import (
    Answer,
    Backend,
    InPlaceBackend,
    Work,
    call_backend,
    joined,
    warn_of_error,
)
from aa_cvx.backends.projected_gradient import ProjectedGradient, project_onto_simplex
from aa_cvx.qp.certificate import row_minima, row_sums
from aa_cvx.qp.gram import GramQP
from aa_cvx.qp.residuals import ResidualQP
from aa_cvx.qp.rowwise import RowwiseQP
from aa_cvx.qp.support import Mask, group_supports, with_independent_support

# The finest and the coarsest accuracy that a raw backend is asked for.
_RAW_ACCURACIES = 1e-12, 1e-3
# Polish finishes an answer and never rescues one: it takes only those this near, as a share of
# the problem's scale, and changes their support only so often.
_NEARLY_RIGHT = 1e-2
_POLISH_CORRECTIONS = 6
_EXACT = 1e-9
# Of many rows without a start, the backend solves this many first, to learn the common supports.
_PILOT_ROWS = 256
# Rows also try the most common supports of other rows, where those cover most of them.
_MOST_COMMON_SUPPORTS = 16
_LEAST_COVERAGE = 0.7
_FEWEST_EXAMPLES = 64
_PAIRS_AT_A_TIME = 4000


class Solver(ABC):
    """A backend, with whatever help it gets."""

    backend: Backend

    @abstractmethod
    def improve(self, qp: GramQP, weights: Floats, tolerance: float) -> Work:
        """Bring each row's gap under `tolerance`, in place. A row of zeros has no start."""

    @property
    def gives_supports(self) -> bool:
        """Whether the weights that should be zero are exactly so."""
        return True


def assisted(backend: Backend, backend_only: bool = False, raw: bool = False) -> Solver:
    """Give a backend the help that the estimator's parameters of these names allow."""
    if raw:
        return Raw(backend)
    if isinstance(backend, InPlaceBackend):
        return InPlace(backend)
    polishing = Polishing(backend)
    return polishing if backend_only or not backend.polish else ReusingSupports(polishing)


@dataclass(frozen=True)
class Raw(Solver):
    """Asks the backend once about every row, and only projects its answers onto the simplex.

    A row for which it gives no numbers keeps its start, and its projection counts as infinite.
    With `cold`, every call starts from scratch, so that repeated calls cannot mend each other.
    """

    backend: Backend
    cold: bool = False

    def improve(self, qp: GramQP, weights: Floats, tolerance: float) -> Work:
        """Ask for the accuracy that `tolerance` needs, and count the rows that have it."""
        rows, projection = np.arange(len(weights)), 0.0
        if self.cold:
            weights[:] = 0
        _start_at_nearest_points(qp, weights, np.flatnonzero(row_sums(weights) == 0))
        if isinstance(self.backend, InPlaceBackend):
            self.backend.improve(qp, weights, tolerance)
        else:
            size = 1.0 if isinstance(qp, RowwiseQP) else float(qp.pose(rows).scale.max()) or 1.0
            accuracy = float(np.clip(tolerance / size, *_RAW_ACCURACIES))
            answer, _ = ask(self.backend, qp, rows, accuracy, weights.copy())
            warn_of_error(self.backend, answer)
            is_given = np.isfinite(answer.weights).all(axis=1)
            weights[is_given] = project_onto_simplex(answer.weights[is_given])
            moves = np.linalg.norm(weights[is_given] - answer.weights[is_given], axis=1)
            projection = float(moves.max()) if is_given.all() else math.inf
        solved = int(np.count_nonzero(qp.gaps(weights) <= qp.limits(weights, tolerance)))
        return Work(solved=solved, failed=len(weights) - solved, projection=projection)

    @property
    def gives_supports(self) -> bool:
        """Only an active-set method does. Others leave traces of weight everywhere."""
        return isinstance(self.backend, InPlaceBackend)


@dataclass(frozen=True)
class Polishing(Solver):
    """Asks the backend, finishes its answers on their supports, and asks again where that fails.

    The weights come out feasible and no worse, whatever the backend returns.

    Attributes
    ----------
    accuracies : tuple of float
        A rough answer is enough to find the support, so the tight ones are kept for retries.
    deadline : float
        No retry starts after this reading of ``time.perf_counter``.
    on_answer : callable, optional
        It gets the rows of each run of the backend, and its answer.
    """

    backend: Backend
    accuracies: tuple[float, ...] = (1e-3, 1e-6, 1e-9)
    deadline: float = math.inf
    on_answer: Callable[[Indices, Answer], None] | None = None

    def improve(
        self, qp: GramQP, weights: Floats, tolerance: float, rows: Indices | None = None
    ) -> Work:
        """Solve these rows, or all. Weights of NaN lose to any answer."""
        if rows is None:
            rows = np.arange(len(weights))
            _start_at_nearest_points(qp, weights, np.flatnonzero(row_sums(weights) == 0))
        n_asked, n_polished = len(rows), 0
        for accuracy in self.accuracies:
            if not len(rows):
                break
            left = max(self.deadline - time.perf_counter(), 1e-9)
            time_limit = None if left == math.inf else left
            answer, scale = ask(self.backend, qp, rows, accuracy, weights[rows], time_limit)
            if self.on_answer:
                self.on_answer(rows, answer)
            passed, rescued = self._take(qp, weights, tolerance, rows, answer.weights, scale)
            rows, n_polished = np.setdiff1d(rows, passed, assume_unique=True), n_polished + rescued
            if time.perf_counter() >= self.deadline:
                break
        if len(rows):
            warn_of_error(self.backend, answer)
        return Work(solved=n_asked - len(rows), failed=len(rows), polished=n_polished)

    def _take(
        self,
        whole: GramQP,
        weights: Floats,
        tolerance: float,
        rows: Indices,
        answer: Floats,
        scale: Floats,
    ) -> tuple[Indices, int]:
        """Polish the answers that are nearly right, and keep the improvements.

        Returns the rows that pass, and how many of them would not have without the polishing.
        """
        with np.errstate(invalid="ignore", over="ignore"):
            feasible = np.maximum(-row_minima(answer), np.abs(row_sums(answer) - 1)) < _NEARLY_RIGHT
        rows, answer, scale = rows[feasible], np.maximum(answer[feasible], 0), scale[feasible]
        if not len(rows):
            return rows, 0
        qp = whole.subset(rows)
        answer /= row_sums(answer)[:, None]
        gaps = qp.gaps(answer)
        passed_unaided = gaps <= qp.limits(answer, tolerance)
        near = np.flatnonzero(gaps <= _NEARLY_RIGHT * scale)
        if self.backend.polish and len(near):
            close = qp.subset(near)
            guess = _without_stray_weights(close, answer[near], scale[near])
            corrections = _POLISH_CORRECTIONS
            if len(weights) == 1:
                guess[0] = with_independent_support(close, guess[0])
                corrections += int(np.count_nonzero(guess))
            # Going on to the optimum leaves no trace of where the solver happened to stop.
            polished, new_gaps = close.solve_on_support(guess, min(tolerance, _EXACT), corrections)
            better = (new_gaps <= gaps[near]) | (new_gaps <= close.limits(polished, tolerance))
            answer[near[better]], gaps[near[better]] = polished[better], new_gaps[better]
        is_no_better = qp.values(answer) >= qp.values(weights[rows])
        passes = gaps <= qp.limits(answer, tolerance)
        keep = passes | ~is_no_better
        weights[rows[keep]] = answer[keep]
        return rows[passes], int(np.count_nonzero(passes & ~passed_unaided))


class ReusingSupports(Solver):
    """Tries each row's last support and the most common ones, and passes the other rows on."""

    def __init__(self, inner: Polishing) -> None:
        self._inner, self.backend = inner, inner.backend

    def improve(self, qp: GramQP, weights: Floats, tolerance: float) -> Work:
        """Solve every row. A support counts only if the row's gap on it is small enough."""
        is_cold = row_sums(weights) == 0
        cold, warm, work = np.flatnonzero(is_cold), np.flatnonzero(~is_cold), Work()
        if len(warm):
            part = qp.subset(warm) if len(cold) else qp
            weights[warm], passes = _on_supports(part, weights[warm], tolerance)
            warm, examples = warm[~passes], weights[warm[passes]]
            if len(warm) and len(examples) >= _FEWEST_EXAMPLES:
                warm = _try_common_supports(qp, weights, tolerance, warm, examples)
        if len(cold):
            _start_at_nearest_points(qp, weights, cold)
            part = qp.subset(cold)
            cold = cold[~(part.gaps(weights[cold]) <= part.limits(weights[cold], tolerance))]
        if len(cold) > 4 * _PILOT_ROWS:
            in_pilot = np.arange(len(cold)) % (len(cold) // _PILOT_ROWS) == 0
            pilot, cold = cold[in_pilot], cold[~in_pilot]
            work = self._inner.improve(qp, weights, tolerance, pilot)
            cold = _try_common_supports(qp, weights, tolerance, cold, weights[pilot])
        work += self._inner.improve(qp, weights, tolerance, np.concatenate([warm, cold]))
        return work + Work(reused=len(weights) - work.solved - work.failed)


@dataclass(frozen=True)
class InPlace(Solver):
    """A backend that reuses supports itself. It is polished only beyond inner products' reach."""

    backend: InPlaceBackend

    def improve(self, qp: GramQP, weights: Floats, tolerance: float) -> Work:
        """Hand the backend all rows."""
        work = self.backend.improve(qp, weights, tolerance)
        if not isinstance(qp, ResidualQP):
            return work
        passed_unaided = qp.gaps(weights) <= qp.limits(weights, tolerance)
        weights[:], gaps = qp.solve_on_support(weights, tolerance, _POLISH_CORRECTIONS)
        fails = gaps > qp.limits(weights, tolerance)
        failed, polished = int(fails.sum()), int((~fails & ~passed_unaided).sum())
        return Work(0, len(weights) - failed, failed, polished)


def ask(
    backend: Backend,
    qp: GramQP,
    rows: Indices,
    accuracy: float,
    start: Floats,
    time_limit: float | None = None,
) -> tuple[Answer, Floats]:
    """Run a backend once on some rows; return its answer, and the size of each row's problem."""
    if isinstance(qp, RowwiseQP):
        return call_for_each_row(backend, qp.subset(rows), accuracy, start), np.ones(len(rows))
    posed, usable = qp.pose(rows), None if np.isnan(start).any() else start
    return call_backend(backend, posed, accuracy, time_limit, usable), posed.scale


def call_for_each_row(backend: Backend, qp: RowwiseQP, accuracy: float, start: Floats) -> Answer:
    """Run a backend once on every row: in one batch if it can, and otherwise row by row.

    A batch goes past `Backend.solve`, so a subclass with a `solve` of its own never gets one.
    """
    is_stock = type(backend).solve in (CvxpyBackend.solve, ProjectedGradient.solve)
    needs_points = isinstance(backend, CvxpyBackend) and backend.form == "least-squares"
    if isinstance(backend, CvxpyBackend | ProjectedGradient) and is_stock and not needs_points:
        return backend._solve_rowwise(qp, accuracy, start)
    answers = [_call_for_row(backend, qp.row(i), accuracy, start[[i]]) for i in range(len(start))]
    return joined(np.concatenate([answer.weights for answer in answers]), answers)


def _call_for_row(backend: Backend, row: GramQP, accuracy: float, start: Floats) -> Answer:
    """Pose a row as a nearest-point problem, and ask for a gap of `accuracy` in the row's units.

    A cost that slopes where it does not curve would have its target at infinity. The term
    δ‖w − start‖² brings the target near, and changes the gap by at most 4δ.
    """
    delta = accuracy / 8
    near = GramQP(row.gram + delta * np.eye(len(row.gram)), row.linear + delta * start)
    posed = near.pose(np.arange(1))
    return call_backend(backend, posed, accuracy / max(2 * posed.scale[0], 1.0), None, start)


def _start_at_nearest_points(qp: GramQP, weights: Floats, rows: Indices) -> None:
    """Give rows that have no start all their weight on one point."""
    part = qp.subset(rows)
    distances = part.gram.diagonal(0, -2, -1) - 2 * part.linear
    weights[rows, distances.argmin(axis=1)] = 1.0


def _on_supports(qp: GramQP, starts: Floats, tolerance: float) -> tuple[Floats, Mask]:
    """Solve each row on the support of its start, and say which rows that settles."""
    weights, gaps = qp.solve_on_support(starts, tolerance)
    return weights, gaps <= qp.limits(weights, tolerance)


def _try_common_supports(
    qp: GramQP, weights: Floats, tolerance: float, rows: Indices, examples: Floats
) -> Indices:
    """Settle the rows that share a common support of `examples`, and return the others."""
    supports, group = group_supports(examples > 0)
    counts = np.bincount(group)
    common = np.argsort(-counts, kind="stable")[:_MOST_COMMON_SUPPORTS]
    if counts[common].sum() < _LEAST_COVERAGE * len(examples):
        return rows
    guesses = supports[common] / supports[common].sum(axis=1, keepdims=True)
    while len(rows) and len(guesses):
        count = min(len(guesses), max(1, _PAIRS_AT_A_TIME // len(rows)))
        pairs, starts = np.repeat(rows, count), np.tile(guesses[:count], (len(rows), 1))
        found, passes = _on_supports(qp.subset(pairs), starts, tolerance)
        passed = passes.reshape(len(rows), count)
        settled = np.flatnonzero(passed.any(axis=1))
        weights[rows[settled]] = found[settled * count + passed[settled].argmax(axis=1)]
        rows, guesses = np.delete(rows, settled), guesses[count:]
    return rows


def _without_stray_weights(qp: GramQP, weights: Floats, scale: Floats) -> Floats:
    """Zero each weight that is smaller than its multiplier: one of the two should vanish."""
    gradient = qp.gradient(weights)
    multipliers = gradient - row_minima(gradient)[:, None]
    largest = weights == weights.max(axis=1, keepdims=True)
    kept = weights * (largest | (weights * scale[:, None] > multipliers))
    return kept / row_sums(kept)[:, None]
