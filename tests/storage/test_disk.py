"""Permissions, links and pipes of local files."""

import dataclasses
import errno
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from weakl.storage.location import Location


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def bits(path):
    return path.stat().st_mode & 0o777


def not_permitted(*arguments):
    raise OSError(errno.EPERM, "Operation not permitted")


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_file_that_is_written_over_keeps_its_permissions(tmp_path, mode):
    (file := Location.of(path := tmp_path / "week.csv")).write(b"old")
    assert bits(path) == 0o644
    path.chmod(mode)
    dataclasses.replace(file, mode=0o640).write(b"new")
    assert (path.read_bytes(), bits(path)) == (b"new", mode)


def test_a_file_keeps_its_group_or_else_grants_the_new_one_nothing(tmp_path, monkeypatch):
    groups = {4242} if os.getuid() == 0 else set(os.getgroups()) - {os.getgid()}
    if not groups:
        pytest.skip("this user has one group")
    (path := tmp_path / "week.csv").touch(0o640)
    os.chown(path, -1, group := groups.pop())
    Location.of(path).write(b"")
    assert (path.stat().st_gid, bits(path)) == (group, 0o640)
    monkeypatch.setattr(os, "chown", not_permitted)
    Location.of(path).write(b"")
    assert bits(path) == 0o600


def test_a_link_is_written_through_and_a_pipe_is_written_to(tmp_path):
    (link := tmp_path / "latest.csv").symlink_to("week.csv")
    for content in (b"first", b"second"):
        Location.of(link).write(content)
        assert link.is_symlink() and (tmp_path / "week.csv").read_bytes() == content
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    Location.of(pipe).write(b"rows")
    assert os.read(reader, 10) == b"rows"
    os.close(reader)


@pytest.mark.parametrize(("mode", "of_folders"), [(0o600, 0o700), (0o660, 0o770), (0o440, 0o750)])
def test_new_files_and_folders_take_the_mode_of_another_file(tmp_path, mode, of_folders):
    folder, before = Location.of(tmp_path), bits(tmp_path)
    assert folder.with_mode_of(folder / "model.json").mode is None
    (folder / "model.json").write(b"")
    (tmp_path / "model.json").chmod(mode)
    private = folder.with_mode_of(folder / "model.json")
    (private / "a/b/written").write(b"")
    (private / "c/created").create(b"")
    found = [bits(tmp_path / name) for name in ("a/b/written", "c/created", "a", "a/b", "c", ".")]
    assert found == [mode, mode, of_folders, of_folders, of_folders, before]
    assert Location.of("s3://bucket/model").with_mode_of(folder / "model.json").mode is None


def test_without_hard_links_one_writer_still_creates_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "link", not_permitted)
    file = Location.of(tmp_path / "1.json")
    with ThreadPoolExecutor(4) as threads:
        tries = [threads.submit(file.create, bytes([number])) for number in range(4)]
    errors = [type(done.exception()) for done in tries]
    assert errors.count(FileExistsError) == 3 and errors[file.read()[0]] is type(None)
    assert os.listdir(tmp_path) == ["1.json"]


def test_a_file_in_place_of_a_folder_is_not_taken_for_another_writer(tmp_path):
    (tmp_path / "model").touch()
    with pytest.raises(NotADirectoryError, match=r"model/1\.json"):
        Location.of(tmp_path / "model/1.json").create(b"")
