"""Get a file's bytes, and tell its format from them rather than from its name."""

import gzip
import io
import os
import sys
import zlib
from pathlib import Path
from typing import IO, Literal

from aa_cvx._util.atomic import PathLike
from aa_cvx._util.errors import InputError
from aa_cvx.files.limits import check_bytes

Format = Literal["text", "xlsx", "parquet", "npy"]

_GZIP = b"\x1f\x8b"
_FORMATS: dict[bytes, Format] = {b"PK\x03\x04": "xlsx", b"PAR1": "parquet", b"\x93NUMPY": "npy"}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"%PDF-": "a PDF document",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"\x89HDF": "an HDF5 file",
    b"ARROW1": "an Arrow (Feather) file",
    b"SQLite format": "a database",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"BZh91AY": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"\x80\x04\x95": "a Python pickle",
    b"\x80\x05\x95": "a Python pickle",
}
SAVE_AS = "Save the table as CSV, TSV, xlsx, Parquet or npy."


def open_source(source: PathLike) -> tuple[Format, bytes | Path]:
    """Return the format and the unpacked bytes, or the path where it is better read in place."""
    if os.fspath(source) == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped in. Pipe a table to the command, or name a file.")
        content = _read_all(sys.stdin.buffer)
    else:
        path = Path(source)
        with path.open("rb") as file:
            if path.is_file():  # Not a pipe, which can be read only once.
                kind = _format(file.peek(16))
                if kind in ("npy", "parquet"):
                    return kind, path
                check_bytes(path.stat().st_size)
            content = _read_all(file)
    if content.startswith(_GZIP):
        try:
            content = _read_all(gzip.GzipFile(fileobj=io.BytesIO(content)))
        except (OSError, EOFError, zlib.error) as error:
            raise InputError("The gzip file is cut short or damaged. Copy it again.") from error
    return _format(content), content


def _format(start: bytes) -> Format:
    for magic, what in _REFUSED.items():
        if start.startswith(magic):
            raise InputError(f"It is {what}. {SAVE_AS}")
    if start.startswith(b"PAR1") and start[4:5] != b"\x15":  # A column that is named PAR1.
        return "text"
    return next((kind for magic, kind in _FORMATS.items() if start.startswith(magic)), "text")


def _read_all(stream: IO[bytes] | gzip.GzipFile) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(2**24):
        content.write(chunk)
        check_bytes(content.tell())
    return content.getvalue()
