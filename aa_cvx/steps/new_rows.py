"""The B-step of a fitted model on new rows. No row's answer depends on another row."""

from collections.abc import Callable
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats, require_finite
from aa_cvx._util.errors import warn
from aa_cvx._util.messages import STANDARDIZE
from aa_cvx._util.naming import row_names
from aa_cvx._util.not_certified import NotCertifiedWarning
from aa_cvx._util.threads import single_threaded_blas
from aa_cvx.backends import get_backend
from aa_cvx.backends.assistance import assisted
from aa_cvx.data import LocalData, Units, is_dask
from aa_cvx.data.entry_weights import as_entry_weight, of_rows, require_counted_rows
from aa_cvx.data.missing import find_gaps
from aa_cvx.model.entry_losses import Loss
from aa_cvx.model.loss_checks import require_data_in_domain, require_possible
from aa_cvx.model.losses import Squared
from aa_cvx.model.model import Model
from aa_cvx.model.normalized import EntryLoss, NormalizedLoss, SmoothLoss, WeightedSquares
from aa_cvx.model.options import options_among, warn_of_omitted
from aa_cvx.model.problem import Problem
from aa_cvx.model.rules import require_same_for_all_rows
from aa_cvx.steps.choice import coefficient_step

_OPTIONS_FOR_NEW_ROWS = ("loss", "missing", "coefficient_rules")


class NewRows:
    """Writes the rows of `source` as mixes of an estimator's archetypes, with any changed options.

    It keeps no reference to the rows, since Dask sends it to the workers.
    """

    def __init__(self, fitted: Any, source: Any, entry_weight: Any, **changes: Any) -> None:
        self._model = model = _model_of(fitted, changes)
        self._solver = assisted(get_backend(fitted.backend), fitted.backend_only, fitted.raw)
        self._archetypes, certificate = fitted.archetypes_, fitted.certificate_
        if model.rules.coefficient_rules:
            n_fitted = fitted.sparse_arch_coefficients_.shape[1]
            require_same_for_all_rows(model.rules, n_fitted, model.k)

        entry_weight = fitted.column_weights_ if entry_weight is None else entry_weight
        self._gaps = gaps = find_gaps(source) if model.allows_gaps else None
        weights, scale = as_entry_weight(entry_weight, source.shape, gaps), fitted.scale_
        if gaps is not None:
            weights = np.where(gaps, 0.0, 1.0 if weights is None else weights)
        is_by_column = weights is not None and len(weights) == 1 and weights.all()
        if is_by_column and not isinstance(model.loss, Loss):  # That is only a change of units.
            weights, scale = None, scale / np.sqrt(weights[0])  # type: ignore[index]
        require_counted_rows(weights, None)
        self._weights, self._units = weights, _units_of(self._archetypes, scale)
        self._unit = 1.0 if isinstance(model.loss, Loss) else self._units.scale**2
        self._gap = np.inf if certificate.exact else certificate.threshold / 10 / self._unit

    def coefficients(self, source: Any) -> Any:
        """Return the mixes' weights; lazily, for a Dask array."""
        return self._for_each_row(source, losses=False)

    def mean_loss(self, source: Any, weights: Floats | None) -> float:
        """Return the weighted mean of the rows' squared distances, or of a `Loss`."""
        losses = self._for_each_row(source, losses=True)[:, 0]
        mean = losses.mean() if weights is None else losses @ (weights / weights.sum())
        return float(mean) * self._unit

    def _for_each_row(self, source: Any, losses: bool) -> Any:
        width = 1 if losses else self._model.k
        if not is_dask(source):
            return self._solve(source, losses, 0, warn)

        def of_chunk(chunk: Any, block_info: Any) -> Floats:
            import distributed  # Its warn takes a worker's warning to the client.

            first_row = block_info[0]["array-location"][0][0]
            return self._solve(chunk, losses, first_row, distributed.warn)

        chunks = source.chunks[0], (width,)
        return source.map_blocks(of_chunk, chunks=chunks, meta=np.empty((0, width)))

    def _solve(self, rows: Any, losses: bool, first_row: int, warn: Callable[..., None]) -> Floats:
        with single_threaded_blas():
            problem = self._problem(rows, first_row)
            step = coefficient_step(problem, self._solver, is_fitted_table=False)
            result, is_uncertified = step.transform(self._archetypes, self._gap, losses)
        if len(failed := np.flatnonzero(is_uncertified) + first_row):
            warn(
                f"The coefficients of {len(failed)} of {len(result)} rows are not certified: "
                f"{row_names(failed.tolist())}. Either backend {self._solver.backend.name!r} "
                f"failed, so try another, or rounding swamps them, so {STANDARDIZE} and "
                "refit without codes for missing data.",
                NotCertifiedWarning,
            )
        return result

    def _problem(self, rows: Any, first_row: int) -> Problem:
        """Bind the model to some rows, in units that come from the archetypes alone."""
        model, units = self._model, self._units
        if self._gaps is not None:
            rows = np.where(self._gaps, self._archetypes.mean(axis=0), rows)
        weights = of_rows(self._weights, slice(first_row, first_row + rows.shape[0]))
        if weights is not None or model.rules or isinstance(model.loss, Loss):
            require_finite(rows, "X", first_row)  # Other rows are checked as they are solved.
        data = LocalData(rows, units, keep=False, entry_weights=weights, first_row=first_row)
        loss: NormalizedLoss | None = None
        entry_loss: EntryLoss | None = None
        if isinstance(model.loss, Loss):
            require_data_in_domain(model.loss, data)
            require_possible(model.loss, data, self._archetypes)
            entry_loss = SmoothLoss(model.loss, units)
        else:
            loss = None if model.loss == Squared() else NormalizedLoss(model.loss, units.scale)
            entry_loss = None if weights is None else WeightedSquares(loss)
        return Problem(model, data, self._unit, loss, entry_loss, model.variance, model.fixed, None)


def _model_of(fitted: Any, changes: dict[str, Any]) -> Model:
    """Build the terms that bear on a row's coefficients."""
    given = options_among(vars(fitted))
    warn_of_omitted(fitted, given, _OPTIONS_FOR_NEW_ROWS, "new rows are mixed without that")
    options = {name: given[name] for name in _OPTIONS_FOR_NEW_ROWS if name in given} | changes
    if fitted.loss == "huber":
        options["huber_threshold"] = fitted.huber_threshold_
    return Model.of(*fitted.archetypes_.shape, **options)


def _units_of(archetypes: Floats, column_scale: Floats) -> Units:
    # Subtracting each column's smallest value costs no digits, however far the others are.
    centre = np.take_along_axis(archetypes, np.abs(archetypes).argmin(axis=0)[None], 0)[0]
    extents = np.ptp(archetypes, axis=0)
    return Units(centre, column_scale, float(np.abs(extents / column_scale).max()) or 1.0, extents)
