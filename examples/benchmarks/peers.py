"""Time aa_cvx beside archetypes, ParTIpy, SPAMS and py_pcha, and keep the raw rows.

    pip install ".[peers]"
    python examples/benchmarks/peers.py
    python examples/benchmarks/peers.py --data wine --csv mine.csv 5 standardize --out mine
    python examples/benchmarks/peers_report.py

Each tool gets a new process for each data set, and warms up on a few rows. It then fits seed after
seed: aa_cvx all five, and the peers and OSQP's one start while --repeat-for allows. A first fit of
under a second counts as further warm-up. Every answer is scored by the same certified B-step.
Running again replaces the stored rows of the same tool and data set, and keeps the others.
"""

import argparse
import sys
import tempfile
import time
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np
from contenders import OURS, PEERS
from data_sets import BUILT_IN, from_table
from limited import Outcome, resident_mib, run_limited
from stored_rows import RESULTS, conditions, replace_rows

WARM_UP_ROWS, WARM_UP_COLUMNS = 120, 16
SHORT_SECONDS = 1.0


def timed_fits(tool, path, k, n_seeds, repeat_for):
    """Yield a record of each timed fit, and None after each warm-up. Runs in its own process."""
    X = np.load(path)

    def fit(data, seed):
        data = data.copy()  # A tool may change its input.
        began = time.perf_counter()
        answer = tool.fit(data, k, seed)
        return {"seed": seed, "seconds": time.perf_counter() - began, "answer": answer}

    rows = np.random.default_rng(0).permutation(len(X))[: max(WARM_UP_ROWS, 2 * k)]
    fit(X[np.ix_(rows, np.argsort(-X.var(axis=0))[:WARM_UP_COLUMNS])], 0)
    yield None
    spent = 0.0
    for seed in range(n_seeds):
        record = fit(X, seed)
        if seed == 0 and record["seconds"] < SHORT_SECONDS:
            yield None
            record = fit(X, seed)
        yield record | {"peak_mib": resident_mib()}
        spent += record["seconds"]
        if not tool.every_seed and spent + record["seconds"] > repeat_for:
            return


def unexplained_share(X, archetypes, k):
    """Score archetypes by an exact B-step, refusing any answer that cannot be scored."""
    from aa_cvx import b_step, solve

    if np.shape(archetypes) != (k, X.shape[1]):
        raise ValueError(f"the archetypes have shape {np.shape(archetypes)}")
    solution = solve(b_step(X, archetypes), "active-set", accuracy=1e-9)
    if not solution.certificate.ok:
        raise ValueError("the scoring B-step was not certified")
    return solution.objective / (len(X) * X.var(axis=0).sum())


def measure(tool, X, k, *, n_seeds, repeat_for, seconds, gib):
    """Return a row for each finished fit, and one more if the process then failed."""
    try:
        installed = version(tool.package)
    except PackageNotFoundError:
        installed, outcome = "", Outcome([], "missing", f"pip install {tool.package}")
    else:
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder, "X.npy"), X)
            arguments = tool, path, k, n_seeds, repeat_for
            outcome = run_limited(timed_fits, *arguments, seconds=seconds, gib=gib)

    blank = dict.fromkeys(["status", "seed", "seconds", "error", "certified", "peak_mib", "detail"])
    blank = {"tool": tool.name, **blank, "version": f"{tool.package} {installed}".strip()}
    rows = []
    for record in filter(None, outcome.values):
        answer = record.pop("answer")
        row = blank | record | {"status": "ok", "certified": answer.certified}
        try:
            row["error"] = unexplained_share(X, answer.archetypes, k)
        except ValueError as error:
            row |= {"status": "invalid", "detail": str(error)}
        rows.append(row)
    if outcome.status != "ok":
        rows.append(blank | {"status": outcome.status, "seed": len(rows), "detail": outcome.detail})
    return rows


def parser():
    names = [data.name for data in BUILT_IN]
    tools = list(dict.fromkeys(tool.name.partition(",")[0] for tool in (*OURS, *PEERS)))
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--data", nargs="*", choices=names, default=names, help="the built-in sets to run")
    add(
        "--csv",
        nargs="+",
        action="append",
        default=[],
        metavar="WORD",
        help="one more table, as: PATH K [standardize] [best=ERROR]; may be repeated",
    )
    add("--tools", nargs="+", choices=tools, default=tools)
    add("--seeds", type=int, default=5, help="default: 5")
    add("--repeat-for", type=float, default=2.0, metavar="SECONDS", help="default: 2")
    add("--time-limit", type=float, default=60.0, metavar="SECONDS", help="of a fit; default: 60")
    add("--memory-limit", type=float, default=6.0, metavar="GIB", help="default: 6")
    add("--out", type=Path, default=RESULTS, help="the folder for peers.csv")
    return parser


def main(argv=None):
    args = parser().parse_args(argv)
    try:
        sets = [data for data in BUILT_IN if data.name in args.data] + [*map(from_table, args.csv)]
    except (OSError, ValueError) as error:
        parser().error(str(error))
    names = [data.name for data in sets]
    if len(set(names)) < len(names):
        parser().error(f"The data sets' names must differ, but are {', '.join(names)}.")
    if min(args.seeds, args.time_limit, args.memory_limit) <= 0:
        parser().error("--seeds and the limits must be positive.")
    limits = {"seconds": args.time_limit, "gib": args.memory_limit}
    run = {"time_limit": args.time_limit, "memory_limit": args.memory_limit, **conditions()}

    for data in sets:
        try:
            X = np.ascontiguousarray(data.load(), dtype=np.float64)
        except ImportError as error:
            print(f'Skipping {data.name}: {error}. Run: pip install ".[peers]"', file=sys.stderr)
            continue
        about = {"data": data.name, "n": len(X), "d": X.shape[1], "k": data.k}
        about["best_known"] = data.best_known
        for tool in *OURS, *PEERS:
            if tool.name.partition(",")[0] not in args.tools:
                continue
            rows = measure(
                tool, X, data.k, n_seeds=args.seeds, repeat_for=args.repeat_for, **limits
            )
            replace_rows(args.out / "peers.csv", [about | r | run for r in rows], ["data", "tool"])
            results = (r["detail"] or f"{r['error']:.6f} in {r['seconds']:.3g} s" for r in rows)
            print(f"{data.name:11}{tool.name:23}{'; '.join(results)}", file=sys.stderr)


if __name__ == "__main__":
    main()
