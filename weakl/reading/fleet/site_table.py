"""The optional table that gives each site its clock, calendar, weather stations, ratings and labels."""

import dataclasses
import math
import os
import posixpath
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from weakl.chain.days import RATINGS, Ratings
from weakl.chain.sums import Total, totals_of
from weakl.data.quality import stamps
from weakl.errors import InputError, suggest, warn
from weakl.reading.cells import Cells, read_cells
from weakl.reading.files import find_files
from weakl.reading.fleet.names import joined_name, site_name
from weakl.reading.fleet.settings import SITE, FleetSection
from weakl.reading.header import folded, refuse_repeated
from weakl.reading.source import Format
from weakl.reading.values import parse_values
from weakl.storage.location import Location, PathLike
from weakl.storage.uploads import original_path
from weakl.storage.uri import redact

DATA_KEYS = ("timezone", "country", "region")
STATIONS, RETIRED, FORMERLY = "stations", "retired", "formerly"
SETTINGS = (*DATA_KEYS, STATIONS, *RATINGS, RETIRED, FORMERLY)
"""The columns that mean something. All others are labels."""
_OTHER_SPELLINGS = {folded(name): "timezone" for name in ("time zone", "time_zone", "tz")}
_OTHER_SPELLINGS |= {folded(name.replace("_", " ")): name for name in RATINGS}
_YES, _NO = ("yes", "y", "true", "1", "x"), ("", "no", "n", "false", "0")


@dataclass(frozen=True)
class SiteSettings:
    """A site's row of the table: the keys of [data] that it sets, its stations, and all its cells as `labels`.

    Its `ratings` go by their columns. It was `formerly` known by other names.
    """

    data: dict[str, str] = field(default_factory=dict)
    stations: tuple[str, ...] = ()
    labels: dict[str, str] = field(default_factory=dict)
    ratings: dict[str, float] = field(default_factory=dict)
    is_retired: bool = False
    formerly: tuple[str, ...] = ()

    @staticmethod
    def from_stored(stored: Mapping[str, Any]) -> "SiteSettings":
        return SiteSettings(**{**stored, **{key: tuple(stored.get(key, ())) for key in (STATIONS, FORMERLY)}})

    def totals(self, site: str, fleet: FleetSection) -> list[Total]:
        """Those that hold the site."""
        return (
            [] if self.is_retired or {site, *self.formerly} & set(fleet.sums) else totals_of(self.labels, fleet.totals)
        )


_UNLISTED = SiteSettings()


@dataclass(frozen=True)
class SiteTable:
    columns: tuple[str, ...] = ()
    rows: dict[str, SiteSettings] = field(default_factory=dict)
    file: Location | None = None

    def of(self, site: str) -> SiteSettings:
        return self.rows.get(site) or _UNLISTED

    @property
    def renamed(self) -> dict[str, str]:
        """Today's name for each former one."""
        return {old: site for site, settings in self.rows.items() for old in settings.formerly}

    def place_from(self, model: Location, given: PathLike | None) -> "TablePlace | None":
        """How the model in a folder finds it again, if the user has `given` it by this path."""
        if self.file is None or given is None:
            return None
        file, is_plain = self.file, redact(os.fspath(given)) == os.fspath(given)
        path = original_path(file.path) if file.is_local else file.path
        return TablePlace(
            file.name,
            posixpath.relpath(f"/{path}", f"/{model.path}") if file.store == model.store else None,
            path if file.is_local else file.shown if is_plain else None,
        )

    def taking_back(self, earlier: Mapping[str, str]) -> "SiteTable":
        """With the `earlier` renames turned round whose old name has a row again, and whose new one has none."""
        rows, renamed = dict(self.rows), self.renamed
        for old, new in earlier.items():
            if old in rows and new not in rows and new not in renamed:
                rows[old], renamed[new] = dataclasses.replace(rows[old], formerly=(*rows[old].formerly, new)), old
        return dataclasses.replace(self, rows=rows)

    def with_earlier_names(self, earlier: Mapping[str, str]) -> dict[str, str]:
        """As `renamed`, with the renames that the table no longer lists. A name that has a row again is its own."""
        renamed = self.renamed
        return {old: renamed.get(new, new) for old, new in earlier.items() if old not in self.rows} | renamed


@dataclass(frozen=True)
class TablePlace:
    """Where a model finds its table again: `relative` to its own folder, or else at an `absolute` path.

    A URI that has credentials or options is not kept.
    """

    name: str
    relative: str | None
    absolute: str | None

    def find(self, model: Location) -> Location:
        if self.relative:
            path = posixpath.normpath(posixpath.join(model.path, self.relative))
            shown = posixpath.normpath(posixpath.join(model.shown, self.relative)) if model.is_local else path
            if (beside := dataclasses.replace(model, path=path, shown=shown)).is_file():
                return beside
        if self.absolute and (file := Location.of(self.absolute)).is_file():
            return file
        raise InputError(f"{self.absolute or self.name} is not there. Put it back, or give its place with --table.")


def ratings_by_site(table: Mapping[str, SiteSettings], usual: Mapping[str, float]) -> Ratings:
    """`usual` are the job's, for the sites that have none of their own."""
    return Ratings({site: own.ratings for site, own in table.items() if own.ratings}, usual)


def read_site_table(fleet: FleetSection, file: Location | None = None) -> SiteTable:
    """The one that the job names, unless its `file` is given."""
    if file is None:
        if fleet.sites is None:
            return SiteTable()
        file, *others = find_files([fleet.sites])
        if others:
            raise InputError(f"fleet.sites: {fleet.sites} matches {1 + len(others)} files. Name one.")
    expected = [*fleet.site_columns, SITE, *SETTINGS, *fleet.totals]
    cells = read_cells(file, Format(wide=False), None, expected)
    refuse_repeated(cells.origin, cells.header, Format(), expected)
    spelling = {folded(name): name for name in (*SETTINGS, *fleet.totals)} | _OTHER_SPELLINGS
    frame = cells.frame.rename(columns=lambda name: spelling.get(folded(name), name))
    keys = _name_columns(file, list(frame), fleet)
    columns = tuple(name for name in frame if [name] != keys)
    for name in fleet.totals:
        if name not in columns:
            raise InputError(f"fleet.totals: {file} has no column `{name}`. {suggest(name, columns)}")
    rows: dict[str, SiteSettings] = {}
    ratings = _ratings(dataclasses.replace(cells, frame=frame), fleet.totals)
    for line, record, own in zip(frame.index, frame.to_dict("records"), ratings, strict=True):
        texts = {name: _text(value) for name, value in record.items()}
        for name in (name for name in keys if not texts[name]):
            raise InputError(f"{cells.place(line)}: `{name}` is empty. Fill it in, or remove the row.")
        site = joined_name([texts[name] for name in keys])
        settings = _settings({name: texts[name] for name in columns if texts[name]}, own, cells.place(line))
        if rows.setdefault(site, settings) != settings:
            raise InputError(f"{cells.place(line)}: the site `{site}` is listed twice. Keep one row for it.")
    _refuse_unclear_renames(file, rows)
    words = (text for site, settings in rows.items() for text in (site, *settings.labels.values()))
    if cells.guessed_encoding and (word := next((text for text in words if not text.isascii()), None)):
        warn(f'{file} was read as {cells.guessed_encoding}: "{word}". If that is wrong, save it as UTF-8.')
    return SiteTable(columns, rows, file)


def _name_columns(file: Location, header: Sequence[str], fleet: FleetSection) -> list[str]:
    """Those that name the sites in the data, or else `site`. Where there are several, each is a label too."""
    spelling = {folded(name): name for name in reversed(header)}
    for wanted in (fleet.site_columns, (SITE,)):
        if all(folded(name) in spelling for name in wanted):
            return [spelling[folded(name)] for name in wanted]
    lacking = next(name for name in fleet.site_columns if folded(name) not in spelling)
    raise InputError(f"{file} has no column `{lacking}`. {suggest(lacking, header)}")


def _text(value: object) -> str:
    if pd.api.types.is_list_like(value):
        return ";".join(map(str, value))  # type: ignore[call-overload]
    return "" if pd.isna(value) else site_name(value)


def _settings(cells: Mapping[str, str], ratings: dict[str, float], place: str) -> SiteSettings:
    return SiteSettings(
        data={key: cells[key] for key in DATA_KEYS if key in cells},
        stations=_listed(cells.get(STATIONS, ""), "[;,|]"),
        labels=dict(cells),
        ratings=ratings,
        is_retired=_is_retired(cells.get(RETIRED, ""), place),
        formerly=_listed(cells.get(FORMERLY, ""), ";"),
    )


def _listed(text: str, separators: str) -> tuple[str, ...]:
    return tuple(filter(None, (name.strip() for name in re.split(separators, text))))


def _ratings(cells: Cells, labels: Sequence[str]) -> list[dict[str, float]]:
    """Those of each row. An export may be written as the negative load that it is."""
    names = [name for name in RATINGS if name in cells.frame and name not in labels]
    try:
        table = parse_values(cells, names, Format(), {}, numeric=names, labels=()).abs()
    except InputError as error:  # The table has no keys that could settle it.
        raise InputError(f"{str(error).rpartition('. ')[0]}. Write a plain number, such as 1500.5.") from None
    return [
        {name: value for name, value in zip(names, row, strict=True) if not math.isnan(value)}
        for row in table.to_numpy().tolist()
    ]


def _is_retired(text: str, place: str) -> bool:
    if text.casefold() in (*_YES, *_NO):
        return text.casefold() in _YES
    try:
        return pd.Timestamp.fromisoformat(text).date() <= pd.Timestamp(stamps.now(), unit="us").date()
    except ValueError:
        warn(f'{place}: `{RETIRED}` is "{text}", so the site stays. Write yes, no, or a date such as 2024-03-01.')
        return False


def _refuse_unclear_renames(file: object, rows: Mapping[str, SiteSettings]) -> None:
    for old, count in Counter(old for settings in rows.values() for old in settings.formerly).items():
        if old in rows:
            raise InputError(f"{file}: `{old}` has a row, and is a former name too. Remove one of them.")
        if count > 1:
            raise InputError(f"{file}: `{old}` is the former name of {count} sites. Give it to one.")
