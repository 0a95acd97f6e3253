"""Measure what a fit costs: an iteration, memory, transform, compilation, a read-only install.

    python examples/benchmarks/costs.py [--only iteration memory ...]

The data is the mixture with d = 50 and k = 10, at --rows and ten times as many. Each measurement
has its own process. The figures go to costs.csv, and --report prints the stored ones again.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import mean, median
from unittest.mock import patch

import numpy as np
from data_sets import mixture
from limited import resident_mib, run_limited
from stored_rows import RESULTS, conditions, markdown_table, read_rows, replace_rows

import aa_cvx

K = 10
FIRST_CALL = """
import time, numpy, aa_cvx
X = numpy.random.default_rng(0).normal(size=(200, 5))
model = aa_cvx.ArchetypalAnalysis(3, backend="active-set", n_init=1, random_state=0)
times = [time.perf_counter()]
for _ in range(2):
    assert model.fit(X).converged_
    times.append(time.perf_counter())
print(2 * times[1] - times[0] - times[2], aa_cvx.__file__)
"""


def fitted(X, backend="active-set", random_state=0, **settings):
    model = aa_cvx.ArchetypalAnalysis(K, backend=backend, random_state=random_state, **settings)
    if not model.fit(X).converged_:
        raise RuntimeError(str(model.certificate_))
    return model


def median_seconds(function, repeats=7):
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return median(times[1:])


def iteration_and_products(path):
    """Yield the seconds of a late iteration, and of the three products that it stands for."""
    from aa_cvx.fitting.layers import LooseSteps

    X, iterate, times = np.load(path), LooseSteps.__call__, []
    fitted(X[:500], n_init=1)
    yield

    def timed(layer, steps, *arguments):
        began = time.perf_counter()
        state = yield from iterate(layer, steps, *arguments)
        if steps.problem.data.shape[0] == len(X):
            times.append(time.perf_counter() - began)
        return state

    late = []
    with patch.object(LooseSteps, "__call__", timed):
        for seed in range(3):
            times.clear()
            model = fitted(X, random_state=seed, n_init=1)
            late.append(mean(times[len(times) // 2 :]))  # A mean, as only some iterations price.
    # Each product gets all cores, and the faster of its two orientations.
    Z, W = model.archetypes_, model.coefficients_
    scores = min(median_seconds(lambda: X @ Z.T), median_seconds(lambda: Z @ X.T))
    sums = min(median_seconds(lambda: W.T @ X), median_seconds(lambda: X.T @ W))
    yield median(late), 2 * scores + sums


def memory_of_a_default_fit(path, backend):
    """Yield MiB: the peak, that of the loaded libraries, and that of X and the outputs."""
    fitted(mixture(300), backend, n_init=1)
    libraries = resident_mib("VmRSS")
    X = np.load(path)
    yield
    model = fitted(X, backend)
    yield (
        resident_mib(),
        libraries,
        (X.nbytes + model.coefficients_.nbytes + model.labels_.nbytes) / 2**20,
    )


def transform_rate(path):
    X = np.load(path)
    model = fitted(X[:20_000], n_init=1)
    yield
    yield len(X) / median_seconds(lambda: model.transform(X), repeats=3)


@dataclass(frozen=True)
class Bench:
    """The measurements. Each yields (quantity, value, "≤" or "≥" or "", limit)."""

    folder: Path
    rows: int
    seconds: float
    gib: float

    def iteration(self):
        times = {}
        for n in self.rows, 10 * self.rows:
            times[n], products = self._run(iteration_and_products, n)
            yield f"late iteration at {n:,} rows, ms", 1e3 * times[n], "", ""
            if n == self.rows:
                yield f"three matrix products at {n:,} rows, ms", 1e3 * products, "", ""
                yield "late iteration over the products", times[n] / products, "≤", 3
        yield (
            "its growth with ten times the rows",
            times[10 * self.rows] / times[self.rows],
            "≤",
            12,
        )

    def memory(self):
        for n in self.rows, 10 * self.rows:
            peak, libraries, arrays = self._run(memory_of_a_default_fit, n, "active-set")
            ratio = (peak - libraries) / arrays
            quantity = f"peak memory beyond the libraries at {n:,} rows, times X and the results"
            yield quantity, ratio, "≤", 2.5

    def osqp(self):
        peak = self._run(memory_of_a_default_fit, self.rows, "osqp")[0]
        yield f"peak memory of an OSQP fit of {self.rows:,} rows, MiB", peak, "≤", 1024

    def transform(self):
        yield (
            "transform, million rows a second",
            self._run(transform_rate, 10 * self.rows) / 1e6,
            "≥",
            1,
        )

    def compilation(self):
        cache = {"NUMBA_CACHE_DIR": str(self.folder / "cache")}
        yield "first call with an empty cache, extra seconds", self._first_call(cache)[0], "≤", 15
        yield "first call of a later process, extra seconds", self._first_call(cache)[0], "≤", 1.5

    def readonly(self):
        # File modes do not stop root, so a plain file stands where each cache folder would go.
        site, home = self.folder / "site", self.folder / "home"
        package = Path(aa_cvx.__file__).parent
        shutil.copytree(package, site / "aa_cvx", ignore=shutil.ignore_patterns("__pycache__"))
        for blocker in home, *(init.with_name("__pycache__") for init in site.rglob("__init__.py")):
            blocker.touch()
        caches = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(home))
        seconds, origin = self._first_call({"PYTHONPATH": str(site), **caches})
        if not origin.is_relative_to(site):
            raise RuntimeError(f"{origin} was imported, not the read-only copy")
        yield "first call of a read-only install with no home, extra seconds", seconds, "", ""

    def _run(self, generator, n, *arguments):
        if not (path := self.folder / f"{n}.npy").exists():
            np.save(path, mixture(n))
        outcome = run_limited(generator, path, *arguments, seconds=self.seconds, gib=self.gib)
        if outcome.status != "ok":
            raise RuntimeError(f"{outcome.status}: {outcome.detail}")
        return outcome.values[0]

    def _first_call(self, environment):
        done = subprocess.run(
            [sys.executable, "-c", FIRST_CALL],
            env=os.environ | environment,
            cwd=self.folder,
            capture_output=True,
            text=True,
            timeout=self.seconds,
        )
        if done.returncode:
            raise RuntimeError(done.stderr.strip().rpartition("\n")[2] or f"exit {done.returncode}")
        seconds, origin = done.stdout.strip().split(maxsplit=1)
        return float(seconds), Path(origin)


def summary_table(rows):
    """Make the table of docs/speed.md, which leaves out the single iterations and the targets."""
    shown = [row for row in rows if row["value"] and row["measurement"] != "iteration"]
    lines = [[row["quantity"], f"{float(row['value']):.3g}"] for row in shown]
    return markdown_table(["quantity", "measured"], lines)


def report(rows):
    def line(row):
        if not row["value"]:
            return [f"{row['measurement']}: {row['quantity']}", "–", "–", "**failed**"]
        value = float(row["value"])
        if not row["sign"]:
            return [row["quantity"], f"{value:.3g}", "–", "–"]
        met = value <= float(row["limit"]) if row["sign"] == "≤" else value >= float(row["limit"])
        target = f"{row['sign']} {row['limit']}"
        return [row["quantity"], f"{value:.3g}", target, "met" if met else "**missed**"]

    table = markdown_table(["quantity", "measured", "target", "verdict"], [*map(line, rows)])
    return "\n\n".join([table, *dict.fromkeys(f"{r['hardware']}; {r['software']}" for r in rows)])


def main(argv=None):
    names = ["iteration", "memory", "osqp", "transform", "compilation", "readonly"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--only", nargs="+", choices=names, default=names)
    add("--rows", type=int, default=100_000, help="default: 100,000")
    add("--time-limit", type=float, default=600.0, metavar="SECONDS", help="default: 600")
    add("--memory-limit", type=float, default=16.0, metavar="GIB", help="default: 16")
    add("--out", type=Path, default=RESULTS, help="the folder for costs.csv")
    add("--report", action="store_true", help="only print the stored figures")
    args = parser.parse_args(argv)
    path, run = args.out / "costs.csv", {"version": aa_cvx.__version__, **conditions()}
    columns = "measurement", "quantity", "value", "sign", "limit"

    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), args.rows, args.time_limit, args.memory_limit)
        for name in [] if args.report else args.only:
            print(f"Measuring: {name}", file=sys.stderr)
            found = []
            try:
                found.extend(getattr(bench, name)())
            except (RuntimeError, subprocess.TimeoutExpired) as error:
                found.append((" ".join(str(error).split())[-200:], "", "", ""))
            rows = [dict(zip(columns, (name, *row), strict=True)) | run for row in found]
            replace_rows(path, rows, ["measurement"])
    stored = read_rows(path)
    print(summary_table(stored), report(stored), sep="\n\n")


if __name__ == "__main__":
    main()
