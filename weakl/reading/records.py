"""JSON and JSON Lines as rows of text."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from weakl.errors import InputError
from weakl.reading.header import MOST_COLUMNS
from weakl.reading.workbooks import cell_text
from weakl.storage.location import Location

_DEEPEST = 6


@dataclass(frozen=True)
class Records:
    """`preamble` has the keys and values that stand beside the table, such as its time zone."""

    header: list[str]
    rows: list[list[str]]
    preamble: list[list[str]]


def is_json(start: str) -> bool:
    return bool(re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', start))


def read_records(file: Location, text: str) -> Records:
    """The largest table in the document: a list of records, or a list for each column."""
    document = _parsed(file, text)
    records = max(_tables(document, _DEEPEST), key=len, default=[])
    header = list(dict.fromkeys(key for record in records for key in record))
    if not header:
        raise InputError(f'{file} holds no JSON records. Give a list such as [{{"time": "2024-01-01", "load": 5}}].')
    if len(header) > MOST_COLUMNS:
        raise InputError(f"{file} has {len(header):,} keys, and the limit is {MOST_COLUMNS:,}. Drop unused ones.")
    rows = [[cell_text(record.get(key)) for key in header] for record in records]
    beside = document.items() if isinstance(document, dict) else ()
    preamble = [[key, cell_text(value)] for key, value in beside if not isinstance(value, dict | list)]
    return Records(header, rows, preamble)


def _parsed(file: Location, text: str) -> Any:
    lines_before = 0
    try:
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            document = []
            for line in text.split("\n"):
                document += [json.loads(line)] if line.strip() else []
                lines_before += 1
    except json.JSONDecodeError as error:
        place = f"{file}, line {lines_before + error.lineno:,}"
        raise InputError(f"{place} is not valid JSON ({error.msg}). Correct it, or export it again.") from None
    except (RecursionError, ValueError) as error:
        raise InputError(f"{file} is not a JSON table ({error}). Export it again.") from None
    return document


def _tables(node: Any, depth: int) -> Iterator[list[dict[str, Any]]]:
    if isinstance(node, list) and node and all(isinstance(entry, dict) for entry in node):
        yield [_flat(entry, _DEEPEST) for entry in node]
        children = node if len(node) == 1 else []
    elif isinstance(node, list) and node and all(isinstance(entry, list) for entry in node):
        yield [dict(zip(map(str, node[0]), row, strict=False)) for row in node[1:]]
        children = []
    elif isinstance(node, dict):
        yield from _tables_of_object(node)
        children = [] if "columns" in node and "data" in node else list(node.values())
    else:
        children = []
    for child in children if depth else ():
        yield from _tables(child, depth - 1)


def _tables_of_object(node: dict[str, Any]) -> Iterator[list[dict[str, Any]]]:
    lists = {key: value for key, value in node.items() if isinstance(value, list)}
    if {"columns", "data"} <= lists.keys() and all(isinstance(row, list) for row in node["data"]):
        yield [dict(zip(map(str, node["columns"]), row, strict=False)) for row in node["data"]]
    elif len(lists) > 1 and len({len(column) for column in lists.values()}) == 1:
        yield [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    elif node and all(isinstance(column, dict) for column in node.values()):
        # pandas writes an object for each column, keyed by the index.
        index = list(next(iter(node.values())))
        if all(list(column) == index for column in node.values()) and all(key[:1].isdigit() for key in index):
            yield [{"time": key} | {name: column[key] for name, column in node.items()} for key in index]
    elif not any(isinstance(value, dict | list) for value in node.values()):
        yield [node]


def _flat(record: dict[str, Any], depth: int) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict) and depth:
            flat |= {f"{key}.{inner}": entry for inner, entry in _flat(value, depth - 1).items()}
        elif not isinstance(value, dict | list):
            flat[key] = value
    return flat
