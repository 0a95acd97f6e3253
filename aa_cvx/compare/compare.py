"""Compare backends on the steps of a real fit, or on problems of your own."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from aa_cvx._util.atomic import PathLike
from aa_cvx._util.checks import as_count, as_flag, as_matrix, as_non_negative, draw_seed
from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import parameter
from aa_cvx.backends.registry import BackendLike
from aa_cvx.compare.bench import Bench, FitTask, Settings
from aa_cvx.compare.contenders import Backends
from aa_cvx.compare.problem_set import Problem, ProblemSet
from aa_cvx.compare.recording import record
from aa_cvx.compare.result import Comparison
from aa_cvx.data.local import measure
from aa_cvx.qp import SimplexQP


def compare_backends(
    X: ArrayLike,
    n_archetypes: int,
    backends: Backends = None,
    *,
    alpha: float = 0.0,
    standardize: bool = False,
    max_rows: int | None = 1000,
    fits: bool | Literal["auto"] = "auto",
    scaling: bool = True,
    accuracies: float | Sequence[float] = Settings.accuracies,
    repeats: int = Settings.repeats,
    time_limit: float = Settings.time_limit,
    warm: bool = Settings.warm,
    reference: BackendLike = Settings.reference,
    n_jobs: int = Settings.n_jobs,
    isolate: bool = Settings.isolate,
    random_state: Any = 0,
    verbose: bool = Settings.verbose,
) -> Comparison:
    """Give every backend the same steps of a real fit, and certify their raw answers.

    An early, a middle and a late iteration each give a B-step, a whole A-step and that A-step on
    its working set. An answer is certified when its relative gap (g·w − min g) / scale and its
    infeasibility are both within the accuracy, and it is a near miss within ten times that. The
    backends are ranked at each accuracy. One that raises, hangs, crashes or returns nonsense gets
    failed rows, and the others go on.

    Parameters
    ----------
    X : array-like of shape (n, d)
        The data, with a sample in each row.
    n_archetypes : int
        The number k of archetypes.
    backends : list or dict, optional
        Names, `Backend` objects or functions; a dict's keys are their labels. By default, all of
        `available_backends`, including those you registered.
    alpha, standardize
        As for `ArchetypalAnalysis`. Gaps and distances are in standardised units if it is set.
    max_rows : int or None
        A longer table is sampled down to this many rows, and the summary says so. Dense solvers
        need n² memory for a whole A-step. None keeps all rows.
    fits : bool or "auto"
        Also run two whole fits with each backend from one shared start, an assisted one with
        ``backend_only=True`` and one with ``raw=True``. "auto" skips a backend if at least half of
        its raw answers were neither certified nor near misses, and ends a raw fit after 50
        iterations. True does neither.
    scaling : bool
        Also time both steps on n/27, n/9, n/3 and n rows, at the middle accuracy.
    accuracies : sequence of float
        Each problem is solved once for each of these limits.
    repeats : int
        The timed runs after a warm-up. They end early once they have taken 0.1 s.
    time_limit : float
        Seconds for one solve; each whole fit gets six times as long. Imports and Numba's compiling
        do not count. It takes the place of the caps on iterations that aa_cvx would otherwise set.
    warm : bool
        Also solve each problem from the answer to the same step of the iteration before. These
        runs are `Comparison.warm`, and play no part in the ranking.
    reference : str, Backend or callable
        The solver whose polished answers the others are measured against.
    n_jobs : int
        How many backends run side by side, at most one on each core. 1 gives the steadiest times.
    isolate : bool
        Run the backends in worker processes. With False a debugger can reach them, but nothing
        stops a hang or survives a crash.
    random_state : int, numpy.random.Generator or None
        Decides the sample and the start.
    verbose : bool
        Show a progress bar, if standard error is a terminal.

    Returns
    -------
    Comparison
        Print it for the summary.
    """
    table, rng = as_matrix(X, "X"), np.random.default_rng(draw_seed(random_state))
    k, alpha = as_count(n_archetypes, "n_archetypes"), as_non_negative(alpha, "alpha")
    fit_all = fits != "auto" and as_flag(fits, "fits, unless it is 'auto',")
    bench = Bench(
        backends,
        accuracies=accuracies,
        repeats=repeats,
        time_limit=time_limit,
        warm=warm,
        reference=reference,
        n_jobs=n_jobs,
        isolate=isolate,
        verbose=verbose,
    )
    (n, d), sampled = table.shape, ""
    if as_flag(standardize, "standardize"):
        units = measure(table, None).units(standardize=True)
        table = (table - units.mean) / units.column_scale
    if max_rows is not None and n > as_count(max_rows, "max_rows"):
        table = table[np.sort(rng.choice(n, max_rows, replace=False))]
        sampled = f"a random {max_rows:,} of "
    if k > len(table):
        or_more_rows = f", or raise {parameter('max_rows')}" if sampled else ""
        raise InputError(
            f"{k} archetypes need at least as many rows, but the comparison has {len(table)}. Ask "
            f"for fewer{or_more_rows}."
        )
    description = (
        f"the steps of a fit to {sampled}{n:,} rows of {d:,} "
        f"{'standardised ' if standardize else ''}columns, with k = {k} and alpha = {alpha:g}"
    )
    with bench.open():
        recording = record(table, k, alpha, rng)
        settings = {"n_archetypes": k, "alpha": alpha, "init": recording.start, "random_state": 0}
        fit = FitTask(table, settings, recording.archetypes, fit_all) if fits else None
        growing = recording.growing if scaling else ()
        return bench.compare(ProblemSet(description, recording.problems, growing), fit)


def compare_on_problems(
    problems: Mapping[str, SimplexQP] | PathLike,
    backends: Backends = None,
    *,
    scaling: bool = True,
    **options: Any,
) -> Comparison:
    """Compare backends on simplex QPs of your own, or on those of an earlier comparison.

    Parameters
    ----------
    problems : dict of str to SimplexQP, or path
        A path names a folder that `Comparison.save` or ``--out`` wrote, or its problems.zip.
    backends : list or dict, optional
        As for `compare_backends`.
    scaling : bool
        Also run any stored problems of growing n.
    **options
        ``accuracies``, ``repeats``, ``time_limit``, ``warm``, ``reference``, ``n_jobs``,
        ``isolate`` and ``verbose``, as for `compare_backends`. A problem that no fit recorded
        starts warm from the answer for targets moved by 1% of each column's deviation.

    Returns
    -------
    Comparison
    """
    if isinstance(problems, str | os.PathLike):
        posed = ProblemSet.read(problems)
    else:
        posed = ProblemSet("the given problems", _named(problems))
    bench = Bench(backends, **options)
    with bench.open():
        return bench.compare(posed if scaling else replace(posed, growing=()))


def _named(problems: Mapping[str, SimplexQP]) -> list[Problem]:
    valid = isinstance(problems, Mapping) and all(
        isinstance(qp, SimplexQP) for qp in problems.values()
    )
    if not valid or not problems:
        raise InputError(
            "problems must be a dict such as {'name': SimplexQP(points, targets)}, or the folder "
            "of an earlier comparison."
        )
    if len(set(map(str, problems))) < len(problems):
        raise InputError("Two problems have the same name when written as text. Rename one.")
    return [Problem(str(name), str(name), qp) for name, qp in problems.items()]
