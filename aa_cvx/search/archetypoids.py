"""Archetypoids: archetypes that are actual rows, found by exchanges from a finished fit."""

from collections.abc import Iterator

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.certify.certifier import certify_fit
from aa_cvx.fitting.descent import Descent
from aa_cvx.fitting.history import Iteration, extended
from aa_cvx.fitting.state import Solved
from aa_cvx.model.problem import Problem
from aa_cvx.steps.choice import Steps, archetype_step
from aa_cvx.steps.hull.working_sets import at_rows
from aa_cvx.steps.interfaces import Accuracy

# Up to this many rows, every row is tried in every place. Beyond, each place has a short list.
_MOST_ROWS_TO_TRY_ALL = 60
_SHORT_LIST = 6
_RANDOM_STARTS = 5


class Exchanges:
    """Exchanges one row at a time while that lowers the objective, each trial scored by a B-step.

    Iterating over it does the search, and yields the B-step at each new set of rows, the best set
    last. `result` then holds the archetypoids and their proof.
    """

    def __init__(self, problem: Problem, fitted: Descent) -> None:
        self._fitted, self._problem, self._data = fitted, problem, problem.data
        self._b_step, self._threshold = fitted.steps.coefficients, fitted.threshold()
        self._accuracy = Accuracy(self._threshold / 10)
        self._places = range(len(problem.fixed), problem.model.k)
        self._scores: dict[tuple[int, ...], float] = {}
        rows = self._data.farthest_rows(_MOST_ROWS_TO_TRY_ALL + 1).index[0]
        self._all_rows = rows if len(rows) <= _MOST_ROWS_TO_TRY_ALL else None
        self.result = fitted

    def __iter__(self) -> Iterator[Solved]:
        paths, settings = [], self._fitted.settings
        for rows in self._starts():
            path = [rows]
            while len(path) < settings.max_iter:
                Z = self._points(path[-1])
                quadratic = self._b_step.solve(Z, self._accuracy)
                yield Solved(None, quadratic, Z, [], self._accuracy)
                exchanged = self._best_exchange(path[-1], quadratic.targets())
                if exchanged is None:
                    break
                path.append(exchanged)
            paths.append(path)
        path = min(paths, key=lambda path: self._score(path[-1]))

        history: tuple[Iteration, ...] = ()
        size = len(rows) * self._data.original.shape[1]
        for rows in path:
            history = extended(history, Iteration(self._score(rows), self._points(rows)), size)
        steps = Steps(self._b_step, archetype_step(self._problem, self._b_step.solver))
        steps.archetypes.work = self._fitted.steps.archetypes.work
        self.result = best = Descent.at(
            steps, settings, at_rows(self._problem, path[-1]), history=history
        )
        proof = certify_fit(steps, best.state.archetypes, settings.tol, best.threshold() / 10)
        best.state = best.state.with_proof(proof)
        yield Solved(None, proof.quadratic, best.state.Z, [], self._accuracy)

    def _starts(self) -> list[Indices]:
        """Round the archetypes to their nearest rows, their heaviest and the outermost beyond.

        A few rows say little about where good archetypoids are, so they get random starts too.
        """
        Z = self._fitted.state.Z
        heaviest = np.array([a.index[a.weights.argmax()] for a in self._fitted.state.archetypes])
        nearest = self._data.nearest_rows(Z, 1).index[:, 0]
        outermost = self._data.price(Z.mean(axis=0) - Z, 1).index[:, 0]
        starts = [nearest, heaviest, outermost]
        if self._all_rows is not None:
            rng = np.random.default_rng(0)
            starts += [
                np.resize(rng.permutation(self._all_rows), len(Z)) for _ in range(_RANDOM_STARTS)
            ]
        return starts

    def _points(self, rows: Indices) -> Floats:
        return self._problem.fixed.value(self._data.rows(rows).dense())

    def _score(self, rows: Indices) -> float:
        key = tuple(sorted(rows[self._places.start :].tolist()))
        if key not in self._scores:
            Z = self._points(rows)
            self._scores[key] = self._b_step.solve(Z, self._accuracy).value(Z)
        return self._scores[key]

    def _best_exchange(self, rows: Indices, targets: Floats) -> Indices | None:
        """Give each place in turn its best row; return None if nothing changed."""
        best = rows
        for place, candidates in zip(self._places, self._candidates(rows, targets), strict=True):
            current = best
            for row in candidates:
                trial = current.copy()
                trial[place] = row
                if self._score(trial) < self._score(best) - self._threshold / 2:
                    best = trial
        return None if best is rows else best

    def _candidates(self, rows: Indices, targets: Floats) -> list[Indices]:
        data, Z = self._data, self._points(rows)
        if self._all_rows is not None:
            return [self._all_rows] * len(self._places)
        worst = data.worst_rows(self._b_step.key, Z, _SHORT_LIST).index[0]
        lists = (
            data.nearest_rows(targets, 2 * _SHORT_LIST).index,
            data.price(Z.mean(axis=0) - targets, _SHORT_LIST).index,
            data.price(Z - targets, _SHORT_LIST).index,
        )
        return [np.unique([*worst, *(r for each in lists for r in each[p])]) for p in self._places]
