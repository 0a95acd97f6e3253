"""The B-step for new rows under weights, gaps, a likelihood or rules on the coefficients."""

from collections.abc import Callable
from typing import Any

import numpy as np

from aa_cvx._util.checks import EPSILON, Floats, require_finite
from aa_cvx._util.threads import single_threaded_blas
from aa_cvx.backends import Backend
from aa_cvx.data import LocalData
from aa_cvx.data.entry_weights import of_rows, require_counted_rows
from aa_cvx.data.gaps import Gaps
from aa_cvx.model.coefficient_rule import CoefficientRule
from aa_cvx.model.entry_losses import Loss
from aa_cvx.model.loss_checks import require_data_in_domain, require_possible
from aa_cvx.model.losses import RowLoss, Squared
from aa_cvx.model.model import Model
from aa_cvx.model.normalized import Entries, EntryLoss, NormalizedLoss, SmoothLoss, WeightedSquares
from aa_cvx.model.rule import RULE_ACCURACY
from aa_cvx.model.steps.entrywise import Mixing
from aa_cvx.model.steps.ruled_coefficients import RuledCoefficients
from aa_cvx.model.steps.ruled_program import require_support
from aa_cvx.model.steps.transform import Projector
from aa_cvx.qp.certificate import FEASIBILITY_TOL
from aa_cvx.qp.residuals import COARSEST_SHARE

# This share of ‖w‖² makes the most even mix the best, where a row has too few entries to decide.
_TIE_BREAK = 1e-11


class GeneralProjector(Projector):
    """Gives each row the coefficients that minimise the model's own loss, under its rules.

    `tolerance` is the gap to reach in the units of the objective, and `weights`, of shape (1, d) or
    (m, d), are those of the entries, with zeros at the `gaps`.
    """

    def __init__(
        self,
        model: Model,
        archetypes: Floats,
        column_scale: Floats,
        backend: Backend,
        tolerance: float,
        weights: Floats | None,
        gaps: Gaps | None,
    ) -> None:
        super().__init__(archetypes, column_scale, backend)
        self._model, self._weights, self._gaps = model, weights, gaps
        self._archetypes = archetypes
        self._centre, self._unit = archetypes.mean(axis=0), self._units.scale**2
        if isinstance(model.loss, Loss):
            self._loss: EntryLoss = SmoothLoss(model.loss, self._units)
            self._unit = 1.0
        else:  # The nearest mix is the best under any row loss, unless a penalty weighs in.
            self._loss = WeightedSquares(None)
        self._tolerance = tolerance / self._unit if tolerance < np.inf else 0.0  # An exact fit.
        require_counted_rows(weights, None)

    def squared_error(self, source: Any, weights: Floats | None) -> float:
        """Return the weighted mean of the rows' squared distances, or of a `Loss`."""
        return super().squared_error(source, weights) / self._units.scale**2 * self._unit

    def _solve(
        self, source: Any, errors: bool, first_row: int, warn: Callable[..., None]
    ) -> Floats:
        n, rows = source.shape[0], slice(first_row, first_row + source.shape[0])
        source = source if self._gaps is None else np.where(self._gaps, self._centre, source)
        require_finite(source, "X", first_row)
        weights = of_rows(self._weights, rows)
        data = LocalData(source, self._units, None, False, None, weights, None, first_row)
        if isinstance(self._model.loss, Loss):
            require_data_in_domain(self._model.loss, data)
            require_possible(self._model.loss, data, self._archetypes)
        W, mixing = np.zeros((n, len(self._Z))), Mixing(self._loss, self._Z)

        def solve(entries: Entries, rows: slice) -> Floats:
            """Return each row's loss, and whether its gap is closed."""
            if meets_rules is None:
                return self._without_rules(mixing, entries, W[rows])
            values = mixing.at(entries, W[rows]).values
            return np.c_[values, np.full(len(values), meets_rules)]

        with single_threaded_blas():
            meets_rules = self._under_rules(data, W)
            values, is_certified = self._loss.for_each_row(data, solve, self._backend.threaded).T
        self._warn_of(np.flatnonzero(is_certified == 0) + first_row, n, warn)
        return values[:, None] if errors else W

    def _without_rules(self, mixing: Mixing, entries: Entries, W: Floats) -> Floats:
        """Solve some rows in place; return each one's loss, and whether its gap is closed."""
        backend, tolerance = self._backend, self._tolerance
        found, _ = mixing.improve(entries, W, backend, tolerance / 100, ridge=_TIE_BREAK)
        values, gaps, sizes = found.values, found.gaps(W), mixing.sizes(found)
        if len(rows := np.flatnonzero(gaps > tolerance)):
            # Beside a very wide column, the tie-break outweighs what the narrow ones have to say.
            unbiased = W[rows]
            best, _ = mixing.improve(entries.take(rows), unbiased, backend, tolerance / 100)
            gaps[rows], bias = best.gaps(unbiased), values[rows] - best.values
            matters = bias > (tolerance or EPSILON * sizes[rows])
            W[rows[matters]], values[rows[matters]] = unbiased[matters], best.values[matters]
        floor = (16 * _TIE_BREAK + 256 * EPSILON) * sizes
        if tolerance:  # As in a fit, rounding excuses a gap only up to a point.
            floor = np.minimum(floor, np.maximum(COARSEST_SHARE * values, 100 * tolerance))
        return np.c_[values, np.minimum(gaps, values) <= np.maximum(tolerance, floor)]

    def _under_rules(self, data: LocalData, W: Floats) -> bool | None:
        """Solve in place, and say whether that is certified; None if new rows have no rules."""
        model, loss = self._model, self._loss
        if not model.rules.coefficient_rules:
            return None
        if not (rule := CoefficientRule(model.rules, W.shape, None, None, self._unit)):
            return None
        require_support(self._backend, rule)
        if isinstance(model.loss, RowLoss) and model.loss != Squared():
            loss = WeightedSquares(NormalizedLoss(model.loss, self._units.scale))
        step = RuledCoefficients(rule, loss, data, self._Z)
        tolerance = max(self._tolerance, RULE_ACCURACY)
        step.improve(W, self._backend, tolerance)
        gap = step.settle(W, self._backend, tolerance)
        return bool(gap <= 10 * tolerance and rule.value(W)[1] <= FEASIBILITY_TOL)
