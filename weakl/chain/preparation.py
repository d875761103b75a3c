"""The settings by which rows become a model's inputs."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from weakl.data import clock, features
from weakl.data.availability import length
from weakl.data.cohort_rows import CohortRows
from weakl.data.columns import Columns, at
from weakl.data.features.calendar import Bridge, Feast, Holiday, HolidayName, SpecialDays, YearlySpan
from weakl.data.features.feature import Feature, Series
from weakl.data.features.stations import Departure, Stations
from weakl.data.holiday_calendar import INSTALLED, HolidayCalendar
from weakl.data.layout import Layout
from weakl.data.quality.open_times import BySeries, OpenTimes
from weakl.data.quality.screening import Screening
from weakl.data.quality.unbroken import named_series

MOST_LABELS = 12
MOST_REGIONS = 0.5
"""A holiday that no more than this share of the regions keep is an ordinary day for the whole."""


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """How rows become inputs. `sites` are the columns of `split_by` that tell rows of one instant apart.

    `measured` are the numbers that are no labels. `forecasts` gives a weather column the column of its forecast.
    With `log`, the chain runs on the target's logarithm. Screening sets aside any load beyond the `ceiling`.
    Without screening, the columns that are `guarded` still lose their gross readings. The target keeps the unit that it
    has at the tick `unit_from`.
    The features read their holidays from the `calendar`. Gaps and lags go by the `open_times`.
    """

    layout: Layout
    sites: tuple[str, ...] = ()
    features: Mapping[str, Feature] = field(default_factory=dict)
    measured: tuple[str, ...] = ()
    screening: Screening | None = None
    forecasts: Mapping[str, str] = field(default_factory=dict)
    log: bool = False
    ceiling: float | None = None
    guarded: tuple[str, ...] = ()
    unit_from: int = clock.FOREVER
    calendar: HolidayCalendar = INSTALLED
    open_times: BySeries = field(default_factory=dict)

    def with_open_times(self, rows: CohortRows, train: tuple[int, int], test_start: int) -> Preparation:
        """Holding those that the readings before the test period show."""
        is_read, step = rows.is_read & (rows.ticks < test_start), length(self.layout.step or "1d")
        in_train = (rows.ticks >= train[0]) & (rows.ticks < train[1])
        return self._with_each(rows, lambda wall, own: OpenTimes.learnt(wall, at(is_read, own), step, in_train[own]))

    def open_for_all(self, rows: CohortRows) -> Preparation:
        """Closed only at the times of the week that none of some rows has."""
        return self._with_each(rows, lambda wall, _: OpenTimes.seen(wall, length(self.layout.step or "1d")))

    def _with_each(self, rows: CohortRows, find: Callable[[np.ndarray, np.ndarray], OpenTimes]) -> Preparation:
        """`find` gets a series' local ticks and its positions."""
        wall, series = clock.ticks(clock.wall_clock(rows.times)), named_series(rows.frame, self.layout, self.sites)
        found = {name: find(wall[own], own) for name, own in series.items()}
        return dataclasses.replace(self, open_times={name: own for name, own in found.items() if own.closed})

    def with_calendar(self, first_tick: int, last_tick: int) -> Preparation:
        """Holding the holidays that the installed package has now, for rows between two ticks and years ahead."""
        calendar = features.installed_calendar(self.features, self.layout, first_tick, last_tick)
        return dataclasses.replace(self, calendar=calendar)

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
        derived = {name: feature for name, feature in self.features.items() if name not in self.pooled}
        return derived | {
            name: feature.among(self.pooled[feature.mean])
            for name, feature in derived.items()
            if isinstance(feature, Departure) and feature.mean in self.pooled
        }

    @property
    def judged(self) -> tuple[str, ...]:
        """The columns whose readings may be set aside."""
        if self.screening is None:
            return self.guarded
        weather = self.measured if self.screening.columns is None else self.screening.columns
        return tuple(dict.fromkeys([self.layout.target, *weather]))

    @property
    def temperatures(self) -> tuple[str, ...]:
        """The columns that may come in another unit."""
        return (self.screening.temperatures or ()) if self.screening else ()

    @functools.cached_property
    def lookahead(self) -> int:
        """How far after its row any feature reads, in ticks."""
        return max((feature.lookahead for feature in self.features.values()), default=0)

    @functools.cached_property
    def departures(self) -> list[str]:
        """The features that follow a station's departure from the others. It is zero for as long as that is missing."""
        own = [name for name, feature in self.features.items() if isinstance(feature, Departure)]
        return [*own, *features.downstream(self.features, own)]

    @functools.cached_property
    def late(self) -> frozenset[str]:
        return features.late_columns(self.features, self.layout)

    @functools.cached_property
    def by_site(self) -> frozenset[str]:
        """The target and the features that follow from it. A cohort's sites share all other columns."""
        return frozenset([self.layout.target, *features.downstream(self.features, [self.layout.target])])

    @functools.cached_property
    def rare_days(self) -> list[str]:
        """The features that mark holidays and the like, of which a fit may have seen none."""
        kinds = (Holiday, HolidayName, Bridge, Feast, SpecialDays, YearlySpan)
        return [name for name, feature in self.features.items() if isinstance(feature, kinds)]

    def are_rare(self, times: pd.DatetimeIndex, columns: Columns) -> np.ndarray:
        """Which of some rows lie on a holiday or the like, when a load may do anything."""
        series, rare = Series(times, self.layout, frozenset(), calendar=self.calendar), np.zeros(len(times), bool)
        for feature in (self.features[name] for name in self.rare_days if len(rare)):
            if (
                not getattr(feature, "offset", 0)
                and not isinstance(feature, HolidayName)
                and set(feature.inputs) <= set(columns)
            ):
                rare |= feature.values(series, *(columns[name] for name in feature.inputs)) > MOST_REGIONS
        return rare

    def signals(self, columns: Columns) -> list[np.ndarray]:
        """The measured columns. Stations count equally here, since their weights are learnt from the rescaled load."""
        means = [Stations(mean.columns) for mean in self.pooled.values()]
        others = {*self.forecasts.values(), *(name for mean in means for name in mean.columns)}
        pooled = [mean.values(None, *(columns[name] for name in mean.columns)) for mean in means]
        return [*pooled, *(columns[name] for name in self.measured if name not in others)]

    def restored(self, values: np.ndarray) -> np.ndarray:
        """From the chain's scale to the target's units."""
        return np.exp(values) if self.log else values


def measured_columns(rows: pd.DataFrame, names: list[str]) -> tuple[str, ...]:
    return tuple(name for name in names if rows[name].dtype == float and not 0 < rows[name].nunique() <= MOST_LABELS)
