"""The step that lets a recent profile take over where it keeps beating the model, until the model is better again."""

import numpy as np

from weakl.chain.replay import Replay
from weakl.chain.spec import FORECAST, MODEL_FORECAST
from weakl.chain.steps.following import Stretch, follow_issues
from weakl.chain.steps.quality import NEW_LEVEL, QUALITY, RECENT_PROFILE
from weakl.chain.steps.working_week import differs_from_last_week
from weakl.data import clock
from weakl.data.columns import at, pick
from weakl.data.quality.filling import Calendar
from weakl.numerics.bursts import BURST_RATIO, BURST_SHARE

KEPT_WEEKS, KEPT_DAYS = 3, 3


def apply_safety_net(replay: Replay) -> None:
    from weakl import compiled

    timeline, record = replay.timeline, replay.record
    if replay.spec.tables.safety_net is None or not replay.spec.forms or timeline.step > clock.TICKS_PER_DAY:
        return
    kernel = compiled.load("chain.steps.safety_net_kernel")
    replay.write(MODEL_FORECAST, replay.open, at(record[FORECAST], replay.open))
    weeks, days = _latest_cycles(replay, 7, KEPT_WEEKS), _latest_cycles(replay, 1, KEPT_DAYS)
    # Just after a break, a profile may still be of the old scale. And it knows no weekend that is worked.
    is_barred = replay.details[QUALITY].has(NEW_LEVEL)
    is_barred |= differs_from_last_week(
        timeline.preparation, timeline.wall[replay.rows.positions] // clock.TICKS_PER_DAY
    )
    taken = np.zeros(record[FORECAST].shape, bool)

    def advance(states: np.ndarray, stretch: Stretch) -> None:
        calendar, asked = stretch.calendar, stretch.asked
        phase_count = len(calendar.times_of_day)
        cells = calendar.days % 7 * phase_count + calendar.phases
        by_row = (stretch.sources, calendar.days[stretch.part], cells[stretch.part])
        by_forecast = (asked, stretch.known, cells[stretch.places])
        profiles = np.empty(len(asked))
        for site, state in enumerate(states):
            loads = (timeline.actual[site].copy(), record[MODEL_FORECAST][site].copy(), weeks, days)
            actual = pick(replay.actual[site], stretch.sources)
            kernel.follow(*loads, actual, *by_row, *by_forecast, state, profiles, BURST_RATIO, BURST_SHARE)
            chosen = ~np.isnan(profiles) & ~is_barred[site, asked]
            record[FORECAST][site, asked[chosen]] = profiles[chosen]
            taken[site, asked[chosen]] = True

    def state_size(calendar: Calendar) -> int:
        return int(kernel.SITE_NUMBERS + len(calendar.times_of_day) * (kernel.SLOT_NUMBERS + 7))

    follow_issues(replay, "safety net", state_size, advance)
    replay.details[QUALITY].add(taken, RECENT_PROFILE)


def _latest_cycles(replay: Replay, cycle_days: int, count: int) -> np.ndarray:
    """(forecast rows, count): the latest known rows of the timeline that lie whole cycles before each, or -1."""
    timeline, rows = replay.timeline, replay.rows
    found = [timeline.latest_cycle(rows.positions, rows.known_until, cycle_days)]
    while len(found) < count:
        found.append(np.where(found[-1] < 0, -1, timeline.earlier(cycle_days)[found[-1]]))
    return np.column_stack(found)
