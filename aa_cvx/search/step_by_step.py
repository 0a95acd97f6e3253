"""The real loop, one subproblem at a time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import count
from typing import Any

from numpy.typing import ArrayLike

from aa_cvx._util.checks import as_matrix, as_sample_weight, draw_seed
from aa_cvx.backends.registry import BackendLike
from aa_cvx.fitting.descent import Descent
from aa_cvx.fitting.settings import Settings
from aa_cvx.fitting.state import Solved
from aa_cvx.fitting.stepping import Step, as_step
from aa_cvx.model.model import Model
from aa_cvx.model.problem import Problem, data_for
from aa_cvx.search.archetypoids import Exchanges
from aa_cvx.search.race import Race
from aa_cvx.search.refills import on_refilled
from aa_cvx.search.starts import only_start


def iter_steps(
    X: ArrayLike,
    n_archetypes: int,
    *,
    alpha: float = 0.0,
    backend: BackendLike = "osqp",
    init: str | ArrayLike = "aa++",
    accelerate: bool = True,
    max_iter: int = 5000,
    tol: float = 1e-7,
    random_state: Any = None,
    sample_weight: ArrayLike | None = None,
) -> Iterator[Step]:
    """Run one start of the paper's model on all of X, pausing after each B-step and each A-step.

    `ArchetypalAnalysis.iter_steps` does the same for any model.

    Parameters
    ----------
    X : array-like of shape (n, d)
        The data, with a sample in each row.
    n_archetypes, alpha, backend, init, accelerate, max_iter, tol, random_state
        As for `ArchetypalAnalysis`.
    sample_weight : array-like of shape (n,), optional
        The rows' weights, as for `ArchetypalAnalysis.fit`.

    Returns
    -------
    iterator of Step
    """
    table = as_matrix(X, "X")
    model = Model.of(n_archetypes, table.shape[1], alpha=alpha)
    settings = Settings.of(locals() | {"n_init": 1}, model.k, table.shape[1])
    return steps_of(model, settings, table, sample_weight, random_state)


def steps_of(
    model: Model,
    settings: Settings,
    X: Any,
    sample_weight: ArrayLike | None,
    random_state: Any,
    entry_weight: ArrayLike | None = None,
) -> Iterator[Step]:
    """Check the input and choose a start at once, and then descend step by step."""
    data = data_for(model, X, as_sample_weight(sample_weight, len(X)), entry_weight)[0]
    problem, settings = Problem.of(model, data), replace(settings, n_init=1)
    race = Race(problem, settings, draw_seed(random_state))
    race.move_to(race.whole)
    return _to_the_end(problem, only_start(race))


def _to_the_end(problem: Problem, descent: Descent) -> Iterator[Step]:
    for n_refills in count():
        yield from _described(descent.run(), descent)
        if (refilled := on_refilled(descent, n_refills)) is None:
            break
        descent = refilled
    if problem.model.hull.rows_only:
        exchanges = Exchanges(problem, descent)
        yield from _described(exchanges, descent, count(descent.state.n_iter))
        descent = exchanges.result
    descent.warn_of_failures()


def _described(
    events: Iterable[Any], descent: Descent, numbers: Iterator[int] | None = None
) -> Iterator[Step]:
    """Describe the solved steps. Without `numbers`, each has the descent's own iteration."""
    steps, problem = descent.steps, descent.steps.problem
    for solved in events:
        if not isinstance(solved, Solved):
            continue
        if solved.block is None:
            W = problem.local.weights(solved.quadratic.key, problem.model.k).copy()
        if solved.block is None or solved.block.stop > len(problem.fixed):
            iteration = descent.state.n_iter if numbers is None else next(numbers)
            yield as_step(solved, steps, iteration, W)
