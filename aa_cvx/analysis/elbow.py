"""The rule that suggests k: where the held-out error stops falling fast."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

# Added to each error, so that a fall within the last thousandth of the variance counts for little.
_ERROR_FLOOR = 1e-3
# Smaller falls than this share of the error are noise, and must not make a ratio large.
_SMALLEST_FALL = 0.02
_CLEAR_SHARPNESS = 2.5
_STABLE = 0.8


@dataclass(frozen=True)
class Suggestion:
    """A k, whether the data single it out, and why."""

    k: int
    is_clear: bool
    reason: str


def suggest(errors: Mapping[int, float], stability: Mapping[int, float]) -> Suggestion:
    """Choose among the keys of `stability`; `errors` also holds their outer neighbours.

    The fall at k is the drop of the log error for each archetype added. The sharpness at k is
    that fall over the largest later one.
    """
    ks = sorted(errors)
    logs = np.log(np.array([errors[k] for k in ks]) + _ERROR_FLOOR)
    falls = -np.diff(logs) / np.diff(ks)
    sharpness = {k: falls[i] / max(*falls[i + 1 :], _SMALLEST_FALL) for i, k in enumerate(ks[1:-1])}
    exact = [k for k in ks if errors[k] <= 1e-12]
    if not sharpness or (exact and exact[0] == ks[0]):
        k = min(stability)
        return Suggestion(
            k,
            bool(exact) and exact[0] == k,
            f"k = {exact[0]} already fits the held-out rows exactly."
            if exact
            else f"k = {k} has nothing to be compared with. Try a wider range.",
        )

    stable = [k for k in sharpness if stability[k] >= _STABLE]
    k = max(sharpness, key=sharpness.__getitem__)
    if sharpness[k] < _CLEAR_SHARPNESS and stable:
        k = max(stable, key=sharpness.__getitem__)
    before, after = ks[ks.index(k) - 1], ks[ks.index(k) + 1]
    facts = (
        f"the held-out error goes from {_percent(errors[before])} of the variance at k = {before} "
        f"to {_percent(errors[k])} at k = {k} and {_percent(errors[after])} at k = {after}, and "
        f"the archetypes' stability is {stability[k]:.2f}"
    )
    if sharpness[k] >= _CLEAR_SHARPNESS and k in stable:
        return Suggestion(k, True, f"The error has a clear elbow at k = {k}: {facts}.")
    if sharpness[k] >= _CLEAR_SHARPNESS:
        reason = f"The error has an elbow at k = {k}, but the archetypes move between refits"
        return Suggestion(k, False, f"{reason}: {facts}.")
    among = "among the stable fits" if stable else "but no fit is stable"
    advice = (
        "The error still falls fast at the end of the range, so try larger k."
        if falls[-1] >= max(0.75 * falls.max(), _SMALLEST_FALL)
        else "Prefer the k whose archetypes you can interpret."
    )
    reason = f"The error has no clear elbow. It bends most at k = {k} {among}: {facts}. {advice}"
    return Suggestion(k, False, reason)


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.01 else f"{share:.2%}"
