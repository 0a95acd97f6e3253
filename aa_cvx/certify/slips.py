"""Why a good fit may have been refused: the usual slips, and the tolerance that would pass it.

Each guess is tried by another audit, so what is said of it is measured.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import Message, parameter
from aa_cvx._util.text import counted
from aa_cvx.certify.verdict import LOOSEST_TOL, Verification

# Another reading explains a refusal if its miss is that of a rough fit, and so many times smaller.
_ROUGH_MISS, _CLEARLY_SMALLER = 0.05, 30
_MOST_PRINTED_DIGITS = 8


@dataclass(frozen=True)
class Reading:
    """What a fit is taken to be. A fitted model knows its own layout and units."""

    archetypes: Floats
    standardize: bool
    tol: float
    is_from_a_model: bool = False


def explained(
    found: Verification,
    given: Reading,
    audit: Callable[[Reading], Verification],
    mean: Floats,
    deviation: Floats,
) -> Verification:
    """Add to a refusal the slip that explains it, if any does, and the tol that would pass."""
    miss = _miss(found)
    for reading, finding in _other_readings(given, miss, mean, deviation):
        with suppress(InputError):  # The model may not allow that reading.
            other = audit(reading)
            if other.ok or _miss(other) < min(_ROUGH_MISS, miss / _CLEARLY_SMALLER):
                outcome = "it is certified" if other.ok else "it is far closer to being certified"
                slip = Message(f"{finding}, {outcome}.")
                return replace(found, slip=slip, passing_tol=_passing_tol(miss, given, audit))
    scale = np.where(deviation > 0, deviation, 1) if given.standardize else 1.0
    rounding = _rounding(found, given.archetypes, scale) if miss < _ROUGH_MISS else ""
    return replace(found, slip=rounding, passing_tol=_passing_tol(miss, given, audit))


def _miss(found: Verification) -> float:
    """Estimate the least tol at which a fit passes."""
    if not np.isfinite(found.objective):
        return np.inf
    distance = np.maximum(found.hull_distances, found.mismatches).max()
    gain = found.largest_gain if found.largest_gain > found.threshold else 0.0
    misses = [
        gain / abs(found.objective) if found.objective else 0.0,
        distance / found.distance_limit * found.feasibility_limit,
        found.violations.max(),
        found.infeasibility,
    ]
    return float(np.max(misses))


def _other_readings(
    given: Reading, miss: float, mean: Floats, deviation: Floats
) -> Iterator[tuple[Reading, str]]:
    Z = given.archetypes
    if given.is_from_a_model:
        return
    if miss > _ROUGH_MISS and Z.shape[0] == Z.shape[1]:
        finding = "The archetypes look transposed. If the fit is read by columns"
        yield replace(given, archetypes=Z.T), finding
    if miss > _ROUGH_MISS:
        finding = (
            "The archetypes look like z-scores. Multiply each column by its standard deviation, "
            f"add its mean, and pass {parameter('standardize', True)}. Read that way"
        )
        yield Reading(mean + Z * deviation, True, given.tol), finding
    if given.standardize:
        finding = "The fit seems to be of the columns as they are. Without"
    else:
        finding = "The fit seems to be of standardised columns. With"
    flipped = replace(given, standardize=not given.standardize)
    yield flipped, f"{finding} {parameter('standardize', True)}"


def _rounding(found: Verification, Z: Floats, scale: Floats | float) -> str:
    """Say so if the archetypes have few digits, and losing the rest can explain all misses."""
    sizes = 10 ** np.floor(np.log10(np.where(Z, np.abs(Z), 1)))
    for digits in range(_MOST_PRINTED_DIGITS + 1):
        units = {
            counted(digits, "decimal"): np.full(Z.shape, 10.0**-digits),
            counted(digits, "significant digit"): sizes * 10.0 ** (1 - digits),
        }
        for words, unit in units.items():
            if not np.allclose(Z / unit, np.round(Z / unit), rtol=1e-14, atol=0):
                continue
            move = np.linalg.norm(unit / 2 / scale, axis=1).max()
            gain = move * (move + 2 * abs(found.objective) ** 0.5)
            fits = found.hull_distances.max() <= move and found.largest_gain <= gain
            if fits and found.infeasibility <= found.feasibility_limit:
                return (
                    f"The archetypes have only {words}, and rounding to that can explain the "
                    "refusal. Save them with all their digits."
                )
    return ""


def _passing_tol(miss: float, given: Reading, audit: Callable[[Reading], Verification]) -> float:
    """Return a round tol at which an audit does pass, or infinity if the loosest fails."""
    # A looser audit solves less exactly, so the first one above the miss may still fail.
    rounds = [float(f"{first}e{power}") for power in range(-16, 0) for first in (1, 2, 5)]
    for tol in rounds:
        if given.tol < tol <= LOOSEST_TOL and tol >= miss and audit(replace(given, tol=tol)).ok:
            return tol
    return np.inf
