"""The rule that suggests k: where the held-out error stops falling fast."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from aa_cvx._util.checks import Floats

# Added to each error, so that a fall within the last thousandth of the variance counts for little.
_ERROR_FLOOR = 1e-3
# A later fall counts as at least this, so that a flat curve cannot make a ratio large.
_SMALLEST_FALL = 0.02
_CLEAR_SHARPNESS = 2.5
_STABLE = 0.8


@dataclass(frozen=True)
class Suggestion:
    """A k, whether the data single it out, and why."""

    k: int
    is_clear: bool
    reason: str


def suggest(
    fold_errors: Mapping[int, Floats], stability: Mapping[int, float], measure: str = "variance"
) -> Suggestion:
    """Choose among the keys of `stability`; `fold_errors` also holds their outer neighbours.

    The fall at k is the drop of the log error for each archetype added. The sharpness at k is
    that fall over the largest later one, each moved one standard error against the elbow.
    """
    ks = sorted(fold_errors)
    table = np.array([fold_errors[k] for k in ks])
    errors = dict(zip(ks, table.mean(axis=1), strict=True))
    floored = table.mean(axis=1) + _ERROR_FLOOR
    falls = -np.diff(np.log(floored)) / np.diff(ks)
    noise = np.diff(table / floored[:, None], axis=0)  # Each fold's own fall, to first order.
    margins = noise.std(axis=1, ddof=1) / np.sqrt(table.shape[1]) / np.diff(ks)
    sharpness = {
        k: (falls - margins)[i] / max(*(falls + margins)[i + 1 :], _SMALLEST_FALL)
        for i, k in enumerate(ks[1:-1])
    }
    if errors[ks[0]] <= 1e-12:
        reason = f"k = {ks[0]} already fits the held-out rows exactly."
        return Suggestion(min(stability), ks[0] in stability, reason)
    if not sharpness:
        reason = f"k = {min(stability)} has too little to be compared with. Try a wider range."
        return Suggestion(min(stability), False, reason)

    stable = [k for k in sharpness if stability[k] >= _STABLE]
    k = max(sharpness, key=sharpness.__getitem__)
    if sharpness[k] >= _CLEAR_SHARPNESS:
        is_clear, advice = k in stable, ""
        finding = (
            f"The error has a clear elbow at k = {k}"
            if is_clear
            else f"The error has an elbow at k = {k}, but the archetypes move between refits"
        )
    else:
        merit = sharpness if stable else stability
        k = max(stable or sharpness, key=merit.__getitem__)
        is_clear = False
        finding = "The error has no clear elbow. " + (
            f"Among the stable fits it bends most at k = {k}"
            if stable
            else f"No fit is stable, and k = {k} comes nearest"
        )
        advice = (
            " The error still falls fast at the end of the range, so try larger k."
            if falls[-1] >= max(0.75 * falls.max(), _SMALLEST_FALL)
            else " Prefer the k whose archetypes you can interpret."
        )
    before, after = ks[ks.index(k) - 1], ks[ks.index(k) + 1]
    facts = (
        f"the held-out error goes from {_percent(errors[before])} of the {measure} at k = {before} "
        f"to {_percent(errors[k])} at k = {k} and {_percent(errors[after])} at k = {after}, and "
        f"the archetypes' stability is {stability[k]:.2f}"
    )
    return Suggestion(k, is_clear, f"{finding}: {facts}.{advice}")


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.01 else f"{share:.2%}"
