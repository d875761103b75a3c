"""How large each forecast's error is likely to be, learnt from the errors before it."""

import math

import numpy as np

from weakl.chain.replay import Replay
from weakl.chain.spec import FORECAST, HARD_DAY_FLAGS
from weakl.chain.steps.breaks import scales
from weakl.chain.steps.following import Stretch, follow_issues
from weakl.chain.steps.working_week import week_places
from weakl.chain.tables import Intervals
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.columns import as_slice, at, first_of, pick
from weakl.data.public_holidays import WEEKEND_PLACES
from weakl.data.quality.filling import Calendar
from weakl.numerics.terms.fourier import harmonics

DAY = clock.TICKS_PER_DAY
HARD_DAY_PRIOR = 1.5
"""How many times the usual error is expected on a hard day."""
PRIOR_DAYS, HARD_DAY_PRIOR_DAYS = 30.0, 4.0
"""How many days of errors the first guess of each coefficient is worth."""
LEAD_FADING = 0.5
"""So much of what the last hours and the last day say is left with each further day of lead."""
INPUT_HALF_LIFE_DAYS = 730
KNOTS = 5


def error_sizes(replay: Replay, intervals: Intervals, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(sites, forecast rows): the size of each open one's error, or NaN before any of the `errors` is known.

    It also returns which were issued while the load was off, as heating is in summer.
    """
    from weakl import compiled

    kernel, timeline, rows = compiled.load("chain.steps.error_size_kernel"), replay.timeline, replay.rows
    day_rows = max(1.0, DAY / timeline.step)
    longest_wait = math.ceil((timeline.layout.availability.oldest_days + 1) * day_rows) + 2
    availability = timeline.layout.availability
    longest_lead = math.ceil((availability.oldest_days + length(availability.ahead) / DAY) * day_rows)
    past_shared, open_shared = _shared_inputs(replay, intervals)
    prior, prior_days = _priors(kernel.OWN_PRIOR, open_shared.shape[1], len(intervals.hard_days))
    fading = LEAD_FADING ** np.where(rows.last, 0, (replay.ticks - rows.issued) // DAY)
    cycles = [timeline.latest_cycle(rows.positions, rows.known_until, days) for days in (1, 7)]
    among_open = np.cumsum(replay.open) - 1
    # It learns on the scale on which each load began, so that a break changes no size. A past row goes by the scale
    # of its own time, since that of its issue may lie before the carry's start.
    past_forecast, past_errors = _rescaled(replay, rows.positions, replay.record[FORECAST], errors)
    open_forecast, _ = _rescaled(replay, replay.newest_known, replay.record[FORECAST], errors)
    sizes, was_off = np.full(errors.shape, np.nan), np.zeros(timeline.target.shape, bool)

    def advance(states: np.ndarray, stretch: Stretch) -> None:
        calendar, part, own, asked = stretch.calendar, stretch.part, as_slice(stretch.positions), stretch.asked
        known = np.searchsorted(calendar.ticks, timeline.known_until[own], side="right") - 1
        waits = np.arange(part.start, part.stop) - known
        by_row = (past_shared[own], calendar.ticks[part] / DAY, calendar.phases[part], waits)
        by_forecast = (open_shared[among_open[asked]], stretch.known, calendar.phases[stretch.places], fading[asked])
        settings = (prior, day_rows * prior_days, day_rows, len(calendar.times_of_day), longest_wait, longest_lead)
        past_cycles = [np.append(cycle, -1)[stretch.sources] for cycle in cycles]
        found, off = np.empty(len(asked)), np.empty(len(waits), bool)
        for site, state in enumerate(states):
            target = timeline.target[site]
            past_loads = [pick(past_forecast[site], stretch.sources), *(pick(target, own) for own in past_cycles)]
            loads = [open_forecast[site, asked], *(pick(target, cycle[asked]) for cycle in cycles)]
            past = (np.column_stack(past_loads), target[own].copy(), pick(past_errors[site], stretch.sources))
            kernel.follow(*past, *by_row, np.column_stack(loads), *by_forecast, *settings, state, found, off)
            sizes[site, asked], was_off[site, own] = found, off

    def state_size(calendar: Calendar) -> int:
        means = longest_wait * kernel.MEANS + len(calendar.times_of_day) * (kernel.SLOT_MEANS + 1)
        return int(kernel.NUMBERS + means + (2 + len(prior)) * len(prior))

    follow_issues(replay, "error sizes", state_size, advance)
    return sizes, at(was_off, rows.positions)


def _rescaled(
    replay: Replay, positions: np.ndarray, forecast: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From the scale that holds at some rows of the timeline to the first."""
    if replay.timeline.breaks:
        forecast, errors = forecast.copy(), errors.copy()
    for site, gain, offset in scales(replay, positions):
        forecast[site], errors[site] = (forecast[site] - offset) / gain, errors[site] / gain
    return forecast, errors


def _priors(own: tuple[float, ...], shared: int, hard_days: int) -> tuple[np.ndarray, np.ndarray]:
    """Each coefficient's first guess, and the days that it is worth. The hard days come last."""
    prior = np.concatenate([own, np.zeros(shared - hard_days), np.full(hard_days, np.log(HARD_DAY_PRIOR))])
    return prior, np.where(np.arange(len(prior)) < len(prior) - hard_days, PRIOR_DAYS, HARD_DAY_PRIOR_DAYS)


def _shared_inputs(replay: Replay, intervals: Intervals) -> tuple[np.ndarray, np.ndarray]:
    """The inputs that all sites share: of the timeline's rows as they came true, and of the open ones as issued."""
    timeline, rows = replay.timeline, replay.rows
    positions, known = rows.positions[replay.open], replay.newest_known[replay.open]
    calendar = _calendar_inputs(timeline.wall, week_places(timeline.preparation, timeline.wall // DAY))
    past, issued = [calendar], [calendar[positions]]
    for name in intervals.inputs:
        values = np.concatenate([np.full(replay.inputs.first, np.nan), replay.inputs.filled[name]])
        mean, deviation = _running_moments(replay, name, values)
        past.append(_splines(values, mean, deviation))
        expected = replay.weather.columns.get(name, values[positions])
        issued.append(_splines(expected, pick(mean, known), pick(deviation, known)))
    if intervals.hard_days:
        flags = replay.record[HARD_DAY_FLAGS][0]
        past.append(_flag_columns(rows.on_timeline(flags, len(timeline)), len(intervals.hard_days)))
        issued.append(_flag_columns(flags[replay.open], len(intervals.hard_days)))
    return np.hstack(past), np.hstack(issued)


def _running_moments(replay: Replay, name: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation of an input up to each row."""
    timeline = replay.timeline
    half_life = INPUT_HALF_LIFE_DAYS * max(1, DAY / timeline.step)

    def mean_of(power: int) -> np.ndarray:
        def fade(part: np.ndarray, calendar: Calendar) -> np.ndarray:
            return replay.carry.faded_means(f"{name} to the power {power}", part, calendar.ticks, half_life)

        return timeline.along_series(fade, values[None] ** power)[0]

    mean = mean_of(1)
    return mean, np.sqrt(np.maximum(mean_of(2) - mean**2, 0))


def _calendar_inputs(wall: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A constant, waves of the day and the year, and marks of the first working day and of the weekend's days."""
    days = wall / DAY
    waves = harmonics(2 * np.pi * (days % 1), 2), harmonics(2 * np.pi * days / 365.25, 1)
    return np.column_stack([np.ones(len(wall)), *waves, *(places == place for place in (0, *WEEKEND_PLACES))])


def _splines(values: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """Linear ones, with a knot at each whole number of deviations from the mean."""
    with np.errstate(invalid="ignore", divide="ignore"):
        places = np.nan_to_num((values - mean) / deviation).clip(-(KNOTS // 2), KNOTS // 2) + KNOTS // 2
    return np.maximum(0, 1 - np.abs(places[:, None] - np.arange(KNOTS)))


def _flag_columns(flags: np.ndarray, count: int) -> np.ndarray:
    """A row with several marks goes by the first."""
    bits = first_of(flags, 0).astype(np.int32)
    return ((bits & -bits)[:, None] == 2 ** np.arange(count)).astype(float)
