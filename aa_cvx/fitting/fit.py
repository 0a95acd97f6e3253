"""A whole fit: race the starts, finish the winner, and report in the data's units."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from aa_cvx.backends import Work
from aa_cvx.fitting.archetypoids import Swaps
from aa_cvx.fitting.certificate import FitCertificate
from aa_cvx.fitting.cross_check import CrossCheck, cross_check
from aa_cvx.fitting.data import Data
from aa_cvx.fitting.data.rotated import rotated_if_wide
from aa_cvx.fitting.history import Iteration
from aa_cvx.fitting.loop import Run
from aa_cvx.fitting.model import Model
from aa_cvx.fitting.pca_floor import pca_floor
from aa_cvx.fitting.race import Race
from aa_cvx.fitting.settings import Settings
from aa_cvx.fitting.working_set import WorkingSet
from aa_cvx.qp.checks import Floats, Indices

# Coordinates closer than this, in normalised units, do not decide the archetypes' order.
_ORDER_RESOLUTION = 1e-3


class Keeper(Protocol):
    """Something that keeps a race's state, so that a fit can resume."""

    def seed(self, fresh: int) -> int:
        """Return the seed of the race to resume, or `fresh` if there is none."""

    def restore(self, race: Race) -> None:
        """Bring a new race to the state that was kept, if any."""

    def keep(self, race: Race, now: bool = False) -> None:
        """Store the state, if it is time to or `now` is set."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A finished fit. `squared_error` is the rows' mean squared distance from their mixes."""

    archetypes: Floats
    coefficients: Any
    arch_coefficients: sparse.csr_array
    squared_error: float
    explained_variance_ratio: float
    certificate: FitCertificate
    history: tuple[Iteration, ...]
    b_step_work: Work
    a_step_work: Work
    huber_threshold: float | None
    huber_weights: Any
    archetypoid_rows: Indices | None
    cross_check: CrossCheck | None


def finished_run(
    data: Data,
    settings: Settings,
    seed: int,
    on_iteration: Callable[[Run], None],
    keeper: Keeper | None = None,
) -> Run:
    """Fit archetypes, calling `on_iteration` after every iteration of every start."""
    distinct = data.distinct_rows(settings.k + 1)
    if len(distinct) < settings.k - len(settings.fixed):
        warnings.warn(
            f"n_archetypes is {settings.k}, but X has only {len(distinct)} distinct rows "
            f"(n_samples={data.shape[0]}), so some archetypes are redundant. Use fewer.",
            stacklevel=4,
        )
    if isinstance(settings.init, str) and not (settings.has_rules or len(settings.fixed)):
        data = rotated_if_wide(data)  # Nothing then lies outside the rows' span.
    race = Race(data, Model.of(data, settings), distinct, keeper.seed(seed) if keeper else seed)
    if keeper:
        keeper.restore(race)
    try:
        for run in race:
            if keeper:
                keeper.keep(race)
            on_iteration(run)
    finally:  # Also on Ctrl-C: a run's state changes only at the end of an iteration.
        if keeper:
            keeper.keep(race, now=True)
    if not settings.archetypoids:
        return race.runs[0]
    swaps = Swaps(race.runs[0])
    for run in swaps:
        on_iteration(run)
    return swaps.run


def warn_of_failures(run: Run) -> None:
    """Tell the user of a fit without its certificate, or a backend that failed on the way."""
    assert run.certificate is not None
    settings, failed = run.settings, run.b_step_work.failed + run.hull.work.failed
    backend = f"Backend {settings.backend.name!r}"
    if run.certificate.ok:
        if failed:
            message = (
                f"{backend} left {failed} subproblems uncertified on the way, even with tighter "
                "retries. The final fit is certified all the same."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        return
    if run.is_limited_by_rounding:
        cause = (
            "A few values lie so far out that rounding swamps the other rows. Look for codes such "
            "as 999999 and remove those rows, or transform the columns."
        )
    elif run.n_iter >= settings.max_iter:
        cause = f"The fit reached max_iter={settings.max_iter}; raise it, or loosen tol."
    else:
        cause = (
            f"{backend} could not solve the subproblems accurately enough, even with tighter "
            "retries; try another backend, or loosen tol."
        )
    verdict = run.certificate.rescaled(run.data.units.scale)
    warnings.warn(f"{verdict} {cause}", ConvergenceWarning, stacklevel=3)


def stable_order(archetypes: Floats) -> Indices:
    """Order normalised archetypes by their first column, then their second, and so on."""
    order, groups = np.arange(len(archetypes)), np.zeros(len(archetypes), dtype=np.intp)
    if len(archetypes) < 2:
        return order
    for column in archetypes.T[np.ptp(archetypes, axis=0) > _ORDER_RESOLUTION]:
        order = order[np.lexsort((column[order], groups))]
        splits = (np.diff(column[order]) > _ORDER_RESOLUTION) | (np.diff(groups) > 0)
        groups[1:] = np.cumsum(splits)
        if splits.all():
            break
    return order


def report(run: Run, cross_checked: bool) -> Fit:
    """Describe a finished run in the data's units. This takes its coefficients from it."""
    data, model, units, audit = run.data, run.model, run.data.original.units, run.certificate
    assert audit is not None
    k, n_fixed = run.settings.k, len(model.fixed)
    order = np.arange(k)
    if not run.settings.has_rules:  # Rules go by position.
        order[n_fixed:] = n_fixed + stable_order(data.to_original(run.archetypes[n_fixed:]))
    sets = [run.sets[position] for position in order]
    if n_fixed:
        sets[:n_fixed] = run.hull.nearest_to(model.fixed)
    arch_coefficients = _as_sparse_rows(sets, data.shape[0])
    archetypes = _mix_of_raw_rows(arch_coefficients, data.original)
    if run.settings.relax:
        archetypes += run.settings.relax * (archetypes - units.mean)
    archetypes[:n_fixed] = run.settings.fixed

    floor = pca_floor(data, k) if model.huber is None else 0.0
    certificate = replace(audit, a_gaps=audit.a_gaps[order], lower_bound=floor).rescaled(
        units.scale
    )
    history = [
        Iteration(
            max(step.objective * units.scale**2, certificate.objective),
            None
            if step.archetypes is None
            else units.restore(data.to_original(step.archetypes[order])),
        )
        for step in run.history.iterations[:-1]
    ]
    rows = [archetype.index[0] for archetype in sets[n_fixed:]]
    squared_error = max(run.audited_sums.squared_error, 0.0)
    return Fit(
        cross_check=cross_check(run).reordered(order) if cross_checked else None,
        huber_threshold=model.huber and model.huber * units.scale,
        huber_weights=model.huber and data.huber_weights(run.key, run.archetypes, model.huber),
        archetypes=archetypes,
        coefficients=data.coefficients(run.key, order),
        arch_coefficients=arch_coefficients,
        squared_error=squared_error * units.scale**2,
        explained_variance_ratio=1 - squared_error / data.variance if data.variance else 1.0,
        certificate=certificate,
        history=(*history, Iteration(certificate.objective, archetypes.copy())),
        b_step_work=run.b_step_work,
        a_step_work=run.hull.work,
        archetypoid_rows=np.array(rows, dtype=np.intp) if run.settings.archetypoids else None,
    )


def _as_sparse_rows(sets: list[WorkingSet], n_rows: int) -> sparse.csr_array:
    columns = [archetype.index[archetype.weights > 0] for archetype in sets]
    values = np.concatenate([archetype.weights[archetype.weights > 0] for archetype in sets])
    ends = np.cumsum([0, *map(len, columns)])
    matrix = sparse.csr_array((values, np.concatenate(columns), ends), shape=(len(sets), n_rows))
    matrix.sort_indices()
    return matrix


def _mix_of_raw_rows(mixes: sparse.csr_array, data: Data) -> Floats:
    """Mix the rows as given: undoing the units instead would turn exact zeros into ±1e-17."""
    used, columns = np.unique(mixes.indices, return_inverse=True)
    weights = np.zeros((mixes.shape[0], len(used)))
    weights[np.repeat(np.arange(len(weights)), np.diff(mixes.indptr)), columns] = mixes.data
    return np.ascontiguousarray(weights @ data.raw_rows(used), dtype=np.float64)
