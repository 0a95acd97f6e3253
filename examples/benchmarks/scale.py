"""Measure fits past memory and past one process: time, memory and bytes moved against n.

    python examples/benchmarks/scale.py [--only mapped sparse dask]

Each fit is one start of the active-set backend, in a process of its own. The dense data is the
mixture with d = 50 and k = 10, in float32. The figures go to scale.csv, and --report prints them
again. The largest mapped file takes 200 MB in the temporary folder.
"""

import argparse
import os
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from unittest.mock import patch

import numpy as np
from limited import resident_mib, run_limited
from scipy import sparse
from stored_rows import RESULTS, conditions, markdown_table, read_rows, replace_rows

from aa_cvx import ArchetypalAnalysis
from aa_cvx.fitting.layers import LooseSteps

D, K, CHUNK = 50, 10, 250_000
SIZES = {"mapped": (10**5, 10**6), "dask": (10**6, 4 * 10**6), "sparse": (20_000,)}
COLUMNS = {
    "kind": "data",
    "rows": "rows",
    "iterations": "iterations on all rows",
    "seconds": "whole fit, s",
    "iteration_seconds": "one iteration, s",
    "private_mib": "peak private memory, MiB",
    "coefficients_mib": "of it coefficients, MiB",
    "iteration_bytes": "bytes moved in an iteration",
}


def mixture_rows(first, count):
    corners = np.random.default_rng(0).normal(size=(K, D)).astype(np.float32)
    rng = np.random.default_rng([1, first])
    mixes = rng.dirichlet(np.full(K, 0.5), count).astype(np.float32) @ corners
    return mixes + np.float32(0.1) * rng.standard_normal((count, D), dtype=np.float32)


def spans(n):
    return [(first, min(CHUNK, n - first)) for first in range(0, n, CHUNK)]


def loopback_bytes():
    lines = Path("/proc/net/dev").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.split()[0] == "lo:")


def private_mib(pids):
    """Add up the processes' anonymous memory. Pages of a mapped file can always be dropped."""
    texts = (Path(f"/proc/{pid}/status").read_text() for pid in pids)
    return sum(int(text.partition("RssAnon:")[2].split()[0]) for text in texts) / 1024


@contextmanager
def memory_samples(pids):
    samples, done = [private_mib(pids)], threading.Event()

    def watch():
        while not done.wait(0.02):
            samples.append(private_mib(pids))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield samples
    finally:
        done.set()
        watcher.join()


def measured_fit(X, k, bytes_so_far, pids=("self",)):
    iterate, steps = LooseSteps.__call__, []

    def watched(layer, both, *arguments):
        began, before = time.perf_counter(), bytes_so_far()
        state = yield from iterate(layer, both, *arguments)
        if both.problem.data.shape == X.shape:
            steps.append((time.perf_counter() - began, bytes_so_far() - before))
        return state

    model = ArchetypalAnalysis(k, backend="active-set", n_init=1, random_state=0)
    with patch.object(LooseSteps, "__call__", watched), memory_samples(pids) as memory:
        began = time.perf_counter()
        if not model.fit(X).converged_:
            raise RuntimeError(str(model.certificate_))
        seconds = time.perf_counter() - began
    return {
        "iterations": model.n_iter_,
        "seconds": f"{seconds:.3g}",
        "iteration_seconds": f"{median(step[0] for step in steps):.3g}",
        "private_mib": round(max(memory)),
        "coefficients_mib": round(X.shape[0] * k * 8 / 2**20),
        "iteration_bytes": round(median(step[1] for step in steps)),
    }


def compile_backend():
    ArchetypalAnalysis(backend="active-set", n_init=1).fit(mixture_rows(0, 100))


def mapped(n):
    from aa_cvx.data.block import Block

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.npy"
        X = np.lib.format.open_memmap(path, "w+", np.float32, (n, D))
        for first, count in spans(n):
            X[first : first + count] = mixture_rows(first, count)
        X.flush()
        compile_backend()
        yield
        rows, reads = Block.rows, []

        def counted(block):
            reads.append(X[block.span].nbytes)
            return rows(block)

        with patch.object(Block, "rows", counted):
            yield measured_fit(np.load(path, mmap_mode="r"), K, lambda: sum(reads))


def on_dask(n):
    import dask.array as da
    from dask import delayed
    from distributed import Client, wait

    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as c:
        chunks = [(delayed(mixture_rows)(*span), (span[1], D), np.float32) for span in spans(n)]
        X = da.concatenate([da.from_delayed(*chunk) for chunk in chunks]).persist()
        wait(X)
        compile_backend()
        c.run(compile_backend)
        yield
        yield measured_fit(X, K, loopback_bytes, ["self", *c.run(os.getpid).values()])


def sparse_matrix(n):
    rng, count = np.random.default_rng(0), n * 50
    cells = rng.integers(n, size=count), rng.integers(50_000, size=count)
    X = sparse.csr_array((rng.random(count), cells), shape=(n, 50_000))
    compile_backend()
    yield
    row = measured_fit(X, K, lambda: 0)
    yield row | {"private_mib": round(resident_mib()), "iteration_bytes": ""}


def summary_table(rows):
    """Make the table of docs/speed.md."""

    def cell(text):
        return f"{int(text):,}" if text.isdigit() else text or "–"

    return markdown_table(COLUMNS.values(), [[cell(row[name]) for name in COLUMNS] for row in rows])


def main():
    measurements = {"mapped": mapped, "sparse": sparse_matrix, "dask": on_dask}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=measurements, default=measurements)
    parser.add_argument("--report", action="store_true", help="print the stored figures only")
    args, path = parser.parse_args(), RESULTS / "scale.csv"
    for kind in [] if args.report else args.only:
        for n in SIZES[kind]:
            outcome = run_limited(measurements[kind], n, seconds=900, gib=16)
            if outcome.status != "ok":
                raise SystemExit(f"{kind}, {n:,} rows: {outcome.status}, {outcome.detail}")
            row = {"kind": kind, "rows": str(n), **outcome.values[0], **conditions()}
            replace_rows(path, [row], ("kind", "rows"))
    print(summary_table(read_rows(path)))


if __name__ == "__main__":
    main()
