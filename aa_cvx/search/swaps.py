"""New starts next to good fits: an archetype is taken out, and put where the fit is poor."""

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.data import LocalData
from aa_cvx.data.sampling import draw_indices
from aa_cvx.fitting.descent import Descent
from aa_cvx.fitting.look_ahead import iteration_time
from aa_cvx.qp.certificate import row_sums, squared_lengths
from aa_cvx.qp.gram import GramQP
from aa_cvx.search.optima import Contender
from aa_cvx.search.race import FAIR, Race
from aa_cvx.search.starts import AGREEING_STARTS
from aa_cvx.steps.choice import Steps
from aa_cvx.steps.hull.archetype import points_of
from aa_cvx.steps.hull.working_sets import at_rows
from aa_cvx.steps.quadratic import Quadratic

# From so many archetypes on, several move in one swap.
MANY = 16
_CANDIDATES = 16  # At first, so many rows compete for each place.
_CHANCE = 0.3  # At first, the spread of the random factor on the cost of taking an archetype out.
# The way to a better fit often leads over a worse one. So a descent goes on if it may come within
# a margin of the best fit, which is this share of the objective, and less for many archetypes.
_MARGIN = 0.025
# Each swap from a fit counts against it like this share of the margin, and descents pause once an
# iteration gains that share.
_WEAR, _PAUSE = 0.1, 0.05
_RETURNING_SHARE = 0.4
_MOST_FAILURES, _FEWEST_SWAPS, _MOST_SWAPS = 60, 8, 100
_SWAPS_TIME = 300_000  # For one iteration of them all, in the units of `iteration_time`.


def try_swaps(race: Race) -> None:
    """Descend from the best fits with some archetypes moved, again and again while that gains."""
    swaps, margin = Swaps(race), _MARGIN * _weight_of_one(race)

    def worn(contender: Contender) -> float:
        return contender.objective + abs(contender.objective) * contender.n_swaps * _WEAR * margin

    while wants_a_swap(race):
        tally, leader, origin = race.tally, race.contenders[0], min(race.contenders, key=worn)
        rng, hits = np.random.default_rng([race.seed, 1, tally.n_swaps]), leader.hits
        descent = swaps.drawn(origin.descent, tally.n_failures, rng)
        race.enter(Contender(descent, kind="swap", earlier=origin.legs), margin, _PAUSE * margin)
        origin.n_swaps += 1
        best = race.contenders[0]
        if leader.objective - best.objective > race.tolerance(FAIR) * abs(leader.objective):
            race.count(n_failures=0, n_returns=0)
        else:
            n_returns = tally.n_returns + (best.hits > hits)
            race.count(n_failures=tally.n_failures + 1, n_returns=n_returns)
        race.count(n_swaps=tally.n_swaps + 1)


def wants_a_swap(race: Race) -> bool:
    """Say whether to try another swap."""
    tally, k = race.tally, race.steps.problem.n_learned
    paid = _SWAPS_TIME / iteration_time(*race.level.data.shape, k)
    is_affordable = tally.n_swaps < min(max(paid, _FEWEST_SWAPS), _MOST_SWAPS)
    return is_affordable and tally.n_failures < _patience(race) and not race.is_hopeless


def _patience(race: Race) -> int:
    """Return how many swaps in a row may fail: only k, if all ways seem to lead to the best fit."""
    tally, k = race.tally, race.steps.problem.n_learned
    is_confirmed = tally.n_agreeing > 1 and race.contenders[0].hits >= AGREEING_STARTS
    starts_agree = is_confirmed and tally.n_failures == tally.n_swaps
    swaps_return = tally.n_returns >= _RETURNING_SHARE * tally.n_failures
    return k if starts_agree or swaps_return else max(k, min(k * (k - 1), _MOST_FAILURES))


def _weight_of_one(race: Race) -> float:
    """Return how much one archetype matters: 1 for up to twelve, and then in proportion to 1/k."""
    return min(12 / race.steps.problem.n_learned, 1)


class Swaps:
    """Draws swaps on a race's present level.

    As for the starts, the rows are ordered by their values, so that shuffling changes nothing.
    """

    def __init__(self, race: Race) -> None:
        data, direction = race.level.data, race.level.data.generic_direction()
        assert isinstance(data, LocalData)
        self._race, self._data = race, data
        self._order = np.argsort(data.join(lambda block: block.rows().dot(direction)))
        self._norms = data.join(lambda block: block.rows().squared_norms())
        self._shares = data.shares_of(np.arange(data.shape[0]))

    def drawn(self, fit: Descent, n_failures: int, rng: np.random.Generator) -> Descent:
        """Begin a descent at a fit with some archetypes moved, and with its coefficients.

        What has failed would mostly fail again. So the more swaps in a row have failed, the fewer
        archetypes move, and the more is left to chance.
        """
        quadratic = fit.b_step(fit.threshold())  # Its last one was at a look-ahead.
        steps, archetypes = self._race.new_steps(), list(fit.state.archetypes)
        k = steps.problem.n_learned
        laps = n_failures / k
        n_moves = max(2 * k // MANY // 2 ** (n_failures // 2), 1)
        n_candidates = max(int(_CANDIDATES / (1 + 8 * laps)), 1)  # Two, after nearly one lap.
        factors = rng.lognormal(0, _CHANCE * (_weight_of_one(self._race) + laps), len(archetypes))
        entering = at_rows(steps.problem, self._entering(quadratic, n_moves, n_candidates, rng))
        leaving = _leaving(steps, quadratic, points_of(entering), factors)
        for place, archetype in zip(leaving, entering, strict=True):
            archetypes[place] = archetype
        W = self._data.weights(steps.coefficients.key, len(archetypes))
        W[:] = self._data.weights(quadratic.key, len(archetypes))
        return self._race.begin(steps, archetypes)

    def _entering(
        self, quadratic: Quadratic, count: int, n_candidates: int, rng: np.random.Generator
    ) -> Indices:
        """Draw rows by their losses, and choose those that would help most as further archetypes.

        A row x with the mix p gains at least what it can on the segment from p to a candidate c.
        Each row counts for one of the chosen only, so they come to lie far apart.
        """
        data, loss, Z = self._data, self._race.steps.problem.loss, quadratic.origin
        W, squares = (
            data.weights(quadratic.key, len(Z)),
            data.row_errors(quadratic.key, Z, np.asarray),
        )
        shares = self._shares * loss.weight(squares) if loss else self._shares
        drawn = draw_indices((shares * squares)[self._order], count * n_candidates, rng)
        p_p = row_sums(W @ (Z @ Z.T) * W)[:, None]
        r_p = ((self._norms - squares)[:, None] - p_p) / 2  # With the residual r = x − p.

        def gains_of(C: Floats) -> Floats:
            p_c = W @ (Z @ C.T)
            along = data.join(lambda block: block.rows().dot(C)) - p_c - r_p  # r·(c − p)
            lengths = squared_lengths(C) - 2 * p_c + p_p  # ‖c − p‖²
            fractions = np.clip(along / np.maximum(lengths, 1e-300), 0, 1)
            return fractions * (2 * along - fractions * lengths)

        chosen, gained = [], np.zeros((len(W), 1))
        for candidates in self._order[drawn].reshape(count, -1):
            gains = np.maximum(gains_of(data.rows(candidates).dense()), gained)
            best = (shares @ gains).argmax()
            chosen.append(candidates[best])
            gained = gains[:, [best]]
        return np.array(chosen)


def _leaving(steps: Steps, quadratic: Quadratic, entering: Floats, factors: Floats) -> list[int]:
    """Choose as many archetypes as enter: those that a mix of the others could replace best.

    Each one's cost is multiplied by its factor.
    """
    k, points = len(quadratic.origin), np.concatenate([quadratic.origin, entering])
    gram, linear = points @ points.T, quadratic.targets() @ points.T
    factors = factors * quadratic.own_curvatures
    leaving: list[int] = []

    def cost_of(index: int) -> float:
        others = np.delete(np.arange(len(points)), [index, *leaving])
        qp = GramQP(gram[others[:, None], others], linear[index, others][None])
        weights = np.zeros((1, len(others)))
        steps.solver.improve(qp, weights, 1e-3 * abs(quadratic.sums.loss))
        return factors[index] * (
            qp.values(weights)[0] - gram[index, index] + 2 * linear[index, index]
        )

    # Costs only rise as others leave, so just the least one has to be brought up to date.
    costs = {index: (cost_of(index), 0) for index in range(len(steps.problem.fixed), k)}
    while len(leaving) < len(entering):
        cheapest = min(costs, key=costs.__getitem__)
        if costs[cheapest][1] < len(leaving):
            costs[cheapest] = cost_of(cheapest), len(leaving)
        else:
            leaving.append(cheapest)
            del costs[cheapest]
    return leaving
