"""Missing values: the hull's gaps are filled from the fit, which is then made again, in rounds."""

import numpy as np

from aa_cvx._util.checks import EPSILON
from aa_cvx.backends.interface import InPlaceBackend
from aa_cvx.fitting.descent import Descent
from aa_cvx.search.race import FINE, Race
from aa_cvx.steps.hull.archetype import points_of
from aa_cvx.steps.hull.working_sets import mix_of

# The rounds end when no archetype would move by this share of the residuals' size, or after so
# many. Where rounds cost little, they go on until the gaps hold the fit's own values to the digits
# that `verify` asks for. It then needs nothing but the archetypes.
_SETTLED, _REPRODUCIBLE = (1e-2, 30), (3e-7, 300)
_MOST_CHEAP_VALUES, _TOLERANCE_OF_VERIFY = 100_000, 1e-6


def refill_in_rounds(race: Race) -> None:
    """Fill the hull's gaps from the leader and descend again, until that changes little."""
    if race.whole.data.gaps is None:
        return
    if race.level is not race.whole:
        race.move_to(race.whole)
    while True:
        race.advance(race.leader, race.tolerance(FINE))
        if (descent := on_refilled(race.leader, race.tally.n_refills)) is None:
            return
        data = descent.steps.problem.local
        race.contenders[0].go_on(descent, "refill")
        race.refill(descent.steps)
        race.count(n_refills=race.tally.n_refills + 1, gap_values=data.source[data.gaps])


def on_refilled(descent: Descent, n_refills: int) -> Descent | None:
    """Begin a descent from the same mixes of the refilled rows; None if the rounds are over."""
    old, state, settings = descent.steps, descent.state, descent.settings
    data, key = old.problem.local, old.coefficients.key
    is_cheap = (
        isinstance(settings.backend, InPlaceBackend) and data.source.size <= _MOST_CHEAP_VALUES
    )
    share, most = _REPRODUCIBLE if is_cheap and settings.tol <= _TOLERANCE_OF_VERIFY else _SETTLED
    if data.gaps is None or n_refills >= most:
        return None
    descent.b_step(descent.threshold() / 10)
    refilled = data.refilled(old.problem.gap_values(key, data.units.restore(state.Z)))
    steps = old.on(refilled, key=key)
    mixes = [mix_of(steps.problem, a.index, a.weights) for a in state.archetypes]
    moves = np.linalg.norm(points_of(mixes) - state.Z, axis=1)[len(old.problem.fixed) :]
    if moves.max(initial=0) <= share * abs(state.objective - state.penalty) ** 0.5 + 64 * EPSILON:
        return None
    refilled.weights(key, len(mixes))[:] = data.weights(key, len(mixes))
    return Descent.at(steps, settings, mixes)
