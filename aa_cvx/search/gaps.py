"""Missing values: the hull's gaps are filled from the fit, which is then made again, in rounds."""

from dataclasses import replace

import numpy as np

from aa_cvx._util.checks import EPSILON
from aa_cvx.backends.interface import InPlaceBackend
from aa_cvx.fitting.loop import Descent
from aa_cvx.fitting.state import State
from aa_cvx.model.steps.archetype import points_of

# The rounds end when no archetype would move by this share of the residuals' size, or after so
# many. Where rounds cost little, they go on until the gaps hold the fit's own values to the digits
# that `verify` asks for. It then needs nothing but the archetypes.
_SETTLED, _REPRODUCIBLE = (1e-2, 30), (3e-7, 300)
_MOST_CHEAP_VALUES, _TOLERANCE_OF_VERIFY = 100_000, 1e-6


def on_refilled(descent: Descent, n_refills: int) -> Descent | None:
    """Begin a descent from the same mixes of the refilled rows; None if the rounds are over."""
    old, state, data = descent.solver, descent.state, descent.solver.problem.local
    is_cheap = isinstance(old.backend, InPlaceBackend) and data.source.size <= _MOST_CHEAP_VALUES
    is_tight = descent.settings.tol <= _TOLERANCE_OF_VERIFY
    share, most = _REPRODUCIBLE if is_cheap and is_tight else _SETTLED
    if data.gaps is None or n_refills >= most:
        return None
    old.b_step(state.Z, descent.threshold(state) / 10)
    refilled = data.refilled(data.fitted_gaps(old.key, data.units.restore(state.Z)))
    solver = replace(old, problem=replace(old.problem, data=refilled))
    mixes = [solver.mix_of(a.index, a.weights) for a in state.archetypes]
    moves = np.linalg.norm(points_of(mixes) - state.Z, axis=1)[len(old.problem.fixed) :]
    if moves.max(initial=0) <= share * abs(state.objective - state.penalty) ** 0.5 + 64 * EPSILON:
        return None
    refilled.weights(solver.key, len(mixes))[:] = data.weights(old.key, len(mixes))
    return Descent(solver, descent.settings, State.at(solver.under_terms(mixes)))
