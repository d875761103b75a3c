"""Totals: a cohort of series whose forecasts are the sums of their sites', and whose intervals are the chain's."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.chain import outputs
from weakl.chain import sums as summed
from weakl.chain.days import day_table, has_days, remember_paths
from weakl.chain.history import Checkpoint, History
from weakl.chain.preparation import Preparation
from weakl.chain.refits import FitPeriods
from weakl.chain.replay import Replay
from weakl.chain.sequence import run_chain
from weakl.chain.spec import FORECAST, HARD_DAY_FLAGS, MAY_EXPORT, SUBSTITUTED, WEATHER_ERROR, WIDENING, ModelSpec
from weakl.chain.steps.floors import mark_exports
from weakl.chain.steps.intervals import add_quantiles
from weakl.chain.steps.quality import OK, QUALITY, Labels
from weakl.chain.sums import Sums, Total, key_places, sum_keys
from weakl.chain.tables import ChainTables, Limits
from weakl.chain.timeline import Timeline
from weakl.data import clock
from weakl.data.carry import Carry, HistoryNeededError
from weakl.data.cohort_rows import CohortRows
from weakl.data.columns import any_site, at, first_of, pick
from weakl.data.layout import TIME_OF_DAY, Layout
from weakl.data.quality.open_times import OpenTimes
from weakl.data.text import TEXT

LEAST_MEASURED = 0.9
"""A total has an actual if sites with this share of its forecast have one. Their forecasts stand in for the others."""
MOST_DOUBTFUL, DOUBTFUL = 0.1, "doubtful sites"
"""A total's quality is not `ok` if that of sites with over this share of its forecast is not."""
_ERROR = "error"


def totals_spec(layout: Layout, tables: ChainTables, start: int, test_start: int) -> ModelSpec:
    """The totals' settings, from those of the sites that issue first. They have forecasts from `start`."""
    is_daily = clock.duration(str(layout.step)) >= clock.DAY
    layout = dataclasses.replace(layout, split_by="none" if is_daily else TIME_OF_DAY, weight=None, observed=())
    intervals = tables.intervals and tables.intervals.model_copy(
        update={"hard_days": tables.intervals.hard_days[:1], "inputs": ()}
    )
    return ModelSpec(
        preparation=Preparation(layout=layout),
        periods=FitPeriods((start, start), (start, test_start), test_start),
        tables=ChainTables(intervals=intervals, limits=_limits_of_sums(tables.limits)),
    )


def _limits_of_sums(limits: Limits | None) -> Limits | None:
    lower = limits.lower if limits else None
    if lower == "auto":
        return Limits(lower=lower)
    return Limits(lower=0) if lower is not None and lower >= 0 else None


def _keep_negative_sums(replay: Replay) -> None:
    """A total is the sum of its sites, whether or not it has ever been below zero."""
    if MAY_EXPORT in replay.record:
        replay.record[MAY_EXPORT][replay.record[FORECAST] < 0] = True


@dataclass(frozen=True)
class Closing:
    """How many `sites` of each total are open only at some `times`, on the clock of a `zone`."""

    times: OpenTimes
    zone: object
    sites: Counter[Total]

    @staticmethod
    def of(timeline: Timeline, totals: Iterable[Sequence[Total]]) -> list[Closing]:
        """Of a cohort's sites, each with its totals. There is none if they never close."""
        times = timeline.preparation.open_times.get("")
        return [Closing(times, timeline.zone, Counter(total for own in totals for total in own))] if times else []


@dataclass(frozen=True)
class TotalsReplay:
    """The chain's pass over some `totals`. `sums` is (quantities, totals, forecast rows), on the open rows."""

    totals: Sequence[Total]
    replay: Replay
    sums: np.ndarray
    issued: np.ndarray

    @property
    def sites(self) -> np.ndarray:
        return np.nan_to_num(self.sums[summed.SITES]).round().astype(int)

    @property
    def actual(self) -> np.ndarray:
        return np.where(
            _measured_shares(self.sums) >= LEAST_MEASURED, self.sums[summed.FORECAST] + self.sums[summed.ERROR], np.nan
        )

    def whole(self, rows: np.ndarray, by_issue: bool, closing: Sequence[Closing] = ()) -> np.ndarray:
        """(totals, forecast rows): those of some rows that hold all of their issue's open sites, in every zone."""
        sites = self.sites * rows
        most = pd.DataFrame(sites.T).groupby(self.replay.rows.issued * by_issue).transform("max").to_numpy().T
        for own in closing:
            is_closed = own.times.are_closed(
                clock.ticks(clock.wall_clock(clock.from_ticks(self.replay.ticks, own.zone)))
            )
            most = most - np.outer([own.sites[total] for total in self.totals], is_closed)
        return (sites > 0) & (sites >= most)

    def table(self, kept: np.ndarray, with_actuals: bool) -> pd.DataFrame:
        """The rows that are `kept`, of (totals, forecast rows)."""
        replay, rows = self.replay, any_site(kept)
        columns = {name: values for name, values in outputs.key_columns(replay, rows).items() if name != "slot"}
        if "issued" in columns:  # A total is out once its last site is.
            columns["issued"] = clock.from_ticks(self.issued[rows], replay.timeline.zone)
            columns["lead_hours"] = np.asarray((columns["time"] - columns["issued"]) / pd.Timedelta(hours=1))
        columns |= {"sites": at(self.sites, rows)} | ({"actual": at(self.actual, rows)} if with_actuals else {})
        columns |= {FORECAST: outputs.published(replay, rows)} | outputs.quantile_columns(replay, rows)
        is_doubtful = self.sums[summed.DOUBTFUL_SIZE] > MOST_DOUBTFUL * self.sums[summed.SIZE]
        columns[QUALITY] = Labels(at(is_doubtful, rows).astype(int), [OK, DOUBTFUL])
        return self._labelled(outputs.long_table(columns, at(kept, rows), self._numbers))

    def days(self, kept: np.ndarray, with_actuals: bool) -> pd.DataFrame | None:
        """Each day's peak and energy, if the job has whole days."""
        if not has_days(self.replay):
            return None
        return self._labelled(
            day_table(self.replay, any_site(kept), self._numbers, self.actual if with_actuals else None)
        )

    @property
    def _numbers(self) -> list[str]:
        return [str(number) for number in range(len(self.totals))]

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        numbers = table.pop("site").to_numpy(int)
        for place, field in enumerate(Total._fields):
            table.insert(place, field, pd.array([total[place] for total in self.totals], TEXT).take(numbers))
        return table


@dataclass(frozen=True)
class TotalsState:
    """What is kept of the totals' settled rows: the chain's history, and the actuals of its recent rows."""

    totals: tuple[Total, ...]
    history: History
    rows: CohortRows | None = None

    @staticmethod
    def blank(totals: Sequence[Total]) -> TotalsState:
        return TotalsState(tuple(totals), History(checkpoint=Checkpoint(clock.BEGINNING)))

    def replayed(
        self,
        spec: ModelSpec,
        zone: object,
        sums: Sums,
        issue: Sums | None = None,
        moment: int | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> TotalsReplay:
        """The chain on the `sums` of the rows that are not settled, and on those of one `issue` at a `moment`.

        It raises `HistoryNeededError` if only a blank state and all sums will do.
        """
        history, since = self.history, self.history.checkpoint.since
        rows = self._rows_with(spec, zone, Sums.added([sums, issue or Sums()]))
        next_carry = checkpoint.carry if checkpoint and checkpoint.has_carry else None
        carry = Carry(history.checkpoint.carry, history.timeline_states, next_carry)
        replay = history.on(spec, Timeline(rows, spec.preparation, carry, history.earlier_rows), since, moment=moment)
        places = key_places(sums.keys, sum_keys(replay))
        values, issued = pick(self._stacked(sums), places), pick(sums.issued, places)
        if issue is not None:
            is_issued = replay.rows.issued == moment if spec.preparation.layout.availability.has_leads else replay.open
            places = np.where(is_issued, pd.Index(issue.ticks).get_indexer(replay.ticks), -1)
            values, issued = (
                first_of(pick(self._stacked(issue), places), values),
                first_of(pick(issue.issued, places), issued),
            )
        values = np.where(values[summed.SITES] > 1e-6, values, np.nan)
        opened, shares = at(values, replay.open), at(_measured_shares(values), replay.open)
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = {
                FORECAST: opened[summed.FORECAST],
                # For the intervals, the unread sites are taken to err as the others do.
                _ERROR: np.where(shares > 1e-9, opened[summed.ERROR] / shares, np.nan),
                WIDENING: np.nan_to_num(opened[summed.WIDENED] / opened[summed.SIZE], posinf=0).clip(0, 1),
                HARD_DAY_FLAGS: 2 * opened[summed.HARD_SITES] > opened[summed.SITES],
                SUBSTITUTED: 0.0,
            }
        is_sent = opened[summed.SENT_SITES] > 0.5
        if is_sent.any() or WEATHER_ERROR in replay.record:
            columns[WEATHER_ERROR] = np.where(is_sent, opened[summed.WEATHER], np.nan)
        for name, column in columns.items():
            replay.write(name, replay.open, column)
        replay.actual = replay.record[FORECAST] + replay.record[_ERROR]
        run_chain(replay, [mark_exports, _keep_negative_sums, add_quantiles, remember_paths])
        return TotalsReplay(self.totals, replay, values, first_of(issued, replay.rows.issued).astype(np.int64))

    def after(self, found: TotalsReplay, checkpoint: Checkpoint) -> TotalsState:
        history = self.history.after(found.replay, checkpoint)
        rows = found.replay.timeline.rows
        first = history.row_keys[0, 0] if history.row_keys.size else clock.BEGINNING
        return TotalsState(self.totals, history, rows[(rows.ticks >= first) & (rows.ticks < checkpoint.since)])

    def _stacked(self, sums: Sums) -> np.ndarray:
        blank = np.zeros((summed.QUANTITIES, len(sums.ticks)))
        return np.stack([sums.by_total.get(total, blank) for total in self.totals], axis=1)

    def _rows_with(self, spec: ModelSpec, zone: object, sums: Sums) -> CohortRows:
        """The recent rows and the new ones. A time's actual is that of its last issue."""
        if set(sums.by_total) - set(self.totals):
            raise HistoryNeededError
        order = np.lexsort((sums.issued, sums.ticks))
        last = order[np.diff(sums.ticks[order], append=clock.FOREVER) > 0]
        values = at(self._stacked(sums), last)
        is_measured = _measured_shares(values) >= LEAST_MEASURED
        actual = np.where(is_measured, values[summed.FORECAST] + values[summed.ERROR], np.nan)
        ticks = sums.ticks[last]
        if self.rows is not None:
            ticks, actual = np.append(self.rows.ticks, ticks), np.hstack([self.rows.loads, actual])
        return CohortRows.of(pd.DataFrame({spec.preparation.layout.time: clock.from_ticks(ticks, zone)}), actual)


def _measured_shares(sums: np.ndarray) -> np.ndarray:
    """The share of each total's forecast whose sites have an actual or, where it is zero, that of the sites."""
    with np.errstate(divide="ignore", invalid="ignore"):
        by_size, by_count = sums[summed.UNREAD_SIZE] / sums[summed.SIZE], sums[summed.UNREAD_SITES] / sums[summed.SITES]
    return 1 - np.where(sums[summed.SIZE] > 0, by_size, by_count)
