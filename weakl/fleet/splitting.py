"""Take a fleet's sources apart by site. Only the column of sites is read: each site parses its own cells."""

from __future__ import annotations

import dataclasses
import fnmatch
import posixpath
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import fs

from weakl.data.columns import as_names, label
from weakl.data.reading.cells import Cells, frame_cells
from weakl.data.reading.files import find_files
from weakl.data.reading.header import folded
from weakl.data.reading.source import READ_STEP, MainSource, Source
from weakl.errors import InputError, suggest, warn
from weakl.fleet.blocks import cell_blocks
from weakl.fleet.settings import FleetSection
from weakl.fleet.shares import Cut, Piece, Share
from weakl.fleet.spool import Packet, Spool
from weakl.storage.location import Location

MOST_SITES = 200_000
_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|json|parquet|pq|xlsx?|ods))?(\.(gz|bz2|xz|zst|zip))?$", re.IGNORECASE)


@dataclass
class _Pieces:
    """Of one source. Those under None are for every site."""

    by_site: dict[str | None, list[Piece]] = field(default_factory=dict)
    rows: Counter[str] = field(default_factory=Counter)

    def add(self, site: str | None, piece: Piece) -> None:
        self.by_site.setdefault(site, []).append(piece)

    def of(self, site: str) -> tuple[Piece, ...]:
        return (*self.by_site.get(None, ()), *self.by_site.get(site, ()))


@dataclass(frozen=True)
class Split:
    """`names` are the sites of the main source, sorted. `sizes` counts their rows or, of whole files, bytes."""

    sources: tuple[_Pieces, ...]

    @property
    def names(self) -> list[str]:
        return sorted(name for name in self.sources[0].by_site if name is not None)

    @property
    def sizes(self) -> Counter[str]:
        return self.sources[0].rows

    def share(self, site: str) -> Share:
        return Share(tuple(source.of(site) for source in self.sources))


@dataclass(frozen=True, kw_only=True)
class Splitter:
    """With `only`, the rows of all other sites are passed over."""

    fleet: FleetSection
    target: str
    spool: Spool
    only: Collection[str] | None = None

    def split(self, data: MainSource, given: pd.DataFrame | None = None) -> Split:
        """`given` stands in for the main source's files."""
        if given is None:
            main = self._pieces(data, is_main=True)
        else:
            main = _Pieces()
            cells = frame_cells(given, "the DataFrame", data, None)
            cells.frame.attrs = {key: value for key, value in given.attrs.items() if key == READ_STEP}
            self._cut([cells], main, is_main=True)
        return Split((main, *(self._pieces(source, is_main=False) for source in data.joined)))

    def _pieces(self, source: Source, is_main: bool) -> _Pieces:
        pieces = _Pieces()
        expected = [*source.time_columns, self.fleet.site_column, self.target]
        for file in data_files(source.paths):
            site = site_of_file(file, self.fleet, is_main)
            if site is None:
                self._cut(cell_blocks(file, source, expected), pieces, is_main)
            elif self.only is None or site in self.only:
                pieces.add(site, file)
                pieces.rows[site] += file.size() if file.is_local else 1
        return pieces

    def _cut(self, blocks: Iterable[Cells], pieces: _Pieces, is_main: bool) -> None:
        """The blocks are those of one file."""
        template = None
        packets: dict[str | None, list[Packet]] = {}
        is_wide = is_main and bool(self.fleet.columns)
        for cells in blocks:
            if template is None:
                template = dataclasses.replace(cells, frame=pd.DataFrame())
                template.frame.attrs = cells.frame.attrs
            for site, table in self._by_column(cells) if is_wide else self._by_row(cells, is_main):
                if site is None or self.only is None or site in self.only:
                    packets.setdefault(site, []).append(self.spool.add(table))
                    pieces.rows[site or ""] += len(table)
            if len(packets) > MOST_SITES:
                raise InputError(f"{cells.origin} names more than {MOST_SITES:,} sites. Check `site` under [fleet].")
        if template is None:
            return
        shared = packets.pop(None, []) if is_wide else []
        if is_wide:
            # The header of thousands of sites would travel with each of them.
            sites = set(self._site_columns(template.header))
            header = [name for name in template.header if name not in sites]
            spelt = {ours: theirs for ours, theirs in template.spelt.items() if theirs not in sites}
            template = dataclasses.replace(template, header=[*header, self.target], spelt=spelt, steps=None)
        for site, found in packets.items():
            pieces.add(site, Cut(template, shared, found) if is_wide else Cut(template, found))

    def _by_row(self, cells: Cells, is_main: bool) -> Iterator[tuple[str | None, pa.Table]]:
        wanted = self.fleet.site_column
        column = next((name for name in cells.frame if folded(name) == folded(wanted)), None)
        if column is None and is_main:
            raise InputError(
                f"{cells.origin} has no column `{wanted}` to name the sites. {suggest(wanted, cells.header)} "
                "Set `site` under [fleet]; for a column or a file per site, set `columns` or `files`."
            )
        if cells.frame.empty:
            return
        if column is None:
            yield None, _as_table(cells.frame)
            return
        codes, values = pd.factorize(cells.frame[column])
        numbers, names = pd.factorize(np.array([*map(site_name, values), ""], object))
        codes = numbers[codes]
        order = np.argsort(codes, kind="stable")
        table = _as_table(cells.frame.drop(columns=column)).take(order)
        counts = np.bincount(codes, minlength=len(names))
        for name, end, count in zip(names, counts.cumsum(), counts, strict=True):
            if name:
                yield name, table.slice(end - count, count)
            elif count:
                place = cells.place(cells.frame.index[order[end - count]])
                warn(f"{place}: `{column}` is empty, so the row belongs to no site ({count:,} such rows). Fill it in.")

    def _by_column(self, cells: Cells) -> Iterator[tuple[str | None, pa.Table]]:
        columns = self._site_columns(list(cells.frame))
        if not columns:
            raise InputError(f"fleet.columns: no column of {cells.origin} matches. {suggest('', cells.header)}")
        yield None, _as_table(cells.frame.drop(columns=columns))
        for name in columns:
            yield site_name(name), _as_table(cells.frame[name].to_frame(self.target), with_lines=False)

    def _site_columns(self, names: list[str]) -> list[str]:
        patterns = as_names(self.fleet.columns)
        exact = set(patterns)
        wild = [pattern for pattern in patterns if re.search(r"[*?\[]", pattern)]
        return [name for name in names if name in exact or any(fnmatch.fnmatchcase(name, one) for one in wild)]


def site_name(value: object) -> str:
    return unicodedata.normalize("NFC", label(value).strip())


def site_of_file(file: Location, fleet: FleetSection, is_main: bool = True) -> str | None:
    """The one site that a file's path names, if it does."""
    for folder in reversed(file.path.split("/")[:-1]):
        key, equals, value = folder.partition("=")
        if equals and folded(unquote(key)) == folded(fleet.site_column):
            return site_name(unquote(value))
    return site_name(_SUFFIXES.sub("", file.name)) if fleet.files and is_main else None


def data_files(patterns: Iterable[str]) -> list[Location]:
    """A folder stands for all the files below it, less the hidden ones and the markers of the tool that wrote it."""
    files = []
    for pattern in patterns:
        files += _files_below(Location.of(pattern)) or find_files([pattern])
    return files


def _files_below(folder: Location) -> list[Location]:
    try:
        if folder.filesystem.get_file_info(folder.path).type != fs.FileType.Directory:
            return []
        entries = folder.filesystem.get_file_info(fs.FileSelector(folder.path, recursive=True))
    except OSError as error:
        raise InputError(f"{folder} cannot be reached ({error}). Check the path and your access to it.") from None
    names = sorted(posixpath.relpath(entry.path, folder.path) for entry in entries if entry.is_file)
    return [folder / name for name in names if not re.search(r"(^|/)[._]", name)]


def _as_table(frame: pd.DataFrame, with_lines: bool = True) -> pa.Table:
    mixed = [name for name, dtype in frame.dtypes.items() if dtype in (np.dtype(object), "category")]
    frame = frame.assign(**{name: frame[name].astype(object).infer_objects() for name in mixed})
    frame = frame.astype({name: "str" for name in mixed if frame[name].dtype == object})
    return pa.Table.from_pandas(frame, preserve_index=with_lines, nthreads=1)
