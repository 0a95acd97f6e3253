"""A versioned ZIP archive of JSON and .npy arrays. Reading one never runs code from it.

``contents.json`` holds ``{"format", "version", "written_by", "contents"}``. Within the contents, a
value that JSON lacks is an object with a ``"$type"`` key; docs/model-file.md lists them.
"""

import dataclasses
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from aa_cvx._util.atomic import PathLike, atomic_write
from aa_cvx._util.errors import InputError
from aa_cvx._util.memory import in_units, require_memory
from aa_cvx._util.version import __version__

_INDEX = "contents.json"
# Enough for an archive that someone has zipped again, with compression.
_FREE_BYTES, _MOST_EXPANSION = 2**27, 50
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, TokenError, SyntaxError),
    *(ArithmeticError, AttributeError, LookupError, TypeError, ValueError),
)


def write_archive(
    path: PathLike,
    contents: Mapping[str, Any],
    *,
    kind: str,
    version: int,
    records: Iterable[type] = (),
) -> None:
    """Write an archive atomically. The same contents give the same bytes.

    Parameters
    ----------
    path : path
    contents : mapping
        Any nesting of None, booleans, numbers, text, lists, tuples, dictionaries with text keys,
        arrays, sparse matrices and `records`.
    kind : str
        What the file is, such as ``"model"``.
    version : int
        The version of this kind's contents.
    records : iterable of dataclasses
        The dataclasses that may appear. They are stored by name and by field.
    """
    arrays: dict[str, np.ndarray] = {}
    index = {
        "format": f"aa-cvx {kind}",
        "version": version,
        "written_by": __version__,
        "contents": _encode(contents, arrays, tuple(records)),
    }
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_member(_INDEX), json.dumps(index, indent=1, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(_member(name), "w", force_zip64=True) as member:
                npy.write_array(member, array, allow_pickle=False)


def read_archive(
    path: PathLike, *, kind: str, version: int, records: Iterable[type] = ()
) -> dict[str, Any]:
    """Return the contents given to `write_archive`.

    Raises
    ------
    InputError
        If the file is damaged, of another kind, too large once unpacked, or of a later version.
    """
    foreign = f"{path} is not an aa-cvx {kind} file"
    damaged = f"{path} is cut short or damaged. Copy it again, or write the {kind} anew."
    check_size(path, kind)
    with open(path, "rb") as file:
        start = file.read(4)
        if not start:
            raise InputError(f"{foreign}: it is empty.")
        if not b"PK\x03\x04".startswith(start):
            pickled = ": it looks like a pickle, which is never loaded" * (start[0] == 0x80)
            raise InputError(f"{foreign}{pickled}.")
        try:
            archive = zipfile.ZipFile(file)
            index = json.loads(archive.read(_INDEX)) if _INDEX in archive.namelist() else None
        except _DAMAGE as error:
            raise InputError(damaged) from error
        found = str(index.get("format")) if isinstance(index, dict) else ""
        if found != f"aa-cvx {kind}":
            other = f": it is an {found} file" if found.startswith("aa-cvx ") else ""
            raise InputError(f"{foreign}{other}.")
        assert index is not None
        if not isinstance(index.get("version"), int):
            raise InputError(damaged)
        if index["version"] > version:
            raise InputError(
                f"{path} is a version {index['version']} {kind} file, from a newer aa-cvx "
                f"({index.get('written_by')}). This aa-cvx ({__version__}) reads up to version "
                f"{version}: upgrade it."
            )
        unread = {member.filename: member for member in archive.infolist()}
        try:
            return dict(
                _decode(index["contents"], archive, unread, {r.__name__: r for r in records})
            )
        except _DAMAGE as error:
            raise InputError(damaged) from error


def members_of(path: PathLike) -> list[zipfile.ZipInfo]:
    """List the files in a ZIP file; none if it is damaged, which reading it then says."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.infolist()
    except _DAMAGE:
        return []


def is_archive(path: PathLike) -> bool:
    """Tell our archives from other ZIP files, such as workbooks."""
    return any(member.filename == _INDEX for member in members_of(path))


def check_size(path: PathLike, kind: str) -> None:
    """Refuse an archive that unpacks to far more than its size, or than memory holds."""
    if not (members := members_of(path)):
        return
    stored = os.path.getsize(path)
    size = sum(member.file_size for member in members)
    # JSON takes many times its own size in memory.
    cost = sum(member.file_size * (30 if member.filename == _INDEX else 1) for member in members)
    if cost > _FREE_BYTES + _MOST_EXPANSION * stored:
        raise InputError(
            f"{path} has {in_units(stored)}, but unpacks to {in_units(size)}. aa-cvx never "
            f"compresses a {kind} file, so this one was altered. Write the {kind} anew."
        )
    require_memory(cost, f"Reading {path}", "Read it on a larger machine.")


def _member(name: str) -> zipfile.ZipInfo:
    info = zipfile.ZipInfo(name)  # Dated 1980, so that the bytes do not depend on the clock.
    info.external_attr = 0o644 << 16
    return info


def _encode(value: Any, arrays: dict[str, np.ndarray], records: tuple[type, ...]) -> Any:
    """Turn a value into JSON, and put its arrays aside."""

    def each(items: Iterable[Any]) -> list[Any]:
        return [_encode(item, arrays, records) for item in items]

    if isinstance(value, np.generic):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$type": "float", "value": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return each(value)
    if isinstance(value, tuple):
        return {"$type": "tuple", "items": each(value)}
    if isinstance(value, np.ndarray) and value.dtype.hasobject:
        return {"$type": "objects", "items": each(value.tolist())}
    if isinstance(value, np.ndarray):
        name = f"arrays/{len(arrays)}.npy"
        arrays[name] = value
        return {"$type": "array", "file": name}
    if sparse.issparse(value):
        csr = sparse.csr_array(value)
        parts = {part: getattr(csr, part) for part in ("data", "indices", "indptr")}
        return {"$type": "csr", "shape": each(csr.shape), **_encode(parts, arrays, records)}
    if isinstance(value, Mapping) and all(isinstance(k, str) and k != "$type" for k in value):
        return dict(zip(value, each(value.values()), strict=True))
    if type(value) in records:
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
        name = type(value).__name__
        return {"$type": "record", "name": name, "fields": _encode(fields, arrays, records)}
    raise TypeError(f"A {type(value).__name__} cannot be stored in an archive.")


def _decode(
    value: Any,
    archive: zipfile.ZipFile,
    unread: dict[str, zipfile.ZipInfo],
    records: dict[str, type],
) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive, unread, records) for item in value]
    if not isinstance(value, dict):
        return value
    parts = {key: _decode(item, archive, unread, records) for key, item in value.items()}
    match parts.get("$type"):
        case None:
            return parts
        case "float":
            return float(parts["value"])
        case "tuple":
            return tuple(parts["items"])
        case "objects":
            return np.array(parts["items"], dtype=object)
        case "array":
            info = unread.pop(parts["file"])  # Each is read once, so the checked size holds.
            with archive.open(info) as member:
                return _read_array(member, info.file_size)
        case "csr":
            arrays = parts["data"], parts["indices"], parts["indptr"]
            matrix = sparse.csr_array(arrays, shape=tuple(parts["shape"]))
            matrix.check_format(full_check=True)
            return matrix
        case "record":
            return records[parts["name"]](**parts["fields"])
    raise InputError(f"Unknown type {parts['$type']!r}.")


def _read_array(member: IO[bytes], size: int) -> np.ndarray:
    """Read an array that fills its member exactly, so that the ZIP checksum covers it."""
    old = npy.read_magic(member) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(member)
    if member.tell() + math.prod(shape) * dtype.itemsize != size:
        raise InputError("The array's header does not match its size.")
    member.seek(0)
    return npy.read_array(member, allow_pickle=False)
