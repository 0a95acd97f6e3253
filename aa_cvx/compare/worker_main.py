"""The worker process: it runs jobs, and sends back what they yield.

This file is run by its path, so it starts with the standard library alone, and the user's
script is never imported.
"""

import faulthandler
import gc
import os
import pickle
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

GREETING = b"aa_cvx worker\n"
MARKER = "AA_CVX_WORKER"
# The most seconds of importing and compiling that one step of a job may take.
SETUP_ALLOWANCE = 180.0
_WATCH_INTERVAL = 0.1
_SETUP_MODULES = ("importlib._bootstrap", "_frozen_importlib", "numba.core.")


def error_line(error: BaseException) -> str:
    """Put an exception on one line."""
    return " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")[:500]


def serve() -> None:
    """Answer requests until the parent hangs up."""
    # Keep the pipes to ourselves: whatever a solver prints or reads must not touch them.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    replies.write(GREETING)
    lock = threading.Lock()

    def send(kind: str, value: Any = None) -> None:
        message = pickle.dumps((kind, value))
        with lock:
            replies.write(message)
            replies.flush()

    def arm(patience: float) -> None:
        """End this process if it hangs after its parent was killed. This needs no GIL."""
        faulthandler.dump_traceback_later(patience + SETUP_ALLOWANCE + 5, exit=True, file=2)

    threading.Thread(target=_watch, args=(threading.get_ident(), send), daemon=True).start()
    sys.path[:] = pickle.load(requests)
    while requests.peek(1):
        request, patience = pickle.load(requests)
        try:
            arm(patience)
            job, arguments = pickle.loads(request)
            for item in job(*arguments):
                # A full collection over the libraries' objects takes 0.1 s, and would fall into
                # some solver's time. Frozen objects are left out of it.
                gc.collect()
                gc.freeze()
                send("item", item)
                arm(patience)
        except BaseException as error:  # A backend may even call sys.exit.
            send("error", error_line(error))
        else:
            send("done")
        faulthandler.cancel_dump_traceback_later()


def _watch(main_thread: int, send: Callable[[str], None]) -> None:
    """Tell the parent while the job is importing or compiling, which is not a hang."""
    parent, was_setup = os.getppid(), False
    while os.getppid() == parent:
        time.sleep(_WATCH_INTERVAL)
        frame = sys._current_frames().get(main_thread)
        while frame and not str(frame.f_globals.get("__name__")).startswith(_SETUP_MODULES):
            frame = frame.f_back
        if frame or was_setup:
            send("setup" if frame else "resumed")
        was_setup = frame is not None
    os._exit(1)


if __name__ == "__main__":
    serve()
