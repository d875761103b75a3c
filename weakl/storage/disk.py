"""Files on this machine: whole writes that keep a file's permissions, and writes that never replace a file."""

import contextlib
import errno
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

PARTIAL_SUFFIX = ".partial"
LOCK_WAIT_SECONDS = 60.0
_NO_HARD_LINKS = (errno.EPERM, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, errno.EXDEV, errno.EMLINK)


@dataclass(frozen=True)
class Disk:
    """The local file system. It has the methods of an `ObjectStore`."""

    def size(self, path: str) -> int | None:
        """Nothing if there is no such file."""
        found = _status(path)
        return None if found is None or stat.S_ISDIR(found.st_mode) else found.st_size

    def permissions(self, path: str) -> int | None:
        found = _status(path)
        return None if found is None else found.st_mode & 0o777

    def entries(self, path: str) -> tuple[list[str], list[str]]:
        """The names of a folder's files, and of its folders."""
        if _status(path) is None:
            return [], []
        try:
            found = list(os.scandir(path))
        except FileNotFoundError:
            return [], []
        return [entry.name for entry in found if not entry.is_dir()], [entry.name for entry in found if entry.is_dir()]

    def files_below(self, path: str) -> list[str]:
        files, folders = self.entries(path)
        deeper = (f"{folder}/{name}" for folder in folders for name in self.files_below(f"{path}/{folder}"))
        return [*(name for name in files if os.path.isfile(f"{path}/{name}")), *deeper]

    def read(self, path: str) -> bytes:
        return Path(path).read_bytes()

    def read_range(self, path: str, start: int, size: int) -> bytes:
        with open(path, "rb") as file:
            file.seek(start)
            return file.read(size)

    def write(self, path: str, content: bytes, mode: int | None) -> None:
        """As in a shell, a link is followed, a pipe or a device is written to, and a file keeps its permissions."""
        old = _status(path)
        if old and not stat.S_ISREG(old.st_mode):
            Path(path).write_bytes(content)
            return
        target = Path(os.path.realpath(path))
        with _partial_file(target.parent, content, mode, old) as partial:
            partial.replace(target)

    def create(self, path: str, content: bytes, mode: int | None) -> None:
        target = Path(path)
        with _partial_file(target.parent, content, mode) as partial:
            try:
                os.link(partial, target)
            except FileExistsError:
                # NFS repeats a request whose reply was lost, and then finds its own link.
                if not os.path.samestat(partial.stat(), target.lstat()):
                    raise
            except OSError as error:
                if error.errno not in _NO_HARD_LINKS:
                    raise
                _rename_unless_taken(partial, target)
        _sync_folder(target.parent)

    def delete(self, path: str) -> None:
        Path(path).unlink(missing_ok=True)

    def empty(self, path: str) -> None:
        files, folders = self.entries(path)
        for entry in (Path(path, name) for name in files + folders):
            if entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry)
            else:
                entry.unlink(missing_ok=True)


def _status(path: str) -> os.stat_result | None:
    try:
        return os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None


@contextlib.contextmanager
def _partial_file(folder: Path, content: bytes, mode: int | None, old: os.stat_result | None = None) -> Iterator[Path]:
    """A hidden, synced file with the content, and with the permissions of the `old` file or else with `mode`."""
    _make_folder(folder, mode)
    partial = folder / f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}"
    first_mode = 0o666 if mode is None and old is None else 0o600
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, first_mode)) as file:
            if (bits := _take_ownership(partial, old) if old else mode) is not None:
                _set_permissions(partial, bits)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        yield partial
    finally:
        partial.unlink(missing_ok=True)


def _take_ownership(file: Path, old: os.stat_result) -> int:
    """Give a file the old one's owner and group, where that is allowed. Returns the permissions that it should get."""
    bits, new = old.st_mode & 0o777, file.stat()
    if (new.st_uid, new.st_gid) == (old.st_uid, old.st_gid):
        return bits
    for owner in (old.st_uid, -1):
        with contextlib.suppress(OSError):
            os.chown(file, owner, old.st_gid)
            return bits
    # What was granted to one group must not pass to another, which gets no more than everybody.
    return bits if new.st_gid == old.st_gid else bits & (0o707 | (bits & 0o007) << 3)


def _set_permissions(path: Path, bits: int) -> None:
    with contextlib.suppress(OSError):  # Some file systems have none.
        path.chmod(bits)


def _make_folder(folder: Path, mode: int | None) -> None:
    """With its parents. Whoever may read files of this `mode` may enter the new folders."""
    if folder.is_dir():
        return
    if folder.parent != folder:
        _make_folder(folder.parent, mode)
    bits = 0o777 if mode is None else mode | (mode & 0o444) >> 2 | 0o700
    try:
        folder.mkdir(bits)
    except FileExistsError:
        if folder.is_dir():
            return
        raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), str(folder)) from None
    if mode is not None:
        _set_permissions(folder, bits | folder.stat().st_mode & stat.S_ISGID)


def _rename_unless_taken(partial: Path, target: Path) -> None:
    from weakl.file_lock import file_lock

    # Its suffix keeps the lock out of listings. It has no leading dot, or it would be swept up as an unfinished write.
    with file_lock(target.with_name(f"lock{PARTIAL_SUFFIX}"), LOCK_WAIT_SECONDS):
        if os.path.lexists(target):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(target))
        partial.rename(target)


def _sync_folder(folder: Path) -> None:
    """Make a new name outlast a power cut, on the systems that can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
