"""The B-step for new rows, with the archetypes fixed."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from aa_cvx.backends import Backend
from aa_cvx.fitting.data import BStep, LocalData, Units
from aa_cvx.fitting.data.local import as_shares
from aa_cvx.qp.checks import Floats
from aa_cvx.qp.threads import single_threaded_blas

# The gap that each row must reach, as a share of the archetypes' variance.
_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Projection:
    """Each row's coefficients, and the mean squared distance that they leave."""

    coefficients: Floats
    loss: float


def project_rows(
    X: Any,
    archetypes: Floats,
    column_scale: Floats,
    backend: Backend,
    sample_weight: Floats | None = None,
) -> Projection:
    """Solve the B-step in blocks, and warn if the backend could not."""
    spread = float(np.sqrt((archetypes / column_scale).var(axis=0).sum()))
    units = Units(archetypes.mean(axis=0), column_scale, spread or 1.0)
    with single_threaded_blas():
        data = LocalData(X, units, as_shares(sample_weight), keep=False)
        task = BStep(units.normalize(archetypes), backend, _TOLERANCE, audit=True)
        sums = data.b_step("rows", task)
    if sums.work.failed and sums.gap > _TOLERANCE * max(1.0, data.variance):
        warnings.warn(
            f"Backend {backend.name!r} left {sums.work.failed} of {X.shape[0]} rows uncertified, "
            f"with a mean gap of {sums.gap * units.scale**2:.2g}. Try another backend.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return Projection(data.weights("rows", len(archetypes)), max(sums.loss, 0) * units.scale**2)
