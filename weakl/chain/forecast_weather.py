"""The forecasts of the weather that a moment knows, less those that cannot be right."""

import numpy as np
import pandas as pd

from weakl.chain.timeline import Timeline
from weakl.data import clock
from weakl.data.columns import pick
from weakl.data.quality import units
from weakl.data.vintages import Vintages

FEWEST_JUDGING_DAYS = 30
LEVEL_WINDOW, SPREAD_WINDOW, FEWEST_SPREAD_ROWS = "3D", "28D", 14


def foreseen_columns(timeline: Timeline) -> dict[str, np.ndarray]:
    """The weather as it was forecast when each row's day began, if any feature looks ahead."""
    if not (timeline.preparation.lookahead and timeline.forecast_columns):
        return {}
    midnights = clock.ticks(clock.start_of_day(timeline.times))
    return {name: values for name, (values, _) in vintage_values(timeline, np.arange(len(timeline)), midnights).items()}


def vintage_values(
    timeline: Timeline, rows: np.ndarray, issued: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """By column: some rows as they were `issued`, and where an observation stands in as the archive had not begun."""
    found = {}
    for name in timeline.forecast_columns:
        if name in timeline.preparation.forecasts:
            column = timeline.screened[timeline.preparation.forecasts[name]]
            values, begun = (
                column[rows],
                timeline.extremes(timeline.preparation.forecasts[name])[2, rows] > 0,
            )
        else:
            vintages = _plausible(timeline, name)
            values = vintages.newest(timeline.ticks[rows], issued)
            begun = np.broadcast_to(issued >= vintages.available.min(initial=clock.FOREVER), values.shape)
        observed = ~begun & ~timeline.unobserved[name][rows]
        found[name] = np.where(observed, timeline.screened[name][rows], values), observed
    for name, stations in timeline.preparation.pooled.items():
        members = {column: found[column] for column in stations.inputs if column in found}
        if members:
            observed = np.logical_and.reduce([marks for _, marks in members.values()])
            # Once any station has forecasts, no station's observations may be read ahead.
            nothing = np.full(observed.shape, np.nan), observed
            read = (members.get(column, nothing) for column in stations.inputs)
            values = stations.values(None, *(np.where(marks, np.nan, given) for given, marks in read))
            found[name] = np.where(observed, timeline.screened[name][rows], values), observed
    return found


def _plausible(timeline: Timeline, name: str) -> Vintages:
    """With screening, a forecast far outside all that had been observed gives way to an older one."""
    assert timeline.vintages is not None
    vintages = Vintages.of(timeline.vintages, name)
    return vintages[~wild_vintages(timeline, name, vintages)]


def wild_vintages(timeline: Timeline, name: str, vintages: Vintages) -> np.ndarray:
    """Which forecasts of a screened column are in another unit, or further outside its range than that is wide."""
    if name not in timeline.verdicts:
        return np.zeros(len(vintages.values), bool)
    known_until = timeline.layout.availability.known_at(vintages.available, timeline.zone)
    known = np.searchsorted(timeline.ticks, known_until, side="right") - 1
    low, high, count = pick(timeline.extremes(name), known)
    enough = count * timeline.step > FEWEST_JUDGING_DAYS * clock.TICKS_PER_DAY
    wild = (vintages.values < 2 * low - high) | (vintages.values > 2 * high - low)
    return (wild & enough & (high > low)) | _in_another_unit(timeline, name, vintages, known)


def _in_another_unit(timeline: Timeline, name: str, vintages: Vintages, known: np.ndarray) -> np.ndarray:
    """A release is judged as a whole, by its first day. `known` is the newest row that each forecast knows."""
    _, first, release = np.unique(vintages.available, return_index=True, return_inverse=True)
    is_early = vintages.ticks < vintages.ticks[first][release] + clock.TICKS_PER_DAY
    levels = np.bincount(release, vintages.values * is_early) / np.bincount(release, is_early)
    observed = np.where(timeline.unobserved[name], np.nan, timeline.screened[name])
    series = pd.Series(observed, clock.from_ticks(timeline.ticks, None))
    recent = series.rolling(LEVEL_WINDOW).mean().to_numpy()
    spread = (series - recent).abs().rolling(SPREAD_WINDOW, min_periods=FEWEST_SPREAD_ROWS).mean().to_numpy()
    return units.is_in_another_unit(levels, pick(recent, known[first]), pick(spread, known[first]))[release]
