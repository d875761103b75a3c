"""The chain's first step: the rows on an unbroken clock, screened, with a stand-in for whatever is missing."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from weakl.chain.preparation import Preparation
from weakl.data import clock, features
from weakl.data.availability import length
from weakl.data.carry import Carry, HistoryNeededError
from weakl.data.cohort_rows import CohortRows
from weakl.data.columns import Columns, as_slice, at, first_of, is_missing, is_text, pick, take, to_columns
from weakl.data.features.feature import Series
from weakl.data.layout import Span, within
from weakl.data.quality import screening as screen
from weakl.data.quality.breaks import Breaks, Days, rescale
from weakl.data.quality.filling import Calendar, filled_labels, filled_measurements
from weakl.data.quality.screening import Readings, Screening
from weakl.data.quality.unbroken import unbroken
from weakl.data.slot_rows import Issues, SlotRows
from weakl.data.text import TEXT
from weakl.data.vintages import Vintages, published

USUAL_HALF_LIFE_DAYS = 14
RESCALED = " rescaled"
"""Among the stand-ins: the target, where it differs from the actual."""


@dataclass(frozen=True)
class EarlierRows:
    """What stands for the rows before a timeline that has only the recent ones. Each array goes by site first.

    By column: `verdicts` and `stand_ins` of its rows before the carry's start; `extremes`, the lowest, highest and
    count of the values before its first row; and `seasons`, by time of day for the days from `first_day` on.
    """

    first_day: int = 0
    verdicts: Mapping[str, np.ndarray] = field(default_factory=dict)
    stand_ins: Mapping[str, np.ndarray] = field(default_factory=dict)
    extremes: Mapping[str, np.ndarray] = field(default_factory=dict)
    seasons: Mapping[str, np.ndarray] = field(default_factory=dict)


class Timeline:
    """A cohort's rows with no open step left out. The target is (sites, rows), and every other column is (rows,).

    `raw` holds the columns as they were given, each in one unit, and `screened` without suspect readings and on the
    chain's scale. There, the `target` is rescaled across its `breaks`, so that it goes on as it began. The `actual`
    is not.
    Of the rows that came in, all are `kept` but some at closed times, and `given` has their positions. With `earlier`,
    those are the recent ones only, and screening and filling take up from the `carry`.
    """

    def __init__(
        self, rows: CohortRows, preparation: Preparation, carry: Carry | None = None, earlier: EarlierRows | None = None
    ) -> None:
        self.rows, self.preparation, self.vintages = rows, preparation, published(rows.vintages)
        self.carry, self.earlier_rows = carry or Carry(), earlier
        layout = self.layout = preparation.layout
        frame, self.kept, self.given, self.series, self.is_closed = unbroken(
            rows, layout, preparation.sites, preparation.open_times
        )
        self.times = layout.times(frame)
        self.zone = self.times.tz
        self.ticks = clock.ticks(self.times)
        self.wall = clock.ticks(clock.wall_clock(self.times))
        self.known_until = layout.known_until(self.times)
        self.included = layout.included(frame)
        self.weights = layout.weights(frame)
        self.raw = to_columns(frame, frame.columns) | {layout.target: self._spread(rows.loads, np.nan)}
        self.unobserved = {name: np.isnan(self.raw[name]) for name in self.forecast_columns}
        for name in self.forecast_columns:
            self.raw[name] = np.where(self.unobserved[name], self._last_forecast(name), self.raw[name])
        self.calendars = [Calendar(self.ticks[rows], self.wall[rows]) for rows in self.series]
        self._accepted: dict[int, np.ndarray] = {}
        self.verdicts = self._verdicts()
        self.raw |= {name: screen.in_one_unit(self.raw[name], found) for name, found in self.verdicts.items()}
        self.screened = self.raw | {
            name: np.where(found > 0, np.nan, self.raw[name]) for name, found in self.verdicts.items()
        }
        self.actual = self.screened[layout.target]
        self.screened[layout.target], self.breaks = self._rescaled()
        if preparation.log:
            self.actual, self.screened[layout.target] = np.log(self.actual), np.log(self.screened[layout.target])
        self._pool()
        self.target = self.screened[layout.target]
        self._filled: dict[str, np.ndarray] = {}
        self._earlier: dict[int, np.ndarray] = {}

    def repooled(self, preparation: Preparation) -> Timeline:
        """The same rows under other weights of their stations."""
        other = copy.copy(self)
        other.preparation, other.screened, other._filled = preparation, dict(self.screened), {}
        other._pool()
        return other

    def _rescaled(self) -> tuple[np.ndarray, Breaks]:
        screening, calendar = self.preparation.screening, self.calendars[0]
        if not (screening and screening.breaks) or len(self.series) > 1 or self.step > clock.TICKS_PER_DAY:
            return self.actual, Breaks()
        rows = Days.last_rows_of(calendar, self.step)
        rows = rows[rows >= self.carry.first(self.ticks)]
        rare = self.preparation.are_rare(self.times[rows], take(self.raw, rows))
        days = Days.of(calendar, rows, self.preparation.signals(self.screened), rare)
        rescaled, breaks = rescale(self.actual, self._accepted, calendar, days, self.preparation.log, self.carry)
        if self.earlier_rows and breaks:
            settled = self.earlier_rows.stand_ins[RESCALED]
            rescaled[:, : settled.shape[1]] = first_of(settled, self.actual[:, : settled.shape[1]])
        return rescaled, breaks

    def _pool(self) -> None:
        for name, stations in self.preparation.pooled.items():
            self.screened[name] = stations.values(None, *(self.screened[column] for column in stations.inputs))

    def _spread(self, values: np.ndarray, blank: float) -> np.ndarray:
        """From the given rows to the timeline's."""
        values = values if len(self.given) == len(self.kept) else at(values, self.kept)
        if len(self.given) == len(self):
            return values
        spread = np.full((len(values), len(self)), blank, values.dtype)
        spread[:, self.given] = values
        return spread

    @property
    def sites(self) -> int:
        return len(self.rows.loads)

    def __len__(self) -> int:
        return len(self.ticks)

    @property
    def step(self) -> int:
        return length(self.layout.step or "1d")

    @functools.cached_property
    def last_read(self) -> int:
        """The tick of any site's last reading."""
        return int(self.ticks[~np.isnan(self.raw[self.layout.target]).all(axis=0)].max(initial=clock.BEGINNING))

    @property
    def forecast_columns(self) -> list[str]:
        """The columns of which there are forecasts."""
        with_vintages = [] if self.vintages is None else list(self.vintages.columns[2:])
        return list(dict.fromkeys([*self.preparation.forecasts, *with_vintages]))

    @functools.cached_property
    def slots(self) -> dict[str, np.ndarray]:
        """The positions of each slot's rows."""
        layout, derived = self.layout, self.preparation.derived
        needed = features.upstream(derived, layout.site_columns)
        columns = {name: self.filled(name) for name in needed if name not in derived}
        splitting = {name: feature for name, feature in derived.items() if name in needed}
        columns = features.derive_columns(columns, splitting, self.series_from(0)) if splitting else columns
        return layout.slots(
            pd.DataFrame({**{name: columns[name] for name in layout.site_columns}, str(layout.time): self.times})
        )

    @functools.cached_property
    def slot_numbers(self) -> np.ndarray:
        """Each row's place among the slots, or -1."""
        numbers = np.full(len(self), -1)
        for number, rows in enumerate(self.slots.values()):
            numbers[rows] = number
        return numbers

    @functools.cached_property
    def opens(self) -> np.ndarray:
        """The first tick that each row's last issue covers. A row's fit is chosen by it."""
        availability = self.layout.availability
        if not availability.has_leads:
            return self.ticks
        return availability.covered(availability.last_issue(self.times), self.zone)[0]

    def slot_rows(self, label: str, chosen: np.ndarray) -> SlotRows:
        """The rows of a slot where `chosen` is set, as yet without inputs."""
        return self.rows_at(label, self.slots[label][chosen[self.slots[label]]])

    def rows_at(self, label: str, rows: np.ndarray) -> SlotRows:
        every = self.slots[label]
        return SlotRows(
            label=label,
            positions=rows,
            columns={},
            target=at(self.target, rows),
            weights=self.weights[rows],
            included=self.included[rows],
            ticks=self.ticks[rows],
            known_until=self.known_until[rows],
            issues=self._issues or Issues(self.ticks[every], self.known_until[every]),
        )

    def series_from(self, first: int, foreseen: Columns | None = None) -> list[tuple[np.ndarray, Series]]:
        """Each series' rows from a position on, counted from there, and their instants."""
        recent = (rows[rows >= first] for rows in self.series)
        late, calendar = self.preparation.late, self.preparation.calendar
        return [
            (rows - first, Series(self.times[rows], self.layout, late, foreseen or {}, calendar, self.is_closed[rows]))
            for rows in recent
            if len(rows)
        ]

    def along_series(self, run: Callable[[np.ndarray, Calendar], np.ndarray], values: np.ndarray) -> np.ndarray:
        """Apply a loop along time to each series' part of some values."""
        parts = [
            run(at(values, as_slice(rows)), calendar)
            for rows, calendar in zip(self.series, self.calendars, strict=True)
        ]
        if len(parts) == 1:
            return parts[0]
        return at(np.concatenate(parts, axis=-1), np.argsort(np.concatenate(self.series)))

    def filled(self, name: str) -> np.ndarray:
        """A screened column with stand-ins from its own past."""
        if name not in self._filled:
            values = self.screened[name]
            if is_missing(values).any() or self.carry.is_moving:
                values = self.along_series(functools.partial(self._filled_series, name), values)
            if self.earlier_rows:
                settled = self.earlier_rows.stand_ins[name].reshape(*values.shape[:-1], -1)
                values, count = values.astype(np.result_type(values, settled)), settled.shape[-1]
                values[..., :count] = np.where(is_missing(settled), self.screened[name][..., :count], settled)
            self._filled[name] = values
        return self._filled[name]

    def _filled_series(self, name: str, values: np.ndarray, calendar: Calendar) -> np.ndarray:
        if not self.is_measured(name):
            filled, are_guesses = filled_labels(values, calendar)
            if self.earlier_rows and are_guesses[self.carry.first(calendar.ticks) :].any():
                raise HistoryNeededError
            return filled
        by_site = np.atleast_2d(values)

        def season(site: int, rows: slice) -> np.ndarray:
            return self._season(name, by_site[site], site, calendar, rows)

        is_target = name == self.layout.target
        return filled_measurements(by_site, calendar, is_target, season, self.carry, f"fill {name}").reshape(
            values.shape
        )

    def is_measured(self, name: str) -> bool:
        """Whether a column holds quantities, and not labels."""
        return name == self.layout.target or name in self.preparation.measured or name in self.preparation.pooled

    def season(self, name: str, rows: np.ndarray) -> np.ndarray:
        """A shared column's mean in earlier years, around the date and at the time of day of some rows."""
        return self._season(name, self.screened[name], 0, self.calendars[0], rows)

    def _season(
        self, name: str, values: np.ndarray, site: int, calendar: Calendar, rows: np.ndarray | slice
    ) -> np.ndarray:
        days, phases = calendar.days[rows], calendar.phases[rows]
        if self.earlier_rows is None:
            return calendar.seasons(values, days.min(), np.ptp(days) + 1)[days - days.min(), phases]
        table, days = self.earlier_rows.seasons[name][site], days - self.earlier_rows.first_day
        if days.max() >= len(table):
            raise HistoryNeededError
        return table[days.clip(0), phases]

    def extremes(self, name: str) -> np.ndarray:
        """(3, rows): the lowest, the highest and the count of a shared column's values up to each row."""
        low, high, count = self.earlier_rows.extremes[name][0] if self.earlier_rows else (np.nan, np.nan, 0)
        values = self.screened[name]
        running = np.fmin(low, np.fmin.accumulate(values)), np.fmax(high, np.fmax.accumulate(values))
        return np.array([*running, count + np.cumsum(~np.isnan(values))])

    def ages(self, name: str) -> np.ndarray:
        """The days since a shared column's last value: 0 where there is one, and infinite before the first."""
        stamps = np.where(is_missing(self.screened[name]), np.nan, self.ticks)[None]
        last = self.along_series(lambda part, calendar: self.carry.held(f"last {name}", part, calendar.ticks), stamps)
        return first_of((self.ticks - last[0]) / clock.TICKS_PER_DAY, np.inf)

    @functools.cached_property
    def rows_without_actual(self) -> np.ndarray:
        """(sites, rows): how many rows in a row, up to each, lack a screened target."""

        def count(target: np.ndarray, calendar: Calendar) -> np.ndarray:
            numbers = self.carry.sums("rows", np.ones((1, target.shape[1])), calendar.ticks)
            last = self.carry.held("last actual", np.where(np.isnan(target), np.nan, numbers), calendar.ticks)
            return numbers - first_of(last, 0)

        return self.along_series(count, self.target)

    @functools.cached_property
    def naive_errors(self) -> np.ndarray:
        """(sites, rows): how far off last week's load has lately been."""
        return self.recent_means(self.carry, "naive errors", np.abs(self.target - pick(self.target, self.earlier(7))))

    def recent_means(self, carry: Carry, name: str, values: np.ndarray) -> np.ndarray:
        """The exponential mean of (sites, rows) up to each row, over all slots."""
        half_life = max(2, USUAL_HALF_LIFE_DAYS * clock.TICKS_PER_DAY / self.step)
        return self.along_series(
            lambda part, calendar: carry.faded_means(name, part, calendar.ticks, half_life), values
        )

    def run_all_loops(self) -> None:
        """So that the carry has every state at its next start."""
        for name, values in self.screened.items():
            self.filled(name)
            if values.ndim == 1:
                self.ages(name)
        _ = self.rows_without_actual, self.naive_errors

    def summarised(self, first: int, first_day: int, days: int) -> EarlierRows:
        """What a timeline needs that starts at the position `first`, and takes up from the carry's next start."""
        settled = slice(first, int(np.searchsorted(self.ticks, self.carry.next_start or clock.BEGINNING)))
        verdicts = {name: np.atleast_2d(found)[:, settled] for name, found in self.verdicts.items()}
        stand_ins = {}
        for name, values in self.screened.items():
            blank = "" if is_text(values) else np.nan
            stand_ins[name] = np.atleast_2d(
                np.where(is_missing(values[..., settled]), self.filled(name)[..., settled], blank)
            )
        if self.preparation.screening and self.preparation.screening.breaks:
            target, actual = (self.preparation.restored(part[:, settled]) for part in (self.target, self.actual))
            stand_ins[RESCALED] = np.where(target == actual, np.nan, target)
        if before := self.earlier_rows:
            return EarlierRows(before.first_day, verdicts, stand_ins, before.extremes, before.seasons)
        numbers = [name for name, values in self.screened.items() if values.ndim == 1 and not is_text(values)]
        extremes = {
            name: self.extremes(name)[None, :, first - 1] if first else np.array([[np.nan, np.nan, 0]])
            for name in numbers
        }
        seasons = {
            name: self.calendars[0].seasons(np.atleast_2d(values), first_day, days)
            for name, values in self.screened.items()
            if self.is_measured(name) or name in self.forecast_columns
        }
        return EarlierRows(first_day, verdicts, stand_ins, extremes, seasons)

    @functools.cached_property
    def series_numbers(self) -> np.ndarray:
        numbers = np.zeros(len(self), int)
        for number, rows in enumerate(self.series):
            numbers[rows] = number
        return numbers

    def newest_known(self, rows: np.ndarray, known_until: np.ndarray) -> np.ndarray:
        """For each row, the newest known one of its series, or -1."""
        found, numbers = np.full(len(rows), -1), self.series_numbers[rows]
        for number, series in enumerate(self.series):
            places = np.searchsorted(self.ticks[series], known_until[numbers == number], side="right") - 1
            found[numbers == number] = np.where(places >= 0, series[places], -1)
        return found

    def latest_cycle(self, rows: np.ndarray, known_until: np.ndarray, cycle_days: int) -> np.ndarray:
        """For each row, the latest known one a whole number of cycles before it, or -1."""
        cycle = cycle_days * clock.TICKS_PER_DAY
        cycles = np.maximum(1, (self.ticks[rows] - known_until) // cycle)
        found = np.full(len(rows), -1)
        waiting = np.arange(len(rows))
        while len(waiting):
            for count in np.unique(cycles[waiting]).tolist():
                alike = waiting[cycles[waiting] == count]
                found[alike] = self.earlier(count * cycle_days)[rows[alike]]
            waiting = waiting[(found[waiting] >= 0) & (self.ticks[found[waiting]] > known_until[waiting])]
            cycles[waiting] += 1
        return found

    def earlier(self, days: int) -> np.ndarray:
        """The row of the same series and clock time so many days before each, or -1."""
        if days not in self._earlier:
            found = np.full(len(self), -1)
            for rows in self.series:
                wall, first = np.unique(self.wall[rows], return_index=True)
                wanted = self.wall[rows] - days * clock.TICKS_PER_DAY
                # An hour that a clock change skipped is read from the one before it.
                places = np.searchsorted(wall, wanted, side="right") - 1
                near = (places >= 0) & (wanted - wall[places] <= (length("1h") if self.zone else 0))
                found[rows] = np.where(near, rows[first[places]], -1)
            self._earlier[days] = found
        return self._earlier[days]

    def suspects(self, names: Sequence[str] | None = None) -> pd.DataFrame:
        """The readings that were set aside, column by column. With the sites' `names`, each site has its rows."""
        parts = [(np.empty(0, int), np.empty(0, int), np.empty(0, int), np.empty(0), np.empty(0, int))]
        for number, (name, verdicts) in enumerate(self.verdicts.items()):
            found, values = (np.broadcast_to(part, self.target.shape) for part in (verdicts, self.raw[name]))
            sites, rows = np.nonzero(found > 0)
            parts.append((sites, rows, np.full(len(rows), number), values[sites, rows], found[sites, rows]))
        sites, rows, columns, values, reasons = (np.concatenate(part) for part in zip(*parts, strict=True))
        table = {
            **({} if names is None else {"site": pd.array(names, TEXT)[sites]}),
            "time": self.times[rows],
            **{site: self.raw[site][rows] for site in self.preparation.sites},
            "column": pd.array(list(self.verdicts), TEXT)[columns],
            "value": values,
            "reason": pd.array(screen.REASONS, TEXT)[reasons],
        }
        return pd.DataFrame(table).iloc[np.argsort(sites, kind="stable")].reset_index(drop=True)

    @functools.cached_property
    def _issues(self) -> Issues | None:
        """Where a time is forecast by several issues, all slots go by the same ones."""
        if not self.layout.availability.has_leads:
            return None
        availability = self.layout.availability
        issued = availability.issues(self.ticks[0], self.ticks[-1] + clock.TICKS_PER_DAY, self.zone)
        return Issues(availability.covered(issued, self.zone)[0], availability.known_at(issued, self.zone))

    def _last_forecast(self, name: str) -> np.ndarray:
        """What stands for an observation that is missing."""
        if name in self.preparation.forecasts:
            return self.raw[self.preparation.forecasts[name]]
        assert self.vintages is not None
        return Vintages.of(self.vintages, name).newest(self.ticks, self.ticks)

    def _verdicts(self) -> dict[str, np.ndarray]:
        """By column, each reading's number in the list of reasons."""
        target, screening = self.layout.target, self.preparation.screening
        found = {name: self._judged(name, screening or Screening()) for name in self.preparation.judged}
        if self.preparation.log:
            verdicts = found.get(target, np.zeros(self.raw[target].shape, np.int8))
            found[target] = np.where((verdicts == 0) & (self.raw[target] <= 0), np.int8(screen.NOT_POSITIVE), verdicts)
        return found

    def _judged(self, name: str, screening: Screening) -> np.ndarray:
        preparation, is_load = self.preparation, name == self.layout.target
        values = np.atleast_2d(self.raw[name])
        trusted = distrusted = np.zeros(values.shape, bool)
        if is_load:
            trusted = self._within(screening.trust) | self._spread(self.rows.trusted, False)
            distrusted = self._within(screening.distrust) & ~trusted & ~np.isnan(values)
        found = np.int8(screen.DISTRUSTED) * distrusted
        if is_load and preparation.ceiling:
            found[(np.abs(values) > preparation.ceiling) & ~trusted & ~distrusted] = screen.RESET
        values = np.where(found, np.nan, values) if found.any() else values
        unit_from, accepted = (preparation.unit_from, self._accepted) if is_load else (None, None)
        threshold = screening.threshold if preparation.screening else None
        for rows, calendar in zip(map(as_slice, self.series), self.calendars, strict=True):
            readings = Readings(
                at(values, rows), at(trusted, rows), calendar, unit_from, name in preparation.temperatures
            )
            found[:, rows] += screen.verdicts(readings, threshold, self.carry, f"screen {name}", accepted)
        if self.earlier_rows:
            settled = self.earlier_rows.verdicts[name]
            found[:, : settled.shape[1]] = settled
        return found if is_load else found[0]

    def _within(self, spans: tuple[Span, ...]) -> np.ndarray:
        return np.logical_or.reduce([np.zeros(len(self), bool), *(within(self.times, span) for span in spans)])
