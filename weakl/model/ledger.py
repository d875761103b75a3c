"""The rows that a model was given, as numbered and immutable batches in Parquet. A later value replaces an earlier."""

from __future__ import annotations

import dataclasses
import functools
import io
import itertools
import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from weakl.data import clock, vintages
from weakl.data.cohort_rows import CohortRows, MergedRows
from weakl.data.register import Register, RegisterRule
from weakl.data.text import from_arrow
from weakl.model import journal
from weakl.model.journal import Entry
from weakl.storage.stored_files import StoredFile

UPDATE = "weakl_update"
"""The column that numbers each row's update."""
OF_A_SITE = LOAD, TRUSTED, READING = "weakl_load:", "weakl_trusted:", "weakl_reading:"
"""The prefixes of a site's columns."""
UPDATES = b"weakl_updates"
"""The key of a file's metadata under which its updates are described."""
MOST_SINGLES = 28
"""So many batches of one update each are joined into one."""
MOST_COPIES = 8
"""A row that so many updates in a row have covered is not stored again, unless it changes."""
RUN = Entry(number=0, kind=journal.RUN)


@dataclass(frozen=True)
class Batch:
    """The rows that the updates `first` to `last` gave. Number 0 is the run."""

    first: int
    last: int
    rows: StoredFile
    vintages: StoredFile | None

    @property
    def files(self) -> list[StoredFile]:
        return [self.rows, *filter(None, [self.vintages])]

    def restored(self) -> Batch:
        return Batch(self.first, self.last, self.rows.restored(), self.vintages and self.vintages.restored())


@dataclass(frozen=True)
class Contents:
    """All that some batches hold, undone or not. Both tables have the column `UPDATE`, and `updates` describe those."""

    rows: pd.DataFrame
    vintages: pd.DataFrame | None
    updates: Sequence[Mapping[str, Any]]


@dataclass(frozen=True)
class Ledger:
    """The batches of some `sites`. `keys` are the time and the columns that tell rows of one instant apart.

    The updates that are `undone` stay in their batches, and are not read. Nor are other `columns`, or rows
    before the tick `first_row`. The `lost` batches could not be read, and count again if their files come back.
    `spans` are the first and last ticks of the latest updates. With `has_others`, its files hold other sites too.
    With a `register`, it has the meters' readings too, which give the loads between two batches.
    """

    sites: tuple[str, ...]
    keys: tuple[str, ...]
    batches: tuple[Batch, ...] = ()
    undone: frozenset[int] = frozenset()
    columns: tuple[str, ...] | None = None
    first_row: int = clock.BEGINNING
    lost: tuple[Batch, ...] = ()
    spans: tuple[tuple[int, int], ...] = ()
    has_others: bool = False
    register: RegisterRule | None = None

    @staticmethod
    def of(sites: Sequence[str], rows: CohortRows, series_columns: Sequence[str], entry: Entry = RUN) -> Ledger:
        return Ledger(tuple(sites), (rows.time, *series_columns))._with(rows, entry)

    @property
    def last(self) -> int:
        """The number of the newest update that it can read."""
        return self.batches[-1].last if self.batches else -1

    @property
    def lost_numbers(self) -> list[int]:
        """Of the updates that its lost batches may have."""
        return [number for batch in self.lost for number in range(batch.first, batch.last + 1)]

    def numbers(self) -> list[int]:
        """Of all its updates, in order."""
        return [number for batch in self.batches for number in _numbers_in(batch)]

    def with_update(self, new: CohortRows, merged: MergedRows, entry: Entry) -> Ledger:
        """With one more batch. It has the rows that changed nothing too: they count if an earlier update is undone."""
        known = merged.rows[merged.positions].frame
        given = new.frame.reindex(columns=known.columns).notna().to_numpy()
        rows = CohortRows(known.where(given), new.loads, new.trusted, register=new.register)
        rows = rows[merged.changed.any(axis=0) | ~self._is_covered(new.ticks)]
        ticks = new.ticks
        if new.vintages is not None and merged.rows.vintages is not None and len(new.vintages):
            times = clock.ticks(pd.DatetimeIndex(new.vintages.iloc[:, 0]))
            parts = [merged.rows.vintages[:0], new.vintages[~self._is_covered(times)], merged.new_vintages]
            rows = dataclasses.replace(rows, vintages=vintages.combined(part for part in parts if part is not None))
            ticks = np.append(ticks, times)
        spans = (*self.spans, (int(ticks.min()), int(ticks.max())))[-MOST_COPIES:]
        return dataclasses.replace(self._with(rows, entry), spans=spans)

    def _is_covered(self, ticks: np.ndarray) -> np.ndarray:
        """Where enough copies are stored. Without this, a file that has the whole history would be kept every day."""
        if len(self.spans) < MOST_COPIES:
            return np.zeros(len(ticks), bool)
        firsts, lasts = zip(*self.spans, strict=True)
        return (ticks >= max(firsts)) & (ticks <= min(lasts))

    def of_sites(self, sites: Sequence[str]) -> Ledger:
        return dataclasses.replace(self, sites=tuple(sites), has_others=self.has_others or tuple(sites) != self.sites)

    def rows(self, after: int = -1) -> CohortRows | None:
        """What the updates after one of them add up to, if there are any."""
        batches = [batch for batch in self.batches if batch.last > after]
        if not batches:
            return None
        parts = [self._rows_in(self._counted(self._own_table(batch.rows), after)) for batch in batches]
        issued = [_frame(self._counted(_table(batch.vintages), after)) for batch in batches if batch.vintages]
        rows = dataclasses.replace(_newest_values(parts, self.keys), vintages=vintages.combined(issued))
        rows = rows if self.first_row == clock.BEGINNING else rows.since(self.first_row)
        return rows if self.columns is None else rows.with_columns(self.columns)

    def contents(self, names: Sequence[str] | None = None) -> Contents:
        """To be rewritten. Its sites go by these `names`, or by their own. A trusted load has a 1, and others NaN."""
        pairs = list(zip(self.sites, names or self.sites, strict=True))
        columns = {prefix + site: prefix + name for site, name in pairs for prefix in OF_A_SITE}
        tables = [self._own_table(batch.rows) for batch in self.batches]
        rows = pd.concat([from_arrow(table) for table in tables], ignore_index=True)
        marks = {name: np.where(rows[name].eq(True), 1.0, np.nan) for name in rows if name.startswith(TRUSTED)}
        issued = [from_arrow(_table(batch.vintages)) for batch in self.batches if batch.vintages]
        return Contents(
            rows.assign(**marks).rename(columns=columns),
            pd.concat(issued, ignore_index=True) if issued else None,
            _updates_in(tables),
        )

    def with_contents(self, contents: Contents, names: Sequence[str]) -> Ledger:
        """The ledger of the sites with these `names`: one batch for the run, and one for all updates."""
        rows, issued = contents.rows, contents.vintages
        rows = rows.assign(**{name: rows[name].notna() for name in rows if name.startswith(TRUSTED)})
        described = {update["number"]: update for update in contents.updates}
        batches = []
        for numbers in filter(None, [described.keys() & {0}, described.keys() - {0}]):
            updates = [described[number] for number in sorted(numbers)]
            parts = [
                None if frame is None else _file(stem, _of_updates(frame, numbers), updates)
                for stem, frame in (("rows", rows), ("vintages", issued))
            ]
            assert parts[0]
            batches.append(Batch(min(numbers), max(numbers), parts[0], parts[1]))
        return dataclasses.replace(self, sites=tuple(names), batches=tuple(batches), has_others=False)

    def _counted(self, table: pa.Table, after: int) -> pa.Table:
        """The rows of the later updates that are not undone."""
        numbers = table[UPDATE].to_numpy()
        is_counted = (numbers > after) & ~np.isin(numbers, list(self.undone))
        return table if is_counted.all() else table.filter(is_counted)

    def tidied(self) -> Ledger:
        """As it is stored: without other sites, and with its small batches joined."""
        singles = list(itertools.takewhile(lambda own: own.first == own.last > 0, reversed(self.batches)))[::-1]
        batches = list(self.batches)
        if len(singles) >= MOST_SINGLES:
            batches = [*batches[: -len(singles)], self._joined(singles)]
        if self.has_others:
            batches = [self._joined([batch]) for batch in batches]
        return dataclasses.replace(self, batches=tuple(batches), has_others=False)

    def _with(self, rows: CohortRows, entry: Entry) -> Ledger:
        number = entry.number
        assert number > self.last, "batches are read in their order"
        table = _numbered(rows.frame, number)
        columns = dict(zip(table.column_names, table.columns, strict=True))
        for site, load, trusted in zip(self.sites, rows.loads, rows.trusted, strict=True):
            columns[LOAD + site] = pa.array(load, from_pandas=True)
            if trusted.any():
                columns[TRUSTED + site] = pa.array(trusted)
        for site, readings in zip(self.sites, rows.readings, strict=True) if rows.register else ():
            columns[READING + site] = pa.array(readings, from_pandas=True)
        updates = [described_update(entry)]
        issued = None if rows.vintages is None else _file("vintages", _numbered(rows.vintages, number), updates)
        batch = Batch(number, number, _file("rows", pa.table(columns), updates), issued)
        rule = rows.register.rule if rows.register else self.register
        return dataclasses.replace(self, batches=(*self.batches, batch), register=rule)

    def _joined(self, batches: Sequence[Batch]) -> Batch:
        tables = [self._own_table(batch.rows) for batch in batches]
        updates = _updates_in(tables)
        rows = _file("rows", pa.concat_tables(tables, promote_options="permissive"), updates)
        issued = [_table(batch.vintages) for batch in batches if batch.vintages]
        joined = _file("vintages", pa.concat_tables(issued, promote_options="permissive"), updates) if issued else None
        return Batch(batches[0].first, batches[-1].last, rows, joined)

    @functools.cached_property
    def _own_columns(self) -> set[str]:
        return {prefix + site for site in self.sites for prefix in OF_A_SITE}

    def _own_table(self, file: StoredFile) -> pa.Table:
        stored = parquet.ParquetFile(pa.BufferReader(file.read()))
        names = stored.schema_arrow.names
        own = [name for name in names if name in self._own_columns or not name.startswith(OF_A_SITE)]
        # A name with a dot would be taken for a path into a nested column.
        return stored.reader.read_all([names.index(name) for name in own] if self.has_others else None, False)

    def _rows_in(self, table: pa.Table) -> CohortRows:
        columns = dict(zip(table.column_names, table.columns, strict=True))
        loads = np.array([columns.pop(LOAD + site).to_numpy() for site in self.sites])
        trusted = np.zeros(loads.shape, bool)
        for number, site in enumerate(self.sites):
            if TRUSTED + site in columns:
                trusted[number] = columns.pop(TRUSTED + site).fill_null(False).to_numpy()
        stored = [columns.pop(READING + site, None) for site in self.sites]
        register = None
        if self.register:
            readings = [np.full(len(table), np.nan) if own is None else own.to_numpy() for own in stored]
            register = Register(self.register, np.array(readings))
        return CohortRows(_frame(pa.table(columns)), loads, trusted, register=register)


def _newest_values(parts: Sequence[CohortRows], keys: Sequence[str]) -> CohortRows:
    """One row for each key, with the last value that each cell was given."""
    frame = pd.concat([part.frame for part in parts], ignore_index=True)
    loads, trusted = (np.hstack([getattr(part, name) for part in parts]) for name in ("loads", "trusted"))
    register = parts[0].register and parts[0].register.with_readings(np.hstack([part.readings for part in parts]))
    time, rows = frame[keys[0]], CohortRows(frame, loads, trusted)
    if not (time.is_monotonic_increasing and time.is_unique):
        groups = frame.groupby(list(keys), sort=True, dropna=False)
        places = groups.ngroup().to_numpy()
        rows = CohortRows.of(groups.last().copy().reset_index()[list(frame)], _last_given(loads, places))
        for site, own in enumerate(trusted):
            rows.trusted[site, places[own]] = True
        register = register and register.with_readings(_last_given(register.readings, places))
    return rows.with_register(register) if register else rows


def _last_given(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(sites, places): for each site, the last of the values that went to each place."""
    found = np.full((len(values), places.max() + 1), np.nan)
    for site, own in enumerate(values):
        given = np.flatnonzero(~np.isnan(own))[::-1]
        distinct, newest = np.unique(places[given], return_index=True)
        found[site, distinct] = own[given[newest]]
    return found


def described_update(entry: Entry) -> dict[str, Any]:
    """What a batch's file says of it."""
    return {name: getattr(entry, name) for name in ("number", "kind", "time", "files", "trust")}


def _updates_in(tables: Sequence[pa.Table]) -> list[dict[str, Any]]:
    return [update for table in tables for update in json.loads(table.schema.metadata[UPDATES])]


def _of_updates(frame: pd.DataFrame, numbers: Collection[int]) -> pa.Table:
    """In the order of the updates, in which they are read."""
    own = frame[frame[UPDATE].isin(numbers)].sort_values(UPDATE, kind="stable").astype({UPDATE: np.int32})
    return pa.Table.from_pandas(own, preserve_index=False, nthreads=1)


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


def _frame(table: pa.Table) -> pd.DataFrame:
    return from_arrow(table.drop_columns(UPDATE))


def _numbers_in(batch: Batch) -> list[int]:
    if batch.first == batch.last:
        return [batch.first]
    return numbers_in(batch.rows)


def numbers_in(file: StoredFile) -> list[int]:
    """The updates that a file of rows or of vintages says it has."""
    return [update["number"] for update in described_in(file)]


def described_in(file: StoredFile) -> list[dict[str, Any]]:
    """Each of its updates, as `described_update` gave it."""
    return json.loads(parquet.read_schema(pa.BufferReader(file.read())).metadata[UPDATES])


def sites_in(file: StoredFile) -> tuple[str, ...]:
    names = parquet.read_schema(pa.BufferReader(file.read())).names
    return tuple(name.removeprefix(LOAD) for name in names if name.startswith(LOAD))
