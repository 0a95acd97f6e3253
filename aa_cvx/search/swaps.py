"""A new start next to a good fit: one archetype is taken out, and put where the fit is poor."""

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.data import LocalData
from aa_cvx.data.sampling import draw_indices
from aa_cvx.fitting.descent import Descent
from aa_cvx.search.optima import Contender
from aa_cvx.search.race import FAIR, Race
from aa_cvx.search.starts import AGREEING_STARTS
from aa_cvx.steps.choice import Steps
from aa_cvx.steps.hull.archetype import Archetype
from aa_cvx.steps.hull.working_sets import at_rows

# How many rows compete for a place in the first lap, and in later ones.
_FIRST_CANDIDATES, _LATER_CANDIDATES = 16, 2
# The swaps end when each archetype has been moved in vain so often. Once is enough if the starts
# agreed, if this share of the swaps lead back, and on the larger subsample, where they are dear.
_LAPS, _RETURNING_SHARE = 3, 0.4
_MOST_FAILURES, _MOST_SWAPS = 36, 72


def try_swaps(race: Race) -> None:
    """Descend from the best fit with one archetype moved, again and again while that gains."""
    leader = None
    while wants_a_swap(race):
        tally, steps = race.tally, race.new_steps()
        if leader is not race.contenders[0]:  # Its last B-step was at a look-ahead.
            leader = race.contenders[0]
            race.leader.b_step(race.leader.threshold())
        rng, hits = np.random.default_rng([race.seed, 1, tally.n_swaps]), leader.hits
        descent = race.begin(steps, _swapped(race.leader, tally.n_failures, steps, rng))
        race.enter(Contender(descent, kind="swap", earlier=leader.legs), luck=0.0)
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
    agreed = tally.n_agreeing >= AGREEING_STARTS and tally.n_failures == tally.n_swaps
    agreed = agreed or tally.n_returns >= _RETURNING_SHARE * tally.n_failures
    is_dear = bool(race.sizes) and race.level.size > race.sizes[0]
    patience = k if agreed or is_dear else min(k * min(max(k - 1, 1), _LAPS), _MOST_FAILURES)
    return tally.n_failures < patience and tally.n_swaps < _MOST_SWAPS and not race.is_hopeless


def _swapped(best: Descent, turn: int, steps: Steps, rng: np.random.Generator) -> list[Archetype]:
    """Return the archetypes of a swap, and leave `steps` the coefficients to start from.

    The learned archetypes leave in turn, the least used first. Some rows are drawn by their losses,
    and the one enters in whose direction the residuals of all rows reach farthest. A failed swap
    would mostly fail again, so later laps leave more to chance.
    """
    problem, Z, key = steps.problem, best.state.Z, steps.coefficients.key
    data, n_fixed = problem.data, len(problem.fixed)
    assert isinstance(data, LocalData)
    W, shares = (
        data.weights(best.steps.coefficients.key, len(Z)),
        data.shares_of(np.arange(data.shape[0])),
    )
    data.weights(key, len(Z))[:] = W
    order = n_fixed + np.argsort(shares @ W[:, n_fixed:], kind="stable")
    laps, place = divmod(turn, len(order))

    squares = data.row_errors(key, Z, np.asarray)
    if problem.loss:
        shares = shares * problem.loss.weight(squares)
    # As for the starts, the rows are ordered by their values, so that shuffling changes nothing.
    direction = problem.data.generic_direction()
    rows = np.argsort(data.join(lambda block: block.rows().dot(direction)))
    count = _LATER_CANDIDATES if laps else _FIRST_CANDIDATES
    drawn = rows[draw_indices((shares * squares)[rows], count, rng)]
    entering = drawn[[_reaches(data, W, Z, shares, drawn).argmax()]]

    archetypes = list(best.state.archetypes)
    (archetypes[order[place]],) = at_rows(problem, entering)
    return archetypes


def _reaches(data: LocalData, W: Floats, Z: Floats, shares: Floats, rows: Indices) -> Floats:
    """Sum the squares of all residuals' positive parts along those of some rows."""
    directions = data.rows(rows).dense() - W[rows] @ Z
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
    along = data.join(lambda block: block.rows().dot(directions)) - W @ (Z @ directions.T)
    return shares @ np.square(np.maximum(along, 0))
