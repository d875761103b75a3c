"""Weather as each issue expected it: the newest vintage, less its usual bias, carried through the features."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from weakl.chain.forecast_weather import vintage_values
from weakl.chain.inputs import Inputs
from weakl.chain.rows import ForecastRows
from weakl.chain.timeline import Timeline
from weakl.data import clock, features
from weakl.data.carry import Carry
from weakl.data.columns import Columns, of_site, pick
from weakl.data.features.feature import Continued, Paths
from weakl.data.features.stations import Departure

BIAS_HALF_LIFE_DAYS, BIAS_PRIOR_DAYS = 45.0, 10.0
KEPT_PER_DAY = 0.7
"""Beyond the last vintage, so much of yesterday's deviation from the season lasts another day."""


@dataclass(frozen=True)
class IssuedWeather:
    """For some forecast rows: the inputs that differ from the timeline's and, by weather column, two marks.

    `unforecast` rows lie beyond every vintage. `observed` rows precede the archive, and read what came true.
    """

    columns: dict[str, np.ndarray] = field(default_factory=dict)
    unforecast: dict[str, np.ndarray] = field(default_factory=dict)
    observed: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class _Cells:
    """For each issue, the timeline's rows from the first unknown one: (issues, steps). `used` ends with its last."""

    rows: np.ndarray
    used: np.ndarray
    issued: np.ndarray
    known_until: np.ndarray


def issued_weather(inputs: Inputs, rows: ForecastRows, selected: np.ndarray, carry: Carry) -> IssuedWeather:
    """The weather of the `selected` rows. Its bias is learnt from all `rows`."""
    timeline = inputs.timeline
    if not timeline.forecast_columns or not len(rows):
        return IssuedWeather()
    issued, example, issue = np.unique(rows.issued, return_index=True, return_inverse=True)
    first = np.searchsorted(timeline.ticks, rows.known_until[example], side="right")
    steps = rows.positions - first[issue]
    lengths = np.zeros(len(issued), int)
    np.maximum.at(lengths, issue, steps + 1)
    offsets = np.arange(lengths.max() + timeline.preparation.lookahead // timeline.step)
    cells = _Cells(
        rows=np.minimum(first[:, None] + offsets, len(timeline) - 1),
        used=offsets < lengths[:, None],
        issued=issued[:, None],
        known_until=rows.known_until[example, None],
    )
    needed, place = np.unique(issue[selected], return_inverse=True)
    at = (place, steps[selected])

    found, ahead, given = IssuedWeather(), {}, {}
    for name, (values, observed) in vintage_values(timeline, cells.rows, cells.issued).items():
        bias = _bias(timeline, name, cells, np.where(observed, np.nan, values), carry)
        values = (values - bias * ~observed)[needed]
        given[name] = values, observed[needed]
        found.unforecast[name] = np.isnan(values)[at]
        found.observed[name] = observed[needed][at]
        ahead[name] = _continued_by_season(timeline, name, values, cells.rows[needed])
    if not selected.any():
        return IssuedWeather()
    continued = continued_features(inputs, cells.rows[needed], ahead, given)
    found.columns.update({name: values[at] for name, values in continued.items()})
    return found


def continued_features(
    inputs: Inputs, rows: np.ndarray, ahead: Columns, given: Mapping[str, tuple[np.ndarray, np.ndarray]]
) -> Columns:
    """Some columns `ahead`, along paths of `rows` as (issues, steps), with all the features that read them.

    `given` has any of them before their gaps were filled, and where they are observations.
    """
    paths, found = Paths(inputs.series[0][1], rows - inputs.first, inputs.timeline.step), dict(ahead)
    # A feature that reads both the weather and the load leaves its model one site.
    past = of_site(inputs.filled, 0)
    for name, feature in features.downstream(inputs.features, ahead).items():
        read = [Continued(past[column], found.get(column, past[column][paths.rows])) for column in feature.inputs]
        if isinstance(feature, Departure) and feature.mean in given:
            # A station is missing unless it was forecast, or all are read as they were observed.
            values, observed = given.get(feature.column, (read[0].ahead, True))
            read[0] = Continued(read[0].past, np.where(observed & ~given[feature.mean][1], np.nan, values))
        found[name] = feature.continued(paths, past[name], *read)
    return found


def _bias(timeline: Timeline, name: str, cells: _Cells, values: np.ndarray, carry: Carry) -> np.ndarray:
    """The mean error of earlier forecasts for the same time of day and day of lead, as far as each issue knows them."""
    (calendar,) = timeline.calendars
    leads = ((timeline.ticks[cells.rows] - cells.issued) // clock.TICKS_PER_DAY).clip(0)
    errors = values - timeline.screened[name][cells.rows]
    scored = cells.used & ~np.isnan(errors)
    latest = timeline.latest_cycle(cells.rows.ravel(), np.broadcast_to(cells.known_until, leads.shape).ravel(), 1)
    latest = latest.reshape(leads.shape)
    bias = np.zeros(leads.shape)
    for lead in range(leads.max() + 1):
        chosen = scored & (leads == lead)
        counts = np.bincount(cells.rows[chosen], minlength=len(timeline))
        by_row = np.bincount(cells.rows[chosen], errors[chosen], len(timeline)) / np.where(counts, counts, np.nan)
        by_row = np.where(calendar.is_first, by_row, np.nan)[None]
        (means,) = carry.faded_means(
            f"bias {name} {lead}", by_row, timeline.ticks, BIAS_HALF_LIFE_DAYS, calendar.phases, BIAS_PRIOR_DAYS
        )
        bias[leads == lead] = np.nan_to_num(pick(means, latest[leads == lead]))
    return bias


def _continued_by_season(timeline: Timeline, name: str, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each gap along a path takes the day before's value, drawn toward the same season of earlier years."""
    if not np.isnan(values).any():
        return values
    day = max(1, clock.TICKS_PER_DAY // timeline.step)
    season = timeline.season(name, rows)
    joined = np.hstack([pick(timeline.filled(name), rows[:, :1] - np.arange(day, 0, -1)), values])
    for start in range(0, values.shape[1], day):
        today = joined[:, start + day : start + 2 * day]
        before = joined[:, start : start + today.shape[1]]
        drawn = before + np.nan_to_num((1 - KEPT_PER_DAY) * (season[:, start : start + day] - before))
        np.copyto(today, drawn, where=np.isnan(today))
    return joined[:, day:]
