"""Run jobs in a process that can be killed, so that a solver cannot hang or crash the caller."""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any, Literal

from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import Message, parameter
from aa_cvx.compare import worker_main
from aa_cvx.compare.worker_main import GREETING, MARKER, SETUP_ALLOWANCE, error_line

Job = Callable[..., Iterator[Any]]

# A solver that honours its time limit gets this many seconds more to hand in its answer.
_GRACE = 1.0
# Loading a large library holds the GIL, so the worker may then be silent for this long.
_SILENT_IMPORT = 10.0
# OSQP gives the cause of an error in one line, and then adds another.
_QUOTED_LINES, _QUOTED_BYTES = 2, 300


@dataclass(frozen=True)
class Failure:
    """Why a job gave no answer."""

    status: Literal["error", "timeout", "crashed", "skipped"]
    message: str
    killed: bool = False


def run_here(job: Job, arguments: tuple[Any, ...]) -> list[Any] | Failure:
    """Run a job in this process, where only an exception can be survived."""
    try:
        return list(job(*arguments))
    except (Exception, SystemExit) as error:
        return Failure("error", error_line(error))


class Worker:
    """One Python process, started on demand and replaced only after a hang or a crash.

    It is a fresh interpreter on every platform. `multiprocessing` would either fork a process
    that has threads, or import the user's script again. Its libraries may use `cores` threads.
    """

    def __init__(self, cores: int = 1) -> None:
        self._cores, self._is_dismissed = cores, False
        self._process: subprocess.Popen[bytes] | None = None

    def run(self, job: Job, arguments: tuple[Any, ...], time_limit: float) -> list[Any] | Failure:
        """Return what the generator `job` yields, allowing `time_limit` seconds for each item."""
        if not self._is_dismissed and (self._process is None or self._process.poll() is not None):
            self.start()
        if self._is_dismissed:
            raise InterruptedError("The comparison was stopped.")
        if not self._is_ready:
            self._await_start()
        patience = min(time_limit + _GRACE, 1e6)  # Timers overflow on an absurd limit.
        printed = self._log.seek(0, os.SEEK_END)
        self._send((pickle.dumps((job, arguments)), patience))
        items: list[Any] = []
        step_began = time.monotonic()
        deadline = step_began + patience
        while True:
            try:
                kind, value = self._replies.get(timeout=max(deadline - time.monotonic(), 0))
            except queue.Empty:
                self.close()
                message = f"No answer within {time_limit:g} s, so its process was stopped."
                return Failure("timeout", message, killed=True)
            if kind == "done":
                return items
            if kind == "error":
                return Failure("error", value + self._last_output(printed))
            if kind == "gone":
                return Failure("crashed", self._post_mortem(), killed=True)
            if kind == "item":
                items.append(value)
                step_began = time.monotonic()
            if time.monotonic() < step_began + SETUP_ALLOWANCE:
                deadline = time.monotonic() + patience + _SILENT_IMPORT * (kind == "setup")

    def dismiss(self) -> None:
        """From another thread, end the running job and refuse any more."""
        self._is_dismissed = True
        if process := self._process:
            _kill(process)

    def close(self) -> None:
        """End the process, and clear up after it."""
        process, self._process = self._process, None
        if process is None:
            return
        _kill(process)
        process.wait()
        assert process.stdin is not None
        with contextlib.suppress(OSError):
            process.stdin.close()
        self._log.close()

    def start(self) -> None:
        """Launch a new process, without waiting for its imports."""
        self.close()
        if os.environ.get(MARKER):
            raise InputError(
                "Loading a backend began another comparison. Move the backend to a module that "
                "does not compare when it is imported."
            )
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-u", worker_main.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env={"OMP_NUM_THREADS": str(self._cores), **os.environ, MARKER: "1"},
            start_new_session=True,
        )
        self._replies: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        reader_arguments = (self._process.stdout, self._replies)
        threading.Thread(target=_read, args=reader_arguments, daemon=True).start()
        self._send([str(folder) for folder in sys.path])
        self._send((pickle.dumps((_import_the_package, ())), SETUP_ALLOWANCE))
        self._is_ready = False

    def _await_start(self) -> None:
        kind = error = None
        with contextlib.suppress(queue.Empty):
            while kind not in ("done", "error", "gone"):
                kind, error = self._replies.get(timeout=SETUP_ALLOWANCE)
        self._is_ready = kind == "done"
        if self._is_ready:
            return
        cause = error or self._post_mortem()
        self.close()
        remedy = f"With {parameter('isolate', False)} the backends run in this process."
        raise OSError(Message(f"The worker process did not start. {cause} {remedy}"))

    def _send(self, request: Any) -> None:
        assert self._process is not None
        assert self._process.stdin is not None
        with contextlib.suppress(OSError):  # The reader reports a process that has died.
            self._process.stdin.write(pickle.dumps(request))
            self._process.stdin.flush()

    def _post_mortem(self) -> str:
        """Say how the process ended, and clear it away."""
        assert self._process is not None
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_GRACE)
        code = self._process.returncode
        cause = f"exit code {code}"
        with contextlib.suppress(ValueError, TypeError):
            cause = signal.Signals(-code).name
        last_words = self._last_output()
        self.close()
        return f"Its process ended with {cause}.{last_words}"

    def _last_output(self, since: int = 0) -> str:
        """Quote the end of what was printed, which is where some solvers explain an error."""
        self._log.seek(max(since, self._log.seek(0, os.SEEK_END) - _QUOTED_BYTES))
        lines = self._log.read().decode(errors="replace").strip().splitlines()
        return f" Its last output: {' '.join(lines[-_QUOTED_LINES:])}" if lines else ""


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """End a worker and, on POSIX, any process that a solver started from it."""
    if hasattr(os, "killpg"):
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()


def _import_the_package() -> tuple[()]:
    """Do nothing: to find this function is to import it."""
    return ()


def _read(pipe: IO[bytes], replies: "queue.SimpleQueue[tuple[str, Any]]") -> None:
    """Pass on the worker's messages. A thread does it, since Windows cannot poll a pipe."""
    with pipe, contextlib.suppress(Exception):
        while (line := pipe.readline()) and not line.endswith(GREETING):
            pass  # Start-up hooks may print before the worker takes over.
        while True:
            replies.put(pickle.load(pipe))
    replies.put(("gone", None))
