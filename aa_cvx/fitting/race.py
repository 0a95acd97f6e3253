"""From the data to one finished run: several starts, raced so that the losers stop early."""

from collections.abc import Callable

import numpy as np

from aa_cvx.fitting.data import Data, LocalData
from aa_cvx.fitting.hull import Hull
from aa_cvx.fitting.loop import Run
from aa_cvx.fitting.settings import Settings
from aa_cvx.fitting.starts import Starts
from aa_cvx.fitting.subsamples import Level, nested_levels
from aa_cvx.qp.checks import Floats, Indices

AUTOMATIC_STARTS = 12
# In each round, runs go on until an iteration gains less than this share of the objective.
_ROUND_TOLS = (3e-3, 3e-4, 3e-5)
# Objectives this close are a tie, which the earlier start wins, so that rounding never decides.
_TIE = 1e-6
_MOST_COEFFICIENTS_TO_RACE = 2**22


def leading_run(
    data: Data,
    settings: Settings,
    distinct: Indices,
    rng: np.random.Generator,
    on_iteration: Callable[[Run], None],
) -> Run:
    """Return the run to finish, on all the data.

    `distinct` lists k + 1 different rows, or all that there are.
    """
    if not isinstance(settings.init, str):
        return run_from(data, settings, data.units.normalize(settings.init))
    if len(distinct) <= settings.k:
        sets = Hull(data, settings.backend).at_rows(np.resize(distinct, settings.k))
        return Run(data, settings, sets)

    levels = nested_levels(data, settings.k, rng)
    level = levels[0]
    assert isinstance(level.data, LocalData)
    starts, hull = (
        Starts(level.data, settings.k, settings.backend),
        Hull(level.data, settings.backend),
    )
    runs = [
        Run(level.data, settings, hull.at_rows(starts.draw(settings.init, rng)))
        for _ in range(1 if settings.k == 1 else settings.n_init or AUTOMATIC_STARTS)
    ]
    if not settings.accelerate and len(levels) > 1:
        runs, levels = [_carry(run, level, levels[-1]) for run in runs], levels[-1:]
        level = levels[0]

    def advance(run: Run, tol: float) -> None:
        while run.n_iter < settings.max_iter and not run.has_settled(max(tol, settings.tol)):
            run.iterate()
            on_iteration(run)

    def race(runs: list[Run], tol: float, keep: int) -> list[Run]:
        for run in runs:
            advance(run, tol)
        return _best(runs, keep)

    for larger in levels[1:]:
        if level is levels[0]:
            runs = race(runs, _ROUND_TOLS[0], -(-len(runs) * 2 // 3))
        too_large = larger.data.shape[0] * settings.k > _MOST_COEFFICIENTS_TO_RACE
        runs = race(runs, _ROUND_TOLS[1], 1 if too_large else -(-len(runs) * 2 // 3))
        runs, level = [_carry(run, level, larger) for run in runs], larger
    for tol in _ROUND_TOLS[len(levels) > 1 :]:
        if len(runs) > 1:
            runs = race(runs, tol, 1 if tol == _ROUND_TOLS[-1] else -(-len(runs) // 2))
    return runs[0]


def first_run(data: LocalData, settings: Settings, rng: np.random.Generator) -> Run:
    """Begin one run on all the data."""
    if not isinstance(settings.init, str):
        return run_from(data, settings, data.units.normalize(settings.init))
    rows = Starts(data, settings.k, settings.backend).draw(settings.init, rng)
    return Run(data, settings, Hull(data, settings.backend).at_rows(rows))


def run_from(data: Data, settings: Settings, start: Floats) -> Run:
    """Begin a run at given normalised archetypes, which need not lie in the hull."""
    hull = Hull(data, settings.backend)
    outermost = data.price(-start, 1).index[:, 0]
    sets, _ = hull.project(hull.at_rows(outermost), start, np.full(len(start), 1e-13))
    return Run(data, settings, sets, first_b_step_at=start)


def _carry(run: Run, level: Level, larger: Level) -> Run:
    carried = Run(larger.data, run.settings, [level.carry(a, larger) for a in run.sets])
    carried.b_step_work, carried.hull.work = run.b_step_work, run.hull.work
    return carried


def _best(runs: list[Run], count: int) -> list[Run]:
    """Keep the lowest objectives, in the order of their starts, and free the others."""
    losers = list(runs)
    for _ in range(count):
        lowest = min(run.objective for run in losers)
        losers.remove(next(run for run in losers if run.objective <= lowest + run.threshold(_TIE)))
    for run in losers:
        run.data.forget(run.key)
    return [run for run in runs if run not in losers]
