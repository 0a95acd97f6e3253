"""Where to take the next B-step. Plain alternation takes it at the archetypes, and crawls."""

import math
from dataclasses import dataclass, replace

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.backends.interface import InPlaceBackend
from aa_cvx.data.sampling import spread_rows
from aa_cvx.fitting.loop import Iterate, Iterating
from aa_cvx.fitting.newton import NewtonModel
from aa_cvx.fitting.state import State
from aa_cvx.qp.certificate import row_sums, squared_lengths
from aa_cvx.steps.choice import Steps
from aa_cvx.steps.interfaces import Accuracy
from aa_cvx.steps.quadratic import Quadratic

# The curvature is estimated from at least so many rows, and from more while their number times the
# variables' is within a budget. Where rows can lie inside the hull, they are taken from a pool.
_SAMPLE_ROWS, _SAMPLE_BUDGET, _POOL_ROWS = 600, 15_000, 4000
_MOST_VARIABLES, _MOST_SAMPLE_VALUES = 600, 2**22
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 0.03, 1e-13, 0.5
_EASE, _STIFFEN = 10, 3
# An objective below this share of the variance means a thin cloud, whose valleys are narrow.
_THIN = 0.03
# In iterations: a Newton step of this cost is always taken, and one of that checks the end.
_FREE, _CHEAP = 0.6, 8
# Newton's method takes about so many steps, once an iteration gains less than that share.
_NEWTON_STEPS, _NEAR = 7, 2e-3
# An iteration takes about so many times longer if its steps leave the compiled solver.
_OUTSIDE_SLOWDOWN = 8
# In an answer that was not polished, a weight this small is taken for a solver's trace of a zero.
_TRACE = 1e-5


def iteration_time(n: int, d: int, k: int) -> float:
    """Estimate the microseconds of an iteration with the compiled solver; only ratios matter."""
    return 120 + 40 * k + n * k * (1.2e-4 * d + 0.012)


@dataclass(frozen=True, eq=False, slots=True)
class Ahead:
    """Where the next B-step is tried first, and what the look-ahead remembers."""

    point: Floats | None = None  # It may lie outside the hull.
    momentum_age: int = 0  # For how many iterations the momentum has been building up.
    damping: float = 0.0  # Of the Newton step; zero while momentum is in use.
    predicted_gain: float = 0.0  # Of that step.
    stiffness: float = 1.0  # Of that step; see `NewtonStep`.
    misses: int = 0  # How many Newton steps have disappointed since the last real gain.


class LookAhead:
    """Takes the iteration from a point further ahead, and again plainly if that overshoots.

    The point comes from Nesterov's momentum, or from a damped Newton step where that pays.
    """

    def __init__(self, inner: Iterate, steps: Steps) -> None:
        self._inner, self._steps, self._has_newton = inner, steps, newton_applies(steps)
        self._pool: tuple[Indices, Floats, Floats] | None = None

    def __call__(self, steps: Steps, start: State, accuracy: Accuracy) -> Iterating:
        """Take one iteration."""
        last, overshot = start.memory.get("ahead") or Ahead(), False
        if last.point is not None:
            state = yield from self._inner(steps, replace(start, Z=last.point), accuracy)
            overshot = not state.objective <= start.objective
        if last.point is None or overshot:
            state = yield from self._inner(steps, start, accuracy)

        # A narrow valley can pass for an optimum, unless a Newton step has the last word.
        cost = self._relative_cost(state)
        is_thin = state.objective < _THIN * steps.problem.data.variance
        must_forecast = cost < math.inf and (is_thin or (accuracy.is_final and cost < _CHEAP))
        is_due = must_forecast and state.has_settled(accuracy.threshold)
        if cost < math.inf and (last.damping or is_due or pays(state, accuracy.threshold, cost)):
            ahead = self._newton(last, state, accuracy.threshold, overshot)
            forecast: float | None = ahead.predicted_gain
        else:
            ahead = self._momentum(last, start, state, overshot)
            forecast = math.inf if must_forecast else None
        return replace(state, forecast=forecast, memory={**state.memory, "ahead": ahead})

    def _momentum(self, last: Ahead, start: State, state: State, overshot: bool) -> Ahead:
        age = (last.momentum_age // 3 if overshot else last.momentum_age) + 1
        if not start.history:
            return Ahead(None, age)
        point = state.Z + age / (age + 3) * (state.Z - start.Z)
        return Ahead(self._steps.problem.within_domain(point, state.Z), age)

    def _newton(self, last: Ahead, state: State, threshold: float, overshot: bool) -> Ahead:
        quadratic = state.quadratic
        assert quadratic
        damping, misses = _FIRST_DAMPING, 0
        if last.damping:
            delivered = not overshot and state.last_fall > last.predicted_gain / 4
            # Damping shortens a step only once it is as large as the step's own curvature.
            firmer = max(last.damping, last.stiffness) * (_STIFFEN if overshot else 1)
            damping = last.damping / _EASE if delivered else firmer
            misses = 0 if state.last_fall > 10 * threshold else last.misses + (not delivered)
        damping = min(max(damping, _LEAST_DAMPING), _MOST_DAMPING)
        n_fixed, rows = len(self._steps.problem.fixed), self._rows(state, quadratic)
        archetypes, limits = state.archetypes, self._steps.archetypes.limits
        assert limits is not None
        if self._steps.rules or not self._steps.solver.gives_supports:
            archetypes = tuple(replace(a, weights=_without_traces(a.weights)) for a in archetypes)
        model = NewtonModel(quadratic, archetypes, n_fixed, limits, *rows)
        step = model.step(damping)
        while step.gain <= threshold and misses < 2 and damping > _LEAST_DAMPING:
            damping = max(damping * 1e-4, _LEAST_DAMPING)  # Damping would hide a narrow valley.
            step = model.step(damping)
        point = step.point if step.gain else None
        return Ahead(point, 0, damping, step.gain, step.stiffness, misses)

    def _rows(self, state: State, quadratic: Quadratic) -> tuple[Floats, Floats, Floats, Floats]:
        """Pick the rows for the curvature. One that is inside the archetypes' hull has none."""
        problem, k = self._steps.problem, len(state.Z)
        d = problem.data.shape[1]
        count = max(_SAMPLE_ROWS, _SAMPLE_BUDGET // max(_n_variables(state), d // 2))
        if self._pool is None:
            index, counts = spread_rows(problem.data, _POOL_ROWS if k > d else count)
            self._pool = index, problem.data.rows(index).dense(), counts / counts.sum()
        index, X, shares = self._pool
        W = problem.data.coefficients_of(quadratic.key, index)
        if not self._steps.solver.gives_supports:
            W = _without_traces(W)
        if problem.loss:
            shares = shares * problem.loss.weight(squared_lengths(X - W @ quadratic.origin))
        seen = shares @ np.square(W)
        rows = np.flatnonzero(row_sums(np.sign(W)) <= d)
        if len(rows) > count:
            stride = -(-len(rows) // count)
            rows, shares = rows[::stride], shares * stride
        unseen = np.maximum(quadratic.sums.gram.diagonal() - 2 * seen, 0)
        return X[rows], W[rows], shares[rows], unseen

    def _relative_cost(self, state: State) -> float:
        """Estimate a Newton step's time over an iteration's; infinite where it does not apply."""
        problem = self._steps.problem
        (n, d), k = problem.data.shape, len(state.Z)
        if not self._has_newton:
            return math.inf
        q, rows = _n_variables(state), min(n, _SAMPLE_ROWS)
        if q > _MOST_VARIABLES or max(q, rows) * d > _MOST_SAMPLE_VALUES:
            return math.inf
        for_each_row = q * (min(k, d + 1) / 3 * (6e-3 + 1e-4 * q) + 5e-5 * d) + 0.02 * k * k
        newton = 1000 + rows * for_each_row + 0.04 * q * d
        slowdown = (
            1 if isinstance(self._steps.solver.backend, InPlaceBackend) else _OUTSIDE_SLOWDOWN
        )
        return newton / iteration_time(n, d, k) / slowdown


def newton_applies(steps: Steps) -> bool:
    """Say if both steps are nearest-point problems on polytopes, as Newton's model needs."""
    problem = steps.problem
    has_moves = problem.model.k > 1 and problem.n_learned > 0
    is_plain = not (steps.coefficients.is_ruled or problem.entry_loss)
    return has_moves and is_plain and steps.archetypes.limits is not None


def _without_traces(weights: Floats) -> Floats:
    """Guess the supports for Newton's model. The fit keeps the backend's own weights."""
    return np.where(weights > _TRACE, weights, 0.0)


def _n_variables(state: State) -> int:
    return int(sum(np.count_nonzero(archetype.weights) for archetype in state.archetypes))


def pays(state: State, threshold: float, cost: float) -> bool:
    """Say whether momentum, at its recent rate, would take longer than Newton's method."""
    if state.objective > _THIN and state.last_fall > _NEAR * state.objective:
        return False  # This far from an optimum, a long step could leave the start's basin.
    if cost < _FREE and state.last_fall > threshold:
        return True
    # Momentum often stalls for a moment, so it first gets the time that Newton's method would take.
    if state.n_iter < max(4, _NEWTON_STEPS * cost * (state.objective > _THIN)):
        return False
    span = min(1 + state.n_iter // 4, (state.n_iter - 1) // 2)
    first, middle, last = (state.history[-1 - i * span].objective for i in (2, 1, 0))
    earlier, recent = max(first - middle, 1e-300), max(middle - last, 1e-300)
    rate = max(math.log(earlier / recent) / span, 0.02)
    return math.log(recent / span / max(threshold, 1e-300)) / rate > _NEWTON_STEPS * (1 + cost)
