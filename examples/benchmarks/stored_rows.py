"""Raw results as CSV, each row with the versions and the hardware that gave it."""

import csv
import os
import platform
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

RESULTS = Path(__file__).parent / "results"


def conditions():
    """Describe this run, as columns for its rows."""
    info = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.partition(":")[2].strip() for line in info if line.startswith("model name"))
    gib = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    cores = len(os.sched_getaffinity(0))
    libraries = [f"{name} {version(name)}" for name in ("numpy", "numba", "cvxpy", "osqp")]
    settings = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENBLAS_CORETYPE")
    libraries += [f"{name}={os.environ[name]}" for name in settings if name in os.environ]
    return {
        "hardware": f"{next(names, platform.machine())}, {cores} cores, {gib:.0f} GiB",
        "software": ", ".join([f"Python {platform.python_version()}", *libraries]),
        "began": datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
    }


def replace_rows(path, rows, key):
    """Store rows in place of any that agree with them in the `key` columns, and keep the rest."""
    replaced = {tuple(row[name] for name in key) for row in rows}
    kept = [row for row in read_rows(path) if tuple(row[name] for name in key) not in replaced]
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    with partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows([*kept, *rows])
    partial.replace(path)


def read_rows(path):
    """Return the stored rows as text; none if there is no file."""
    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def markdown_table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    cells = ([str(cell).replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)
