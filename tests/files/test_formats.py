"""Files that other libraries wrote give back the numbers that went in."""

import bz2
import gzip
import io
import lzma
import struct
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import io as scipy_io, sparse

from aa_cvx import InputError
from aa_cvx.files import read_table

pytestmark = pytest.mark.filterwarnings("error::aa_cvx.DataWarning")

X = np.random.default_rng(0).uniform(size=(9, 3)).round(3) * (np.arange(27).reshape(9, 3) % 4 > 0)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"]).assign(who=[f"n{n}" for n in range(9)])
CSV = FRAME.to_csv(index=False).encode()
needs = pytest.importorskip


def zipped(**files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


def write_xls(path):
    book = needs("xlwt").Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate([list(FRAME), *FRAME.values.tolist()]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    needs("python_calamine")
    book.save(path)


def write_mat73(path):
    with needs("h5py").File(path, "w", userblock_size=512) as file:
        file["Y"] = X.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_h5ad(path):
    obs = pd.DataFrame({"w": np.arange(9.0)}, index=FRAME["who"].to_numpy())
    needs("anndata").AnnData(sparse.csr_matrix(X), obs, pd.DataFrame(index=[*"abc"])).write_h5ad(
        path
    )


WRITERS = {
    "t.bz2": lambda path: path.write_bytes(bz2.compress(CSV)),
    "t.xz": lambda path: path.write_bytes(lzma.compress(CSV)),
    "t.zip": lambda path: path.write_bytes(zipped(README=b"About", t=gzip.compress(CSV))),
    "t.xls": write_xls,
    "t.ods": lambda path: (needs("odf"), needs("python_calamine"), FRAME.to_excel(path)),
    "t.dta": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "old.dta": lambda path: FRAME.to_stata(path, write_index=False, version=114),
    "t.sav": lambda path: needs("pyreadstat").write_sav(FRAME, str(path)),
    "t.rds": lambda path: needs("rdata").write_rds(path, FRAME),
    "text.rds": lambda path: needs("rdata").write_rds(path, FRAME, file_format="ascii"),
    "t.RData": lambda path: needs("rdata").write_rda(path, {"t": FRAME, "n": 3}, compression="xz"),
    "sparse.h5ad": write_h5ad,
    "matrix.rda": lambda path: needs("rdata").write_rda(path, {"fit": {"X": X}}),
    "matrix.mat": lambda path: scipy_io.savemat(path, {"s": {"Y": X}, "bands": [1, 2, 3], "n": 9}),
    "matrix4.mat": lambda path: scipy_io.savemat(path, {"Y": X}, format="4"),
    "matrix73.mat": write_mat73,
    "matrix.npz": lambda path: np.savez(path, X=X, y=np.arange(9), names=np.array([{}])),
    "matrix.mtx": lambda path: scipy_io.mmwrite(path, X),
    "sparse matrix.mat": lambda path: scipy_io.savemat(path, {"Y": sparse.csc_array(X)}),
    "sparse matrix.mtx": lambda path: scipy_io.mmwrite(path, sparse.coo_array(X)),
    "sparse matrix of triples.npz": lambda path: sparse.save_npz(path, sparse.coo_array(X)),
    "sparse matrix.npz": lambda path: sparse.save_npz(path, sparse.csc_array(X)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_whole_compressed_and_cut_short(tmp_path, read, name):
    WRITERS[name](tmp_path / name)
    content = (tmp_path / name).read_bytes()
    for table in read(content), read(gzip.compress(content)):
        assert sparse.issparse(table.values) == ("sparse" in name)
        assert sparse.csr_array(table.values).toarray().tolist() == X.tolist()
        if "matrix" not in name:
            assert table.columns == ("a", "b", "c")
            assert "n4" in table.describe_row(4)
    with pytest.raises(InputError, match=r"table\.dat"):
        read(content[: len(content) // 2])


def test_several_tables_are_listed(tmp_path, read):
    scipy_io.savemat(path := tmp_path / "t.mat", {"M": X, "A": X[:4]})
    with pytest.raises(InputError, match=r"'M' \(9×3\), 'A' \(4×3\).*--sheet"):
        read_table(path)
    assert read_table(path, sheet="A").values.tolist() == X[:4].tolist()
    with pytest.raises(InputError, match=r"'one'.*'two'.*--sheet"):
        read(zipped(one=b"x\n1\n", two=CSV))
    assert read(zipped(one=b"x\n1\n", two=CSV), sheet="two").values.tolist() == X.tolist()


def test_matlabs_samples_in_columns_and_its_vectors(tmp_path):
    scipy_io.savemat(path := tmp_path / "t.mat", {"Y": X.T[:2].repeat(2, axis=1)})
    with pytest.warns(UserWarning, match="--transpose"):
        read_table(path)
    assert read_table(path, transpose=True).values[::2].tolist() == X[:, :2].tolist()
    scipy_io.savemat(path, {"u": X[:, 0], "v": X[:, 1]})
    assert read_table(path).columns == ("u", "v")


def test_a_cube_has_a_row_for_each_pixel(tmp_path):
    cube = np.random.default_rng(0).uniform(size=(5, 5, 3))
    np.save(path := tmp_path / "t.npy", cube)
    np.save(bands_first := tmp_path / "u.npy", cube.transpose(2, 0, 1))
    assert isinstance(read_table(path).values, np.memmap)
    for table in read_table(path), read_table(bands_first, transpose=True):
        assert table.values[7].tolist() == cube[1, 2].tolist()
        assert table.describe_row(7) == "row 8 (2, 3)"
    with pytest.warns(UserWarning, match="--transpose"):
        read_table(bands_first)


def test_flags_leave_a_sparse_matrix_sparse(tmp_path):
    values = X.copy()
    values[1, 2], values[2, 0] = np.nan, -9
    sparse.save_npz(path := tmp_path / "t.npz", sparse.csr_array(values))
    options = {"columns": [3, 1], "weights": 2, "na_values": -9, "skip_rows": 9}
    with pytest.warns(UserWarning, match="Left out 2 of 8.*row 2, column 'x3'"):
        table = read_table(path, **options)
    kept = [0, 3, 4, 5, 6, 7]
    assert table.values.toarray().tolist() == X[kept][:, [2, 0]].tolist()
    assert table.weights.tolist() == X[kept, 1].tolist()
    with pytest.warns(UserWarning, match="Filled 2"):
        filled = read_table(path, missing="mean", **options).values
    assert filled[1, 0] == pytest.approx(np.nanmean(values[:8, 2]))
    assert np.isnan(read_table(path, missing="model", **options).values.data).sum() == 2


def test_anndata_gives_its_other_matrices_and_its_weights(tmp_path):
    write_h5ad(path := tmp_path / "t.h5ad")
    data = needs("anndata").read_h5ad(path)
    data.obsm["X_pca"] = X[:, :2]
    data.write_h5ad(path)
    with pytest.warns(UserWarning, match="obsm/X_pca.*--sheet"):
        read_table(path)
    table = read_table(path, sheet="obsm/X_pca", weights="w")
    assert (table.values.tolist(), table.weights.tolist()) == (X[:, :2].tolist(), [*range(9)])


def test_rs_dates_and_named_matrices(tmp_path):
    rdata = needs("rdata")
    from rdata.conversion.to_r import build_r_list, build_r_object, convert_python_to_r_object
    from rdata.parser import RObjectType

    def with_attributes(kind, value, **attributes):
        pairs = [(convert_python_to_r_object(k), v) for k, v in attributes.items()]
        tagged = [
            (build_r_object(RObjectType.SYM, value=k.value[0]), convert_python_to_r_object(v))
            for k, v in pairs
        ]
        is_object = "class" in attributes
        return build_r_object(
            kind, value=value, is_object=is_object, attributes=build_r_list(tagged)
        )

    def written(item, change=None):
        data = rdata.conversion.convert_python_to_r_data(item)
        if change is not None:
            change(data)
        rdata.unparser.unparse_file(tmp_path / "t.rds", data)
        return read_table(tmp_path / "t.rds")

    def to_dates(data):
        data.object.value[0] = with_attributes(
            RObjectType.REAL, np.arange(9.0), **{"class": "Date"}
        )

    table = written(FRAME, to_dates)
    assert (table.columns, table.labels["a"][1]) == (("b", "c"), "1970-01-02")

    names = [FRAME["who"].to_numpy(dtype=str), np.array([*"abc"])]
    shape = np.array(X.shape, dtype=np.int32)
    matrix = with_attributes(RObjectType.REAL, X.ravel("F"), dim=shape, dimnames=names)
    table = written(0, lambda data: setattr(data, "object", matrix))
    assert table.values.tolist() == X.tolist()
    assert (table.columns, table.describe_row(4)) == (("a", "b", "c"), "row 5 (n4)")


def test_rs_sparse_matrix(read):
    needs("rdata")

    # No library writes an S4 object, so this is R's text serialisation: type codes and lengths.
    def vector(code, items):
        return [code, len(items), *items]

    def strings(words):
        return [16, len(words), *(part for word in words for part in (262153, len(word), word))]

    csc = sparse.csc_array(X)
    slots = {
        "i": vector(13, csc.indices),
        "p": vector(13, csc.indptr),
        "Dim": vector(13, X.shape),
        "Dimnames": [19, 2, *strings(FRAME["who"]), *strings("abc")],
        "x": vector(14, csc.data),
        "class": strings(["dgCMatrix"]),
    }
    tokens = ["A", 2, 262912, 131840, 66329]
    for name, value in slots.items():
        tokens += [1026, 1, 262153, len(name), name, *value]
    table = read("\n".join(map(str, [*tokens, 254, ""])))
    assert table.values.toarray().tolist() == X.tolist()
    assert (table.columns, table.describe_row(4)) == (("a", "b", "c"), "row 5 (n4)")


def test_what_r_holds_and_cannot_be_read_is_named(read):
    needs("rdata")

    def workspace(**variables):
        tokens = ["RDA2", "A", 2, 262912, 131840]
        for name, value in variables.items():
            tokens += [1026, 1, 262153, len(name), name, *value]
        return "\n".join(map(str, [*tokens, 254, ""]))

    def slot(name, *value):
        return [1026, 1, 262153, len(name), name, *value]

    matrix = [526, 4, 1.5, 2.5, 3.5, 4.5, *slot("dim", 13, 2, 2, 2), 254]
    no_levels = [781, 1, 1, *slot("class", 16, 1, 262153, 6, "factor"), 254]
    seurat = [66329, *slot("assays", 19, 0), *slot("meta.data", 19, 0)]
    seurat += [*slot("class", 16, 1, 262153, 6, "Seurat"), 254]
    for other in no_levels, seurat:
        with pytest.warns(UserWarning, match="Passed over 'other'"):
            assert read(workspace(other=other, X=matrix)).values[0].tolist() == [1.5, 3.5]
    with pytest.raises(InputError, match=r"a Seurat object.*GetAssayData"):
        read(workspace(cells=seurat))
    with pytest.raises(InputError, match=r"R's type 'raw'.*saveRDS"):
        read(workspace(X=matrix, bytes=[24, 1, "ff"]))


def test_a_matlab_object_spoils_no_matrix_beside_it(read):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    # No library writes an object, so this is MATLAB's own form: a class, and numbers that it owns.
    numbers = [
        (6, struct.pack("<II", 13, 0)),
        (5, struct.pack("<ii", 1, 1)),
        (1, b""),
        (6, bytes(4)),
    ]
    parts = [(6, struct.pack("<II", 17, 0)), (1, b"T"), (1, b"MCOS"), (1, b"table")]
    parts.append((14, b"".join(element(*part) for part in numbers)))
    table, file = element(14, b"".join(element(*part) for part in parts)), io.BytesIO()
    scipy_io.savemat(file, {"X": X})
    with pytest.warns(UserWarning, match="Passed over a MATLAB object"):
        assert read(file.getvalue() + table).values.tolist() == X.tolist()
    with pytest.raises(InputError, match="holds a MATLAB object"):
        read(file.getvalue()[:128] + table)


def test_other_hdf5_files_and_envi_images_are_refused_by_name(tmp_path):
    with needs("h5py").File(tmp_path / "t.nc", "w") as file:
        file.attrs["_NCProperties"] = "version=2"
    with pytest.raises(InputError, match=r"NetCDF.*xarray"):
        read_table(tmp_path / "t.nc")
    (tmp_path / "scene.hdr").write_text("ENVI\nbands = 3\n")
    X.astype(np.float32).tofile(tmp_path / "scene.img")
    with pytest.raises(InputError, match=r"ENVI.*spectral"):
        read_table(tmp_path / "scene.img")
    (tmp_path / "scene.csv").write_bytes(CSV)
    assert read_table(tmp_path / "scene.csv").values.tolist() == X.tolist()


def test_labelled_codes_are_fitted_with_a_warning(tmp_path):
    FRAME.assign(sex=pd.Categorical([*"mfmfmfmff"])).to_stata(path := tmp_path / "t.dta")
    with pytest.warns(UserWarning, match="'sex' have labels.*--labels"):
        assert read_table(path).values[:2, -1].tolist() == [1, 0]


def test_a_missing_library_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(InputError, match=r"rdata.*aa-cvx\[formats\]"):
        read(b"RDX3\nX\n\0\0\0\3")
