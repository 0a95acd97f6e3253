"""A new start next to a good fit: one archetype is taken out, and put where the fit is poor."""

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.data import LocalData
from aa_cvx.data.sampling import draw_indices
from aa_cvx.fitting.loop import Descent
from aa_cvx.model.steps.archetype import Archetype
from aa_cvx.model.steps.solver import StepSolver

# How many rows compete for a place in the first lap, and in later ones.
_FIRST_CANDIDATES, _LATER_CANDIDATES = 16, 2


def swapped(
    best: Descent, turn: int, solver: StepSolver, rng: np.random.Generator
) -> list[Archetype]:
    """Return the archetypes of a swap, and leave `solver` the coefficients to start from.

    The learned archetypes leave in turn, the least used first. Some rows are drawn by their losses,
    and the one enters in whose direction the residuals of all rows reach farthest. A failed swap
    would mostly fail again, so later laps leave more to chance.
    """
    problem, Z = solver.problem, best.state.Z
    data, n_fixed = problem.data, len(problem.fixed)
    assert isinstance(data, LocalData)
    W, shares = data.weights(best.solver.key, len(Z)), data.shares_of(np.arange(data.shape[0]))
    data.weights(solver.key, len(Z))[:] = W
    order = n_fixed + np.argsort(shares @ W[:, n_fixed:], kind="stable")
    laps, place = divmod(turn, len(order))

    squares = data.row_errors(solver.key, Z, np.asarray)
    if problem.loss:
        shares = shares * problem.loss.weight(squares)
    # As for the starts, the rows are ordered by their values, so that shuffling changes nothing.
    direction = problem.data.generic_direction()
    rows = np.argsort(data.join(lambda block: block.rows().dot(direction)))
    count = _LATER_CANDIDATES if laps else _FIRST_CANDIDATES
    drawn = rows[draw_indices((shares * squares)[rows], count, rng)]
    entering = drawn[[_reaches(data, W, Z, shares, drawn).argmax()]]

    archetypes = list(best.state.archetypes)
    (archetypes[order[place]],) = solver.at_rows(entering)
    return archetypes


def _reaches(data: LocalData, W: Floats, Z: Floats, shares: Floats, rows: Indices) -> Floats:
    """Sum the squares of all residuals' positive parts along those of some rows."""
    directions = data.rows(rows).dense() - W[rows] @ Z
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
    along = data.join(lambda block: block.rows().dot(directions)) - W @ (Z @ directions.T)
    return shares @ np.square(np.maximum(along, 0))
