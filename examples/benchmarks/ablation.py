"""Switch each heuristic of the loop and the search off in turn, and show what it is worth.

python examples/benchmarks/ablation.py [--seeds N] [--sets NAME ...] [--off NAME ...]

Each row gives the processor time of the default search with active-set, over that with nothing
switched off, and by how much its fits exceed the best one that is known.
"""

import argparse
import math
import time
import warnings
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
from data_sets import BUILT_IN, DataSet
from hard_optima import HARD
from stored_rows import markdown_table

from aa_cvx import ArchetypalAnalysis
from aa_cvx.fitting import layers, look_ahead
from aa_cvx.search import fit, race, starts, subsamples, swaps


def with_a_cluster(n_rows, distance):
    """Return 60,000 mixes of four corners, with a few rows that lie off the corners' span."""
    rng = np.random.default_rng(0)
    corners = np.c_[3 * rng.normal(size=(4, 7)), np.zeros(4)]
    X = rng.dirichlet(np.full(4, 0.5), 60_000) @ corners
    X[:n_rows] = corners.mean(axis=0) + distance * np.eye(8)[-1]
    return X + 0.02 * rng.normal(size=X.shape)


SETS = {
    **{data.name: data for data in BUILT_IN},
    **{f"{data.name}-{data.k}": data for data in HARD if data.name != "disk"},
    "many": DataSet("many", 48, lambda: np.random.default_rng(0).normal(size=(2000, 20))),
    "far-cluster": DataSet("far-cluster", 5, partial(with_a_cluster, 4, 40)),
    # These rows are no farther from the mean than many others.
    "side-cluster": DataSet("side-cluster", 5, partial(with_a_cluster, 6, 4)),
}


def without_momentum():
    return patch.object(look_ahead.LookAhead, "_momentum", lambda *_: look_ahead.Ahead())


def without_slack():
    def tight(accuracy, slack=None, **changes):
        return replace(accuracy, **changes)

    return patch.object(layers, "replace", tight)


def least_used(steps, quadratic, entering, factors):
    return np.argsort(factors * quadratic.sums.gram.sum(axis=1))[: len(entering)]


def never(*_, **__):
    return None


SWITCHES = {
    "nothing": nullcontext,
    "momentum": without_momentum,
    "newton": lambda: patch.object(look_ahead, "newton_applies", never),
    "newton-timing": lambda: patch.object(look_ahead, "pays", lambda state, *_: state.n_iter >= 10),
    "loose-a-steps": without_slack,
    "pricing-pauses": lambda: patch.object(layers, "LONGEST_PRICING_PAUSE", 1),
    "joint-moves": lambda: patch.object(layers, "way_out_for", never),
    "subsamples": lambda: patch.object(subsamples, "subsample_sizes", lambda *_: []),
    "extreme-rows": lambda: patch.object(subsamples, "_EXTREME_SHARE", 1e-3),
    "worst-rows": lambda: patch.object(fit, "add_worst_rows", never),
    "noise-floor": lambda: patch.object(race, "_GAINS_IN_THE_NOISE", math.inf),
    "agreeing-starts": lambda: patch.object(starts, "AGREEING_STARTS", math.inf),
    "paid-starts": lambda: patch.object(starts, "_STARTS_TIME", 1e9),
    "twins": lambda: patch.object(race, "twin_of", never),
    "giving-up": lambda: patch.object(race, "cannot_reach", never),
    "swaps": lambda: patch.object(fit, "try_swaps", never),
    "swap-candidates": lambda: patch.object(swaps, "_CANDIDATES", 1),
    "replaceable": lambda: patch.object(swaps, "_leaving", least_used),
    "several-moves": lambda: patch.object(swaps, "MANY", 10**9),
    "several-fits": lambda: patch.object(swaps, "_WEAR", 0),
    "chance": lambda: patch.object(swaps, "_CHANCE", 0),
    "later-laps": lambda: patch.object(swaps, "_MOST_FAILURES", 0),
    "paid-swaps": lambda: patch.object(swaps, "_SWAPS_TIME", 1e12),
    "fewer-starts": lambda: patch.object(starts, "_ARCHETYPES_IN_ALL_STARTS", 10**9),
    "returning": lambda: patch.object(swaps, "_RETURNING_SHARE", 1e9),
}


def measure(X, k, seed, switch):
    """Return the seconds of one fit, and its unexplained share of the variance."""
    model = ArchetypalAnalysis(k, backend="active-set", random_state=seed)
    with SWITCHES[switch](), warnings.catch_warnings(action="ignore"):
        began = time.process_time()
        model.fit(X)
        return time.process_time() - began, 1 - model.explained_variance_ratio_


def table(names, switches, n_seeds):
    seconds, excess = np.zeros((2, len(switches), len(names), n_seeds))
    for j, name in enumerate(names):
        data = SETS[name]
        X = data.load()
        measure(X[:200], 2, 0, "nothing")  # The warm-up.
        for seed in range(n_seeds):  # The switches take turns, so a busy moment slows them alike.
            for i, switch in enumerate(switches):
                seconds[i, j, seed], excess[i, j, seed] = measure(X, data.k, seed, switch)
        excess[:, j] = excess[:, j] / min(data.best_known or np.inf, excess[:, j].min()) - 1
    ratios = seconds.sum(axis=2) / seconds[0].sum(axis=1)
    rises = excess.mean(axis=2) - excess[0].mean(axis=1)
    return [
        [
            switch,
            f"{np.exp(np.log(ratio).mean()):.2f}",
            f"{ratio.max():.2f} on {names[ratio.argmax()]}" if switch != "nothing" else "",
            f"{own.mean():.2%}",
            f"{own.max():.2%} on {names[own.max(axis=1).argmax()]}",
            f"{rise.max():+.2%} on {names[rise.argmax()]}" if rise.max() >= 5e-5 else "",
        ]
        for switch, ratio, own, rise in zip(switches, ratios, excess, rises, strict=True)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS), metavar="NAME")
    parser.add_argument("--off", nargs="+", choices=SWITCHES, default=SWITCHES, metavar="NAME")
    given = parser.parse_args()
    switches = list(dict.fromkeys(["nothing", *given.off]))
    header = "off", "time", "slowest", "mean excess", "worst excess", "largest rise in the mean"
    print(markdown_table(header, table(given.sets, switches, given.seeds)))


if __name__ == "__main__":
    main()
