import io
import pickle
import zipfile
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import sparse

from aa_cvx._util.archive import read_archive, write_archive

FORMAT = {"kind": "test", "version": 2}


@dataclass(frozen=True)
class Pair:
    first: float
    second: tuple


def test_round_trip(tmp_path):
    plain = {"list": [None, True, 2**70, 0.1, "é", -np.inf], "pair": Pair(1.5, (1, (2,)))}
    arrays = {"dense": np.eye(2, dtype=np.float32), "names": np.array(["a", "b"], dtype=object)}
    contents = plain | arrays | {"sparse": sparse.eye_array(3)}
    write_archive(tmp_path / "a", contents, **FORMAT, records=[Pair])
    back = read_archive(tmp_path / "a", **FORMAT, records=[Pair])
    assert {name: back[name] for name in plain} == plain
    for name, array in arrays.items():
        np.testing.assert_array_equal(back[name], array, strict=True)
    assert back["sparse"].toarray().tolist() == np.eye(3).tolist()
    with pytest.raises(ValueError, match="damaged"):
        read_archive(tmp_path / "a", **FORMAT)
    with pytest.raises(TypeError, match="Pair cannot be stored"):
        write_archive(tmp_path / "b", contents, **FORMAT)


def test_no_cut_or_changed_byte_gives_wrong_numbers(tmp_path):
    path = tmp_path / "a"
    write_archive(path, {"x": np.arange(3.0), "y": 1.5}, **FORMAT)
    whole = path.read_bytes()
    for at in range(1, len(whole)):
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match="cut short"):
            read_archive(path, **FORMAT)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        with suppress(ValueError):
            back = read_archive(path, **FORMAT)
            assert (back["x"].tolist(), back["y"]) == ([0, 1, 2], 1.5)


def test_foreign_and_newer_files(tmp_path):
    path = tmp_path / "a"
    write_archive(path, {}, **FORMAT)
    with pytest.raises(ValueError, match=r"version 2 .* reads up to version 1: upgrade"):
        read_archive(path, kind="test", version=1)
    with pytest.raises(ValueError, match="not an aa-cvx model file: it is an aa-cvx test file"):
        read_archive(path, kind="model", version=2)
    npz = io.BytesIO()
    np.savez(npz, x=1)
    for content in (b"", b"x,y\n", pickle.dumps({}), npz.getvalue()):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not an aa-cvx test file"):
            read_archive(path, **FORMAT)


def test_a_pickled_array_is_refused(tmp_path):
    write_archive(tmp_path / "a", {"x": np.zeros(1)}, **FORMAT)
    with zipfile.ZipFile(tmp_path / "a") as good, zipfile.ZipFile(tmp_path / "b", "w") as bad:
        bad.writestr("contents.json", good.read("contents.json"))
        with bad.open("arrays/0.npy", "w") as member:
            np.save(member, np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="damaged"):
        read_archive(tmp_path / "b", **FORMAT)


def test_an_archive_may_be_zipped_again_but_not_expand_without_bound(tmp_path, monkeypatch):
    write_archive(tmp_path / "a", {"zeros": np.zeros(2**17)}, **FORMAT)
    with (
        zipfile.ZipFile(tmp_path / "a") as stored,
        zipfile.ZipFile(tmp_path / "b", "w", zipfile.ZIP_DEFLATED) as packed,
    ):
        for name in stored.namelist():
            packed.writestr(name, stored.read(name))
    assert read_archive(tmp_path / "b", **FORMAT)["zeros"].shape == (2**17,)
    monkeypatch.setattr("aa_cvx._util.archive._FREE_BYTES", 2**16)
    assert read_archive(tmp_path / "a", **FORMAT)["zeros"].shape == (2**17,)
    with pytest.raises(ValueError, match=r"unpacks to 1\.0 MiB"):
        read_archive(tmp_path / "b", **FORMAT)
