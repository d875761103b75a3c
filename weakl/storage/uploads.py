"""Where a submitted job finds the user's local files. The copies go when the cluster does."""

import os
import re
from pathlib import Path

from weakl.storage.location import PathLike

_FOLDER = "weakl-upload-5c1e9a"
"""A copy is known by this folder in its path, so the name is one that no user would choose."""


def uploaded_path(path: PathLike) -> str:
    """The path of a local file's copy in the job's folder. It keeps the file's own folders, which may name sites."""
    return Path(_FOLDER, *Path(os.path.abspath(os.path.expanduser(path))).parts[1:]).as_posix()


def with_original_paths(message: str) -> str:
    """A message that names the user's files in place of their uploaded copies."""
    return re.sub(rf"/\S*/{_FOLDER}/", "/", message)


def original_path(path: str) -> str:
    """The path that an uploaded copy was made from. Any other is returned as it is."""
    _, is_copy, original = path.partition(f"/{_FOLDER}/")
    return f"/{original}" if is_copy else path
