"""Cut a block of cells into slices by site. Only the sites' names are read: the other cells are parsed later."""

from __future__ import annotations

import dataclasses
import fnmatch
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from weakl.data.columns import as_names
from weakl.data.text import TEXT
from weakl.errors import InputError, listing, suggest, warn
from weakl.reading.cells import MOST_REMARKS, ZONE_STATEMENT, Cells, remarks_in
from weakl.reading.fleet.names import joined_name, site_name
from weakl.reading.fleet.settings import FleetSection
from weakl.reading.fleet.spool import COMMON, Slice, bucket_of
from weakl.reading.header import date_position, folded, refuse_repeated
from weakl.reading.source import Format

MOST_SITES = 200_000

Cut = tuple[int, dict[str, int], pa.Table]
"""A bucket, the rows of each of its sites, and their cells."""


@dataclass(frozen=True, kw_only=True)
class Cutter:
    """Slices go by the names that the data has.

    Only a file with a column for each site needs more: `site_of` gives the site that a name stands for, and a column
    that `is_known` as a site's name need not match the job's pattern.
    """

    fleet: FleetSection
    target: str
    buckets: int
    site_of: Callable[[str], str] = str
    is_known: Callable[[str], bool] = frozenset[str]().__contains__

    def is_wide(self, source: int) -> bool:
        return source == 0 and bool(self.fleet.columns)

    def slices(self, cells: Cells, source: int, file: int, span: int) -> list[Slice]:
        cuts = self._by_column(cells) if self.is_wide(source) else self._by_row(cells, is_main=source == 0)
        return [Slice.of((source, file, span), *cut) for cut in cuts]

    def without_notes(self, cells: Cells, source: int, time: Sequence[str]) -> tuple[Cells, Counter[str]]:
        """Less the rows with neither a time nor a site, such as units. Also counts each name's rows without a time.

        A footer has such a name, if its words reach into the column of sites.
        """
        spelling = {folded(name): name for name in reversed(cells.frame.columns)}
        names = [spelling.get(folded(name)) for name in (*time[:1], *self.fleet.site_columns)]
        if self.is_wide(source) or not time or None in names or cells.frame[names[0]].dtype != TEXT:
            return cells, Counter()
        stamps = cells.frame[names[0]]
        wordy = stamps[~((stamps >= "0") & (stamps < ":")).fillna(False)].fillna("")  # These start with no digit.
        undated = cells.frame.loc[wordy.index[~wordy.isin(list(filter(_is_dated, wordy.unique())))]]
        last = cells.frame[-MOST_REMARKS:]  # A footer may start with a number.
        cells = cells.with_remarks([*remarks_in(undated), *remarks_in(last[last[names[1:]].isin([""]).all(axis=1)])])
        if undated.empty:
            return cells, Counter()
        codes, spelt = _names_of_rows([undated[name] for name in names[1:]])
        sites = np.array(spelt, object)[codes]
        kept = dataclasses.replace(cells, frame=cells.frame.drop(index=undated.index[sites == ""]))
        return kept, Counter(filter(None, sites))

    def template(self, cells: Cells, source: int) -> Cells:
        """All that a block says of its file, without its rows."""
        template = dataclasses.replace(cells, frame=pd.DataFrame())
        template.frame.attrs = cells.frame.attrs
        if source == 0 and self.fleet.timezone_column:  # Each site has its own zone.
            template.zones = ()
            template.preamble = [row for row in cells.preamble if not row[0].startswith(ZONE_STATEMENT)]
        if not self.is_wide(source):
            return template
        # The header of thousands of sites would travel with each of them.
        sites = set(self._site_columns(template.header))
        header = [name for name in template.header if name not in sites]
        spelt = {ours: theirs for ours, theirs in template.spelt.items() if theirs not in sites}
        return dataclasses.replace(template, header=[*header, self.target], spelt=spelt, steps=None)

    def _by_row(self, cells: Cells, is_main: bool) -> Iterator[Cut]:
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
            yield COMMON, {}, _as_table(cells.frame)
            return
        codes, spelt = _names_of_rows([cells.frame[name] for name in columns])
        numbers, names = pd.factorize(np.array(spelt, object))
        refuse_too_many_sites(cells.origin, len(names))
        codes = numbers.astype(np.int32)[codes]
        counts = np.bincount(codes, minlength=len(names)).tolist()
        members: dict[int, list[int]] = {}
        for code, (name, count) in enumerate(zip(names, counts, strict=True)):
            if name:
                members.setdefault(bucket_of(name, self.buckets), []).append(code)
            elif count:
                place = cells.place(cells.frame.index[(codes == code).argmax()])
                column = "` or `".join(columns)
                warn(f"{place}: `{column}` is empty, so the row belongs to no site ({count:,} such rows). Fill it in.")
        # Sorted by bucket and then by site, each bucket is one stretch of rows.
        ranked = [code for own in members.values() for code in own]
        ranks = np.full(len(names), len(ranked), np.min_scalar_type(len(ranked)))
        ranks[ranked] = np.arange(len(ranked))
        order = np.argsort(ranks[codes], kind="stable")
        table, start = _as_table(cells.frame.drop(columns=columns)).take(order), 0
        for bucket, own in members.items():
            sizes = {names[code]: counts[code] for code in own}
            yield bucket, sizes, table.slice(start, sum(sizes.values()))
            start += sum(sizes.values())

    def _by_column(self, cells: Cells) -> Iterator[Cut]:
        columns = self._site_columns(list(cells.frame))
        if not columns:
            raise InputError(
                f"fleet.columns: no column of {cells.origin} matches, among {listing(cells.header, 20)}. "
                "Each site needs its column, which is empty in the rows to be forecast."
            )
        sites = set(columns)
        if not any("#" in pattern for pattern in as_names(self.fleet.columns)):
            refuse_repeated(cells.origin, cells.header, Format(), [own for own in cells.header if f"{own} #1" in sites])
        yield COMMON, {}, _as_table(cells.frame.drop(columns=columns))
        members: dict[int, dict[str, str]] = {}
        by_site: dict[str, str] = {}
        for column in columns:
            name = site_name(column)
            if (first := by_site.setdefault(site := self.site_of(name), column)) != column:
                raise InputError(f"{cells.origin}: `{first}` and `{column}` are both the site `{site}`. Keep one.")
            members.setdefault(bucket_of(name, self.buckets), {})[name] = column
        for bucket, own in members.items():
            loads = cells.frame[list(own.values())].set_axis(list(own), axis=1)
            yield bucket, dict.fromkeys(own, len(loads)), _as_table(loads, with_lines=False)

    def _site_columns(self, names: list[str]) -> list[str]:
        matching = set(matching_columns(as_names(self.fleet.columns), names))
        others = [name for name in names if name not in matching and self.is_known(site_name(name))]
        present = {site_name(name) for name in matching} if others else set()
        matching.update(name for name in others if self.site_of(site_name(name)) not in present)
        return [name for name in names if name in matching]


def with_later_block(template: Cells, later: Cells) -> Cells:
    """A file's template, with what that of a later block adds: a first accent, further time zones, a footer."""
    described = template if template.guessed_encoding or not later.guessed_encoding else later
    return dataclasses.replace(
        template.with_zones(later.zones).with_remarks(later.remarks),
        description=described.description,
        guessed_encoding=described.guessed_encoding,
    )


def refuse_too_many_sites(origin: str, count: int) -> None:
    if count > MOST_SITES:
        raise InputError(f"{origin} names more than {MOST_SITES:,} sites. Check `site` under [fleet].")


def matching_columns(patterns: Sequence[str], names: Sequence[str]) -> list[str]:
    exact = set(patterns)
    wild = [pattern for pattern in patterns if re.search(r"[*?\[]", pattern)]
    return [name for name in names if name in exact or any(fnmatch.fnmatchcase(name, one) for one in wild)]


def _is_dated(cell: str) -> bool:
    """As "Mon 3 May 2021" and "May 2021" are."""
    return date_position([cell]) is not None or bool(re.match(r"\s*\d|\S*\s*\d{4}$", cell))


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
