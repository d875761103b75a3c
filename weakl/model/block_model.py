"""The model of a block of sites: its ledger, its tunings, and the state that follows from them."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from weakl.chain.history import Checkpoint, History, has_any_fit_due, settled_until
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
from weakl.errors import InputError
from weakl.model.journal import Entry
from weakl.model.ledger import Ledger
from weakl.model.new_rows import Reading
from weakl.model.tuning import KeptTuning, Lazy, Tuning
from weakl.storage.stored_files import StoredFile


class _Attempt(NamedTuple):
    history: History
    rows: CohortRows
    are_recent: bool = False
    older: History | None = None


@dataclass(frozen=True, kw_only=True)
class BlockModel:
    """The `ledger` has all rows. Of its `tunings`, it goes by the one with the number `tuned_by`.

    All else can be worked out again. `recent` are the rows that a usual morning reads, `history` is the settled replay,
    and `older` its trace from before the recent rows. By site, `last` is the tick of its last actual, and `newest` that
    of the newest one with a neighbour. A fallback was last `tried` for a fitted model at that newest tick.
    `state_file` holds the history and the recent rows as of the update `state_update`, if they are unchanged.
    `levels` are the sites' mean loads when it was last settled, by which one that fails gets a stand-in.
    """

    ledger: Ledger
    tunings: tuple[KeptTuning, ...]
    tuned_by: int
    recent: CohortRows
    history: History
    last: np.ndarray
    newest: np.ndarray
    older: Lazy[History] | None = None
    tried: int | None = None
    levels: np.ndarray | None = None
    state_file: StoredFile | None = None
    state_update: int = 0

    @staticmethod
    def of(ledger: Ledger, tunings: Sequence[KeptTuning], tuned_by: int, rows: CohortRows | None = None) -> BlockModel:
        """With nothing worked out yet, so it has to be `settled`. `rows` are the ledger's, if they are at hand."""
        kept = next(own for own in tunings if own.number == tuned_by)
        ledger = dataclasses.replace(
            ledger, columns=kept.settings.value.columns, first_row=kept.settings.value.first_row
        )
        rows, never = ledger.rows() if rows is None else rows, np.full(len(ledger.sites), clock.BEGINNING)
        assert rows is not None
        model = BlockModel(
            ledger=ledger,
            tunings=tuple(tunings),
            tuned_by=tuned_by,
            recent=rows,
            history=_origin(kept),
            last=never,
            newest=never,
        )
        return model._noting_actuals(rows)

    def after_backtest(self, replay: Replay, checkpoint: Checkpoint) -> BlockModel:
        """Settled by a replay on all its rows, whose carries have moved to the checkpoint's."""
        return self._after(_Attempt(History(checkpoint=Checkpoint(clock.BEGINNING)), self.recent), replay, checkpoint)

    def __reduce__(self) -> tuple[Any, ...]:
        """It is pickled as its files, so that no array comes back read-only and no handle leads to its folder."""
        from weakl.model.block_files import as_bytes, from_bytes

        return from_bytes, as_bytes(self)

    @property
    def names(self) -> tuple[str, ...]:
        return self.ledger.sites

    @property
    def kept_tuning(self) -> KeptTuning:
        return next(own for own in self.tunings if own.number == self.tuned_by)

    @property
    def tuning(self) -> Tuning:
        return self.kept_tuning.settings.value

    @property
    def spec(self) -> ModelSpec:
        return self.tuning.spec

    @property
    def reading(self) -> Reading:
        return self.tuning.reading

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

    def of_sites(self, names: Sequence[str]) -> BlockModel:
        if tuple(names) == self.names:
            return self
        count, sites = len(self.names), np.array([self.names.index(name) for name in names])
        return dataclasses.replace(
            self,
            ledger=self.ledger.of_sites(names),
            tunings=tuple(own.of_sites(names) for own in self.tunings),
            recent=self.recent.of_sites(sites),
            history=self.history.of_sites(sites, count),
            last=self.last[sites],
            newest=self.newest[sites],
            levels=None if self.levels is None else self.levels[sites],
            older=self.older and self.older.changed(lambda older: older.of_sites(sites, count)),
            state_file=None,
        )

    def taking_in(self, new: CohortRows, entry: Entry | None) -> tuple[BlockModel, MergedRows]:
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

    def with_ledger(self, ledger: Ledger) -> BlockModel:
        """With other batches of the same sites, as after an undo. What differs of the settled past is opened again."""
        rows, never = ledger.rows(), np.full(len(self.names), clock.BEGINNING)
        assert rows is not None
        _, changes = self.differences(rows)
        recent = rows.since(self.recent.ticks[0]) if self.checkpoint.has_carry else rows
        if not len(recent) or recent.ticks[0] != self.recent.ticks[0]:
            changes = never
        model = dataclasses.replace(self, ledger=ledger, recent=recent, last=never, newest=never, state_file=None)
        return model._noting_actuals(rows)._reopened(changes)

    def standing_tuning(self, undone: Collection[int]) -> int:
        """The number of the last tuning that is not undone."""
        if not (numbers := [own.number for own in self.tunings if own.number not in undone]):
            raise InputError("the tuning that it would go back to is lost. Run the job again instead.")
        return numbers[-1]

    def with_undone(self, undone: frozenset[int]) -> BlockModel:
        """With just these entries taken out. Its checkpoint has yet to be settled."""
        ledger, number = dataclasses.replace(self.ledger, undone=undone), self.standing_tuning(undone)
        if (undone, number) == (self.ledger.undone, self.tuned_by):
            return self
        after = self.with_ledger(ledger) if number == self.tuned_by else BlockModel.of(ledger, self.tunings, number)
        if number and after.newest.max() < after.spec.periods.test_start:
            raise InputError(f"retune {number} was made for rows that would be gone. Undo it first.")
        return after

    def as_run(self) -> BlockModel:
        """With the earliest tuning that it still has."""
        first = self.tunings[0].number
        return self if first == self.tuned_by else BlockModel.of(self.ledger, self.tunings, first)

    def differences(self, rows: CohortRows) -> tuple[np.ndarray, np.ndarray]:
        """By site: how many of all its rows differ from these, and the earliest tick whose forecasts may."""
        series = self.spec.preparation.sites
        gained, lost = merged(self.rows, rows, series), merged(rows, self.rows, series)
        return np.maximum(gained.counts, lost.counts), np.minimum(gained.first_changes, lost.first_changes)

    def replayed(self, since: int, end: int, *, moment: int | None = None, explains: bool = False) -> Replay:
        """The chain on the rows before the tick `end`, open from `since` at the latest. Nothing is kept of it."""
        return self._first_that_suffices(since, end, moment, None, explains)[1]

    def settled(self, since: int) -> BlockModel:
        """With its checkpoint moved on to a tick, and with every fit that its actuals have made due."""
        return self.settling(since)[0]

    def settled_within(self, since: int) -> BlockModel:
        """As `settled`, but no further than its own actuals allow."""
        return self.settled(min(since, settled_until(int(self.newest.max()))))

    def settling(self, since: int) -> tuple[BlockModel, Replay | None]:
        """As `settled`, with the replay that it took, if any."""
        old, first = self.checkpoint, int(self.recent.ticks[0])
        moved = old.moved(self.spec, since, first, recut=False)
        if moved.since == old.since and moved.has_carry == old.has_carry and not self._has_fit_due():
            return self, None
        return self._settled_at(moved, old.moved(self.spec, since, first, recut=True))

    def _settled_at(
        self, checkpoint: Checkpoint, recut: Checkpoint, end: int | None = None
    ) -> tuple[BlockModel, Replay]:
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
        assert self.older
        if since >= self.checkpoint.since:
            yield _Attempt(self.history, self.recent, are_recent=True)
            yield _Attempt(self.history, self.rows, older=self.older.value)
        yield _Attempt(_origin(self.kept_tuning), self.rows)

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

    def _after(self, attempt: _Attempt, replay: Replay, checkpoint: Checkpoint) -> BlockModel:
        history, older = attempt.history.after(replay, checkpoint), self.older
        model = dataclasses.replace(self, history=history, levels=_levels(replay.timeline), state_file=None)
        if not history.checkpoint.has_carry:
            return dataclasses.replace(model, recent=attempt.rows, older=None)
        if not attempt.are_recent:
            older = Lazy.of(History.older_part(replay, history.checkpoint))
        recent = self._through(attempt.rows, history.checkpoint.since).since(history.row_keys[0, 0])
        return dataclasses.replace(model, recent=recent, older=older)

    def _reopened(self, changes: np.ndarray) -> BlockModel:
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

    def _with_sites_replayed(self, sites: np.ndarray, change: int) -> BlockModel:
        count, checkpoint = len(self.names), self.checkpoint
        part = self.of_sites([self.names[site] for site in sites])._forgetting(change)
        part, _ = part._settled_at(checkpoint, checkpoint, max(self._end, self.history.latest_fit + 1))
        history = self.history.with_sites(sites, count, part.history)
        assert self.older and part.older
        older = Lazy.of(self.older.value.with_sites(sites, count, part.older.value))
        return dataclasses.replace(self, history=history, older=older, state_file=None)

    def _forgetting(self, change: int) -> BlockModel:
        """Without all that it has worked out from the rows at a tick and later."""
        history, recent, older = self.history, self.recent, self.older
        if older and change < self.checkpoint.since:
            history, recent, older = _origin(self.kept_tuning), self.rows, None
        if self.spec.has_final_fits:
            change = max(change, self.spec.reopens_from)
        if change < history.checkpoint.since:
            history = dataclasses.replace(history, checkpoint=Checkpoint(change))
        return dataclasses.replace(
            self, history=history.without_fits_after(change), recent=recent, older=older, state_file=None
        )

    def _noting_actuals(self, rows: CohortRows) -> BlockModel:
        ticks, step = rows.ticks, length(str(self.layout.step))
        last, newest = self.last.copy(), self.newest.copy()
        for site, load in enumerate(rows.loads):
            later = ticks[(ticks > newest[site]) & ~np.isnan(load)]
            last[site] = later.max(initial=last[site])
            known = [] if newest[site] == clock.BEGINNING else [newest[site] - step, newest[site]]
            newest[site] = newest_actual(np.concatenate([np.array(known, np.int64), later]), step)
        return dataclasses.replace(self, last=last, newest=newest)


def _levels(timeline: Timeline) -> np.ndarray:
    """By site, the mean of its last week's worth of sound readings, to four digits."""
    count = max(1, 7 * clock.TICKS_PER_DAY // timeline.step) * len(timeline.series)
    lasts = (timeline.preparation.restored(own[~np.isnan(own)][-count:]) for own in timeline.actual)
    return np.array([float(f"{own.mean() * len(timeline.series):.4g}") if len(own) else np.nan for own in lasts])


def _origin(kept: KeptTuning) -> History:
    """The history from which a replay of all rows starts: blank, but for any fits that are final."""
    blank = History(checkpoint=Checkpoint(clock.BEGINNING), slots=kept.settings.value.slots)
    return kept.final.value if kept.final else blank
