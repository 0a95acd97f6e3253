"""Say which column or rows keep doubles from resolving a fit, and what to do about it."""

import numpy as np

from aa_cvx._util.checks import dense
from aa_cvx._util.messages import DROP_ROWS, STANDARDIZE
from aa_cvx._util.naming import column_name, row_names
from aa_cvx.certify.limits import Limits
from aa_cvx.data.sampling import ordinary_scales
from aa_cvx.qp.residuals import COARSEST_SHARE
from aa_cvx.steps.choice import Steps
from aa_cvx.steps.quadratic import Quadratic

# A value or a column this many times beyond the ordinary scale is named as the cause.
_FAR = 100.0
_ROWS_LISTED = 6


def rounding_cause(steps: Steps, quadratic: Quadratic, size: float) -> str | None:
    """Explain why rounding may decide the verdict on an objective of this size, if it may."""
    limits, data = Limits(steps), steps.problem.data.original
    reach, units = limits.reach(quadratic.origin), data.units
    noise = limits.noise(reach, size) + limits.solver_floor(reach)
    storage = limits.storage_noise(quadratic)
    if 4 * (noise + storage) < COARSEST_SHARE * size:
        return None

    centres, scales = ordinary_scales(data)
    widest = int((units.deviation / units.column_scale).argmax())
    axis = np.eye(1, data.shape[1], widest)
    ends = np.unique(data.price(np.vstack([axis, -axis]), _ROWS_LISTED).index)
    values = np.ravel(dense(data.raw_rows(ends)[:, [widest]]))
    offsets = np.abs(values - centres[widest])
    far = offsets > _FAR * scales[widest]
    if far.any():
        return (
            f"Values such as {values[offsets.argmax()]:.6g} in {column_name(widest)}, in "
            f"{row_names(ends[far].tolist())}, lie so far out that rounding swamps the other rows. "
            f"If they stand for missing data, {DROP_ROWS}."
        )
    if storage > noise:
        column = int((limits.last_digits * (units.deviation > 0)).argmax())
        return (
            f"The offset of {column_name(column)}, {units.mean[column]:.3g}, leaves it too few "
            "digits. Subtract the offset, or drop the column."
        )
    ratio = limits.scales[widest] / (limits.scales.min() or np.inf)
    if ratio > _FAR:
        return (
            f"The scale of {column_name(widest)} is {ratio:.0e} times that of "
            f"{column_name(int(limits.scales.argmin()))}, so rounding swamps the narrow columns. "
            f"Drop or rescale it, or {STANDARDIZE}."
        )
    return (
        "The fit is not exact, but its error is too small beside the archetypes to be resolved. "
        "Look for extreme weights or far fixed archetypes, or use fewer archetypes."
    )
