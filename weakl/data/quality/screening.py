"""Find the readings that a faulty meter or feed has sent, each from what came before it."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from weakl.data import clock
from weakl.data.carry import Carry, HistoryNeededError
from weakl.data.layout import Period
from weakl.data.quality.filling import Calendar
from weakl.data.quality.units import CONVERSIONS, OF_TEMPERATURES, converted
from weakl.data.text import TEXT
from weakl.errors import listing
from weakl.settings import Section

REASONS = ("", "spike", "counter reset", "stuck", "zeros", "unit slip", "stray stamp", "distrusted", "not positive")
SPIKE, RESET, ZEROS, UNIT_SLIP, STRAY, DISTRUSTED, NOT_POSITIVE = 1, 2, 4, 5, 6, 7, 8
WARM_UP_DAYS, WARM_UP_ROWS = 7, 14
ABSURD_FIRST_RATIO = 100


class Screening(Section):
    """`threshold` counts 90th percentiles of recent deviations. `trust` and `distrust` overrule it for the target.

    With `breaks`, the chain follows the target through lasting changes of its scale or level. Only `temperatures`
    are taken for another unit.
    """

    threshold: float = Field(default=5.0, ge=1)
    columns: tuple[str, ...] | None = None
    trust: tuple[Period, ...] = ()
    distrust: tuple[Period, ...] = ()
    breaks: bool = True
    temperatures: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Readings:
    """One column of a series. `values` and `trusted` are (sites, rows), in time order.

    A load keeps the unit that it has at the tick `unit_from`. Other columns have none.
    """

    values: np.ndarray
    trusted: np.ndarray
    calendar: Calendar
    unit_from: int | None = None
    is_temperature: bool = False


def verdicts(
    readings: Readings, threshold: float | None, carry: Carry, name: str, accepted: dict[int, np.ndarray] | None = None
) -> np.ndarray:
    """Each reading's number in `REASONS`: 0 if it is sound or missing, or lies before the carry's start.

    A reading that is converted from another unit gets minus the number of that conversion. Without a `threshold`,
    only gross readings are suspect.
    `accepted` gets each site's new levels: a row, a ratio, a shift, and the days that it waited.
    """
    from weakl import compiled

    kernel, calendar = compiled.load("data.quality.screening_kernel"), readings.calendar
    phase_count, is_load, only_gross = len(calendar.times_of_day), readings.unit_from is not None, threshold is None
    blank = np.zeros((len(readings.values), kernel.NUMBERS + kernel.MORE_NUMBERS + phase_count * kernel.PHASE_NUMBERS))
    if carry.states.get(name, blank).shape != blank.shape:  # It was made for other times of day.
        raise HistoryNeededError
    found = np.zeros(readings.values.shape, np.int8)
    trusted = readings.trusted.copy()
    start, warm_up = carry.first(calendar.ticks), max(WARM_UP_ROWS, WARM_UP_DAYS * phase_count)
    for site in np.flatnonzero(~carry.states.get(name, blank).any(axis=1)):
        first = start + np.flatnonzero(~np.isnan(readings.values[site, start:]))[:warm_up]
        if len(first):
            judged = _first_verdicts(readings.values[site, first], is_load, only_gross)
            found[site, first] = judged * ~trusted[site, first]
            trusted[site, first] = True
            carry.keep_together(calendar.ticks[first[0]], calendar.ticks[first[-1]] if len(first) == warm_up else None)
    days = calendar.ticks / clock.TICKS_PER_DAY
    conversions = CONVERSIONS if is_load else OF_TEMPERATURES if readings.is_temperature else CONVERSIONS[:1]
    rule = (threshold or 0.0, is_load, only_gross, (readings.unit_from or 0) / clock.TICKS_PER_DAY, conversions)

    def advance(states: np.ndarray, part: slice) -> None:
        for site, (values, state) in enumerate(zip(readings.values, states, strict=True)):
            rows = part.start + np.flatnonzero(~np.isnan(values[part]) & (found[site, part] == 0))
            judged, levels = np.zeros(len(rows), np.int8), np.empty((len(rows), 4))
            columns = (values[rows], days[rows], calendar.phases[rows], trusted[site, rows])
            count = kernel.judge(*columns, phase_count, *rule, state, judged, levels)
            found[site, rows] = judged
            if count and accepted is not None:
                levels[:count, 0] = rows[levels[:count, 0].astype(int)]
                accepted[site] = np.vstack([accepted.get(site, levels[:0]), levels[:count]])

    carry.run(name, calendar.ticks, blank, advance)
    return found


def in_one_unit(values: np.ndarray, verdicts: np.ndarray) -> np.ndarray:
    return converted(values, np.maximum(-verdicts, 0)) if (verdicts < 0).any() else values


def _first_verdicts(values: np.ndarray, is_load: bool, only_gross: bool) -> np.ndarray:
    """The first week has no past, so it is judged by itself. No forecast is issued before it has ended."""
    low, middle, high = np.quantile(values, [0.15, 0.5, 0.85])
    reach = max(4 * (high - low), abs(middle) / 2 if is_load else 2 * (high - low))
    wild = (np.abs(values - middle) > reach) & (high > low) & ((values == 0).mean() < 0.2) & (not only_gross)
    if len(values) > 2:  # Among a few readings, a counter's reset would be its own quantile.
        wild |= np.abs(values) > ABSURD_FIRST_RATIO * (np.sort(np.abs(values))[-2] or np.inf)
    dead = (values == 0) & (low > 0.3 * high > 0) & (is_load and not only_gross)
    return np.where(dead, ZEROS, SPIKE * wild)


def stray_readings(rows: pd.DataFrame, time: str, sites: Collection[str], target: str) -> pd.DataFrame:
    """Rows that are left out for their stamps, in the form of the other suspects."""
    values = rows.get(target, np.nan)
    found = (
        rows[[time, *sites]].rename(columns={time: "time"}).assign(column=target, value=values, reason=REASONS[STRAY])
    )
    return found.astype({"column": TEXT, "reason": TEXT})


def grouped_suspects(suspects: pd.DataFrame) -> list[dict[str, Any]]:
    """For each column and reason: how many, the first and the last."""
    return [
        {
            "column": column,
            "reason": reason,
            "readings": len(times),
            "first": str(times.min()),
            "last": str(times.max()),
        }
        for (column, reason), times in suspects.groupby(["column", "reason"], sort=False)["time"]
    ]


def describe_suspects(suspects: pd.DataFrame) -> list[str]:
    """A short sentence for each column, with the days that had the most."""
    if suspects.empty:
        return []
    dates = suspects["time"].dt.tz_localize(None).to_numpy().astype("datetime64[D]")
    columns, reasons = suspects["column"].to_numpy(), suspects["reason"].to_numpy()
    return [describe_column(name, dates[columns == name], reasons[columns == name]) for name in dict.fromkeys(columns)]


def describe_column(column: str, dates: np.ndarray, reasons: np.ndarray) -> str:
    """The sentence on one column's suspect readings, given the local date and the reason of each."""
    days, firsts, counts = np.unique(dates, return_index=True, return_counts=True)
    worst = np.sort(np.argsort(-counts, kind="stable")[:5])
    named = [f"{days[day]} ({reasons[firsts[day]]})" for day in worst]
    more = f" and {len(days) - 5:,} more days" if len(days) > 5 else ""
    return f"{len(dates):,} suspect reading(s) of `{column}` are set aside, on {listing(named)}{more}."
