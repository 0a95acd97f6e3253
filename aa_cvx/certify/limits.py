"""The gain that counts as none, and what rounding may excuse. Every check of a fit asks here."""

from functools import cached_property

import numpy as np

from aa_cvx._util.checks import EPSILON, Floats
from aa_cvx.data.sampling import ordinary_scales
from aa_cvx.qp.residuals import rounding_noise
from aa_cvx.steps.choice import Steps
from aa_cvx.steps.quadratic import Quadratic

# A residual is none at all if it is this share of its column's scale. Where an offset leaves the
# values themselves coarser, their last digits are allowed for, up to the second share.
EXACT_SHARE, _COARSEST_EXACT_SHARE = 1e-8, 1e-6


class Limits:
    """The limits for one problem, in normalised units."""

    def __init__(self, steps: Steps) -> None:
        self._data, self._margin = steps.problem.data, abs(steps.problem.model.hull.shift)
        self._resolution = steps.resolution

    def size(self, objective: float, penalty: float) -> float:
        """Return what gains are a share of. Penalties may hold any constant, so they are capped."""
        return objective - penalty + min(abs(penalty), self._data.variance)

    def reach(self, Z: Floats) -> float:
        """Return the size of the coordinates that a residual is computed from."""
        return max(self._data.variance, *np.vecdot(Z, Z).tolist()) ** 0.5

    def noise(self, reach: float, size: float) -> float:
        """Bound the error in a computed gain, for an objective of this size."""
        return float(rounding_noise(reach, size**0.5))

    def solver_floor(self, reach: float) -> float:
        """Return the least gain that the steps can find."""
        return self._resolution * reach**2

    @cached_property
    def last_digits(self) -> Floats:
        """For each column, how far its offset lets an archetype move when it is stored."""
        units = self._data.units
        return 2 * EPSILON * np.abs(units.mean) / units.lengths

    def storage_noise(self, quadratic: Quadratic) -> float:
        """Bound what storing the archetypes in the data's units can change in the objective."""
        moves = self.last_digits * (self._data.units.deviation > 0)
        first_order = 2 * np.abs(quadratic.descent).sum(axis=0) @ moves
        return float(first_order + np.abs(quadratic.Q).sum() * (moves @ moves))

    @cached_property
    def scales(self) -> Floats:
        """Each column's scale among the ordinary rows. A constant one takes the narrowest."""
        units = self._data.original.units
        scales = ordinary_scales(self._data.original)[1] / units.lengths
        varies = units.varies & (scales > 0)
        return np.where(varies, scales, scales[varies].min()) if varies.any() else scales

    def exact_level(self, quadratic: Quadratic) -> float | None:
        """Return the most that an exact fit's loss can be, if this fit is exact.

        It must match every entry of the data as given, on that column's own scale. The margin by
        which a likelihood draws the hull in is excused.
        """
        data, Z = self._data, quadratic.origin
        if quadratic.value(Z) > (10 * _COARSEST_EXACT_SHARE * self.reach(Z)) ** 2:
            return None
        if data is not data.original:
            return None  # Data is rotated only if no fit can be nearly exact.
        coarse = np.minimum(2 * self.last_digits, _COARSEST_EXACT_SHARE * self.scales)
        allowed = np.maximum(EXACT_SHARE * self.scales, coarse) + self._margin / data.units.lengths
        misses = data.misses(quadratic.key, data.units.restore(Z), None).largest
        return float(allowed @ allowed) if (misses <= allowed).all() else None
