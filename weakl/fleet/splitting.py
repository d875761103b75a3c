"""Take a fleet's sources apart by site. Only the column of sites is read: the workers parse the other cells."""

from __future__ import annotations

import dataclasses
import fnmatch
import re
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from weakl.data.columns import as_names
from weakl.data.reading.cells import ZONE_STATEMENT, Cells, frame_cells
from weakl.data.reading.files import find_files
from weakl.data.reading.header import folded, refuse_repeated
from weakl.data.reading.source import READ_KEYS, READ_STEP, Format, JoinedSource, MainSource, Source
from weakl.data.text import TEXT
from weakl.errors import InputError, listing, suggest, warn
from weakl.fleet.files import site_of_file
from weakl.fleet.names import joined_name, site_name
from weakl.fleet.settings import FleetSection
from weakl.fleet.shares import SITE_COLUMN, LongCut, Piece, Share, SiteFile, WideCut
from weakl.fleet.spool import Packet, Spool
from weakl.fleet.status import FEWEST_DAYS
from weakl.fleet.streaming import cell_blocks

MOST_SITES = 200_000
FEWEST_ROW_NUMBERS = 100
"""More sites than this, none of which has enough rows for a model, are taken for a slip."""
BUCKETS = 256
BATCH_ROWS, BATCH_SITES = 2**21, 256
BYTES_A_ROW = 10


@dataclass
class _Pieces:
    """Of one source: the pieces in each bucket, in the order of the files. Those under None are for every site."""

    by_bucket: dict[Hashable, list[Piece]] = field(default_factory=dict)
    rows: Counter[str] = field(default_factory=Counter)

    def add(self, bucket: Hashable, piece: Piece) -> None:
        self.by_bucket.setdefault(bucket, []).append(piece)


def hashed_bucket(site: str) -> int:
    return zlib.crc32(site.encode(errors="backslashreplace")) % BUCKETS


@dataclass(frozen=True)
class Split:
    """A fleet's sources in buckets of sites."""

    sources: tuple[_Pieces, ...]
    bucket_of: Callable[[str], Hashable]

    @property
    def names(self) -> list[str]:
        """The sites of the main source, sorted."""
        return sorted(self.sources[0].rows)

    @property
    def sizes(self) -> Counter[str]:
        """Each site's rows or, of whole files, a guess at them."""
        return self.sources[0].rows

    def refuse_row_numbers(self, fleet: FleetSection) -> None:
        """For a run's data. A morning's may well have one row of each site."""
        if len(self.sizes) > FEWEST_ROW_NUMBERS and (most := max(self.sizes.values())) < FEWEST_DAYS:
            raise InputError(
                f"fleet.site: `{'` and `'.join(fleet.site_columns)}` names {len(self.sizes):,} sites, and none has "
                f"more than {most} row(s). Name the column of sites, or give more history."
            )

    def share(self, sites: Sequence[str]) -> Share:
        """What a worker needs to read these sites."""
        buckets = [None, *dict.fromkeys(map(self.bucket_of, sites))]
        pieces = (
            tuple(piece for bucket in buckets for piece in source.by_bucket.get(bucket, ())) for source in self.sources
        )
        return Share(tuple(sites), tuple(pieces))

    def batches(self, sites: Sequence[str]) -> list[list[str]]:
        """The sites in whole buckets, so many together as are worth a task."""
        by_bucket: dict[Hashable, list[str]] = {}
        for site in sites:
            by_bucket.setdefault(self.bucket_of(site), []).append(site)
        batches: list[list[str]] = []
        rows = 0
        for names in by_bucket.values():
            if not batches or rows >= BATCH_ROWS or len(batches[-1]) >= BATCH_SITES:
                batches, rows = [*batches, []], 0
            batches[-1] += names
            rows += sum(self.sizes[name] for name in names)
        return batches


@dataclass(frozen=True, kw_only=True)
class Splitter:
    """`bucket_of` says which sites are set aside together. With `only`, the rows of all other sites are passed over.

    `site_of` gives the site that a name in the data stands for. A wide file's column that `is_known` as a site's name
    need not match the job's pattern.
    """

    fleet: FleetSection
    target: str
    spool: Spool
    bucket_of: Callable[[str], Hashable] = hashed_bucket
    only: Collection[str] | None = None
    site_of: Callable[[str], str] = str
    is_known: Callable[[str], bool] = frozenset[str]().__contains__

    def split(self, data: MainSource, given: pd.DataFrame | None = None) -> Split:
        """`given` stands in for the main source's files."""
        if given is None:
            main = self._pieces(data, is_main=True)
        else:
            main = _Pieces()
            cells = frame_cells(given, "the DataFrame", data, None)
            cells.frame.attrs = {key: value for key, value in given.attrs.items() if key in (READ_STEP, READ_KEYS)}
            self._cut([cells], 0, main, is_main=True)
        return Split((main, *self.joined_pieces(data)), self.bucket_of)

    def joined_pieces(self, data: MainSource) -> list[_Pieces]:
        return [self._pieces(source, is_main=False) for source in data.joined]

    def _is_wanted(self, site: str) -> bool:
        return self.only is None or site in self.only

    def _pieces(self, source: Source, is_main: bool) -> _Pieces:
        pieces = _Pieces()
        expected = [*source.time_columns, *self.fleet.site_columns, self.target]
        by_file = source.files if isinstance(source, JoinedSource) else self.fleet.files
        for number, file in enumerate(find_files(source.paths)):
            site = site_of_file(file, self.fleet.site_columns, by_file)
            if site is None:
                self._cut(cell_blocks(file, source, expected), number, pieces, is_main)
            elif self._is_wanted(site := self.site_of(site)):
                pieces.add(self.bucket_of(site), SiteFile(number, site, file))
                pieces.rows[site] += file.size() // BYTES_A_ROW + 1 if file.is_local else BATCH_ROWS // BATCH_SITES
        return pieces

    def _cut(self, blocks: Iterable[Cells], number: int, pieces: _Pieces, is_main: bool) -> None:
        """The blocks are those of one file, which is the source's `number`th."""
        template = None
        packets: dict[Hashable, list[Packet]] = {}
        is_wide = is_main and bool(self.fleet.columns)
        for cells in blocks:
            if template is None:
                template = dataclasses.replace(cells, frame=pd.DataFrame())
                template.frame.attrs = cells.frame.attrs
                if is_main and self.fleet.timezone_column:  # The first rows' zone is not that of all.
                    template.preamble = [row for row in cells.preamble if not row[0].startswith(ZONE_STATEMENT)]
            for bucket, table in (
                self._by_column(cells, pieces.rows) if is_wide else self._by_row(cells, is_main, pieces.rows)
            ):
                packets.setdefault(bucket, []).append(self.spool.add(table))
            if len(pieces.rows) > MOST_SITES:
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
        for bucket, found in packets.items():
            pieces.add(
                bucket, WideCut(number, template, shared, found) if is_wide else LongCut(number, template, found)
            )

    def _by_row(self, cells: Cells, is_main: bool, sizes: Counter[str]) -> Iterator[tuple[Hashable, pa.Table]]:
        refuse_repeated(cells.origin, cells.header, Format(), self.fleet.site_columns)
        spelling = {folded(name): name for name in reversed(cells.frame.columns)}
        columns = [spelling[folded(name)] for name in self.fleet.site_columns if folded(name) in spelling]
        wanted = next((name for name in self.fleet.site_columns if folded(name) not in spelling), None)
        if wanted and columns:
            raise InputError(
                f"{cells.origin} has no column `{wanted}`, which names the sites together with `{columns[0]}`. "
                "Add it, with rows for each site."
            )
        if wanted and is_main:
            raise InputError(
                f"{cells.origin} has no column `{wanted}` to name the sites. {suggest(wanted, cells.header)} "
                "Set `site` under [fleet]; for a column or a file per site, set `columns` or `files`."
            )
        if cells.frame.empty:
            return
        if not columns:
            yield None, _as_table(cells.frame)
            return
        codes, spelt = _names_of_rows([cells.frame[name] for name in columns])
        numbers, names = pd.factorize(np.array([self.site_of(name) for name in spelt], object))
        codes = numbers.astype(np.int32)[codes]
        counts = np.bincount(codes, minlength=len(names))
        members: dict[Hashable, list[int]] = {}
        for code, (name, count) in enumerate(zip(names, counts.tolist(), strict=True)):
            if not name and count:
                place = cells.place(cells.frame.index[(codes == code).argmax()])
                column = "` or `".join(columns)
                warn(f"{place}: `{column}` is empty, so the row belongs to no site ({count:,} such rows). Fill it in.")
            elif name and self._is_wanted(name):
                members.setdefault(self.bucket_of(name), []).append(code)
                sizes[name] += count
        # Sorted by bucket and then by site, each bucket is one slice.
        ranked = [code for own in members.values() for code in own]
        ranks = np.full(len(names), len(ranked), np.min_scalar_type(len(ranked)))
        ranks[ranked] = np.arange(len(ranked))
        order = np.argsort(ranks[codes], kind="stable")
        table, start = _as_table(cells.frame.drop(columns=columns)).take(order), 0
        for bucket, own in members.items():
            sites = pa.DictionaryArray.from_arrays(np.arange(len(own), dtype=np.int32).repeat(counts[own]), names[own])
            yield bucket, table.slice(start, len(sites)).append_column(SITE_COLUMN, sites)
            start += len(sites)

    def _by_column(self, cells: Cells, sizes: Counter[str]) -> Iterator[tuple[Hashable, pa.Table]]:
        columns = self._site_columns(list(cells.frame))
        if not columns:
            raise InputError(
                f"fleet.columns: no column of {cells.origin} matches, among {listing(cells.header, 20)}. "
                "Each site needs its column, which is empty in the rows to be forecast."
            )
        sites = set(columns)
        if not any("#" in pattern for pattern in as_names(self.fleet.columns)):
            refuse_repeated(cells.origin, cells.header, Format(), [own for own in cells.header if f"{own} #1" in sites])
        yield None, _as_table(cells.frame.drop(columns=columns))
        members: dict[Hashable, dict[str, str]] = {}
        for column in columns:
            if self._is_wanted(name := self.site_of(site_name(column))):
                first = members.setdefault(self.bucket_of(name), {}).setdefault(name, column)
                if first != column:
                    raise InputError(f"{cells.origin}: `{first}` and `{column}` are both the site `{name}`. Keep one.")
                sizes[name] += len(cells.frame)
        for bucket, own in members.items():
            yield bucket, _as_table(cells.frame[list(own.values())].set_axis(list(own), axis=1), with_lines=False)

    def _site_columns(self, names: list[str]) -> list[str]:
        matching = set(matching_columns(as_names(self.fleet.columns), names))
        others = [name for name in names if name not in matching and self.is_known(site_name(name))]
        present = {site_name(name) for name in matching} if others else set()
        matching.update(name for name in others if self.site_of(site_name(name)) not in present)
        return [name for name in names if name in matching]


def matching_columns(patterns: Sequence[str], names: Sequence[str]) -> list[str]:
    exact = set(patterns)
    wild = [pattern for pattern in patterns if re.search(r"[*?\[]", pattern)]
    return [name for name in names if name in exact or any(fnmatch.fnmatchcase(name, one) for one in wild)]


def _names_of_rows(columns: Sequence[pd.Series]) -> tuple[np.ndarray, list[str]]:
    """Each row's number among the names. A row that lacks any part has the empty name."""
    codes, names = np.zeros(len(columns[0]), np.int64), list[tuple[str, ...]]([()])
    for column in columns:
        own, values = pd.factorize(column)
        parts = ["", *map(site_name, values)]
        codes, pairs = pd.factorize(codes * len(parts) + own + 1)
        names = [(*names[pair // len(parts)], parts[pair % len(parts)]) for pair in pairs.tolist()]
    return codes, [joined_name(name) if all(name) else "" for name in names]


def _as_table(frame: pd.DataFrame, with_lines: bool = True) -> pa.Table:
    mixed = [name for name, dtype in frame.dtypes.items() if dtype in (np.dtype(object), "category")]
    frame = frame.assign(**{name: frame[name].astype(object).infer_objects() for name in mixed})
    frame = frame.astype({name: TEXT for name in mixed if frame[name].dtype == object})
    return pa.Table.from_pandas(frame, preserve_index=with_lines, nthreads=1)
