"""From a backend's rough answers to certified ones: reuse, solve, polish, retry."""

import math
import time
from dataclasses import dataclass, field, replace

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.backends.interface import Answer, Backend, InPlaceBackend, Work, call_backend
from aa_cvx.qp.certificate import row_minima, row_sums
from aa_cvx.qp.gram import GramQP
from aa_cvx.qp.support import group_supports, solve_on_support, with_independent_support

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


def improve(backend: Backend, qp: GramQP, weights: Floats, tolerance: float) -> Work:
    """Bring each row's gap under `tolerance`, in place. All-zero weights mean no start.

    The weights come out feasible and no worse, whatever the backend returns.
    """
    if isinstance(backend, InPlaceBackend):
        return backend.improve(qp, weights, tolerance)
    groups = qp.by_magnitude(tolerance)
    if groups is None:
        return Refinement(backend, qp, weights, tolerance).run()
    work = Work()
    for rows in groups:
        part = replace(qp.subset(rows), points=qp.points)
        part.targets = None if qp.targets is None else qp.targets[rows]
        refinement = Refinement(backend, part, weights[rows], tolerance)
        work += refinement.run()
        weights[rows] = refinement.weights
    return work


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

    def __post_init__(self) -> None:
        self.tolerance = max(self.tolerance, self.qp.rounding_error())

    def run(self) -> Work:
        """Try known supports, and give the other rows to the backend."""
        n_rows = len(self.weights)
        rows, work = np.arange(n_rows), Work()
        if not self.weights[0].any():
            self._start_at_nearest_points()
            rows = rows[self.qp.gaps(self.weights) > self.tolerance]
            if self.backend.polish and len(rows) > 4 * _PILOT_ROWS:
                in_pilot = np.arange(len(rows)) % (len(rows) // _PILOT_ROWS) == 0
                work = self.ask_backend(rows[in_pilot])
                rows = self._try_common_supports(rows[~in_pilot], self.weights[rows[in_pilot]])
        elif self.backend.polish:
            self.weights[:], gaps = solve_on_support(self.qp, self.weights, self.tolerance)
            passed, rows = rows[gaps <= self.tolerance], rows[gaps > self.tolerance]
            if len(rows) and len(passed) >= _FEWEST_EXAMPLES:
                rows = self._try_common_supports(rows, self.weights[passed])
        work += self.ask_backend(rows)
        return Work(n_rows - work.solved - work.failed, work.solved, work.failed)

    def _start_at_nearest_points(self) -> None:
        """Put each target's whole weight on its nearest point."""
        nearest = (self.qp.gram.diagonal() - 2 * self.qp.linear).argmin(axis=1)
        self.weights[np.arange(len(nearest)), nearest] = 1.0

    def ask_backend(self, rows: Indices) -> Work:
        """Have the backend solve these rows, and again more tightly those that fail."""
        asked = len(rows)
        for accuracy in self.accuracies:
            left = self.deadline - time.perf_counter()
            if not len(rows) or (left <= 0 and self.answers):
                break
            posed, start = self.qp.pose(rows), self.weights[rows]
            time_limit = None if left == math.inf else max(left, 1e-9)
            answer = call_backend(
                self.backend, posed, accuracy, time_limit, None if np.isnan(start).any() else start
            )
            self.answers.append(answer)
            self._take(rows, answer.weights, posed.scale)
            rows = rows[~(self.qp.subset(rows).gaps(self.weights[rows]) <= self.tolerance)]
        return Work(solved=asked - len(rows), failed=len(rows))

    def _take(self, rows: Indices, answer: Floats, scale: Floats) -> None:
        """Polish the answers that are nearly right, and keep those that are an improvement."""
        with np.errstate(invalid="ignore", over="ignore"):
            feasible = np.maximum(-row_minima(answer), np.abs(row_sums(answer) - 1)) < _NEARLY_RIGHT
        rows, answer, scale = rows[feasible], np.maximum(answer[feasible], 0), scale[feasible]
        if not len(rows):
            return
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
            exact = max(min(self.tolerance, _EXACT), close.rounding_error())
            polished, new_gaps = solve_on_support(close, guess, exact, corrections)
            better = new_gaps <= np.maximum(gaps[near], self.tolerance)
            answer[near[better]], gaps[near[better]] = polished[better], new_gaps[better]
        keep = (gaps <= self.tolerance) | ~(qp.values(answer) >= qp.values(self.weights[rows]))
        self.weights[rows[keep]] = answer[keep]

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
            weights, gaps = solve_on_support(self.qp.subset(pairs), starts, self.tolerance)
            passed = (gaps <= self.tolerance).reshape(len(rows), count)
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
