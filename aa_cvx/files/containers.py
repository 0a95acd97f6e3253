"""Read the files of R, MATLAB, NumPy, SciPy, AnnData, Stata and SPSS, each with its library."""

import io
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from aa_cvx._util.errors import InputError
from aa_cvx._util.text import listed, quoted
from aa_cvx.files.arrays import array_sheet, frame_sheet, label_column, matrix_sheet
from aa_cvx.files.grid import Sheet
from aa_cvx.files.limits import check_cells, check_memory, check_shape
from aa_cvx.files.names import one_of
from aa_cvx.files.notes import Notes
from aa_cvx.files.source import NETCDF, Source, failing_as, library, not_read

# MATLAB's users often keep samples in columns. A matrix this much wider than high is suspect.
_WIDE = 5
_SEURAT = "a Seurat object", "Seurat's GetAssayData or Embeddings in R"


@dataclass(frozen=True)
class _Unread:
    """A variable of a type that the library cannot convert."""

    what: str


def read_container(
    source: Source, sheet: str | None, transpose: bool | None, notes: Notes
) -> Sheet:
    """Return the file's one table or the one that `sheet` names."""
    what, read = _READERS[source.kind]
    with failing_as(what), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About classes, encodings and versions that do not matter.
        found = _readable(dict(_tables(read(source), "")), sheet, notes)
        tables = {name: table for name, table in found.items() if _is_matrix(table)}
        if not tables and len(found) > 1 and len({t.shape for t in found.values()}) == 1:
            tables = {"": pd.DataFrame({name: np.ravel(t) for name, t in found.items()})}
        tables = (tables or found) if sheet is None else found | tables
        shapes = {name: "×".join(map(str, table.shape)) for name, table in tables.items()}
        if sheet is None and source.kind == "h5ad" and "X" in tables:
            sheet = "X"
            if others := [f"{quoted(name)} ({shapes[name]})" for name in tables if name != "X"]:
                notes.append(f"Read 'X'. It also holds {listed(others)}; choose with --sheet.")
        table = tables[""] if sheet is None and "" in tables else tables[one_of(shapes, sheet)]
        if isinstance(table, Sheet):
            return table
        if isinstance(table, pd.DataFrame):
            return frame_sheet(table)
        chosen = array_sheet(table, transpose, notes)
    n, d = chosen.shape
    if what == "MATLAB" and transpose is None and d >= _WIDE * n:
        notes.doubt(
            f"It was read as {n:,} rows of {d:,} columns. If each column is a sample, pass "
            "--transpose; if not, --no-transpose."
        )
    return chosen


def _readable(found: dict[str, Any], sheet: str | None, notes: Notes) -> dict[str, Any]:
    """Pass over the variables that cannot be read, unless one of them is wanted."""
    unread = {name: item.what for name, item in found.items() if isinstance(item, _Unread)}
    if not unread:
        return found
    names = listed([f"{quoted(name)} ({what})" if name else what for name, what in unread.items()])
    if sheet in unread or len(unread) == len(found):
        if _SEURAT[0] in unread.values():
            raise not_read(*_SEURAT)
        raise InputError(f"It holds {names}, which cannot be read. Save a plain numeric matrix.")
    if sheet is None:
        notes.append(f"Passed over {names}, which cannot be read.")
    return {name: item for name, item in found.items() if name not in unread}


def _tables(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yield whatever has numbers in rows, from any nesting of lists and structures."""
    if isinstance(value, Mapping | list):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value, 1):
            yield from _tables(item, f"{name}/{key}" if name else str(key))
    elif isinstance(value, _Unread):
        yield name, value
    elif hasattr(value, "assays") and hasattr(value, "meta.data"):
        yield name, _Unread(_SEURAT[0])
    elif isinstance(value, Sheet | pd.DataFrame) or sparse.issparse(value):
        if 0 not in value.shape:
            yield name, value
    elif hasattr(value, "Dimnames") and hasattr(value, "p"):
        yield name, _r_sparse(value)
    elif hasattr(value, "coords") and value.ndim == 2:  # An R matrix with names.
        rows, columns = (value.indexes.get(axis) for axis in value.dims)
        columns = [""] * value.shape[1] if columns is None else columns
        yield name, pd.DataFrame(value.values + 0, index=rows, columns=columns)
    elif hasattr(value, "ndim") and value.ndim and value.size > 1:
        if np.ma.isMaskedArray(value) and value.dtype.kind in "fiub":
            value = _as_floats(value)
        array = np.asarray(value)
        if array.dtype.kind in "fiub" or (array.dtype.names and not array.dtype.hasobject):
            yield name, array


def _is_matrix(table: Any) -> bool:
    """Tell a table from the vectors that are stored beside it."""
    if isinstance(table, np.ndarray) and not table.dtype.names:
        return sum(length > 1 for length in table.shape) > 1
    return True


def _read_r(source: Source) -> Any:
    rdata = library("rdata", "an R file")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        # Without these, dates and 64-bit integers would pass for measurements.
        "Date": lambda days, _: pd.to_datetime(_as_floats(days), unit="D", errors="coerce"),
        "POSIXct": lambda time, _: pd.to_datetime(_as_floats(time), unit="s", errors="coerce"),
        "integer64": lambda bits, _: np.where((n := bits.view(np.int64)) == -(2**63), np.nan, n),
        "ts": lambda values, _: values,
    }
    content = source.read()
    parsed = _parse_r(rdata, content)

    def converted(item: Any) -> Any:
        encoding = parsed.extra.encoding or "utf8"
        try:
            return rdata.conversion.convert(item, classes, default_encoding=encoding)
        except (NotImplementedError, LookupError, TypeError, ValueError, AssertionError):
            return _Unread(_SEURAT[0] if b"Seurat" in content else "an R object of an unusual type")

    # A workspace is a chain of named variables, which are converted one by one.
    variables, link = {}, parsed.object
    while link.info.type == rdata.parser.RObjectType.LIST and link.tag is not None:
        variables[converted(link.tag)] = converted(link.value[0])
        link = link.value[1]
    return variables or converted(parsed.object)


def _parse_r(rdata: Any, content: bytes) -> Any:
    """Parse an R file. Nothing can be read past a type that the parser does not know."""
    try:
        return rdata.parser.parse_data(content)
    except (NotImplementedError, KeyError) as error:
        if b"Seurat" in content:
            raise not_read(*_SEURAT) from error
        kind = re.search(r"RObjectType\.(\w+)|^b'(\w+)'$", str(error))
        if kind is None:
            raise
        raise InputError(
            f"It holds a value of R's type {quoted((kind[1] or kind[2]).lower())}, which cannot be "
            "read. In R, save the table alone, with saveRDS or write.csv."
        ) from error


def _as_floats(values: Any) -> np.ndarray:
    return np.ma.filled(values.astype(np.float64), np.nan)


def _r_sparse(matrix: Any) -> Sheet:
    """Convert a compressed sparse matrix of R's package Matrix."""
    by_columns = hasattr(matrix, "i")
    indices = matrix.i if by_columns else matrix.j
    parts = _as_floats(getattr(matrix, "x", np.ones(len(indices)))), indices, matrix.p
    values = (sparse.csc_array if by_columns else sparse.csr_array)(parts, tuple(matrix.Dim))
    values.check_format(full_check=True)
    if hasattr(matrix, "uplo"):  # Only a triangle is stored.
        if not hasattr(matrix, "diag"):
            values = values + values.T - sparse.diags_array(values.diagonal())
        elif matrix.diag[0] == "U":
            values = values + sparse.eye_array(values.shape[0])
    names = matrix.Dimnames
    rows, columns = names.values() if isinstance(names, Mapping) else names
    labels = [] if rows is None else [label_column("", rows)]
    return matrix_sheet(values, () if columns is None else columns, labels)


def _read_mat(source: Source) -> Any:
    from scipy.io import loadmat, matlab, whosmat

    with source.on_disk() as path, open(path, "rb") as file:
        is_old = matlab.matfile_version(file)[0] == 0
        parts = [("", io.BytesIO(file.read()))] if is_old else matlab.varmats_from_mat(file)
    contents, readable, count = {}, [], 0
    for name, part in parts:
        try:
            stored = whosmat(part)
        except TypeError:  # It has no shape.
            what = "a MATLAB object, such as a table"
            contents["" if name == "None" else name] = _Unread(what)
            continue
        count += sum(math.prod(shape) for _, shape, kind in stored if kind != "sparse")
        readable.append(part)
    _check_values(count)
    for part in readable:
        contents |= loadmat(part, simplify_cells=True)
    return {name: value for name, value in contents.items() if not name.startswith("__")}


def _read_mat73(source: Source) -> Any:
    h5py = library("h5py", "a MATLAB 7.3 file")

    def contents(item: Any) -> Any:
        if "MATLAB_sparse" in item.attrs:
            if "data" not in item or item["data"].dtype.names:  # All zeros, or complex.
                return None
            parts = item["data"][()], item["ir"][()].astype(int), item["jc"][()].astype(int)
            return sparse.csc_array(parts, (int(item.attrs["MATLAB_sparse"]), len(parts[2]) - 1))
        if isinstance(item, h5py.Group):
            return {name: contents(part) for name, part in item.items() if name[0] != "#"}
        is_other = item.attrs.get("MATLAB_class") == b"char" or "MATLAB_object_decode" in item.attrs
        return None if is_other or "MATLAB_empty" in item.attrs else item[()].T

    with h5py.File(source.file()) as file:
        _check_hdf5(file)
        return contents(file)


def _read_h5ad(source: Source) -> Any:
    with library("h5py", "an h5ad file").File(source.file()) as file:
        if "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in file[n].attrs for n in file):
            raise not_read(*NETCDF)
        if {"assays", "meta.data"} <= {*file}:
            raise not_read(_SEURAT[0], "SeuratDisk's LoadH5Seurat in R")
        if not {"obs", "var"} <= {*file}:
            raise not_read("an HDF5 file other than AnnData's", "h5py")
        _check_hdf5(file)
    with source.on_disk() as path:
        data = library("anndata", "an h5ad file").read_h5ad(path)
    labels = [replace(c, label=c.label or "label") for c in frame_sheet(data.obs).columns]
    named = {"X": (data.X, data.var_names)}
    named |= {f"layers/{name}": (X, data.var_names) for name, X in data.layers.items() if name}
    named |= {} if data.raw is None else {"raw": (data.raw.X, data.raw.var_names)}
    named |= {f"obsm/{name}": (X, ()) for name, X in data.obsm.items()}
    return {
        name: X if isinstance(X, pd.DataFrame) else matrix_sheet(X, names, labels)
        for name, (X, names) in named.items()
        if X is not None and X.ndim == 2
    }


def _check_hdf5(file: Any) -> None:
    sizes: list[int] = []
    file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    check_memory(2 * sum(sizes))


def _read_npz(source: Source) -> Any:
    with np.load(source.file(), allow_pickle=False) as archive:
        if not {"format", "shape", "data"} <= {*archive}:
            return {name: _unless_objects(archive, name) for name in archive}
    return sparse.load_npz(source.file())


def _unless_objects(archive: Any, name: str) -> np.ndarray | None:
    """Pass over an array of Python objects, which only pickle could load."""
    try:
        return archive[name]
    except ValueError as error:
        if "object" in str(error).lower():
            return None
        raise


def _read_mtx(source: Source) -> Any:
    from scipy.io import mminfo, mmread

    with source.on_disk() as path:
        rows, columns, entries, layout, *_ = mminfo(path)
        _check_values(entries if layout == "coordinate" else rows * columns)
        return matrix_sheet(mmread(path))


def _check_values(count: int) -> None:
    check_cells(count, f"It holds {count:,} values")
    check_memory(24 * count)


def _read_dta(source: Source) -> Any:
    check_memory(8 * source.size)
    with pd.read_stata(source.file(), convert_categoricals=False, iterator=True) as reader:
        frame = reader.read()
        # pandas has no public way from a column to its set of labels, which may have any name.
        sets = getattr(reader, "_lbllist", frame.columns)
        coded = [c for c, name in zip(frame, sets, strict=True) if name in reader.value_labels()]
    return _with_codes(frame, coded)


def _read_sav(source: Source) -> Any:
    pyreadstat = library("pyreadstat", "an SPSS file")
    with source.on_disk() as path:
        _, about = pyreadstat.read_sav(path, metadataonly=True)
        check_shape(about.number_rows or 0, about.number_columns)
        _check_values((about.number_rows or 0) * about.number_columns)
        frame, about = pyreadstat.read_sav(path)
    return _with_codes(frame, list(about.variable_value_labels))


def _with_codes(frame: pd.DataFrame, coded: list[str]) -> Sheet:
    sheet = frame_sheet(frame)
    return replace(sheet, columns=[replace(c, is_coded=c.name in coded) for c in sheet.columns])


_READERS: dict[str, tuple[str, Callable[[Source], Any]]] = {
    "r": ("R", _read_r),
    "mat": ("MATLAB", _read_mat),
    "mat73": ("MATLAB", _read_mat73),
    "h5ad": ("h5ad", _read_h5ad),
    "npz": ("npz", _read_npz),
    "mtx": ("Matrix Market", _read_mtx),
    "dta": ("Stata", _read_dta),
    "sav": ("SPSS", _read_sav),
}
