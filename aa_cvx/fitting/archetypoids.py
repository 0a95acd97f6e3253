"""Archetypoids: archetypes that are actual rows, found by swaps from a finished fit."""

from collections.abc import Iterator

import numpy as np

from aa_cvx.fitting.certificate import ASteps, FitCertificate
from aa_cvx.fitting.loop import Run
from aa_cvx.qp.checks import Floats, Indices

# Up to this many rows, every row is tried in every place. Beyond, each place has a short list.
_MOST_ROWS_TO_TRY_ALL = 60
_SHORT_LIST = 6
_RANDOM_STARTS = 5


class Swaps:
    """Swaps one row at a time while that lowers the objective, each trial scored by a B-step.

    Iterating over it does the search. `run` then holds the archetypoids and their certificate.
    """

    def __init__(self, fitted: Run) -> None:
        self._fitted, self._data, self._model = fitted, fitted.data, fitted.model
        self._places = range(len(self._model.fixed), fitted.settings.k)
        self._scores: dict[tuple[int, ...], float] = {}
        rows = self._data.farthest_rows(_MOST_ROWS_TO_TRY_ALL + 1).index[0]
        self._all_rows = rows if len(rows) <= _MOST_ROWS_TO_TRY_ALL else None
        self.run = fitted

    def __iter__(self) -> Iterator[Run]:
        paths = []
        for rows in self._starts():
            path = [rows]
            while len(path) < self._fitted.settings.max_iter:
                swapped = self._best_swap(path[-1])
                if swapped is None:
                    break
                path.append(swapped)
                yield self._fitted
            paths.append(path)
        self._finish(min(paths, key=lambda path: self._score(path[-1])))

    def _starts(self) -> list[Indices]:
        """Round the archetypes to their nearest rows, their heaviest and the outermost beyond.

        A few rows say little about where good archetypoids are, so they get random starts too.
        """
        Z = self._fitted.archetypes
        heaviest = np.array([a.index[a.weights.argmax()] for a in self._fitted.sets])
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
        points = np.array(self._data.rows(rows).dense())
        points[: len(self._model.fixed)] = self._model.fixed
        return points

    def _score(self, rows: Indices) -> float:
        key = tuple(sorted(rows[self._places.start :].tolist()))
        if key not in self._scores:
            run, Z = self._fitted, self._points(rows)
            self._scores[key] = run.objective_at(Z, run.b_step(Z, run.threshold() / 10), Z)
        return self._scores[key]

    def _best_swap(self, rows: Indices) -> Indices | None:
        """Give each place in turn its best row; return None if nothing changed."""
        best = rows
        for place, candidates in zip(self._places, self._candidates(rows), strict=True):
            current = best
            for row in candidates:
                trial = current.copy()
                trial[place] = row
                if self._score(trial) < self._score(best) - self._fitted.threshold() / 2:
                    best = trial
        return None if best is rows else best

    def _candidates(self, rows: Indices) -> list[Indices]:
        run, data, Z = self._fitted, self._data, self._points(rows)
        if self._all_rows is not None:
            return [self._all_rows] * len(self._places)
        sums = run.b_step(Z, run.threshold() / 10)
        targets = ASteps(Z, sums.moments, sums.usage + run.penalty).targets
        worst = data.worst_rows(run.key, Z, _SHORT_LIST).index[0]
        lists = (
            data.nearest_rows(targets, 2 * _SHORT_LIST).index,
            data.price(Z.mean(axis=0) - targets, _SHORT_LIST).index,
            data.price(Z - targets, _SHORT_LIST).index,
        )
        return [np.unique([*worst, *(r for each in lists for r in each[p])]) for p in self._places]

    def _finish(self, path: list[Indices]) -> None:
        """Certify that, with the coefficients fixed, no other row would do better in any place."""
        fitted, data = self._fitted, self._data
        self.run = run = Run(data, self._model, fitted.hull.at_rows(path[-1]))
        run.key, run.b_step_work, run.hull.work = fitted.key, fitted.b_step_work, fitted.hull.work
        for rows in path:
            run.objective = self._score(rows)
            run.history.record(run.objective, self._points(rows))
        Z = run.archetypes
        run.audited_sums = sums = run.b_step(Z, run.threshold() / 10, audit=True)
        objective = run.objective_at(Z, sums, Z)
        steps = ASteps(Z, sums.moments, sums.usage + run.penalty)
        gains = steps.gains(data.rows(data.nearest_rows(steps.targets, 1).index[:, 0]).dense())
        gains[: len(self._model.fixed)] = 0
        run.certificate = FitCertificate(
            objective=objective,
            b_gap=sums.gap,
            a_gaps=np.maximum(gains, 0),
            threshold=run.threshold(objective=objective),
            infeasibility=sums.infeasibility,
        )
