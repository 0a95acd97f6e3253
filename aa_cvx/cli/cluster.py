"""Put a table on a running Dask cluster."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from aa_cvx._util.errors import InputError

_BLOCK_CELLS = 2**23
_TIMEOUT_SECONDS = 10


@contextmanager
def on_cluster(address: str, values: Any) -> Iterator[Any]:
    """Connect to the scheduler, and give the rows as a Dask array.

    Workers that all see a mapped .npy file read their own blocks. Otherwise the rows are sent.
    """
    if not isinstance(values, np.ndarray):
        raise InputError("A sparse table is fitted on this machine. Leave out --scheduler.")
    try:
        import dask.array as da
        from dask import delayed
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs the extra aa-cvx[dask]: run pip install ".[dask]" in the '
            "project's folder."
        ) from None
    try:
        client = Client(address, timeout=_TIMEOUT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}. Give the address that 'dask scheduler' "
            "printed, such as tcp://HOST:8786."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_TIMEOUT_SECONDS)
        except TimeoutError:
            raise InputError(
                f"The cluster has no workers. Start some with: dask worker {address}"
            ) from None
        n, d = values.shape
        step = max(1, min(_BLOCK_CELLS // d, -(-n // sum(client.nthreads().values()))))
        path = getattr(values, "filename", None)
        if path is None or set(client.run(_signature, path).values()) != {_signature(path)}:
            yield da.from_array(values, chunks=(step, d), name=False)
            return
        spans = [(start, min(n, start + step)) for start in range(0, n, step)]
        yield da.concatenate(
            [
                da.from_delayed(delayed(_read_rows)(path, d, a, b), (b - a, d), values.dtype)
                for a, b in spans
            ]
        )


def _signature(path: str) -> tuple[int, int] | None:
    """Return a file's size and age, which tell it from another at the same path."""
    if not os.access(path, os.R_OK):
        return None
    return os.path.getsize(path), int(os.path.getmtime(path))


def _read_rows(path: str, d: int, start: int, stop: int) -> np.ndarray:
    """Read rows of a vector, a matrix or an image cube."""
    return np.array(np.load(path, mmap_mode="r").reshape(-1, d)[start:stop])
