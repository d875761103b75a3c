"""A file or folder, on this machine or in an object store."""

from __future__ import annotations

import contextlib
import dataclasses
import errno
import io
import json
import os
import posixpath
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa

from weakl.errors import InputError
from weakl.storage.clouds import account_and_path
from weakl.storage.disk import PARTIAL_SUFFIX, Disk
from weakl.storage.object_store import ObjectStore
from weakl.storage.outage import outlasting, patience
from weakl.storage.uri import Uri, is_uri, redact

T = TypeVar("T")
PathLike = str | os.PathLike[str]


def as_paths(paths: PathLike | Sequence[PathLike]) -> tuple[str, ...]:
    return tuple(os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths))


@dataclass(frozen=True)
class Location:
    """A `path` in a `store`, and how it is `shown` to the user. In an object store, the path starts with the bucket.

    `patience` is how many seconds an object store may be away. `guard` is asked before every change, and may raise.
    `mode` holds the permission bits of new local files, in place of the umask's. What lies below it inherits all three,
    and they travel with it to a worker.
    """

    store: Disk | ObjectStore
    path: str
    shown: str = field(compare=False)
    patience: float = field(default=0.0, compare=False)
    guard: Callable[[], None] | None = field(default=None, compare=False, repr=False)
    mode: int | None = field(default=None, compare=False)

    @staticmethod
    def of(place: str | os.PathLike[str] | Location) -> Location:
        if isinstance(place, Location):
            return place
        text = os.fspath(place)
        if not is_uri(text):
            return Location(Disk(), Path(text).expanduser().absolute().as_posix(), text)
        uri, shown = Uri.parse(text), redact(text).rstrip("/")
        if uri.scheme.lower() == "file":
            return Location(Disk(), _local_path(uri, shown), shown)
        account, path = account_and_path(uri)
        return Location(ObjectStore(account), path, shown, patience())

    def __truediv__(self, name: str) -> Location:
        return dataclasses.replace(self, path=posixpath.join(self.path, name), shown=posixpath.join(self.shown, name))

    def __str__(self) -> str:
        return self.shown

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def parent(self) -> Location:
        return dataclasses.replace(self, path=posixpath.dirname(self.path), shown=posixpath.dirname(self.shown))

    @property
    def is_local(self) -> bool:
        return isinstance(self.store, Disk)

    def is_same_as(self, other: Location) -> bool:
        if self.is_local and other.is_local:
            return os.path.realpath(self.path) == os.path.realpath(other.path)
        return self == other

    def at_first(self) -> Location:
        """For a command's first request, which shows whether the address is right."""
        return dataclasses.replace(self, patience=min(self.patience, patience(is_first_request=True)))

    def without_secrets(self) -> Location:
        """The same place, for use with credentials from the environment."""
        if isinstance(self.store, Disk):
            return self
        return dataclasses.replace(self, store=ObjectStore(self.store.account.without_secrets()))

    def with_mode_of(self, file: Location) -> Location:
        """This place, where new files get the permissions of a local `file`, if that exists."""
        mode = file.store.permissions(file.path) if self.is_local and isinstance(file.store, Disk) else None
        return self if mode is None else dataclasses.replace(self, mode=mode)

    def is_file(self) -> bool:
        """A local pipe or device counts as one."""
        return self._patiently(lambda: self.store.size(self.path)) is not None

    def size(self) -> int:
        if (size := self._patiently(lambda: self.store.size(self.path))) is None:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), self.shown)
        return size

    def files_below(self) -> list[str]:
        """The relative paths of all files in this folder, at any depth."""
        return sorted(self._patiently(lambda: self.store.files_below(self.path)))

    def file_names(self) -> list[str]:
        """The files that lie directly in this folder."""
        return sorted(self._patiently(lambda: self.store.entries(self.path))[0])

    def names(self) -> list[str]:
        """What this folder holds, less unfinished writes. A missing folder holds nothing."""
        files, folders = self._patiently(lambda: self.store.entries(self.path))
        return sorted(name for name in {*files, *folders} if not name.endswith(PARTIAL_SUFFIX))

    def read(self) -> bytes:
        return self._patiently(lambda: self.store.read(self.path))

    def read_range(self, start: int, size: int) -> bytes:
        return self._patiently(lambda: self.store.read_range(self.path, start, size))

    def open(self) -> pa.NativeFile:
        """For reading parts of a large file."""
        return pa.OSFile(self.path) if self.is_local else pa.PythonFile(_PatientFile(self), "r")

    def read_json(self) -> Any:
        content = self.read()
        try:
            return json.loads(content)
        except ValueError as error:
            raise InputError(f"{self} is damaged ({error}). Restore it from a copy.") from None

    def write(self, content: bytes) -> None:
        """Replace the file, so that a reader sees the old content or the new and never a mixture."""
        self._change(lambda: self.store.write(self.path, content, self.mode))

    def create(self, content: bytes) -> None:
        """Write the file whole if it does not exist, or else raise FileExistsError. Of several writers, one succeeds.

        After a lost reply, a file with this very content counts as this writer's.
        """
        may_have_arrived = False

        def create() -> None:
            nonlocal may_have_arrived
            try:
                self.store.create(self.path, content, self.mode)
            except ConnectionError:
                may_have_arrived = True
                raise
            except FileExistsError:
                with contextlib.suppress(FileNotFoundError):
                    if may_have_arrived and self.store.read(self.path) == content:
                        return
                raise

        self._change(create)

    def require_conditional_writes(self) -> None:
        """Raise InputError unless `create` is safe in this folder. Some stores ignore the condition of a write."""
        if self.is_local:
            return
        probe = self / f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}"
        probe.create(b"first")
        try:
            probe.create(b"second")
        except FileExistsError:
            return
        finally:
            probe.delete()
        raise InputError(
            f"{self}: this store ignores conditional writes (If-None-Match), so two commands could overwrite each "
            "other's work. Upgrade it, or keep the model in another store or in a local folder."
        )

    def write_json(self, content: Any, compact: bool = False) -> None:
        self.write(
            json.dumps(content, indent=None if compact else 2, ensure_ascii=False, allow_nan=False).encode() + b"\n"
        )

    def delete(self) -> None:
        self._change(lambda: self.store.delete(self.path))

    def empty(self) -> None:
        """Delete all that this folder holds. S3 takes one request for a thousand files."""
        if self.files_below():
            self._change(lambda: self.store.empty(self.path))

    def check_guard(self) -> None:
        """Raise now what a change would raise."""
        self._change(lambda: None)

    def remove_unfinished_writes(self) -> None:
        """Delete what killed writers have left in this folder. An object store keeps none."""
        for partial in Path(self.path).glob(f".*{PARTIAL_SUFFIX}") if self.is_local else ():
            partial.unlink(missing_ok=True)

    def _change(self, work: Callable[[], None]) -> None:
        def guarded() -> None:
            if self.guard:
                self.guard()
            work()

        self._patiently(guarded)

    def _patiently(self, action: Callable[[], T]) -> T:
        """Outlast an object store's outage, and name this place in any error."""
        try:
            return action() if self.is_local else outlasting(action, self.patience, "/".join(self.shown.split("/")[:3]))
        except OSError as error:
            if error.errno is None:
                raise
            # Of the same class: a guard may ask the store too, and its outage is then that of the change.
            raise type(error)(error.errno, error.strerror, self.shown) from None


def not_shared(folder: Location) -> InputError:
    return InputError(
        f"a worker cannot see {folder}, and a fleet's workers read and store their own models. "
        "Use a folder that all hosts share, or a URI."
    )


def _local_path(uri: Uri, shown: str) -> str:
    from urllib.request import url2pathname

    host, slash, path = uri.place.partition("/")
    if host not in ("", "localhost") or not slash:
        raise InputError(f"{shown} names a host. Write file:///PATH with three slashes, or give the path alone.")
    return Path(url2pathname(f"/{path.lstrip('/')}")).as_posix()


class _PatientFile(io.RawIOBase):
    """An object, each read of which outlasts an outage."""

    def __init__(self, file: Location) -> None:
        self._file, self._size, self._position = file, file.size(), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        left = max(0, self._size - self._position)
        content = self._file.read_range(self._position, left if size < 0 else min(size, left))
        self._position += len(content)
        return content
