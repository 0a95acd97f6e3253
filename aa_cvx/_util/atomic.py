"""Writes that either finish or leave the old file as it was."""

import errno
import os
import secrets
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Give a binary file that takes the place of `path` only if the block ends without an error."""
    given = Path(path)
    if given.is_dir():
        raise IsADirectoryError(errno.EISDIR, "This is a folder, not a file", str(given))
    if given.exists() and not given.is_file():  # A pipe or a device must not be replaced.
        try:
            with given.open("wb") as stream:
                yield stream
        except OSError as error:
            error.filename = error.filename or str(given)
            raise
        return
    target = given.resolve()  # Write through a symbolic link, as open() does.
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if error.errno and error.filename in (None, str(draft)):
            raise OSError(error.errno, error.strerror, str(given)) from error
        raise
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def atomic_folder(folder: PathLike) -> Iterator[Path]:
    """Give a scratch folder whose files all move into `folder` if the block ends without an error.

    Other files in `folder` stay. So a set of results is never part old and part new.
    """
    folder = Path(folder)
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with (
            tempfile.TemporaryDirectory(prefix=".", suffix=".part", dir=folder) as scratch,
            _naming_the_result(Path(scratch), folder),
        ):
            yield Path(scratch)
            with _uninterrupted():
                for draft in Path(scratch).iterdir():
                    draft.replace(folder / draft.name)
    except BaseException:
        for path in created:
            with suppress(OSError):
                path.rmdir()
        raise


@contextmanager
def _naming_the_result(scratch: Path, folder: Path) -> Iterator[None]:
    """Let a failed write name the file in `folder` that was to be, and not its draft."""
    try:
        yield
    except OSError as error:
        # A write to an open file fails without a name. The newest draft is the one that it was.
        newest = max(scratch.iterdir(), key=lambda path: path.stat().st_mtime_ns, default=scratch)
        draft = Path(error.filename or newest)
        if not error.errno or not draft.is_relative_to(scratch):
            raise
        raise OSError(
            error.errno, error.strerror, str(folder / draft.relative_to(scratch))
        ) from error


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held = []
    previous = signal.signal(signal.SIGINT, lambda number, frame: held.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if held:
        signal.raise_signal(signal.SIGINT)
