"""Rows that the door has held. They stay in the model and count for nothing, until an update lets them in."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.cohort_rows import CohortRows
from weakl.data.fleet.cohorts import NamedRows
from weakl.data.register import RegisterRule
from weakl.model.journal import Entry
from weakl.model.ledger import Batch, Ledger
from weakl.storage.run_folder import fingerprint
from weakl.storage.stored_files import StoredFile

STRAY, FUTURE, LEAP, OVERWRITE, NAME = (
    "stray stamps",
    "in the future",
    "a leap in time",
    "another history",
    "a near name",
)
TOO_LARGE, A_SUM = "far too large", "a sum of sites"
EARLY_WEATHER, WILD_WEATHER = "weather from the future", "wild weather"
"""Why rows are held."""
CLOSED_ENTRIES = 28
"""Rows that no longer wait are kept for so many entries, in case the one that closed them is undone."""


@dataclass(frozen=True, kw_only=True)
class Held:
    """What the update `number` held of some `sites`, for a `reason`: `counts` rows each, from `first` to `last`.

    Its `files` are as a ledger's, with these `keys`, `step` and `register`. The same rows have the same `key`.
    `closed` has, by site, the update that let them in or replaced them.
    """

    number: int
    reason: str
    sites: Sequence[str]
    counts: Sequence[int]
    first: str
    last: str
    key: str
    keys: Sequence[str]
    step: str
    register: RegisterRule | None
    files: Sequence[StoredFile]
    closed: Mapping[str, int] = field(default_factory=dict)

    @staticmethod
    def of(part: NamedRows, reason: str, series_columns: Sequence[str], step: str, entry: Entry) -> Held:
        rows = part.rows
        ledger = Ledger.of(part.names, rows, series_columns, entry)
        table = rows.frame if len(rows) or rows.vintages is None else rows.vintages
        hashes = (pd.util.hash_pandas_object(own) for own in (table, pd.Series(rows.loads.ravel())))
        return Held(
            number=entry.number,
            reason=reason,
            sites=part.names,
            counts=held_counts(rows).tolist(),
            first=table.iloc[:, 0].min().isoformat(),
            last=table.iloc[:, 0].max().isoformat(),
            key=fingerprint(reason, part.names, [int(own.sum()) for own in hashes]),
            keys=ledger.keys,
            step=step,
            register=ledger.register,
            files=[dataclasses.replace(file, stem="held") for file in ledger.batches[0].files],
        )

    @property
    def end(self) -> int:
        """The tick of its last row."""
        return int(clock.ticks(pd.DatetimeIndex([self.last]))[0])

    def rows(self, sites: Sequence[str]) -> CohortRows:
        batch = Batch(self.number, self.number, self.files[0], next(iter(self.files[1:]), None))
        rows = Ledger(tuple(sites), tuple(self.keys), (batch,), has_others=True, register=self.register).rows()
        assert rows is not None
        return rows

    def waiting(self, undone: Collection[int]) -> list[str]:
        """The sites whose rows still wait, while these updates are undone."""
        if self.number in undone:
            return []
        return [site for site in self.sites if site not in self.closed or self.closed[site] in undone]

    def listed(self, undone: Collection[int]) -> dict[str, Any]:
        """What still waits, as `history` and `update` give it."""
        waiting = set(self.waiting(undone))
        count = sum(count for site, count in zip(self.sites, self.counts, strict=True) if site in waiting)
        found = {"number": self.number, "reason": self.reason, "rows": count, "sites": sorted(waiting - {""})}
        return found | {"first": self.first, "last": self.last}

    def in_memory(self) -> Held:
        return dataclasses.replace(self, files=[file.in_memory() for file in self.files])

    def described(self, put: Callable[[StoredFile], str]) -> dict[str, Any]:
        return vars(self) | {"register": self.register and vars(self.register), "files": list(map(put, self.files))}

    @staticmethod
    def from_described(described: Mapping[str, Any], get: Callable[[str], StoredFile]) -> Held:
        register = described["register"] and RegisterRule(**described["register"])
        return Held(**{**described, "register": register, "files": list(map(get, described["files"]))})


@dataclass(frozen=True)
class Waiting:
    """Some `held` rows, offered to a task. `names` has, by today's name, the name that a site had then.

    They are let in if they are `trusted`. Later rows let them in only if they `may_be_borne_out`.
    """

    held: Held
    names: Mapping[str, str]
    trusted: bool = False
    may_be_borne_out: bool = True

    def of_sites(self, sites: Collection[str]) -> Waiting:
        return dataclasses.replace(self, names={site: self.names[site] for site in sites if site in self.names})

    def part(self) -> NamedRows:
        return NamedRows(list(self.names), self.held.rows(list(self.names.values())))

    def keys(self, sites: Collection[str]) -> list[tuple[str, str]]:
        """What closes the rows of some of its sites."""
        return [(self.held.key, self.names[site]) for site in sites]


def held_counts(rows: CohortRows) -> np.ndarray:
    """By site, its readings among some held rows or, if they have none, the rows and the vintages."""
    if rows.is_read.any():
        return rows.is_read.sum(axis=1)
    return np.full(len(rows.loads), len(rows) + (0 if rows.vintages is None else len(rows.vintages)))


def after_update(
    old: Sequence[Held], new: Sequence[Held], closed: Collection[tuple[str, str]], number: int, undone: Collection[int]
) -> list[Held]:
    """All held rows after the update `number`. Rows that wait already are not held a second time."""
    waiting = {own.key for own in old if len(own.waiting(undone)) == len(own.sites)}
    again, kept = waiting.intersection(own.key for own in new), []
    for own in old:
        now = {site: number for site in own.waiting(undone) if (own.key, site) in closed and own.key not in again}
        own = dataclasses.replace(own, closed={**own.closed, **now}) if now else own
        if own.waiting(undone) or max([own.number, *own.closed.values()]) > number - CLOSED_ENTRIES:
            kept.append(own)
    return [*kept, *(own for own in new if own.key not in again)]
