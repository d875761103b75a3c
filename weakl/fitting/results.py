"""A run's test rows: how they are scored, and the table in which they are stored."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.columns import pick
from weakl.data.features.feature import Series
from weakl.data.features.past import Lag
from weakl.data.layout import Layout
from weakl.data.quality.filling import last_present
from weakl.numerics.evaluation.scorecard import LAST_READING, PERSISTENCE, Bootstrap, scorecard
from weakl.storage import run_folder
from weakl.storage.location import Location


@dataclass(frozen=True)
class Results:
    """One row for each time and slot.

    `forecasts` are scored by name, and must include persistence. The table also has `labels`, which say more about
    the slot, and `extras` such as quantiles.
    """

    times: pd.DatetimeIndex
    slots: np.ndarray
    actual: np.ndarray
    forecasts: Mapping[str, np.ndarray]
    labels: Mapping[str, np.ndarray] = field(default_factory=dict)
    extras: Mapping[str, np.ndarray] = field(default_factory=dict)

    @staticmethod
    def of_series(
        times: pd.DatetimeIndex,
        names: list[str],
        actual: np.ndarray,
        forecasts: Mapping[str, np.ndarray],
        labels: Mapping[str, list[str]] | None = None,
    ) -> Results:
        """From arrays of shape (times, series). Each series is a slot, and `labels` have one entry for each."""
        return Results(
            times=times.repeat(len(names)),
            slots=np.tile(names, len(times)),
            actual=actual.ravel(),
            forecasts={name: values.ravel() for name, values in forecasts.items()},
            labels={name: np.tile(values, len(times)) for name, values in (labels or {}).items()},
        )

    def __getitem__(self, rows: np.ndarray) -> Results:
        tables = {
            key: {name: values[rows] for name, values in getattr(self, key).items()}
            for key in ("forecasts", "labels", "extras")
        }
        return dataclasses.replace(
            self, times=self.times[rows], slots=self.slots[rows], actual=self.actual[rows], **tables
        )

    def cards(self, settings: Bootstrap) -> dict[str, dict[str, Any]]:
        """Each forecast's section of the summary: its errors, their uncertainty over local days, and its skill."""
        return scorecard(self.actual, self.forecasts, clock.local_days(self.times), settings)

    def table(self) -> pd.DataFrame:
        keys = {"time": self.times, "slot": self.slots, **self.labels}
        return pd.DataFrame({**keys, "actual": self.actual, **self.forecasts, **self.extras})

    def write(self, folder: Location) -> None:
        (folder / run_folder.FORECASTS).write(self.table().to_parquet(index=False))


def has_short_leads(layout: Layout) -> bool:
    """Whether forecasts reach only hours ahead, so that the last reading is the naive forecast to beat."""
    if clock.duration(layout.step or "1d") >= clock.DAY:
        return False
    if layout.ahead:
        return clock.duration(layout.ahead) <= clock.DAY
    return clock.duration(layout.horizon or "1d") < clock.DAY


def naive_forecasts(values: np.ndarray, times: pd.DatetimeIndex, layout: Layout) -> dict[str, np.ndarray]:
    """For (series, rows) in time order: the latest known value at each row's time of day, and the last reading."""
    series = Series(times, layout, frozenset())
    naive = {PERSISTENCE: Lag(layout.target).values(series, values)}
    if has_short_leads(layout):
        naive[LAST_READING] = pick(
            last_readings(values), np.searchsorted(series.ticks, series.known_until, "right") - 1
        )
    return naive


def last_readings(values: np.ndarray) -> np.ndarray:
    """(series, rows): the newest value up to each row."""
    return np.take_along_axis(values, last_present(values).clip(0), axis=1)
