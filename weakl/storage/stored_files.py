"""The immutable files of a model. Each one's name has its checksum, and the commit that it was written for."""

from __future__ import annotations

import contextlib
import hashlib
import io
import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from weakl.errors import InputError
from weakl.storage.location import Location

_NAME = re.compile(r"([a-z]+)-(?:(\d{8}[0-9a-f]{8})-)?([0-9a-f]{16})(\.(?:npz|arrow|parquet|json))")


class UnreadableFileError(InputError):
    """A model's file is missing or damaged. `problem` says which and how, without any advice."""

    def __init__(self, problem: str, advice: str = "Restore it from a copy, or run the job again.") -> None:
        super().__init__(f"{problem}. {advice}")
        self.problem, self._advice = problem, advice

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.problem, self._advice)


@dataclass(frozen=True)
class StoredFile:
    """A file that has its `content` in memory, or else lies at a `place`. There its name may have a commit's `tag`."""

    stem: str
    suffix: str
    checksum: str
    content: bytes | None = None
    place: Location | None = None
    tag: str = ""

    @staticmethod
    def of(stem: str, suffix: str, content: bytes) -> StoredFile:
        return StoredFile(stem, suffix, checksum(content), content)

    @staticmethod
    def at(folder: Location, name: str) -> StoredFile:
        """The file that a model names. Any other name is refused, since it could lead out of the folder."""
        if not (match := _NAME.fullmatch(name)):
            raise UnreadableFileError(f"{folder} names the file {name!r}, which is none of a model's")
        return StoredFile(match[1], match[4], match[3], place=folder / name, tag=match[2] or "")

    def read(self) -> bytes:
        if self.content is not None:
            return self.content
        assert self.place
        try:
            content = self.place.read()
        except FileNotFoundError:
            raise UnreadableFileError(f"{self.place} is missing") from None
        if checksum(content) != self.checksum:
            raise UnreadableFileError(f"{self.place} is damaged: it fails its checksum")
        return content

    def in_memory(self) -> StoredFile:
        return StoredFile(self.stem, self.suffix, self.checksum, self.read())

    def restored(self) -> StoredFile:
        """Itself, or if it cannot be read, a copy beside it. One from a saved model has another tag."""
        if not self.place or not self.problem():
            return self
        copies = (file for file in files_in(self.place.parent) if file.checksum == self.checksum)
        return next((file for file in copies if not file.problem()), self)

    def problem(self) -> str | None:
        """Why it cannot be read, if it cannot."""
        try:
            self.read()
        except UnreadableFileError as error:
            return error.problem
        return None


def first_problem(files: Iterable[StoredFile | None]) -> str | None:
    """Why the first of some files that cannot be read cannot, if there is one."""
    return next(filter(None, (file.problem() for file in files if file)), None)


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def commit_of(name: str) -> int | None:
    """The number of the commit that a file was written for: 0 if it has no tag, and None if it is no model's."""
    match = _NAME.fullmatch(name)
    return int((match[2] or "0")[:8]) if match else None


def files_in(folder: Location) -> list[StoredFile]:
    return [StoredFile.at(folder, name) for name in folder.names() if commit_of(name) is not None]


class FileWriter:
    """Puts files into a folder for the commit with a `tag`. `names` are all that it was given.

    The files of the version that is being replaced are not written again: those read from the folder, and any
    `present` ones with the same content. No other file is relied on, since a cleanup may be about to delete it.
    """

    def __init__(self, folder: Location, tag: str, present: Iterable[StoredFile] = ()) -> None:
        self._folder, self._tag = folder, tag
        self._present = {(file.stem, file.checksum): file for file in present}
        self.names: list[str] = []

    def put_as_it_is(self, file: StoredFile) -> str:
        """For one that may be missing or damaged. It keeps its name, under which a copy can be restored."""
        assert file.place
        if not self._holds(file):
            with contextlib.suppress(FileNotFoundError):
                (self._folder / file.place.name).write(file.place.read())
        self.names.append(file.place.name)
        return file.place.name

    def _holds(self, file: StoredFile) -> bool:
        return file.place is not None and file.place.parent == self._folder

    def put(self, file: StoredFile) -> str:
        """Returns its name in the folder."""
        if (same := self._present.get((file.stem, file.checksum))) and not same.problem():
            file = same
        if file.place and self._holds(file):
            name = file.place.name
        else:
            name = "-".join(filter(None, [file.stem, self._tag, file.checksum])) + file.suffix
            (self._folder / name).write(file.read())
        self.names.append(name)
        return name


def packed(arrays: Mapping[str, Any]) -> bytes:
    """Arrays as an .npz file."""
    if any(np.asarray(values).dtype.hasobject for values in arrays.values()):
        raise TypeError("an array of objects would be pickled")
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def unpacked(content: bytes) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return dict(arrays)


def compressed(arrays: Mapping[str, np.ndarray], codec: str = "zstd") -> bytes:
    """Arrays as an Arrow file."""
    sink, batch = pa.BufferOutputStream(), _as_row(arrays)
    options = pa.ipc.IpcWriteOptions(compression=codec, use_threads=False)
    with pa.ipc.new_file(sink, batch.schema, options=options) as writer:
        writer.write(batch)
    return sink.getvalue().to_pybytes()


def decompressed(content: bytes) -> dict[str, np.ndarray]:
    return _from_row(pa.ipc.open_file(content, options=pa.ipc.IpcReadOptions(use_threads=False)).get_batch(0))


def as_parquet(described: Any, arrays: Mapping[str, np.ndarray] | None = None) -> bytes:
    """A Parquet file of one row: the column `described` has JSON, and any others have arrays."""
    from pyarrow import parquet

    text = np.frombuffer(json.dumps(described, allow_nan=False).encode(), np.uint8)
    sink, table = pa.BufferOutputStream(), pa.table(_as_row({"described": text, **(arrays or {})}))
    parquet.write_table(
        table, sink, compression="zstd", use_dictionary=False, write_statistics=False, write_page_checksum=True
    )
    return sink.getvalue().to_pybytes()


def from_parquet_row(content: bytes) -> tuple[Any, dict[str, np.ndarray]]:
    """What `as_parquet` was given."""
    from pyarrow import parquet

    table = parquet.ParquetFile(pa.BufferReader(content), page_checksum_verification=True).read(use_threads=False)
    (batch,) = table.to_batches()
    arrays = _from_row(batch)
    return json.loads(arrays.pop("described").tobytes()), arrays


def _as_row(arrays: Mapping[str, np.ndarray]) -> pa.RecordBatch:
    """Each column holds one array's bytes, and gives its type and shape as metadata."""
    fields, columns = [], []
    for name, values in arrays.items():
        content = pa.py_buffer(np.ascontiguousarray(values).reshape(-1).view(np.uint8))
        offsets = pa.py_buffer(np.array([0, content.size], np.int64))
        columns.append(pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, content]))
        metadata = {"dtype": values.dtype.str, "shape": json.dumps(values.shape)}
        fields.append(pa.field(name, pa.large_binary(), metadata=metadata))
    return pa.record_batch(columns, pa.schema(fields))


def _from_row(batch: pa.RecordBatch) -> dict[str, np.ndarray]:
    arrays = {}
    for described, column in zip(batch.schema, batch.columns, strict=True):
        dtype, shape = np.dtype(described.metadata[b"dtype"].decode()), json.loads(described.metadata[b"shape"])
        values = np.frombuffer(column.buffers()[2], dtype, math.prod(shape)).reshape(shape)
        arrays[described.name] = np.require(values, requirements=["A", "W"])
    return arrays
