"""The default threshold of Huber's loss."""

import numpy as np

from aa_cvx.fitting.data import Data
from aa_cvx.fitting.subsamples import spread_rows

_ROWS = 400
_CENTRAL_SHARE = 0.8
_RESIDUAL_FACTOR = 2.0
_LEAST_SHARE_OF_RADIUS = 0.1


def default_threshold(data: Data, k: int) -> float:
    """Return twice the median distance of a row from the flat that k archetypes could span.

    The flat comes from PCA of the central 80% of a sample, which gross outliers do not reach.
    Where the data fills it, the threshold is a tenth of the median distance from the centre.
    """
    index, counts = spread_rows(data, _ROWS)
    rows = data.rows(index)
    gram = rows.inner(rows)

    def quantile(values: np.ndarray, share: float) -> float:
        return float(np.quantile(values, share, weights=counts, method="inverted_cdf"))

    central = counts * (gram.diagonal() <= quantile(gram.diagonal(), _CENTRAL_SHARE))
    central /= central.sum()
    to_centre = gram @ central
    gram += central @ to_centre - to_centre - to_centre[:, None]
    root = np.sqrt(central)
    variances, axes = np.linalg.eigh(root[:, None] * gram * root)
    leading = np.argsort(-variances)[: k - 1]
    leading = leading[variances[leading] > 1e-12 * variances[-1]]
    scores = (gram * root) @ axes[:, leading] / np.sqrt(variances[leading])
    residual = quantile(gram.diagonal() - np.square(scores).sum(axis=1), 0.5)
    radius = quantile(gram.diagonal(), 0.5)
    squared = max(_RESIDUAL_FACTOR**2 * residual, _LEAST_SHARE_OF_RADIUS**2 * radius)
    return float(np.sqrt(squared)) if squared > 1e-14 else _LEAST_SHARE_OF_RADIUS
