"""Where some sites' cells are, in a form that is small enough to send to the worker that reads them."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import itertools
import re
import socket
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from weakl.data.text import from_arrow
from weakl.errors import InputError, StoreError, held_warnings
from weakl.reading.cells import Cells, read_cells
from weakl.reading.fleet.files import file_fingerprint
from weakl.reading.fleet.spool import COMMON, Packet, Slice, slices_in
from weakl.reading.header import folded
from weakl.reading.request import Request
from weakl.reading.source import MainSource, Source
from weakl.reading.statements import ZONE_KEY
from weakl.reading.table import read_table
from weakl.reading.zone_names import standard_zone, zone_of_cells
from weakl.storage.location import Location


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
        return repr([list(self.frame), [list(row) for row in self.template.preamble], *self.template.remarks]).encode()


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
class CutFile:
    """A file that was cut into slices. `skipped` has the lines before each of its spans, if those did not know them."""

    template: Cells
    is_wide: bool
    skipped: Sequence[int] = ()

    def excerpts(self, slices: Sequence[Slice], spelt: Mapping[str, str], target: str) -> Excerpts:
        """`spelt` gives the site of each name that is wanted."""
        common, own = ([one for one in slices if (one.bucket == COMMON) == side] for side in (True, False))
        sheet = _Sheet(self.template, self._frame(common), target) if common else None
        if sheet and self.is_wide:
            yield from _by_column(sheet, own, spelt)
        elif sheet:
            yield None, Excerpt(sheet, slice(None))
        elif own:
            yield from self._by_row(own, spelt, target)

    def _frame(self, slices: Sequence[Slice]) -> pd.DataFrame:
        tables = [own.table() for own in slices]
        frame = _stacked(tables)
        if self.skipped:
            frame.index += np.repeat([self.skipped[own.span] for own in slices], list(map(len, tables)))
        return frame

    def _by_row(self, slices: Sequence[Slice], spelt: Mapping[str, str], target: str) -> Excerpts:
        sites = sorted(set(spelt.values()))
        numbers = {site: number for number, site in enumerate(sites)}
        counted = [
            (numbers.get(spelt.get(name, ""), -1), rows) for own in slices for name, rows in own.counts().items()
        ]
        frame, codes = self._frame(slices), np.repeat(*np.array(counted).T)
        wanted = np.flatnonzero(codes >= 0)
        order = wanted[np.lexsort((frame.index[wanted], codes[wanted]))]
        sheet, counts = (
            _Sheet(self.template, frame.iloc[order], target),
            np.bincount(codes[order], minlength=len(sites)),
        )
        for site, end, count in zip(sites, counts.cumsum().tolist(), counts.tolist(), strict=True):
            if count:
                yield site, Excerpt(sheet, slice(end - count, end))


def _stacked(tables: Sequence[pa.Table]) -> pd.DataFrame:
    """A column's type may differ from block to block."""
    runs = itertools.groupby(tables, lambda table: table.schema)
    return pd.concat([from_arrow(pa.concat_tables(run)) for _, run in runs])


def _by_column(sheet: _Sheet, slices: Sequence[Slice], spelt: Mapping[str, str]) -> Excerpts:
    for _, own in itertools.groupby(sorted(slices, key=lambda own: own.bucket), lambda own: own.bucket):
        for name, column in _stacked([one.table() for one in own]).items():
            if name in spelt:
                yield spelt[name], Excerpt(sheet, slice(None), column.array)


@dataclass(frozen=True)
class SiteFile:
    """A whole file of one site: the `number`th of a `source`. The driver's `host` had this `file_fingerprint` of it."""

    source: int
    number: int
    site: str
    file: Location
    host: str
    file_fingerprint: str | None

    @staticmethod
    def of(source: int, number: int, site: str, file: Location) -> SiteFile:
        return SiteFile(source, number, site, file, socket.gethostname(), file_fingerprint(file))

    def excerpt(self, source: Source, target: str) -> Excerpt:
        if self.host != socket.gethostname() and self.file_fingerprint != file_fingerprint(self.file):
            raise StoreError(f"a worker lacks {self.file}, or has another file there. Give a URI or a shared path.")
        cells = read_cells(self.file, source, None, [*source.time_columns, target])
        return Excerpt(_Sheet(cells, cells.frame, target), slice(None))


@dataclass(frozen=True, kw_only=True)
class SiteInput:
    """Where the cells of some `sites` are: in `site_files`, and in the `packets` that hold their `buckets`.

    `spelt` gives the site of each name in those, and `files` are the ones that they were cut from.
    """

    sites: tuple[str, ...]
    spelt: Mapping[str, str] = field(default_factory=dict)
    buckets: frozenset[int] = frozenset()
    packets: Sequence[Packet] = ()
    files: Mapping[tuple[int, int], CutFile] = field(default_factory=dict)
    site_files: Sequence[SiteFile] = ()

    @property
    def has_cells(self) -> bool:
        return bool(self.files or self.site_files)

    def cells(self, sources: Sequence[Source], target: str) -> list[SiteCells]:
        """Each site's cells of the first `sources`."""
        found: dict[str, list[dict[int, Excerpt]]] = {name: [{} for _ in sources] for name in self.sites}
        spelt = {name: site for name, site in self.spelt.items() if site in found}
        by_file: dict[tuple[int, int], list[Slice]] = {}
        for own in slices_in(self.packets, self.buckets):
            key = own.source, own.file
            if own.source >= len(sources) or key not in self.files:
                continue
            # Sites that are scattered over the buckets have much of the fleet for neighbours.
            if narrowed := own.narrowed(spelt, self.files[key].is_wide):
                by_file.setdefault(key, []).append(narrowed)
        for (source, number), slices in by_file.items():
            for site, excerpt in self.files[source, number].excerpts(slices, spelt, target):
                for name in found if site is None else [site]:
                    found[name][source][number] = excerpt
        errors = {}
        for file in (file for file in self.site_files if file.site in found and file.source < len(sources)):
            try:
                found[file.site][file.source][file.number] = file.excerpt(sources[file.source], target)
            except InputError as error:
                errors[file.site] = error
        return [
            SiteCells(name, tuple([own[number] for number in sorted(own)] for own in excerpts), errors.get(name))
            for name, excerpts in found.items()
        ]
