"""Hold the verdicts on thousands of small, awkward fits against an oracle with 200 digits.

    python examples/benchmarks/certificates.py [--fits 4200] [--first 0] [--jobs 2]

The standard is fixed here, and does not look at a certificate's own threshold. A fit is right if no
block can gain a ten-thousandth of the objective and the reported objective is as close, or if it is
exact: every residual within a millionth of its column's ordinary spread.

`verify` is only cautious if it refuses a right fit, finds it feasible, and says that a solver's
trouble may overstate the gains. That fails the campaign if it happens more than once in 1,000 fits.
"""

import argparse
import math
import sys
import warnings
from collections import Counter

import numpy as np
from awkward_cases import case
from exact_oracle import Terms, truth
from joblib import Parallel, delayed
from scipy import sparse

from aa_cvx import ArchetypalAnalysis, NotCertifiedWarning, verify

RIGHT, CLEARLY_RIGHT, EXACT = 1e-4, 1e-8, 1e-6
# The limits that docs/reference/bounds.md states: the largest value over the root of the objective,
# or for an exact fit over the narrowest column's spread.
RANGE, EXACT_RANGE, RULED_RANGE, ENTRYWISE_RANGE = 1e8, 1e6, 1e3, 1e4
ENTRYWISE = ("missing", "entry weights", "bernoulli", "poisson")
FAULTS = (
    "false certificate",
    "verify disagrees",
    "right answer refused",
    "refused in silence",
    "wrong scaling",
    "error",
)
CAUTIOUS, FITS_FOR_EACH_CAUTIOUS = "verify is cautious", 1000


def judge(seed):
    """Fit one case, and return the words that describe its outcome."""
    c = case(seed)
    X = sparse.csr_array(c.X) if c.variant == "sparse" else c.X
    options = {"backend": "active-set", "n_init": 1, "max_iter": 300, "random_state": seed}
    options |= c.options
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            given = {"sample_weight": c.weights, "entry_weight": c.entry_weights}
            model = ArchetypalAnalysis(c.k, **options).fit(X, **given)
            audit, by_default = verify(X, model, tol=model.tol, **given), verify(X, model, **given)
        except Exception as error:
            return ["error", repr(error)]
    weights = c.weights if model.peeled_ is None else c.weights * ~model.peeled_
    Z, scale, gaps, table = model.archetypes_, model.scale_, np.isnan(c.X), c.X.copy()
    table[gaps] = model.gap_values_ if gaps.any() else 0
    entry_weights = ~gaps * (1.0 if c.entry_weights is None else c.entry_weights)
    loss, n_fixed = model.huber_threshold_ or model.loss, int(c.variant == "fixed")
    terms = Terms(loss, model.alpha, model.relax, n_fixed, model.archetypoids, c.rule)
    found = truth(table, Z, model.coefficients_, weights, scale, terms, entry_weights)

    # A negative gain would mean an archetype that is not allowed.
    gain, size = np.abs(found.gains).max(), found.objective
    spreads = c.ordinary / scale
    narrowest = spreads[spreads > 0].min(initial=np.inf)
    misses = (found.misses / scale / np.where(spreads > 0, spreads, narrowest)).max()
    heaviest = entry_weights.max(axis=0) ** 0.5
    is_exact = misses <= EXACT and gain <= (EXACT * np.linalg.norm(heaviest * spreads)) ** 2
    is_right = is_exact or max(gain, abs(model.objective_ - size)) <= RIGHT * size
    sizes = np.abs(np.vstack([table[weights > 0], Z]) / scale)
    largest = sizes.max()
    limit = ENTRYWISE_RANGE if c.variant in ENTRYWISE else RANGE
    is_inside = (heaviest * sizes).max() <= (
        RULED_RANGE if "rules" in c.variant else limit
    ) * size**0.5
    is_clearly_right = is_inside and gain <= CLEARLY_RIGHT * size
    if misses <= 1e-12 and size <= (1e-12 * largest) ** 2 and largest <= EXACT_RANGE * narrowest:
        is_inside = is_clearly_right = True

    certified = model.converged_
    was_told = any(issubclass(w.category, NotCertifiedWarning) for w in said)
    is_constant = (c.ordinary == 0) & (np.ptp(table, axis=0) < 1e-9)
    refusals = [verdict for verdict in (audit, by_default) if certified and not verdict.ok]
    is_cautious = bool(refusals) and is_right and all(map(admits_doubt, refusals))
    words = {
        "fits": True,
        "inside the limits": is_inside,
        "certified": certified,
        "certified inside": certified and is_inside,
        "unfinished inside": is_inside and not certified and c.variant != "stopped early",
        "false certificate": (certified or by_default.ok) and not is_right,
        "verify disagrees": not is_cautious if refusals else audit.ok != certified,
        CAUTIOUS: is_cautious,
        "right answer refused": is_clearly_right and not certified,
        "refused in silence": not (certified or was_told),
        "wrong scaling": (scale[is_constant] < 1e-9).any(),
    }
    return [word for word, applies in words.items() if applies]


def admits_doubt(verdict):
    return verdict.is_feasible and any("may be overstated" in note for note in verdict.notes)


def has_failed(counts):
    most_cautious = math.ceil(counts["fits"] / FITS_FOR_EACH_CAUTIOUS)
    return any(counts[fault] for fault in FAULTS) or counts[CAUTIOUS] > most_cautious


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for flag, default in ("--fits", 4200), ("--first", 0), ("--jobs", 2):
        parser.add_argument(flag, type=int, default=default)
    args = parser.parse_args()
    seeds, counts = range(args.first, args.first + args.fits), Counter(dict.fromkeys(FAULTS, 0))
    outcomes = Parallel(args.jobs, return_as="generator")(map(delayed(judge), seeds))
    for seed, words in zip(seeds, outcomes, strict=True):
        counts.update(words)
        if {*FAULTS, CAUTIOUS, "unfinished inside"} & set(words):
            print(f"seed {seed} ({case(seed).variant}): {', '.join(words)}", flush=True)
    print(*(f"{count:6,}  {word}" for word, count in counts.most_common()), sep="\n")
    return has_failed(counts)


if __name__ == "__main__":
    sys.exit(main())
