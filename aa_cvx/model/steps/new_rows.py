"""Choose how a fitted model gives coefficients to new rows."""

from typing import Any

import numpy as np

from aa_cvx.backends import get_backend
from aa_cvx.backends.refine import unspared
from aa_cvx.data.entry_weights import as_entry_weight
from aa_cvx.data.gaps import find_gaps
from aa_cvx.model.coefficient_rule import require_same_for_all_rows
from aa_cvx.model.entry_losses import Loss
from aa_cvx.model.model import Model
from aa_cvx.model.options import options_among, warn_of_omitted
from aa_cvx.model.steps.general_transform import GeneralProjector
from aa_cvx.model.steps.transform import Projector

_OPTIONS_FOR_NEW_ROWS = ("loss", "missing", "coefficient_rules")


def projector_for(fitted: Any, source: Any, entry_weight: Any, **changes: Any) -> Projector:
    """Return the fastest projector that is right for an estimator, with any changed options."""
    model, backend = _model_of(fitted, changes), get_backend(fitted.backend)
    backend = unspared(backend) if fitted.backend_only else backend
    archetypes, scale, certificate = fitted.archetypes_, fitted.scale_, fitted.certificate_
    tolerance = np.inf if certificate.exact else certificate.threshold / 10
    if model.rules.coefficient_rules:
        require_same_for_all_rows(model.rules, fitted.sparse_arch_coefficients_.shape[1], model.k)
    entry_weight = fitted.column_weights_ if entry_weight is None else entry_weight
    gaps = find_gaps(source) if model.allows_gaps else None
    weights = as_entry_weight(entry_weight, source.shape, gaps)
    if gaps is not None:
        weights = np.where(gaps, 0.0, 1.0 if weights is None else weights)
    is_even = weights is None or (len(weights) == 1 and weights.all())
    if is_even and not (isinstance(model.loss, Loss) or model.rules.coefficient_rules):
        scale = scale if weights is None else scale / np.sqrt(weights[0])
        return Projector(archetypes, scale, backend, tolerance)
    return GeneralProjector(model, archetypes, scale, backend, tolerance, weights, gaps)


def _model_of(fitted: Any, changes: dict[str, Any]) -> Model:
    """Build the terms that bear on a row's coefficients."""
    given = options_among(vars(fitted))
    warn_of_omitted(fitted, given, _OPTIONS_FOR_NEW_ROWS, "new rows are mixed without that")
    options = {name: given[name] for name in _OPTIONS_FOR_NEW_ROWS if name in given} | changes
    if fitted.loss == "huber":
        options["huber_threshold"] = fitted.huber_threshold_
    return Model.of(*fitted.archetypes_.shape, **options)
