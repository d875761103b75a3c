"""The model folder: `model.json`, which names one checksummed file of arrays."""

import contextlib
import hashlib
import io
import json
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from filelock import Timeout

from weakl.errors import InputError
from weakl.file_lock import file_lock
from weakl.storage.location import Location

FORMAT = 2
MANIFEST, LOCK = "model.json", ".lock"
WAIT_SECONDS = 60
_ARRAYS_NAME = re.compile(r"arrays-[0-9a-f]{16}\.npz")

Place = str | os.PathLike[str] | Location


@dataclass(frozen=True)
class StoredModel:
    kind: str
    settings: dict[str, Any]
    arrays: Mapping[str, np.ndarray]


def write_model(place: Place, model: StoredModel) -> None:
    """Replacing the manifest is the one step that switches readers to the new model."""
    folder = Location.of(place)
    buffer = io.BytesIO()
    arrays: dict[str, Any] = dict(model.arrays)
    np.savez(buffer, allow_pickle=False, **arrays)
    checksum = hashlib.sha256(buffer.getvalue()).hexdigest()
    name = f"arrays-{checksum[:16]}.npz"
    (folder / name).write(buffer.getvalue())
    content = {"format": FORMAT, "kind": model.kind, "arrays_sha256": checksum, "settings": model.settings}
    (folder / MANIFEST).write_json({**content, "sha256": _digest(content)}, compact=True)
    for stale in folder.names():
        if stale != name and _ARRAYS_NAME.fullmatch(stale):
            (folder / stale).delete()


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
    folder = model_folder(place)
    manifest = _read_manifest(folder / MANIFEST)
    file = folder / f"arrays-{manifest['arrays_sha256'][:16]}.npz"
    try:
        content = file.read()
    except FileNotFoundError:
        if _read_manifest(folder / MANIFEST) != manifest:  # An update landed between the two reads.
            return read_model(folder)
        raise InputError(f"{file} is missing. Copy the whole model folder, or run the job again.") from None
    if hashlib.sha256(content).hexdigest() != manifest["arrays_sha256"]:
        raise _damaged(file)
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return StoredModel(manifest["kind"], manifest["settings"], dict(arrays))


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
    return InputError(f"{file} is damaged: it fails its checksum. Restore it from a copy, or run the job again.")
