"""Refuse work that cannot fit in memory, before any of it is spent."""

import math
import os
from contextlib import suppress
from pathlib import Path

from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import parameter

# Smaller requests are not worth a look at the system.
_SMALL = 2**26
# A few more archetypes than rows get a warning from the fit. Far more are a slip of the keyboard.
_MOST_SPARE_ARCHETYPES = 1000


def memory_limit() -> float:
    """Return the bytes that the machine, its container and ``ulimit -v`` leave this process."""
    limits = [math.inf]
    with suppress(AttributeError, ImportError, OSError, ValueError):  # Not every system tells.
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        limits.append(page * os.sysconf("SC_PHYS_PAGES"))
        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(cap - page * int(Path("/proc/self/statm").read_text().split()[0]))
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse `what` if it needs more than the memory that there is."""
    if size > _SMALL and size > (limit := memory_limit()):
        raise InputError(f"{what} needs more than the {in_units(limit)} of memory left. {remedy}")


def require_room_for_archetypes(k: int, n_rows: int, rows_in_memory: bool = True) -> None:
    """Refuse a k far above the number of rows, or one whose n×k and k×k arrays cannot fit."""
    if k > n_rows + _MOST_SPARE_ARCHETYPES:
        raise InputError(
            f"{parameter('n_archetypes')} is {k:,}, but {parameter('X')} has only {n_rows:,} rows, "
            "and no fit needs more archetypes than rows. Use fewer."
        )
    size = 8 * k * (n_rows * rows_in_memory + 4 * k)
    remedy = f"Use a smaller {parameter('n_archetypes')}."
    require_memory(size, f"A fit of {k:,} archetypes to {n_rows:,} rows", remedy)


def in_units(size: float) -> str:
    """Write a number of bytes in MiB or GiB."""
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.1f} MiB"
