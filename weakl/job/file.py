"""How a file, `--set` and `--data` become one job."""

import contextlib
import datetime
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from weakl.data.frames import zone_name
from weakl.errors import InputError
from weakl.job.schema import Job
from weakl.job.toml_text import toml_key, toml_value
from weakl.reading.decoding import Text
from weakl.settings import parse
from weakl.storage.location import Location
from weakl.storage.uri import is_uri, joined

_NESTED_TABLES = ("terms", "experts", "outputs", "constraints")


@dataclass(frozen=True)
class JobFile:
    """`content` is the job as plain tables, with absolute paths. `name` is for messages."""

    name: str
    content: dict[str, Any]

    @staticmethod
    def open(
        job: str | os.PathLike[str] | Mapping[str, Any], settings: Sequence[str] = (), data: Sequence[str] = ()
    ) -> "JobFile":
        """Paths in a file are relative to it; those in a dict, `settings` or `data`, to the working directory."""
        if isinstance(job, Mapping):
            name, content = "the job", _plain(job)
        else:
            name, content = str(Location.of(job)), _read_toml(Location.of(job))
            _resolve_paths(content, joined(os.fspath(job), "..") if is_uri(job) else os.path.dirname(os.fspath(job)))
        for setting in settings:
            _assign(content, *_parse_setting(setting))
        if data:
            _assign(content, ["data", "path"], list(data) if len(data) > 1 else data[0])
        _resolve_paths(content, "")
        return JobFile(name, content)

    def parse(self) -> Job:
        return parse(Job, self.content)


def job_text(job: Mapping[str, Any]) -> str:
    """A job as a file, with each term, feature or drift on a line of its own."""

    def lines(table: Mapping[str, Any], keys: list[str]) -> Iterator[str]:
        def is_section(key: str) -> bool:
            is_nested = key in _NESTED_TABLES and len(keys) == 1 and keys[0] not in ("terms", "features", "groups")
            return isinstance(table[key], Mapping) and (not keys or is_nested or keys == ["general", "outputs"])

        yield from (f"{toml_key(key)} = {toml_value(value)}" for key, value in table.items() if not is_section(key))
        for key in filter(is_section, table):
            yield f"\n[{'.'.join(map(toml_key, [*keys, key]))}]"
            yield from lines(table[key], [*keys, key])

    return "\n".join(lines(job, [])).lstrip() + "\n"


def flattened(table: Mapping[str, Any]) -> dict[str, Any]:
    """Nested tables as one, by dotted keys. A range counts as one value."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        is_table = isinstance(value, Mapping) and value and "count" not in value
        flat |= {f"{key}.{inner}": own for inner, own in flattened(value).items()} if is_table else {key: value}
    return flat


def path_entries(content: Mapping[str, Any]) -> list[tuple[MutableMapping[str, Any], str]]:
    """Each table and key of a job that holds a path or a list of them."""
    data, hierarchy = content.get("data"), content.get("hierarchy")
    joined = data.get("join", []) if isinstance(data, dict) else []
    entries = [(table, "path") for table in [data, *(joined if isinstance(joined, list) else [joined])]]
    entries += [(hierarchy, "matrix"), (content.get("fleet"), "sites")]
    return [(table, key) for table, key in entries if isinstance(table, dict) and key in table]


def _plain(value: Any) -> Any:
    """A copy of a job given in Python, with its arrays, tuples and ranges as lists."""
    if isinstance(value, Mapping):
        return {key: _plain(own) for key, own in value.items()}
    if isinstance(value, datetime.tzinfo):
        return zone_name(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_plain(own) for own in value] if isinstance(value, list | tuple | range) else value


def _resolve_paths(content: dict[str, Any], base: str) -> None:
    def resolved(path: Any) -> Any:
        if not isinstance(path, str | os.PathLike) or is_uri(path):
            return path
        expanded = Path(path).expanduser()
        if is_uri(base) and not expanded.is_absolute():
            return joined(base, os.fspath(path))
        return str(Path(base, expanded).absolute())

    for table, key in path_entries(content):
        table[key] = [resolved(path) for path in table[key]] if isinstance(table[key], list) else resolved(table[key])


def _read_toml(file: Location) -> dict[str, Any]:
    try:
        content = file.read()
    except OSError:
        raise InputError(f"{file}: no such job file. Check the path, or write one with `weakl init DATA`.") from None
    text, decoded = Text(str(file), [content], None), None
    with contextlib.suppress(InputError):
        decoded = text.whole()
    if decoded is None or text.doubtful_encoding:
        raise InputError(f"{file} is not UTF-8 text. Give a job file, saved as UTF-8.")
    try:
        return tomllib.loads(decoded)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file} is not valid TOML: {error}. Correct that line.") from None


def _parse_setting(setting: str) -> tuple[list[str], Any]:
    key, equals, text = setting.partition("=")
    try:
        table: Any = tomllib.loads(f"{key} = 0") if equals else {}
        # The shell strips the quotes from --set search.metric="mae", so a bare word is text.
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            if not re.fullmatch(r"[^\[\]{}\"'\n]+", text):
                raise
            value = text.strip()
    except tomllib.TOMLDecodeError:
        table = {}
    if not table:
        raise InputError(
            f"--set {setting}: write a dotted key, `=` and a TOML value, such as 'terms.toy.modes=[5, 10]'."
        )
    keys = []
    while isinstance(table, dict):
        keys.append(next(iter(table)))
        table = table[keys[-1]]
    return keys, value


def _assign(content: dict[str, Any], keys: list[str], value: Any) -> None:
    table = content
    for depth, key in enumerate(keys[:-1], start=1):
        table = table.setdefault(key, {})
        if not isinstance(table, dict):
            raise InputError(f"--set {'.'.join(keys)}: `{'.'.join(keys[:depth])}` is not a table. Set it as a whole.")
    table[keys[-1]] = value
    if keys in (["data", "path"], ["data", "dataset"]):
        table.pop("dataset" if keys[1] == "path" else "path", None)
