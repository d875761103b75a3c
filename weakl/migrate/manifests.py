"""The model.json of formats 1 to 3, and the files that it names."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakl.storage.commits import INDEX, read_sealed
from weakl.storage.location import Location
from weakl.storage.stored_files import StoredFile, UnreadableFileError, unpacked


@dataclass(frozen=True)
class OldManifest:
    """The `content` of one in a `folder`."""

    folder: Location
    content: Mapping[str, Any]

    @staticmethod
    def read(folder: Location, name: str = INDEX) -> "OldManifest":
        try:
            content = read_sealed(folder / name)
        except FileNotFoundError:
            raise UnreadableFileError(f"{folder / name} is missing") from None
        if "settings" not in content:
            raise UnreadableFileError(f"{folder} holds another model than its fleet stored there")
        return OldManifest(folder, content)

    @property
    def settings(self) -> dict[str, Any]:
        return self.content["settings"]

    @functools.cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        checksum = self.content["arrays_sha256"]
        return unpacked(self.file(f"arrays-{checksum[:16]}.npz").read()) if checksum else {}

    def file(self, name: str) -> StoredFile:
        return StoredFile.at(self.folder, name)
