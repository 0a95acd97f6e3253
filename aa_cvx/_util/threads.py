"""One pool of threads for work on row blocks, kept from competing with BLAS's own."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from joblib import cpu_count

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply `function` to each item on all cores, and return the results in order."""
    n_helpers = min(len(items), _thread_count()) - 1
    if n_helpers < 1:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    positions = iter(range(len(items)))
    stop: list[bool] = []

    def work() -> None:
        try:
            for position in positions:
                if stop:
                    return
                results[position] = function(items[position])
        except BaseException:
            stop.append(True)
            raise

    helpers = [_state.pool.submit(work) for _ in range(n_helpers)]
    try:
        work()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return results


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, since its waiting threads would spin on the cores that ours need.

    The limit is process-wide, so it is lifted when the last of overlapping users leaves.
    """
    state = _state
    with state.lock:
        if not state.users:
            state.limit = _blas().limit(limits=1)
        state.users += 1
    try:
        yield
    finally:
        with state.lock:
            state.users -= 1
            if not state.users:
                state.limit.restore_original_limits()


class _State:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.pool = ThreadPoolExecutor(max(1, _thread_count() - 1), thread_name_prefix="aa_cvx")
        self.lock = threading.Lock()
        self.users = 0
        self.limit: Any = None


@cache
def _thread_count() -> int:
    """Count the cores within any quota; OMP_NUM_THREADS, which joblib and Dask set, lowers it."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cpu_count(), int(limit))) if limit.isdigit() else cpu_count()


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_state = _State()
if hasattr(os, "register_at_fork"):  # A forked child has the pool but none of its threads.
    os.register_at_fork(after_in_child=_state.reset)
