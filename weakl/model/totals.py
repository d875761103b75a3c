"""A fleet's totals as they are stored: the sums of their settled rows, and the chain's state after those."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from weakl.chain.history import Checkpoint
from weakl.chain.spec import ModelSpec
from weakl.chain.stored import STATE_VERSION, read_state, state_file
from weakl.chain.sums import Sums, Total
from weakl.chain.totals import TotalsReplay, TotalsState, totals_spec
from weakl.data import clock
from weakl.data.carry import HistoryNeededError
from weakl.fitting.inputs import layout_on
from weakl.fitting.periods import period_spans
from weakl.fitting.site_job import Content, SiteJob
from weakl.storage.stored_files import StoredFile


@dataclass(frozen=True)
class TotalsClock:
    """The totals' settings, and the zone of the sites that issue first."""

    spec: ModelSpec
    zone: str | None

    @staticmethod
    def of(content: Content, step: str, zones: Iterable[str | None]) -> TotalsClock:
        model = SiteJob(content).model
        start = pd.Timestamp(model.job.periods.test[0], tz="UTC")
        zone = max(sorted(filter(None, zones)), key=lambda name: start.tz_convert(name).utcoffset(), default=None)
        layout = layout_on(dataclasses.replace(model.layout, timezone=None), step, zone and start.tz_convert(zone).tz)
        spans = period_spans(model.job, zone)
        return TotalsClock(totals_spec(layout, model.tables, spans["validation"][0], spans["test"][0]), zone)


@dataclass(frozen=True)
class StoredTotals:
    """The model is settled before the tick `since`. The files of `sums` add up to those of all rows before it."""

    since: int = clock.BEGINNING
    zone: str | None = None
    totals: tuple[Total, ...] = ()
    state: StoredFile | None = None
    sums: tuple[StoredFile, ...] = ()

    def replayed(self, timing: TotalsClock, sums: Sums, issue: Sums, moment: int | None) -> TotalsReplay:
        """With the `sums` of the later rows, and of any change to the settled ones."""
        return self._replayed(timing, sums, issue, moment, None)[1]

    def settled(self, timing: TotalsClock, sums: Sums, since: int) -> tuple[StoredTotals, TotalsReplay]:
        """With the rows before a tick settled."""
        state, found, checkpoint = self._replayed(timing, sums, None, None, since)
        state = state.after(found, checkpoint)
        assert state.rows is not None
        file = state_file("totals", {"history": state.history, "rows": state.rows})
        added = StoredFile.of("sums", ".arrow", sums[sums.ticks < checkpoint.since].to_bytes())
        return StoredTotals(checkpoint.since, timing.zone, state.totals, file, (*self.sums, added)), found

    def _replayed(
        self, timing: TotalsClock, sums: Sums, issue: Sums | None, moment: int | None, since: int | None
    ) -> tuple[TotalsState, TotalsReplay, Checkpoint]:
        def attempt(state: TotalsState, sums: Sums) -> tuple[TotalsState, TotalsReplay, Checkpoint]:
            checkpoint = state.history.checkpoint
            if since is not None:
                first = int((sums.ticks if state.rows is None else state.rows.ticks).min(initial=since))
                checkpoint = checkpoint.moved(timing.spec, since, first, recut=False)
                if checkpoint.has_outgrown_its_window:
                    raise HistoryNeededError
            found = state.replayed(timing.spec, timing.zone, sums, issue, moment, None if since is None else checkpoint)
            return state, found, checkpoint

        earliest = min(part.ticks.min(initial=clock.FOREVER) for part in (sums, issue or Sums()))
        if self.state and earliest >= self.since and timing.zone == self.zone:
            with contextlib.suppress(HistoryNeededError):
                return attempt(TotalsState(self.totals, **read_state(self.state, timing.spec)), sums)
        every = Sums.added([*(Sums.from_bytes(file.read()) for file in self.sums), sums])
        totals = sorted({*every.by_total, *(issue or Sums()).by_total}, key=lambda total: total.rank)
        return attempt(TotalsState.blank(totals), every)

    @property
    def files(self) -> list[StoredFile]:
        return [*self.sums, *filter(None, [self.state])]

    def described(self, put: Callable[[StoredFile], str]) -> dict[str, Any]:
        files = {"state": self.state and put(self.state), "sums": [put(file) for file in self.sums]}
        return {"since": int(self.since), "zone": self.zone, "totals": self.totals, "version": STATE_VERSION, **files}

    @staticmethod
    def from_described(described: Mapping[str, Any], get: Callable[[str], StoredFile]) -> StoredTotals:
        if described["version"] is None:
            return StoredTotals()
        # The sums outlive a step's state, which is worked out from them again.
        state = described["state"] if described["version"] == STATE_VERSION else None
        totals = tuple(Total(*total) for total in described["totals"])
        sums = tuple(map(get, described["sums"]))
        return StoredTotals(described["since"], described["zone"], totals, state and get(state), sums)
