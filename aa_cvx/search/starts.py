"""Where descents begin, and how many do. A drawn start is k rows of a small data set."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.data.sampling import draw_indices, systematic_sample
from aa_cvx.fitting.descent import Descent
from aa_cvx.fitting.look_ahead import iteration_time
from aa_cvx.search.race import MOST_CONTENDERS, Race
from aa_cvx.steps.choice import Steps
from aa_cvx.steps.hull.archetype import Archetype, points_of
from aa_cvx.steps.hull.working_sets import at_rows

_POOL_ROWS = 256
_POOL_ROWS_FOR_EACH_ARCHETYPE = 8
_CHOSEN_FOR_EACH_DRAW = 8
_ROUGH_GAP = 1e-3
_NO_DISTANCE = 1e-12
_ORDINARY_SHARE = 0.9
# Starts agree once this many have come to the best place; on a subsample it takes one more.
AGREEING_STARTS = 3
# There are more optima for more archetypes. On a subsample starts are cheap, and chance is at play.
_STARTS_FOR_EACH_ARCHETYPE, _MOST_STARTS_ON_ALL_ROWS = 3, 12
# Among many archetypes, every start has some that are badly placed, and swaps gain more.
_ARCHETYPES_IN_ALL_STARTS = 72
_STARTS_TIME = 20_000  # For one iteration of them all, in the units of `iteration_time`.


def wants_a_start(race: Race) -> bool:
    """Say whether to draw another start: as many as were asked for, or else until they agree."""
    tally, k, is_sampled = race.tally, race.steps.problem.n_learned, bool(race.sizes)
    if race.is_hopeless:
        return False
    if race.settings.n_init:
        return tally.n_starts < race.settings.n_init
    if tally.n_agreeing >= AGREEING_STARTS + is_sampled:
        return False
    usual = max(min(_MOST_STARTS_ON_ALL_ROWS, _ARCHETYPES_IN_ALL_STARTS // k), 1)
    if not is_sampled:
        return tally.n_starts < min(_STARTS_FOR_EACH_ARCHETYPE * k, usual)
    paid = max(usual, int(_STARTS_TIME / iteration_time(*race.level.data.shape, k)))
    return tally.n_starts < min(paid, MOST_CONTENDERS)


def only_start(race: Race) -> Descent:
    """Begin the one descent of a fit that has no search."""
    if race.draws:
        return Starts(race).drawn(race.rng)
    steps, init = race.new_steps(), race.settings.init
    problem = steps.problem
    if isinstance(init, str):  # There are no more distinct rows than archetypes, or all are fixed.
        return race.begin(steps, at_rows(problem, np.resize(race.distinct, problem.model.k)[::-1]))
    # A given start may lie outside the hull, so it is where the first B-step is taken.
    start = problem.fixed.value(problem.data.units.normalize(init))
    nearest = steps.archetypes.nearest_to(start)
    descent = race.begin(steps, nearest)
    start = problem.within_domain(start, problem.fixed.value(points_of(nearest)))
    descent.state = replace(descent.state, Z=start)
    return descent


def in_best_order(
    steps: Steps, start: Sequence[Archetype], W: Floats | None = None
) -> list[Archetype]:
    """Exchange archetypes while that lowers the rules' violation, or else their penalty.

    Rules tell the archetypes apart by position. Those on the coefficients count if the start's
    coefficients W are given.
    """
    if not steps.order_matters:
        return list(start)
    on_archetypes = steps.archetypes.cost_of_orders(points_of(start))

    def unsuitability(order: list[int]) -> tuple[float, float]:
        cost = on_archetypes(order)
        if W is not None:
            cost = cost + steps.coefficients.cost_of(W[:, order])
        penalty, violation = cost.round(9)
        return violation, penalty

    best, before = list(range(len(start))), None
    score = unsuitability(best)
    while before is not best:
        before = best
        for i, j in combinations(range(len(steps.problem.fixed), len(best)), 2):
            trial = list(best)
            trial[i], trial[j] = best[j], best[i]
            if (new := unsuitability(trial)) < score:
                best, score = trial, new
    return [start[archetype] for archetype in best]


class Starts:
    """Draws starts for a race from its smallest subsample, or from all rows of a small table.

    The rows are put in order along one direction, by their values alone. So shuffling them, or
    repeating a row instead of weighting it, gives the same start.
    """

    def __init__(self, race: Race) -> None:
        self._race, self._problem, self._level = race, race.steps.problem, race.level
        if not (race.sizes and race.level.index is not None):
            size = [*race.subsamples.sizes, race.whole.size][0]
            self._level = race.subsamples.level(size, race.tally.needed_rows)
        data, self._k = self._level.local, self._problem.n_learned
        self._rows = data.all_rows()
        self._norms = self._rows.squared_norms()
        self._shares = np.ones(data.shape[0]) if data.shares is None else data.shares
        self._heights = self._rows.dot(self._problem.data.generic_direction())
        order = np.argsort(self._heights)
        self._order = order[self._shares[order] > 0]

    def drawn(self, rng: np.random.Generator) -> Descent:
        """Begin a descent at k rows, drawn as ``init`` says."""
        race, methods = self._race, {"aa++": self._aa_plus_plus, "furthest-sum": self._furthest_sum}
        rows = methods.get(str(race.settings.init), self._random)(rng)
        rows = np.concatenate([np.full(len(self._problem.fixed), rows[0]), rows])  # Placeholders.
        steps = race.new_steps()
        plain = at_rows(steps.problem, race.level.own(self._level.in_whole(rows)))
        return race.begin(steps, in_best_order(steps, plain))

    def _aa_plus_plus(self, rng: np.random.Generator) -> Indices:
        """Draw each row in proportion to its squared distance from the hull of those before.

        This is AA++ (Mair and Sjölund). Each draw needs a B-step, so it uses a pool of rows. Among
        many archetypes a few more change little, so later B-steps serve several draws.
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
        chosen = [] if len(self._problem.fixed) else [_draw_index(shares, rng)]
        weights = np.zeros((len(pool), 0))
        while len(chosen) < self._k:
            drawn_points = rows.take(np.array(chosen, dtype=np.intp)).dense()
            points = np.concatenate([self._problem.fixed.points, drawn_points])
            qp = rows.as_targets(points, points @ points.T)
            weights = np.hstack([weights, np.zeros((len(pool), len(points) - weights.shape[1]))])
            self._race.steps.solver.improve(qp, weights, _ROUGH_GAP)
            distances = norms + qp.values(weights)
            if distances.max() <= _NO_DISTANCE:  # The hull holds every row: spread the rest out.
                distances = norms + (qp.gram.diagonal() - 2 * qp.linear).min(axis=1)
            if self._problem.loss:  # A loss that plays outliers down must not start from them.
                distances = np.minimum(distances, np.quantile(distances, _ORDINARY_SHARE))
            odds = shares * np.where(distances > _NO_DISTANCE, distances, 0)
            count = min(1 + len(chosen) // _CHOSEN_FOR_EACH_DRAW, self._k - len(chosen))
            drawn = draw_indices(odds if odds.any() else shares, count, rng)
            chosen += {self._heights[pool[row]]: row for row in drawn}.values()  # No two alike.
        return pool[chosen]

    def _furthest_sum(self, rng: np.random.Generator) -> Indices:
        """Add the row with the largest sum of distances to those chosen (Mørup and Hansen).

        The first row is random, so it is replaced in the end.
        """
        chosen = [self._order[_draw_index(self._shares[self._order], rng)]]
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
            chosen.append(self._order[_draw_index(shares, rng)])
            is_new &= self._distances_to(chosen[-1]) ** 2 > _NO_DISTANCE
        return np.array(chosen)

    def _distances_to(self, row: int) -> Floats:
        point = self._rows.take(np.array([row]))
        squares = self._norms + self._norms[row] - 2 * self._rows.dot(point.dense()[0])
        return np.sqrt(np.maximum(squares[self._order], 0))


def _draw_index(shares: Floats, rng: np.random.Generator) -> int:
    """Draw one position in proportion to the shares."""
    return int(draw_indices(shares, 1, rng)[0])
