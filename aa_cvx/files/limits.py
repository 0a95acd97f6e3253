"""How large a table may be. A .npy file is memory-mapped, and has no limit."""

from aa_cvx._util.errors import InputError

MOST_BYTES = 2 * 2**30
MOST_CELLS = 250_000_000
MOST_COLUMNS = 200_000

_REMEDY = "Save the numbers as an uncompressed .npy file, which has no limit, or take a sample."


def check_bytes(size: int) -> None:
    """Refuse text or a workbook that unpacks to more than `MOST_BYTES`."""
    if size > MOST_BYTES:
        raise InputError(f"It holds more than the limit of {MOST_BYTES / 2**30:g} GiB. {_REMEDY}")


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table with too many columns or cells."""
    if columns > MOST_COLUMNS:
        raise InputError(f"It has {columns:,} columns; the limit is {MOST_COLUMNS:,}. {_REMEDY}")
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"It has {rows:,} rows of up to {columns:,} cells; the limit is {MOST_CELLS:,} cells. "
            + _REMEDY
        )
