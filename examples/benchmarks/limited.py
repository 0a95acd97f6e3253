"""Run a measurement in a process of its own, with limits on time and memory. Linux only."""

import multiprocessing
import os
import resource
from dataclasses import dataclass
from pathlib import Path

# Imports and compilation come before the first value, and do not count against a run's limit.
SET_UP_SECONDS = 180


@dataclass(frozen=True)
class Outcome:
    """What the process yielded, and how it ended: ok, timeout, memory, error or crash."""

    values: list
    status: str
    detail: str = ""


def run_limited(generator, *arguments, seconds, gib):
    """Collect what ``generator(*arguments)`` yields, waiting `seconds` for each value.

    The generator must first yield once to say that it is set up; that value is dropped.
    """
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(sender, gib, generator, arguments))
    process.start()
    sender.close()
    values = []
    try:
        while receiver.poll(seconds if values else SET_UP_SECONDS):
            status, value = receiver.recv()
            if status != "value":
                return Outcome(values[1:], status, value)
            values.append(value)
        if not values:
            return Outcome([], "error", f"not set up after {SET_UP_SECONDS} s")
        return Outcome(values[1:], "timeout", f"over {seconds:g} s")
    except EOFError:
        process.join(5)
        return Outcome(values[1:], "crash", f"exit code {process.exitcode}")
    finally:
        process.kill()
        process.join()
        receiver.close()


def resident_mib(field="VmHWM"):
    """Return this process's peak resident memory, or with "VmRSS" its present one."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def _serve(sender, gib, generator, arguments):
    for stream in 1, 2:  # Some tools print from compiled code.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    resource.setrlimit(resource.RLIMIT_DATA, (int(gib * 2**30),) * 2)
    try:
        for value in generator(*arguments):
            sender.send(("value", value))
        sender.send(("ok", ""))
    except Exception as error:
        status = "memory" if isinstance(error, MemoryError) else "error"
        sender.send((status, " ".join(f"{type(error).__name__}: {error}".split())[:200]))
