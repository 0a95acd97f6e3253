"""A whole fit: race the starts, finish the leader, and report in the data's units."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from aa_cvx.backends import Work
from aa_cvx.fitting.certificate import FitCertificate
from aa_cvx.fitting.data import Data
from aa_cvx.fitting.history import Iteration
from aa_cvx.fitting.loop import Run
from aa_cvx.fitting.pca_floor import pca_floor
from aa_cvx.fitting.race import leading_run
from aa_cvx.fitting.settings import Settings
from aa_cvx.qp.checks import Floats, Indices

# Coordinates closer than this, in normalised units, do not decide the archetypes' order.
_ORDER_RESOLUTION = 1e-3


@dataclass(frozen=True, eq=False)
class Fit:
    """A finished fit. `loss` is the objective without its penalties."""

    archetypes: Floats
    coefficients: Any
    arch_coefficients: sparse.csr_array
    loss: float
    explained_variance_ratio: float
    certificate: FitCertificate
    history: tuple[Iteration, ...]
    b_step_work: Work
    a_step_work: Work


def fit(
    data: Data, settings: Settings, rng: np.random.Generator, on_iteration: Callable[[Run], None]
) -> Fit:
    """Fit archetypes, calling `on_iteration` after every iteration of every start."""
    distinct = data.distinct_rows(settings.k + 1)
    if len(distinct) < settings.k:
        warnings.warn(
            f"n_archetypes is {settings.k}, but X has only {len(distinct)} distinct rows "
            f"(n_samples={data.shape[0]}), so some archetypes are redundant. Use fewer.",
            stacklevel=4,
        )
    run = leading_run(data, settings, distinct, rng, on_iteration)
    while not run.is_finished():
        run.iterate()
        on_iteration(run)
    return _report(run)


def warn_unless_certified(certificate: FitCertificate, n_iter: int, settings: Settings) -> None:
    """Tell the user why a fit ended without its certificate, and what to do."""
    if certificate.ok:
        return
    if n_iter >= settings.max_iter:
        cause = f"The fit reached max_iter={settings.max_iter}; raise it, or loosen tol."
    else:
        cause = (
            f"Backend {settings.backend.name!r} could not solve the subproblems accurately enough, "
            "even with tighter retries; try another backend, or loosen tol."
        )
    warnings.warn(f"{certificate} {cause}", ConvergenceWarning, stacklevel=4)


def stable_order(archetypes: Floats) -> Indices:
    """Order normalised archetypes by their first column, then their second, and so on."""
    order, groups = np.arange(len(archetypes)), np.zeros(len(archetypes), dtype=np.intp)
    for column in archetypes.T[np.ptp(archetypes, axis=0) > _ORDER_RESOLUTION]:
        order = order[np.lexsort((column[order], groups))]
        splits = (np.diff(column[order]) > _ORDER_RESOLUTION) | (np.diff(groups) > 0)
        groups[1:] = np.cumsum(splits)
        if splits.all():
            break
    return order


def _report(run: Run) -> Fit:
    data, units, audit = run.data, run.data.units, run.certificate
    assert audit is not None
    squared_unit = units.scale**2
    order = stable_order(run.archetypes)
    arch_coefficients = _as_sparse_rows(run, order)
    # Mixing the rows as given, rather than undoing the units, keeps their exact values.
    used, columns = np.unique(arch_coefficients.indices, return_inverse=True)
    mixing = np.zeros((len(order), len(used)))
    mixing[np.repeat(np.arange(len(order)), np.diff(arch_coefficients.indptr)), columns] = (
        arch_coefficients.data
    )
    archetypes = np.ascontiguousarray(mixing @ data.raw_rows(used), dtype=np.float64)

    objective = audit.objective * squared_unit
    history = [
        Iteration(
            max(step.objective * squared_unit, objective),
            None if step.archetypes is None else units.restore(step.archetypes[order]),
        )
        for step in run.history.iterations[:-1]
    ]
    loss = max(run.audited_sums.loss, 0.0)
    return Fit(
        archetypes=archetypes,
        coefficients=data.coefficients(run.key, order),
        arch_coefficients=arch_coefficients,
        loss=loss * squared_unit,
        explained_variance_ratio=1 - loss / data.variance if data.variance else 1.0,
        certificate=replace(
            audit, a_gaps=audit.a_gaps[order], lower_bound=pca_floor(data, len(order))
        ).rescaled(units.scale),
        history=(*history, Iteration(objective, archetypes.copy())),
        b_step_work=run.b_step_work,
        a_step_work=run.hull.work,
    )


def _as_sparse_rows(run: Run, order: Indices) -> sparse.csr_array:
    sets = [run.sets[position] for position in order]
    columns = [archetype.index[archetype.weights > 0] for archetype in sets]
    values = np.concatenate([archetype.weights[archetype.weights > 0] for archetype in sets])
    ends = np.cumsum([0, *map(len, columns)])
    matrix = sparse.csr_array(
        (values, np.concatenate(columns), ends), shape=(len(sets), run.data.shape[0])
    )
    matrix.sort_indices()
    return matrix
