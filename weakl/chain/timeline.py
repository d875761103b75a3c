"""The chain's first step: the rows on an unbroken clock, screened, with a stand-in for whatever is missing."""

from __future__ import annotations

import copy
import functools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from weakl.data import clock, features
from weakl.data.availability import length
from weakl.data.columns import is_missing, is_text, to_columns
from weakl.data.features.calendar import Bridge, Feast, Holiday, HolidayName, SpecialDays, YearlySpan
from weakl.data.features.feature import Feature, Series
from weakl.data.features.stations import Stations
from weakl.data.layout import Layout, Span, within
from weakl.data.quality import screening as screen
from weakl.data.quality.filling import Calendar, filled_labels, filled_measurements
from weakl.data.quality.screening import Readings, Screening
from weakl.data.quality.unbroken import unbroken
from weakl.data.slot_rows import Issues, SlotRows
from weakl.data.vintages import Vintages
from weakl.errors import InputError

MOST_LABELS = 12


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """How rows become inputs. `sites` tell rows of one instant apart; `measured` are the numbers that are no labels.

    `forecasts` gives a weather column the column of its forecast. With `log`, the chain runs on the target's logarithm.
    """

    layout: Layout
    sites: tuple[str, ...] = ()
    features: Mapping[str, Feature] = field(default_factory=dict)
    measured: tuple[str, ...] = ()
    screening: Screening | None = None
    forecasts: Mapping[str, str] = field(default_factory=dict)
    log: bool = False

    @functools.cached_property
    def pooled(self) -> dict[str, Stations]:
        """A mean of stations is screened by station, but filled and forecast as one column."""
        return {
            name: feature
            for name, feature in self.features.items()
            if isinstance(feature, Stations) and not set(feature.inputs).intersection(self.features)
        }

    @functools.cached_property
    def derived(self) -> dict[str, Feature]:
        return {name: feature for name, feature in self.features.items() if name not in self.pooled}

    @functools.cached_property
    def late(self) -> frozenset[str]:
        return features.late_columns(self.features, self.layout)

    @functools.cached_property
    def rare_days(self) -> list[str]:
        """The features that mark holidays and the like, of which a fit may have seen none."""
        kinds = (Holiday, HolidayName, Bridge, Feast, SpecialDays, YearlySpan)
        return [name for name, feature in self.features.items() if isinstance(feature, kinds)]

    def restored(self, values: np.ndarray) -> np.ndarray:
        """From the chain's scale to the target's units."""
        return np.exp(values) if self.log else values


def measured_columns(rows: pd.DataFrame, names: list[str]) -> tuple[str, ...]:
    return tuple(name for name in names if rows[name].dtype == float and not 0 < rows[name].nunique() <= MOST_LABELS)


class Timeline:
    """`raw` holds the columns as they were given, and `sound` without suspect readings and on the chain's scale.

    `given` is the position of each of the rows that came in.
    """

    def __init__(self, rows: pd.DataFrame, preparation: Preparation, vintages: pd.DataFrame | None = None) -> None:
        self.preparation, self.vintages = preparation, vintages
        layout = self.layout = preparation.layout
        frame, self.given, self.series = unbroken(rows, layout, preparation.sites)
        self.times = layout.times(frame)
        self.zone = self.times.tz
        self.ticks = clock.ticks(self.times)
        self.wall = clock.ticks(clock.wall_clock(self.times))
        self.known_until = layout.known_until(self.times)
        self.included = layout.included(frame)
        self.weights = layout.weights(frame)
        self.raw = to_columns(frame, frame.columns)
        if is_text(self.raw[layout.target]):
            raise InputError(f"the target `{layout.target}` holds text. It must hold numbers.")
        self.unobserved = {name: np.isnan(self.raw[name]) for name in self.forecast_columns}
        for name in self.forecast_columns:
            self.raw[name] = np.where(self.unobserved[name], self._last_forecast(name), self.raw[name])
        self.calendars = [Calendar(self.ticks[rows], self.wall[rows]) for rows in self.series]
        self.verdicts = self._verdicts()
        self.sound = self.raw | {name: np.where(found, np.nan, self.raw[name]) for name, found in self.verdicts.items()}
        if preparation.log:
            self.sound[layout.target] = np.log(self.sound[layout.target])
        self._pool()
        self.target = self.sound[layout.target]
        self._filled: dict[str, np.ndarray] = {}
        self._earlier: dict[int, np.ndarray] = {}

    def repooled(self, preparation: Preparation) -> Timeline:
        """The same rows under other weights of their stations."""
        other = copy.copy(self)
        other.preparation, other.sound, other._filled = preparation, dict(self.sound), {}
        other._pool()
        return other

    def _pool(self) -> None:
        for name, stations in self.preparation.pooled.items():
            self.sound[name] = stations.values(None, *(self.sound[column] for column in stations.inputs))

    def __len__(self) -> int:
        return len(self.ticks)

    @property
    def step(self) -> int:
        return length(self.layout.step or "1d")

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
        columns = features.derive_columns(columns, splitting, self.sites_from(0)) if splitting else columns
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
            target=self.target[rows],
            weights=self.weights[rows],
            included=self.included[rows],
            ticks=self.ticks[rows],
            known_until=self.known_until[rows],
            issues=self._issues or Issues(self.ticks[every], self.known_until[every]),
        )

    def sites_from(self, first: int) -> list[tuple[np.ndarray, Series]]:
        """Each site's rows from a position on, counted from there, and their instants."""
        recent = (rows[rows >= first] for rows in self.series)
        return [
            (rows - first, Series(self.times[rows], self.layout, self.preparation.late)) for rows in recent if len(rows)
        ]

    def filled(self, name: str) -> np.ndarray:
        """A sound column with stand-ins from its own past."""
        if name not in self._filled:
            values = self.sound[name].copy()
            is_target = name == self.layout.target
            for rows, calendar in zip(self.series, self.calendars, strict=True):
                if not is_missing(values[rows]).any():
                    continue
                if is_target or name in self.preparation.measured or name in self.preparation.pooled:
                    values[rows] = filled_measurements(values[rows], calendar, weekly=is_target)
                else:
                    values[rows] = filled_labels(values[rows], calendar)
            self._filled[name] = values
        return self._filled[name]

    @functools.cached_property
    def series_numbers(self) -> np.ndarray:
        numbers = np.zeros(len(self), int)
        for number, rows in enumerate(self.series):
            numbers[rows] = number
        return numbers

    def newest_known(self, rows: np.ndarray, known_until: np.ndarray) -> np.ndarray:
        """For each row, the newest known one of its site, or -1."""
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
        """The row of the same site and clock time so many days before each, or -1."""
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

    def suspects(self, among: np.ndarray | None = None) -> pd.DataFrame:
        """The readings that were set aside, column by column: all, or those among some rows."""
        among = np.arange(len(self)) if among is None else among
        found = [(name, among[verdicts[among] > 0]) for name, verdicts in self.verdicts.items()]
        rows = np.concatenate([among[:0], *(rows for _, rows in found)])
        table = {
            "time": self.times[rows],
            **{site: self.raw[site][rows] for site in self.preparation.sites},
            "column": pd.array([name for name, rows in found for _ in rows], dtype="str"),
            "value": np.concatenate([[], *(self.raw[name][rows] for name, rows in found)]),
            "reason": pd.array(
                [screen.REASONS[code] for name, rows in found for code in self.verdicts[name][rows]], dtype="str"
            ),
        }
        return pd.DataFrame(table)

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
        found: dict[str, np.ndarray] = {}
        if screening:
            weather = self.preparation.measured if screening.columns is None else screening.columns
            for name in dict.fromkeys([target, *weather]):
                found[name] = self._judged(name, screening)
        if self.preparation.log:
            verdicts = found.get(target, np.zeros(len(self), int))
            found[target] = np.where((verdicts == 0) & (self.raw[target] <= 0), screen.NOT_POSITIVE, verdicts)
        return found

    def _judged(self, name: str, screening: Screening) -> np.ndarray:
        is_load = name == self.layout.target
        trusted = self._within(screening.trust if is_load else ())
        distrusted = self._within(screening.distrust if is_load else ()) & ~trusted & ~np.isnan(self.raw[name])
        values = np.where(distrusted, np.nan, self.raw[name])
        found = screen.DISTRUSTED * distrusted
        for rows, calendar in zip(self.series, self.calendars, strict=True):
            readings = Readings(values[rows], calendar.ticks, calendar.phases, trusted[rows])
            found[rows] += screen.verdicts(readings, screening.threshold, is_load)
        return found

    def _within(self, spans: tuple[Span, ...]) -> np.ndarray:
        return np.logical_or.reduce([np.zeros(len(self), bool), *(within(self.times, span) for span in spans)])


def pick(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The values at some positions, and NaN at -1."""
    return np.where(rows >= 0, values[rows], np.nan)
