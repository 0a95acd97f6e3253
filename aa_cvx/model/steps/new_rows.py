"""Choose how a fitted model gives coefficients to new rows."""

from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.backends import Backend
from aa_cvx.data.entry_weights import as_entry_weight
from aa_cvx.data.gaps import find_gaps
from aa_cvx.model.coefficient_rule import require_same_for_all_rows
from aa_cvx.model.entry_losses import Loss
from aa_cvx.model.model import Model
from aa_cvx.model.steps.general_transform import GeneralProjector
from aa_cvx.model.steps.transform import Projector


def projector_for(
    source: Any,
    entry_weight: Any,
    model: Model,
    archetypes: Floats,
    scale: Floats,
    backend: Backend,
    tolerance: float,
    n_fitted: int,
) -> Projector:
    """Return the fastest projector that is right for this model and these rows."""
    if model.rules.coefficient_rules:
        require_same_for_all_rows(model.rules, n_fitted, model.k)
    gaps = find_gaps(source) if model.allows_gaps else None
    weights = as_entry_weight(entry_weight, source.shape, gaps)
    if gaps is not None:
        weights = np.where(gaps, 0.0, 1.0 if weights is None else weights)
    is_even = weights is None or (len(weights) == 1 and weights.all())
    if is_even and not (isinstance(model.loss, Loss) or model.rules.coefficient_rules):
        return Projector(
            archetypes,
            scale if weights is None else scale / np.sqrt(weights[0]),
            backend,
            tolerance,
        )
    return GeneralProjector(model, archetypes, scale, backend, tolerance, weights, gaps)
