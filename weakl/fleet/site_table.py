"""The optional table that gives each site its clock, calendar, weather stations and labels."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from weakl.data.reading.cells import read_cells
from weakl.data.reading.files import find_files
from weakl.data.reading.header import folded
from weakl.data.reading.source import Format
from weakl.errors import InputError, suggest, warn
from weakl.fleet.settings import SITE, FleetSection
from weakl.fleet.splitting import site_name

DATA_KEYS = ("timezone", "country", "region")
STATIONS = "stations"
_OTHER_SPELLINGS = {folded(name): "timezone" for name in ("time zone", "time_zone", "tz")}


@dataclass(frozen=True)
class SiteSettings:
    """A site's row of the table: the keys of [data] that it sets, its stations, and all its cells as `labels`."""

    data: dict[str, str] = field(default_factory=dict)
    stations: tuple[str, ...] = ()
    labels: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class SiteTable:
    columns: tuple[str, ...] = ()
    rows: dict[str, SiteSettings] = field(default_factory=dict)

    def of(self, site: str) -> SiteSettings:
        return self.rows.get(site, SiteSettings())


def read_site_table(fleet: FleetSection) -> SiteTable:
    if fleet.sites is None:
        return SiteTable()
    file, *others = find_files([fleet.sites])
    if others:
        raise InputError(f"fleet.sites: {fleet.sites} matches {1 + len(others)} files. Name one.")
    cells = read_cells(file, Format(wide=False), None, [fleet.site_column, *DATA_KEYS, STATIONS, *fleet.totals])
    spelling = {folded(name): name for name in (*DATA_KEYS, STATIONS, *fleet.totals)} | _OTHER_SPELLINGS
    frame = cells.frame.rename(columns=lambda name: spelling.get(folded(name), name))
    keys = [name for wanted in (fleet.site_column, SITE) for name in frame if folded(name) == folded(wanted)]
    if not keys:
        raise InputError(f"{file} has no column `{fleet.site_column}`. {suggest(fleet.site_column, frame.columns)}")
    columns = tuple(name for name in frame if name != keys[0])
    for name in fleet.totals:
        if name not in columns:
            raise InputError(f"fleet.totals: {file} has no column `{name}`. {suggest(name, columns)}")
    rows: dict[str, SiteSettings] = {}
    for line, record in zip(frame.index, frame.to_dict("records"), strict=True):
        texts = {name: _text(value) for name, value in record.items()}
        site = texts.pop(keys[0])
        if not site:
            raise InputError(f"{cells.place(line)}: `{keys[0]}` is empty. Fill it in, or remove the row.")
        settings = _settings({name: text for name, text in texts.items() if text})
        if rows.setdefault(site, settings) != settings:
            raise InputError(f"{cells.place(line)}: the site `{site}` is listed twice. Keep one row for it.")
    words = (text for site, settings in rows.items() for text in (site, *settings.labels.values()))
    if cells.guessed_encoding and (word := next((text for text in words if not text.isascii()), None)):
        warn(f'{file} was read as {cells.guessed_encoding}: "{word}". If that is wrong, save it as UTF-8.')
    return SiteTable(columns, rows)


def _text(value: object) -> str:
    if pd.api.types.is_list_like(value):
        return ";".join(map(str, value))  # type: ignore[call-overload]
    return "" if pd.isna(value) else site_name(value)


def _settings(cells: Mapping[str, str]) -> SiteSettings:
    stations = (name.strip() for name in re.split(r"[;,|]", cells.get(STATIONS, "")))
    return SiteSettings(
        {key: cells[key] for key in DATA_KEYS if key in cells}, tuple(filter(None, stations)), dict(cells)
    )
