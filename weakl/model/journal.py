"""The journal: the numbered list of what was done to a model. It says which batches and tunings count."""

from __future__ import annotations

import dataclasses
import itertools
import json
import posixpath
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import pandas as pd

from weakl.data.frames import as_sources, is_frame
from weakl.data.quality import stamps
from weakl.errors import InputError
from weakl.storage.location import as_paths
from weakl.storage.stored_files import StoredFile
from weakl.storage.uri import redact

UPDATE, UNDO, RETUNE, RUN = "update", "undo", "retune", "run"
FINAL = "final updates"
"""The kind of the one batch into which old updates are added up."""
_LISTED = ("number", "kind", "time", "files", "trust", "undoes", "changed", "sites")
SLACK = pd.Timedelta(days=7)
"""Entries become final up to so much later than they might, so that a ledger is not rewritten every day."""


@dataclass(frozen=True, kw_only=True)
class Entry:
    """One change of a model. An update names its `files`, and whether the user gave it with `trust`.

    An undo names the entry that it `undoes`. Either `changed` so many rows of so many `sites`.
    Its `id` tells it from an entry with the same number in another copy of the model.
    """

    number: int
    kind: str = UPDATE
    time: str | None = None
    files: Sequence[str] = ()
    trust: bool = False
    undoes: int | None = None
    changed: int = 0
    sites: int = 0
    id: str = field(default_factory=lambda: secrets.token_hex(8))

    @staticmethod
    def of_kind(number: int, kind: str) -> Entry:
        return Entry(number=number, kind=kind, time=_now())

    @staticmethod
    def of_update(number: int, data: object, join: Any, trust: bool) -> Entry:
        """The files are named without their folders, since a model may be copied anywhere."""
        paths = as_paths([own for own in (*as_sources(data), *as_sources(join)) if not is_frame(own)])
        files = [posixpath.basename(redact(path)) for path in paths]
        return Entry(number=number, time=_now(), files=files, trust=trust)

    def with_counts(self, by_site: Sequence[int]) -> Entry:
        """With how many rows it changed of each site."""
        return dataclasses.replace(self, changed=int(sum(by_site)), sites=sum(map(bool, by_site)))


@dataclass(frozen=True)
class Journal:
    """The `entries`, oldest first. Number 0 is the first run, which needs none and is never listed.

    Those up to the number `final_until` are older than the job keeps its history for, and can no longer be undone.
    """

    entries: tuple[Entry, ...] = ()
    final_until: int = 0

    @staticmethod
    def of(described: Sequence[Mapping[str, Any]], final_until: int) -> Journal:
        return Journal(tuple(Entry(**entry) for entry in described), final_until)

    def file(self) -> StoredFile:
        return StoredFile.of("journal", ".json", json.dumps([vars(entry) for entry in self.entries]).encode())

    @property
    def last(self) -> int:
        return self.entries[-1].number if self.entries else 0

    def with_entry(self, entry: Entry) -> Journal:
        return Journal((*self.entries, entry), self.final_until)

    @property
    def undone_by(self) -> dict[int, int]:
        """For each entry that is taken out, the undo that did it."""
        found: dict[int, int] = {}
        for entry in reversed(self.entries):
            if entry.undoes is not None and entry.number not in found:
                found[entry.undoes] = entry.number
        return found

    @property
    def undone(self) -> frozenset[int]:
        """The updates and retunes that are taken out."""
        undone = self.undone_by
        return frozenset(entry.number for entry in self.entries if entry.number in undone and entry.kind != UNDO)

    def entry(self, number: int) -> Entry | None:
        return next((entry for entry in self.entries if entry.number == number > 0), None)

    def lacks(self, other: Journal) -> list[int]:
        """The numbers of another's entries that are not in this one."""
        ours = {entry.id for entry in self.entries}
        return [entry.number for entry in other.entries if entry.id not in ours]

    def due_to_be_final(self, age: pd.Timedelta | None) -> int | None:
        """The last of the entries of this age, unless it is too soon to go through the ledger for them."""
        if age is None:
            return None
        now, waiting = pd.Timestamp(_now()), [entry for entry in self.entries if entry.number > self.final_until]
        old = list(itertools.takewhile(lambda entry: now - pd.Timestamp(entry.time) > age, waiting))
        # What a younger undo has taken out must be able to come back.
        for entry in reversed(waiting):
            if entry.undoes is not None and old and entry.number > old[-1].number:
                old = [other for other in old if other.number < entry.undoes]
        return old[-1].number if old and now - pd.Timestamp(old[0].time) > age + SLACK else None

    def undo_of(self, number: int | None) -> Entry:
        """The entry that would take one out, by default the last."""
        if not self.last:
            raise InputError("the model has had no update, so there is nothing to undo.")
        number = self.last if number is None else number
        if (target := self.entry(number)) is None:
            raise InputError(f"there is no update {number}. `weakl history` lists them; the last is {self.last}.")
        if target.kind == RUN:
            raise InputError(
                f"{number} is a run, which cannot be undone. Give `update` the right rows, or another number."
            )
        if number <= self.final_until:
            raise InputError(f"{number} is older than [history] keeps, and is final. Give `update` the right rows.")
        if undo := self.undone_by.get(number):
            raise InputError(f"{number} is undone already, by {undo}. To have it back, undo {undo}.")
        entry = Entry(number=self.last + 1, kind=UNDO, time=_now(), undoes=number)
        if self.with_entry(entry).undone == self.undone:
            raise InputError(f"undoing {number} would change nothing, since a later undo does the same. Undo that one.")
        return entry

    def described(self) -> list[dict[str, Any]]:
        """As `history` lists it."""
        undone = self.undone_by
        return [
            {name: getattr(entry, name) for name in _LISTED}
            | {
                "files": list(entry.files),
                "is_final": entry.number <= self.final_until,
                "undone_by": undone.get(entry.number),
            }
            for entry in self.entries
            if entry.number
        ]

    def table(self) -> pd.DataFrame:
        table = pd.DataFrame(self.described(), columns=[*_LISTED, "is_final", "undone_by"])
        table = table.astype({"undoes": "Int64", "undone_by": "Int64"})
        return table.assign(time=pd.to_datetime(table["time"], utc=True))


def _now() -> str:
    return datetime.fromtimestamp(stamps.now() // 10**6, UTC).isoformat(timespec="seconds")
