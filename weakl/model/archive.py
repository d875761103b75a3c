"""The forecasts that a model has issued, kept as they were sent: one Parquet file for each issue and table."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import pandas as pd

from weakl.data import clock
from weakl.data.availability import length
from weakl.data.quality import stamps
from weakl.data.text import from_parquet
from weakl.errors import StoreError, warn
from weakl.reading.fleet.settings import SITE
from weakl.storage.commits import ARCHIVE, INDEX, LEDGER
from weakl.storage.location import Location
from weakl.storage.tables import compact_parquet

FORECASTS, TOTALS, DAYS, WEATHER = KINDS = "forecasts", "totals", "days", "weather"
_NAME = re.compile(r"(\d{8}T\d{6})-sent-(\d{8}T\d{12})-([0-9a-f]{12})(-late)?\.parquet")
_ISSUED, _SENT = "%Y%m%dT%H%M%S", "%Y%m%dT%H%M%S%f"


@dataclass(frozen=True, order=True)
class Sent:
    """One file: the tick at which its forecasts were `issued`, and that of the machine's clock when they were `sent`.

    It `is_late` if the model then had a day or more of actuals from after the issue.
    """

    issued: int
    sent: int
    checksum: str
    is_late: bool

    @staticmethod
    def of_name(name: str) -> Sent | None:
        if not (match := _NAME.fullmatch(name)):
            return None
        # Every morning lists years of these, for which pandas is too slow.
        times = map(datetime.fromisoformat, (match[1], f"{match[2][:-6]}.{match[2][-6:]}"))
        issued, sent = ((time - datetime(1970, 1, 1)) // timedelta(microseconds=1) for time in times)
        return Sent(issued, sent, match[3], bool(match[4]))

    @property
    def name(self) -> str:
        issued, sent = (pd.Timestamp(tick, unit="us") for tick in (self.issued, self.sent))
        return f"{issued:{_ISSUED}}-sent-{sent:{_SENT}}-{self.checksum}{'-late' * self.is_late}.parquet"


class Archive:
    """That of the model in a folder."""

    def __init__(self, model: Location) -> None:
        self._model, self.folder = model, model / ARCHIVE

    def keep(self, tables: Mapping[str, pd.DataFrame], issued: int, known_until: int, keep: str | None) -> None:
        """Store the tables of one issue, whose actuals ended at a tick. A failure never costs the forecast."""
        try:
            if not (self._model / INDEX).is_file() and not (self._model / LEDGER).names():
                raise FileNotFoundError(0, "the model is no longer there")
            for kind, table in tables.items():
                if len(table):
                    self._write(kind, table, issued, known_until - issued >= clock.TICKS_PER_DAY, keep)
        except OSError as error:
            warn(
                f"This forecast is not archived, since {self.folder} cannot be written ({error.strerror}). "
                "Make it writable, or give --no-archive."
            )
        except StoreError:
            warn(f"This forecast is not archived, since {self.folder} is out of reach.")

    def copy_to(self, other: Archive) -> None:
        for kind in KINDS:
            for file in set(self.files(kind)) - set(other.files(kind)):
                with contextlib.suppress(FileNotFoundError):  # It has just grown too old.
                    (other.folder / kind / file.name).write((self.folder / kind / file.name).read())

    def move_to(self, other: Archive, sites: Collection[str] | None) -> None:
        """Move the issues away. If only some `sites` are named, the rows of the others stay here too."""
        self.copy_to(other)
        for kind in KINDS if sites is None else (FORECASTS, DAYS):
            for file in self.files(kind):
                table = None if sites is None else self._read(kind, file, [SITE])
                if table is not None and not (is_moved := table[SITE].isin(sites)).all():
                    if not is_moved.any():
                        continue
                    content = compact_parquet(table[~is_moved])
                    (self.folder / kind / replace(file, checksum=_checksum(content)).name).write(content)
                (self.folder / kind / file.name).delete()

    def _write(self, kind: str, table: pd.DataFrame, issued: int, is_late: bool, keep: str | None) -> None:
        content, present = compact_parquet(table), self.files(kind)
        same_issue = [file for file in present if file.issued == issued]
        sent = max([stamps.now(), *(file.sent + 1 for file in same_issue)])
        own = Sent(issued, sent, _checksum(content), is_late)
        if not same_issue or same_issue[-1].checksum != own.checksum:
            (self.folder / kind / own.name).write(content)
        if keep:
            # A mistyped date must not empty the archive, so an issue that is ahead of the clock does not count.
            oldest = min(issued, stamps.now()) - length(keep)
            for file in (file for file in present if file.issued < oldest):
                (self.folder / kind / file.name).delete()

    def files(self, kind: str) -> list[Sent]:
        """In the order of their issues, and then of their sending."""
        return sorted(filter(None, map(Sent.of_name, (self.folder / kind).names())))

    def issues(self, kind: str, keys: Sequence[str], since: int) -> Iterator[tuple[int, pd.DataFrame]]:
        """The tick and the rows of each issue from a tick on. `keys` tell its rows apart.

        Of a row that was sent more than once, the last counts. One that was sent late never replaces another.
        """
        files = [file for file in self.files(kind) if file.issued >= since]
        for issued, versions in itertools.groupby(files, lambda file: file.issued):
            ranked = sorted(versions, key=lambda file: (file.is_late, file.sent if file.is_late else -file.sent))
            if tables := [table for file in ranked if (table := self._read(kind, file, keys)) is not None]:
                yield issued, tables[0] if len(tables) == 1 else pd.concat(tables).drop_duplicates(list(keys))

    def _read(self, kind: str, file: Sent, keys: Sequence[str]) -> pd.DataFrame | None:
        place = self.folder / kind / file.name
        try:
            content = place.read()
        except FileNotFoundError:  # It has just grown too old.
            return None
        if _checksum(content) != file.checksum:
            warn(f"{place} fails its checksum, so it is left out. Restore it from a copy, or delete it.")
            return None
        table = from_parquet(content)
        if not set(keys) <= set(table):
            warn(f"{self.folder} has forecasts of another kind of model, which are left out. Move them away.")
            return None
        return table


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def issue_tick(forecasts: pd.DataFrame, known_until: int, is_dated: bool) -> int:
    """Forecasts without an issue count from the end of their actuals or, for a time that the user gave, their start."""
    if "issued" in forecasts:
        return int(clock.ticks(pd.DatetimeIndex(forecasts["issued"])).max())
    first = int(clock.ticks(pd.DatetimeIndex(forecasts["time"])).min())
    return min(known_until, first) if is_dated else known_until
