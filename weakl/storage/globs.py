"""The files that a glob matches, by the same rules on a disk and in an object store."""

import fnmatch
import glob
import os
import re
from collections.abc import Sequence

from weakl.storage.location import Location
from weakl.storage.uri import is_uri

_WILDCARD = re.compile(r"[*?[]")


def matching_files(pattern: str) -> list[Location]:
    """`*`, `?` and `[…]` stay within one name, and `**` spans folders. None matches the dot of a hidden name."""
    location = Location.of(pattern)
    if location.is_local:
        paths = glob.glob(location.path if is_uri(pattern) else os.path.expanduser(pattern), recursive=True)
        return [Location.of(path) for path in sorted(paths) if os.path.isfile(path)]
    folder = location
    parts: list[str] = []
    while _WILDCARD.search(folder.path.partition("/")[2]):
        parts.insert(0, folder.name)
        folder = folder.parent
    if not parts:
        return []
    names = folder.files_below() if len(parts) > 1 or parts == ["**"] else folder.file_names()
    return [folder / name for name in names if _matches(name.split("/"), parts)]


def _matches(names: Sequence[str], parts: Sequence[str]) -> bool:
    if not names or not parts:
        return not names and not parts
    is_hidden = names[0].startswith(".") and not parts[0].startswith(".")
    if parts[0] != "**":
        return not is_hidden and fnmatch.fnmatchcase(names[0], parts[0]) and _matches(names[1:], parts[1:])
    if _matches(names, parts[1:]):
        return True
    return not is_hidden and (len(names) == len(parts) == 1 or _matches(names[1:], parts))
