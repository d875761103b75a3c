"""A fleet's files: the sites that their paths name, and whether another host has the same ones."""

import functools
import hashlib
import os
import re
from collections.abc import Sequence
from urllib.parse import unquote

from weakl.errors import InputError
from weakl.reading.fleet.names import joined_name, site_name
from weakl.reading.header import folded
from weakl.reading.source import SITE_MARK
from weakl.storage.location import Location

GLIMPSE_BYTES = 2**14
DATE_MARK = "{date}"
DATE = r"(?<!\d)(?:(?:19|20)\d\d(?:[-_.]?[TQW]?\d\d?){0,5}|[0-3]\d[-_.]?[0-3]\d[-_.]?(?:19|20)\d\d)(?!\d)"
"""A year, a month, a quarter, a day or a moment, as the name of a file or a folder may have it."""
_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|json|parquet|pq|xlsx?|ods))?(\.(gz|bz2|xz|zst|zip))?$", re.IGNORECASE)
_MARKS = {SITE_MARK: "([^/]*[^/_. -])", DATE_MARK: f"[-_. ]*{DATE}[-_. ]*", "*": "[^/]*", "?": "[^/]"}


def without_suffix(path: str) -> str:
    return _SUFFIXES.sub("", path)


def partitions(file: Location) -> dict[str, str]:
    """The keys and values of its folders that are named `KEY=VALUE`."""
    pairs = (folder.partition("=") for folder in file.path.split("/")[:-1])
    return {unquote(key): unquote(value) for key, equals, value in pairs if equals}


def site_of_file(file: Location, columns: Sequence[str], files: bool | str) -> str | None:
    """The site that a file's path names, if it does: by a partition for each of the `columns`, or as `files` says."""
    values = {folded(key): value for key, value in partitions(file).items()}
    if all(folded(name) in values for name in columns):
        return joined_name([site_name(values[folded(name)]) for name in columns])
    if not files:
        return None
    site = site_in_path(file, files)
    if site is None:
        raise InputError(f'{file}: its path does not end as "{files}", so it names no site. Move or rename it.')
    return site


def site_in_path(file: Location, files: bool | str) -> str | None:
    if files is True:
        return site_name(without_suffix(file.name))
    pattern = _compiled(files)
    match = pattern.search(without_suffix(file.path)) or pattern.search(file.path)
    return joined_name(list(map(site_name, match.groups()))) if match else None


@functools.cache
def _compiled(pattern: str) -> re.Pattern[str]:
    parts = re.split(f"({'|'.join(map(re.escape, _MARKS))})", pattern)
    return re.compile(f"(?:^|/){''.join(_MARKS.get(part) or re.escape(part) for part in parts)}$")


def file_fingerprint(file: Location) -> str | None:
    """Of a local file: another host may have none at its path, or another."""
    if not file.is_local:
        return None
    try:
        with open(file.path, "rb") as source:
            start, size = source.read(GLIMPSE_BYTES), source.seek(0, os.SEEK_END)
            source.seek(max(0, size - GLIMPSE_BYTES))
            return f"{size} {hashlib.sha256(start + source.read()).hexdigest()}"
    except OSError:
        return "unreadable"
