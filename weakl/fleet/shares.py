"""Where some sites' cells are, in a form that is small enough to send to the worker that reads them."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from weakl.data.reading.cells import Cells, read_cells
from weakl.data.reading.header import folded
from weakl.data.reading.request import Request
from weakl.data.reading.source import MainSource, Source
from weakl.data.reading.statements import ZONE_KEY
from weakl.data.reading.table import read_table
from weakl.data.reading.zone_names import standard_zone, zone_of_cells
from weakl.errors import InputError, held_warnings
from weakl.fleet.spool import Packet
from weakl.storage.location import Location

SITE_COLUMN = "weakl_site"


@dataclass(frozen=True)
class _Sheet:
    """Rows of one file, of any sites. `template` has all else that is known of the file."""

    template: Cells
    frame: pd.DataFrame
    target: str

    @cached_property
    def load_column(self) -> str | None:
        return next((name for name in self.frame if folded(name) == folded(self.target)), None)

    @cached_property
    def zone_column(self) -> str | None:
        """The one whose header says that it holds a time zone."""
        return next((name for name in self.frame if re.search(ZONE_KEY, name)), None)

    @cached_property
    def loads(self) -> pd.api.extensions.ExtensionArray | None:
        return None if self.load_column is None else self.frame[self.load_column].array

    @cached_property
    def hashes(self) -> np.ndarray:
        """Of each row's cells but the load."""
        return _row_hashes(self.frame.drop(columns=self.load_column or []))

    @cached_property
    def heading(self) -> bytes:
        return repr([list(self.frame), [list(row) for row in self.template.preamble]]).encode()


@dataclass(frozen=True)
class Excerpt:
    """One site's `rows` of one file. Of a file with a column for each site, `column` holds its loads."""

    sheet: _Sheet
    rows: slice
    column: pd.api.extensions.ExtensionArray | None = None

    @cached_property
    def digest(self) -> bytes:
        """Of all its cells but the load."""
        return hashlib.sha256(self.sheet.heading + self.sheet.hashes[self.rows].tobytes()).digest()

    @property
    def lines(self) -> pd.Index:
        return self.sheet.frame.index[self.rows]

    @property
    def loads(self) -> pd.api.extensions.ExtensionArray | None:
        """Its cells of the load, if the file has that."""
        if self.column is not None or self.sheet.loads is None:
            return self.column
        return self.sheet.loads[self.rows]

    def cells(self) -> Cells:
        frame = self.sheet.frame.iloc[self.rows]
        if self.column is not None:
            frame = frame.assign(**{self.sheet.target: self.column})
        frame.attrs = dict(self.sheet.template.frame.attrs)
        return dataclasses.replace(self.sheet.template, frame=frame)


@dataclass(frozen=True)
class SiteCells:
    """One site's excerpts of each source: the main one, then those that are joined. `error` is why a file has none."""

    name: str
    sources: tuple[list[Excerpt], ...]
    error: InputError | None = None

    @property
    def shared_key(self) -> tuple[tuple[bytes, ...], ...]:
        """Sites with the same key differ in nothing but their loads."""
        return tuple(tuple(excerpt.digest for excerpt in excerpts) for excerpts in self.sources)

    @property
    def rows(self) -> int:
        return sum(len(excerpt.lines) for excerpt in self.sources[0])

    def zone(self, source: MainSource, column: str | None = None) -> str | None:
        """The local zone that its rows give in a column: by default, in one that is named so."""
        names: set[str] = set()
        for excerpt in self.sources[0]:
            frame = excerpt.sheet.frame
            found = (
                [name for name in frame if folded(name) == folded(column)] if column else [excerpt.sheet.zone_column]
            )
            for name in filter(None, found):
                names.update(str(value).strip() for value in frame[name].iloc[excerpt.rows].dropna().unique())
        named = zone_of_cells(tuple(sorted(names - {""})))
        if named and named.civil and named.likely == named.fixed and self._has_summer_rows(source, named.civil):
            return named.fixed  # Brisbane writes AEST all year.
        return (named.civil or named.likely) if named else None

    def _has_summer_rows(self, source: MainSource, zone: str) -> bool:
        keys = {"timezone": zone, "file_timezone": standard_zone(zone), "join": ()}
        target = self.sources[0][0].sheet.target
        with held_warnings(), contextlib.suppress(InputError):  # The full read reports what is wrong.
            table = read_table(source.model_copy(update=keys), Request([target], target), opened=self.opened()[:1])
            times = table.frame[source.time_name][:: -(-len(table.frame) // 50)]
            return sum(bool(time.dst()) for time in times) > 1
        return False

    def opened(self) -> list[list[Cells]]:
        return [[excerpt.cells() for excerpt in excerpts] for excerpts in self.sources]


def _row_hashes(frame: pd.DataFrame) -> np.ndarray:
    if not frame.shape[1]:
        return np.zeros(len(frame), np.uint64)
    # Another site's empty cell turns a column of integers into floats.
    numbers = {name: float for name, dtype in frame.dtypes.items() if dtype.kind in "iu"}
    return pd.util.hash_pandas_object(frame.astype(numbers) if numbers else frame, index=False).to_numpy()


Excerpts = Iterator[tuple[str | None, Excerpt]]
"""By site. None stands for every site."""


@dataclass(frozen=True)
class LongCut:
    """Rows that were cut out of a source's `number`th file, with their sites, or without if they serve all."""

    number: int
    template: Cells
    packets: Sequence[Packet]

    def excerpts(self, sites: Collection[str], source: Source, target: str) -> Excerpts:
        frames = [packet.frame() for packet in self.packets]
        if SITE_COLUMN not in frames[0]:
            yield None, Excerpt(_Sheet(self.template, pd.concat(frames), target), slice(None))
            return
        labels = pd.api.types.union_categoricals([frame.pop(SITE_COLUMN) for frame in frames])
        frame, codes = pd.concat(frames), labels.codes
        if (np.diff(codes) < 0).any():
            frame = frame.iloc[np.argsort(codes, kind="stable")]
        sheet, counts = _Sheet(self.template, frame, target), np.bincount(codes, minlength=len(labels.categories))
        for name, end, count in zip(labels.categories, counts.cumsum().tolist(), counts.tolist(), strict=True):
            if name in sites:
                yield name, Excerpt(sheet, slice(end - count, end))


@dataclass(frozen=True)
class WideCut:
    """Of a file with a column for each site: `shared` holds the columns that serve all, and `loads` some sites' own."""

    number: int
    template: Cells
    shared: Sequence[Packet]
    loads: Sequence[Packet]


@dataclass(frozen=True)
class SiteFile:
    """A whole file of one site."""

    number: int
    site: str
    file: Location

    def excerpts(self, sites: Collection[str], source: Source, target: str) -> Excerpts:
        if self.site in sites:
            cells = read_cells(self.file, source, None, [*source.time_columns, target])
            yield self.site, Excerpt(_Sheet(cells, cells.frame, target), slice(None))


Piece = LongCut | WideCut | SiteFile


@dataclass(frozen=True)
class Share:
    """The pieces of each source that hold some `sites`."""

    sites: tuple[str, ...]
    sources: tuple[tuple[Piece, ...], ...]

    def cells(self, sources: Sequence[Source], target: str) -> list[SiteCells]:
        """Each site's cells of the first `sources`."""
        found: dict[str, tuple[list[Excerpt], ...]] = {name: tuple([] for _ in sources) for name in self.sites}
        errors = {}
        for place, (pieces, source) in enumerate(zip(self.sources, sources, strict=False)):
            sheets: dict[int, _Sheet] = {}
            for piece in sorted(pieces, key=lambda piece: piece.number):
                excerpts = (
                    _columns(piece, sheets, target)
                    if isinstance(piece, WideCut)
                    else piece.excerpts(found, source, target)
                )
                try:
                    for site, excerpt in excerpts:
                        for name in found if site is None else [site] if site in found else []:
                            found[name][place].append(excerpt)
                except InputError as error:
                    if not isinstance(piece, SiteFile):
                        raise
                    errors[piece.site] = error
        return [SiteCells(name, excerpts, errors.get(name)) for name, excerpts in found.items()]


def _columns(cut: WideCut, sheets: dict[int, _Sheet], target: str) -> Excerpts:
    """The file's shared columns are opened once, for all its cuts."""
    if cut.number not in sheets:
        sheets[cut.number] = _Sheet(cut.template, pd.concat([packet.frame() for packet in cut.shared]), target)
    for name, column in pd.concat([packet.frame() for packet in cut.loads]).items():
        yield name, Excerpt(sheets[cut.number], slice(None), column.array)
