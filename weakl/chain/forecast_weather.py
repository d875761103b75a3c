"""The forecasts of the weather that a moment knows, less those that cannot be right."""

import dataclasses

import numpy as np
import pandas as pd

from weakl.chain.timeline import Timeline
from weakl.data import clock
from weakl.data.columns import pick
from weakl.data.quality import units
from weakl.data.vintages import Vintages, combined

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
    """With screening, a forecast that cannot be right gives way to an older one."""
    assert timeline.vintages is not None
    vintages, is_wild = _judged(timeline, name, Vintages.of(timeline.vintages, name))
    return vintages[~is_wild]


def wild_forecasts(timeline: Timeline, name: str, new: pd.DataFrame) -> np.ndarray:
    """For each of a column's values in some vintages, whether the chain passes it over. They join the timeline's."""
    table = combined(own for own in (timeline.vintages, new) if own is not None)
    assert table is not None
    every, is_wild = _judged(timeline, name, Vintages.of(table, name))
    own = Vintages.of(new, name)
    keys = (pd.MultiIndex.from_arrays([part.ticks, part.available]) for part in (every, own))
    return is_wild[next(keys).get_indexer(next(keys))]


def describe_wild_vintages(new: pd.DataFrame, timeline: Timeline) -> list[str]:
    """The columns of which some new vintages give nothing that the chain will read."""
    sentences = []
    for name in new.columns[2:]:
        vintages = Vintages.of(new, name)
        if len(vintages.values) and wild_forecasts(timeline, name, new).all():
            sentences.append(
                f"The new forecasts of `{name}`, from {vintages.values.min():.4g} to {vintages.values.max():.4g}, lie "
                "far outside all that was observed, so older ones stand in. Check their unit."
            )
    return sentences


def describe_wild_releases(timeline: Timeline) -> list[str]:
    """A sentence for each column of which whole releases are passed over."""
    sentences = []
    for name in () if timeline.vintages is None else timeline.vintages.columns[2:]:
        vintages, is_wild = _judged(timeline, name, Vintages.of(timeline.vintages, name))
        if len(releases := np.setdiff1d(vintages.available, vintages.available[~is_wild])):
            first = clock.from_ticks(releases[:1], timeline.zone)[0]
            sentences.append(
                f"{len(releases):,} release(s) of forecasts of `{name}`, first that of {first}, lie far from what was "
                "observed, so older ones stand in. Check their unit."
            )
    return sentences


def _judged(timeline: Timeline, name: str, vintages: Vintages) -> tuple[Vintages, np.ndarray]:
    """The forecasts, converted as the observations are, and which are in another unit or far outside the range."""
    is_wild = np.zeros(len(vintages.values), bool)
    if name not in timeline.verdicts or not len(is_wild):
        return vintages, is_wild
    known_until = timeline.layout.availability.known_at(vintages.available, timeline.zone)
    known = np.searchsorted(timeline.ticks, known_until, side="right") - 1
    if name in timeline.preparation.temperatures:
        vintages, is_wild = _by_unit(timeline, name, vintages, known)
    low, high, count = pick(timeline.extremes(name), known)
    enough = count * timeline.step > FEWEST_JUDGING_DAYS * clock.TICKS_PER_DAY
    is_outside = (vintages.values < 2 * low - high) | (vintages.values > 2 * high - low)
    return vintages, is_wild | (is_outside & enough & (high > low))


def _by_unit(timeline: Timeline, name: str, vintages: Vintages, known: np.ndarray) -> tuple[Vintages, np.ndarray]:
    """A release is judged as a whole, by its first day. `known` is the newest row that each forecast knows."""
    _, first, release = np.unique(vintages.available, return_index=True, return_inverse=True)
    is_early = vintages.ticks < vintages.ticks[first][release] + clock.TICKS_PER_DAY

    def early_means(values: np.ndarray) -> np.ndarray:
        return pd.Series(np.where(is_early, values, np.nan)).groupby(release).mean().to_numpy()

    recent, spread, conversion = (pick(values, known[first]) for values in _observed(timeline, name))
    levels, numbers = early_means(vintages.values), np.nan_to_num(conversion).astype(int)
    numbers *= np.abs(units.converted(levels, numbers) - recent) < np.abs(levels - recent)
    vintages = dataclasses.replace(vintages, values=units.converted(vintages.values, numbers[release]))
    levels = early_means(vintages.values)
    is_wild = units.is_in_another_unit(levels, recent, spread)
    # A real thaw or cold snap looks the same, but a sound release before it has seen it coming.
    is_repeat = np.diff(vintages.ticks, prepend=0) == 0
    revisions = early_means(np.where(is_repeat, vintages.values - np.roll(vintages.values, 1), np.nan))
    for number in np.flatnonzero(is_wild & (np.abs(revisions) < np.abs(levels - recent) / 3)):
        is_wild[number] = is_wild[number - 1]
    return vintages, is_wild[release]


def _observed(timeline: Timeline, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each row: the last sound days' mean, how far readings stray from that, and the conversion that they need."""
    times = clock.from_ticks(timeline.ticks, None)
    observed = pd.Series(np.where(timeline.unobserved[name], np.nan, timeline.screened[name]), times)
    recent = observed.rolling(LEVEL_WINDOW).mean().where(observed.notna())
    spread = (observed - recent).abs().rolling(SPREAD_WINDOW, min_periods=FEWEST_SPREAD_ROWS).mean()
    conversion = pd.Series(np.maximum(-timeline.verdicts[name], 0), times).where(observed.notna())
    return recent.ffill().to_numpy(), spread.to_numpy(), conversion.ffill().to_numpy()
