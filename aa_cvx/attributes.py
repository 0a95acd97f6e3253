"""A finished descent in the data's units, as the estimator's fitted attributes."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from aa_cvx._util.checks import Floats, Indices
from aa_cvx.certify.pca_floor import lower_bound
from aa_cvx.certify.reference import cross_check
from aa_cvx.data import Data
from aa_cvx.data.block import Block
from aa_cvx.data.entry_weights import EntryWeights, of_rows
from aa_cvx.fitting.descent import Descent
from aa_cvx.fitting.history import Iteration, LastDescent
from aa_cvx.fitting.step_checker import StepChecker
from aa_cvx.model.losses import Huber
from aa_cvx.steps.choice import archetype_step
from aa_cvx.steps.hull.archetype import Archetype

# Coordinates closer than this, in normalised units, do not decide the archetypes' order.
_ORDER_RESOLUTION = 1e-3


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


def fitted_attributes(descent: Descent, total_weight: float, cross_checked: bool) -> dict[str, Any]:
    """Return the fitted attributes by name. This takes the descent's coefficients from the data."""
    steps, state, proof = descent.steps, descent.state, descent.state.proof
    problem, key = steps.archetypes.problem, steps.coefficients.key
    data, model = problem.data, problem.model
    assert proof is not None
    units, n_fixed, order = data.original.units, len(model.fixed), np.arange(model.k)
    if not model.rules:  # Rules go by position.
        order[n_fixed:] = n_fixed + stable_order(data.to_original(state.Z[n_fixed:]))
    mixes = [state.archetypes[position] for position in order.tolist()]
    if n_fixed:
        plain = archetype_step(problem.without_rules().relaxed(), steps.solver)
        mixes[:n_fixed] = plain.nearest_to(problem.fixed.points)
    arch_coefficients = _as_sparse_rows(mixes, data.shape[0])
    archetypes = model.hull.value(_mix_of_raw_rows(arch_coefficients, data.original), units.mean)
    archetypes = model.fixed.value(archetypes)

    certificate, squared_error = proof.certificate, max(proof.quadratic.sums.squared_error, 0.0)
    # Centring may have cost the loss its digits.
    if not certificate.ok and data is data.original and not problem.entry_loss:
        misses = data.misses(key, archetypes[np.argsort(order)], problem.loss)
        objective = certificate.objective - proof.quadratic.sums.loss + misses.loss
        certificate, squared_error = replace(certificate, objective=objective), misses.squared_error
    certificate = replace(
        certificate, a_gaps=certificate.a_gaps[order], lower_bound=lower_bound(problem)
    ).rescaled(problem.unit**0.5)
    # Where only rounding has lifted the objective, the record is made to fall throughout.
    objectives = np.array([step.objective * problem.unit for step in state.history[:-1]])
    falling = np.maximum.accumulate([certificate.objective, *objectives[::-1]])[:0:-1]
    objectives = np.where(falling - objectives <= certificate.threshold, falling, objectives)

    def restored(Z: Floats | None) -> Floats | None:
        return None if Z is None else units.restore(data.to_original(Z[order]))

    history = [
        Iteration(objective, restored(step.archetypes))
        for objective, step in zip(objectives.tolist(), state.history, strict=False)
    ]
    rows = np.array([archetype.index[0] for archetype in mixes[n_fixed:]], dtype=np.intp)
    total = data.variance if data.entry_weights is None else _weighted_variance(data)
    explained = 1 - squared_error / total if total else 1.0
    checked = cross_check(steps, proof, descent.settings.tol) if cross_checked else None
    if checked and isinstance(watcher := descent.settings.watcher, StepChecker):
        checked = watcher.added_to(checked)
    huber_threshold = huber_weights = None
    if problem.loss and isinstance(model.loss, Huber):
        huber_threshold = model.loss.threshold
        huber_weights = data.row_errors(key, state.Z, problem.loss.weight)
    coefficients = data.coefficients(key, order)
    entry_weights = EntryWeights(units.column_weights, data.entry_weights)
    return {
        "mean_": units.mean,
        "scale_": units.standard_scale,
        "column_weights_": entry_weights.means(data.shares),
        "gap_values_": None if data.gaps is None else problem.local.source[data.gaps],
        "archetypes_": archetypes,
        "coefficients_": coefficients,
        "sparse_arch_coefficients_": arch_coefficients,
        "labels_": coefficients.argmax(axis=1),
        "objective_": certificate.objective,
        "rss_": squared_error * units.scale**2 * total_weight,
        "explained_variance_ratio_": explained if abs(explained) > 1e-12 else 0.0,
        "certificate_": certificate,
        "converged_": certificate.ok,
        "history_": (*history, Iteration(certificate.objective, archetypes.copy())),
        "n_iter_": state.n_iter,
        "last_descent_": LastDescent(
            steps.solver.backend.name,
            descent.settings.raw,
            bool(problem.entry_loss),
            bool(steps.rules),
        ),
        "b_step_work_": steps.coefficients.work,
        "a_step_work_": steps.archetypes.work,
        "huber_threshold_": huber_threshold,
        "huber_weights_": huber_weights,
        "archetypoid_rows_": rows if model.hull.rows_only else None,
        "cross_check_": checked and checked.reordered(order),
    }


def _weighted_variance(data: Data) -> float:
    """Return the squared error of the best single point, where entries have weights."""

    def moments(block: Block, _: None) -> Floats:
        total = np.zeros((3, data.shape[1]))
        for span in block.dense_spans():
            X, shares = block.normalized(span), np.reshape(block.shares_of(span), (-1, 1))
            weights = shares * of_rows(block.entry_weights, span)
            total += [(weights * X**power).sum(axis=0) for power in range(3)]
        return total

    weight, first, second = data.total(None, moments)
    return float((second - first**2 / np.where(weight > 0, weight, 1.0)).sum())


def _as_sparse_rows(mixes: list[Archetype], n_rows: int) -> sparse.csr_array:
    columns = [archetype.index[archetype.weights > 0] for archetype in mixes]
    values = np.concatenate([archetype.weights[archetype.weights > 0] for archetype in mixes])
    ends = np.cumsum([0, *map(len, columns)])
    matrix = sparse.csr_array((values, np.concatenate(columns), ends), shape=(len(mixes), n_rows))
    matrix.sort_indices()
    return matrix


def _mix_of_raw_rows(mixes: sparse.csr_array, data: Data) -> Floats:
    """Mix the rows as given, from the heaviest, so that zeros and constants stay exact."""
    archetypes = np.empty((mixes.shape[0], data.shape[1]))
    used, columns = np.unique(mixes.indices, return_inverse=True)
    raw = data.raw_rows(used)
    for j, entries in enumerate(map(slice, mixes.indptr, mixes.indptr[1:])):
        rows, weights = raw[columns[entries]], mixes.data[entries]
        if sparse.issparse(rows):  # Only a column that every row stores can have an offset.
            is_full = (rows != 0).sum(axis=0) == len(weights)
            origin = rows[[weights.argmax()]].toarray()[0] * is_full
            rows = rows.astype(np.float64)
            rows.data -= origin[rows.indices]
        else:
            origin = rows[weights.argmax()].astype(np.float64)
            rows = rows - origin
        archetypes[j] = origin + weights @ rows
    return archetypes
