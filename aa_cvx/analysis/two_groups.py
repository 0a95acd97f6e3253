"""One-sided tests of whether a column is higher in a group of rows than in the rest."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from aa_cvx._util.checks import Floats
from aa_cvx.analysis.features import Labels, Numbers

# Less is taken for none, since the gamma distribution tends to the normal.
_NO_SKEWNESS = 1e-3


class Contrast(NamedTuple):
    """Each group against its rest. Every array has the shape (groups, features)."""

    effect: Floats
    p_value: Floats
    inside: Floats  # The mean of a number, or the share of rows with a label.
    outside: Floats


class Groups:
    """Groups of rows, which may overlap, given as an (n, k) array that marks their members."""

    def __init__(self, members: np.ndarray) -> None:
        self._members = members.astype(np.float64, order="C")
        self._sizes = self._members.sum(axis=0)

    def rank_sum(self, column: Numbers) -> Contrast:
        """Apply the Wilcoxon–Mann–Whitney test. The zeros of a column are ranked as one tie."""
        is_known = ~np.isnan(column.values)
        values, members = column.values[is_known], self._members[column.rows[is_known]]
        n = float(len(self._members) - np.count_nonzero(~is_known))
        inside = self._sizes - self._members[column.rows[~is_known]].sum(axis=0)
        pairs = inside * (n - inside)

        _, ties, counts = np.unique(np.append(values, 0), return_inverse=True, return_counts=True)
        counts[ties[-1]] += int(n) - len(values) - 1
        ranks = counts.cumsum() - counts / 2 - n / 2  # The mean rank of each tie, centred.
        zero = ranks[ties[-1]]
        excess = (ranks[ties[:-1]] - zero) @ members + zero * inside  # U − E[U].
        with np.errstate(divide="ignore", invalid="ignore"):
            # The moments of a sum of ranks drawn without replacement.
            variance = pairs * (counts @ ranks**2) / (n * (n - 1))
            third = pairs * (n - 2 * inside) * (counts @ ranks**3) / (n * (n - 1) * max(n - 2, 1))
            p_value = _upper_tail((excess - 0.5) / np.sqrt(variance), third / variance**1.5)
            total = np.where(members, values[:, None], 0).sum(axis=0)
            means = total / inside, (values.sum() - total) / (n - inside)
        p_value = np.where(variance > 0, p_value, 1.0)
        return Contrast(*np.array([2 * excess / np.maximum(pairs, 1), p_value, *means])[..., None])

    def hypergeometric(self, column: Labels, levels: np.ndarray) -> Contrast:
        """Apply Fisher's exact test to each of these levels."""
        is_known = column.codes >= 0
        codes, members, size = column.codes[is_known], self._members[is_known], len(column.levels)
        totals = np.bincount(codes, minlength=size)[levels]
        hits = np.array([np.bincount(codes, group, size)[levels] for group in members.T])
        n, inside = len(codes), members.sum(axis=0)[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = hits / inside, (totals - hits) / (n - inside)
        # Each tail is slow to compute, and many rare labels have the same few counts.
        counts = np.reshape(np.broadcast_arrays(hits, totals, inside), (3, -1))
        distinct, case = np.unique(counts, axis=1, return_inverse=True)
        tails = stats.hypergeom.sf(distinct[0] - 1, n, distinct[1], distinct[2])
        p_value = tails[case].reshape(hits.shape)
        return Contrast(np.nan_to_num(shares[0] - shares[1]), p_value, *shares)


def _upper_tail(z: Floats, skewness: Floats) -> Floats:
    """Return the normal tail, or that of the gamma distribution with this skewness if larger.

    Without ties a rank sum has no skewness. In a column that is mostly zeros it has much, and the
    normal tail alone would be too small by orders of magnitude.
    """
    shape = 4 / np.maximum(skewness, _NO_SKEWNESS) ** 2
    gamma = special.gammaincc(shape, np.maximum(shape + z * np.sqrt(shape), 0))
    return np.maximum(special.ndtr(-z), np.where(skewness > _NO_SKEWNESS, gamma, 0))
