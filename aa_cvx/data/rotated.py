"""Dense data with many more columns than rows, rotated into the n dimensions that it spans."""

import numpy as np
from scipy import sparse

from aa_cvx._util.checks import EPSILON, Floats
from aa_cvx.data.interface import Data
from aa_cvx.data.local import LocalData, is_memory_mapped
from aa_cvx.data.rows import Rows
from aa_cvx.data.units import NormalizedUnits

# Outside these sizes the rotation costs more than the iterations save.
_FEWEST_COLUMNS = 500
_MOST_ROWS = 1500
_LEAST_SAVING = 3
_LEAST_RESIDUAL = 1e-4


class RotatedData(LocalData):
    """Rows with the inner products of the original rows, which are all that a fit depends on."""

    def __init__(self, original: LocalData, rows: Rows, variances: Floats, axes: Floats) -> None:
        self._original, self._rows = original, rows
        spanned = variances > 4 * EPSILON * variances[-1]
        lengths = np.sqrt(variances[spanned])
        self._to_mixes = axes[:, spanned] / lengths
        units = NormalizedUnits.of(len(lengths), original.units.scale)
        super().__init__(axes[:, spanned] * lengths, units, original.shares)

    @property
    def original(self) -> Data:
        return self._original

    def to_original(self, points: Floats) -> Floats:
        return self._rows.mix(points @ self._to_mixes.T)

    def generic_direction(self) -> Floats:
        return self._rows.dot(self._original.generic_direction()) @ self._to_mixes


def rotated_if_wide(data: Data, k: int) -> Data:
    """Return the rotated data where that pays, and otherwise the data itself."""
    n, d = data.shape
    if (
        not isinstance(data, LocalData)
        or n > _MOST_ROWS
        or d < max(_FEWEST_COLUMNS, _LEAST_SAVING * n)
    ):
        return data
    if sparse.issparse(data.source) or is_memory_mapped(data.source) or not data.variance:
        return data
    # A far row of little weight would set the rounding error of all the others.
    if data.shares is not None and data.shares.min() < _LEAST_RESIDUAL * data.shares.max():
        return data
    rows = data.all_rows()
    variances, axes = np.linalg.eigh(rows.inner(rows))
    # Inner products lose half the digits, which a nearly exact fit would need.
    is_resolved = variances[: max(n - k, 0)].sum() > _LEAST_RESIDUAL * variances[-1]
    return RotatedData(data, rows, variances, axes) if is_resolved else data
