"""How large a table may be. A .npy file is memory-mapped, and has no limit."""

from aa_cvx._util.errors import InputError
from aa_cvx._util.memory import in_units, require_memory

MOST_BYTES = 2 * 2**30
MOST_CELLS = 250_000_000
MOST_COLUMNS = 200_000

_REMEDY = "Save the numbers as an uncompressed .npy file, which has no limit, or take a sample."


def check_bytes(size: float, how: str = "") -> None:
    """Refuse text or an archive of more than `MOST_BYTES`. `how` words a size that is not exact."""
    if size > MOST_BYTES:
        holds = how or f"It holds {in_units(size)}, which is"
        raise InputError(f"{holds} more than the limit of {MOST_BYTES / 2**30:g} GiB. {_REMEDY}")


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table with too many columns or cells."""
    check_columns(columns, f"It has {columns:,} columns")
    check_cells(rows * columns, f"It has {rows:,} rows of up to {columns:,} cells")


def check_columns(columns: int, what: str) -> None:
    """Refuse more than `MOST_COLUMNS`. `what` says how they were counted."""
    if columns > MOST_COLUMNS:
        raise InputError(f"{what}; the limit is {MOST_COLUMNS:,} columns. {_REMEDY}")


def check_cells(cells: int, what: str) -> None:
    """Refuse more than `MOST_CELLS`. `what` says how they were counted."""
    if cells > MOST_CELLS:
        raise InputError(f"{what}; the limit is {MOST_CELLS:,} cells. {_REMEDY}")


def check_memory(size: float) -> None:
    """Refuse a table whose reading takes `size` bytes, if there are not as many."""
    require_memory(size, "Reading it", _REMEDY)
