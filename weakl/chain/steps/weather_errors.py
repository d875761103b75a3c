"""The step that works out what the weather's own error cost the forecasts that were sent.

A replay reads the weather that came true, but a morning's forecast read a forecast of it. The form is run again on
that, and the intervals learn from the difference. No point forecast changes.
"""

import numpy as np
import pandas as pd

from weakl.chain.forms import run_form
from weakl.chain.replay import Replay
from weakl.chain.spec import BASE, LEAD_FREE, LEAD_FREE_BASE, MAIN, SUBSTITUTED, WEATHER_ERROR
from weakl.chain.steps.breaks import scales
from weakl.chain.weather import continued_features
from weakl.data import clock, vintages
from weakl.data.columns import Columns, at, first_of, pick

HALF_LIFE_DAYS = 10
MOST_NAIVE_ERRORS = 4.0
"""No weather counts as costlier than so many errors of last week's load, so that a wrong file soon fades."""


def add_weather_errors(replay: Replay) -> None:
    """For each open row that was sent: how much higher it was than it would have been with the true weather."""
    spec, table = replay.spec, vintages.sent(replay.timeline.rows.vintages)
    if table is None or not spec.forms or spec.tables.intervals is None:
        return
    replay.write(WEATHER_ERROR, replay.open, np.nan)
    rows, shifts = _sent_rows(replay, table)
    replay.write(WEATHER_ERROR, rows, 0.0)
    if not any(shift.any() for shift in shifts.values()):
        return
    form, base = (LEAD_FREE, LEAD_FREE_BASE) if LEAD_FREE in spec.forms else (MAIN, BASE)
    true = replay.as_issued(rows, spec.inputs(form), replay.inputs.filled)
    columns = {name: values + shifts[name] if name in shifts else values for name, values in true.items()}
    errors = run_form(replay, form, replay.rows[rows], columns)[BASE] - at(replay.record[base], rows)
    if form == MAIN:  # Its missing lags were filled otherwise.
        errors[at(replay.record[SUBSTITUTED], rows) > 0] = np.nan
    for site, gain, _ in scales(replay, replay.newest_known[rows]):
        errors[site] *= gain
    replay.write(WEATHER_ERROR, rows, errors)


def _sent_rows(replay: Replay, table: pd.DataFrame) -> tuple[np.ndarray, Columns]:
    """The open rows that were sent and whose true weather is known, and how much higher their inputs were then."""
    timeline, inputs, rows = replay.timeline, replay.inputs, replay.rows
    ticks, issued = (clock.ticks(pd.DatetimeIndex(table[key])) for key in table.columns[:2])
    positions = pd.Index(timeline.ticks).get_indexer(ticks)
    names = [name for name in table.columns[2:] if name in timeline.screened]
    is_observed = np.any([~np.isnan(timeline.screened[name]) for name in names], axis=0) if names else False
    chosen = np.flatnonzero(replay.open & at(is_observed & (timeline.ticks <= timeline.last_read), rows.positions))
    table, issued, positions = (own[positions > inputs.first] for own in (table, issued, positions))
    # Without leads each row has an issue of its own, and goes by the last that was sent for it.
    record = vintages.Vintages(timeline.ticks[positions], issued, issued.astype(float))
    latest = record.newest(replay.ticks[chosen], rows.issued[chosen])
    is_sent = latest == rows.issued[chosen] if timeline.layout.availability.has_leads else ~np.isnan(latest)
    chosen, (issues, path) = chosen[is_sent], np.unique(latest[is_sent], return_inverse=True)
    if not len(chosen):
        return chosen, {}
    is_used = np.isin(issued, issues)
    table, paths, positions = table[is_used], np.searchsorted(issues, issued[is_used]), positions[is_used]
    first = np.full(len(issues), len(timeline))
    np.minimum.at(first, paths, positions)
    steps = positions - first[paths]
    cells = np.minimum(first[:, None] + np.arange(steps.max() + 1), len(timeline) - 1)
    sent = {name: np.full(cells.shape, np.nan) for name in names}
    for name, values in sent.items():
        values[paths, steps] = table[name].to_numpy()
    for name, stations in timeline.preparation.pooled.items():
        if not sent.keys().isdisjoint(stations.inputs):
            sent[name] = stations.values(
                None, *(sent.get(own, np.full(cells.shape, np.nan)) for own in stations.inputs)
            )
    true = {name: inputs.filled[name][cells - inputs.first] for name in sent}
    # Both go the same way, so that weather which came true has no error, whatever its gaps.
    both = {name: np.vstack([first_of(sent[name], values), values]) for name, values in true.items()}
    continued, step = (
        continued_features(inputs, np.vstack([cells, cells]), both, {}),
        rows.positions[chosen] - first[path],
    )
    return chosen, {
        name: first_of(own[path, step] - own[len(cells) + path, step], 0) for name, own in continued.items()
    }


def as_sent(replay: Replay, actual: np.ndarray) -> np.ndarray:
    """The actuals, moved so that they are as far from the replay's forecasts as they were from those that were sent."""
    return actual - first_of(replay.record[WEATHER_ERROR], 0) if WEATHER_ERROR in replay.record else actual


def weather_spreads(replay: Replay) -> np.ndarray | None:
    """(sites, forecast rows): what the weather has lately cost at each one's day of lead, if it read a forecast."""
    if WEATHER_ERROR not in replay.record:
        return None
    timeline, rows, errors = replay.timeline, replay.rows, replay.record[WEATHER_ERROR]
    day_rows, days = (
        max(1, clock.TICKS_PER_DAY / timeline.step),
        np.ceil(clock.duration_days(timeline.layout.ahead or "1d")),
    )
    leads = ((replay.ticks - rows.opens) // clock.TICKS_PER_DAY).clip(0, days - 1)
    sizes = np.fmin(np.abs(errors), MOST_NAIVE_ERRORS * pick(timeline.naive_errors, replay.newest_known))
    sizes[np.isnan(errors)] = np.nan
    spreads, longest = np.zeros(errors.shape), np.zeros(timeline.target.shape)
    for lead in range(int(days)):
        chosen = np.flatnonzero(leads == lead)
        scored, by_time = chosen[~np.isnan(at(errors, chosen)).all(axis=0)], np.full(longest.shape, np.nan)
        by_time[:, rows.positions[scored]] = at(sizes, scored)
        means = replay.carry.faded_means(f"weather {lead}", by_time, timeline.ticks, HALF_LIFE_DAYS * day_rows)
        longest = np.fmax(longest, means)  # A later day is no surer than an earlier one, and is known later.
        spreads[:, chosen] = first_of(pick(longest, replay.newest_known[chosen]), 0)
    return spreads * (~np.isnan(errors) | (replay.ticks > timeline.last_read))
