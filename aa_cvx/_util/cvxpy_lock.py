"""The one way into CVXPY, for the threads of this process."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

_lock = threading.RLock()


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@contextmanager
def exclusive_cvxpy() -> Iterator[None]:
    """Use CVXPY, which is not thread-safe, alone and without its warnings about accuracy."""
    with _lock, warnings.catch_warnings(), np.errstate(all="ignore"):
        # Filters are shared by all threads, so this one goes by where a warning comes from. CVXPY
        # attributes its own to the module that called it.
        warnings.filterwarnings("ignore", module=r"(cvxpy|osqp|scs|qoco|aa_cvx\.backends)\b")
        yield
