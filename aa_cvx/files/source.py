"""Get a file's bytes out of their packing, and tell the format from them, not from the name."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

from aa_cvx._util.atomic import PathLike
from aa_cvx._util.errors import InputError
from aa_cvx._util.memory import in_units
from aa_cvx.files.limits import check_bytes, check_memory
from aa_cvx.files.names import one_of

SAVE_AS = "Save the table as CSV, TSV, xlsx, Parquet or npy."
NETCDF = "a NetCDF file", "xarray.open_dataset"

_PACKINGS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_FORMATS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ",
    "zip": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1\x15",
    "npy": rb"\x93NUMPY",
    "r": rb"RD[XAB][23]\r?\n[XAB]\r?\n|[XB]\n[\0\2\3]\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
    # Version 4 has no signature, but a header of five small integers and then a name.
    "mat": rb"MATLAB 5\.0 MAT|"
    rb"[\0\x0a\x14\x1e\x28\x32][\0]{3}(....){2}[\0\1]\0{3}[^\0]\0{3}[A-Za-z]",
    "mat73": rb"MATLAB 7\.\d MAT",
    "mtx": rb"(?i:%%MatrixMarket)",
    "h5ad": rb"\x89HDF",
    "dta": rb"<stata_dta>|[\x68-\x73][\1\2]\x01\0",
    "sav": rb"\$FL[23]",
}
_ENVI = "an ENVI image", "spectral.open_image"
# What is not read, by its first bytes, with the library that does read it.
_REFUSED = {
    rb"%PDF-": ("a PDF document", ""),
    rb"\x89PNG|\xff\xd8\xff": ("a picture", "imageio.imread"),
    rb"II[*+]\0|MM\0[*+]": ("a TIFF image", "tifffile.imread"),
    rb"ENVI\s*\n": _ENVI,
    rb"CDF[\1\2\5]": NETCDF,
    rb"##fileformat=VCF|BCF[\2\4]": ("a VCF file of genotypes", "scikit-allel's read_vcf"),
    rb"\x6c\x1b[\0\1]": ("a PLINK bed file", "bed_reader.open_bed"),
    # A digit for each genotype, in lines that are too long for a number or that begin with zero.
    rb"T?GENO +\d+ +\d+ \w|(?=\d{20}|(\d+\r?\n)*0\d{3})(?=[^0]*0)([0129]{4,}\r?\n)*[0129]*\r?\Z": (
        "a geno file of genotypes",
        "the R packages LEA or admixtools",
    ),
    rb"ARROW1": ("an Arrow (Feather) file", "pandas.read_feather"),
    rb"SQLite format": ("a database", "pandas.read_sql"),
    rb"\x28\xb5\x2f\xfd": ("compressed with Zstandard", "pandas.read_csv"),
    rb"\x80[\4\5]\x95": ("a Python pickle", ""),
}
_NO_TABLE = re.compile(r"(^|/)(\.|__MACOSX|read.?me|licen[cs]e)|/$|\.(md|pdf|docx?|html?)$", re.I)
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_CHUNK = 2**23
# Past this many bytes, the rate of compression so far is a fair guide to the whole.
_ENOUGH_TO_PROJECT = 2**26
_MOST_LAYERS = 4


@dataclass(frozen=True)
class Source:
    """Bytes that can be read any number of times.

    Attributes
    ----------
    stored : callable
        Opens the bytes as they are stored, and `size` is their number.
    path : Path, optional
        The file that holds just the unpacked bytes, if there is one.
    packing : str, optional
        How the stored bytes are compressed.
    kind : str
        The format, once it is known.
    """

    stored: Callable[[], Any]
    size: int
    path: Path | None = None
    packing: str | None = None
    kind: str = "text"

    def start(self, count: int) -> bytes:
        """Return the first unpacked bytes."""
        with self._opened() as (stream, _):
            return stream.read(count)

    def chunks(self) -> Iterator[tuple[bytes, float]]:
        """Yield the unpacked bytes, and stop as soon as it is clear that there are too many.

        With each chunk comes a cautious guess of how many times the bytes so far the whole has.
        """
        if not self.packing:
            check_bytes(self.size)
        total, times = 0, 1.0
        with self._opened() as (stream, stored):
            while chunk := stream.read(_CHUNK):
                total += len(chunk)
                check_bytes(total, "It unpacks to")
                if self.packing and total >= _ENOUGH_TO_PROJECT:
                    whole = total * self.size / stored.tell()
                    times = 0.05 + 0.95 * whole / total  # The rate may yet fall.
                    how = f"Judged by its start, it unpacks to about {in_units(whole)}, which is"
                    check_bytes(total * times, how)
                yield chunk, times

    def read(self) -> bytes:
        """Return all the unpacked bytes, if there is memory for them and for what they become."""
        total = 0
        for chunk, times in self.chunks() if self.packing else ():
            check_memory(3 * (total := total + len(chunk)) * times)
        check_memory(3 * self.size)
        return b"".join(chunk for chunk, _ in self.chunks())

    def file(self) -> Path | io.BytesIO:
        """Return the path, or else the bytes as a file."""
        return self.path or io.BytesIO(self.read())

    @contextmanager
    def on_disk(self) -> Iterator[str]:
        """Give the name of a file with the unpacked bytes, for a library that needs one."""
        if self.path:
            yield str(self.path)
            return
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "table").write_bytes(self.read())
            yield str(Path(folder, "table"))

    @contextmanager
    def _opened(self) -> Iterator[tuple[Any, Any]]:
        try:
            with self.stored() as stored:
                if not self.packing:
                    yield stored, stored
                    return
                with _PACKINGS[self.packing](_Sips(stored, max(64, self.size // 5000))) as stream:
                    yield stream, stored
        except _DAMAGE as error:
            if self.path:
                raise
            raise damaged(self.packing or "zip") from error


@dataclass(frozen=True)
class _Sips:
    """A stream that gives little at a time, so that its position shows how much was unpacked."""

    stream: Any
    most: int

    def read(self, count: int) -> bytes:
        return self.stream.read(min(count, self.most))


def open_source(source: PathLike) -> Source:
    """Return a file as it is stored. A pipe can be read only once, so its bytes are kept."""
    if os.fspath(source) == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped in. Pipe a table to the command, or name a file.")
        return _piped(sys.stdin.buffer)
    path = Path(source)
    with path.open("rb") as file:
        if not path.is_file():
            return _piped(file)
    return Source(lambda: path.open("rb"), path.stat().st_size, path)


def unpacked(source: Source, sheet: str | None) -> tuple[Source, str | None]:
    """Find the format within any compression. Return `sheet` too, unless it chose a zip's file."""
    for _ in range(_MOST_LAYERS):
        kind = _format(source)
        if kind in _PACKINGS:
            source = replace(_in_memory(source.read()) if source.packing else source, packing=kind)
            source = replace(source, path=None)
            continue
        if kind != "zip":
            return replace(source, kind=kind), sheet
        source = _in_memory(source.read()) if not source.path else source
        with failing_as("workbook or zip"), zipfile.ZipFile(source.file()) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
        if kind := _zipped_format(list(sizes)):
            check_bytes(sum(sizes.values()))
            check_memory(3 * sum(sizes.values()))
            return replace(source, kind=kind), sheet
        tables = {name: in_units(n) for name, n in sizes.items() if not _NO_TABLE.search(name)}
        if len(tables) == 1:
            (name,) = tables
        else:
            name, sheet = one_of(tables, sheet), None
        source = _member(source, name, sizes[name])
    raise InputError("It is packed many times over. Unpack it first.")


def not_read(what: str, reader: str) -> InputError:
    """Make the error for a format that is not read here. `reader` names what does read it."""
    advice = f"Open it with {reader}. " if reader else ""
    return InputError(f"It is {what}, which aa-cvx does not read. {advice}{SAVE_AS}")


def damaged(what: str) -> InputError:
    """Make the error for a file that its library could not read."""
    return InputError(f"The {what} file is cut short or damaged. Copy it or save it again.")


@contextmanager
def failing_as(what: str) -> Iterator[None]:
    """Blame the file for what a library raises on it. Their parsers let errors of any class out."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except BaseException as error:
        # A parser that is written in Rust raises a panic, which is no Exception.
        if isinstance(error, Exception) or type(error).__name__ == "PanicException":
            raise damaged(what) from error
        raise


def library(name: str, what: str) -> Any:
    """Import a library of the extra ``formats``."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"Reading {what} needs {name}, from the extra aa-cvx[formats]: run "
            'pip install ".[formats]" in the project\'s folder.'
        ) from None


def _format(source: Source) -> str:
    start = source.start(512)
    for magic, refused in _REFUSED.items():
        if re.match(magic, start):
            raise not_read(*refused)
    for kind, magic in _FORMATS.items():
        if re.match(magic, start, re.S):
            return kind
    if source.path and _has_envi_header(source.path) and re.search(rb"[\0-\x08]", start):
        raise not_read(*_ENVI)
    return "text"


def _has_envi_header(path: Path) -> bool:
    """An ENVI image is bare numbers, which only the header beside it gives away."""
    for header in path.with_suffix(".hdr"), path.with_name(f"{path.name}.hdr"):
        with suppress(OSError), header.open("rb") as file:
            return file.read(4) == b"ENVI"
    return False


def _zipped_format(names: list[str]) -> str:
    """Name the format that is itself a zip archive of these files, if any is."""
    if any(name.endswith("workbook.xml") for name in names):
        return "xlsx"
    if "xl/workbook.bin" in names or {"mimetype", "content.xml"} <= {*names}:
        return "xls"
    if "[Content_Types].xml" in names or "contents.json" in names:
        raise InputError(f"It is a document or a model file, not a table. {SAVE_AS}")
    return "npz" if all(name.endswith(".npy") for name in names) else ""


def _member(archive: Source, name: str, size: int) -> Source:
    def stored() -> Any:
        try:
            with zipfile.ZipFile(archive.path or archive.stored()) as opened:
                return opened.open(name)
        except RuntimeError as error:
            raise InputError(
                "The zip file has a password, or an unusual compression. Unpack it first."
            ) from error

    return Source(stored, size)


def _in_memory(content: bytes) -> Source:
    return Source(lambda: io.BytesIO(content), len(content))


def _piped(stream: Any) -> Source:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        content.write(chunk)
        check_bytes(content.tell(), "It holds")
        check_memory(2 * content.tell())
    return _in_memory(content.getvalue())
