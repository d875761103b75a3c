"""A file or folder, on this machine or behind a URI that pyarrow can open."""

from __future__ import annotations

import contextlib
import dataclasses
import errno
import io
import json
import os
import posixpath
import re
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa
from pyarrow import fs

from weakl.errors import InputError
from weakl.storage.outage import outlasting, patience

T = TypeVar("T")
PARTIAL_SUFFIX = ".partial"
_CAN_DELAY_OPEN = int(pa.__version__.partition(".")[0]) >= 22
PathLike = str | os.PathLike[str]


def as_paths(paths: PathLike | Sequence[PathLike]) -> tuple[str, ...]:
    return tuple(os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths))


def is_uri(path: str | os.PathLike[str]) -> bool:
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", os.fspath(path)) is not None


def redact(path: str) -> str:
    """A URI without its credentials and options, fit for a message or a stored file."""
    return re.sub(r"://[^@]*:[^@]*@", "://", path.partition("?")[0]) if is_uri(path) else path


@dataclass(frozen=True)
class Location:
    """`patience` is how many seconds an object store may be away. `guard` is asked before every change, and may raise.

    What lies below it inherits both, and they travel with it to a worker.
    """

    filesystem: fs.FileSystem
    path: str
    shown: str
    patience: float = dataclasses.field(default=0.0, compare=False)
    guard: Callable[[], None] | None = dataclasses.field(default=None, compare=False, repr=False)

    @staticmethod
    def of(place: str | os.PathLike[str] | Location) -> Location:
        if isinstance(place, Location):
            return place
        text = os.fspath(place)
        if not is_uri(text):
            return Location(fs.LocalFileSystem(), Path(text).expanduser().absolute().as_posix(), text)
        try:
            filesystem, path = fs.FileSystem.from_uri(_with_options(text))
        except (pa.ArrowException, OSError) as error:
            reason = str(error).replace(_with_options(text), redact(text))
            raise InputError(f"{redact(text)}: cannot open this URI ({reason}). Check its scheme.") from None
        return Location(filesystem, path.rstrip("/"), redact(text).rstrip("/"), patience())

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
        return isinstance(self.filesystem, fs.LocalFileSystem)

    def is_same_as(self, other: Location) -> bool:
        if self.is_local and other.is_local:
            return os.path.realpath(self.path) == os.path.realpath(other.path)
        return self.path == other.path and self.filesystem.type_name == other.filesystem.type_name

    def at_first(self) -> Location:
        """For a command's first request, which shows whether the address is right."""
        return dataclasses.replace(self, patience=min(self.patience, patience(is_first_request=True)))

    def kind(self) -> fs.FileType:
        return self._info().type

    def is_file(self) -> bool:
        return self.kind() == fs.FileType.File

    def size(self) -> int:
        if (size := self._info().size) is None:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), self.shown)
        return size

    def files_below(self) -> list[str]:
        """The relative paths of all files in this folder, at any depth."""
        selector = fs.FileSelector(self.path, recursive=True, allow_not_found=True)
        entries = self._patiently(lambda: self.filesystem.get_file_info(selector))
        return sorted(posixpath.relpath(entry.path, self.path) for entry in entries if entry.is_file)

    def names(self) -> list[str]:
        """What this folder holds, less unfinished writes. A missing folder holds nothing."""
        selector = fs.FileSelector(self.path, allow_not_found=True)
        entries = self._patiently(lambda: self.filesystem.get_file_info(selector))
        return sorted(entry.base_name for entry in entries if not entry.base_name.endswith(PARTIAL_SUFFIX))

    def read(self) -> bytes:
        def read() -> bytes:
            # A local file may be a pipe. But a stream would ask an object store for each 256 KB.
            with self.filesystem.open_input_stream(self.path, None) if self.is_local else self._opened() as source:
                return source.read()

        return self._patiently(read)

    def read_range(self, start: int, size: int) -> bytes:
        def read() -> bytes:
            with self._opened() as source:
                return source.read_at(size, start)

        return self._patiently(read)

    def open(self) -> pa.NativeFile:
        """For reading parts of a large file."""
        return self._opened() if self.is_local else pa.PythonFile(_PatientFile(self), "r")

    def _opened(self) -> pa.NativeFile:
        return self.filesystem.open_input_file(self.path)

    def read_json(self) -> Any:
        if not self.is_local:
            # One request gives an object's size, and the next its content. It may be replaced between the two.
            with contextlib.suppress(ValueError):
                return json.loads(self.read())
        try:
            return json.loads(self.read())
        except ValueError as error:
            raise InputError(f"{self} is damaged ({error}). Restore it from a copy.") from None

    def write(self, content: bytes) -> None:
        """Replace the file, so that a reader sees the old content or the new and never a mixture."""
        self._change(lambda: self._replace_file(content) if self.is_local else self._put_object(content))

    def _put_object(self, content: bytes) -> None:
        """An object store publishes an object only when its stream is closed."""
        with self.filesystem.open_output_stream(self.path, compression=None) as stream:
            stream.write(content)

    def _replace_file(self, content: bytes) -> None:
        target = Path(self.path)
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        except OSError as error:
            raise OSError(error.errno, error.strerror, self.shown) from None
        finally:
            partial.unlink(missing_ok=True)

    def write_json(self, content: Any, compact: bool = False) -> None:
        self.write(
            json.dumps(content, indent=None if compact else 2, ensure_ascii=False, allow_nan=False).encode() + b"\n"
        )

    def delete(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._change(lambda: self.filesystem.delete_file(self.path))

    def empty(self) -> None:
        """Delete all that this folder holds. An object store takes one request for a thousand files."""
        if self.files_below():
            self._change(lambda: self.filesystem.delete_dir_contents(self.path, missing_dir_ok=True))

    def check_guard(self) -> None:
        """Raise now what a change would raise."""
        self._change(lambda: None)

    def remove_unfinished_writes(self) -> None:
        """Delete what killed writers have left in this folder. An object store keeps none."""
        for partial in Path(self.path).glob(f".*{PARTIAL_SUFFIX}") if self.is_local else ():
            partial.unlink(missing_ok=True)

    def _info(self) -> fs.FileInfo:
        return self._patiently(lambda: self.filesystem.get_file_info(self.path))

    def _change(self, change: Callable[[], None]) -> None:
        def guarded() -> None:
            if self.guard:
                self.guard()
            change()

        self._patiently(guarded)

    def _patiently(self, action: Callable[[], T]) -> T:
        if self.is_local:
            return action()
        try:
            return outlasting(action, self.patience, "/".join(self.shown.split("/")[:3]))
        except OSError as error:
            if isinstance(error, FileNotFoundError):
                raise
            raise OSError(error.errno or errno.EIO, error.strerror or str(error), self.shown) from None


def not_shared(folder: Location) -> InputError:
    return InputError(
        f"a worker cannot see {folder}, and a fleet's workers read and store their own models. "
        "Use a folder that all hosts share, or a URI."
    )


class _PatientFile(io.RawIOBase):
    """An object, each read of which outlasts an outage."""

    def __init__(self, file: Location) -> None:
        self._file, self._position = file, 0
        self._source = file._patiently(file._opened)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._source.size())[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        left = max(0, self._source.size() - self._position)
        size = left if size < 0 else min(size, left)
        content = self._file._patiently(lambda: self._source.read_at(size, self._position)) if size else b""
        self._position += len(content)
        return content


def _with_options(uri: str) -> str:
    """Given no region, pyarrow asks AWS for the bucket's, even when the environment names one.

    With a delayed open, a small object takes one request and not three.
    """
    if not uri.startswith("s3://"):
        return uri
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    options = {"region": region, "allow_delayed_open": "true" if _CAN_DELAY_OPEN else None}
    for name, value in options.items():
        if value and f"{name}=" not in uri:
            uri += f"{'&' if '?' in uri else '?'}{name}={value}"
    return uri
