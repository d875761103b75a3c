"""The form that reads no past load, and so serves every lead, corrected by lead from its own recent residuals."""

import dataclasses

import numpy as np

from weakl.chain.forms import EFFECTS, Wanted, run_form
from weakl.chain.replay import Replay
from weakl.chain.rows import ForecastRows, forecast_rows
from weakl.chain.spec import BASE, LEAD_FREE, LEAD_FREE_BASE
from weakl.chain.timeline import Timeline, pick
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.quality.filling import faded_means, last_present
from weakl.models.additive.basis import HUBER_LIMIT, MAD_TO_DEVIATION, huber_shares

DAY = clock.TICKS_PER_DAY
WINDOW, REFIT_EVERY = 730 * DAY, 60 * DAY
MEAN_WINDOWS = ("28d", "7d", "24h", "3h")
SLOT_HALF_LIVES_DAYS = (2, 7, 30)
FADING_HOURS = (6, 24)
PENALTY_DAYS = 2.0
SHIFT_DEVIATIONS = (5.0, 8.0)
"""Between so many times their usual size, the last days' residuals come to count as a change of level."""
FOLLOWED_SHARES = (0.4, 0.7)
"""A regression that follows less of such a change than this has never met one, and gives way."""
LEAD_FREE_EFFECTS = "lead_free_effects"


def run_lead_free(replay: Replay) -> None:
    if LEAD_FREE not in replay.spec.forms:
        return
    residuals = replay.timeline.target - _bases(replay)
    residuals[~replay.timeline.included] = np.nan
    opened = replay.asked[replay.open]
    corrections = lead_corrections(replay.timeline, residuals, opened, replay.spec.periods.validation[0])
    replay.column(LEAD_FREE)[replay.open] = replay.column(LEAD_FREE_BASE)[replay.open] + corrections


def _bases(replay: Replay) -> np.ndarray:
    """Fills in the record. Returns the base on the timeline: from the weather that came true, and out of sample."""
    timeline, inputs, names = replay.timeline, replay.inputs, replay.spec.inputs(LEAD_FREE)
    chosen = np.flatnonzero(replay.open)
    asked = replay.asked[chosen]
    columns, plain = replay.as_issued(chosen, names, inputs.filled)
    true = np.flatnonzero(asked.last)
    if replay.weather.columns:
        observed = inputs.at(inputs.filled, names, asked.rows[true])
        columns = {name: np.concatenate([columns[name], observed[name]]) for name in names}
        plain = np.concatenate([plain, np.zeros(len(true), bool)])
        asked = asked[np.concatenate([np.arange(len(chosen)), true])]
        true = len(chosen) + np.arange(len(true))

    trace = replay.memory.traces.setdefault(LEAD_FREE_BASE, np.full(len(timeline), np.nan))
    start = replay.spec.periods.validation[0]
    earlier = (timeline.opens < start) & (timeline.ticks > start - WINDOW) & (replay.since <= start)
    values, unseen = run_form(replay, LEAD_FREE, Wanted(asked, columns, plain), left_out=earlier)
    trace[earlier] = unseen[earlier]
    base = values.get(BASE, np.full(len(asked), np.nan))
    trace[asked.rows[true]] = base[true]
    replay.column(LEAD_FREE_BASE)[chosen] = base[: len(chosen)]
    if EFFECTS in values:
        replay.detail(LEAD_FREE_EFFECTS, values[EFFECTS].shape[1])[chosen] = values[EFFECTS][: len(chosen)]
    return trace


def lead_corrections(timeline: Timeline, residuals: np.ndarray, asked: ForecastRows, origin: int) -> np.ndarray:
    """For each site and day of lead, a robust ridge regression that is refitted at fixed steps from `origin`."""
    corrections = np.zeros(len(asked))
    if not len(asked):
        return corrections
    starts = origin + (asked.opens - origin) // REFIT_EVERY * REFIT_EVERY
    past = forecast_rows(timeline, int(starts.min()) - WINDOW)
    past = past[~np.isnan(residuals[past.rows]) & (past.opens < starts.max())]
    unknown = (timeline.layout.availability.oldest_days + 1) * DAY + timeline.step
    summaries = _Summaries.of(timeline, residuals)
    asked_groups, past_groups = (_groups(timeline, rows) for rows in (asked, past))
    for group in np.unique(asked_groups):
        examples = past[past_groups == group]
        matrix, ticks = summaries.matrix(examples), timeline.ticks[examples.rows]
        chosen = np.flatnonzero(asked_groups == group)
        wanted = summaries.matrix(asked[chosen])
        shifts, past_shifts = summaries.shifts(asked[chosen]), summaries.shifts(examples)
        for start in np.unique(starts[chosen]).tolist():
            known = (ticks < start - unknown) & (examples.opens >= start - WINDOW)
            coefficients = _robust_ridge(
                matrix[known], residuals[examples.rows[known]], PENALTY_DAYS * max(1, DAY / timeline.step)
            )
            current = starts[chosen] == start
            learnt = wanted[current] @ coefficients
            corrections[chosen[current]] = _following_shifts(learnt, shifts[current], past_shifts[known])
    return corrections


def _following_shifts(corrections: np.ndarray, shifts: np.ndarray, past_shifts: np.ndarray) -> np.ndarray:
    """A calm history teaches the regression that residuals do not last. A change must not wait for its refit."""
    usual = np.quantile(np.abs(past_shifts), 0.8) if len(past_shifts) else 0
    if not usual > 0:
        return corrections
    is_change = np.interp(np.abs(shifts) / usual, SHIFT_DEVIATIONS, [0, 1])
    is_missed = np.interp(corrections / np.where(shifts != 0, shifts, np.inf), FOLLOWED_SHARES, [1, 0])
    return corrections + is_change * is_missed * (shifts - corrections)


def _groups(timeline: Timeline, rows: ForecastRows) -> np.ndarray:
    layout = timeline.layout
    # A clock change can make the last day of lead an hour too long.
    last_day = (length(layout.ahead or "2d") - 1) // DAY if layout.availability.has_leads else 0
    days = np.minimum((timeline.ticks[rows.rows] - rows.issued) // DAY, last_day)
    return timeline.series_numbers[rows.rows] * (last_day + 1) + days


def _robust_ridge(matrix: np.ndarray, target: np.ndarray, penalty_rows: float) -> np.ndarray:
    """Drawn toward the plain mean of the columns, which is also the answer when there is nothing to learn from."""
    width = matrix.shape[1]
    prior = np.full(width, 1 / width)
    rest, weights = target - matrix @ prior, np.ones(len(target))
    if not rest.any():
        return prior
    shift = np.zeros(width)
    for _ in range(2):
        errors = np.abs(rest - matrix @ shift)
        weights = huber_shares(errors, HUBER_LIMIT * MAD_TO_DEVIATION * float(np.median(errors)) or np.inf)
        weighted = matrix.T * weights
        penalty = penalty_rows * np.mean((weights * rest) ** 2)
        shift = np.linalg.solve(weighted @ matrix + penalty * np.eye(width), weighted @ rest)
    return prior + shift


@dataclasses.dataclass(frozen=True)
class _Summaries:
    """The residuals up to each row of the timeline: `recent` over the last hours, `by_slot` at its time of day."""

    timeline: Timeline
    residuals: np.ndarray
    recent: np.ndarray
    by_slot: np.ndarray

    @staticmethod
    def of(timeline: Timeline, residuals: np.ndarray) -> "_Summaries":
        recent = np.zeros((len(timeline), len(MEAN_WINDOWS) + 1))
        by_slot = np.zeros((len(timeline), len(SLOT_HALF_LIVES_DAYS)))
        for rows, calendar in zip(timeline.series, timeline.calendars, strict=True):
            values = residuals[rows]
            sums = np.concatenate([[0], np.nancumsum(values)])
            counts = np.concatenate([[0], np.cumsum(~np.isnan(values))])
            mean = np.zeros(len(rows))
            for number, window in enumerate(MEAN_WINDOWS):
                first = np.searchsorted(calendar.ticks, calendar.ticks - length(window), side="right")
                count = counts[1:] - counts[first]
                # An empty window takes the mean of a longer one. The longest keeps its last value.
                mean = np.where(count > 0, (sums[1:] - sums[first]) / count.clip(1), mean)
                recent[rows, number] = mean = mean if number else np.nan_to_num(pick(mean, last_present(values)))
            recent[rows, -1] = np.where(np.isnan(values), mean, values)
            table = calendar.table(values)
            for number, half_life in enumerate(SLOT_HALF_LIVES_DAYS):
                by_slot[rows, number] = faded_means(table, half_life)[calendar.days, calendar.phases]
        return _Summaries(timeline, residuals, recent, by_slot)

    def shifts(self, asked: ForecastRows) -> np.ndarray:
        """The mean residual of the last known day, or less if the day before it was not much like it."""
        newest = self.timeline.newest_known(asked.rows, asked.known_until)
        daily = self.recent[:, MEAN_WINDOWS.index("24h")]
        last, before = (np.nan_to_num(pick(daily, rows)) for rows in (newest, self.timeline.earlier(1)[newest]))
        return np.where(
            (last * before > 0) & (newest >= 0), np.sign(last) * np.minimum(np.abs(last), 2 * np.abs(before)), 0
        )

    def matrix(self, asked: ForecastRows) -> np.ndarray:
        timeline = self.timeline
        newest = timeline.newest_known(asked.rows, asked.known_until)
        recent = self.recent[newest] * (newest >= 0)[:, None]
        hours = (timeline.ticks[asked.rows] - asked.known_until) / length("1h")
        fading = [recent[:, -1 - number] * np.exp(-hours / scale) for number, scale in enumerate(FADING_HOURS)]
        day = timeline.latest_cycle(asked.rows, asked.known_until, 1)
        week = timeline.latest_cycle(asked.rows, asked.known_until, 7)
        fortnight = np.where(week >= 0, timeline.earlier(7)[week], -1)
        usual = [pick(means, day) for means in self.by_slot.T]
        usual = [np.where(np.isnan(means), recent[:, 1], means) for means in usual]
        single = [pick(self.residuals, rows) for rows in (day, week, fortnight)]
        single = [np.where(np.isnan(values), usual[0], values) for values in single]
        return np.column_stack([recent, *fading, *usual, *single])
