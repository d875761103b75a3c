"""The model of a cohort's sites from one morning to the next. A forecaster's is a cohort of one."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from weakl.chain.history import Checkpoint, History, has_any_fit_due
from weakl.chain.replay import Replay
from weakl.chain.sequence import run_chain
from weakl.chain.spec import ModelSpec
from weakl.chain.timeline import Timeline
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.carry import Carry, HistoryNeededError
from weakl.data.cohort_rows import CohortRows, MergedRows, merged
from weakl.data.layout import Layout
from weakl.data.quality.stamps import newest_actual
from weakl.fitting.site_job import Content
from weakl.job.service_tables import ServiceTables
from weakl.service.journal import Entry
from weakl.service.ledger import Ledger
from weakl.service.new_rows import Reading
from weakl.storage.model_file import StoredFile


class DeepHistory(NamedTuple):
    """What a usual morning does not open: the trace from before the recent rows, and what no revision can change."""

    older: History
    origin: History


@dataclass(frozen=True)
class Deep:
    """A handle on a `DeepHistory`, which is opened only when it is needed. `file` holds it, if it is unchanged."""

    opened: Callable[[], DeepHistory]
    file: StoredFile | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A model may be sent to another process, as joblib does."""
        return Deep, (functools.partial(DeepHistory, *self.opened()),)


@dataclass(frozen=True)
class KeptTuning:
    """A model's settings as the entry `number` chose them, in two files that have these `sites`.

    `rank` is that of its block in a fleet.
    """

    number: int
    rank: int
    sites: tuple[str | None, ...]
    settings: StoredFile
    origin: StoredFile


class _Attempt(NamedTuple):
    history: History
    rows: CohortRows
    are_recent: bool = False
    older: History | None = None


@dataclass(frozen=True, kw_only=True)
class CohortModel:
    """The `ledger` has all rows, and `recent` those that a usual morning reads. `history` is the settled replay.

    By site, `last` is the tick of its last actual, and `newest` that of the newest one with a neighbour.
    `state` holds the history and the recent rows as of the ledger's update `stated`, if they are stored as they are.
    A fallback was last `tried` for a fitted model when its newest actual had that tick. It got one in the update
    `fitted_at`. `backtest_mae` is (sites, 1 + days ahead): over all leads, and then on each day.
    A model that was tuned again has all its `tunings`, and goes by that of the entry `tuned_by`.
    Only one that is stored alone has a `journal`, a `job` and its `service` tables: a fleet has those for all blocks.
    """

    reading: Reading
    spec: ModelSpec
    ledger: Ledger
    recent: CohortRows
    history: History
    last: np.ndarray
    newest: np.ndarray
    deep: Deep | None = None
    state: StoredFile | None = None
    stated: int = 0
    tried: int | None = None
    fitted_at: int | None = None
    backtest_mae: np.ndarray | None = None
    tunings: tuple[KeptTuning, ...] = ()
    tuned_by: int = 0
    journal: StoredFile | None = None
    job: Content | None = None
    service: ServiceTables = field(default_factory=ServiceTables)

    @staticmethod
    def of_rows(
        reading: Reading, spec: ModelSpec, names: Sequence[str], rows: CohortRows, history: History
    ) -> CohortModel:
        """With a history that has no carry."""
        ledger, never = Ledger.of(names, rows, spec.preparation.sites), np.full(len(names), clock.BEGINNING)
        model = CohortModel(
            reading=reading, spec=spec, ledger=ledger, recent=rows, history=history, last=never, newest=never
        )
        return model._noting_actuals(rows)

    @staticmethod
    def of_backtest(
        reading: Reading,
        spec: ModelSpec,
        names: Sequence[str],
        rows: CohortRows,
        replay: Replay,
        checkpoint: Checkpoint,
    ) -> CohortModel:
        """From a replay on all `rows`, whose carries have moved to the checkpoint's."""
        blank = History(checkpoint=Checkpoint(clock.BEGINNING))
        model = CohortModel.of_rows(reading, spec, names, rows, blank)
        return model._after(_Attempt(blank, rows), replay, checkpoint)

    @property
    def names(self) -> tuple[str, ...]:
        return self.ledger.names

    @property
    def layout(self) -> Layout:
        return self.spec.preparation.layout

    @property
    def zone(self) -> object:
        return self.recent.times.tz

    @property
    def checkpoint(self) -> Checkpoint:
        return self.history.checkpoint

    @functools.cached_property
    def rows(self) -> CohortRows:
        """All rows."""
        return (self.ledger.rows() if self.checkpoint.has_carry else None) or self.recent

    def rows_from(self, tick: int) -> CohortRows:
        """The recent rows if they reach back to a tick, and else all."""
        return self.recent if tick >= self.recent.ticks[0] else self.rows

    def timeline_from(self, tick: int) -> Timeline:
        """The screened rows, from a tick on at least."""
        rows, preparation = self.rows_from(tick), self.spec.preparation
        if rows is self.recent and self.checkpoint.has_carry:
            carry = Carry(self.checkpoint.carry, self.history.timeline_states)
            with contextlib.suppress(HistoryNeededError):
                return Timeline(self._read_by_chain(rows), preparation, carry, self.history.earlier_rows)
        return Timeline(self._read_by_chain(self.rows), preparation)

    def reopening_for(self, tick: int) -> int:
        """From where a replay must be open to have the forecasts from a tick on. It has the last settled ones."""
        return tick if tick < self.checkpoint.carry else clock.FOREVER

    def named(self, site: str) -> CohortModel:
        """One site's model, whatever it was called where it was stored."""
        return dataclasses.replace(self, ledger=dataclasses.replace(self.ledger, alias=site))

    def of_sites(self, names: Sequence[str]) -> CohortModel:
        if tuple(names) == self.names:
            return self
        count, deep = len(self.names), self.deep
        sites = np.array([self.names.index(name) for name in names])

        @functools.cache
        def opened() -> DeepHistory:
            assert deep
            return DeepHistory(*(part.of_sites(sites, count) for part in deep.opened()))

        return dataclasses.replace(
            self,
            ledger=self.ledger.of_sites(names),
            recent=self.recent.of_sites(sites),
            history=self.history.of_sites(sites, count),
            last=self.last[sites],
            newest=self.newest[sites],
            backtest_mae=None if self.backtest_mae is None else self.backtest_mae[sites],
            deep=deep and Deep(opened),
            state=None,
        )

    def taking_in(self, new: CohortRows, entry: Entry | None) -> tuple[CohortModel, MergedRows]:
        """With new, late or revised rows. What they have changed of the settled past is opened again.

        Without an `entry` they are only for one forecast.
        """
        series = self.spec.preparation.sites
        known = self.rows_from(new.first_time)
        found = merged(known, new, series)
        if not found.counts.any() and not (entry and new.first_time < clock.FOREVER):
            return self, found
        ledger = self.ledger.with_update(new, found, entry or Entry(number=self.ledger.last + 1))
        recent = (
            found.rows if known is self.recent else merged(self.recent, new.since(self.recent.ticks[0]), series).rows
        )
        model = dataclasses.replace(self, ledger=ledger, recent=recent)
        return model._noting_actuals(found.rows)._reopened(found.first_changes), found

    def with_ledger(self, ledger: Ledger) -> CohortModel:
        """With other batches of the same sites, as after an undo. What differs of the settled past is opened again."""
        rows, never = ledger.rows(), np.full(len(self.names), clock.BEGINNING)
        assert rows is not None
        _, changes = self.differences(rows)
        recent = rows.since(self.recent.ticks[0]) if self.checkpoint.has_carry else rows
        if not len(recent) or recent.ticks[0] != self.recent.ticks[0]:
            changes = never
        model = dataclasses.replace(self, ledger=ledger, recent=recent, last=never, newest=never, state=None)
        return model._noting_actuals(rows)._reopened(changes)

    @property
    def origin(self) -> History:
        """What it has worked out that no row can change."""
        return self._forgetting(clock.BEGINNING).history

    def from_origin(self, origin: History) -> CohortModel:
        """On all the rows of its ledger, with nothing worked out but this. Its checkpoint has yet to be settled."""
        rows, never = self.ledger.rows(), np.full(len(self.names), clock.BEGINNING)
        assert rows is not None
        model = dataclasses.replace(self, history=origin, recent=rows, deep=None, state=None, last=never, newest=never)
        return model._noting_actuals(rows)

    def differences(self, rows: CohortRows) -> tuple[np.ndarray, np.ndarray]:
        """By site: how many of all its rows differ from these, and the earliest tick whose forecasts may."""
        series = self.spec.preparation.sites
        gained, lost = merged(self.rows, rows, series), merged(rows, self.rows, series)
        return np.maximum(gained.counts, lost.counts), np.minimum(gained.first_changes, lost.first_changes)

    def replayed(self, since: int, end: int, *, moment: int | None = None, explains: bool = False) -> Replay:
        """The chain on the rows before the tick `end`, open from `since` at the latest. Nothing is kept of it."""
        return self._first_that_suffices(since, end, moment, None, explains)[1]

    def settled(self, since: int) -> CohortModel:
        """With its checkpoint moved on to a tick, and with every fit that its actuals have made due."""
        return self.settling(since)[0]

    def settling(self, since: int) -> tuple[CohortModel, Replay | None]:
        """As `settled`, with the replay that it took, if any."""
        old, first = self.checkpoint, int(self.recent.ticks[0])
        moved = old.moved(self.spec, since, first, recut=False)
        if moved.since == old.since and moved.has_carry == old.has_carry and not self._has_fit_due():
            return self, None
        return self._settled_at(moved, old.moved(self.spec, since, first, recut=True))

    def _settled_at(
        self, checkpoint: Checkpoint, recut: Checkpoint, end: int | None = None
    ) -> tuple[CohortModel, Replay]:
        """The window of recent rows moves up to `recut` whenever all rows are read anyway."""
        end = max(end or self._end, checkpoint.since)
        attempt, replay = self._first_that_suffices(clock.FOREVER, end, None, checkpoint, False)
        return self._after(attempt, replay, checkpoint if attempt.are_recent else recut), replay

    @property
    def _end(self) -> int:
        return max(int(self.newest.max()) + 1, self.checkpoint.since)

    def _has_fit_due(self) -> bool:
        if not self.spec.forms:
            return False
        try:
            return has_any_fit_due(
                self._opened(next(self._attempts(clock.FOREVER)), clock.FOREVER, self._end, None, None)
            )
        except HistoryNeededError:
            return True

    def _attempts(self, since: int) -> Iterator[_Attempt]:
        """The ways to replay, cheapest first."""
        if not self.checkpoint.has_carry:
            yield _Attempt(self.history, self.recent)
            return
        assert self.deep
        if since >= self.checkpoint.since:
            yield _Attempt(self.history, self.recent, are_recent=True)
            yield _Attempt(self.history, self.rows, older=self.deep.opened().older)
        yield _Attempt(self.deep.opened().origin, self.rows)

    def _first_that_suffices(
        self, since: int, end: int, moment: int | None, checkpoint: Checkpoint | None, explains: bool
    ) -> tuple[_Attempt, Replay]:
        next_carry = checkpoint.carry if checkpoint and checkpoint.has_carry else None
        for attempt in self._attempts(min(since, end)):
            if attempt.are_recent and checkpoint and checkpoint.has_outgrown_its_window:
                continue
            with contextlib.suppress(HistoryNeededError):
                replay = self._opened(attempt, since, end, moment, next_carry)
                replay.explains = explains
                run_chain(replay)
                if next_carry is not None:
                    replay.timeline.run_all_loops()
                return attempt, replay
        raise AssertionError("a replay from the origin has all that it needs")

    def _opened(self, attempt: _Attempt, since: int, end: int, moment: int | None, next_carry: int | None) -> Replay:
        read_until = int(self._whole_days(np.array([end - 1]), 1)[0]) if self.spec.preparation.lookahead else end
        rows = self._through(self._read_by_chain(attempt.rows).before(read_until), read_until)
        return attempt.history.reopened(
            self.spec,
            rows,
            since,
            are_recent=attempt.are_recent,
            older=attempt.older,
            moment=moment,
            next_carry=next_carry,
            end=end,
        )

    def _whole_days(self, ticks: np.ndarray, days: int) -> np.ndarray:
        """The midnight that starts each tick's local day, or one so many days on. A feature may read all of its day."""
        inside = (ticks > clock.BEGINNING) & (ticks < clock.FOREVER)
        times = clock.from_ticks(np.where(inside, ticks, 0), self.zone)
        return np.where(inside, clock.ticks(clock.start_of_day(times, days)), ticks)

    def _read_by_chain(self, rows: CohortRows) -> CohortRows:
        """A fallback keeps its other columns only for the day when it is fitted."""
        return rows if self.spec.forms else rows.with_columns(())

    def _through(self, rows: CohortRows, end: int) -> CohortRows:
        return rows.through(end, self.layout, self.spec.preparation.sites)

    def _after(self, attempt: _Attempt, replay: Replay, checkpoint: Checkpoint) -> CohortModel:
        history, deep = attempt.history.after(replay, checkpoint), self.deep
        if not history.checkpoint.has_carry:
            return dataclasses.replace(self, history=history, recent=attempt.rows, deep=None, state=None)
        if not attempt.are_recent:
            origin = deep.opened().origin if deep else history.origin(replay)
            found = DeepHistory(History.older_part(replay, history.checkpoint), origin)
            deep = Deep(lambda: found)
        recent = self._through(attempt.rows, history.checkpoint.since).since(history.row_keys[0, 0])
        return dataclasses.replace(self, history=history, recent=recent, deep=deep, state=None)

    def _reopened(self, changes: np.ndarray) -> CohortModel:
        """`changes` has the first changed tick of each site. A few sites' revisions cost only their own replay."""
        if self.spec.preparation.lookahead:
            changes = self._whole_days(changes, 0)
        is_stale = changes < max(self.checkpoint.since, self.history.latest_fit)
        if not is_stale.any():
            return self
        if self.checkpoint.has_carry and not is_stale.all():
            with contextlib.suppress(HistoryNeededError):
                return self._with_sites_replayed(np.flatnonzero(is_stale), int(changes.min()))
        return self._forgetting(int(changes.min()))

    def _with_sites_replayed(self, sites: np.ndarray, change: int) -> CohortModel:
        count, checkpoint = len(self.names), self.checkpoint
        part = self.of_sites([self.names[site] for site in sites])._forgetting(change)
        part, _ = part._settled_at(checkpoint, checkpoint, max(self._end, self.history.latest_fit + 1))
        history = self.history.with_sites(sites, count, part.history)
        assert self.deep and part.deep
        older, origin = self.deep.opened()
        found = DeepHistory(older.with_sites(sites, count, part.deep.opened().older), origin)
        return dataclasses.replace(self, history=history, deep=Deep(lambda: found), state=None)

    def _forgetting(self, change: int) -> CohortModel:
        """Without all that it has worked out from the rows at a tick and later."""
        history, recent, deep = self.history, self.recent, self.deep
        if deep and change < self.checkpoint.since:
            history, recent, deep = deep.opened().origin, self.rows, None
        if self.spec.has_final_fits:
            change = max(change, self.spec.reopens_from)
        if change < history.checkpoint.since:
            history = dataclasses.replace(history, checkpoint=Checkpoint(change))
        return dataclasses.replace(
            self, history=history.without_fits_after(change), recent=recent, deep=deep, state=None
        )

    def _noting_actuals(self, rows: CohortRows) -> CohortModel:
        ticks, step = rows.ticks, length(str(self.layout.step))
        last, newest = self.last.copy(), self.newest.copy()
        for site, load in enumerate(rows.loads):
            later = ticks[(ticks > newest[site]) & ~np.isnan(load)]
            last[site] = later.max(initial=last[site])
            known = [] if newest[site] == clock.BEGINNING else [newest[site] - step, newest[site]]
            newest[site] = newest_actual(np.concatenate([np.array(known, np.int64), later]), step)
        return dataclasses.replace(self, last=last, newest=newest)
