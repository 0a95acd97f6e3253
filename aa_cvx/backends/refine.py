"""From a backend's rough answers to certified ones: reuse, solve, polish, retry."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.backends.interface import (
    Answer,
    Backend,
    InPlaceBackend,
    Work,
    call_backend,
    warn_of_error,
)
from aa_cvx.backends.rowwise import call_for_each_row
from aa_cvx.qp.certificate import row_minima, row_sums
from aa_cvx.qp.gram import GramQP
from aa_cvx.qp.residuals import ResidualQP
from aa_cvx.qp.rowwise import RowwiseQP
from aa_cvx.qp.support import Mask, group_supports, with_independent_support

# A rough answer is enough to find the support, so tight accuracies are kept for retries.
FIT_ACCURACIES = (1e-3, 1e-6, 1e-9)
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


class Unspared(Backend):
    """A backend that is asked about every row, even where a known support would do."""

    def __init__(self, backend: Backend) -> None:
        self.backend, self.name, self.threaded = backend, backend.name, backend.threaded

    def solve(self, *args: Any, **settings: Any) -> Answer:
        """Pass the problem on."""
        return self.backend.solve(*args, **settings)


def unspared(backend: Backend) -> Backend:
    """Return the backend for ``backend_only``. One that works in place sees every row anyway."""
    return backend if isinstance(backend, InPlaceBackend) else Unspared(backend)


def unwrapped(backend: Backend) -> Backend:
    """Undo `unspared`."""
    return backend.backend if isinstance(backend, Unspared) else backend


def improve(backend: Backend, qp: GramQP, weights: Floats, tolerance: float) -> Work:
    """Bring each row's gap under `tolerance`, in place. A row of zeros has no start.

    The weights come out feasible and no worse, whatever the backend returns.
    """
    if isinstance(backend, Unspared):
        refinement = Refinement(backend.backend, qp, weights, tolerance)
        refinement.start_at_nearest_points(np.flatnonzero(row_sums(weights) == 0))
        return refinement.ask_backend(np.arange(len(weights)))
    if not isinstance(backend, InPlaceBackend):
        return Refinement(backend, qp, weights, tolerance).run()
    work = backend.improve(qp, weights, tolerance)
    if not isinstance(qp, ResidualQP):
        return work
    weights[:], gaps = qp.solve_on_support(weights, tolerance, _POLISH_CORRECTIONS)
    failed = int(np.count_nonzero(gaps > qp.limits(weights, tolerance)))
    return Work(0, len(weights) - failed, failed)


@dataclass
class Refinement:
    """One batch of targets on its way to certified weights. NaN weights lose to any answer."""

    backend: Backend
    qp: GramQP
    weights: Floats
    tolerance: float
    accuracies: tuple[float, ...] = FIT_ACCURACIES
    deadline: float = math.inf
    answers: list[Answer] = field(default_factory=list)

    def run(self) -> Work:
        """Try known supports, and give the other rows to the backend."""
        n_rows = len(self.weights)
        rows, work = np.arange(n_rows), Work()
        is_cold = row_sums(self.weights) == 0
        cold, rows = rows[is_cold], rows[~is_cold]
        examples = self.weights[:0]
        if len(rows) and self.backend.polish:
            qp = self.qp.subset(rows) if len(cold) else self.qp
            self.weights[rows], gaps = qp.solve_on_support(self.weights[rows], self.tolerance)
            passes = self._passes(qp, self.weights[rows], gaps)
            rows, examples = rows[~passes], self.weights[rows[passes]]
        if len(rows) and len(examples) >= _FEWEST_EXAMPLES:
            rows = self._try_common_supports(rows, examples)
        if len(cold):
            self.start_at_nearest_points(cold)
            cold = cold[~self._passes(self.qp.subset(cold), self.weights[cold])]
        if self.backend.polish and len(cold) > 4 * _PILOT_ROWS:
            in_pilot = np.arange(len(cold)) % (len(cold) // _PILOT_ROWS) == 0
            work = self.ask_backend(cold[in_pilot])
            cold = self._try_common_supports(cold[~in_pilot], self.weights[cold[in_pilot]])
        rows = np.concatenate([rows, cold])
        work += self.ask_backend(rows)
        return Work(n_rows - work.solved - work.failed, work.solved, work.failed)

    def start_at_nearest_points(self, rows: Indices) -> None:
        """Give rows that have no start all their weight on one point."""
        qp = self.qp.subset(rows)
        distances = qp.gram.diagonal(0, -2, -1) - 2 * qp.linear
        self.weights[rows, distances.argmin(axis=1)] = 1.0

    def ask_backend(self, rows: Indices) -> Work:
        """Have the backend solve these rows, and again more tightly those that fail."""
        asked = len(rows)
        for accuracy in self.accuracies:
            left = self.deadline - time.perf_counter()
            if not len(rows) or (left <= 0 and self.answers):
                break
            time_limit = None if left == math.inf else max(left, 1e-9)
            answer, scale = self._call(rows, accuracy, time_limit)
            self.answers.append(answer)
            passed = self._take(rows, answer.weights, scale)
            rows = np.setdiff1d(rows, passed, assume_unique=True)
        if len(rows):
            warn_of_error(self.backend, self.answers[-1])
        return Work(solved=asked - len(rows), failed=len(rows))

    def _call(
        self, rows: Indices, accuracy: float, time_limit: float | None
    ) -> tuple[Answer, Floats]:
        """Return the backend's answer for some rows, and the size of each row's problem."""
        start = self.weights[rows]
        if isinstance(self.qp, RowwiseQP):
            answer = call_for_each_row(self.backend, self.qp.subset(rows), accuracy, start)
            return answer, np.ones(len(rows))
        posed, usable = self.qp.pose(rows), None if np.isnan(start).any() else start
        return call_backend(self.backend, posed, accuracy, time_limit, usable), posed.scale

    def _take(self, rows: Indices, answer: Floats, scale: Floats) -> Indices:
        """Polish the answers that are nearly right, keep the improvements, and list the passes."""
        with np.errstate(invalid="ignore", over="ignore"):
            feasible = np.maximum(-row_minima(answer), np.abs(row_sums(answer) - 1)) < _NEARLY_RIGHT
        rows, answer, scale = rows[feasible], np.maximum(answer[feasible], 0), scale[feasible]
        if not len(rows):
            return rows
        qp = self.qp.subset(rows)
        answer /= row_sums(answer)[:, None]
        gaps = qp.gaps(answer)
        near = np.flatnonzero(gaps <= _NEARLY_RIGHT * scale)
        if self.backend.polish and len(near):
            close = qp.subset(near)
            guess = _without_stray_weights(close, answer[near], scale[near])
            corrections = _POLISH_CORRECTIONS
            if len(self.weights) == 1:
                guess[0] = with_independent_support(close, guess[0])
                corrections += int(np.count_nonzero(guess))
            # Going on to the optimum leaves no trace of where the solver happened to stop.
            polished, new_gaps = close.solve_on_support(
                guess, min(self.tolerance, _EXACT), corrections
            )
            better = (new_gaps <= gaps[near]) | self._passes(close, polished, new_gaps)
            answer[near[better]], gaps[near[better]] = polished[better], new_gaps[better]
        is_no_better = qp.values(answer) >= qp.values(self.weights[rows])
        passes = self._passes(qp, answer, gaps)
        keep = passes | ~is_no_better
        self.weights[rows[keep]] = answer[keep]
        return rows[passes]

    def _passes(self, qp: GramQP, weights: Floats, gaps: Floats | None = None) -> Mask:
        return (qp.gaps(weights) if gaps is None else gaps) <= qp.limits(weights, self.tolerance)

    def _try_common_supports(self, rows: Indices, examples: Floats) -> Indices:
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
            qp = self.qp.subset(pairs)
            weights, gaps = qp.solve_on_support(starts, self.tolerance)
            passed = self._passes(qp, weights, gaps).reshape(len(rows), count)
            settled = np.flatnonzero(passed.any(axis=1))
            self.weights[rows[settled]] = weights[settled * count + passed[settled].argmax(axis=1)]
            rows, guesses = np.delete(rows, settled), guesses[count:]
        return rows


def _without_stray_weights(qp: GramQP, weights: Floats, scale: Floats) -> Floats:
    """Zero each weight that is smaller than its multiplier: one of the two should vanish."""
    gradient = qp.gradient(weights)
    multipliers = gradient - row_minima(gradient)[:, None]
    largest = weights == weights.max(axis=1, keepdims=True)
    kept = weights * (largest | (weights * scale[:, None] > multipliers))
    return kept / row_sums(kept)[:, None]
