"""First archetypes: k rows of a small data set."""

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.backends import Backend
from aa_cvx.backends.refine import improve
from aa_cvx.data import LocalData
from aa_cvx.data.sampling import draw_indices, systematic_sample
from aa_cvx.model.problem import Problem

_POOL_ROWS = 256
_POOL_ROWS_FOR_EACH_ARCHETYPE = 8
_ROUGH_GAP = 1e-3
_NO_DISTANCE = 1e-12
_ORDINARY_SHARE = 0.9


class Starts:
    """Draws starts for a problem from `data`, which is its data or a subsample of it.

    The rows are put in order along one direction, by their values alone. So shuffling them, or
    repeating a row instead of weighting it, gives the same start.
    """

    def __init__(self, data: LocalData, problem: Problem, backend: Backend) -> None:
        self._k, self._problem, self._backend = problem.n_learned, problem, backend
        self._rows = data.all_rows()
        self._norms = self._rows.squared_norms()
        self._shares = np.ones(data.shape[0]) if data.shares is None else data.shares
        order = np.argsort(self._rows.dot(problem.data.generic_direction()))
        self._order = order[self._shares[order] > 0]

    def draw(self, name: str, rng: np.random.Generator) -> Indices:
        """Return the positions of k rows; those in the places of fixed archetypes mean nothing."""
        methods = {"aa++": self._aa_plus_plus, "furthest-sum": self._furthest_sum}
        rows = methods.get(name, self._random)(rng)
        return np.concatenate([np.full(len(self._problem.fixed), rows[0]), rows])

    def _aa_plus_plus(self, rng: np.random.Generator) -> Indices:
        """Draw each row in proportion to its squared distance from the hull of those before.

        This is AA++ (Mair and Sjölund). Each draw needs a B-step, so it uses a pool of rows.
        """
        pool, shares = self._order, self._shares[self._order]
        size = max(_POOL_ROWS, _POOL_ROWS_FOR_EACH_ARCHETYPE * self._k)
        offset = rng.random()
        if len(pool) > size:
            # Rows enter the pool by their part in the variance too, so a few far ones are in it.
            importance = 1 + self._norms[pool] / (shares @ self._norms[pool] / shares.sum() or 1.0)
            drawn, counts = systematic_sample(shares * importance, size, offset)
            pool, shares = pool[drawn], counts / importance[drawn]
        rows, norms = self._rows.take(pool), self._norms[pool]
        chosen = [] if len(self._problem.fixed) else [draw_index(shares, rng)]
        weights = np.zeros((len(pool), 0))
        while len(chosen) < self._k:
            drawn_points = rows.take(np.array(chosen, dtype=np.intp)).dense()
            points = np.concatenate([self._problem.fixed.points, drawn_points])
            qp = rows.as_targets(points, points @ points.T)
            weights = np.hstack([weights, np.zeros((len(pool), len(points) - weights.shape[1]))])
            improve(self._backend, qp, weights, _ROUGH_GAP)
            distances = norms + qp.values(weights)
            if distances.max() <= _NO_DISTANCE:  # The hull holds every row: spread the rest out.
                distances = norms + (qp.gram.diagonal() - 2 * qp.linear).min(axis=1)
            if self._problem.loss:  # A loss that plays outliers down must not start from them.
                distances = np.minimum(distances, np.quantile(distances, _ORDINARY_SHARE))
            odds = shares * np.where(distances > _NO_DISTANCE, distances, 0)
            chosen.append(draw_index(odds if odds.any() else shares, rng))
        return pool[chosen]

    def _furthest_sum(self, rng: np.random.Generator) -> Indices:
        """Add the row with the largest sum of distances to those chosen (Mørup and Hansen).

        The first row is random, so it is replaced in the end.
        """
        chosen = [self._order[draw_index(self._shares[self._order], rng)]]
        distances = [self._distances_to(chosen[0])]
        for step in range(self._k):
            if step == self._k - 1 and step > 0:
                del chosen[0], distances[0]
            is_new = np.min(distances, axis=0) ** 2 > _NO_DISTANCE
            chosen.append(self._order[(np.sum(distances, axis=0) * is_new).argmax()])
            distances.append(self._distances_to(chosen[-1]))
        return np.array(chosen[-self._k :])

    def _random(self, rng: np.random.Generator) -> Indices:
        """Draw rows by weight, different ones while there are any."""
        chosen, is_new = [], np.ones(len(self._order), dtype=bool)
        for _ in range(self._k):
            shares = self._shares[self._order] * (is_new if is_new.any() else 1)
            chosen.append(self._order[draw_index(shares, rng)])
            is_new &= self._distances_to(chosen[-1]) ** 2 > _NO_DISTANCE
        return np.array(chosen)

    def _distances_to(self, row: int) -> Floats:
        point = self._rows.take(np.array([row]))
        squares = self._norms + self._norms[row] - 2 * self._rows.dot(point.dense()[0])
        return np.sqrt(np.maximum(squares[self._order], 0))


def draw_index(shares: Floats, rng: np.random.Generator) -> int:
    """Draw one position in proportion to the shares."""
    return int(draw_indices(shares, 1, rng)[0])
