"""The model folder: `model.json`, and the immutable, checksummed files that it names."""

import contextlib
import hashlib
import io
import json
import math
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
from filelock import Timeout

from weakl.errors import InputError
from weakl.file_lock import file_lock
from weakl.storage.location import Location

FORMAT = 3
MANIFEST, LOCK, ARCHIVE = "model.json", ".lock", "archive"
WAIT_SECONDS = 60
_STORED_NAME = re.compile(r"[a-z]+-[0-9a-f]{16}\.(npz|arrow|parquet|json)")

Place = str | os.PathLike[str] | Location


class UnreadableFileError(InputError):
    """A model's `file` is missing or damaged."""

    def __init__(self, message: str, file: Location | None = None) -> None:
        super().__init__(message)
        self.file = file


class MissingFileError(UnreadableFileError):
    """A manifest names a file that is not there. An update may just have replaced both."""


@dataclass(frozen=True)
class StoredFile:
    """An immutable file of a model, named by its checksum. It has its `content`, or else the `folder` that holds it."""

    name: str
    sha256: str
    content: bytes | None = None
    folder: Location | None = None

    @staticmethod
    def of(stem: str, suffix: str, content: bytes) -> "StoredFile":
        checksum = hashlib.sha256(content).hexdigest()
        return StoredFile(f"{stem}-{checksum[:16]}{suffix}", checksum, content)

    def read(self) -> bytes:
        if self.content is not None:
            return self.content
        assert self.folder
        file = self.folder / self.name
        try:
            content = file.read()
        except FileNotFoundError:
            raise MissingFileError(
                f"{file} is missing. Copy the whole model folder, or run the job again.", file
            ) from None
        if hashlib.sha256(content).hexdigest() != self.sha256:
            raise _damaged(file)
        return content


@dataclass(frozen=True)
class StoredModel:
    """`files` go by their names. `format` is the version in which it was stored."""

    kind: str
    settings: dict[str, Any]
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    files: Mapping[str, StoredFile] = field(default_factory=dict)
    format: int = FORMAT


def packed(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def unpacked(content: bytes) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return dict(arrays)


def compressed(arrays: Mapping[str, np.ndarray], codec: str = "zstd") -> bytes:
    """Arrays as an Arrow file of one row. Each column holds one's bytes, and gives its type and shape as metadata."""
    fields, columns = [], []
    for name, values in arrays.items():
        content = pa.py_buffer(np.ascontiguousarray(values).reshape(-1).view(np.uint8))
        offsets = pa.py_buffer(np.array([0, content.size], np.int64))
        columns.append(pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, content]))
        metadata = {"dtype": values.dtype.str, "shape": json.dumps(values.shape)}
        fields.append(pa.field(name, pa.large_binary(), metadata=metadata))
    sink, schema = pa.BufferOutputStream(), pa.schema(fields)
    with pa.ipc.new_file(sink, schema, options=pa.ipc.IpcWriteOptions(compression=codec, use_threads=False)) as writer:
        writer.write(pa.record_batch(columns, schema))
    return sink.getvalue().to_pybytes()


def decompressed(content: bytes) -> dict[str, np.ndarray]:
    batch = pa.ipc.open_file(content, options=pa.ipc.IpcReadOptions(use_threads=False)).get_batch(0)
    arrays = {}
    for described, column in zip(batch.schema, batch.columns, strict=True):
        dtype, shape = np.dtype(described.metadata[b"dtype"].decode()), json.loads(described.metadata[b"shape"])
        values = np.frombuffer(column.buffers()[2], dtype, math.prod(shape)).reshape(shape)
        arrays[described.name] = np.require(values, requirements=["A", "W"])
    return arrays


def are_intact(files: Iterable[StoredFile]) -> bool:
    """Whether each is there and passes its checksum."""
    try:
        for file in files:
            file.read()
    except UnreadableFileError:
        return False
    return True


def write_model(place: Place, model: StoredModel) -> None:
    """Replacing the manifest is the one step that switches readers to the new model."""
    folder = Location.of(place)
    present = folder.names()
    manifest, names = _write_files(folder, model, present)
    (folder / MANIFEST).write(manifest)
    remove_others(folder, names, present)


def write_version(folder: Location, model: StoredModel) -> str:
    """Store a model beside its earlier versions. Returns the name of its manifest."""
    present = [file.name for file in model.files.values() if file.folder == folder]
    content, _ = _write_files(folder, model, present)
    manifest = StoredFile.of("model", ".json", content)
    (folder / manifest.name).write(content)
    return manifest.name


def adopt_version(folder: Location, manifest: str) -> None:
    """Make a version the folder's own model, and delete the others."""
    (folder / MANIFEST).write((folder / manifest).read())
    keep_version(folder, MANIFEST)


def is_version(checksum: str | None, manifest: str) -> bool:
    """Whether a folder whose model has this `checksum` has adopted a version."""
    return bool(checksum) and manifest == f"model-{str(checksum)[:16]}.json"


def keep_version(folder: Location, manifest: str) -> None:
    """Delete all but the files of one version."""
    content = _read_manifest(folder / manifest)
    remove_others(folder, [manifest, *content["files"], f"arrays-{(content['arrays_sha256'] or '')[:16]}.npz"])


def remove_others(folder: Location, kept: Collection[str], present: Iterable[str] | None = None) -> None:
    """Delete the files of a model's other versions."""
    for name in folder.names() if present is None else present:
        if name not in kept and _STORED_NAME.fullmatch(name):
            (folder / name).delete()


def _write_files(folder: Location, model: StoredModel, present: Collection[str]) -> tuple[bytes, list[str]]:
    """Returns the manifest, and the names of the files."""
    arrays = StoredFile.of("arrays", ".npz", packed(model.arrays)) if model.arrays else None
    files = [*model.files.values(), *filter(None, [arrays])]
    for file in files:
        # One that was read from elsewhere is written even so: what is there may be damaged.
        if file.name not in present or file.folder != folder:
            (folder / file.name).write(file.read())
    content = {
        "format": FORMAT,
        "kind": model.kind,
        "arrays_sha256": arrays and arrays.sha256,
        "files": {name: file.sha256 for name, file in model.files.items()},
        "settings": model.settings,
    }
    text = json.dumps({**content, "sha256": _digest(content)}, ensure_ascii=False, allow_nan=False)
    return f"{text}\n".encode(), [file.name for file in files]


@contextlib.contextmanager
def sole_writer(folder: Location) -> Iterator[None]:
    """Writers of a local model take turns."""
    if not folder.is_local:
        yield
        return
    os.makedirs(folder.path, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(file_lock(os.path.join(folder.path, LOCK), WAIT_SECONDS))
        except Timeout:
            raise InputError(f"another command is writing {folder}. Run this one again when it has finished.") from None
        yield


def model_folder(place: Place) -> Location:
    """The model's own folder, given it or the run folder that holds it."""
    folder = Location.of(place)
    for candidate in (folder, folder / "model"):
        if (candidate / MANIFEST).is_file():
            return candidate
    raise InputError(f"{folder} holds no {MANIFEST}. Give the `model` folder of a finished run.")


def model_kind(place: Place) -> str:
    return _read_manifest(model_folder(place) / MANIFEST)["kind"]


def read_model(place: Place) -> StoredModel:
    """A model with all its files in memory, so that it no longer depends on its folder."""
    folder = model_folder(place)
    manifest = _read_manifest(folder / MANIFEST)
    try:
        return in_memory(_opened(folder, manifest))
    except MissingFileError:
        if _read_manifest(folder / MANIFEST) != manifest:  # An update landed between the two reads.
            return read_model(folder)
        raise


def in_memory(model: StoredModel) -> StoredModel:
    return replace(model, files={name: replace(file, content=file.read()) for name, file in model.files.items()})


def checksum(folder: Location) -> str | None:
    """Of the manifest of the model in a folder, which names all its files by theirs."""
    with contextlib.suppress(FileNotFoundError):
        return hashlib.sha256((folder / MANIFEST).read()).hexdigest()
    return None


def open_model(folder: Location, manifest: str = MANIFEST) -> StoredModel:
    """A model whose files are read when they are needed."""
    try:
        return _opened(folder, _read_manifest(folder / manifest))
    except FileNotFoundError:
        raise MissingFileError(
            f"{folder / manifest} is missing. Restore it from a copy, or run the job again.", folder / manifest
        ) from None


def _opened(folder: Location, manifest: Mapping[str, Any]) -> StoredModel:
    checksum = manifest["arrays_sha256"]
    arrays = unpacked(StoredFile(f"arrays-{checksum[:16]}.npz", checksum, folder=folder).read()) if checksum else {}
    files = {name: StoredFile(name, own, folder=folder) for name, own in manifest.get("files", {}).items()}
    if not all(map(_STORED_NAME.fullmatch, files)):
        raise _damaged(folder / MANIFEST)
    return StoredModel(manifest["kind"], manifest["settings"], arrays, files, manifest["format"])


def _read_manifest(file: Location) -> dict[str, Any]:
    manifest = file.read_json()
    if not isinstance(manifest, dict) or not isinstance(manifest.get("format"), int):
        raise _damaged(file)
    if manifest["format"] > FORMAT:
        raise InputError(
            f"{file} has format version {manifest['format']}, from a newer release; this one reads up to {FORMAT}. "
            "Upgrade weakl-sweep."
        )
    if manifest.pop("sha256", None) != _digest(manifest):
        raise _damaged(file)
    return manifest


def _digest(content: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _damaged(file: Location) -> InputError:
    advice = "Restore it from a copy, or run the job again."
    return UnreadableFileError(f"{file} is damaged: it fails its checksum. {advice}", file)
