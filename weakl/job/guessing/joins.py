"""Several joined files: which of them a setting is for, and which are parts of one source."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from weakl.errors import InputError, held_warnings
from weakl.job.file import JobFile
from weakl.job.guessing.columns import joined_tables
from weakl.job.guessing.sites import joined_file_pattern
from weakl.job.schema import Data
from weakl.reading.files import find_files
from weakl.reading.header import folded, site_likeness
from weakl.reading.opening import first_cells, open_first_file
from weakl.reading.source import JoinedSource
from weakl.settings import parse

_OF_FORECASTS = ("issued", "available_after", "lead", "lead_columns", "lead_unit")


def with_settings(content: Mapping[str, Any], settings: Sequence[str], paths: Sequence[str]) -> dict[str, Any]:
    """A job's content with its `settings` and its data's `paths`.

    Of several joined sources, `data.join.2.KEY` is the second's. `data.join.KEY` is for all or, if it describes
    forecasts, for those that have the `issued` column.
    """
    tables = content.get("data", {}).get("join")
    if not isinstance(tables, list) or not any(re.match(r"\s*data\.join\.", setting) for setting in settings):
        return JobFile.open(content, settings, paths).content
    numbered = {str(number): table for number, table in enumerate(tables, 1)}
    content = JobFile.open({**content, "data": content["data"] | {"join": numbered}}, settings, paths).content
    shared = content["data"]["join"]
    tables = [shared.pop(number) for number in numbered]
    of_forecasts = {key: shared.pop(key) for key in _OF_FORECASTS if key in shared}
    tables = [shared | table for table in tables]
    forecasts = [table for table in tables if _has_issues(table, of_forecasts.get("issued"))] if of_forecasts else []
    if of_forecasts and not forecasts:
        raise InputError(
            f"data.join.{next(iter(of_forecasts))}: it is not clear which joined file holds forecasts. "
            f"Give its number, as in data.join.{len(tables)}.{next(iter(of_forecasts))}."
        )
    for table in forecasts:
        table |= of_forecasts | table
    return JobFile.open({**content, "data": content["data"] | {"join": tables}}).content


def _has_issues(table: dict[str, Any], issued: object) -> bool:
    if "issued" in table or not issued:
        return "issued" in table
    return folded(issued) in map(folded, first_cells(parse(JoinedSource, table, "data.join")).header)


def arrange_joins(keys: dict[str, Any], sites: Sequence[str] = ()) -> None:
    """Lets every joined file count, although a column is only ever read from the first source that has it.

    Files with the same columns become one source if they are of other times, or of other `sites`. Otherwise, the
    later one's columns get numbered names: they are further stations.
    """
    tables, sources = joined_tables(keys), parse(Data, keys, "data").joined
    if len(tables) < 2:
        return
    kept: list[tuple[dict[str, Any], list[str], pd.DataFrame]] = []
    for number, (table, source) in enumerate(zip(tables, sources, strict=True), 1):
        with held_warnings():  # The full read gives them.
            cells = open_first_file(source, None)
        when = [*cells.stamp_columns, *source.issue_columns]
        names = [name for name in cells.frame if name not in when and not name.startswith("weakl_")]
        labels = [name for name in names if sites and site_likeness(name)]
        rows = cells.frame[[*when, *labels]].astype(str).drop_duplicates()
        for other, its_names, its_rows in kept:
            is_alike = its_names == names and list(its_rows) == list(rows) and _keys(other) == _keys(table)
            paths = [*parse(JoinedSource, other).paths, *source.paths]
            if is_alike and (
                2 * len(rows.merge(its_rows)) < min(len(rows), len(its_rows))
                or joined_file_pattern(find_files(paths), sites)
            ):
                other["path"] = paths
                break
        else:
            taken = {name for other, its_names, _ in kept if not other.get("issued") for name in its_names}
            if not source.issued and (repeated := [name for name in names if name in taken and name not in labels]):
                table["rename"] = {f"{name}_{number}": source.rename.get(name, name) for name in repeated} | {
                    ours: theirs for ours, theirs in source.rename.items() if ours not in repeated
                }
            kept.append((table, names, rows))
    keys["join"] = [table for table, _, _ in kept] if len(kept) > 1 else kept[0][0]


def _keys(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key != "path"}
