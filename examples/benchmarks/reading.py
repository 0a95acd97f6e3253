"""Read one clean CSV file with `read_table` and with pandas, and compare time and memory.

    python examples/benchmarks/reading.py [--rows 1000000] [--digits 17]

Each reading has a process of its own. The time is that of the call, the best of three, and the
memory is the process's peak. Linux only.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from stored_rows import markdown_table

from aa_cvx.files.writer import write_blocks

READERS = {
    "pandas.read_csv": "from pandas import read_csv as read",
    "read_table": "from aa_cvx.files import read_table as read",
}
MEASURE = """
import pathlib, re, sys, time
began = time.perf_counter()
table = read(sys.argv[1])
seconds = time.perf_counter() - began
print(seconds, re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""


def measure(reader, path):
    command = [sys.executable, "-c", READERS[reader] + MEASURE, path]
    seconds, kib = map(float, subprocess.check_output(command).split())
    return seconds, kib / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--digits", type=int, default=17, help="after the decimal point")
    args = parser.parse_args()
    X = np.random.default_rng(0).normal(size=(args.rows, 20)).round(args.digits)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "clean.csv")
        with path.open("wb") as file:
            blocks = (list(block.T) for block in np.array_split(X, 20))
            write_blocks(file, [f"v{j}" for j in range(20)], blocks)
        runs = np.array([[measure(reader, path) for reader in READERS] for _ in range(3)])
    best = zip(READERS, runs.min(axis=0), strict=True)
    rows = [[f"`{reader}`", f"{seconds:.1f}", f"{mib:.0f}"] for reader, (seconds, mib) in best]
    print(markdown_table(["reader", "seconds", "peak memory, MiB"], rows))


if __name__ == "__main__":
    main()
