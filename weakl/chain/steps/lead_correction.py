"""For each site and day of lead, a robust ridge regression of the lead-free form's residual on the known ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from weakl.chain.replay import Replay
from weakl.chain.rows import ForecastRows, forecast_rows
from weakl.chain.timeline import Timeline
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.columns import as_slice
from weakl.data.quality.filling import Calendar
from weakl.numerics.models.additive.basis import HUBER_LIMIT, MAD_TO_DEVIATION, huber_shares

DAY = clock.TICKS_PER_DAY
WINDOW, REFIT_EVERY = 730 * DAY, 60 * DAY
MEAN_WINDOWS = ("28d", "7d", "24h", "3h")
REACH = 30 * DAY
"""How far back the summaries look, apart from what is carried."""
SLOT_HALF_LIVES_DAYS = (2, 7, 30)
FADING_HOURS = (6, 24)
PENALTY_DAYS = 2.0
SHIFT_DEVIATIONS = (5.0, 8.0)
"""Between so many times their usual size, the last days' residuals come to count as a change of level."""
FOLLOWED_SHARES = (0.4, 0.7)
"""A regression that follows less of such a change than this has never met one, and gives way."""

CHUNK_ROWS = 512

CORRECTION = "lead correction"
"""Where a replay keeps these fits. Each is (sites, coefficients + 1): the last entry is the usual size of a shift."""


@dataclass(frozen=True)
class _Places:
    """For some forecast rows, where the kernel reads their summaries, and how much the newest ones have faded."""

    places: np.ndarray
    fading: np.ndarray

    @staticmethod
    def of(timeline: Timeline, rows: ForecastRows, first: int) -> "_Places":
        """Positions count from `first`."""
        newest = timeline.newest_known(rows.positions, rows.known_until)
        day, week = (timeline.latest_cycle(rows.positions, rows.known_until, days) for days in (1, 7))
        before = np.where(newest >= 0, timeline.earlier(1)[newest], -1)
        fortnight = np.where(week >= 0, timeline.earlier(7)[week], -1)
        hours = (timeline.ticks[rows.positions] - rows.known_until) / length("1h")
        places = np.column_stack([rows.positions, newest, before, day, week, fortnight]) - first
        return _Places(places, np.exp(-hours[:, None] / np.array(FADING_HOURS)))


@dataclass(frozen=True)
class _Lead:
    """One day of lead: its open rows, as `chosen` among all, each fit's share of them, and the examples to fit on."""

    label: str
    chosen: np.ndarray
    wanted: _Places
    rows_of_fits: dict[int, np.ndarray | slice]
    examples: _Places
    examples_of_fits: dict[int, np.ndarray | slice]


def lead_corrections(replay: Replay, residuals: np.ndarray) -> np.ndarray:
    """(sites, open rows), from the `residuals` on the timeline. It is refitted at fixed steps."""
    timeline, kernel = replay.timeline, _kernel()
    first = int(np.searchsorted(timeline.ticks, timeline.carry.start - REACH))
    leads = _leads(replay, first)
    summaries = _Summaries(timeline, residuals, first)
    fits: dict[str, Any] = replay.fits.setdefault(CORRECTION, {})
    for lead in leads:
        blank = {start: np.empty((timeline.sites, kernel.WIDTH + 1)) for start in lead.examples_of_fits}
        fits[lead.label] = fits.get(lead.label, {}) | blank
    penalty_rows = PENALTY_DAYS * max(1, DAY / timeline.step)
    corrections = np.zeros((timeline.sites, int(replay.open.sum())))
    for site in range(timeline.sites):
        by_site = summaries.of_site(site)
        for lead in leads:
            if lead.examples_of_fits:
                examples = _Examples(*_summarised(by_site, lead.examples))
                for start, known in lead.examples_of_fits.items():
                    fits[lead.label][start][site] = examples.fit(known, penalty_rows)
            matrix, shifts = _summarised(by_site, lead.wanted)
            for start, current in lead.rows_of_fits.items():
                fit = fits[lead.label][start][site]
                learnt = matrix[current, : kernel.WIDTH] @ fit[:-1]
                corrections[site, lead.chosen[current]] = _following_shifts(learnt, shifts[current], fit[-1])
    return corrections


def correction_starts(replay: Replay, opens: np.ndarray) -> np.ndarray:
    """The start of the fit that serves each of some forecasts."""
    origin = replay.spec.periods.validation[0]
    return origin + (opens - origin) // REFIT_EVERY * REFIT_EVERY


def due_corrections(replay: Replay) -> dict[int, list[int]]:
    """By day of lead, the starts of the fits that the open rows need, and that are not remembered."""
    rows, kept = replay.rows[replay.open], replay.fits.get(CORRECTION, {})
    starts, groups = correction_starts(replay, rows.opens), _groups(replay.timeline, rows)
    return {
        group: [start for start in np.unique(starts[groups == group]).tolist() if start not in kept.get(str(group), ())]
        for group in np.unique(groups).tolist()
    }


def _leads(replay: Replay, first: int) -> list[_Lead]:
    timeline, rows = replay.timeline, replay.rows[replay.open]
    starts, groups, due = correction_starts(replay, rows.opens), _groups(timeline, rows), due_corrections(replay)
    past = rows[:0]
    if any(due.values()):
        replay.require_all_rows()
        past = forecast_rows(timeline, min(map(min, filter(None, due.values()))) - WINDOW)
        past = past[past.opens < starts.max()]
    past_groups = _groups(timeline, past)
    unknown = (timeline.layout.availability.oldest_days + 1) * DAY + timeline.step
    leads = []
    for group, due_starts in due.items():
        chosen, examples = np.flatnonzero(groups == group), past[past_groups == group]
        ticks = timeline.ticks[examples.positions]
        known = {start: (ticks < start - unknown) & (examples.opens >= start - WINDOW) for start in due_starts}
        leads.append(
            _Lead(
                label=str(group),
                chosen=chosen,
                wanted=_Places.of(timeline, rows[chosen], first),
                rows_of_fits={
                    start: as_slice(np.flatnonzero(starts[chosen] == start))
                    for start in np.unique(starts[chosen]).tolist()
                },
                examples=_Places.of(timeline, examples, first),
                examples_of_fits={start: as_slice(np.flatnonzero(mask)) for start, mask in known.items()},
            )
        )
    return leads


def _groups(timeline: Timeline, rows: ForecastRows) -> np.ndarray:
    layout = timeline.layout
    # A clock change can make the last day of lead an hour too long.
    last_day = (length(layout.ahead or "2d") - 1) // DAY if layout.availability.has_leads else 0
    days = np.minimum((timeline.ticks[rows.positions] - rows.issued) // DAY, last_day)
    return timeline.series_numbers[rows.positions] * (last_day + 1) + days


class _Summaries:
    """The residuals up to each row of the timeline, from the position `first` on."""

    def __init__(self, timeline: Timeline, residuals: np.ndarray, first: int) -> None:
        self._residuals = residuals[:, first:]
        self._series = [rows[rows >= first] - first for rows in timeline.series]
        windows = np.array([length(window) for window in MEAN_WINDOWS])
        ticks = [timeline.ticks[first + rows] for rows in self._series]
        self._firsts = [np.searchsorted(own, own[:, None] - windows, side="right") for own in ticks]
        carry = timeline.carry
        longest = np.full(residuals.shape, np.nan)
        for site, values in enumerate(self._residuals):
            longest[site, first:] = np.where(np.isnan(values), np.nan, self._means(site)[:, 0])

        def by_slot(half_life: int) -> np.ndarray:
            def fade(values: np.ndarray, calendar: Calendar) -> np.ndarray:
                values = values if calendar.is_first.all() else np.where(calendar.is_first, values, np.nan)
                return carry.faded_means(f"residuals {half_life}", values, calendar.ticks, half_life, calendar.phases)

            return timeline.along_series(fade, residuals)[:, first:]

        self._longest = timeline.along_series(lambda part, own: carry.held("residuals", part, own.ticks), longest)[
            :, first:
        ]
        self._by_slot = [by_slot(half_life) for half_life in SLOT_HALF_LIVES_DAYS]

    def of_site(self, site: int) -> tuple[np.ndarray, ...]:
        """What the kernel reads."""
        by_slot = np.array([means[site] for means in self._by_slot])
        return self._residuals[site], self._means(site), self._longest[site], by_slot

    def _means(self, site: int) -> np.ndarray:
        means = np.empty((self._residuals.shape[1], len(MEAN_WINDOWS)))
        for rows, firsts in zip(map(as_slice, self._series), self._firsts, strict=True):
            part = means[rows]
            _kernel().window_means(self._residuals[site, rows], firsts, part)
            means[rows] = part
        return means


def _summarised(by_site: tuple[np.ndarray, ...], rows: _Places) -> tuple[np.ndarray, np.ndarray]:
    kernel = _kernel()
    matrix, shifts = np.empty((len(rows.places), kernel.WIDTH + 1)), np.empty(len(rows.places))
    kernel.summarise(*by_site, rows.places, rows.fading, matrix, shifts)
    return matrix, shifts


class _Examples:
    """One site's rows [x y] for a lead. The windows of its fits overlap, so they share the sums of whole chunks."""

    def __init__(self, matrix: np.ndarray, shifts: np.ndarray) -> None:
        self._matrix, self._shifts, self._present = matrix, np.abs(shifts), ~np.isnan(matrix[:, -1])
        matrix[~self._present] = 0
        chunks = matrix[: len(matrix) // CHUNK_ROWS * CHUNK_ROWS].reshape(-1, CHUNK_ROWS, matrix.shape[1])
        self._grams = chunks.transpose(0, 2, 1) @ chunks

    def fit(self, rows: np.ndarray | slice, penalty_rows: float) -> np.ndarray:
        """Shrunk toward the plain mean of the columns, which is also the answer if there is nothing to learn from."""
        matrix, present = self._matrix[rows], self._present[rows]
        width, rest, unweighted = matrix.shape[1] - 1, np.array(matrix[:, -1]), self._gram(rows)
        shift, errors = np.zeros(width), np.abs(rest)
        for is_last in (False, True) if rest.any() else ():
            limit = HUBER_LIMIT * MAD_TO_DEVIATION * _quantile(errors[present], 0.5) or np.inf
            beyond = np.flatnonzero(errors > limit)
            outliers, weights, weighted = matrix.take(beyond, axis=0), huber_shares(errors[beyond], limit), rest.copy()
            gram = unweighted - (outliers.T * (1 - weights)) @ outliers
            weighted[beyond] *= weights
            penalty = penalty_rows * (weighted @ weighted) / np.count_nonzero(present)
            shift = np.linalg.solve(gram[:-1, :-1] + penalty * np.eye(width), gram[-1, :-1])
            if not is_last:
                errors = np.abs(matrix @ np.append(shift, -1))
        return np.append(1 / width + shift, _quantile(self._shifts[rows][present], 0.8))

    def _gram(self, rows: np.ndarray | slice) -> np.ndarray:
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(len(self._matrix))
            first, end = -(-start // CHUNK_ROWS), stop // CHUNK_ROWS
            if first < end:
                ends = np.vstack([self._matrix[start : first * CHUNK_ROWS], self._matrix[end * CHUNK_ROWS : stop]])
                return self._grams[first:end].sum(axis=0) + ends.T @ ends
        return self._matrix[rows].T @ self._matrix[rows]


def _quantile(values: np.ndarray, level: float) -> float:
    """As NumPy's, which is several times slower, for values that may be reordered. Of none it is 0."""
    if len(values) < 2:
        return float(values.sum())
    below, share = divmod(level * (len(values) - 1), 1)
    values.partition(int(below))
    return float((1 - share) * values[int(below)] + share * values[int(below) + 1 :].min())


def _following_shifts(corrections: np.ndarray, shifts: np.ndarray, usual: float) -> np.ndarray:
    """A calm history teaches the regression that residuals do not last. A change must not wait for its refit."""
    if not usual > 0 or np.abs(shifts).max() <= SHIFT_DEVIATIONS[0] * usual:
        return corrections
    is_change = np.interp(np.abs(shifts) / usual, SHIFT_DEVIATIONS, [0, 1])
    is_missed = np.interp(corrections / np.where(shifts != 0, shifts, np.inf), FOLLOWED_SHARES, [1, 0])
    return corrections + is_change * is_missed * (shifts - corrections)


def _kernel() -> Any:
    from weakl import compiled

    return compiled.load("chain.steps.lead_kernel")
