"""The rows that a model was given, as numbered and immutable batches in Parquet. A later value replaces an earlier."""

from __future__ import annotations

import dataclasses
import functools
import io
import json
import posixpath
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from weakl.data import vintages
from weakl.data.cohort_rows import CohortRows, MergedRows
from weakl.data.frames import is_frame
from weakl.storage.location import as_paths, redact
from weakl.storage.model_file import StoredFile

UPDATE, LOAD, TRUSTED = "weakl_update", "weakl_load:", "weakl_trusted:"
"""The column that numbers each row's update, and the prefixes of a site's columns."""
UPDATES = b"weakl_updates"
"""The key of a file's metadata under which its updates are described."""
MOST_SINGLES = 28
"""So many batches of one update each are joined into one."""


@dataclass(frozen=True)
class Source:
    """Where an update's rows came from, when, and whether the user vouched for them."""

    files: Sequence[str] = ()
    time: str | None = None
    trust: bool = False

    @staticmethod
    def now(data: object, join: Any, trust: bool) -> Source:
        """The files are named without their folders, since a model may be copied anywhere."""
        paths = [*(() if data is None or is_frame(data) else as_paths(data)), *as_paths(join)]  # type: ignore[arg-type]
        names = [posixpath.basename(redact(path)) for path in paths]
        return Source(names, datetime.now(UTC).isoformat(timespec="seconds"), trust)


@dataclass(frozen=True)
class Batch:
    """The rows that the updates `first` to `last` changed. Number 0 is the run."""

    first: int
    last: int
    rows: StoredFile
    vintages: StoredFile | None


@dataclass(frozen=True)
class Ledger:
    """The batches of some `sites`. `keys` are the time and the columns that tell rows of one instant apart.

    With `has_others`, its files hold other sites too. A fleet knows the one site of some ledgers by an `alias`.
    """

    sites: tuple[str, ...]
    keys: tuple[str, ...]
    batches: tuple[Batch, ...] = ()
    has_others: bool = False
    alias: str = ""

    @staticmethod
    def of(sites: Sequence[str], rows: CohortRows, series_columns: Sequence[str]) -> Ledger:
        return Ledger(tuple(sites), (rows.time, *series_columns))._with(rows, Source())

    @property
    def last(self) -> int:
        """The number of the newest update."""
        return self.batches[-1].last if self.batches else -1

    def with_update(self, merged: MergedRows, source: Source) -> Ledger:
        """With one more batch: the rows that changed, and of their loads only those that did."""
        changed = merged.changed.any(axis=0)
        rows, is_new = merged.rows[merged.positions[changed]], merged.loads_changed[:, changed]
        loads = np.where(is_new, rows.loads, np.nan)
        return self._with(CohortRows(rows.frame, loads, rows.trusted & is_new, merged.new_vintages), source)

    def of_sites(self, sites: Sequence[str]) -> Ledger:
        return dataclasses.replace(self, sites=tuple(sites), has_others=self.has_others or tuple(sites) != self.sites)

    def rows(self, after: int = -1) -> CohortRows | None:
        """What the updates after one of them add up to, if there are any."""
        batches = [batch for batch in self.batches if batch.last > after]
        if not batches:
            return None
        parts = [self._rows_in(batch.rows, after) for batch in batches]
        issued = [_frame(_table(batch.vintages), after) for batch in batches if batch.vintages]
        return dataclasses.replace(_newest_values(parts, self.keys), vintages=vintages.combined(issued))

    def tidied(self) -> Ledger:
        """As it is stored: without other sites, and with its small batches joined."""
        singles = [batch for batch in self.batches if batch.first == batch.last > 0]
        batches = list(self.batches)
        if len(singles) >= MOST_SINGLES:
            batches = [*batches[: -len(singles)], self._joined(singles)]
        if self.has_others:
            batches = [self._joined([batch]) for batch in batches]
        return dataclasses.replace(self, batches=tuple(batches), has_others=False)

    @property
    def files(self) -> list[StoredFile]:
        return [file for batch in self.batches for file in (batch.rows, batch.vintages) if file]

    def described(self) -> list[list[Any]]:
        return [[own.first, own.last, own.rows.name, own.vintages and own.vintages.name] for own in self.batches]

    def with_described(self, described: Sequence[Sequence[Any]], files: Mapping[str, StoredFile]) -> Ledger:
        batches = (Batch(first, last, files[rows], files.get(issued)) for first, last, rows, issued in described)
        return dataclasses.replace(self, batches=tuple(batches))

    def _with(self, rows: CohortRows, source: Source) -> Ledger:
        number = self.last + 1
        table = _numbered(rows.frame, number)
        columns = dict(zip(table.column_names, table.columns, strict=True))
        for site, load, trusted in zip(self.sites, rows.loads, rows.trusted, strict=True):
            columns[LOAD + site] = pa.array(load, from_pandas=True)
            if trusted.any():
                columns[TRUSTED + site] = pa.array(trusted)
        updates = [{"number": number, **dataclasses.asdict(source)}]
        issued = None if rows.vintages is None else _file("vintages", _numbered(rows.vintages, number), updates)
        batch = Batch(number, number, _file("rows", pa.table(columns), updates), issued)
        return dataclasses.replace(self, batches=(*self.batches, batch))

    def _joined(self, batches: Sequence[Batch]) -> Batch:
        tables = [self._own_table(batch.rows) for batch in batches]
        updates = [update for table in tables for update in json.loads(table.schema.metadata[UPDATES])]
        rows = _file("rows", pa.concat_tables(tables, promote_options="permissive"), updates)
        issued = [_table(batch.vintages) for batch in batches if batch.vintages]
        joined = _file("vintages", pa.concat_tables(issued, promote_options="permissive"), updates) if issued else None
        return Batch(batches[0].first, batches[-1].last, rows, joined)

    @functools.cached_property
    def _own_columns(self) -> set[str]:
        return {prefix + site for site in self.sites for prefix in (LOAD, TRUSTED)}

    def _own_table(self, file: StoredFile) -> pa.Table:
        stored = parquet.ParquetFile(pa.BufferReader(file.read()))
        names = stored.schema_arrow.names
        own = [name for name in names if name in self._own_columns or not name.startswith((LOAD, TRUSTED))]
        # A name with a dot would be taken for a path into a nested column.
        return stored.reader.read_all([names.index(name) for name in own] if self.has_others else None, False)

    def _rows_in(self, file: StoredFile, after: int) -> CohortRows:
        table = self._own_table(file)
        table = table.slice(int(np.searchsorted(table[UPDATE].to_numpy(), after, side="right")))
        columns = dict(zip(table.column_names, table.columns, strict=True))
        loads = np.array([columns.pop(LOAD + site).to_numpy() for site in self.sites])
        trusted = np.zeros(loads.shape, bool)
        for number, site in enumerate(self.sites):
            if TRUSTED + site in columns:
                trusted[number] = columns.pop(TRUSTED + site).fill_null(False).to_numpy()
        return CohortRows(_frame(pa.table(columns), after), loads, trusted)


def _newest_values(parts: Sequence[CohortRows], keys: Sequence[str]) -> CohortRows:
    """One row for each key, with the last value that each cell was given."""
    frame = pd.concat([part.frame for part in parts], ignore_index=True)
    loads, trusted = (np.hstack([getattr(part, name) for part in parts]) for name in ("loads", "trusted"))
    time = frame[keys[0]]
    if time.is_monotonic_increasing and time.is_unique:
        return CohortRows(frame, loads, trusted)
    groups = frame.groupby(list(keys), sort=True, dropna=False)
    places = groups.ngroup().to_numpy()
    rows = CohortRows.of(groups.last().copy().reset_index()[list(frame)], np.full((len(loads), groups.ngroups), np.nan))
    for site, load in enumerate(loads):
        given = np.flatnonzero(~np.isnan(load))[::-1]
        distinct, newest = np.unique(places[given], return_index=True)
        rows.loads[site, distinct] = load[given[newest]]
        rows.trusted[site, places[trusted[site]]] = True
    return rows


def _numbered(frame: pd.DataFrame, number: int) -> pa.Table:
    table = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)
    return table.append_column(UPDATE, pa.array(np.full(len(frame), number, np.int32)))


def _file(stem: str, table: pa.Table, updates: Sequence[Mapping[str, Any]]) -> StoredFile:
    times = [field.name for field in table.schema if pa.types.is_timestamp(field.type)]
    buffer = io.BytesIO()
    parquet.write_table(
        table.replace_schema_metadata({UPDATES: json.dumps(updates)}),
        buffer,
        compression="zstd",
        use_dictionary=[name for name in table.column_names if name not in times],
        column_encoding=dict.fromkeys(times, "DELTA_BINARY_PACKED"),
        write_statistics=False,
    )
    return StoredFile.of(stem, ".parquet", buffer.getvalue())


def _table(file: StoredFile) -> pa.Table:
    return parquet.ParquetFile(pa.BufferReader(file.read())).read(use_threads=False)


def _frame(table: pa.Table, after: int) -> pd.DataFrame:
    first = int(np.searchsorted(table[UPDATE].to_numpy(), after, side="right"))
    return table.slice(first).drop_columns(UPDATE).to_pandas(use_threads=False)
