"""Columns derived from a table: lags, smoothing and the calendar."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.columns import Columns, as_slice, at, require_columns
from weakl.data.features.calendar import (
    Bridge,
    Feast,
    Holiday,
    HolidayName,
    SpecialDays,
    TimeOfYear,
    Weekday,
    YearlySpan,
)
from weakl.data.features.coming import Coming
from weakl.data.features.feature import Feature, Series
from weakl.data.features.past import Difference, Lag, Rolling, Smooth
from weakl.data.features.regression import Regression
from weakl.data.features.stations import Departure, Stations
from weakl.data.holiday_calendar import HolidayCalendar
from weakl.data.layout import Layout
from weakl.errors import InputError

KINDS: dict[str, type[Feature]] = {
    kind.kind: kind
    for kind in (
        Lag,
        Smooth,
        Rolling,
        Coming,
        Difference,
        Regression,
        Stations,
        Departure,
        Weekday,
        TimeOfYear,
        Holiday,
        HolidayName,
        Feast,
        SpecialDays,
        Bridge,
        YearlySpan,
    )
}


def derive(frame: pd.DataFrame, features: Mapping[str, Feature], layout: Layout) -> pd.DataFrame:
    """The frame with a column for each feature. A feature may read those before it."""
    if not features:
        return frame
    for name in (name for name, feature in features.items() if not isinstance(feature, Feature)):
        raise InputError(f"features.{name}: {features[name]!r} is not a feature. Use one such as weakl.Lag.")
    layout = layout.with_step_of(frame)
    read: dict[str, np.ndarray] = {}
    for position, (name, feature) in enumerate(features.items()):
        if name in frame.columns:
            raise InputError(f"features.{name}: the data already has a column of this name. Choose another.")
        from_frame = [column for column in feature.inputs if column not in list(features)[:position]]
        require_columns(frame, from_frame, f"features.{name}")
        read |= {column: _numbers(frame, column) for column in from_frame}
    times, late = layout.times(frame), late_columns(features, layout)
    sites = [(rows, Series(times[rows], layout, late)) for rows in layout.series(frame)]
    derived = derive_columns(read, features, sites)
    frame = frame.copy(deep=False)
    for name in features:
        frame[name] = derived[name]
    return frame


def derive_columns(
    columns: Columns, features: Mapping[str, Feature], sites: Sequence[tuple[np.ndarray, Series]]
) -> dict[str, np.ndarray]:
    """The columns and the features. `sites` gives the positions of each site's rows, and their instants."""
    derived = dict(columns)
    for name, feature in features.items():
        try:
            parts = [
                feature.values(series, *(at(derived[column], as_slice(rows)) for column in feature.inputs))
                for rows, series in sites
            ]
        except InputError as error:
            raise InputError(f"features.{name}: {error}") from None
        derived[name] = np.empty((*np.shape(parts[0])[:-1], sum(len(rows) for rows, _ in sites)) if sites else 0)
        for (rows, _), values in zip(sites, parts, strict=True):
            derived[name][..., as_slice(rows)] = values
    return derived


def installed_calendar(
    features: Mapping[str, Feature], layout: Layout, first_tick: int, last_tick: int
) -> HolidayCalendar:
    """All that the features read of the installed `holidays` package, for rows between two ticks and years ahead."""
    calendar = HolidayCalendar()
    for name, feature in features.items():
        try:
            calendar = calendar.holding(*feature.calendar_parts(layout), first_tick, last_tick)
        except InputError as error:
            raise InputError(f"features.{name}: {error}") from None
    return calendar


def upstream(features: Mapping[str, Feature], names: Iterable[str]) -> set[str]:
    """The names, and all columns and features that they read."""
    found = set(names)
    for name, feature in reversed(list(features.items())):
        found.update(feature.inputs if name in found else ())
    return found


def downstream(features: Mapping[str, Feature], names: Iterable[str]) -> dict[str, Feature]:
    """The features that read any of the names, directly or not."""
    reached, found = set(names), {}
    for name, feature in features.items():
        if reached.intersection(feature.inputs):
            reached.add(name)
            found[name] = feature
    return found


def late_columns(features: Mapping[str, Feature], layout: Layout) -> frozenset[str]:
    """The columns not yet known when their own row is forecast: only a lag makes them usable."""
    late = {layout.target, *layout.observed}
    for name, feature in features.items():
        if isinstance(feature, Holiday) and late.intersection(feature.inputs):
            raise InputError(
                f"features.{name}: a flag marks its whole day, so it cannot be `observed`. Use a lag of it."
            )
        if not isinstance(feature, Lag) and late.intersection(
            feature.needed_inputs if isinstance(feature, Regression) else feature.inputs
        ):
            late.add(name)
    return frozenset(late)


def refuse_unknown_hours(features: Mapping[str, Feature], layout: Layout) -> None:
    """Only the data's own columns have forecasts, from which a job can read the hours after a row."""
    for name, feature in features.items():
        if isinstance(feature, Coming):
            source = features.get(feature.column)
            columns = source.columns if isinstance(source, Stations) else feature.inputs
            if set(columns) & {*features, layout.target, *layout.observed}:
                raise InputError(
                    f"features.{name}: the coming hours of `{feature.column}` are not known. Name a column of the data "
                    "that is known ahead, or a mean of such stations."
                )


def refuse_odd_regressions(features: Mapping[str, Feature], layout: Layout) -> None:
    """One of an `observed` column serves the last issue only, and one without the load serves all sites."""
    for name, feature in features.items():
        if not isinstance(feature, Regression):
            continue
        if layout.target in upstream(features, [name]):
            raise InputError(f"features.{name}: a regression cannot read the load. Give the load a term instead.")
        if feature.column not in late_columns(features, layout):
            raise InputError(f"features.{name}: `{feature.column}` is known ahead. List it under data.observed.")


def refuse_late_inputs(inputs: Iterable[str], features: Mapping[str, Feature], layout: Layout, where: str) -> None:
    for name in late_columns(features, layout).intersection(inputs):
        raise InputError(
            f"{where}: `{name}` is not yet known when its row is forecast. "
            f'Use a lag of it: {{ kind = "lag", column = "{name}", lag = "latest" }} under [features].'
        )


def refuse_lags_cut_by_clock_changes(features: Mapping[str, Feature], layout: Layout, last: pd.Timestamp) -> None:
    """A lag of "24h" is not known a day ahead on a day of 25 hours. Say so before a morning's forecast meets one."""
    if last.tz is None or not layout.step:
        return
    late, coming = late_columns(features, layout), clock.steps_after(last, layout.step, last + 366 * clock.DAY)
    series = Series(coming[:: max(1, len(coming) // 2000)], layout, late)
    for name, feature in features.items():
        if isinstance(feature, Lag) and feature.column in late and len(coming):
            try:
                feature.values(series, np.zeros(len(series.times)))
            except InputError as error:
                raise InputError(f"features.{name}: {error}") from None


def reach(features: Mapping[str, Feature], layout: Layout) -> pd.Timedelta:
    """How much history the features of a row depend on."""
    reaches: dict[str, pd.Timedelta] = {}
    for name, feature in features.items():
        inherited = max((reaches[column] for column in feature.inputs if column in reaches), default=pd.Timedelta(0))
        reaches[name] = inherited + feature.reach(layout)
    return max(reaches.values(), default=pd.Timedelta(0))


def _numbers(frame: pd.DataFrame, column: str) -> np.ndarray:
    try:
        return frame[column].to_numpy(dtype=float, na_value=np.nan)
    except (ValueError, TypeError):
        raise InputError(f"column `{column}` must hold numbers.") from None
