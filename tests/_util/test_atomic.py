import signal
from pathlib import Path

import pytest

from aa_cvx._util.atomic import atomic_folder, atomic_write


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "result"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:  # noqa: PT012
        file.write(b"half")
        raise KeyboardInterrupt
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [("result", b"old")]


def test_a_finished_write_keeps_links_and_permissions(tmp_path):
    path, link = tmp_path / "result", tmp_path / "link"
    path.touch(0o600)
    link.symlink_to(path)
    with atomic_write(link) as file:
        file.write(b"new")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", 0o600)


def test_errors_name_the_users_path(tmp_path):
    with pytest.raises(FileNotFoundError) as caught, atomic_write(tmp_path / "no" / "result"):
        pass
    assert caught.value.filename == str(tmp_path / "no" / "result")


def test_an_interrupted_folder_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), atomic_folder(tmp_path / "a" / "b") as folder:  # noqa: PT012
        (folder / "first").write_text("new")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_ctrl_c_between_two_moves_waits_for_the_last(tmp_path, monkeypatch):
    replace = Path.replace
    monkeypatch.setattr(Path, "replace", lambda *a: (replace(*a), signal.raise_signal(2)))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), atomic_folder(tmp_path) as folder:  # noqa: PT012
        (folder / "first").touch()
        (folder / "second").touch()
    signal.signal(signal.SIGINT, previous)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["first", "second"]
